"""Fitting a known calibration to the size of a photo."""

import math
from collections.abc import Sequence
from dataclasses import replace

from resfm_cli.photos.formats import printable
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.errors import InputError

# Where in `Camera.distortion` the terms lie that change when the photo is rotated.
_DIRECTED_TERMS = {"OPENCV": (2, 3), "FULL_OPENCV": (2, 3), "THIN_PRISM_FISHEYE": (2, 3, 6, 7)}


def fit_calibration(calibration: Sequence[Camera], width: int, height: int, name: str) -> Camera:
    """The calibration of a photo: the camera of its size, or else one scaled or rotated to fit."""
    photo = f"{printable(name)} ({width}×{height})"
    cameras = list(dict.fromkeys(_sized(camera, width, height, photo) for camera in calibration))
    exact = [camera for camera in cameras if (camera.width, camera.height) == (width, height)]
    scalable = [camera for camera in cameras if _same_aspect(camera, width, height)]
    sideways = [camera for camera in cameras if _same_aspect(camera, height, width)]
    fitting = exact or scalable or sideways
    if not fitting:
        sizes = ", ".join(sorted({f"{camera.width}×{camera.height}" for camera in cameras})[:5])
        raise InputError(
            f"--intrinsics is for photos of {sizes}, and {photo} has another aspect ratio; "
            "add a camera of that size, or leave out --intrinsics"
        )
    if len(fitting) > 1:
        raise InputError(
            f"--intrinsics has {len(fitting)} different cameras that fit {photo}, so the choice is "
            "ambiguous; keep one camera for each photo size"
        )
    return _scaled(fitting[0] if exact or scalable else _rotated(fitting[0], photo), width, height)


def with_likeliest_size(camera: Camera, sizes: Sequence[tuple[int, int]], names: Sequence[str]) -> Camera:
    """Give a bare matrix the size of the photo whose centre is nearest to its principal point."""
    cx, cy = camera.principal_point
    best = min(range(len(sizes)), key=lambda index: math.dist((2 * cx, 2 * cy), sizes[index]))
    return camera if camera.width else fit_calibration([camera], *sizes[best], names[best])


def _sized(camera: Camera, width: int, height: int, photo: str) -> Camera:
    if camera.width and camera.height:
        return camera
    cx, cy = camera.principal_point
    if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > 0.16:
        raise InputError(
            f"the matrix of --intrinsics has its principal point at ({cx:g}, {cy:g}), far from the centre of "
            f"{photo}, so it seems made for another size; give a cameras.txt, which states the size"
        )
    return replace(camera, width=width, height=height)


def _same_aspect(camera: Camera, width: int, height: int) -> bool:
    rounding = 1.5 / min(width, height, camera.width, camera.height)
    return abs(width / camera.width * camera.height / height - 1) <= rounding


def _scaled(camera: Camera, width: int, height: int) -> Camera:
    x, y = width / camera.width, height / camera.height
    (fx, fy), (cx, cy) = camera.focal_xy, camera.principal_point
    focals = (fx * x, fy * y) if CAMERA_MODELS[camera.model].focal_count == 2 else (fx * (x + y) / 2,)
    return replace(camera, width=width, height=height, params=(*focals, cx * x, cy * y, *camera.distortion))


def _rotated(camera: Camera, photo: str) -> Camera:
    """A photo does not record which way it was rotated, so both ways must give the same calibration."""
    width, height = camera.height, camera.width
    off_centre = math.dist(camera.principal_point, (height / 2, width / 2)) > max(
        1.0, 1e-3 * camera.long_side
    )
    if off_centre or any(abs(camera.distortion[i]) > 1e-4 for i in _DIRECTED_TERMS.get(camera.model, ())):
        raise InputError(
            f"{photo} is turned against --intrinsics ({camera.width}×{camera.height}), which is not "
            "symmetric, and nothing tells whether it was turned left or right; add a camera of that size, "
            "turn the photo back, or leave out --intrinsics"
        )
    focals = camera.params[: CAMERA_MODELS[camera.model].focal_count][::-1]
    params = (*focals, width / 2, height / 2, *camera.distortion)
    return replace(camera, width=width, height=height, params=params)
