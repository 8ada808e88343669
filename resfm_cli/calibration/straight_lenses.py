"""Many photos have been undistorted already. A radial term that is left free then soaks up other errors,
and on a straight path it drags the focal length along."""

from dataclasses import replace

import numpy as np

from resfm_cli.calibration.lens_models import corner_distortion
from resfm_cli.estimators.bundle.covariance import marginal_intrinsics
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.bundle.projection import TERMS
from resfm_cli.estimators.bundle.unknowns import HELD
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model

_MAX_DISTORTION, _MAX_SIGMA = 0.005, 0.003  # At a corner, as a share of its radius.
_MAX_LOSS = 0.005  # Of the cost.
_REASON = "no distortion shows, so none is fitted"


def straighten_lenses(model: Model, options: BundleOptions) -> Model | None:
    """The adjusted model without distortion, if all its lenses are known to have next to none."""
    cameras = model.photo_set.cameras
    if not all(map(_looks_straight, cameras)) or not len(model.observations):
        return None
    try:
        marginal = marginal_intrinsics(model, options)
        places, first = np.unique(marginal.index[:, TERMS.index("k1")], return_index=True)
        if HELD in places:
            return None
        covariance = np.linalg.inv(marginal.information)[np.ix_(places, places)]
        k1 = np.array([cameras[index].distortion[0] for index in first])
        rise = k1 @ np.linalg.solve(covariance, k1) / 2  # Wald's statistic, in the units of the cost.
    except np.linalg.LinAlgError:
        return None
    reach = np.array([corner_distortion(_with_k1(cameras[index], 1.0)) for index in first])
    sigma = marginal.noise_px * np.sqrt(np.abs(np.diag(covariance))) * reach
    if not (rise < _MAX_LOSS * marginal.losses.sum() and sigma.max() < _MAX_SIGMA):
        return None
    straight = [
        _with_k1(each, 0.0).choosing(_REASON, terms=tuple(term for term in each.free_terms if term != "k1"))
        for each in cameras
    ]
    return replace(model, photo_set=model.photo_set.with_cameras(straight))


def _looks_straight(camera: Camera) -> bool:
    free = camera.model == "SIMPLE_RADIAL" and "k1" in camera.free_terms and not camera.choice.model_given
    return free and abs(corner_distortion(camera)) < _MAX_DISTORTION


def _with_k1(camera: Camera, k1: float) -> Camera:
    return replace(camera, params=(*camera.params[:3], k1))
