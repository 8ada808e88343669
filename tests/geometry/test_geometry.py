from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from resfm_cli.estimators import triangulation
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.geometry import epipolar, graphs
from resfm_cli.geometry import poses as rotations
from resfm_cli.geometry.poses import Poses, Similarity
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.util.arrays import length, unit
from tests.support.stage_scenes import generated, seen_through

ALONG_X = np.array([1.0, 0, 0])


@pytest.mark.parametrize("angle", [0, 1e-9, 0.3, 2.5, np.pi - 1e-7])
def test_rotation_conversions_agree_with_scipy(angle):
    vectors = angle * unit(np.vstack([np.eye(3), np.random.default_rng(0).normal(size=(20, 3))]))
    expected = Rotation.from_rotvec(vectors)
    matrices, wxyz = expected.as_matrix(), np.roll(expected.as_quat(), 1, axis=1)
    assert rotations.from_rotation_vector(vectors) == pytest.approx(matrices, abs=1e-12)
    assert rotations.from_quaternion(-3 * wxyz) == pytest.approx(matrices, abs=1e-12)
    assert rotations.to_quaternion(matrices) == pytest.approx(wxyz, abs=1e-12)
    assert rotations.to_rotation_vector(matrices) == pytest.approx(vectors, abs=1e-12)
    assert rotations.angle_deg(matrices) == pytest.approx(np.degrees(angle), abs=1e-10)


def test_the_nearest_rotation_is_never_a_reflection():
    assert rotations.nearest_rotation(np.diag([3.0, 2.0, -1.0])) == pytest.approx(np.eye(3))
    matrices = np.random.default_rng(0).normal(size=(20, 3, 3))
    assert np.linalg.det(rotations.nearest_rotation(matrices)) == pytest.approx(1)


def test_a_pose_takes_the_world_to_the_camera():
    facing_x = np.array([[[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]])
    poses, image = Poses.from_centres(facing_x, np.array([[1.0, 2, 3]])), np.array([0])
    assert poses.to_camera(image, np.array([[6.0, 2, 4]])).tolist() == [[0, -1, 5]]
    assert poses.to_world(image, np.array([[0.0, 0, 1]])).tolist() == [[1, 0, 0]]
    assert poses.centres.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("flatness", [1, 0])
def test_a_similarity_is_recovered_and_leaves_the_pixels_alone(flatness):
    truth = generated().truth
    similarity = Similarity(2.5, rotations.from_rotation_vector(np.array([1.0, -2, 0.5])), np.ones(3))
    source = truth.points * (1, 1, flatness)
    found = Similarity.fit(source, similarity.of_points(source))
    assert found.of_points(truth.points) == pytest.approx(similarity.of_points(truth.points))
    assert truth.transformed(found).errors_px == pytest.approx(truth.errors_px, abs=1e-6)


def two_views(count=60):
    points = np.random.default_rng(0).uniform((-1, -1, 4), (2, 1, 8), (count, 3))
    return points, unit(points), unit(points - ALONG_X)


def test_rays_that_meet_have_no_error_and_their_true_depth():
    points, first, second = two_views()
    assert epipolar.ray_errors(first, second, ALONG_X) == pytest.approx(0, abs=1e-12)
    assert epipolar.depths_along_first(first, second, 3 * ALONG_X) == pytest.approx(3 * length(points))


def test_a_miss_is_shared_between_both_views():
    first, second = np.array([[0.05, 0, 1]]), np.array([[-0.05, 0.002, 1]])
    essential = rotations.cross_matrix(-ALONG_X)
    assert epipolar.sampson_errors(7 * essential, first, second) == pytest.approx(0.002 / np.sqrt(2))
    assert epipolar.ray_errors(unit(first), unit(second), ALONG_X) == pytest.approx(0.002 / np.sqrt(2), 0.01)


def test_rays_that_meet_behind_the_cameras_are_wrong():
    _, first, second = two_views()
    assert epipolar.ray_errors(first, second, -ALONG_X).min() > 0.05


@pytest.mark.parametrize("sign", [1, -1])
def test_the_baseline_is_found_with_its_sign_among_outliers(sign):
    _, first, second = two_views()
    second[:8] = unit(second[:8] + np.random.default_rng(1).normal(0, 0.05, (8, 3)))
    assert epipolar.fit_baseline(*(first, second)[::sign], 1e-3) == pytest.approx(sign * ALONG_X, abs=0.02)


def test_components_are_numbered_from_the_largest():
    assert graphs.connected_components(np.array([(1, 2), (3, 5), (4, 5)]), 6).tolist() == [2, 1, 1, 0, 0, 0]


def test_the_strongest_forest_spans_each_component_even_by_edges_of_no_strength():
    edges = np.array([(0, 1), (0, 2), (1, 2), (2, 3), (4, 5)])
    assert graphs.maximum_spanning_forest(edges, np.array([5, 9, 7, 0, 8]), 7).tolist() == [1, 4, 2, 3]
    assert not len(graphs.maximum_spanning_forest(edges[:0], np.zeros(0), 7))


def test_a_walk_goes_against_the_edges_too():
    order, parent = graphs.walk(np.array([(0, 1), (1, 2), (3, 4)]), 5, 2)
    assert order.tolist() == [2, 1, 0] and parent[:2].tolist() == [1, 2] and (parent[2:] < 0).all()


def test_edges_are_found_in_either_direction():
    edges = np.array([(40_000, 49_999), (0, 1)], np.int32)
    first, second = np.array([(1, 0), (49_999, 40_000), (0, 2), (49_999, 49_999)], np.int32).T
    assert graphs.find_edges(edges, first, second).tolist() == [1, 0, -1, -1]
    assert graphs.find_edges(edges[:0], first, second).tolist() == [-1] * 4


def test_shared_tracks_are_counted():
    tracks = generated("street").scene.tracks
    seen = [set(tracks.track[tracks.image == image]) for image in range(10)]
    expected = [[a, b, len(seen[a] & seen[b])] for a, b in combinations(range(10), 2) if seen[a] & seen[b]]
    assert np.column_stack(graphs.shared_tracks(tracks, 10)).tolist() == expected


def in_a_row(views, points):
    """Cameras one unit apart that all see these points, without noise."""
    camera = Camera.centred("PINHOLE", 1000, 1000, 500, "intrinsics")
    photo_set = PhotoSet(tuple(Photo(str(image), 0) for image in range(views)), (camera,))
    poses = Poses.from_centres(np.tile(np.eye(3), (views, 1, 1)), np.arange(views)[:, None] * ALONG_X)
    tracks = Tracks(np.tile(np.arange(views), len(points)), np.arange(len(points)).repeat(views), None)
    return seen_through(Model(photo_set, poses, np.array(points, float), tracks), photo_set)


def test_two_rays_give_their_point_and_angle():
    truth = in_a_row(2, [(0.5, 0, 10), (0.5, 0, 1000)])
    found = triangulate(truth.photo_set, truth.poses, truth.observations, 4.0)
    assert found.points == pytest.approx(truth.points, rel=1e-4, abs=1e-6) and found.inlier.all()
    assert found.angle_deg == pytest.approx(2 * np.degrees(np.arctan([0.05, 0.0005])), rel=1e-3)


@pytest.mark.parametrize("second", [(600, 500), (500, 500), (400, 560)], ids=["behind", "parallel", "skew"])
def test_rays_that_do_not_meet_give_no_usable_point(second):
    truth = in_a_row(2, [(0, 0, 10)])
    tracks = replace(truth.observations, xy=np.array([(500, 500), second], float))
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0)
    assert not found.inlier.any() and np.isfinite(found.points).all() and found.angle_deg[0] == 0


@pytest.mark.parametrize(("views", "outliers"), [(3, 1), (4, 1), (5, 2), (6, 2), (9, 3), (12, 4), (30, 9)])
def test_outliers_anywhere_in_a_track_are_outvoted(views, outliers):
    rng = np.random.default_rng(0)
    truth = in_a_row(views, rng.uniform((0, -2, 20), (views, 2, 30), (200, 3)))
    wrong = rng.permuted(np.tile(np.arange(views) < outliers, (200, 1)), axis=1).ravel()
    misses = rng.uniform(30, 200, (len(wrong), 2)) * rng.choice([-1, 1], (len(wrong), 2))
    tracks = replace(truth.observations, xy=truth.observations.xy + wrong[:, None] * misses)
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0)
    assert np.mean(length(found.points - truth.points) < 0.01) >= 0.98
    assert np.mean(found.inlier == ~wrong) > 0.98


def test_untrusted_rays_have_no_say_but_get_an_error():
    truth = in_a_row(5, [(2, 0, 10), (1, 1, 10)])
    seen = truth.observations
    trusted = (seen.image < 2) & (seen.track == 0)
    tracks = replace(seen, xy=seen.xy + ~trusted[:, None] * np.array([0, 30]))
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0, trusted)
    assert found.errors_px[:5] == pytest.approx([0, 0, 30, 30, 30], abs=1e-4)
    assert np.array_equal(found.inlier, trusted)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_triangulation_fits_generated_scenes_as_well_as_their_true_points(layout):
    truth = generated(layout).truth
    found = triangulate(truth.photo_set, truth.poses, truth.observations, 4.0)
    assert found.inlier.mean() > 0.99 and found.errors_px[found.inlier].mean() < truth.errors_px.mean()


def test_triangulation_in_blocks_equals_the_whole(monkeypatch):
    scene, truth = generated(outliers=0.15)
    whole = triangulate(truth.photo_set, truth.poses, scene.tracks, 4.0)
    monkeypatch.setattr(triangulation, "_BLOCK_ROWS", 97)
    assert triangulate(truth.photo_set, truth.poses, scene.tracks, 4.0).points == pytest.approx(whole.points)


def test_no_tracks_give_no_points():
    truth = generated().truth
    assert triangulate(truth.photo_set, truth.poses, truth.observations.take(slice(0)), 4.0).points.shape == (
        0,
        3,
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_budget_holds_every_photo_with_tracks_of_several_views(layout):
    tracks = generated(layout, observations=800).scene.tracks
    chosen = tracks.take(choose_observations(tracks, 10, 60, np.random.default_rng(0)))
    assert np.bincount(chosen.image, minlength=10).min() >= 30 and len(chosen) < 2.5 * 60 * 10
    assert 1 not in chosen.lengths and len(chosen) / len(set(chosen.track)) > 3
    edges, shared = graphs.shared_tracks(chosen, 10)
    assert not graphs.connected_components(edges[shared >= 8], 10).any()


def test_a_budget_keeps_the_few_tracks_between_two_dense_groups():
    views = [(0, 1, 2)] * 2000 + [(3, 4, 5)] * 2000 + [(2, 3)] * 12
    image = np.concatenate(views)
    tracks = Tracks(image, np.arange(len(views)).repeat(list(map(len, views))), np.zeros((len(image), 2)))
    chosen = choose_observations(tracks, 7, 60, np.random.default_rng(0))
    assert chosen[-24:].sum() >= 16 and chosen.sum() < 600


def test_a_budget_that_is_large_enough_keeps_everything():
    assert choose_observations(generated().scene.tracks, 10, 5000, np.random.default_rng(0)).all()
