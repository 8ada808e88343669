from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.calibration.lens_models import as_fisheye, at_prior_focal, freeing, ray_change_deg
from resfm_cli.calibration.self_calibration import revise_cameras, with_focal_priors
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.mapper.restarts import restarts
from tests.support.lens_scenes import believing, keeping, lens, observe, photos_with, wander
from tests.support.stage_scenes import worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

OPTIONS = BundleOptions(iterations=30, tolerance=2e-4)
ORDER = np.arange(12)
FOLDERS = [f"{'ab'[image // 6]}/{image:02}.jpg" for image in ORDER]
# The true lens, the terms that it needs, and the words that say why.
LENSES = {
    "plain": (lens("SIMPLE_RADIAL", -0.03), "focal k1", None),
    "off centre": (lens("SIMPLE_RADIAL", -0.03, shift=(60, -35)), "focal cx cy k1", "off centre"),
    "moustache": (lens("RADIAL", -0.1, 0.25), "focal k1 k2", "second radial term"),
    "anamorphic": (lens("OPENCV", -0.03, aspect=1.06), "focal aspect k1", "not square"),
    "fisheye": (lens("OPENCV_FISHEYE", focal=600), "focal k1 k2", "fisheye"),
}


def calibrated(model):
    for _ in range(6):
        model = adjust_bundle(model, OPTIONS).model
        if (revised := revise_cameras(model, OPTIONS)) is None:
            return model
        model = revised
    pytest.fail("the cameras never settle")


def zoomed(focals, names=None, **choice):
    """The truth, and its photos taken for those of one camera."""
    truth = observe(photos_with([lens("SIMPLE_RADIAL", -0.03, focal=each) for each in focals], ORDER, names))
    return truth, replace(truth, photo_set=photos_with([lens().choosing(**choice)], ORDER * 0, names))


@pytest.mark.parametrize("name", LENSES)
def test_the_lens_gets_the_terms_that_it_needs_and_no_more(name):
    true, terms, words = LENSES[name]
    truth = observe(true)
    model = calibrated(believing(truth, lens(focal=true.focal_px)))
    (found,) = model.photo_set.cameras
    assert (found.model, " ".join(found.free_terms)) == (true.model, terms)
    assert [words in reason for reason in found.choice.reasons] == [True] * bool(words)
    assert ray_change_deg(found, true) < 0.1 and worst_errors(model.poses, truth.poses)[0] < 0.05


@pytest.mark.parametrize("name", LENSES)
def test_a_given_model_is_kept_and_a_given_calibration_is_not_touched(name):
    truth, given = observe(LENSES[name][0], per_photo=20), lens(source="intrinsics")
    assert calibrated(believing(truth, given)).photo_set.cameras == (given,)
    found = calibrated(believing(truth, lens().choosing(model_given=True))).photo_set.cameras
    assert {each.model for each in found} == {"SIMPLE_RADIAL"}


def test_three_photos_keep_the_plain_lens():
    model = calibrated(believing(observe(LENSES["off centre"][0], wander(3)), lens()))
    assert [each.free_terms for each in model.photo_set.cameras] == [("focal", "k1")]


@pytest.mark.parametrize("name", ["moustache", "fisheye"])
def test_upright_and_sideways_shots_get_one_lens(name):
    true = replace(LENSES[name][0], lens="phone")
    turned = replace(lens(true.model, *true.distortion, focal=true.focal_px, size=(900, 1200)), lens="phone")
    truth = observe(photos_with([true, turned], ORDER % 2))
    start = [
        replace(lens(focal=true.focal_px, size=(e.width, e.height)), lens="phone") for e in (true, turned)
    ]
    first, second = calibrated(believing(truth, *start)).photo_set.cameras
    assert first.model == second.model == true.model
    assert (first.focal_px, *first.distortion) == pytest.approx((second.focal_px, *second.distortion))
    assert ray_change_deg(first, true) < 0.1 and ray_change_deg(second, turned) < 0.1


@pytest.mark.parametrize(
    ("focals", "names", "unit", "cameras"),
    [
        (900 + 200 * (ORDER // 6), FOLDERS, "folder", ORDER // 6),
        (900 + 100 * (ORDER // 4), None, "stretch of photos", ORDER // 4),
        (850 + 30 * (ORDER * 5 % 12), None, "photo", ORDER),
    ],
    ids=["folder", "stretch", "photo"],
)
def test_a_camera_that_fits_badly_is_split_no_further_than_needed(focals, names, unit, cameras):
    photo_set = calibrated(zoomed(focals, names)[1]).photo_set
    assert photo_set.camera_index.tolist() == cameras.tolist()
    assert photo_set.focal_px == pytest.approx(focals, rel=0.005)
    reason = f"one focal length fits badly, so each {unit} has its own"
    assert {each.choice.reasons for each in photo_set.cameras} == {(reason,)}


def test_one_camera_stays_one_across_folders_or_when_the_user_says_so():
    assert len(calibrated(zoomed([1000] * 12, FOLDERS)[1]).photo_set.cameras) == 1
    settled = zoomed(900 + 200 * (ORDER // 6), FOLDERS, sharing_settled=True)[1]
    assert len(calibrated(settled).photo_set.cameras) == 1


def test_only_the_free_camera_among_fixed_and_unused_ones_is_revised():
    cameras = [lens(focal=500), lens(source="intrinsics"), LENSES["moustache"][0]]
    truth = observe(photos_with(cameras, 1 + ORDER % 2))
    found = calibrated(believing(truth, *cameras[:2], lens())).photo_set.cameras
    assert [each.model for each in found] == ["SIMPLE_RADIAL", "SIMPLE_RADIAL", "RADIAL"]
    assert found[1] == cameras[1] and ray_change_deg(found[2], cameras[2]) < 0.1


@pytest.mark.parametrize("rare", [lens("FOV", 0.5), lens("FULL_OPENCV", -0.05)], ids=lambda each: each.model)
def test_a_rare_camera_model_beside_a_usual_one_is_left_as_it_is(rare):
    found = calibrated(observe(photos_with([rare, lens()], ORDER % 2), per_photo=20)).photo_set
    assert [each.model for each in found.cameras] == [rare.model, "SIMPLE_RADIAL"]


@pytest.mark.parametrize("noise_px", [0.0, 1.0])
@pytest.mark.parametrize("points", [0, 1, 8, 40])
def test_a_few_exact_points_call_for_nothing(points, noise_px):
    truth = observe(lens(), noise=0)
    model = keeping(truth, truth.observations.track < points)
    assert revise_cameras(model, replace(OPTIONS, noise_px=noise_px or 1e-9)) is None


def test_only_a_focal_length_that_somebody_stated_is_a_prior():
    sources = ["exif", "flag", "database", "pairs", "guess"]
    cameras = with_focal_priors(photos_with([lens(source=each) for each in sources], range(5))).cameras
    assert [each.choice.prior_focal_px for each in cameras] == [1000, 1000, None, None, None]


def test_a_change_of_model_keeps_the_projection():
    camera = lens("SIMPLE_RADIAL", -0.1, shift=(9, 4)).choosing(prior_focal_px=1200)
    xy = np.random.default_rng(0).uniform(0, (1200, 900), (200, 2))
    assert ray_change_deg(camera, freeing(camera, ["k2", "aspect"])) < 1e-6
    assert ray_change_deg(camera, as_fisheye(camera, xy)) < 0.05
    assert at_prior_focal(camera).normalise(xy) * 1200 == pytest.approx(camera.normalise(xy) * 1000, abs=1e-4)


def test_a_restart_is_from_a_lens_that_is_far_from_the_start():
    def starts(found):
        start, found = (photos_with([each], ORDER * 0) for each in (lens(), found))
        return [each.cameras[0].params for each in restarts(start, found, ORDER)]

    assert starts(lens("SIMPLE_RADIAL", -0.02, focal=1050)) == []
    assert starts(lens("RADIAL", -0.1, 0.02, focal=600)) == [pytest.approx((600, 600, 450, -0.1, 0.02))]
