"""Checks against what the photos' tags say: the focal length and the GPS fixes."""

import numpy as np

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.estimators.gps_priors import gps_bend
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.verdict.uncertainty import OPEN_LENS_REMEDY

_FAR_LOG_FOCAL = np.log(1.25)
_SURE_FOCAL = 0.05  # Tags are often wrong, so photos that fix the focal length this well overrule them.
_SHORTEST_FOCAL, _LONGEST_FOCAL = 0.25, 8.0  # In long sides.
_BEND_SHARE, _BEND_SIGMAS = 0.05, 2.0
_LEVEL_DRIFT_M, _HEIGHT_DRIFT_M = 8.0, 4.0  # A phone's fixes wander this far by themselves.


def focal_disagreement(model: Model, uncertainty: Uncertainty) -> Finding | None:
    photo_set = model.photo_set
    tagged = np.array([each.choice.prior_focal_px or np.nan for each in photo_set.cameras])[
        photo_set.camera_index
    ]
    far = (np.abs(np.log(photo_set.focal_px / tagged)) > _FAR_LOG_FOCAL) & (uncertainty.focal > _SURE_FOCAL)
    if far.mean() < 0.5:
        return None
    image = int(far.argmax())
    message = (
        f"{photo_set.names[image]} was said to have a focal length of {tagged[image]:.0f} px. The photos "
        f"suggest {photo_set.focal_px[image]:.0f} px, but do not settle it."
    )
    remedy = "Use the files as the camera wrote them, add tilted views, or give --intrinsics."
    return Finding("doubtful", Reason("focal_disagrees", message, remedy))


def runaway_focal(model: Model, uncertainty: Uncertainty) -> Finding | None:
    """Where the motion leaves it open, any misfit drives the focal length towards infinity, or zero."""
    cameras, index = model.photo_set.cameras, model.photo_set.camera_index
    focal = np.array([each.focal_px / each.long_side for each in cameras])[index]
    fisheye = np.array([each.fisheye for each in cameras])[index]
    absurd = (focal > _LONGEST_FOCAL) | ((focal < _SHORTEST_FOCAL) & ~fisheye)
    if np.mean(absurd & (uncertainty.focal > _SURE_FOCAL)) < 0.5:
        return None
    focal_px = np.median(model.photo_set.focal_px)
    message = f"The focal length ran off to {focal_px:.0f} px, and the photos do not settle it."
    return Finding("doubtful", Reason("uncertain_lens", message, OPEN_LENS_REMEDY))


def gps_disagreement(model: Model) -> Finding | None:
    if (bend := gps_bend(model)) is None:
        return None
    least_m = max(_BEND_SHARE * bend.spread_m, _BEND_SIGMAS * bend.noise_m)
    if bend.level_m < max(least_m, _LEVEL_DRIFT_M) and bend.height_m < max(least_m, _HEIGHT_DRIFT_M):
        return None
    message = (
        f"The model bends away from its GPS fixes, by {bend.level_m:.1f} m on the map and "
        f"{bend.height_m:.1f} m in height."
    )
    remedy = "Add tilted views and crossing lines, or give --intrinsics. If the fixes are poor, ignore this."
    return Finding("doubtful", Reason("gps_bend", message, remedy))
