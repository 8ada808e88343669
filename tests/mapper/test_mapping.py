"""The whole mapper, on matches that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.calibration.focal_lengths import estimate_focal_lengths
from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.mapper import global_mapper, second_opinions
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.mapping import map_scene
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from resfm_cli.verdict.judgement import judge
from tests.support.lens_scenes import believing, lens, observe, photos_with, wander
from tests.support.output_scenes import ring
from tests.support.stage_scenes import all_matches, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

MAPPER = GlobalMapper(Options(), LocalNetwork(Options().network))
KNOWN = lens(source="intrinsics")


def matched(model, chained=False):
    return MatchedPhotos(model.photo_set, all_matches(model), model.observations if chained else None)


def assert_right(solution, truth, degrees=0.1):
    assert len(solution.images) == len(truth.poses) and solution.judgement.verdict == "good"
    errors = worst_errors(solution.model.poses, truth.poses)
    assert errors[0] < degrees and errors[1] < 0.01
    assert solution.model.photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.01)


@pytest.mark.parametrize("focal", [700, 2400])
def test_the_pairs_of_an_exact_orbit_leave_the_focal_length_open_and_the_mapper_finds_it(focal):
    truth = observe(lens(focal=focal), ring(12, radius=7, height=3, sweep_deg=200), depths=(6, 9))
    photos = matched(believing(truth, lens(focal=1440, source="guess")))
    assert estimate_focal_lengths(photos.photo_set, photos.matches).cameras[0].focal_source == "guess"
    (solution,) = map_scene(photos, MAPPER).solutions
    assert_right(solution, truth)


def test_a_fisheye_is_found_without_a_flag():
    truth = observe(lens("OPENCV_FISHEYE", focal=550))
    (solution,) = map_scene(matched(believing(truth, lens(focal=1440, source="guess"))), MAPPER).solutions
    assert solution.model.photo_set.cameras[0].model == "OPENCV_FISHEYE"
    assert_right(solution, truth)


def test_a_solution_from_the_strongest_pairs_is_judged_on_all(monkeypatch):
    truth, heard = observe(KNOWN, wander(12)), []
    photos, few, judge = matched(truth), replace(MAPPER, strongest_only=True), global_mapper.judge
    monkeypatch.setattr(
        global_mapper, "judge", lambda model, matches: heard.append(matches) or judge(model, matches)
    )
    assert_right(few.solve(photos), truth)
    assert np.array_equal(heard[0].edges, photos.matches.edges)
    assert len(few.average_rotations(photos).edges) < 0.7 * len(photos.matches.edges)


@pytest.mark.parametrize("chained", [False, True], ids=["matches", "tracks"])
def test_growing_photo_by_photo_rescues_a_scene_that_the_network_gets_wrong(chained, monkeypatch):
    truth, draft = observe(KNOWN), GlobalMapper.draft

    def of_half_the_photos(mapper, photos):
        found = draft(mapper, photos)
        return replace(
            found,
            registration=replace(found.registration, placed=np.arange(10) < 5),
            tracks=found.tracks.take(found.tracks.image < 5),
        )

    monkeypatch.setattr(GlobalMapper, "draft", of_half_the_photos)
    monkeypatch.setattr(GlobalMapper, "complete_tracks", lambda mapper, draft: draft.tracks)
    mapping = map_scene(matched(truth, chained), MAPPER)
    assert_right(mapping.solutions[0], truth)
    assert mapping.notes == ["The first try at 10 photos was in doubt; solving photo by photo did better."]


def test_growing_leaves_out_a_photo_whose_matches_are_false():
    truth = observe(KNOWN)
    matches = all_matches(truth)
    keypoints = [*matches.keypoints]
    keypoints[4] = np.random.default_rng(0).permutation(keypoints[4])
    photos = MatchedPhotos(truth.photo_set, Matches(keypoints, matches.pairs), None)
    solution = MAPPER.solve_incrementally(photos, MAPPER.solve(photos))
    assert solution.images.tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert worst_errors(solution.model.poses, truth.poses.take(solution.images))[0] < 0.1


TURNED = [replace(lens(size=size, source="exif"), lens="phone") for size in ((1200, 900), (900, 1200))]
UNUSUAL = {
    "three photos": ([lens()], [0] * 3),
    "FOV": ([lens("FOV", 0.5)], [0] * 5),
    "FULL_OPENCV": ([lens("FULL_OPENCV", -0.05)], [0] * 5),
    "rare and usual": ([lens("FOV", 0.5), lens()], [0, 1] * 3),
    "fixed, free and unused": ([lens(focal=300), KNOWN, lens()], [1, 2] * 3),
    "upright and sideways": (TURNED, [0, 1] * 3),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UNUSUAL)
def test_every_second_opinion_takes_unusual_cameras(name, monkeypatch):
    truth = observe(photos_with(*UNUSUAL[name]), per_photo=25)
    for check in ("_beyond_doubt", "_confirmed"):
        monkeypatch.setattr(second_opinions, check, lambda *_: False)
    (solution,) = map_scene(matched(truth), MAPPER).solutions
    assert (
        len(solution.images) == len(truth.poses) and worst_errors(solution.model.poses, truth.poses)[0] < 0.3
    )
    assert [each.model for each in solution.model.photo_set.cameras] == [
        each.model for each in truth.photo_set.subset(solution.images).cameras
    ]


def test_a_photo_that_its_pairs_contradict_is_registered_again():
    truth = observe(KNOWN)
    photos, right = matched(truth), MAPPER.solve(matched(truth))
    misplaced = replace(right.model, poses=right.model.poses.take(np.array([0, 1, 2, 8, 4, 5, 6, 7, 8, 9])))
    judgement = judge(misplaced, photos.matches)
    assert judgement.outvoted == (3,)
    mended = MAPPER.register_outvoted(photos, replace(right, model=misplaced, judgement=judgement))
    assert_right(mended, truth)
    assert mended.judgement.outvoted == ()
