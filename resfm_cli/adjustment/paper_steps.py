"""The paper's robust bundle adjustment, in its four steps."""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.bundle import Solve, adjust_bundle
from resfm_cli.adjustment.placement import Placement
from resfm_cli.scene.graphs import components, shared_tracks
from resfm_cli.scene.model import Model

_ROBUST = Solve("HUBER", loss_scale_px=0.1, iterations=300, tolerance=1e-6)
_PLAIN = replace(_ROBUST, loss="TRIVIAL")
_MAX_ERROR_PX, _MIN_VIEWS = 5.0, 3


def adjust_as_in_paper(start: Model, robust: bool) -> tuple[Placement, Model]:
    """`start` is the network's cameras and points. Without `robust`, one ordinary adjustment is all."""
    size = len(start.album)
    whole = Placement(start.album, start.poses, np.ones(size, bool))
    in_front = np.isfinite(start.errors_px)
    model = adjust_bundle(
        whole.with_points(start.observations, start.points, in_front), _ROBUST if robust else _PLAIN
    )
    tracks, rows = model.observations, np.isfinite(model.errors_px)
    if robust:
        rows = tracks.in_long_tracks((model.point_errors_px <= _MAX_ERROR_PX)[tracks.track], _MIN_VIEWS)
    linked = components(shared_tracks(tracks.take(rows), size)[0], size) == 0
    placement = Placement(model.album, model.poses, linked & np.isin(np.arange(size), tracks.image[rows]))
    if robust:
        tracks, structure = placement.triangulated(tracks.take(rows), max_error_px=1e4)
        model = adjust_bundle(placement.with_points(tracks, structure.points, structure.inlier), _ROBUST)
        placement = replace(placement, album=model.album, poses=model.poses)
        tracks, rows = model.observations, np.isfinite(model.errors_px)
    return placement, placement.model(tracks, model.points, rows)
