import gc
import weakref
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from resfm_cli.estimators.bundle import adjuster, camera_system, covariance, iterative_system, schur, unknowns
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.ceres import adjust_with_ceres
from resfm_cli.estimators.bundle.covariance import marginal_intrinsics, pose_uncertainty
from resfm_cli.estimators.bundle.options import BundleOptions, PositionPriors
from resfm_cli.estimators.bundle.problem import BundleProblem, Linearisation, NormalEquations, Residuals
from resfm_cli.estimators.bundle.projection import TERMS, is_covered, terms_of
from resfm_cli.estimators.evaluation import position_errors, rotation_errors_deg
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.jit.kernels import KernelError
from resfm_cli.scene.camera import CAMERA_MODELS
from resfm_cli.util.arrays import length
from resfm_cli.util.parallel import spare_cores
from tests.support.lens_scenes import (
    FOCAL_PX,
    believing,
    hinged,
    keeping,
    lens,
    observe,
    photos_with,
    shifted,
    survey,
    wander,
)
from tests.support.output_scenes import looking
from tests.support.projections import projected
from tests.support.stage_scenes import perturbed, with_focals, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

LENSES = [model for model in CAMERA_MODELS if model != "EQUIRECTANGULAR"]
COVERED = [model for model in LENSES if is_covered(lens(model))]
RARE = [model for model in LENSES if model not in COVERED]
EXACT = BundleOptions(iterations=100, tolerance=1e-10, noise_px=0)
VALUES = {"k1": -0.08, "k2": 0.02, "k3": 0.004, "k4": -0.002, "p1": 0.002, "p2": -0.001, "omega": 0.5}


def distorted(model, **others):
    return lens(model, *(VALUES.get(term, 0) for term in CAMERA_MODELS[model].distortion_terms), **others)


def rough(truth):
    photo_set = with_focals(truth.photo_set, 1.01, None)
    return replace(truth, photo_set=photo_set, poses=perturbed(truth.poses, 0.1, 0.002))


def test_only_three_camera_models_are_left_to_ceres():
    assert RARE == ["FULL_OPENCV", "FOV", "THIN_PRISM_FISHEYE"]


@pytest.mark.parametrize("own", [False, True], ids=["shared", "own"])
@pytest.mark.parametrize("model", COVERED)
def test_the_minimum_is_that_of_ceres(model, own):
    cameras = [distorted(model, focal=800 + 30 * image, aspect=1.02) for image in range(6 if own else 1)]
    start = rough(observe(photos_with(cameras, np.arange(6) * own), per_photo=25))
    ours, theirs = adjust_bundle(start, EXACT), adjust_with_ceres(start, EXACT)
    assert ours.summary.converged and ours.summary.initial_cost == pytest.approx(theirs.summary.initial_cost)
    assert ours.summary.final_cost == pytest.approx(theirs.summary.final_cost, rel=1e-6)
    assert ours.model.errors_px == pytest.approx(theirs.model.errors_px, abs=2e-3)
    assert ours.model.photo_set.focal_px == pytest.approx(theirs.model.photo_set.focal_px, rel=1e-4)
    assert max(worst_errors(ours.model.poses, theirs.model.poses)) < 2e-3


@pytest.mark.parametrize("loss", ["TRIVIAL", "HUBER"])
def test_the_other_losses_are_those_of_ceres(loss):
    start, options = rough(observe(lens(), wander(5))), replace(EXACT, loss=loss, loss_scale_px=0.4)
    ours, theirs = (adjust(start, options).summary for adjust in (adjust_bundle, adjust_with_ceres))
    assert ours.final_cost == pytest.approx(theirs.final_cost, rel=1e-6)


def test_the_projection_is_colmap_s_and_its_derivatives_are_finite_differences():
    cameras = [distorted(model, aspect=1.1, shift=(20, -9)) for model in COVERED]
    terms, fisheye = np.array([terms_of(each) for each in cameras]), np.array([e.fisheye for e in cameras])
    camera = np.arange(len(cameras)).repeat(9)
    points = np.random.default_rng(0).uniform((-2, -2, 3), (2, 2, 5), (len(camera), 3))
    points[::9, :2] = 0  # On the axis, a fisheye's formula is 0 / 0.

    def at(term=0.0, point=0.0):
        return projected(terms + term, fisheye, camera, points + point)

    assert (
        pytest.approx(photos_with(cameras, camera).project(np.arange(len(camera)), points), abs=1e-4)
        == at().xy
    )
    for axis, step in enumerate(1e-6 * np.eye(3)):
        assert at().by_point[..., axis] == pytest.approx((at(0, step).xy - at(0, -step).xy) / 2e-6, abs=1e-4)
    for term, step in enumerate(1e-6 * np.eye(len(TERMS))):
        assert np.allclose(at().by_term[:, term], (at(step).xy - at(-step).xy) / 2e-6, atol=1e-4), term


def test_the_gradient_with_every_prior_is_that_of_the_cost():
    camera = distorted("OPENCV", shift=(9, 4)).choosing(terms=(*TERMS[:6], "p1", "p2"), prior_focal_px=900)
    model, rng = rough(observe(camera, wander(4))), np.random.default_rng(0)
    wanted = model.poses.centres[1:] + rng.normal(0, 0.1, (3, 3))
    problem = BundleProblem(
        model, BundleOptions(), PositionPriors(np.arange(1, 4), wanted, rng.normal(0, 9, (3, 3, 3)))
    )
    start, columns = problem.start, problem.unknowns
    residuals = Residuals(problem, start)
    linear = Linearisation(residuals, 0.0)
    pulls = np.einsum("nac,na->cn", linear.by_photo, linear.errors)
    of_photo = np.array([np.bincount(model.observations.image, row) for row in pulls]).T
    of_photo[:, :6] += residuals.priors.pose_gradient
    gradient = np.bincount(columns.of_photo.ravel() + 1, of_photo.ravel())[1:] + residuals.priors.gradient

    def cost(change):
        poses = change[columns.of_photo]
        rotation, centres = from_rotation_vector(poses[:, :3]) @ start.rotation, start.centres + poses[:, 3:6]
        moved = start._replace(
            rotation=rotation, centres=centres, terms=start.terms + change[columns.of_camera]
        )
        return Residuals(problem, moved).cost

    steps = 1e-7 * np.eye(columns.count, columns.count + 1)
    assert gradient == pytest.approx(
        [(cost(step) - cost(-step)) / 2e-7 for step in steps], rel=1e-4, abs=1e-4
    )


@pytest.mark.parametrize("sharing", ["fixed", "shared", "own", "zoom"])
def test_the_banded_system_is_the_dense_one(sharing, monkeypatch):
    camera = lens(source="intrinsics" if sharing == "fixed" else "pairs").choosing(
        body="a" * (sharing == "zoom")
    )
    own, along = sharing in ("own", "zoom"), np.random.default_rng(0).permutation(16)
    poses = looking(np.column_stack([1.5 * along, along % 2, along % 3]), (0, 1, 0))
    model = rough(observe(photos_with([camera] * 16, np.arange(16) * own), poses, depths=(4, 6)))

    def solved():
        problem = BundleProblem(model, BundleOptions())
        equations, columns = NormalEquations(Residuals(problem, problem.start), 1e-4), problem.unknowns
        root = equations.factorised().correlated(np.eye(columns.count))
        inverse = equations.factorised().solve(np.eye(columns.count))
        assert np.allclose(root @ root.T, inverse, atol=1e-9 * inverse.max())
        return columns, equations.step()

    dense_columns, (dense, dense_fall) = solved()
    monkeypatch.setattr(unknowns, "_DENSE_UP_TO", 0)
    columns, (banded, fall) = solved()
    border = {"fixed": 0, "shared": 2, "own": 0, "zoom": 1}[sharing]
    assert dense_columns.banded == 0 and columns.banded == columns.count - border
    assert fall == pytest.approx(dense_fall)
    assert all(np.allclose(*both, atol=1e-8) for both in zip(banded[:4], dense[:4], strict=True))


@pytest.mark.parametrize("sharing", ["fixed", "shared", "own"])
def test_conjugate_gradients_give_the_minimum_and_the_uncertainty_of_the_factor(sharing, monkeypatch):
    camera = lens(source="intrinsics" if sharing == "fixed" else "pairs")
    start = rough(observe(photos_with([camera] * 16, np.arange(16) * (sharing == "own")), wander(16)))
    start = keeping(start, start.observations.image != 4)
    fixes = PositionPriors(np.arange(3), start.poses.centres[:3], np.tile(30 * np.eye(3), (3, 1, 1)))
    monkeypatch.setattr(covariance, "_SAMPLES", 400)
    monkeypatch.setattr(covariance, "_SOLVED_SAMPLES", 80)

    def solved():
        model, summary = adjust_bundle(start, replace(EXACT, noise_px=1), fixes)
        return summary.final_cost, np.delete(pose_uncertainty(model, BundleOptions(), fixes), 4, axis=1)

    cost, uncertainty = solved()
    monkeypatch.setattr(unknowns, "_DENSE_UP_TO", 0)
    monkeypatch.setattr(camera_system, "_MOST_OPERATIONS", 0)
    monkeypatch.setattr(iterative_system, "_PHOTOS_IN_A_CLUSTER", 4)
    assert BundleProblem(start, EXACT).pattern is None
    with spare_cores(3):
        assert solved() == (pytest.approx(cost, rel=1e-6), pytest.approx(uncertainty, rel=0.3))


@pytest.mark.parametrize("width", [6, 8, 11])
def test_the_schur_kernel_equals_its_fallback(width, monkeypatch):
    tracks, rng = observe(lens()).observations, np.random.default_rng(0)
    jacobians = rng.normal(size=(len(tracks), 2, width)), rng.normal(size=(len(tracks), 2, 3))
    with monkeypatch.context() as patch:
        system = schur.Schur(tracks, 10)
        patch.setattr(schur, "group_indices", None)  # From here on, only the fallback needs it.
        compiled = system.blocks(*jacobians)
    monkeypatch.setattr(schur, "Kernel", Mock(side_effect=KernelError("no")))
    monkeypatch.setattr(schur, "_PAIRS_IN_A_PART", 500)
    monkeypatch.setattr(schur, "_TABLE_UP_TO_PHOTOS", 0)
    assert np.allclose(schur.Schur(tracks, 10).blocks(*jacobians), compiled, atol=1e-9)


def test_the_uncertainty_is_the_scatter_of_repeated_solutions():
    truth, rng = observe(lens(), wander(8), per_photo=15, noise=0), np.random.default_rng(0)
    options = BundleOptions("TRIVIAL", noise_px=0.5, tolerance=1e-5)
    noises = rng.normal(0, 0.5, (60, *truth.observations.xy.shape))
    models = [adjust_bundle(shifted(truth, noise), options).model for noise in noises]
    spread = length(truth.poses.centres - truth.poses.centres.mean(axis=0)).mean()
    errors = [
        (
            rotation_errors_deg(each.poses.rotation, truth.poses.rotation),
            position_errors(each.poses.centres, truth.poses.centres) / spread,
            each.photo_set.focal_px / FOCAL_PX - 1,
        )
        for each in models
    ]
    scatter = np.sqrt(np.mean(np.square(errors), axis=0))
    ratio = np.array(pose_uncertainty(truth, options)[:3]) / scatter
    assert ratio.mean(axis=1) == pytest.approx(1, abs=0.15) and ratio == pytest.approx(1, abs=0.35)


def test_the_score_test_foretells_what_freeing_a_term_does():
    options = replace(EXACT, loss="TRIVIAL", noise_px=1e-3)
    held, before = adjust_bundle(believing(observe(lens(shift=(8, -5))), lens()), options)
    free = believing(held, held.photo_set.cameras[0].choosing(terms=("focal", "cx", "cy", "k1")))
    marginal, (found, after) = marginal_intrinsics(free, options), adjust_bundle(free, options)
    release = marginal.release(marginal.index[0, [0, 4]], marginal.index[0, [2, 3]], marginal.losses[0])
    assert release.gain == pytest.approx(1 - after.final_cost / before.final_cost, rel=0.02)
    assert np.add(release.change, (600, 450)) == pytest.approx(
        found.photo_set.cameras[0].principal_point, abs=0.2
    )


def test_a_prior_holds_a_focal_length_that_nothing_else_does():
    start = believing(
        observe(lens(), survey(3), depths=(58, 62)), lens(focal=1100).choosing(prior_focal_px=1000)
    )
    start = replace(start, points=(start.points - (0, 0, 60)) * (1, 1, 1.1) + (0, 0, 60))
    assert start.errors_px.mean() < 0.5
    model = adjust_bundle(start, replace(EXACT, noise_px=1)).model
    assert model.photo_set.focal_px == pytest.approx(1000, rel=0.01)
    assert pose_uncertainty(model, BundleOptions()).focal == pytest.approx(0.02, rel=0.25)
    assert pose_uncertainty(believing(model, lens()), BundleOptions()).focal.min() > 0.1


def test_photos_that_fix_the_focal_length_overrule_a_wrong_prior():
    model = believing(observe(lens()), lens(focal=1050).choosing(prior_focal_px=1400))
    assert adjust_bundle(model, BundleOptions()).model.photo_set.focal_px == pytest.approx(1000, rel=0.005)


def test_fixed_and_unused_cameras_stay_while_the_others_are_refined():
    cameras = [lens(focal=700), lens(source="intrinsics"), lens("OPENCV_FISHEYE", focal=800), lens(focal=600)]
    truth = observe(photos_with(cameras, [1, 2] * 5))
    start = believing(truth, *cameras[:2], cameras[2].with_focal(820), cameras[3])
    found = adjust_bundle(start, EXACT).model.photo_set.cameras
    assert found[1] == cameras[1]
    assert [each.focal_px for each in found] == pytest.approx([700, 1000, 800, 600], rel=0.003)


@pytest.mark.parametrize("model", RARE)
def test_a_rare_camera_model_is_adjusted_and_has_an_uncertainty(model):
    truth = observe(distorted(model), wander(6))
    found = adjust_bundle(rough(truth), BundleOptions()).model
    assert found.photo_set.cameras[0].model == model and found.errors_px.mean() < 0.35
    plain = pose_uncertainty(observe(lens(), wander(6)), BundleOptions())
    assert pose_uncertainty(found, BundleOptions()).rotation_deg == pytest.approx(plain.rotation_deg, rel=0.5)


def spoilt(array):
    array = array.copy()
    array[0] = np.nan
    return array


DEGENERATE = {
    "no observations": lambda model: keeping(model, model.observations.image < 0),
    "one point": lambda model: keeping(model, model.observations.track == 0),
    "two photos": lambda model: keeping(model, model.observations.image < 2),
    "one spot": lambda model: replace(model, poses=Poses(model.poses.rotation, np.zeros((4, 3)))),
    "all behind": lambda model: replace(model, points=-model.points),
    "point at a camera": lambda model: replace(model, points=model.points * 0 + model.poses.centres[0]),
    "NaN point": lambda model: replace(model, points=spoilt(model.points)),
    "NaN pixel": lambda model: shifted(model, spoilt(model.observations.xy * 0)),
    "NaN pose": lambda model: replace(
        model, poses=Poses(model.poses.rotation, spoilt(model.poses.translation))
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_model_is_no_worse_for_adjustment_and_is_not_called_sure(name):
    model = DEGENERATE[name](observe(lens(), wander(4)))
    adjusted, summary = adjust_bundle(model, BundleOptions())
    assert not summary.final_cost > summary.initial_cost
    assert np.isnan(adjusted.points).sum() == np.isnan(model.points).sum()
    assert pose_uncertainty(model, BundleOptions()).position.max() > 0.05


def test_a_photo_without_observations_is_unbounded_and_the_others_do_not_feel_it():
    truth = observe(lens())
    model = keeping(truth, truth.observations.image != 4)
    found, whole = (np.array(pose_uncertainty(each, BundleOptions())) for each in (model, truth))
    assert np.isinf(found[[0, 1, 3], 4]).all()
    assert np.delete(found / whole, 4, axis=1) == pytest.approx(1.1, abs=0.4)


def test_many_precise_points_on_either_side_of_a_hinge_do_not_fix_its_scale():
    loose, tied = (pose_uncertainty(hinged(across), BundleOptions(noise_px=0.02)) for across in (0, 50))
    assert np.median(tied.position) < 1e-3 and np.median(loose.position) > 0.05


def test_newtons_steps_reach_the_minimum_of_irls_sooner(monkeypatch):
    start, options = rough(observe(lens(), wander(6))), replace(EXACT, loss_scale_px=0.3, tolerance=1e-7)
    newton = adjust_bundle(start, options).summary
    monkeypatch.setattr(adjuster, "_LEAST_BEND", 1.0)
    irls = adjust_bundle(start, options).summary
    assert newton.final_cost == pytest.approx(irls.final_cost, rel=2e-3)
    assert newton.converged and newton.iterations < 0.75 * irls.iterations


def test_the_schur_tables_live_as_long_as_their_tracks():
    model = observe(lens(), wander(4))
    tables = weakref.ref(BundleProblem(model, EXACT).schur)
    assert BundleProblem(rough(model), EXACT).schur is tables()
    del model
    gc.collect()
    assert tables() is None
