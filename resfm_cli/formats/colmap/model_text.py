"""Parsing COLMAP's text model files."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from resfm_cli.formats.camera_checks import checked_camera
from resfm_cli.formats.colmap.model_records import CAMERA_SENSOR, Fields, ImageRecord, PointRecords
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import Floats
from resfm_cli.util.reading import FormatError, require
from resfm_cli.util.text import content_lines, decode_text, split_fields, to_float, to_int

_SENSOR_TYPES = {"INVALID": -1, "CAMERA": CAMERA_SENSOR, "IMU": 1}
# Nine numbers, then a name that may itself hold separators.
_IMAGE_LINE = re.compile(r"((?:[^\s,;]++(?:\s*+[,;]\s*+|\s++)){9})(.+)")
_EXPECTED = "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, or triples of X Y POINT3D_ID, are expected"


@contextmanager
def on_line(number: int) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise FormatError(f"on line {number}, {error}") from None


class _Line:
    def __init__(self, number: int, line: str) -> None:
        self.number = number
        with on_line(number):
            self.fields = iter(split_fields(line))

    def take(self, layout: str) -> tuple[Any, ...]:
        with on_line(self.number):
            values = tuple(map(_value, layout, self.fields))
            require(len(values) == len(layout), "values are missing")
        return values


def _value(letter: str, field: str) -> float:
    if letter == "i" and field in _SENSOR_TYPES:
        return _SENSOR_TYPES[field]
    return to_float(field) if letter == "d" else to_int(field)


def records(data: bytes) -> Iterator[Fields]:
    """Each record of a rigs or frames file."""
    return (_Line(number, line) for number, line in content_lines(decode_text(data)))


def cameras(data: bytes) -> Iterator[tuple[int, Camera]]:
    for number, line in content_lines(decode_text(data)):
        with on_line(number):
            fields = split_fields(line)
            require(len(fields) > 4, "CAMERA_ID MODEL WIDTH HEIGHT PARAMS is expected")
            camera_id, width, height = (to_int(fields[index]) for index in (0, 2, 3))
            params = [to_float(field) for field in fields[4:]]
            yield camera_id, checked_camera(fields[1].upper(), width, height, params)


def images(data: bytes) -> Iterator[ImageRecord]:
    # A photo's second line is empty when it has no keypoints. Editors drop and add empty lines,
    # so the two kinds are told apart by what they hold.
    waiting: ImageRecord | None = None
    for number, line in content_lines(decode_text(data)):
        with on_line(number):
            if waiting and (keypoints := _keypoints(line)) is not None:
                observing = keypoints[keypoints[:, 2] != -1]
                yield waiting._replace(xy=observing[:, :2], point_ids=observing[:, 2].astype(np.int64))
                waiting = None
            else:
                if waiting:
                    yield waiting
                waiting = _image(line)
    if waiting:
        yield waiting


def _image(line: str) -> ImageRecord:
    match = _IMAGE_LINE.fullmatch(line)
    fields = split_fields(match[1]) if match else []
    if not match or len(fields) != 9:
        raise FormatError(_EXPECTED)
    name = match[2].rstrip(",;\t") or match[2]  # Spreadsheets pad short rows.
    if len(name) > 2 and name[0] == name[-1] == '"':
        name = name[1:-1]
    pose = tuple(map(to_float, fields[1:8]))
    # A damaged line of keypoints must not pass for a photo whose name is a row of numbers.
    require(name.strip("0123456789.eE+-,; \t") or abs(math.hypot(*pose[:4]) - 1) < 0.01, _EXPECTED)
    return ImageRecord(
        to_int(fields[0]), pose, to_int(fields[8]), name, np.empty((0, 2)), np.empty(0, np.int64)
    )


def _keypoints(line: str) -> Floats | None:
    """Rows of x, y and point id; None when the line holds something else."""
    try:
        keypoints = np.array(split_fields(line), np.float64).reshape(-1, 3)
    except (ValueError, FormatError):
        return None
    ids = keypoints[:, 2]
    ids[ids == 2.0**64] = -1  # "No point", printed as an unsigned number.
    return keypoints if np.all((np.abs(ids) <= 2**53) & (ids == np.floor(ids))) else None


def points(data: bytes) -> PointRecords:
    ids, rows = [], []
    for number, line in content_lines(decode_text(data)):
        with on_line(number):
            fields = split_fields(line)
            require(len(fields) >= 7, "POINT3D_ID X Y Z R G B is expected")
            ids.append(to_int(fields[0]))
            rows.append(tuple(map(to_float, fields[1:7])))
    table = np.array(rows, np.float64).reshape(-1, 6)
    return PointRecords(np.array(ids, np.int64), table[:, :3], table[:, 3:].clip(0, 255).astype(np.uint8))
