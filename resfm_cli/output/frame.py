"""Put a model into a natural world frame: z up and centred; with GPS, in metres with y north."""

import numpy as np

from resfm_cli.estimators.georeference import Fixes, fit_fixes, gps_fixes, moved_to
from resfm_cli.estimators.gps_priors import gps_bend
from resfm_cli.geometry.poses import Similarity
from resfm_cli.output.report import FrameReport, ScaleSource
from resfm_cli.output.vertical import find_vertical, shown_axes
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, length, unit

CAMERA_DISTANCE = 5.0  # Without GPS, the median distance of a camera from the origin.


def natural_frame(model: Model, metres_from: ScaleSource = "none") -> tuple[Model, FrameReport]:
    """A model that is in metres already keeps its scale, and `metres_from` says where it has it from."""
    vertical, metric = find_vertical(model), metres_from != "none"
    model = model.transformed(_levelling(model, vertical.up, metric))
    fixes = gps_fixes(model)
    to_map = fit_fixes(model.poses.centres[fixes.images], fixes, vertical.doubt_deg) if fixes else None
    if fixes is None or to_map is None:
        count = len(fixes.images) if fixes else 0
        return model, FrameReport("cameras", gps_photos=count, scale_source=metres_from)
    if metric:
        pivot = np.median(model.poses.centres[fixes.images], axis=0)
        to_map = Similarity(1.0, to_map.rotation, to_map.of_points(pivot) - to_map.rotation @ pivot)
    model = model.transformed(to_map)
    residual_m = float(np.median(_distances_m(model.poses.centres[fixes.images], fixes)))
    origin, to_origin = moved_to(fixes, _middle(model))
    bend = gps_bend(model)
    bend_m = float(np.hypot(bend.level_m, bend.height_m)) if bend else None
    report = FrameReport(
        "gps", origin, len(fixes.images), residual_m, bend_m, fixes.altitude_step_m, metres_from
    )
    return model.transformed(to_origin), report


def gps_distances_m(model: Model) -> Floats:
    """Each camera's distance from its fix after the least-squares similarity; empty with under 3 fixes."""
    fixes = gps_fixes(model)
    if fixes is None:
        return np.empty(0)
    centres = model.poses.centres[fixes.images]
    return _distances_m(Similarity.fit(centres, fixes.enu).of_points(centres), fixes)


def _distances_m(centres: Floats, fixes: Fixes) -> Floats:
    offsets = centres - fixes.enu
    offsets[~fixes.has_altitude, 2] = 0
    return length(offsets)


def _middle(model: Model) -> Floats:
    return np.median(model.points if len(model.points) else model.poses.centres, axis=0)


def _levelling(model: Model, up: Floats, metric: bool) -> Similarity:
    """Turn `up` to z and the way that the cameras face to y, centre the points, and set the scale."""
    axes = shown_axes(model)
    headings = (axes.forward.mean(axis=0), axes.forward[0], axes.top[0])
    ahead = unit(next(flat for way in headings if length(flat := way - up * (way @ up)) > 0.3))
    rotation = np.array([np.cross(ahead, up), ahead, up])
    turned = model.transformed(Similarity(1.0, rotation, np.zeros(3)))
    middle = _middle(turned)
    distance = float(np.median(length(turned.poses.centres - middle)))
    scale = CAMERA_DISTANCE / distance if distance > 0 and not metric else 1.0
    return Similarity(scale, rotation, -scale * middle)
