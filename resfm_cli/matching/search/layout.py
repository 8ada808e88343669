"""Descriptors arranged cell by cell, as the search kernels read them.

The score of stored descriptor b for query a is a·b − ⌊|b|²/2⌋, so the highest is the nearest.
Scores are whole numbers, so every kernel gives the same result.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from resfm_cli.util.arrays import Bytes, Ints, ranges, starts_of

QUERY_BLOCK = 32
STORED_BLOCK = 8
NO_SCORE = -(2**23)


class Nearest(NamedTuple):
    """For each query, and one spare entry that padding writes to."""

    best: Ints
    second: Ints
    slot: Ints  # Where the best lies in the stored layout.

    @staticmethod
    def none(queries: int) -> "Nearest":
        best, second, slot = (np.full(queries + 1, value, np.int32) for value in (NO_SCORE, NO_SCORE, 0))
        return Nearest(best, second, slot)


@dataclass(frozen=True)
class Layout:
    """Each cell's descriptors lie together, padded with zeros to whole blocks."""

    descriptors: Bytes  # (slots, 128)
    keypoint: Ints  # For each slot; `count` in padding.
    bounds: Ints  # (cells + 1,) where each cell's slots begin.
    count: int

    @staticmethod
    def of(descriptors: Bytes, cells: Ints, cell_count: int, block: int) -> "Layout":
        """`cells` is (descriptors, copies): each descriptor goes into those of its cells that exist."""
        flat = cells.ravel().astype(np.uint8)
        sizes = np.bincount(flat, minlength=cell_count)[:cell_count]
        padded = -(-sizes // block) * block
        keypoint = np.full(int(padded.sum()), len(descriptors), np.int32)
        order = np.argsort(flat, kind="stable")[: sizes.sum()]
        keypoint[ranges(starts_of(padded), sizes)] = order // cells.shape[1]
        arranged = np.vstack([descriptors, np.zeros((1, 128), np.uint8)]).take(keypoint, axis=0)
        bounds = np.append(0, np.cumsum(padded)).astype(np.int32)
        return Layout(arranged, keypoint, bounds, len(descriptors))

    @cached_property
    def bias(self) -> Ints:
        half_norms = squared_norms(self.descriptors) // 2
        return np.where(self.keypoint < self.count, -half_norms, NO_SCORE).astype(np.int32)

    @cached_property
    def interleaved(self) -> Ints:
        """Query blocks with their descriptors side by side, four bytes of each at a time."""
        words = self.descriptors.view(np.int32).reshape(-1, QUERY_BLOCK, 32)
        return np.ascontiguousarray(words.transpose(0, 2, 1))

    @cached_property
    def cell_of_block(self) -> Ints:
        return np.repeat(np.arange(len(self.bounds) - 1, dtype=np.int32), np.diff(self.bounds) // QUERY_BLOCK)


def squared_norms(descriptors: Bytes) -> Ints:
    floats = descriptors.astype(np.float32)
    return np.einsum("ij,ij->i", floats, floats).astype(np.int32)
