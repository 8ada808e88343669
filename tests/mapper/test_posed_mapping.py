"""The mapper among known poses, on matches that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.estimators.pose_alignment import offsets_between
from resfm_cli.geometry.poses import Poses, Similarity, transposed
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.posed_mapping import map_among_poses
from resfm_cli.scene.matches import Matches
from tests.support.posed_scenes import posed_scene
from tests.support.stage_scenes import extent, generated, perturbed, seen_through, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

MAPPER = GlobalMapper(Options(), LocalNetwork(Options().network))
TRUTH = generated("ring", 12).truth
NAMES = TRUTH.photo_set.names


def solved(scene):
    return map_among_poses(scene, MAPPER).solutions[0]


def codes(solution):
    return [reason.code for reason in solution.judgement.reasons]


def assert_in_frame(solution, truth=TRUTH, degrees=0.15, share=0.005):
    """With no alignment."""
    assert len(solution.images) == len(truth.poses) and codes(solution) == []
    offsets = offsets_between(solution.model.poses, truth.poses)
    assert offsets.degrees.max() < degrees and offsets.distance.max() < share * extent(truth.poses)


def assert_kept(solution, poses, images):
    kept = solution.model.poses.take(np.searchsorted(solution.images, images))
    assert np.abs(kept.rotation - poses.rotation[images]).max() < 1e-12
    assert np.abs(kept.translation - poses.translation[images]).max() < 1e-7


@pytest.mark.parametrize("offset", [0, 5e6])
def test_posed_photos_are_only_triangulated_also_far_from_the_origin(offset):
    truth = TRUTH.transformed(Similarity(1.0, np.eye(3), np.full(3, offset)))
    solution = solved(posed_scene(truth))
    assert_kept(solution, truth.poses, np.arange(12))
    assert solution.model.photo_set.cameras == truth.photo_set.cameras and codes(solution) == []
    assert len(solution.model.points) > 0.9 * len(truth.points) and solution.model.errors_px.mean() < 0.4


@pytest.mark.parametrize("posed", [range(9), [0, 1, 2], [0, 6]])
def test_the_other_photos_are_placed_among_the_posed(posed):
    solution = solved(posed_scene(TRUTH, posed=posed))
    assert_kept(solution, TRUTH.poses, list(posed))
    assert_in_frame(solution, degrees=0.3, share=0.01)
    assert solution.scaled


def test_one_pose_sets_the_frame_and_says_that_it_sets_no_scale():
    solution = solved(posed_scene(TRUTH, posed=[3]))
    assert_kept(solution, TRUTH.poses, [3])
    assert offsets_between(solution.model.poses, TRUTH.poses).degrees.max() < 0.3
    assert not solution.scaled and "scale is arbitrary" in solution.notes[0] and codes(solution) == []


def test_rough_poses_are_refused_as_they_are_and_refined_in_their_frame():
    rough = perturbed(TRUTH.poses, 1.0, 0.01)
    refused = solved(posed_scene(TRUTH, rough))
    assert refused.judgement.verdict == "failed" and codes(refused) == ["poses_rough"]
    refined = solved(posed_scene(TRUTH, rough, refine=True))
    assert_in_frame(refined, degrees=0.6, share=0.01)
    assert worst_errors(refined.model.poses, TRUTH.poses)[0] < 0.15 and not refined.wrong


def test_refinement_does_not_call_the_frame_of_unrelated_poses_good():
    truth = generated("ring", 6).truth
    solution = solved(posed_scene(truth, truth.poses.take(np.array([3, 0, 5, 1, 4, 2])), refine=True))
    assert solution.judgement.verdict != "good" and "poses_rough" in codes(solution)


def test_wrong_poses_are_named_and_kept_without_points_or_else_replaced():
    bad = np.isin(np.arange(12), [2, 7])
    poses = perturbed(TRUTH.poses, 5.0, 0.05).where(bad, TRUTH.poses)
    held = solved(posed_scene(TRUTH, poses))
    assert held.wrong == (NAMES[2], NAMES[7]) and codes(held) == ["poses_contradicted"]
    assert f"{NAMES[2]} (by 5.0°" in held.judgement.reasons[0].message
    assert_kept(held, poses, np.arange(12))
    assert not bad[held.model.observations.image].any()
    refined = solved(posed_scene(TRUTH, poses, refine=True))
    assert refined.wrong == held.wrong
    assert_in_frame(refined)


def test_a_slip_along_a_straight_path_is_found_though_every_pair_fits():
    truth = generated("facade", 10).truth
    start, end = truth.poses.centres[[0, -1]]
    along = (truth.poses.centres - start) @ (end - start) / np.sum((end - start) ** 2)
    line = start + along[:, None] * (end - start)
    truth = seen_through(
        replace(truth, poses=Poses.from_centres(truth.poses.rotation, line)), truth.photo_set
    )
    line[4] += 0.03 * (end - start)
    solution = solved(posed_scene(truth, Poses.from_centres(truth.poses.rotation, line)))
    assert solution.wrong == (truth.photo_set.names[4],) and solution.judgement.verdict == "doubtful"


def without_pairs(scene, unwanted):
    pairs = [pair for pair in scene.matches.pairs if not unwanted(pair.first, pair.second)]
    return replace(scene, matches=Matches(scene.matches.keypoints, pairs))


def test_posed_photos_with_no_pair_between_them_are_checked_against_the_model():
    def with_two(poses):
        return solved(without_pairs(posed_scene(TRUTH, poses, [0, 5]), lambda *pair: pair == (0, 5)))

    inverted = with_two(Poses.from_centres(transposed(TRUTH.poses.rotation), TRUTH.poses.translation))
    assert codes(inverted) == ["poses_convention"]
    assert "camera-to-world" in inverted.judgement.reasons[0].message
    assert "poses_rough" in codes(with_two(perturbed(TRUTH.poses, 2.0, 0.0)))


@pytest.mark.parametrize("refine", [False, True])
def test_parts_that_no_match_joins_and_a_photo_without_matches_stay_in_one_model(refine):
    part = np.array([0] * 6 + [1] * 5 + [2])
    solution = solved(
        without_pairs(posed_scene(TRUTH, refine=refine), lambda one, other: part[one] != part[other])
    )
    assert_in_frame(solution)
    assert_kept(solution, TRUTH.poses, [11])
    assert set(solution.model.observations.image) == set(range(11)) and NAMES[11] in solution.notes[0]


def test_poses_that_nothing_matches_give_no_model():
    solution = solved(without_pairs(posed_scene(TRUTH, posed=[0]), lambda one, _: one == 0))
    assert solution.judgement.verdict == "failed" and codes(solution) == ["poses_unchecked"]


def test_new_photos_through_another_lens_of_the_same_size_get_their_own_camera():
    camera = TRUTH.photo_set.cameras[0]
    photos = tuple(
        replace(photo, camera=index % 3 // 2) for index, photo in enumerate(TRUTH.photo_set.photos)
    )
    true_set = replace(
        TRUTH.photo_set, photos=photos, cameras=(camera, camera.with_focal(1.1 * camera.focal_px))
    )
    believed = replace(
        true_set, photos=tuple(replace(photo, camera=0) for photo in photos), cameras=(camera,)
    )
    posed = np.flatnonzero(true_set.camera_index == 0)
    solution = solved(posed_scene(seen_through(TRUTH, true_set), posed=posed, photo_set=believed))
    assert_in_frame(solution)
    assert solution.model.photo_set.focal_px == pytest.approx(true_set.focal_px, rel=2e-3)
    assert solution.model.photo_set.camera_of(0) == camera


@pytest.mark.parametrize(("posed", "doubts"), [([0, 1], []), ([1], ["two_photos"])])
def test_two_photos_are_only_beyond_doubt_with_both_poses(posed, doubts):
    solution = solved(posed_scene(TRUTH, posed=posed).among(np.arange(2)))
    assert len(solution.images) == 2 and codes(solution) == doubts
    assert_kept(solution, TRUTH.poses, posed)


def test_a_jump_in_tracking_is_doubted_and_refinement_closes_it():
    jump = Similarity(1.0, np.eye(3), np.full(3, 0.05 * extent(TRUTH.poses)))
    poses = jump.of_poses(TRUTH.poses).where(np.arange(12) >= 7, TRUTH.poses)
    assert solved(posed_scene(TRUTH, poses)).judgement.verdict != "good"
    refined = solved(posed_scene(TRUTH, poses, refine=True))
    assert codes(refined) == [] and worst_errors(refined.model.poses, TRUTH.poses)[0] < 0.15
