from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.estimators.altitude_steps import altitude_offsets
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.georeference import fit_fixes, gps_fixes
from resfm_cli.estimators.gps_priors import gps_bend, position_priors
from resfm_cli.geometry.poses import Poses, Similarity, from_rotation_vector
from resfm_cli.output.frame import natural_frame
from tests.support.lens_scenes import believing, keeping, lens, observe, survey, tagged
from tests.support.output_scenes import looking
from tests.support.stage_scenes import worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

SCRAMBLE = Similarity(0.037, from_rotation_vector(np.array([1.9, -0.7, 0.8])), np.array([30.0, -4, 9]))
GRID, ORDER = survey(6).centres, np.arange(36)
NOISE = np.random.default_rng(0).normal(0, 0.3, GRID.shape)
UP = np.array([0, 0, 1.0])


def flown(poses=None, rise=0.0):
    poses = poses or survey(6)
    truth = observe(lens(), poses, per_photo=12, depths=(59, 61))
    return tagged(truth, poses.centres + NOISE[: len(poses)] + np.outer(rise, UP))


def test_gps_priors_remove_a_dome():
    """Over flat ground, a dome and a wrong radial term fit the photos about as well as the truth."""
    camera = lens("SIMPLE_RADIAL", -0.05).choosing(prior_focal_px=1000)
    truth = observe(camera, survey(6), per_photo=10, depths=(59.9, 60.1), noise=1)
    options = BundleOptions(loss_scale_px=3, iterations=50, tolerance=1e-5, noise_px=3)
    domed = adjust_bundle(tagged(truth, GRID + NOISE / 3).transformed(SCRAMBLE), options).model
    held = adjust_bundle(domed, options, position_priors(domed)).model
    assert gps_bend(domed).height_m > 0.25 and gps_bend(held).height_m < 0.06
    assert held.photo_set.cameras[0].distortion[0] == pytest.approx(-0.05, abs=0.003)


def test_a_wild_fix_does_not_bend_the_model():
    truth = flown(rise=300.0 * (ORDER == 14))
    truth = believing(truth, lens(source="intrinsics"))
    model = adjust_bundle(truth, BundleOptions(), position_priors(truth)).model
    assert worst_errors(model.poses, truth.poses)[1] < 0.005 and gps_bend(model).height_m < 0.2


def test_photos_that_have_no_pose_yet_get_no_prior():
    truth = flown()
    placed = ORDER < 14
    poses = Poses(truth.poses.rotation, truth.poses.translation * placed[:, None])
    priors = position_priors(keeping(replace(truth, poses=poses), placed[truth.observations.image]))
    assert priors.images.tolist() == list(range(14)) and priors.centres == pytest.approx(GRID[:14], abs=1)


@pytest.mark.parametrize(
    "enu", [GRID * 0, NOISE * 30, np.where(ORDER[:, None] < 7, GRID, np.nan)], ids=["stuck", "noise", "few"]
)
def test_fixes_that_say_nothing_of_the_shape_give_no_priors(enu):
    assert position_priors(tagged(flown(), enu)) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("altitude", [True, False])
def test_fixes_on_a_line_neither_bend_nor_tilt_a_model(noise, altitude):
    centres = np.outer(np.arange(12), (8, 0, 0)) + 2 * UP
    truth = observe(lens(source="intrinsics"), looking(centres, (0, 1, 0)), per_photo=20, depths=(30, 60))
    model = tagged(truth, centres + noise * NOISE[:12])
    if not altitude:
        photos = tuple(replace(each, gps=(*each.gps[:2], np.nan)) for each in model.photo_set.photos)
        model = replace(model, photo_set=replace(model.photo_set, photos=photos))
    model = model.transformed(SCRAMBLE)
    model, report = natural_frame(adjust_bundle(model, BundleOptions(), position_priors(model)).model)
    assert report.source == "gps" and report.gps_bend_m < 0.3 and report.altitude_step_m == 0
    assert model.poses.rotation == pytest.approx(truth.poses.rotation, abs=0.02)


@pytest.mark.parametrize(
    "offsets",
    [12.0 * (ORDER >= 18), -5.0 * (ORDER >= 9), 15.0 * (ORDER >= 12) - 25.0 * (ORDER >= 26)],
    ids=["up", "down", "three flights"],
)
def test_steps_in_altitude_are_found(offsets):
    found = altitude_offsets(SCRAMBLE.of_points(GRID), GRID + NOISE + np.outer(offsets, UP))
    assert found == pytest.approx(offsets, abs=0.7)


@pytest.mark.parametrize(
    ("real", "false"),
    [
        (0, 0),
        (0, 0.4 * ORDER),
        (0, 0.02 * (ORDER - 18) ** 2),
        (20.0 * (ORDER >= 18), 0),
        (0, 30.0 * (ORDER == 9)),
    ],
    ids=["level", "ramp", "bend", "two real heights", "one wild fix"],
)
def test_steps_in_altitude_are_not_invented(real, false):
    centres = GRID + np.outer(real, UP)
    assert not altitude_offsets(SCRAMBLE.of_points(centres), centres + NOISE + np.outer(false, UP)).any()


def test_two_flights_give_a_level_frame_and_the_step_is_reported():
    model, report = natural_frame(flown(rise=12.0 * (ORDER >= 18)).transformed(SCRAMBLE))
    assert report.altitude_step_m == pytest.approx(12, abs=0.7) and report.gps_residual_m < 0.7
    assert np.ptp(model.poses.centres[:, 2]) < 1


def test_gps_levels_a_survey_that_the_cameras_take_for_a_wall():
    on_end = flown().transformed(Similarity(0.1, from_rotation_vector(np.array([np.pi / 2, 0, 0])), UP))
    fit = fit_fixes(on_end.poses.centres, gps_fixes(on_end), tilt_doubt_deg=1.0)
    assert on_end.transformed(fit).poses.rotation == pytest.approx(survey(6).rotation, abs=0.01)
