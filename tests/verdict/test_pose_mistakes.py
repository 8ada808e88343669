"""Each usual slip in a file of poses is named."""

import numpy as np
import pytest

from resfm_cli.geometry.poses import Poses, from_quaternion, to_quaternion, transposed
from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.verdict.given_poses import check_poses, likely_mistake
from tests.support.posed_scenes import posed_scene, with_scaled_params
from tests.support.stage_scenes import generated, perturbed

OPENGL, ROBOT = np.diag([1.0, -1, -1]), np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
MIRROR = np.diag([1.0, -1, 1])


def inverted(poses):
    return Poses(transposed(poses.rotation), poses.centres)


def in_axes(poses, axes):
    return Poses.from_centres(axes @ poses.rotation, poses.centres)


SLIPS = {
    "inverse": (inverted, "camera-to-world and world-to-camera are swapped (in a transforms.json,"),
    "inverse in a transforms.json": (
        lambda poses: in_axes(inverted(in_axes(poses, OPENGL)), OPENGL),
        "camera-to-world and world-to-camera are swapped (in a COLMAP model,",
    ),
    "axes": (lambda poses: in_axes(poses, OPENGL), "Most likely OpenGL's camera axes"),
    "both": (
        lambda poses: inverted(in_axes(poses, OPENGL)),
        "in a COLMAP model, the axes are then OpenGL's too",
    ),
    "position": (lambda poses: Poses(poses.rotation, poses.centres), "holds the camera's position"),
    "xyzw": (
        lambda poses: Poses(
            from_quaternion(to_quaternion(poses.rotation)[:, [1, 2, 3, 0]]), poses.translation
        ),
        "x y z w",
    ),
    "robot": (lambda poses: in_axes(poses, ROBOT), "x forward, y left, z up"),
    "left-handed": (
        lambda poses: Poses.from_centres(MIRROR @ poses.rotation @ MIRROR, poses.centres @ MIRROR),
        "x right, y up, z forward",
    ),
    "off by one": (lambda poses: poses.take(np.minimum(np.arange(10) + 1, 9)), "the pose of the next one"),
}


def mistake(scene):
    return likely_mistake(scene.photo_set, KnownPoses.of(scene.photo_set), scene.matches, of_lens=True)


@pytest.mark.parametrize("layout", ["ring", "drone"])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_of_convention_is_named_even_in_rough_poses(slip, layout):
    truth, (make, words) = generated(layout).truth, SLIPS[slip]
    found = mistake(posed_scene(truth, make(perturbed(truth.poses, 0.1, 0.001))))
    assert found.code == "poses_convention" and words in found.message


@pytest.mark.parametrize("degrees", [0, 0.5, 30])
def test_no_slip_is_invented_for_poses_that_are_right_or_only_rough(degrees):
    truth = generated().truth
    assert mistake(posed_scene(truth, perturbed(truth.poses, degrees, degrees / 100))) is None


@pytest.mark.parametrize(("count", "words"), [(4, "is for another size"), (2, "has a focal length of")])
def test_a_calibration_for_another_size_is_named(count, words):
    truth = generated().truth
    found = mistake(posed_scene(truth, photo_set=with_scaled_params(truth.photo_set, 2, count)))
    assert found.code == "poses_calibration" and words in found.message


@pytest.mark.parametrize("bad", [[], [0], [3, 4], [0, 2, 5, 9]])
def test_wrong_poses_are_told_from_their_neighbours(bad):
    truth = generated().truth
    scene = posed_scene(truth, perturbed(truth.poses, 4, 0.1).where(np.isin(np.arange(10), bad), truth.poses))
    check = check_poses(scene.photo_set, KnownPoses.of(scene.photo_set), scene.matches)
    assert np.flatnonzero(check.wrong).tolist() == bad and check.misfit_px < 0.5
