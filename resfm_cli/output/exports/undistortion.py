"""From any camera to a pinhole whose principal point is exactly the photo's centre."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from resfm_cli.geometry.sphere import CUBE_FACES
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats
from resfm_cli.util.errors import InputError

# Sides are multiples of this, so that a reduced copy is exact however its reader rounds.
SIDE_STEP = 8
_FISHEYE_REACH = np.tan(np.radians(60))  # Further out, a pinhole view is mostly stretched rim.
_MOST_GROWTH = 1.5
_STRIP_PIXELS = 1_000_000


def centred_pinhole(camera: Camera) -> Camera:
    """The largest view with the same focal length in which every pixel comes from the photo."""
    size, centre = np.array([camera.width, camera.height]), np.array(camera.principal_point)
    half = np.minimum(centre, size - centre)
    if half.min() > 0 and (camera.fisheye or any(camera.distortion)):
        most = _FISHEYE_REACH * np.array(camera.focal_xy) if camera.fisheye else np.inf
        half = _largest_view(camera, half, np.minimum(_MOST_GROWTH * size, most))
    width, height = (int(side) for side in (2 * half + 1e-3) // SIDE_STEP * SIDE_STEP)
    if min(width, height) <= 0:
        raise InputError(
            f"The {camera.model} camera with parameters {camera.params} has no undistorted view around its "
            "principal point: check the calibration."
        )
    return Camera("PINHOLE", width, height, (*camera.focal_xy, width / 2, height / 2))


def _largest_view(camera: Camera, half: Floats, most: Floats) -> Floats:
    """Half the view's sides in pixels: grown in the photo's proportions, then in width, then in height."""
    along, ones = np.linspace(-1, 1, 33), np.ones(33)
    rim = np.vstack([np.column_stack(side) for one in (ones, -ones) for side in ((along, one), (one, along))])

    def fits(view: Floats) -> bool:
        on_plane = rim * view / camera.focal_xy
        xy = camera.project(np.column_stack([on_plane, np.ones(len(rim))]))
        inside = np.all((xy >= 0) & (xy <= (camera.width, camera.height)))
        # Far from the axis a polynomial folds back, and lands in the photo a second time.
        return bool(inside and np.allclose(camera.normalise(xy), on_plane, atol=1e-4))

    view = _furthest(fits, np.zeros(2), half * np.min(most / half))
    view = _furthest(fits, view, np.array([most[0], view[1]]))
    return _furthest(fits, view, np.array([view[0], most[1]]))


def _furthest(fits: Callable[[Floats], bool], good: Floats, limit: Floats) -> Floats:
    while np.abs(limit - good).max() > 0.25:
        middle = (good + limit) / 2
        good, limit = (middle, limit) if fits(middle) else (good, middle)
    return good


def source_pixels(camera: Camera, pinhole: Camera, face: str = "") -> Floats:
    """(height, width, 2): where each pixel of `pinhole` lies in the photo, counted as OpenCV does."""
    result = np.empty((pinhole.height, pinhole.width, 2), np.float32)
    (focal_x, focal_y), (centre_x, centre_y) = pinhole.focal_xy, pinhole.principal_point
    x = (np.arange(pinhole.width) + 0.5 - centre_x) / focal_x
    y = (np.arange(pinhole.height) + 0.5 - centre_y) / focal_y
    step = max(_STRIP_PIXELS // pinhole.width, 1)
    for top in range(0, pinhole.height, step):
        rays = np.stack(np.broadcast_arrays(x, y[top : top + step, None], np.ones(1)), axis=-1)
        rays = rays @ CUBE_FACES[face] if face else rays
        result[top : top + step] = camera.project(rays.reshape(-1, 3)).reshape(len(rays), -1, 2) - 0.5
    if face:
        result[..., 1] = result[..., 1].clip(1, camera.height - 2)  # Only a panorama's columns wrap round.
    return result


def undistorted_model(model: Model) -> Model:
    """The model as the pinholes see it, less what falls outside them and points left with one view."""
    photo_set = model.photo_set.with_cameras([centred_pinhole(camera) for camera in model.photo_set.cameras])
    image = model.observations.image
    on_plane = model.photo_set.normalise(image, model.observations.xy)
    xy = photo_set.project(image, np.column_stack([on_plane, np.ones(len(image))]))
    sizes = np.array([(camera.width, camera.height) for camera in photo_set.cameras])[
        photo_set.camera_index[image]
    ]
    moved = Tracks(image, model.observations.track, xy)
    inside = np.all((xy >= 0) & (xy < sizes), axis=1)
    observations, kept = moved.take(moved.in_long_tracks(inside, 2)).renumbered()
    colors = None if model.colors is None else model.colors[kept]
    return replace(
        model, photo_set=photo_set, points=model.points[kept], observations=observations, colors=colors
    )
