"""Nearest neighbours between two photos' descriptors, with the ratio test."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from resfm_cli.matching.features import Features
from resfm_cli.matching.options import MatchOptions
from resfm_cli.matching.search.blas_kernel import search_with_blas
from resfm_cli.matching.search.cells import CELL_COUNT
from resfm_cli.matching.search.layout import QUERY_BLOCK, STORED_BLOCK, Layout, Nearest
from resfm_cli.matching.search.ratio_test import distinct_matches
from resfm_cli.util.arrays import Ints

Kernel = Callable[[Layout, Layout], Nearest]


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
        self._ratio = options.ratio

    def match(self, stored: Layout, found: Nearest) -> Ints:
        """(matches, 2) keypoints here and in `stored`, each used once, from a search for `queries`."""
        return distinct_matches(self.queries, stored, found, self._ratio)
