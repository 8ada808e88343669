import pytest

from resfm_cli.calibration.straight_lenses import straighten_lenses
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from tests.support.lens_scenes import lens, observe, survey

pytestmark = pytest.mark.usefixtures("one_blas_thread")

OPTIONS = BundleOptions(noise_px=0.6)


def straightened(camera, **scene):
    return straighten_lenses(adjust_bundle(observe(camera, **scene), OPTIONS).model, OPTIONS)


def test_a_lens_that_shows_no_distortion_is_held_straight():
    (camera,) = straightened(lens(), per_photo=100).photo_set.cameras
    assert camera.distortion == (0,) and camera.free_terms == ("focal",) and camera.choice.reasons


@pytest.mark.parametrize("k1", [0.008, -0.05])
def test_distortion_that_shows_stays_however_slight(k1):
    assert straightened(lens("SIMPLE_RADIAL", k1), per_photo=100, noise=0.1) is None


def test_distortion_that_the_motion_hides_stays_free():
    assert straightened(lens(), poses=survey(3), depths=(60, 60.01), noise=0, per_photo=15) is None


def test_a_model_that_the_user_chose_keeps_its_term():
    assert straightened(lens().choosing(model_given=True), per_photo=100) is None
