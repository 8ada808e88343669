"""The mapper with a rig, on matches that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.geometry.poses import Poses, Similarity, from_rotation_vector
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.mapping import map_scene
from resfm_cli.mapper.rigs import moves_as_one, without_rigs
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from tests.support.lens_scenes import keeping, lens, observe
from tests.support.rig_scenes import offsets, rigged, second_from_first
from tests.support.stage_scenes import all_matches, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

MAPPER = GlobalMapper(replace(Options(), retry=False), LocalNetwork(Options().network))
FRAMES = 7
STEREO = offsets([0, 5], [(0, 0, 0), (0.5, 0, 0)])
OUTWARDS = offsets([0, 120, 240], [(0, 0, 0), (0.4, 0, -0.5), (-0.4, 0, -0.5)])


def path(kind):
    along, rng = np.linspace(-1, 1, FRAMES), np.random.default_rng(0)
    turns = np.outer(along, (0, 0.35, 0)) + rng.normal(0, 0.06, (FRAMES, 3)) * (kind == "free")
    centres = np.column_stack([1.5 * along, 0 * along, 0.8 * along**2 + 0.5 * along])
    if kind == "straight":
        turns, centres = 0 * turns, np.outer(along, (1.5, 0, 0.5))
    return Poses.from_centres(from_rotation_vector(turns), centres)


def filmed(rig, kind="free", given=False):
    cameras = [lens(source="intrinsics")] * len(rig)
    return observe(*rigged(cameras, rig, path(kind), given), per_photo=50)


def matched(truth, apart=False):
    matches, sensor = all_matches(truth), truth.photo_set.sensor_index
    pairs = [pair for pair in matches.pairs if not apart or sensor[pair.first] == sensor[pair.second]]
    return MatchedPhotos(truth.photo_set, Matches(matches.keypoints, pairs), None)


def codes(solution):
    return [reason.code for reason in solution.judgement.reasons]


def assert_whole(solution, truth, doubts=()):
    assert len(solution.images) == len(truth.poses) and codes(solution) == list(doubts)
    degrees, share = worst_errors(solution.model.poses, truth.poses)
    assert degrees < 0.15 and share < 0.02
    assert np.ptp(second_from_first(solution.model.poses, FRAMES).translation, axis=0).max() < 1e-9


def metres_per_unit(solution, truth):
    return Similarity.fit(solution.model.poses.centres, truth.poses.centres).scale


@pytest.mark.parametrize("kind", ["free", "level"])
@pytest.mark.parametrize("given", [False, True], ids=["estimated", "given"])
def test_cameras_that_share_no_match_make_one_model(kind, given):
    truth = filmed(OUTWARDS, kind, given)
    (solution,) = map_scene(matched(truth, apart=True), MAPPER).solutions
    heights_open = kind == "level" and not given  # On a path this short, they matter.
    assert_whole(solution, truth, ["uncertain_poses"] * heights_open)
    assert solution.metric == given
    assert not given or metres_per_unit(solution, truth) == pytest.approx(1, abs=0.02)


def test_a_stereo_baseline_sets_the_scale_and_places_a_photo_that_sees_nothing():
    truth = filmed(STEREO, given=True)
    (solution,) = map_scene(matched(keeping(truth, truth.observations.image != 9)), MAPPER).solutions
    assert_whole(solution, truth)
    assert solution.metric and metres_per_unit(solution, truth) == pytest.approx(1, abs=0.003)


def test_an_instant_may_lack_a_camera():
    truth = filmed(OUTWARDS)
    kept = np.delete(np.arange(3 * FRAMES), [2, FRAMES + 4])
    (solution,) = map_scene(matched(truth, apart=True).among(kept), MAPPER).solutions
    assert len(solution.images) == len(kept) and not codes(solution)
    assert worst_errors(solution.model.poses, truth.poses.take(kept))[0] < 0.15


def test_a_straight_path_does_not_tell_how_the_cameras_are_mounted():
    solutions = map_scene(matched(filmed(OUTWARDS, "straight"), apart=True), MAPPER).solutions
    assert len(solutions) == 3 and codes(solutions[0]) == ["rig_apart"]


def test_a_straight_path_hides_a_given_baseline():
    (solution,) = map_scene(matched(filmed(OUTWARDS, "straight", True), apart=True), MAPPER).solutions
    assert not solution.metric and codes(solution) == ["rig_scale_open"]


def test_folders_that_are_out_of_step_are_posed_freely_and_doubted():
    truth = filmed(STEREO)
    slots = [photo.rig_slot for photo in truth.photo_set.photos]
    late = truth.photo_set.with_rig_slots([replace(slot, frame=slot.frame + slot.sensor) for slot in slots])
    (solution,) = map_scene(matched(replace(truth, photo_set=late)), MAPPER).solutions
    assert codes(solution) == ["rig_not_rigid"] and not solution.model.photo_set.has_rig
    assert worst_errors(solution.model.poses, truth.poses)[0] < 0.15
    free = map_scene(without_rigs(matched(truth)), MAPPER)
    assert moves_as_one(truth.photo_set, free) and not moves_as_one(late, free)
