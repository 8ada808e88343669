"""Descriptor search by matrix products, for any CPU."""

from collections.abc import Iterator

import numpy as np

from resfm_cli.matching.search.layout import NO_SCORE, Layout, Nearest
from resfm_cli.util.arrays import Ints

_MOST_QUERIES = 1024  # Bounds the score matrix of an exact search.


def search_with_blas(queries: Layout, stored: Layout) -> Nearest:
    nearest = Nearest.none(queries.count)
    targets, bias = stored.descriptors.astype(np.float32), stored.bias.astype(np.float32)
    for rows, columns in products(queries, stored):
        scores = queries.descriptors[rows].astype(np.float32) @ targets[columns].T
        scores += bias[columns]
        each, slot = np.arange(len(scores)), scores.argmax(axis=1)
        best = scores[each, slot]
        scores[each, slot] = NO_SCORE
        merge(nearest, queries.keypoint[rows], Nearest(best, scores.max(axis=1), slot + columns.start))
    return nearest


def products(queries: Layout, stored: Layout) -> Iterator[tuple[slice, slice]]:
    """The slots of queries and stored descriptors that must be compared."""
    for cell in np.flatnonzero(np.diff(stored.bounds)):
        end = int(queries.bounds[cell + 1])
        for start in range(queries.bounds[cell], end, _MOST_QUERIES):
            yield (
                slice(start, min(start + _MOST_QUERIES, end)),
                slice(*stored.bounds[cell : cell + 2].tolist()),
            )


def merge(nearest: Nearest, query: Ints, found: Nearest) -> None:
    """Fold one cell's results into those so far."""
    before = nearest.best[query]
    runner_up = np.maximum(np.minimum(before, found.best), found.second)
    nearest.second[query] = np.maximum(nearest.second[query], runner_up)
    nearest.slot[query] = np.where(found.best > before, found.slot, nearest.slot[query])
    nearest.best[query] = np.maximum(before, found.best)
