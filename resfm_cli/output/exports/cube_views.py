"""From each 360° photo to six pinhole views, the faces of a cube, since few trainers read a panorama."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.geometry.sphere import CUBE_FACES
from resfm_cli.output.exports.undistortion import SIDE_STEP
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import apply


class View(NamedTuple):
    image: int  # The photo that it is of.
    face: str = ""  # Empty for an ordinary photo, which is its own view.


def cut_panoramas(model: Model) -> tuple[Model, list[View]]:
    """The model with a photo for each view. Each observation goes to the face that it lies on."""
    photo_set, tracks = model.photo_set, model.observations
    spherical = np.array([camera.spherical for camera in photo_set.cameras])[photo_set.camera_index]
    views = [
        View(image, face) for image, cut in enumerate(spherical) for face in (CUBE_FACES if cut else [""])
    ]
    if not spherical.any():
        return model, views
    photos = (photo_set.photos[view.image] for view in views)
    cut = PhotoSet(
        tuple(Photo(photo.name, photo.camera) for photo in photos),
        tuple(_face_camera(each) if each.spherical else each for each in photo_set.cameras),
    )
    source = np.array([view.image for view in views])
    view_from_cam = np.array([CUBE_FACES.get(view.face, np.eye(3)) for view in views])
    poses = Poses.from_centres(view_from_cam @ model.poses.rotation[source], model.poses.centres[source])

    rows, image, xy = spherical[tracks.image], np.searchsorted(source, tracks.image), tracks.xy.copy()
    rays = photo_set.rays(tracks.image[rows], xy[rows])
    image[rows] += (rays @ np.array([*CUBE_FACES.values()])[:, 2].T).argmax(axis=1)
    xy[rows] = cut.project(image[rows], apply(view_from_cam[image[rows]], rays))
    observations = Tracks(image, tracks.track, xy)
    return replace(model, photo_set=cut, poses=poses, observations=observations, numbering=None), views


def _face_camera(panorama: Camera) -> Camera:
    """90° wide, and at its centre as sharp as the panorama."""
    side = max(round(2 * max(panorama.focal_xy) / SIDE_STEP), 1) * SIDE_STEP
    return Camera.centred("PINHOLE", side, side, side / 2, "intrinsics")
