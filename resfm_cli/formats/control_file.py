"""Ground control points, in OpenDroneMap's gcp_list.txt: a coordinate system, then a line for each mark."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from resfm_cli.formats.coordinate_systems import LOCAL, SurveyFrame, to_metres
from resfm_cli.formats.names import comparable_name
from resfm_cli.util.arrays import Floats
from resfm_cli.util.reading import FormatError, quoted, reading, require
from resfm_cli.util.text import content_lines, read_text, to_float

WHAT = "control file"
MAX_CONTROL_BYTES = 10_000_000
MAX_CONTROL_POINTS = 2000
_LAYOUT = "x y z pixel_x pixel_y photo [name]"
_MOST_COORDINATE = 1e9
_STARTS_WITH_NUMBERS = re.compile(r"""["\s]*[-+−.]*\d[\d.,eE+-]*["\s,;]+[-+−.]*\d""")
_COLUMN_TITLES = re.compile(r"\W*(geo_?x|x|east(ing)?|lon(g|gitude)?)\b\D*", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"^#(N/A|[A-Z/0]+[!?])[,;\t]", re.MULTILINE)  # It would pass for a comment.
_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,3}$")


class Mark(NamedTuple):
    """Where a control point is seen in one photo."""

    point: int
    photo: str
    xy: tuple[float, float]
    line: int


@dataclass(frozen=True)
class GroundControl:
    path: Path
    frame: SurveyFrame
    names: list[str]
    positions: Floats  # (points, 3) metres in `frame`. A height may be NaN.
    marks: list[Mark]


def read_control(path: Path) -> GroundControl:
    text = read_text(path, WHAT, MAX_CONTROL_BYTES)
    with reading(path, WHAT, f"It needs a coordinate system, then lines of `{_LAYOUT}`"):
        require(not _SPREADSHEET_ERROR.search(text), "a line begins with a spreadsheet's error, not a number")
        lines = list(content_lines(text))
        header = LOCAL
        if lines and not (_STARTS_WITH_NUMBERS.match(lines[0][1]) or _COLUMN_TITLES.fullmatch(lines[0][1])):
            header = " ".join(lines.pop(0)[1].partition("#")[0].strip("\"',; \t").split())
        if lines and _COLUMN_TITLES.fullmatch(lines[0][1]):
            del lines[0]
        names, coordinates, marks = _points_and_marks(lines)
        require(names, "it holds no points")
        require(np.isfinite(coordinates[:, 2]).any(), "none of its points has a height")
        frame, positions = to_metres(header, coordinates)
    return GroundControl(path, frame, names, positions, marks)


def _points_and_marks(lines: list[tuple[int, str]]) -> tuple[list[str], Floats, list[Mark]]:
    """Lines with the same coordinates are marks of one point, whatever they call it."""
    points: dict[tuple[float, float, float | None], int] = {}
    labels: dict[int, str] = {}
    marks: dict[tuple[int, str], Mark] = {}
    for number, line in lines:
        try:
            place, xy, photo, label = _parse_line(line)
        except (FormatError, csv.Error) as error:
            raise FormatError(f"in line {number}, {error}") from None
        point = points.setdefault(place, len(points))
        require(point < MAX_CONTROL_POINTS, f"it holds more than the limit of {MAX_CONTROL_POINTS:,} points")
        labels[point] = labels.get(point) or label
        first = marks.setdefault((point, photo), Mark(point, photo, xy, number))
        require(first.xy == xy, f"lines {first.line} and {number} mark one point twice in {quoted(photo)}")
    uses = Counter(labels.values())
    names = [
        label if label and uses[label] == 1 else f"{label or 'point'} #{point + 1}"
        for point, label in labels.items()
    ]
    return names, np.array(list(points), float).reshape(-1, 3), list(marks.values())


def _parse_line(line: str) -> tuple[tuple[float, float, float | None], tuple[float, float], str, str]:
    fields = _split(line)
    for field in fields[:5]:
        require("," not in field, f"{quoted(field)} has a comma inside a number; write numbers as in 1234.5")
    require(len(fields) >= 6, f"there are only {len(fields)} of the 6 fields")
    numbers = [field.replace("−", "-") for field in fields[:5]]
    height = None if numbers[2].lower() == "nan" else to_float(numbers[2])
    x, y, column, row = (to_float(numbers[index]) for index in (0, 1, 3, 4))
    require(math.hypot(x, y, height or 0, column, row) < _MOST_COORDINATE, "a number is too large")
    # A photo's name may hold spaces, so it runs up to its suffix.
    end = next((index for index in range(5, len(fields)) if _SUFFIX.search(fields[index])), 5) + 1
    require(
        end == 6 or not all(re.fullmatch(r"[-+\d.]+", field) for field in fields[5 : end - 1]),
        "more than 5 numbers come before the photo's name; a name with spaces needs quotes",
    )
    label = "".join(filter(str.isprintable, comparable_name("".join(fields[end : end + 1]))))
    return (x, y, height), (column, row), " ".join(fields[5:end]), "" if label.startswith("#") else label


def _split(line: str) -> list[str]:
    """At the first separator that gives all the fields."""
    for separator in "\t;,":
        if line.count(separator) >= 5:
            fields = [each.strip() for each in _cells(line, separator)]
            if not any(" " in field for field in fields[:5]):
                return list(filter(None, fields)) if separator == "\t" else fields
    return list(filter(None, _cells(" ".join(line.split()), " ")))


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
