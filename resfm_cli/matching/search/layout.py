"""Descriptors arranged cell by cell, as the search kernels read them.

The score of stored descriptor b for query a is a·b − ⌊|b|²/2⌋, so the highest is the nearest.
Scores are whole numbers, so every kernel gives the same result.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from resfm_cli.jit.kernel_values import LANES, Array, Value, sums_of
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.util.arrays import Bytes, Ints, ranges, starts_of

QUERY_BLOCK = 32
STORED_BLOCK = 8
WORDS = 32  # Of four bytes, in a descriptor.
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

    source: Bytes  # (count, 128) in the keypoints' order.
    keypoint: Ints  # For each slot; `count` in padding.
    bounds: Ints  # (cells + 1,) where each cell's slots begin.

    @staticmethod
    def of(descriptors: Bytes, cells: Ints, cell_count: int, block: int) -> "Layout":
        """`cells` is (descriptors, copies): each descriptor goes into those of its cells that exist."""
        flat = cells.ravel().astype(np.uint8)
        sizes = np.bincount(flat, minlength=cell_count)[:cell_count]
        padded = -(-sizes // block) * block
        keypoint = np.full(int(padded.sum()), len(descriptors), np.int32)
        order = np.argsort(flat, kind="stable")[: sizes.sum()]
        keypoint[ranges(starts_of(padded), sizes)] = order // cells.shape[1]
        bounds = np.append(0, np.cumsum(padded)).astype(np.int32)
        return Layout(np.ascontiguousarray(descriptors), keypoint, bounds)

    @property
    def count(self) -> int:
        return len(self.source)

    @cached_property
    def descriptors(self) -> Bytes:
        """(slots, 128)"""
        arranged = self.source.take(self.keypoint, axis=0, mode="clip")
        arranged[self.keypoint == self.count] = 0
        return arranged

    @cached_property
    def squared_norms(self) -> Ints:
        """In the keypoints' order."""
        norms = np.empty(self.count, np.int32)
        try:
            _square(self.count, self.source, norms)
        except KernelError:
            norms[:] = np.square(self.source, dtype=np.int32).sum(axis=1)
        return norms

    @cached_property
    def bias(self) -> Ints:
        return np.append(-(self.squared_norms // 2), np.int32(NO_SCORE))[self.keypoint]

    @cached_property
    def interleaved(self) -> Ints:
        """Query blocks with their descriptors side by side, four bytes of each at a time. For kernels."""
        words = np.empty((len(self.keypoint) // QUERY_BLOCK, WORDS, QUERY_BLOCK), np.int32)
        _interleave(len(words), self.count, self.source.view(np.int32), self.keypoint, words)
        return words

    @cached_property
    def cell_of_block(self) -> Ints:
        return np.repeat(np.arange(len(self.bounds) - 1, dtype=np.int32), np.diff(self.bounds) // QUERY_BLOCK)


@Kernel
def _square(write: Writer, count: Value, descriptors: Array, norms: Array) -> None:
    with write.loop(0, count) as row:
        own = descriptors.after(row.as_long() * 128)
        first, *others = (own.vector(at).as_float() for at in range(0, 128, LANES))
        norms[row] = sums_of([sum((each * each for each in others), first * first)]).lane(0).as_int()


@Kernel
def _interleave(write: Writer, blocks: Value, count: Value, *arrays: Array) -> None:
    """Padding repeats the last descriptor. What it finds goes to the spare entry of `Nearest`."""
    source, keypoint, words = arrays
    with write.loop(0, blocks) as block, write.loop(0, QUERY_BLOCK) as lane:
        own = source.after(keypoint[block * QUERY_BLOCK + lane].min(count - 1) * WORDS)
        column = words.after(block.as_long() * (WORDS * QUERY_BLOCK)).after(lane)
        for word in range(WORDS):
            column[word * QUERY_BLOCK] = own[word]
