"""A second look at which way photos were turned, once there is a model.

A pair tells the two cameras apart by tenths of a pixel, and a calibration can be off by as much. Points that
several photos see tell more: they fix each photo's principal point to a few pixels.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import Adjusted, BundleOptions
from resfm_cli.estimators.bundle.projection import is_covered
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.geometry.poses import Poses, nearest_rotation
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, dot

_OBSERVATIONS_PER_PHOTO = 800
_SINGLE_TRIES = 12
_DOUBTFUL, _CLEAR = 0.5, 0.8  # Of the way from the middle to either principal point.
_MIN_EVIDENCE = 8.0  # A fall in cost, in units of one observation's.
_ADJUSTMENT = BundleOptions(iterations=25, tolerance=1e-4)


def misturned(model: Model, others: Mapping[int, Camera]) -> Bools:
    """For each photo, whether the model fits better with `others[photo]` for its camera."""
    model, count = _thinned(model), len(model.photo_set)
    free, best = np.isin(np.arange(count), list(others)), np.zeros(count, bool)
    model, summary = adjust_bundle(model, _ADJUSTMENT)
    cost, leaning = summary.final_cost, _leaning(model, others)
    doubtful = [
        image for image in np.argsort(np.abs(leaning)) if free[image] and abs(leaning[image]) < _CLEAR
    ]
    # The free principal points only propose. What decides is the fit with the calibration held.
    for change in [leaning > 0, *(np.arange(count) == image for image in doubtful[:_SINGLE_TRIES]), free]:
        if change.any():
            trial = _adjusted_with(
                model, {image: each for image, each in others.items() if (best ^ change)[image]}
            )
            if trial.summary.final_cost < cost * (1 - _MIN_EVIDENCE / len(model.observations)):
                best, cost = best ^ change, trial.summary.final_cost
    return best


def undecided(model: Model, others: Mapping[int, Camera]) -> Bools:
    """For each photo, whether the model puts its principal point far towards the other camera's."""
    return _leaning(_thinned(model), others) > -_DOUBTFUL


def _thinned(model: Model) -> Model:
    seen = model.observations
    rows = choose_observations(seen, len(model.photo_set), _OBSERVATIONS_PER_PHOTO, np.random.default_rng(0))
    seen, points = seen.take(seen.in_long_tracks(rows, 2)).renumbered()
    return replace(model, points=model.points[points], observations=seen)


def _leaning(model: Model, others: Mapping[int, Camera]) -> Floats:
    """Where each principal point goes when it is freed: −1 is where it was, and 1 at the other camera's."""
    photo_set, seen = model.photo_set, model.observations
    own = [photo_set.camera_of(image) for image in range(len(photo_set))]
    # Only our own adjuster can free the principal point alone, so a rare model is undistorted first.
    cameras = [
        each
        if is_covered(replace(each, focal_source="flag"))
        else replace(each, model="PINHOLE", params=(*each.focal_xy, *each.principal_point))
        for each in own
    ]
    for image in others:
        cameras[image] = replace(cameras[image], focal_source="flag").choosing(terms=("cx", "cy"))
    freed = _a_camera_each(photo_set, cameras)
    xy = np.nan_to_num(freed.project(seen.image, photo_set.rays(seen.image, seen.xy)))
    moved = adjust_bundle(
        replace(model, photo_set=freed, observations=replace(seen, xy=xy)), _ADJUSTMENT
    ).model
    start, end, found = (
        np.array([each.principal_point for each in group])
        for group in (own, [others.get(*each) for each in enumerate(own)], moved.photo_set.cameras)
    )
    return 2 * dot(found - start, end - start) / np.maximum(dot(end - start, end - start), 1.0) - 1


def _adjusted_with(model: Model, changed: Mapping[int, Camera]) -> Adjusted:
    photo_set, seen, rotation = model.photo_set, model.observations, model.poses.rotation.copy()
    for image, camera in changed.items():
        # A shift of the principal point is mostly a rotation, which a robust loss would be slow to find.
        xy = seen.xy[seen.image == image]
        new, old = (np.nan_to_num(each.rays(xy)) for each in (camera, photo_set.camera_of(image)))
        rotation[image] = nearest_rotation(new.T @ old + 1e-9 * np.eye(3)) @ rotation[image]
    cameras = [changed.get(image, photo_set.camera_of(image)) for image in range(len(photo_set))]
    poses = Poses.from_centres(rotation, model.poses.centres)
    return adjust_bundle(
        replace(model, photo_set=_a_camera_each(photo_set, cameras), poses=poses), _ADJUSTMENT
    )


def _a_camera_each(photo_set: PhotoSet, cameras: list[Camera]) -> PhotoSet:
    photos = (replace(photo, camera=image) for image, photo in enumerate(photo_set.photos))
    return replace(photo_set, photos=tuple(photos), cameras=tuple(cameras))
