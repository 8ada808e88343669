"""The Schur complement that eliminates the points (Triggs and others, "Bundle Adjustment", 2000).

With Jᵢ the Jacobian of observation i by its photo's unknowns, and Qᵢ that by its point, whitened so that
Σ QᵢᵀQᵢ over a track is the identity, two observations of one track add to their photos' block

    Jᵢᵀ·(δᵢⱼ·I − Qᵢ·Qⱼᵀ)·Jⱼ

The sum has one order, so the result does not depend on threads.
"""

import numpy as np

from resfm_cli.geometry.graphs import find_edges
from resfm_cli.jit.kernel_values import Array, Value
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.jit.rows import Numbers
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats, Ints, group_indices
from resfm_cli.util.parallel import on_spare_cores

_TABLE_UP_TO_PHOTOS = 2000
_PAIRS_IN_A_PART, _MOST_PARTS = 25_000, 64


class Schur:
    def __init__(self, tracks: Tracks, photo_count: int) -> None:
        self.edges = shared_tracks(tracks, photo_count)[0]
        self.pairs = np.vstack([np.arange(photo_count)[:, None].repeat(2, axis=1), self.edges])
        first, second = (
            np.append(np.arange(len(tracks)), rows).astype(np.int32) for rows in tracks.row_pairs(photo_count)
        )
        swapped = tracks.image[first] > tracks.image[second]
        if swapped.any():
            first, second = np.where(swapped, second, first), np.where(swapped, first, second)
        images = tracks.image[first], tracks.image[second]
        if photo_count <= _TABLE_UP_TO_PHOTOS:
            table = np.zeros(photo_count**2, np.int32)
            table[self.pairs @ (photo_count, 1)] = np.arange(len(self.pairs))
            block = table[images[0] * photo_count + images[1]]
        else:
            block = find_edges(self.pairs, *images).astype(np.int32)
        # A part holds all blocks of some photos, so no two parts write to one block.
        before = np.cumsum(np.bincount(images[0], minlength=photo_count))
        part = before // max(_PAIRS_IN_A_PART, len(first) // _MOST_PARTS + 1)
        self._parts = [(first[rows], second[rows], block[rows]) for _, rows in group_indices(part[images[0]])]

    def blocks(self, by_photo: Floats, by_point: Floats) -> Floats:
        """One for each of `pairs`, from J as (rows, height, width) and Q as (rows, height, 3)."""
        height, width = by_photo.shape[1:]
        blocks = np.zeros((len(self.pairs), width, width))

        def add(part: tuple[Ints, Ints, Ints]) -> None:
            try:
                Kernel(_add_blocks, height, width)(len(part[0]), *part, by_photo, by_point, blocks)
            except KernelError:
                for block, members in group_indices(part[2]):
                    first, second = part[0][members], part[1][members]
                    own = np.eye(height) * (first == second)[:, None, None]
                    mixed = (own - by_point[first] @ by_point[second].swapaxes(1, 2)) @ by_photo[second]
                    blocks[block] = by_photo[first].reshape(-1, width).T @ mixed.reshape(-1, width)

        on_spare_cores(add, self._parts)
        return blocks


def _add_blocks(height: int, width: int, write: Writer, count: Value, *arrays: Array) -> None:
    first, second, block, by_photo, by_point, blocks = arrays

    def table(array: Array, columns: int) -> Numbers:
        return np.array([array[entry] for entry in range(height * columns)]).reshape(height, columns)

    with write.loop(0, count) as pair:
        rows = first[pair].as_long(), second[pair].as_long()
        here, there = (by_photo.after(row * (height * width)) for row in rows)
        left, right = (table(by_point.after(row * (height * 3)), 3) for row in rows)
        products, own = left @ right.T, abs(rows[0] - rows[1]) < 1
        for axis in range(height):
            products[axis, axis] = own.where(products[axis, axis] - 1, products[axis, axis])
        mixed = products @ np.array([there.vector(axis * width, width) for axis in range(height)])
        total = blocks.after(block[pair].as_long() * (width * width))
        with write.loop(0, width) as row:
            column = np.array([here[row + axis * width] for axis in range(height)])
            total[row * width] = total.vector(row * width, width) - column @ mixed
