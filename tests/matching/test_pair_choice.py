from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest

from resfm_cli.geometry.graphs import connected_components
from resfm_cli.matching.features import detect_features
from resfm_cli.matching.options import FeatureOptions, PairOptions
from resfm_cli.matching.pair_choice import pair_rounds, resolve_choice, without_redundant
from resfm_cli.matching.retrieval import global_descriptors
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.arrays import length, unit
from tests.support.lens_scenes import lens, photos_with
from tests.support.stage_scenes import rendered


def photo_set_of(fixes, names=None):
    photos = tuple(Photo(names[i] if names else f"{i}.jpg", 0, gps=fix) for i, fix in enumerate(fixes))
    return PhotoSet(photos, (Camera.centred("PINHOLE", 640, 480, 600, "guess"),))


def tried_pairs(choice, looks, overlaps, neighbours=6, fixes=None, names=None):
    """Which pairs are tried, when those in the matrix `overlaps` give 200 matches and others none."""
    rounds = pair_rounds(photo_set_of(fixes or [None] * len(looks), names), choice, neighbours, lambda: looks)
    tried = []
    with suppress(StopIteration):
        pairs = next(rounds)
        while True:
            tried += map(tuple, pairs.tolist())
            pairs = rounds.send(200 * overlaps[pairs[:, 0], pairs[:, 1]])
    assert len(set(tried)) == len(tried)
    assert all(0 <= first < second < len(looks) for first, second in tried)
    return set(tried)


def pairs_in(matrix):
    return set(map(tuple, np.argwhere(np.triu(matrix, 1)).tolist()))


def loop(places):
    """Photos round a loop: looks that fade with distance, and the steps between each two."""
    apart = np.abs(places[:, None] - np.arange(len(places)))
    apart = np.minimum(apart, len(places) - apart)
    return unit(np.exp(-((apart / 3.0) ** 2))), apart[:, places]


def meaningless_looks(count):
    return unit(np.random.default_rng(0).normal(size=(count, 16)))


@pytest.mark.parametrize(
    ("choice", "photos", "frames", "expected"),
    [
        ("auto", 50, 0, "exhaustive"),
        ("auto", 51, 0, "retrieval"),
        ("auto", 20, 20, "sequential"),
        ("auto", 50, 40, "exhaustive"),
        ("auto", 51, 40, "sequential"),
        ("exhaustive", 500, 500, "exhaustive"),
        ("retrieval", 5, 0, "retrieval"),
    ],
)
def test_auto_depends_on_the_input_and_a_named_choice_does_not(choice, photos, frames, expected):
    assert resolve_choice(PairOptions(choice, exhaustive_up_to=50), photos, frames) == expected


def test_clips_close_loops_though_each_looks_most_like_itself():
    """Two laps in different light. That their ends join must not stop the search along the rest."""
    places = np.tile(np.arange(60), 2)
    looks, apart = loop(np.arange(60))
    looks = unit(np.hstack([looks[places], 2 * np.eye(2).repeat(60, axis=0)]))
    names = [f"{clip}/frame_{index:06d}.jpg" for clip in "ab" for index in range(60)]
    overlaps, same_place = apart[places][:, places] <= 1, {(index, index + 60) for index in range(60)}
    assert same_place <= tried_pairs("sequential", looks, overlaps, names=names)
    assert not same_place <= tried_pairs("sequential", looks, overlaps)


def test_photos_beside_a_clip_find_each_other_and_their_frames():
    looks, apart = loop(np.arange(120))
    places = np.concatenate([np.random.default_rng(0).permutation(60) * 2, np.arange(1, 120, 2)])
    names = [f"{index}.jpg" for index in range(60)] + [f"a/frame_{index:06d}.jpg" for index in range(60)]
    near = apart[places][:, places] <= 4
    assert pairs_in(near) <= tried_pairs("sequential", looks[places], np.zeros_like(near), names=names)


def test_exhaustive_tries_every_pair_without_describing_the_photos():
    rounds = pair_rounds(photo_set_of([None] * 7), "exhaustive", 2, lambda: pytest.fail("described"))
    assert next(rounds).tolist() == [list(pair) for pair in combinations(range(7), 2)]


@pytest.mark.parametrize("count", [120, 600])
def test_retrieval_finds_the_overlaps_of_shuffled_photos_in_a_few_tries_each(count):
    looks, apart = loop(np.random.default_rng(0).permutation(count))
    tried = tried_pairs("retrieval", looks, apart <= 4)
    assert pairs_in(apart <= 4) <= tried and len(tried) < 15 * count


def test_sequential_tries_the_following_frames_and_closes_the_loop():
    looks, apart = loop(np.arange(100))
    tried = tried_pairs("sequential", looks, apart <= 4)
    assert {(first, first + step) for step in range(1, 7) for first in range(100 - step)} <= tried
    assert {(0, 99), (1, 99), (0, 98)} <= tried and len(tried) < 1500


def test_verified_pairs_lead_to_their_neighbours():
    _, apart = loop(np.arange(200))
    wanted = pairs_in(apart == 3)
    assert len(wanted & tried_pairs("retrieval", meaningless_looks(200), apart <= 3)) > 0.9 * len(wanted)


@pytest.mark.parametrize(("north", "east"), [(48.0, 11.0), (-17.0, 179.9996), (80.0, -60.0)])
def test_gps_neighbours_are_tried_whatever_they_look_like(north, east):
    metres = np.random.default_rng(0).uniform(0, 100, (90, 2))
    degrees = (north, east) + metres / 111_000 / (1, np.cos(np.radians(north)))
    fixes = [(up, (along + 180) % 360 - 180, np.nan) for up, along in degrees] + [None] * 10
    tried = tried_pairs("retrieval", meaningless_looks(100), np.zeros((100, 100), bool), fixes=fixes)
    nearest = np.argsort(length(metres - metres[:, None]), axis=1)[:, 1:5]
    assert {tuple(sorted((image, other))) for image in range(90) for other in nearest[image]} <= tried


def test_groups_that_look_most_like_themselves_are_joined():
    group = np.arange(80) // 40
    looks = np.column_stack([5 * np.eye(2)[group], meaningless_looks(80), np.zeros(80)])
    looks[[10, 60], -1] = 2
    overlaps = group[:, None] == group
    overlaps[10, 60] = True
    verified = tried_pairs("retrieval", unit(looks), overlaps) & pairs_in(overlaps)
    assert not connected_components(np.array(sorted(verified)), 80).any()


@pytest.mark.parametrize("choice", ["sequential", "retrieval"])
@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("overlap", [False, True])
def test_fewer_photos_than_neighbours_get_every_pair(choice, count, overlap):
    fixes = [(1.0, 2.0, 3.0)] + [None] * (count - 1)
    tried = tried_pairs(choice, meaningless_looks(count), np.full((count, count), overlap), 12, fixes)
    assert tried == set(combinations(range(count), 2))


def test_rendered_photos_look_most_like_their_neighbours():
    features = rendered()[1]
    blank = detect_features(np.zeros((60, 80), np.uint8), None, (80, 60), FeatureOptions())
    looks = global_descriptors([*features, blank].__getitem__, len(features) + 1)
    assert length(looks[:-1]) == pytest.approx(1, abs=0.1) and not looks[-1].any()
    likeness = looks[:-1] @ looks[:-1].T - 2 * np.eye(len(features))
    assert np.abs(likeness.argmax(axis=1) - np.arange(len(features))).max() <= 2


def test_a_small_set_tries_every_pair_of_a_weak_photo_and_not_of_the_others():
    size, tried = 60, set()
    descriptors = np.eye(size)
    rounds = pair_rounds(photos_with([lens()], [0] * size), "retrieval", 6, lambda: descriptors)
    with suppress(StopIteration):
        pairs = next(rounds)
        while True:
            tried |= set(map(tuple, pairs.tolist()))
            pairs = rounds.send(np.where((pairs == 17).any(axis=1), 20, 500))
    assert sum(17 in pair for pair in tried) == size - 1
    assert len(tried) < size * (size - 1) // 4


def test_a_pair_is_skipped_only_between_photos_that_are_rich_in_partners_and_share_some():
    def clique(photos):
        return np.array([pair for pair in combinations(photos, 2) if pair != (0, 1)])

    rich = np.vstack([clique(range(10)), clique(range(10, 20)), [[2, 20], [3, 20], [4, 20], [9, 10]]])
    redundant, closes_a_loop, holds_a_weak_photo = [0, 1], [0, 19], [0, 20]
    candidates = np.array([redundant, closes_a_loop, holds_a_weak_photo])
    assert without_redundant(candidates, rich, 21).tolist() == [closes_a_loop, holds_a_weak_photo]
