"""Nearest neighbours between two photos' descriptors, with the ratio test."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from resfm_cli.matching.features import Features
from resfm_cli.matching.options import MatchOptions
from resfm_cli.matching.root_sift import DESCRIPTOR_NORM
from resfm_cli.matching.search.blas_kernel import search_with_blas
from resfm_cli.matching.search.cells import CELL_COUNT
from resfm_cli.matching.search.layout import NO_SCORE, QUERY_BLOCK, STORED_BLOCK, Layout, Nearest
from resfm_cli.util.arrays import Ints

Kernel = Callable[[Layout, Layout], Nearest]

_MAX_SQUARED_DISTANCE = (0.7 * DESCRIPTOR_NORM) ** 2


@cache
def choose_kernel() -> Kernel:
    """The fastest for this CPU that compiles."""
    from resfm_cli.jit.kernels import KernelError
    from resfm_cli.matching.search.vector_kernel import search_with_vectors, supported_instruction_sets

    nothing = Layout.of(np.zeros((0, 128), np.uint8), np.zeros((0, 1), np.uint8), CELL_COUNT, QUERY_BLOCK)
    for instruction_set in supported_instruction_sets():
        with suppress(KernelError):
            search_with_vectors(nothing, nothing, instruction_set)
            return partial(search_with_vectors, instruction_set=instruction_set)
    return search_with_blas


def stored_layout(features: Features, options: MatchOptions) -> Layout:
    if options.search == "cells":
        return features.by_cell
    return Layout.of(features.descriptors, np.zeros((len(features), 1), np.uint8), CELL_COUNT, STORED_BLOCK)


class Searcher:
    """One photo's descriptors, arranged once to be looked up in many other photos."""

    def __init__(self, features: Features, options: MatchOptions) -> None:
        if options.search == "cells":
            cells = features.probed_cells(options.probes)
        else:
            cells = np.zeros((len(features), 1), np.uint8)
        self.queries = Layout.of(features.descriptors, cells, CELL_COUNT, QUERY_BLOCK)
        self._norms = self.queries.squared_norms
        self._ratio = options.ratio

    def match(self, stored: Layout, found: Nearest) -> Ints:
        """(matches, 2) keypoints here and in `stored`, each used once, from a search for `queries`."""
        best, second = found.best[:-1], found.second[:-1]
        nearest, runner_up = np.maximum(self._norms - 2 * best, 0), self._norms - 2 * second
        distinct = (nearest < self._ratio**2 * runner_up) & (best > second) & (second > NO_SCORE)
        query = np.flatnonzero(distinct & (nearest < _MAX_SQUARED_DISTANCE))
        # One sort of whole numbers orders them by slot, then distance, then query.
        claims = np.sort(
            found.slot[query].astype(np.int64) << 40 | nearest[query].astype(np.int64) << 24 | query
        )
        slot, nearest = claims >> 40, claims >> 24 & 0xFFFF
        # Of several queries that claim one keypoint, the nearest must pass the ratio test too.
        alone = slot[1:] != slot[:-1]
        keep = np.ones(len(claims), bool)
        keep[1:] = alone
        keep[:-1] &= alone | (nearest[:-1] < self._ratio**2 * nearest[1:])
        query = np.sort(claims[keep] & 0xFFFFFF)
        return np.stack([query, stored.keypoint[found.slot[query]]], axis=1, dtype=np.int32)
