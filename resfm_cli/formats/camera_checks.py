"""Cameras made from the numbers in a file, checked on the way."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.arrays import Floats
from resfm_cli.util.errors import InputError
from resfm_cli.util.reading import FormatError, quoted, require

# COLMAP's later models as (id, parameter count), which is enough to read past them.
_LATER_MODELS = {
    "RAD_TAN_THIN_PRISM_FISHEYE": (11, 16),
    "SIMPLE_DIVISION": (12, 4),
    "DIVISION": (13, 5),
    "SIMPLE_FISHEYE": (14, 3),
    "FISHEYE": (15, 4),
    "EUCM": (16, 6),
}
_MODELS = {name: (model.id, model.param_count) for name, model in CAMERA_MODELS.items()} | _LATER_MODELS
_MODELS_BY_ID = {number: (name, param_count) for name, (number, param_count) in _MODELS.items()}
_MAX_SIDE_PX = 1_000_000
_MAX_FOCAL_PX = 1e9
_MAX_SKEW = 1e-3  # As a share of the focal length: under a pixel at the edge of most photos.


class UnsupportedCamera(Camera):
    """Lets a model's poses be evaluated, and refuses clearly when its calibration is needed."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Cannot work with this model: {_unsupported(self.model)}. Undistort it first.")

    normalise = rays = project = residuals_px = with_focal = _refuse
    focal_xy = principal_point = distortion = property(_refuse)


def model_with_id(number: int) -> tuple[str, int]:
    """The name and the parameter count of COLMAP's camera model."""
    if number not in _MODELS_BY_ID:
        raise FormatError(f"there is no camera model with id {quoted(number)}")
    return _MODELS_BY_ID[number]


def id_of_model(model: str) -> int:
    return _MODELS[model][0]


def checked_camera(model: str, width: int, height: int, params: Sequence[float]) -> Camera:
    """Any of COLMAP's models is accepted: see `supported`."""
    require(
        0 < width <= _MAX_SIDE_PX and 0 < height <= _MAX_SIDE_PX,
        f"a camera's size is {width} × {height} pixels",
    )
    require(all(map(math.isfinite, params)), "a camera has parameters that are not finite")
    values = tuple(map(float, params))
    require(model in _MODELS, _unsupported(quoted(model)))
    expected = _MODELS[model][1]
    require(len(values) == expected, f"a {model} camera has {expected} parameters, not {len(values)}")
    if model not in CAMERA_MODELS:
        return UnsupportedCamera(model, width, height, values)
    return _with_checked_focal(Camera(model, width, height, values))


def supported(camera: Camera) -> Camera:
    require(camera.model in CAMERA_MODELS, _unsupported(camera.model))
    return camera


def camera_from_matrix(matrix: Floats) -> Camera:
    """A PINHOLE camera of unknown size, from [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]."""
    require(np.isfinite(matrix).all(), "the matrix has entries that are not finite")
    (fx, skew, cx), (below, fy, cy), last_row = matrix.astype(np.float64).tolist()
    require(
        cx or cy or not any(last_row[:2]), "the matrix is transposed: cx and cy belong in the last column"
    )
    require(
        np.allclose([below, *last_row], [0, 0, 0, 1], rtol=0, atol=1e-6),
        "the matrix is not of the form fx 0 cx / 0 fy cy / 0 0 1",
    )
    camera = _with_checked_focal(Camera("PINHOLE", 0, 0, (fx, fy, cx, cy)))
    require(abs(skew) <= _MAX_SKEW * fx, f"the matrix has a skew of {skew:g}, which COLMAP's cameras lack")
    require(max(abs(cx), abs(cy)) <= _MAX_SIDE_PX, f"the principal point is ({cx:g}, {cy:g})")
    return camera


def _with_checked_focal(camera: Camera) -> Camera:
    for focal in camera.focal_xy:
        require(1 / _MAX_FOCAL_PX < focal < _MAX_FOCAL_PX, f"a camera's focal length is {focal:g}")
    return camera


def _unsupported(model: str) -> str:
    return f"the camera model {model} is not one of {', '.join(CAMERA_MODELS)}"
