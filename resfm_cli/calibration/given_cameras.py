"""Calibrations that come with known poses, set free for refinement or for photos that do not fit them."""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.covariance import promised_step
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.bundle.projection import is_covered
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.scene.camera import CAMERA_MODELS, Camera, FocalSource
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet

_OBSERVATIONS_PER_PHOTO = 200
_MIN_GAIN = 0.1  # Of the cost.


def as_start(camera: Camera, source: FocalSource = "database") -> Camera:
    """A pinhole gets k1: trackers state one for lenses that distort a little, which would bend the model.

    The pixels' aspect stays until the photos call for another, since level motion leaves it open.
    """
    model, params, terms = camera.model, camera.params, CAMERA_MODELS[camera.model].distortion_terms
    if model in ("SIMPLE_PINHOLE", "PINHOLE"):
        (fx, fy), centre, terms = camera.focal_xy, camera.principal_point, ("k1",)
        model, params = (
            ("SIMPLE_RADIAL", (fx, *centre, 0.0)) if fx == fy else ("OPENCV", (*params, *[0.0] * 4))
        )
    return Camera(model, camera.width, camera.height, params, source).choosing(terms=("focal", *terms))


def with_own_cameras(photo_set: PhotoSet) -> PhotoSet:
    """A free camera for the photos that only borrow a posed photo's. `photo_set` itself if none does."""
    lent = {photo.camera for photo in photo_set.photos if photo.known_pose}
    lent = {index for index in lent if not photo_set.cameras[index].choice.sharing_settled}
    borrows = [not photo.known_pose and photo.camera in lent for photo in photo_set.photos]
    if not any(borrows):
        return photo_set
    count = len(photo_set.cameras)
    photos = (
        replace(photo, camera=photo.camera + count * own)
        for photo, own in zip(photo_set.photos, borrows, strict=True)
    )
    freed = (as_start(each, "guess") for each in photo_set.cameras)
    return PhotoSet(tuple(photos), (*photo_set.cameras, *freed)).subset(np.arange(len(photo_set)))


def wants_own_cameras(model: Model) -> bool:
    """Whether one step with such cameras promises a much better fit of what those photos see."""
    photo_set, tracks = with_own_cameras(model.photo_set), model.observations
    if photo_set is model.photo_set or not all(map(is_covered, photo_set.cameras)):
        return False
    new = np.array([not photo.known_pose for photo in photo_set.photos])
    tracks = tracks.take((np.bincount(tracks.track, new[tracks.image]) > 0)[tracks.track])
    rows = choose_observations(tracks, len(photo_set), _OBSERVATIONS_PER_PHOTO, np.random.default_rng(0))
    sample, kept = tracks.take(tracks.in_long_tracks(rows, 2)).renumbered()
    freed = Model(photo_set, model.poses, model.points[kept], sample)
    try:
        gains = [
            promised_step(each, BundleOptions())[1]
            for each in (freed, replace(freed, photo_set=model.photo_set))
        ]
    except np.linalg.LinAlgError:
        return False
    return gains[0] - gains[1] > _MIN_GAIN
