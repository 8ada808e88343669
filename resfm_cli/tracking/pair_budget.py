"""Which pairs deserve a relative pose, when there are more than the view graph needs."""

import numpy as np

from resfm_cli.scene.arrays import Ints
from resfm_cli.scene.graphs import adjacency, strongest_forest


def choose_pairs(edges: Ints, strength: Ints, photo_count: int, per_photo: int) -> Ints:
    """Indices of about `per_photo` × photos edges that keep every group of photos well linked."""
    budget = per_photo * photo_count
    if len(edges) <= budget:
        return np.arange(len(edges))
    chosen = np.zeros(len(edges), bool)
    for _ in range(per_photo * 3 // 4):
        rest = np.flatnonzero(~chosen)
        chosen[rest[strongest_forest(edges[rest], strength[rest], photo_count)]] = True
    # The rest goes first to pairs that close a loop: those with no neighbour in common so far.
    linked = adjacency(edges[chosen], photo_count)
    linked = linked + linked.T
    rest = np.flatnonzero(~chosen)
    near = (linked @ linked)[edges[rest, 0], edges[rest, 1]] > 0
    chosen[rest[np.lexsort((-strength[rest], near))[: budget - chosen.sum()]]] = True
    return np.flatnonzero(chosen)
