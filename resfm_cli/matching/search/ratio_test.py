"""Lowe's ratio test, both ways: of several queries that claim one keypoint, the nearest must pass it too."""

import numpy as np

from resfm_cli.jit.kernel_values import Array, Value, Variable
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.matching.root_sift import DESCRIPTOR_NORM
from resfm_cli.matching.search.layout import NO_SCORE, Layout, Nearest
from resfm_cli.util.arrays import Ints

_TOO_FAR = int((0.7 * DESCRIPTOR_NORM) ** 2) + 1  # A squared distance, like all here.
_UNCLAIMED = 2**30


def distinct_matches(queries: Layout, stored: Layout, found: Nearest, ratio: float) -> Ints:
    """(matches, 2) keypoints of `queries` and of `stored`, each used once."""
    norms, limit = queries.squared_norms, np.array([ratio**2])
    claims = np.full((len(stored.keypoint) + 1, 2), _UNCLAIMED, np.int32)  # The two nearest, for each slot.
    (distance, passed), count = np.empty((2, len(norms)), np.int32), np.empty(1, np.int32)
    try:
        _test(len(norms), limit, norms, *found, claims, distance, passed, count)
        query: Ints = passed[: count[0]]
    except KernelError:
        best, second, slot = (values[:-1] for values in found)
        distance = np.maximum(norms - 2 * best, 0)
        distinct = (distance < limit * (norms - 2 * second)) & (best > second) & (second > NO_SCORE)
        query = np.flatnonzero(distinct & (distance < _TOO_FAR))
        query = query[np.lexsort((distance[query], slot[query]))]
        alone = np.diff(slot[query], prepend=-1, append=-1) != 0
        clear = distance[query] < limit * distance[np.roll(query, -1)]
        query = np.sort(query[alone[:-1] & (alone[1:] | clear)])
    matches = np.empty((len(query), 2), np.int32)
    matches[:, 0], matches[:, 1] = query, stored.keypoint[found.slot[query]]
    return matches


@Kernel
def _test(write: Writer, queries: Value, limit: Array, norms: Array, *arrays: Array) -> None:
    best, second, slot, claims, distance, passed, count = arrays
    with write.loop(0, queries) as query:
        nearest, runner_up = (norms[query] - 2 * best[query]).max(0), norms[query] - 2 * second[query]
        distinct = (nearest.as_double() < limit[0] * runner_up.as_double()) & (nearest < _TOO_FAR)
        distinct &= (best[query] > second[query]) & (second[query] > NO_SCORE)
        distance[query] = own = distinct.where(nearest, _UNCLAIMED)
        rivals = claims.after(2 * slot[query])
        rivals[0], rivals[1] = rivals[0].min(own), rivals[1].min(rivals[0].max(own))
    kept = Variable(write.number(0))
    with write.loop(0, queries) as query:
        own, rival = distance[query], claims[2 * slot[query] + 1]
        passed[kept.value] = query  # Overwritten unless it passes.
        kept.value = (own.as_double() < limit[0] * rival.as_double()).where(kept.value + 1, kept.value)
    count[0] = kept.value
