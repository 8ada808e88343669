"""Graphs whose nodes are photos. Edges are (edges, 2) arrays without repeats."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy

from resfm_cli.util.arrays import Floats, Ints


def adjacency(edges: Ints, size: int, values: Floats | None = None) -> Any:
    values = np.ones(len(edges)) if values is None else values
    return scipy.sparse.csr_array(
        (values, (edges[:, 0].astype(np.int32), edges[:, 1].astype(np.int32))), (size, size)
    )


def connected_components(edges: Ints, size: int) -> Ints:
    """Each node's component, numbered from the largest."""
    return components_of_blocks([edges], size)


def components_of_blocks(blocks: Iterable[Ints], size: int) -> Ints:
    """`connected_components`, for more edges than memory holds at once."""
    labels = None
    for edges in blocks:
        if labels is not None:
            edges = labels.take(edges)
            edges = edges.compress(edges[:, 0] != edges[:, 1], 0)
        merged = scipy.sparse.csgraph.connected_components(adjacency(edges, size), directed=False)[1]
        labels = merged if labels is None else merged.take(labels)
    labels = np.arange(size) if labels is None else labels
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def maximum_spanning_forest(edges: Ints, strength: Floats, size: int) -> Ints:
    """The edges of a maximum spanning forest, as indices, strongest first."""
    order = np.argsort(-strength, kind="stable")
    ranks = adjacency(edges[order], size, np.arange(1.0, len(order) + 1))
    return order[np.sort(scipy.sparse.csgraph.minimum_spanning_tree(ranks).data).astype(np.int64) - 1]


def walk(edges: Ints, size: int, root: int) -> tuple[Ints, Ints]:
    """The nodes that `root` reaches, nearest first, and every node's parent."""
    return scipy.sparse.csgraph.breadth_first_order(adjacency(edges, size), root, directed=False)


def steps_from(edges: Ints, size: int, sources: Ints) -> Ints:
    """How many edges lie between each node and the nearest source; `size` where no path does."""
    steps = scipy.sparse.csgraph.dijkstra(
        adjacency(edges, size), directed=False, indices=sources, unweighted=True, min_only=True
    )
    return np.minimum(steps, size).astype(np.int64)


def cut_vertices(edges: Ints, size: int, root: int) -> Iterator[tuple[int, Ints]]:
    """Each node through which alone `root` reaches some others, and those (Hopcroft and Tarjan, 1973)."""
    both_ways = np.vstack([edges, edges[:, ::-1]])
    order, parent = scipy.sparse.csgraph.depth_first_order(adjacency(both_ways, size), root)
    place, below = np.zeros(size, np.int64), np.ones(size, np.int64)
    place[order] = np.arange(len(order))
    earliest = place.copy()  # That a node's branch has an edge to.
    np.minimum.at(earliest, both_ways[:, 0], place[both_ways[:, 1]])
    for node in order[:0:-1].tolist():
        above = int(parent[node])
        earliest[above], below[above] = min(earliest[above], earliest[node]), below[above] + below[node]
        if earliest[node] >= place[above] and below[node] < len(order) - 1:
            yield above, order[place[node] : place[node] + below[node]]


def find_edges(edges: Ints, first: Ints, second: Ints) -> Ints:
    """The index of the edge between each two nodes, in either direction; -1 where there is none."""

    def key(one: Ints, other: Ints) -> Ints:
        return np.minimum(one, other).astype(np.int64) << 32 | np.maximum(one, other)

    return find(key(edges[:, 0], edges[:, 1]), key(first, second))


def find(keys: Ints, wanted: Ints) -> Ints:
    """Where each wanted value is in `keys`; -1 where it is not."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)
