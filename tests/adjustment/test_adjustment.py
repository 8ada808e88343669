from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.adjustment import paper_steps
from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.adjustment.paper_steps import adjust_as_in_paper
from resfm_cli.adjustment.pnp import register_photos
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.adjustment.support import rigid_photos, uncertain_photos
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.ceres import adjust_with_ceres
from resfm_cli.estimators.bundle.options import Adjusted, BundleOptions, BundleSummary
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.util.arrays import rank_within
from resfm_cli.util.progress import SILENT
from tests.support.lens_scenes import hinged
from tests.support.stage_scenes import extent, generated, perturbed, seen_through, with_focals, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

OPTIONS = AdjustmentOptions()
EVERY = np.ones(10, bool)
THOROUGH = BundleOptions(iterations=100, tolerance=1e-8, noise_px=0)  # Exact data need no priors.


def adjust(photo_set, poses, tracks, placed=EVERY, seed=0):
    rounds = Refinement(OPTIONS, seed, SILENT)
    return rounds.finish(rounds.tighten(Registration(photo_set, poses, placed), tracks), tracks)


def wrecked(poses, images):
    ruined, chosen = perturbed(poses, 70, 2.0), np.isin(np.arange(len(poses)), images)
    return Poses(
        np.where(chosen[:, None, None], ruined.rotation, poses.rotation),
        np.where(chosen[:, None], ruined.translation, poses.translation),
    )


def assert_near(poses, truth, degrees=0.25, share=0.01):
    errors = worst_errors(poses, truth)
    assert errors[0] < degrees and errors[1] < share


def keeping(tracks, rows):
    return tracks.take(tracks.in_long_tracks(rows, 2)).renumbered()[0]


def split_between(tracks, side):
    """Each track cut in two by the side that its rows are on."""
    track = 2 * tracks.track + side
    order = np.argsort(track, kind="stable")
    return keeping(Tracks(tracks.image[order], track[order], tracks.xy[order]), np.ones(len(order), bool))


def test_bundle_adjustment_finds_the_exact_poses_and_holds_a_known_calibration():
    truth = seen_through(generated().truth, generated().truth.photo_set)
    model = adjust_bundle(replace(truth, poses=perturbed(truth.poses, 1, 0.02)), THOROUGH).model
    assert_near(model.poses, truth.poses, 1e-3, 1e-4)
    assert model.errors_px.max() < 0.01 and model.photo_set == truth.photo_set


def test_upright_and_sideways_shots_share_one_refined_lens():
    truth = generated().truth
    sizes, photos = ((1600, 1200), (1200, 1600)), truth.photo_set.photos
    start = [Camera.centred("SIMPLE_RADIAL", *size, 1050, "exif", lens="phone") for size in sizes]
    true = [replace(each, params=(1000, *each.principal_point, -0.05)) for each in start]
    photo_set = PhotoSet(
        tuple(replace(photo, camera=image % 2) for image, photo in enumerate(photos)), tuple(true)
    )
    model = replace(seen_through(truth, photo_set), photo_set=photo_set.with_cameras(start))
    found = adjust_bundle(model, THOROUGH).model.photo_set.cameras
    assert np.array([each.params for each in found]) == pytest.approx(
        np.array([e.params for e in true]), 0.01
    )
    assert adjust_bundle(model, BundleOptions(intrinsics="focal")).model.photo_set.cameras[0].distortion == (
        0,
    )


def test_a_photo_without_observations_keeps_its_pose():
    truth = generated().truth
    whole = Registration(truth.photo_set, perturbed(truth.poses, 0.3, 0.003), EVERY)
    model = whole.with_points(truth.observations, truth.points, truth.observations.image != 4)
    moved = np.abs(adjust_bundle(model, BundleOptions()).model.poses.rotation - whole.poses.rotation).max(
        axis=(1, 2)
    )
    assert moved[4] < 1e-12 < np.median(moved)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_perturbed_poses_are_recovered_among_outliers(layout):
    scene, truth = generated(layout, outliers=0.3, observations=300)
    registration, model = adjust(scene.photo_set, perturbed(truth.poses, 0.2, 0.002), scene.tracks)
    assert registration.placed.all()
    assert_near(model.poses, truth.poses, 0.12)
    assert model.errors_px.mean() < 0.6 and model.errors_px.max() < OPTIONS.max_error_px
    wrong = set(map(tuple, scene.tracks.xy[scene.outlier]))
    assert np.mean([tuple(xy) in wrong for xy in model.observations.xy]) < 0.08
    assert len(model.observations) > 0.6 * len(truth.observations) and model.observations.lengths.min() >= 2


def test_polishing_recovers_poses_and_focal_length_from_a_rough_start():
    scene, truth = generated(outliers=0.15)
    start = Registration(with_focals(scene.photo_set, 1.04, "exif"), perturbed(truth.poses, 1.5, 0.03), EVERY)
    points = start.with_points(scene.tracks, truth.points, np.ones(len(scene.tracks), bool))
    polished = Refinement(OPTIONS, 0, SILENT).polish(start, points)
    _, model = adjust(polished.photo_set, polished.poses, scene.tracks)
    assert_near(model.poses, truth.poses)
    assert model.photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.01)


def test_the_same_seed_gives_the_same_model():
    scene, truth = generated(outliers=0.3, observations=300)
    first, second = (adjust(scene.photo_set, wrecked(truth.poses, [3]), scene.tracks)[1] for _ in range(2))
    assert np.array_equal(first.points, second.points)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_wrecked_cameras_are_registered_again(layout):
    scene, truth = generated(layout, outliers=0.15)
    registration, model = adjust(scene.photo_set, wrecked(truth.poses, [0, 6]), scene.tracks)
    assert registration.placed.all()
    assert_near(model.poses, truth.poses)


def test_a_model_grows_along_photos_that_had_no_pose():
    scene, truth = generated("street", 20, outliers=0.15)
    placed = np.arange(20) < 5
    registration, model = adjust(
        scene.photo_set, wrecked(truth.poses, np.flatnonzero(~placed)), scene.tracks, placed
    )
    assert registration.placed.all()
    assert_near(model.poses, truth.poses, 0.4, 0.02)


def test_registration_finds_the_focal_length_of_a_photo_with_its_own_camera():
    scene, truth = generated("crowd")
    cameras = [*scene.photo_set.cameras]
    cameras[2] = cameras[2].with_focal(1.5 * cameras[2].focal_px, "guess")
    start = Registration(scene.photo_set.with_cameras(cameras), wrecked(truth.poses, [2]), EVERY)
    registration, found = register_photos(start, scene.tracks, np.arange(10) == 2, 15, seed=0)
    assert np.flatnonzero(found).tolist() == [2]
    assert registration.photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.03)
    assert_near(registration.poses, truth.poses, 0.3, 0.05)


@pytest.mark.parametrize("trouble", ["few observations", "no observations", "random observations"])
def test_a_weakly_held_photo_is_left_out(trouble):
    scene, truth = generated()
    tracks, rng = scene.tracks, np.random.default_rng(0)
    if trouble == "random observations":
        xy = tracks.xy.copy()
        xy[tracks.image == 4] = rng.permutation(xy[tracks.image == 4])
        tracks = replace(tracks, xy=xy)
    else:
        rank = rank_within(tracks.image, rng.random(len(tracks)))
        tracks = keeping(tracks, (tracks.image != 4) | (rank < (8 if trouble == "few observations" else 0)))
    registration, model = adjust(scene.photo_set, truth.poses, tracks)
    assert (
        np.flatnonzero(~registration.placed).tolist() == [4]
        and scene.photo_set.names[4] not in model.photo_set.names
    )
    assert_near(model.poses, truth.poses.take(registration.placed))
    assert model.errors_px.max() < OPTIONS.max_error_px


def test_nothing_is_placed_when_no_pose_is_right():
    scene, truth = generated()
    registration, model = adjust(scene.photo_set, wrecked(truth.poses, np.arange(10)), scene.tracks)
    assert registration.placed.sum() < 3 and len(model.photo_set) < 3


@pytest.mark.parametrize(("partners", "held"), [((3,), False), ((3, 5), True)])
def test_two_view_points_hold_a_photo_only_from_two_directions(partners, held):
    truth = generated().truth
    seen = truth.observations
    centres = truth.poses.centres.copy()
    centres[4] += np.cross(centres[3] - centres[4], centres[5] - centres[4]) / extent(truth.poses) * 10
    others = seen.take(seen.in_long_tracks(seen.image != 4, 2))
    image = np.array([(4, partner) for partner in partners]).repeat(30, axis=0).ravel()
    track = np.append(others.track, seen.track_count + np.arange(len(image)) // 2)
    tracks = Tracks(np.append(others.image, image), track, np.zeros((len(track), 2)))
    registration = Registration(truth.photo_set, Poses.from_centres(truth.poses.rotation, centres), EVERY)
    assert rigid_photos(registration, tracks, 15).tolist() == [image != 4 or held for image in range(10)]


def test_a_camera_far_from_its_points_or_with_an_absurd_lens_is_uncertain():
    truth = generated("crowd").truth
    centres, cameras = truth.poses.centres.copy(), [*truth.photo_set.cameras]
    centres[1] += 500 * (centres[1] - truth.points.mean(axis=0))
    cameras[2] = cameras[2].with_focal(1e6, "pairs")
    registration = Registration(
        truth.photo_set.with_cameras(cameras), Poses.from_centres(truth.poses.rotation, centres), EVERY
    )
    seen = truth.observations
    few = seen.take(rank_within(seen.image, seen.track) < 60)
    assert np.flatnonzero(uncertain_photos(registration, few, truth.points)).tolist() == [1, 2]


def network_result(truth, tracks):
    return replace(truth, poses=perturbed(truth.poses, 0.5, 0.005), observations=tracks)


def test_the_papers_steps_adjust_filter_and_adjust_again(monkeypatch):
    scene, truth = generated(observations=120, outliers=0.1)
    adjusted = []

    def recorded(model, solve):
        adjusted.append((model, adjust_with_ceres(model, solve).model))
        return Adjusted(adjusted[-1][1], BundleSummary())

    monkeypatch.setattr(paper_steps, "adjust_with_ceres", recorded)
    registration, model = adjust_as_in_paper(network_result(truth, scene.tracks), robust=True)
    (first, after_first), (second, _) = adjusted
    survivors = (after_first.point_errors_px <= 5) & (after_first.observations.lengths >= 3)
    assert len(first.points) == len(truth.points) > survivors.sum() == len(second.points)
    assert registration.placed.all() and model.observations.lengths.min() >= 3
    assert_near(model.poses, truth.poses)


def test_the_papers_steps_keep_the_largest_component():
    truth = generated(observations=120).truth
    tracks = split_between(truth.observations, truth.observations.image >= 3)
    whole = Registration(truth.photo_set, truth.poses, EVERY)
    tracks, structure = whole.triangulated(tracks, 4.0)
    registration, model = adjust_as_in_paper(
        whole.with_points(tracks, structure.points, structure.inlier), True
    )
    assert (
        np.array_equal(registration.placed, np.arange(10) >= 3)
        and model.photo_set.names == truth.photo_set.names[3:]
    )


def test_plain_adjustment_removes_nothing_and_is_bent_by_outliers():
    scene, truth = generated(observations=120, outliers=0.1)
    plain, robust = (
        adjust_as_in_paper(network_result(truth, scene.tracks), flag)[1] for flag in (False, True)
    )
    assert len(plain.observations) > 0.97 * len(scene.tracks)
    assert worst_errors(plain.poses, truth.poses)[0] > 3 * worst_errors(robust.poses, truth.poses)[0]


@pytest.mark.parametrize(("across", "held"), [(0, 7), (2, 7), (3, 10)])
def test_photos_beyond_a_hinge_need_a_few_points_across_it(across, held):
    model = hinged(across)
    rigid = rigid_photos(Registration(model.photo_set, model.poses, EVERY), model.observations, 15)
    assert np.flatnonzero(rigid).tolist() == list(range(held))
