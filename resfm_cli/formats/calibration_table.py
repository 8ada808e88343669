"""A calibration as rows of numbers: COLMAP's cameras.txt or a 3×3 matrix, typed or from a spreadsheet."""

import re
from contextlib import suppress

import numpy as np

from resfm_cli.formats.camera_checks import camera_from_matrix
from resfm_cli.formats.colmap import model_text
from resfm_cli.formats.colmap.model_records import by_id
from resfm_cli.scene.camera import Camera
from resfm_cli.util.reading import FormatError, quoted, require
from resfm_cli.util.text import content_lines, split_fields, to_float

_Lines = dict[int, str]  # By number.

_CAMERA_LINE = re.compile(
    r'[\s,;"]{0,9}\d[\d.,]{0,20}["\s,;]+[A-Za-z]\w{2,40}["\s,;]+\d'
)  # Id, model and width.
# What surrounds a matrix that was copied from Python or MATLAB: `K = np.array([[...]], dtype=float32)`.
_WRAPPING = re.compile(r"^[A-Za-z_][\w ]{0,40}[=:]|(?:np\.|numpy\.)?(?:array|tensor)|dtype=[\w.]+|[][(){}]")
_WORD = re.compile(r'[^\s;"()[\]{}=:]+')
_NUMBER = re.compile(r"[-+−]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_DECIMAL_COMMA = re.compile(r"[-+−]?(?:\d++|[1-9]\d{0,2}(?:\.\d{3})++),\d++(?:[eE][-+]?\d++)?")
_PERHAPS_THOUSANDS = re.compile(r"[1-9],\d{3}")
_SIZE = re.compile(r"\b\d++ ?[x×] ?\d++")
_DISTORTION = re.compile(r"(?:distortion|\bdist\b|\b[kp][12]\b)\D{0,30}\d\.\d", re.IGNORECASE)


def cameras_of_table(text: str) -> list[Camera]:
    """The numbers are taken in COLMAP's convention, as they stand."""
    lines = {number: re.split("#|//|%", line, maxsplit=1)[0] for number, line in content_lines(text)}
    if not lines:
        return []
    if not any(map(_CAMERA_LINE.match, lines.values())):
        with suppress(FormatError):  # First with every line, since a label may precede a single number.
            return [_matrix(lines)]
        return [_matrix(_with_decimal_points(_without_titles(lines)))]
    rows = _with_decimal_points(_without_titles(lines))
    plain = "\n".join(rows.get(number, "") for number in range(1, max(lines) + 1))
    cameras = by_id(model_text.cameras(plain.encode(errors="surrogateescape")), "cameras")
    return [cameras[number] for number in sorted(cameras)]


def _matrix(lines: _Lines) -> Camera:
    values: list[float] = []
    for number, line in lines.items():
        with model_text.on_line(number):
            values += map(to_float, split_fields(_WRAPPING.sub(" ", line)))
    require(len(values) == 9, f"it holds {len(values)} numbers, and a 3×3 matrix has 9")
    return camera_from_matrix(np.reshape(values, (3, 3)))


def _without_titles(lines: _Lines) -> _Lines:
    """Without the words above the first row and below the last."""
    rows = [number for number, line in lines.items() if not _is_title(line)]
    require(rows, "it holds no rows of numbers")
    for number, line in lines.items():
        if _DISTORTION.search(line):
            raise FormatError(f"line {number} gives a distortion, which a bare matrix would lose")
    return {number: line for number, line in lines.items() if rows[0] <= number <= rows[-1]}


def _is_title(line: str) -> bool:
    words = _WORD.findall(_SIZE.sub("size", line).replace(",", " "))
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    if numbers == len(words) or _CAMERA_LINE.match(line):
        return False
    return numbers <= len(words) / 2  # A title may hold a date or a size, and a row a label or a slip.


def _with_decimal_points(lines: _Lines) -> _Lines:
    """Commas mark decimals if each of them stands alone inside a number."""
    unquoted = lines
    if any('",' in line or ',"' in line for line in lines.values()):  # Between commas, they are in quotes.
        unquoted = {
            number: re.sub(r'("[^"]*")|,', lambda found: found[1] or ";", line)
            for number, line in lines.items()
        }
    marked = [word for line in unquoted.values() for word in _WORD.findall(line) if "," in word]
    if not marked or not all(map(_DECIMAL_COMMA.fullmatch, marked)):
        return lines
    if all(map(_PERHAPS_THOUSANDS.fullmatch, marked)):
        raise FormatError(f"the comma in {quoted(marked[0])} may mark decimals or thousands; write 1234.5")

    def with_point(found: re.Match[str]) -> str:
        return found[0].replace(".", "").replace(",", ".") if "," in found[0] else found[0]

    return {number: _WORD.sub(with_point, line) for number, line in unquoted.items()}
