"""Where the marks of control points meet, and which of them agree. A point's marks are a track."""

import numpy as np

from resfm_cli.estimators.triangulation import ray_spread_deg, triangulate
from resfm_cli.scene.model import Model, reprojection_errors_px
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, length

_ANY_ERROR_PX = 1e3
_LIMIT_MEDIANS, _LIMITS_PX = 5.0, (3.0, 10.0)
_MIN_ANGLE_DEG = 1.0
_NEIGHBOURS = 9


def meeting_points(model: Model, marks: Tracks, count: int, max_error_px: float = _ANY_ERROR_PX) -> Floats:
    """NaN for a point with fewer than two marks."""
    found = np.full((count, 3), np.nan)
    tracks, points = marks.take(marks.in_long_tracks(np.ones(len(marks), bool), 2)).renumbered()
    if len(tracks):
        found[points] = triangulate(model.photo_set, model.poses, tracks, max_error_px).points
    return found


def mark_errors_px(model: Model, marks: Tracks, points: Floats) -> Floats:
    """At the size of photo that thresholds are meant for. Infinite for a point that is NaN."""
    errors = reprojection_errors_px(model.photo_set, model.poses, points, marks)
    return errors / model.photo_set.pixel_scale[marks.image]


def agreeing_marks(model: Model, marks: Tracks, count: int) -> tuple[Bools, float]:
    """The largest agreeing set of each point's marks, and the limit, which follows how well they were set."""
    errors = mark_errors_px(model, marks, meeting_points(model, marks, count, _LIMITS_PX[1]))
    close = errors[errors < _LIMITS_PX[1]]
    limit_px = float(np.clip(_LIMIT_MEDIANS * np.median(close) if len(close) else 0, *_LIMITS_PX))
    found = meeting_points(model, marks, count, limit_px)
    agree = mark_errors_px(model, marks, found) < limit_px
    wide = ray_spread_deg(model.poses, found, marks.take(agree)) >= _MIN_ANGLE_DEG
    return agree & wide[marks.track], limit_px


def pixel_sizes(model: Model, marks: Tracks, points: Floats) -> Floats:
    """What a pixel covers at each point, in the photos that mark it."""
    photo_set, counts = model.photo_set, np.bincount(marks.track, minlength=len(points))
    reach = length(points[marks.track] - model.poses.centres[marks.image])
    sizes = reach * (photo_set.pixel_scale / photo_set.focal_px)[marks.image]
    return np.bincount(marks.track, sizes, len(points)) / np.where(counts, counts, np.nan)


def with_second_marks(model: Model, marks: Tracks) -> tuple[Tracks, Bools]:
    """Give each lone mark a second, taking it to lie on the surface around it. Also says which are real."""
    seen, added = model.observations, []
    for row in np.flatnonzero(marks.lengths[marks.track] == 1):
        image, xy = marks.image[row : row + 1], marks.xy[row : row + 1]
        rows = np.flatnonzero(seen.image == image)
        near = seen.track[rows[np.argsort(length(seen.xy[rows] - xy))[:_NEIGHBOURS]]]
        others = seen.image[np.isin(seen.track, near) & (seen.image != image)]
        if len(others):
            centre = model.poses.centres[image]
            ray = model.poses.to_world(image, model.photo_set.rays(image, xy))
            point = centre + ray * np.median((model.points[near] - centre) @ ray[0])
            other = others[[np.argmax(length(model.poses.centres[others] - centre))]]
            there = model.photo_set.project(other, model.poses.to_camera(other, point))
            added.append(Tracks(other, marks.track[row : row + 1], there))
    image, track, xy = (
        np.concatenate(each)
        for each in zip(*((t.image, t.track, t.xy) for t in (marks, *added)), strict=True)
    )
    order = np.argsort(track, kind="stable")
    return Tracks(image, track, xy).take(order), order < len(marks)
