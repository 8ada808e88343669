from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pytest

from resfm_cli.calibration.focal_lengths import USUAL_FOCAL, estimate_focal_lengths
from resfm_cli.estimators.evaluation import rotation_errors_deg
from resfm_cli.estimators.rotation_averaging import average_rotations, disagreement_deg
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import Poses, angle_deg, from_quaternion, transposed
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.geometry import looking_along
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.tracking.motion import is_pure_rotation
from resfm_cli.tracking.options import ViewGraphOptions
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import apply, dot, unit
from resfm_cli.util.parallel import in_threads
from tests.support.stage_scenes import all_matches, generated, seen_through, turns, with_focals

OPTIONS = ViewGraphOptions()


def cloud(focals=(900,), spread=2.0, depth=2.0, model="PINHOLE", size=2.0):
    """Seven unsteady photos of a box of points six units away, with cameras that take turns."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (150, 3)) * (size, depth, size)
    centres = (0, -6, 0) + spread * rng.uniform(-1, 1, (7, 3)) * (1, 0.3, 1)
    poses = Poses.from_centres(turns(rng, 7, 8) @ looking_along(-centres), centres)
    cameras = tuple(Camera.centred(model, 1200, 900, focal, "intrinsics") for focal in focals)
    photo_set = PhotoSet(tuple(Photo(str(image), image % len(focals)) for image in range(7)), cameras)
    tracks = Tracks(np.tile(np.arange(7), 150), np.arange(150).repeat(7), None)
    exact = seen_through(Model(photo_set, poses, points, tracks), photo_set)
    noisy = exact.observations.xy + rng.normal(0, 0.3, (len(tracks), 2))
    return replace(exact, observations=replace(tracks, xy=noisy))


def guessed(photo_set, focal_px=1400):
    return photo_set.with_cameras([camera.with_focal(focal_px, "guess") for camera in photo_set.cameras])


def relative_rotations(rotation, edges):
    return rotation[edges[:, 1]] @ transposed(rotation[edges[:, 0]])


def loop_edges(size, reach):
    return np.array([(a, b) for a, b in combinations(range(size), 2) if min(b - a, size - b + a) <= reach])


@pytest.mark.parametrize("focals", [(550,), (1100,), (2600,), (700, 2000), tuple(range(700, 2100, 200))])
def test_focal_lengths_come_from_the_pairs(focals):
    truth = cloud(focals)
    photo_set = estimate_focal_lengths(guessed(truth.photo_set), all_matches(truth))
    # Cameras that all face one spot leave the common factor of several focal lengths loose.
    assert photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.1 if len(focals) == 1 else 0.2)
    assert {camera.focal_source for camera in photo_set.cameras} == {"pairs"}


def test_a_fisheyes_focal_length_comes_from_the_pairs():
    truth = cloud((450,), model="OPENCV_FISHEYE", size=4.0)
    photo_set = estimate_focal_lengths(guessed(truth.photo_set, 800), all_matches(truth))
    assert photo_set.focal_px == pytest.approx(450, rel=0.12)


def test_only_guessed_focal_lengths_are_replaced():
    truth = cloud((700, 1600))
    known = replace(truth.photo_set.cameras[0], focal_source="exif")
    photo_set = truth.photo_set.with_cameras([known, guessed(truth.photo_set, 900).cameras[1]])
    found = estimate_focal_lengths(photo_set, all_matches(truth)).cameras
    assert found[0] == known and found[1].focal_px == pytest.approx(1600, rel=0.1)


@pytest.mark.parametrize("shape", [{"depth": 0.0}, {"spread": 0.0}], ids=["plane", "panorama"])
def test_pairs_that_say_nothing_leave_the_focal_length_a_guess(shape):
    truth = cloud(**shape)
    (camera,) = estimate_focal_lengths(guessed(truth.photo_set), all_matches(truth)).cameras
    assert camera.focal_source == "guess"
    assert camera.focal_px == pytest.approx(USUAL_FOCAL * camera.long_side, rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_rotation_averaging_outvotes_wrong_pairs_even_when_they_are_the_strongest(seed):
    rng, edges = np.random.default_rng(seed), loop_edges(40, 6)
    truth = from_quaternion(rng.normal(size=(40, 4)))
    relative = turns(rng, len(edges), 0.3) @ relative_rotations(truth, edges)
    wrong = rng.random(len(edges)) < 0.2
    relative[wrong] = from_quaternion(rng.normal(size=(wrong.sum(), 4)))
    strength = rng.uniform(100, 300, len(edges)) * np.where(wrong, 1.5, 1)
    rotation = average_rotations(edges, relative, strength, 40)
    assert rotation_errors_deg(rotation, truth).max() < 0.5
    assert np.array_equal(disagreement_deg(edges, relative, rotation) > 4, wrong)


def test_look_alike_sides_do_not_fold_the_rotations():
    rng, true_edges = np.random.default_rng(0), loop_edges(24, 3)
    truth = from_quaternion(rng.normal(size=(24, 4)))
    false_edges = np.array([(a, b) for a in range(4) for b in range(12, 16)])
    relative = relative_rotations(truth, np.vstack([true_edges, false_edges - (0, 12)]))
    strength = np.repeat([300.0, 120.0], [len(true_edges), len(false_edges)])
    rotation = average_rotations(np.vstack([true_edges, false_edges]), relative, strength, 24)
    assert rotation_errors_deg(rotation, truth).max() < 0.1


def test_each_component_is_averaged_alone():
    edges = np.vstack([loop_edges(5, 2) + 1, [(6, 7)]])
    relative = relative_rotations(from_quaternion(np.random.default_rng(0).normal(size=(9, 4))), edges)
    rotation = average_rotations(edges, relative, np.full(len(edges), 50.0), 9)
    assert disagreement_deg(edges, relative, rotation).max() < 1e-4
    assert np.linalg.det(rotation) == pytest.approx(1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_view_graph_recovers_rotations_and_baselines_despite_outliers(layout):
    scene, truth = generated(layout, outliers=0.15)
    graph = build_view_graph(scene.photo_set, all_matches(replace(truth, observations=scene.tracks)), OPTIONS)
    assert not connected_components(graph.edges[graph.agrees], 10).any()
    assert rotation_errors_deg(graph.rotation, truth.poses.rotation).mean() < 1
    (first, second), centres = graph.edges.T, truth.poses.centres
    baseline = apply(truth.poses.rotation[first], unit(centres[second] - centres[first]))
    assert np.median(dot(baseline, graph.baseline)) > np.cos(np.radians(3))


def test_a_pair_that_fits_another_pose_does_not_agree():
    truth = cloud()
    matches, rotation = all_matches(truth), truth.poses.rotation.copy()
    rotation[1] = turns(np.random.default_rng(0), 1, 20)[0] @ rotation[1]
    other = replace(truth, poses=Poses.from_centres(rotation, truth.poses.centres))
    keypoints = [*matches.keypoints]
    keypoints[1] = np.vstack([keypoints[1], all_matches(seen_through(other, truth.photo_set)).keypoints[1]])
    false = matches.pairs[0]._replace(keypoints=matches.pairs[0].keypoints + np.array([0, 150]))
    graph = build_view_graph(truth.photo_set, Matches(keypoints, [false, *matches.pairs[1:]]), OPTIONS)
    assert graph.edges[~graph.agrees].tolist() == [[0, 1]]
    assert graph.agreeing.edges.tolist() == matches.edges[1:].tolist()
    assert rotation_errors_deg(graph.rotation, truth.poses.rotation).max() < 0.2


@pytest.mark.parametrize("shape", [{"depth": 0.0}, {"spread": 0.0}], ids=["plane", "panorama"])
def test_degenerate_pairs_still_give_the_rotations(shape):
    truth = cloud(**shape)
    graph = build_view_graph(truth.photo_set, all_matches(truth), OPTIONS)
    assert rotation_errors_deg(graph.rotation, truth.poses.rotation).max() < 0.5
    errors = angle_deg(graph.relative_rotation @ transposed(relative_rotations(graph.rotation, graph.edges)))
    assert np.mean(errors < 1) > 0.9


def test_view_graph_does_not_depend_on_threads():
    truth = cloud()
    one, three = (
        build_view_graph(
            truth.photo_set, all_matches(truth), OPTIONS, parallel_map=partial(in_threads, threads=threads)
        )
        for threads in (1, 3)
    )
    assert np.array_equal(one.rotation, three.rotation)


def test_no_pairs_give_an_empty_graph():
    truth = cloud()
    graph = build_view_graph(truth.photo_set, Matches(all_matches(truth).keypoints, []), OPTIONS)
    assert graph.edges.shape == (0, 2) and not graph.agreeing.pairs and graph.rotation.shape == (7, 3, 3)


@pytest.mark.parametrize(("factor", "source"), [(1, "intrinsics"), (1.7, "guess")])
@pytest.mark.parametrize(("spread", "turned"), [(0.0, True), (0.5, False)])
def test_a_panorama_is_told_from_a_moving_camera(spread, turned, factor, source):
    truth = cloud(spread=spread)
    assert is_pure_rotation(with_focals(truth.photo_set, factor, source), all_matches(truth), 1.5) == turned


@pytest.mark.parametrize(("spread", "turned"), [(0.0, True), (0.5, False)])
def test_a_few_wrong_matches_do_not_make_a_panorama_move(spread, turned):
    truth = cloud(spread=spread)
    matches = all_matches(truth)
    for pair in matches.pairs:
        pair.keypoints[::15, 1] = np.roll(pair.keypoints[::15, 1], 1)
    assert is_pure_rotation(guessed(truth.photo_set), matches, 1.5) == turned


@pytest.mark.parametrize("reach", [16, 30])
def test_pair_budget_keeps_the_weak_pair_that_closes_a_loop(reach):
    edges = np.array([(a, b) for a, b in combinations(range(200), 2) if b - a <= reach] + [(0, 199)])
    chosen = choose_pairs(edges, 10_000 // (edges[:, 1] - edges[:, 0]), 200, per_photo=12)
    assert len(chosen) <= 12 * 200 < len(edges) and len(edges) - 1 in chosen
    assert np.bincount(edges[chosen].ravel(), minlength=200).min() >= 3


def test_pair_budget_keeps_the_weak_pairs_between_two_strong_groups():
    edges = np.array(list(combinations(range(40), 2)))
    across = (edges[:, 0] < 20) != (edges[:, 1] < 20)
    assert across[choose_pairs(edges, np.where(across, 20, 900), 40, per_photo=4)].sum() >= 3
