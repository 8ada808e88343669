"""How far the cameras could move without the observations objecting."""

import numpy as np

from resfm_cli.estimators.bundle.covariance import Uncertainty, pose_uncertainty
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.gps_priors import position_priors
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.scene.tracks import Tracks

# Errors are not independent, so more observations than these add little certainty.
_OBSERVATIONS_PER_PHOTO = 200
_NOISE_PER_MEDIAN_ERROR = 2.0
_DOUBTFUL_DEG, _DOUBTFUL_SHARE = 1.0, 0.02
_OPEN_FOCAL, _OPEN_ZOOM = 0.03, 0.08
OPEN_LENS_REMEDY = "Add photos from other heights and angles, or give --intrinsics or --focal."


def uncertainty_of(model: Model, thinly_linked: bool, pattern_px: float = 0.0) -> Uncertainty:
    """Where few points link the model, one false one can seem to fix it, so each half of them must do.

    A pattern in the errors does not average out, so it counts on top of them.
    """
    tracks, photo_set = model.observations, model.photo_set
    median_px = float(np.median(model.errors_px / photo_set.pixel_scale[tracks.image]))
    noise_px, positions = max(_NOISE_PER_MEDIAN_ERROR * (median_px + pattern_px), 0.1), position_priors(model)

    def of(some: Tracks) -> Uncertainty:
        sample, kept = some.renumbered()
        options = BundleOptions(loss_scale_px=2 * noise_px, noise_px=noise_px)
        return pose_uncertainty(Model(photo_set, model.poses, model.points[kept], sample), options, positions)

    def budgeted(some: Tracks, per_photo: int) -> Tracks:
        rows = choose_observations(some, len(photo_set), per_photo, np.random.default_rng(0))
        return some.take(some.in_long_tracks(rows, 2))

    if not thinly_linked:
        return of(budgeted(tracks, _OBSERVATIONS_PER_PHOTO))
    halves = [
        of(budgeted(tracks.take(tracks.track % 2 == half), 4 * _OBSERVATIONS_PER_PHOTO)) for half in (0, 1)
    ]
    return max(halves, key=lambda each: float(np.median(each.viewpoint)))


def uncertain_poses(uncertainty: Uncertainty) -> Finding | None:
    degrees, share = float(np.median(uncertainty.rotation_deg)), float(np.median(uncertainty.viewpoint))
    if degrees < _DOUBTFUL_DEG and share < _DOUBTFUL_SHARE:
        return None
    amount = f"{degrees:.1f}° and {share:.0%} of their spread" if share < 1 else "any amount"
    if np.median(uncertainty.focal) > _OPEN_FOCAL:
        message = f"The photos leave the focal length open, and with it the cameras could move by {amount}."
        return Finding("doubtful", Reason("uncertain_lens", message, OPEN_LENS_REMEDY))
    message = f"The cameras could move by {amount}: too little holds the parts, or their scale, together."
    return Finding(
        "doubtful",
        Reason("uncertain_poses", message, "Add photos in between, with wider steps and texture in view."),
    )


def open_zoom(model: Model, uncertainty: Uncertainty) -> Finding | None:
    """Moving straight ahead, a zoom and the steps trade against each other, and warp the scene as they do."""
    share = float(np.median(uncertainty.focal))
    if len(np.unique(model.photo_set.lens_index)) < 2 or share < _OPEN_ZOOM:
        return None
    message = f"The focal length changes between photos, which leave it uncertain by {min(share, 1):.0%}."
    return Finding("doubtful", Reason("uncertain_lens", message, OPEN_LENS_REMEDY))
