"""Poses and calibrations from a transforms.json, as nerfstudio, Instant NGP and NeRF have it.

Its matrices are world_from_cam, for a camera with OpenGL's axes: x right, y up, z back.
"""

import json
import math
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from resfm_cli.formats.camera_checks import checked_camera, supported
from resfm_cli.formats.names import check_names
from resfm_cli.geometry.poses import Poses, nearest_rotation, transposed
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.arrays import Floats
from resfm_cli.util.limits import MAX_PHOTOS
from resfm_cli.util.reading import FormatError, quoted, read_bytes, reading, require
from resfm_cli.util.text import decode_text, to_float

_MAX_BYTES = 4000 * MAX_PHOTOS
_REMEDY = 'Give a file whose "frames" each have a "file_path" and a 4×4 "transform_matrix"'
_MAX_NUMBER = 1e30
_MAX_STRETCH = 1.02  # Between the axes of a rotation. Two decimals stay within it.
_NUMBERS = (
    *("w", "h", "fl_x", "fl_y", "cx", "cy", "camera_angle_x", "camera_angle_y"),
    *("k1", "k2", "k3", "k4", "p1", "p2"),
)
_PERSPECTIVE = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV")


@dataclass(frozen=True)
class FrameLens:
    """A frame's intrinsics. They may leave the size to the photo."""

    model: str  # "OPENCV" for any perspective lens.
    values: tuple[tuple[str, float], ...]

    def camera(self, photo_width: int, photo_height: int) -> Camera:
        """May raise FormatError."""
        values = dict(self.values)
        width, height = round(values.get("w", photo_width)), round(values.get("h", photo_height))
        if self.model == "EQUIRECTANGULAR":
            return supported(checked_camera(self.model, width, height, (width, height)))
        fx, fy = _focal_px(values, "x", width), _focal_px(values, "y", height)
        pinhole = (fx or fy, fy or fx, values.get("cx", width / 2), values.get("cy", height / 2))
        k1, k2, k3, k4, p1, p2 = (values.get(term, 0.0) for term in ("k1", "k2", "k3", "k4", "p1", "p2"))
        if self.model == "OPENCV_FISHEYE":
            model = "THIN_PRISM_FISHEYE" if p1 or p2 else self.model
            terms = [k1, k2, p1, p2, k3, k4, 0, 0] if p1 or p2 else [k1, k2, k3, k4]
        else:
            # nerfstudio multiplies r⁸ by it, and OpenCV divides by it.
            require(not k4, '"k4" is ambiguous unless "camera_model" is OPENCV_FISHEYE')
            model = "FULL_OPENCV" if k3 else "OPENCV" if k1 or k2 or p1 or p2 else "PINHOLE"
            terms = [k1, k2, p1, p2, k3, 0, 0, 0][: len(CAMERA_MODELS[model].distortion_terms)]
        return checked_camera(model, width, height, (*pinhole, *terms))


@dataclass(frozen=True)
class Transforms:
    names: list[str]
    poses: Poses
    lenses: list[FrameLens | None]  # None without a focal length.
    lost: list[str]  # Frames whose matrix is null or not finite, as when a tracker has lost its place.


def read_transforms(path: Path) -> Transforms:
    data = read_bytes(path, "poses file", _MAX_BYTES)
    with reading(path, "poses file", _REMEDY):
        return parse_transforms(data)


def parse_transforms(data: bytes) -> Transforms:
    try:
        content = json.loads(decode_text(data))
    except json.JSONDecodeError as error:
        raise FormatError(f"it is not JSON (line {error.lineno}: {error.msg})") from None
    except (ValueError, RecursionError):
        raise FormatError("it is not JSON of a usable size") from None
    frames = content.get("frames") if isinstance(content, dict) else None
    if not isinstance(frames, list) or not frames:
        raise FormatError('it has no "frames"')
    require(len(frames) <= MAX_PHOTOS, f"it has more than the limit of {MAX_PHOTOS:,} frames")
    names, matrices, lenses, lost = [], [], [], []
    for number, frame in enumerate(frames, 1):
        name = frame.get("file_path") if isinstance(frame, dict) else None
        if not isinstance(name, str):
            raise FormatError(f'frame {number} has no "file_path"')
        try:
            if (matrix := _world_from_cam(frame)) is None:
                lost.append(name.strip())
                continue
            lenses.append(_lens(ChainMap(frame, content)))
        except FormatError as error:
            raise FormatError(f"for {quoted(name)}, {error}") from None
        names.append(name.strip())
        matrices.append(matrix)
    require(names, "no frame has a pose")
    check_names(names)
    stack = np.array(matrices)
    rotation = transposed(nearest_rotation(stack[:, :, :3]) * [1, -1, -1])
    return Transforms(names, Poses.from_centres(rotation, stack[:, :, 3]), lenses, lost)


def _world_from_cam(frame: dict[str, Any]) -> Floats | None:
    """3 × 4. Its rotation may be scaled, as that of a scaled camera in Blender is."""
    require("transform_matrix" in frame, '"transform_matrix" is missing')
    if (rows := frame["transform_matrix"]) is None:
        return None
    try:
        matrix = np.array(rows, np.float64)
    except (ValueError, TypeError, OverflowError):
        raise FormatError("the matrix is not rows of numbers") from None
    require(matrix.shape in ((4, 4), (3, 4), (16,), (12,)), "the matrix is not 4×4 or 3×4")
    if not (np.abs(matrix) < _MAX_NUMBER).all():
        return None
    matrix = matrix.reshape(-1, 4)
    if len(matrix) == 4 and np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-4:
        require(matrix[:3, 3].any(), "the matrix is transposed: the position belongs in the last column")
        raise FormatError("the matrix's last row is not 0 0 0 1")
    longest, _, shortest = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    require(1e-9 < longest < _MAX_STRETCH * shortest, "the matrix holds no rotation")
    require(
        np.linalg.det(matrix[:3, :3]) > 0,
        "the matrix mirrors: one axis is flipped, as in a left-handed world",
    )
    return matrix[:3]


def _lens(keys: Mapping[str, Any]) -> FrameLens | None:
    values = {key: _number(key, keys[key]) for key in _NUMBERS if keys.get(key) is not None}
    model = str(
        keys.get("camera_model") or ("OPENCV_FISHEYE" if keys.get("is_fisheye") is True else "OPENCV")
    )
    model = "OPENCV" if (model := model.strip().upper()) in _PERSPECTIVE else model
    known = ("OPENCV", "OPENCV_FISHEYE", "EQUIRECTANGULAR")
    require(model in known, f'"camera_model" is {quoted(model)}, and not one of {", ".join(known)}')
    if model != "EQUIRECTANGULAR" and not values.keys() & {
        "fl_x",
        "fl_y",
        "camera_angle_x",
        "camera_angle_y",
    }:
        return None
    lens = FrameLens(model, tuple(values.items()))
    lens.camera(1000, 1000)  # So that what is wrong with it is said of the file.
    return lens


def _number(key: str, value: Any) -> float:
    number = to_float(value) if isinstance(value, str) else value
    require(type(number) in (int, float) and abs(number) < _MAX_NUMBER, f'"{key}" is {quoted(value)}')
    return float(number)


def _focal_px(values: dict[str, float], axis: str, side_px: int) -> float:
    """0 if this axis has none."""
    angle = values.get(f"camera_angle_{axis}")
    if f"fl_{axis}" in values or angle is None or (axis == "y" and "fl_x" in values):
        return values.get(f"fl_{axis}", 0.0)
    require(
        1e-4 < angle < math.pi, f'"camera_angle_{axis}" is {angle:g}, which is no field of view in radians'
    )
    return side_px / 2 / math.tan(angle / 2)
