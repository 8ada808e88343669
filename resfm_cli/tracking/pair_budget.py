"""Which pairs deserve a relative pose, when there are more than the view graph needs."""

import numpy as np
import scipy

from resfm_cli.geometry.graphs import adjacency, maximum_spanning_forest
from resfm_cli.util.arrays import Ints, spaced_indices

_LONG_LOOP_STEPS = 6


def choose_pairs(edges: Ints, strength: Ints, photo_count: int, per_photo: int) -> Ints:
    """Indices of about `per_photo` × photos edges that keep every group of photos well linked."""
    budget = per_photo * photo_count
    if len(edges) <= budget:
        return np.arange(len(edges))
    chosen = np.zeros(len(edges), bool)
    for _ in range(per_photo * 3 // 4):
        rest = np.flatnonzero(~chosen)
        chosen[rest[maximum_spanning_forest(edges[rest], strength[rest], photo_count)]] = True
    # The rest goes first to pairs that close a long loop, then to those with no neighbour in common.
    linked = adjacency(edges[chosen], photo_count)
    linked = linked + linked.T
    rest = np.flatnonzero(~chosen)
    near = (linked @ linked)[edges[rest, 0], edges[rest, 1]] > 0
    # Steps from a few photos bound the steps between any two, without a photos × photos table.
    steps = scipy.sparse.csgraph.shortest_path(
        linked, unweighted=True, indices=spaced_indices(photo_count, 16)
    ).clip(max=1e6)
    far = np.abs(steps[:, edges[rest, 0]] - steps[:, edges[rest, 1]]).max(axis=0) >= _LONG_LOOP_STEPS
    chosen[rest[np.lexsort((-strength[rest], near, ~far))[: budget - chosen.sum()]]] = True
    return np.flatnonzero(chosen)
