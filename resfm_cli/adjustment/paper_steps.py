"""The paper's robust bundle adjustment, in its four steps."""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.bundle.ceres import adjust_with_ceres
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.model import Model

_ROBUST = BundleOptions("HUBER", loss_scale_px=0.1, iterations=300, tolerance=1e-6)
_PLAIN = replace(_ROBUST, loss="TRIVIAL")
_MAX_ERROR_PX, _MIN_VIEWS = 5.0, 3


def adjust_as_in_paper(start: Model, robust: bool) -> tuple[Registration, Model]:
    """`start` is the network's cameras and points. Without `robust`, one ordinary adjustment is all."""
    size = len(start.photo_set)
    whole = Registration.of(start)
    in_front = np.isfinite(start.errors_px)
    model = adjust_with_ceres(
        whole.with_points(start.observations, start.points, in_front), _ROBUST if robust else _PLAIN
    ).model
    tracks, rows = model.observations, np.isfinite(model.errors_px)
    if robust:
        rows = tracks.in_long_tracks((model.point_errors_px <= _MAX_ERROR_PX)[tracks.track], _MIN_VIEWS)
    linked = connected_components(shared_tracks(tracks.take(rows), size)[0], size) == 0
    registration = Registration(
        model.photo_set, model.poses, linked & np.isin(np.arange(size), tracks.image[rows])
    )
    if robust:
        tracks, structure = registration.triangulated(tracks.take(rows), max_error_px=1e4)
        model = adjust_with_ceres(
            registration.with_points(tracks, structure.points, structure.inlier), _ROBUST
        ).model
        registration = replace(registration, photo_set=model.photo_set, poses=model.poses)
        tracks, rows = model.observations, np.isfinite(model.errors_px)
    return registration, registration.model(tracks, model.points, rows)
