"""Text files as people save them: any Unicode encoding, line ending and separator."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path

from resfm_cli.util.reading import FormatError, quoted, read_bytes, reading, require

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT_MARKS = ("#", "%", "//")
_COMMA_IN_NUMBER = re.compile(r"[-+]?[\d.]+,\d[\d.]*(?:[eE][-+]?\d+)?")
_SPACED = str.maketrans({";": " ", '"': " ", "−": "-"})


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """The file's text with "\\n" line ends. `what` names the kind of file in errors."""
    with reading(path, what, "Save it as UTF-8 text"):
        return decode_text(read_bytes(path, what, max_bytes))


def decode_text(data: bytes) -> str:
    """Bytes of a legacy code page are not guessed at: they survive as surrogates, as in file names."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:200]:
        # UTF-16 without a mark: ASCII characters have a zero byte, always on the same side.
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise FormatError("it is not text") from None
    require("\0" not in text, "it is not text")
    # Joined files have marks in the middle, and DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is neither blank nor a comment, with its number."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.strip(',;" \t') and not line.lstrip('"').startswith(_COMMENT_MARKS):
            yield number, line


def split_fields(line: str) -> list[str]:
    """Split at spaces, tabs, commas and semicolons, up to a comment."""
    line = line.partition("#")[0].partition("//")[0].translate(_SPACED)
    if "," not in line:
        return line.split()
    words = line.split()
    for word in words if len(words) > 1 else ():
        # Something else separates the fields here, so this comma marks decimals or thousands.
        if _COMMA_IN_NUMBER.fullmatch(word.strip(",")):
            raise FormatError(f"{quoted(word)} has a comma inside a number; write numbers as in 1234.5")
    return line.replace(",", " ").split()


def to_float(field: str) -> float:
    try:
        value = float(field)
    except ValueError:
        raise FormatError(f"{quoted(field)} is not a number") from None
    if not math.isfinite(value):
        raise FormatError(f"{quoted(field)} is not a finite number")
    return value


def to_int(field: str) -> int:
    value = to_float(field)  # Scripts often write 1536.0.
    if not value.is_integer() or abs(value) > 2**53:
        raise FormatError(f"{quoted(field)} is not a whole number in range")
    return int(value)
