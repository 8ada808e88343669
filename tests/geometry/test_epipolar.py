import numpy as np
import pytest

from resfm_cli.estimators.epipolar_refinement import refine_relative_poses
from resfm_cli.geometry import epipolar
from resfm_cli.geometry import poses as rotations
from resfm_cli.util.arrays import length, unit

ALONG_X = np.array([1.0, 0, 0])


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
    assert epipolar.sampson_errors(7 * essential, first[:, :2], second[:, :2]) == pytest.approx(
        0.002 / np.sqrt(2)
    )
    assert epipolar.ray_errors(unit(first), unit(second), ALONG_X) == pytest.approx(0.002 / np.sqrt(2), 0.01)


def test_rays_that_meet_behind_the_cameras_are_wrong():
    _, first, second = two_views()
    assert epipolar.ray_errors(first, second, -ALONG_X).min() > 0.05


@pytest.mark.parametrize("sign", [1, -1])
def test_the_baseline_is_found_with_its_sign_among_outliers(sign):
    _, first, second = two_views()
    second[:8] = unit(second[:8] + np.random.default_rng(1).normal(0, 0.05, (8, 3)))
    start = rotations.from_rotation_vector(np.array([[0.01, -0.02, 0.01]]))
    rotation, baseline = refine_relative_poses(
        np.zeros(len(first), int), *(first, second)[::sign], start, np.array([1e-3])
    )
    assert baseline[0] == pytest.approx(sign * ALONG_X, abs=0.02)
    assert rotation[0] == pytest.approx(np.eye(3), abs=2e-3)
