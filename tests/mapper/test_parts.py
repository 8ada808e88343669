"""A long scene, cut into parts and joined again."""

import numpy as np
import pytest

from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.geometry.graphs import steps_from
from resfm_cli.geometry.poses import Poses
from resfm_cli.mapper import parts, second_opinions
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.synthetic.scenes import generate_scene
from resfm_cli.tracking.chaining import matches_of_tracks
from tests.support.stage_scenes import worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

MAPPER = GlobalMapper(Options(), LocalNetwork(Options().network))


def generated(layout, count):
    scene, truth = generate_scene(layout, count, outlier_share=0.1, seed=1)
    return MatchedPhotos(scene.photo_set, matches_of_tracks(scene.tracks, count, 4, 15), scene.tracks), truth


def test_steps_count_from_the_nearest_source():
    edges = np.array([[0, 1], [2, 1], [2, 3], [3, 4]])
    assert steps_from(edges, 6, np.array([0, 4])).tolist() == [0, 1, 2, 1, 0, 6]


def test_parts_of_a_walk_are_overlapping_stretches_whatever_the_names():
    name = np.random.default_rng(0).permutation(200)
    edges = np.column_stack([name[:-1], name[1:]])
    stretches = sorted(
        sorted(np.argsort(name)[each].tolist()) for each in parts.overlapping_parts(edges, 200, 60)
    )
    assert all(each == list(range(each[0], each[0] + 75)) for each in stretches)
    assert [each[0] for each in stretches] == pytest.approx([0, 37.5, 87.5, 125], abs=0.5)


def test_a_street_is_long_and_a_ring_round_one_object_is_not():
    assert parts.is_long(generated("street", 600)[0]) and not parts.is_long(generated("ring", 40)[0])


def test_parts_rescue_a_long_scene_that_one_solve_loses(monkeypatch):
    photos, truth = generated("street", 60)
    monkeypatch.setattr(second_opinions, "_ALL_WAYS_UP_TO_PHOTOS", 50)
    monkeypatch.setattr(second_opinions, "_PART_SIZES", (15, 30))
    monkeypatch.setattr(parts, "_LONG_STEPS", 5)
    monkeypatch.setattr(GlobalMapper, "solve", lambda *_: None)
    solution = second_opinions.best_solution(photos, MAPPER, notes := [])
    assert "in overlapping parts" in notes[0]
    assert (len(solution.images), solution.judgement.verdict) == (60, "good")
    assert worst_errors(solution.model.poses, truth.poses)[0] < 0.3


def test_a_part_that_shares_too_few_photos_is_left_out_of_the_join():
    photos, truth = generated("street", 30)
    spans = np.arange(15), np.arange(10, 22), np.arange(20, 30)
    moved = [truth.poses.take(each) for each in spans]
    moved[1] = Poses(moved[1].rotation, 3 * moved[1].translation)
    joined = parts._joined(photos, list(zip(spans, moved, strict=True)))
    assert np.flatnonzero(joined.placed).tolist() == list(range(22))
    assert joined.poses.centres[:22] == pytest.approx(truth.poses.centres[:22], abs=1e-6)
