import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from resfm_cli.geometry import poses as rotations
from resfm_cli.geometry.poses import Poses, Similarity
from resfm_cli.util.arrays import unit
from tests.support.stage_scenes import generated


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
