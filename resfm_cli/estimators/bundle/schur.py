"""The Schur complement that eliminates the points (Triggs and others, "Bundle Adjustment", 2000).

With Jᵢ the Jacobian of observation i by its photo's unknowns, and Qᵢ that by its point, whitened so that
Σ QᵢᵀQᵢ over a track is the identity, two observations of one track add to their photos' block

    Jᵢᵀ·(δᵢⱼ·I − Qᵢ·Qⱼᵀ)·Jⱼ

The sum has one order, so the result does not depend on threads.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from resfm_cli.geometry.graphs import find_edges
from resfm_cli.jit.kernel_values import Array, Value
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats, group_indices

_TABLE_UP_TO_PHOTOS = 2000


class Schur:
    def __init__(self, tracks: Tracks, photo_count: int) -> None:
        self.edges = shared_tracks(tracks, photo_count)[0]
        self.pairs = np.vstack([np.arange(photo_count)[:, None].repeat(2, axis=1), self.edges])
        first, second = tracks.row_pairs(photo_count)
        swapped = tracks.image[first] > tracks.image[second]
        self._first, self._second = (
            np.append(np.arange(len(tracks)), np.where(swapped, one, other)).astype(np.int32)
            for one, other in ((second, first), (first, second))
        )
        images = tracks.image[self._first], tracks.image[self._second]
        if photo_count <= _TABLE_UP_TO_PHOTOS:
            table = np.zeros((photo_count, photo_count), np.int32)
            table[tuple(self.pairs.T)] = np.arange(len(self.pairs))
            self._block = table[images]
        else:
            self._block = find_edges(self.pairs, *images).astype(np.int32)

    def blocks(self, by_photo: Floats, by_point: Floats) -> Floats:
        """One for each of `pairs`, from J as (observations, 2, width) and Q as (observations, 2, 3)."""
        width = by_photo.shape[2]
        blocks = np.zeros((len(self.pairs), width, width))
        rows = self._first, self._second, self._block
        try:
            _kernel(width)(len(self._block), len(by_photo), *rows, by_photo, by_point, blocks)
        except KernelError:
            for block, members in group_indices(self._block):
                first, second = self._first[members], self._second[members]
                own = np.eye(2) * (first == second)[:, None, None]
                mixed = (own - by_point[first] @ by_point[second].swapaxes(1, 2)) @ by_photo[second]
                blocks[block] = by_photo[first].reshape(-1, width).T @ mixed.reshape(-1, width)
        return blocks


@cache
def _kernel(width: int) -> Callable[..., None]:
    def add_blocks(write: Writer, count: Value, own_count: Value, *arrays: Array) -> None:
        first, second, block, by_photo, by_point, blocks = arrays
        with write.loop(0, count) as pair:
            here, there = by_photo.after(first[pair] * 2 * width), by_photo.after(second[pair] * 2 * width)
            left, right = by_point.after(first[pair] * 6), by_point.after(second[pair] * 6)
            rows, mixed = [there.vector(axis * width, width) for axis in (0, 1)], []
            for axis in (0, 1):
                terms = [[left[3 * axis + k] * right[3 * other + k] for k in range(3)] for other in (0, 1)]
                products = [x + y + z for x, y, z in terms]
                products[axis] = (pair < own_count).where(products[axis] - 1, products[axis])
                mixed.append(products[0] * rows[0] + products[1] * rows[1])
            total = blocks.after(block[pair] * width * width)
            with write.loop(0, width) as row:
                at = row * width
                total[at] = total.vector(at, width) - here[row] * mixed[0] - here[row + width] * mixed[1]

    return Kernel(add_blocks)
