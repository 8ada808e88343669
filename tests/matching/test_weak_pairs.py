import numpy as np
import pytest

from resfm_cli.matching.weak_pairs import weak_pairs
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.util.arrays import unit

SIZE = 1000
DESCRIPTORS = unit(np.random.default_rng(0).normal(size=(SIZE, 64)))


def chain(size, reach=10, without=()):
    pairs = [
        PairMatches(first, second, np.zeros((100 - second + first, 2), np.int32))
        for first in range(size)
        for second in range(first + 1, min(first + reach, size))
        if first not in without and second not in without
    ]
    return Matches([], pairs)


def test_a_lost_photo_meets_its_neighbours_and_its_likeness_and_little_else_is_matched():
    descriptors = DESCRIPTORS.copy()
    descriptors[20] = descriptors[500]
    pairs = weak_pairs((np.arange(SIZE) == 500).astype(int), chain(SIZE, without=[500]), lambda: descriptors)
    assert {20, 497, 498, 499, 501, 502, 503} <= set(pairs[(pairs == 500).any(axis=1)].ravel())
    assert [498, 499] in pairs.tolist() and len(pairs) < 80


@pytest.mark.parametrize("part_size", [1, 10, 500])
def test_the_pairs_are_bounded_however_many_photos_are_weak(part_size):
    pairs = weak_pairs(np.arange(SIZE) // part_size, chain(SIZE), lambda: DESCRIPTORS)
    assert 0 < len(pairs) < (4500 if part_size < 500 else 1000)
    assert (pairs[:, 0] < pairs[:, 1]).all() and len(np.unique(pairs, axis=0)) == len(pairs)


def test_among_few_photos_a_lost_one_meets_all_without_retrieval():
    pairs = weak_pairs((np.arange(12) == 5).astype(int), chain(12, without=[5]), None)
    assert set(pairs[(pairs == 5).any(axis=1)].ravel()) == set(range(12))
