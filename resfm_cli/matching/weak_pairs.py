"""Which pairs deserve a second, generous pass: those that might tie a weakly held photo to the rest."""

from collections.abc import Callable

import numpy as np

from resfm_cli.matching.pair_choice import top_pairs
from resfm_cli.scene.matches import Matches
from resfm_cli.util.arrays import Floats, Ints, rank_within, spaced_indices

_SMALL_PART = 8  # Photos. Of a larger part, only those at its edge are weak.
_MOST_WEAK_PHOTOS = 100
_ALL_PARTNERS_UP_TO_PHOTOS = 30
_WINDOW, _RETRIEVED, _VERIFIED = 3, 5, 6


def weak_pairs(part: Ints, matches: Matches, describe: Callable[[], Floats]) -> Ints:
    """`part` numbers the firmly linked sets of photos, from the largest."""
    size, edges = len(part), matches.edges
    in_order = np.column_stack([np.arange(size - 1), np.arange(1, size)])
    near = np.vstack([edges, in_order])
    weak = np.union1d(
        near[part[near[:, 0]] != part[near[:, 1]]], np.flatnonzero(np.bincount(part)[part] <= _SMALL_PART)
    )
    weak = weak[spaced_indices(len(weak), _MOST_WEAK_PHOTOS)]
    window = size if size <= _ALL_PARTNERS_UP_TO_PHOTOS else _WINDOW
    steps = np.arange(-window, window + 1)
    pairs = np.column_stack([weak.repeat(len(steps)), (weak[:, None] + steps).ravel() % size])
    if size > _ALL_PARTNERS_UP_TO_PHOTOS:
        descriptors = describe()

        def likeness(rows: Ints) -> Floats:
            return np.where(part[rows, None] == part, -np.inf, descriptors[rows] @ descriptors.T)

        pairs = np.vstack([pairs, top_pairs(weak, likeness, _RETRIEVED)])
    pairs = pairs[part[pairs[:, 0]] != part[pairs[:, 1]]]
    # Points need three views, so the photos on either side are matched again with their own partners.
    ends = edges.ravel()
    strongest = rank_within(ends, -matches.counts.repeat(2)) < _VERIFIED
    again = edges[(strongest & np.isin(ends, np.union1d(weak, pairs))).reshape(-1, 2).any(axis=1)]
    return np.unique(np.sort(np.vstack([pairs, again]), axis=1), axis=0)
