from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.estimators.bundle import unknowns
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.covariance import pose_uncertainty
from resfm_cli.estimators.bundle.options import BundleOptions, ControlPoints
from resfm_cli.estimators.rigs import fit_rigs
from resfm_cli.geometry.poses import Similarity, angle_deg, from_rotation_vector, transposed
from resfm_cli.scene.photo import KnownPose
from resfm_cli.util.arrays import length
from tests.support.lens_scenes import keeping, lens, observe, wander
from tests.support.rig_scenes import offsets, rigged, second_from_first, with_each
from tests.support.stage_scenes import perturbed, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

TIGHT = BundleOptions(iterations=60, tolerance=1e-8)
STEREO = offsets([0, 12], [(0, 0, 0), (0.6, 0.1, 0)])
CALIBRATED = lens(source="intrinsics")


def knowing(model, poses, images, *sigmas):
    known = [
        KnownPose(tuple(rotation.ravel()), tuple(centre), *sigmas) if image in images else None
        for image, (rotation, centre) in enumerate(zip(poses.rotation, poses.centres, strict=True))
    ]
    return replace(model, photo_set=with_each(model.photo_set, known_pose=known))


def stereo(given=False, frames=6):
    return observe(*rigged([lens(), lens(focal=900)], STEREO, wander(frames), given))


@pytest.mark.parametrize("camera", [CALIBRATED, lens("FOV", 0.5, source="intrinsics")], ids=["usual", "rare"])
def test_held_poses_stay_and_set_the_frame(camera):
    truth = observe(camera)
    held = np.arange(10) < 4
    start = replace(truth, poses=truth.poses.where(held, perturbed(truth.poses, 0.2, 0.004)))
    poses = adjust_bundle(knowing(start, truth.poses, range(4)), TIGHT).model.poses
    assert np.array_equal(poses.rotation[held], truth.poses.rotation[held])
    assert poses.translation[held] == pytest.approx(truth.poses.translation[held], abs=1e-12)
    assert length(poses.centres - truth.poses.centres).max() < 0.008


def test_with_every_pose_held_only_the_points_move():
    truth = observe(CALIBRATED, noise=0)
    start = knowing(replace(truth, points=truth.points + 0.01), truth.poses, range(10))
    assert adjust_bundle(start, TIGHT).model.points == pytest.approx(truth.points, abs=1e-5)
    assert pose_uncertainty(start, TIGHT).rotation_deg.max() == 0


def test_pose_priors_keep_the_frame_and_let_the_shape_go():
    truth = observe(CALIBRATED)
    rough = perturbed(truth.poses, 0.3, 0.005)
    drifted = Similarity(1.02, from_rotation_vector(np.array([0, 0.01, 0])), np.full(3, 0.05))
    start = knowing(truth.transformed(drifted), rough, range(10), 1.0, 0.1)
    poses = adjust_bundle(start, TIGHT).model.poses
    assert worst_errors(poses, truth.poses)[0] < 0.08
    assert Similarity.fit(poses.centres, rough.centres).scale == pytest.approx(1, abs=2e-3)
    assert length(poses.centres.mean(axis=0) - rough.centres.mean(axis=0)) < 0.005


def test_control_points_set_frame_and_scale():
    truth = observe(CALIBRATED)
    point = np.flatnonzero(truth.observations.lengths == 5)[::40]
    control = ControlPoints(point, truth.points[point], np.full((len(point), 3), 0.01), 4.0)
    drifted = Similarity(1.05, from_rotation_vector(np.array([0.02, 0, 0])), np.full(3, 0.3))
    model, summary = adjust_bundle(truth.transformed(drifted), TIGHT, control=control)
    assert summary.converged and length(model.poses.centres - truth.poses.centres).max() < 0.015


@pytest.mark.parametrize("banded", [False, True])
def test_a_rig_moves_as_one(banded, monkeypatch):
    monkeypatch.setattr(unknowns, "_DENSE_UP_TO", 0 if banded else 900)
    truth = stereo()
    model, summary = adjust_bundle(replace(truth, poses=perturbed(truth.poses, 0.15, 0.003)), TIGHT)
    offset = second_from_first(model.poses, 6)
    assert summary.converged and summary.iterations < 25
    assert np.ptp(offset.rotation, axis=0).max() < 1e-12 and np.ptp(offset.translation, axis=0).max() < 1e-12
    assert angle_deg(offset.rotation[0] @ transposed(STEREO.rotation[1])) < 0.03
    assert worst_errors(model.poses, truth.poses)[0] < 0.06


def test_a_given_baseline_sets_the_scale():
    truth = stereo(given=True)
    model = adjust_bundle(truth.transformed(Similarity(1.02, np.eye(3), np.zeros(3))), TIGHT).model
    assert second_from_first(model.poses, 6).centres == pytest.approx(np.tile(STEREO.centres[1], (6, 1)))
    assert Similarity.fit(model.poses.centres, truth.poses.centres).scale == pytest.approx(1, abs=3e-3)


def test_a_photo_that_sees_nothing_follows_its_frame():
    truth = stereo()
    blind = keeping(truth, truth.observations.image != 8)
    blind = replace(blind, poses=truth.poses.where(np.arange(12) != 8, perturbed(truth.poses, 40, 1)))
    model = adjust_bundle(blind, TIGHT).model
    assert worst_errors(model.poses, truth.poses)[0] < 0.06
    assert pose_uncertainty(model, TIGHT).rotation_deg[8] < 0.2


def test_cameras_that_never_share_a_frame_say_nothing_of_each_other():
    truth = stereo()
    weight = np.array([1, 1, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1.0])
    rigs = fit_rigs(truth.photo_set, truth.poses, weight)
    assert np.array_equal(rigs.posed, weight > 0) and not rigs.free.any()
    assert rigs.cam_from_world.centres[rigs.posed] == pytest.approx(truth.poses.centres[rigs.posed])
