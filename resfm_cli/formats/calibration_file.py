"""Known calibration: COLMAP's cameras.txt or cameras.bin, or a 3×3 matrix as text."""

import re
from pathlib import Path

import numpy as np

from resfm_cli.formats.camera_checks import camera_from_matrix, supported
from resfm_cli.formats.colmap import model_binary, model_text
from resfm_cli.formats.colmap.model_records import by_id
from resfm_cli.scene.camera import Camera
from resfm_cli.util.limits import MAX_CALIBRATION_BYTES
from resfm_cli.util.reading import read_bytes, reading, require
from resfm_cli.util.text import content_lines, decode_text, split_fields, to_float

_REMEDY = "Give COLMAP's cameras.txt or cameras.bin, or a 3×3 matrix as text, in pixels"
_CAMERA_LINE = re.compile(r'"?\d[\d.]*["\s,;]+[A-Za-z]')  # An id, then a model's name.
# What surrounds a matrix that was copied from Python or MATLAB: `K = np.array([[...]], dtype=float32)`.
_WRAPPING = re.compile(r"^[A-Za-z_][\w ]{0,40}[=:]|(?:np\.|numpy\.)?(?:array|tensor)|dtype=[\w.]+|[][(){}]")
_MIN_FOCAL_PX = 20.0  # Anything shorter is in millimetres, or divided by the photo's size.
_MAX_FOCAL_RATIO = 2.5  # Anamorphic lenses reach 2.


def read_calibration(path: Path) -> list[Camera]:
    """The cameras in the order of their ids. A matrix gives one PINHOLE camera with width and height 0."""
    data = read_bytes(path, "calibration file", MAX_CALIBRATION_BYTES)
    with reading(path, "calibration file", _REMEDY):
        cameras = _parse(data)
        require(cameras, "it holds no camera")
        for camera in cameras:
            _check_plausible(supported(camera))
    return cameras


def _parse(data: bytes) -> list[Camera]:
    # cameras.bin starts with a 64-bit count. No text has four zero bytes in a row.
    if data[4:8] == bytes(4):
        cameras = by_id(model_binary.cameras(data), "cameras")
    else:
        lines = list(content_lines(decode_text(data)))
        if lines and not any(_CAMERA_LINE.match(line) for _, line in lines):
            return [_parse_matrix(lines)]
        cameras = by_id(model_text.cameras(data), "cameras")
    return [cameras[number] for number in sorted(cameras)]


def _parse_matrix(lines: list[tuple[int, str]]) -> Camera:
    values: list[float] = []
    for number, line in lines:
        with model_text.on_line(number):
            values += map(to_float, split_fields(_WRAPPING.sub(" ", line.partition("%")[0])))
    require(len(values) == 9, f"it holds {len(values)} numbers, and a 3×3 matrix has 9")
    return camera_from_matrix(np.reshape(values, (3, 3)))


def _check_plausible(camera: Camera) -> None:
    (fx, fy), (cx, cy) = camera.focal_xy, camera.principal_point
    require(min(fx, fy) >= _MIN_FOCAL_PX, f"a focal length of {min(fx, fy):g} is too short to be in pixels")
    require(
        max(fx, fy) <= _MAX_FOCAL_RATIO * min(fx, fy), f"the focal lengths {fx:g} and {fy:g} are far apart"
    )
    require(
        1 < cx <= (camera.width or cx) and 1 < cy <= (camera.height or cy),
        f"the principal point ({cx:g}, {cy:g}) is not inside the photo",
    )
