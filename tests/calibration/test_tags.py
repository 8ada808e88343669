"""A tagged focal length is let go only when the observations clearly put it elsewhere."""

from dataclasses import replace

import pytest

from resfm_cli.calibration.lens_choice import overrule_tags
from resfm_cli.calibration.self_calibration import with_focal_priors
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from tests.support.stage_scenes import generated

# The observations count for so little that the prior drags the focal length off.
OPTIONS = BundleOptions(noise_px=3.0, tolerance=1e-6, iterations=50)


def tagged(factor):
    truth = generated("drone").truth
    cameras = [each.with_focal(each.focal_px * factor, "exif") for each in truth.photo_set.cameras]
    priors = with_focal_priors(truth.photo_set.with_cameras(cameras)).cameras
    start = [prior.with_focal(prior.focal_px / factor) for prior in priors]
    return truth, adjust_bundle(replace(truth, photo_set=truth.photo_set.with_cameras(start)), OPTIONS).model


def test_a_wrong_tag_is_overruled(one_blas_thread):
    truth, model = tagged(0.6)
    freed = overrule_tags(model, replace(OPTIONS, noise_px=0.3))
    assert freed.photo_set.cameras[0].choice.prior_focal_px is None
    found = adjust_bundle(freed, replace(OPTIONS, noise_px=0.3)).model
    assert found.photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.03)


def test_a_tag_that_is_nearly_right_is_kept(one_blas_thread):
    assert overrule_tags(tagged(1.03)[1], replace(OPTIONS, noise_px=0.3)) is None
