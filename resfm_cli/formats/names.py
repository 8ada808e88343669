"""The photo names that a file brings."""

import re
import unicodedata
from collections.abc import Iterable

from resfm_cli.util.reading import FormatError, quoted

# A zero ends a name in a model. Of the surrogates, only those that stand for raw bytes can be written.
_UNWRITABLE = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
_RAW_BYTE = re.compile("[\udc80-\udcff]")


def comparable_name(name: str) -> str:
    """The same for a name however a system spells it.

    macOS decomposes accents. Windows separates folders with backslashes, and its editors save in a code page.
    """
    decoded = _RAW_BYTE.sub(lambda raw: bytes([ord(raw[0]) & 0xFF]).decode("cp1252", "surrogateescape"), name)
    return unicodedata.normalize("NFC", decoded).replace("\\", "/")


def check_names(names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if not name or _UNWRITABLE.search(name):
            raise FormatError(f"{quoted(name)} cannot be a photo's name")
        if name in seen:
            raise FormatError(f"two photos are named {quoted(name)}")
        seen.add(name)
