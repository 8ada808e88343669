"""The Schur complement that eliminates the points (Triggs and others, "Bundle Adjustment", 2000).

With Jᵢ the Jacobian of observation i by its photo's unknowns, and Qᵢ that by its point, whitened so that
Σ QᵢᵀQᵢ over a track is the identity, two observations of one track add to their photos' block

    Jᵢᵀ·(δᵢⱼ·I − Qᵢ·Qⱼᵀ)·Jⱼ

The sum has one order, so the result does not depend on threads.
"""

import weakref

import numpy as np

from resfm_cli.jit.kernel_values import Array, Value
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.jit.rows import Numbers
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats, Ints, group_indices
from resfm_cli.util.parallel import on_spare_cores

_TABLE_UP_TO_PHOTOS = 2000
_ROWS_IN_A_BLOCK = 10_000
_PAIRS_IN_A_PART, _MOST_PARTS = 25_000, 64

_kept: dict[tuple[int, int], "Schur"] = {}


class Schur:
    def __init__(self, tracks: Tracks, photo_count: int) -> None:
        self.edges = shared_tracks(tracks, photo_count)[0]
        self.pairs = np.vstack([np.arange(photo_count)[:, None].repeat(2, axis=1), self.edges])
        keys, numbers = self.edges[:, 0] * photo_count + self.edges[:, 1], None
        if photo_count <= _TABLE_UP_TO_PHOTOS:
            numbers = np.zeros(photo_count**2, np.int32)
            numbers[keys] = np.arange(len(keys))

        def terms(rows: slice) -> Ints:
            """Each term's two observations, and its block."""
            image, own = tracks.image[rows].astype(np.int64), np.arange(rows.start, rows.stop)
            first, second = Tracks(
                image, tracks.track[rows] - tracks.track[rows.start], tracks.xy[rows]
            ).row_pairs(photo_count)
            swapped = image[first] > image[second]
            first, second = np.where(swapped, second, first), np.where(swapped, first, second)
            key = image[first] * photo_count + image[second]
            block = photo_count + (np.searchsorted(keys, key) if numbers is None else numbers[key])
            return np.hstack([[own, own, image], [own[first], own[second], block]], dtype=np.int32)

        table = np.hstack(
            [np.zeros((3, 0), np.int32), *on_spare_cores(terms, tracks.blocks(_ROWS_IN_A_BLOCK))]
        )
        # A part holds all blocks of some photos, so no two parts write to one block.
        photo = self.pairs[:, 0].astype(np.int32)[table[2]]
        before = np.cumsum(np.bincount(photo, minlength=photo_count))
        part = (before // max(_PAIRS_IN_A_PART, len(photo) // _MOST_PARTS + 1)).astype(np.uint8)
        self._parts = [table.take(members, 1) for _, members in group_indices(part[photo])]

    @staticmethod
    def of(tracks: Tracks, photo_count: int) -> "Schur":
        """Kept while the tracks live: an adjustment and the tests of its lens all have the same."""
        key = id(tracks), photo_count
        if (schur := _kept.get(key)) is None:
            schur = _kept[key] = Schur(tracks, photo_count)
            weakref.finalize(tracks, _kept.pop, key, None)
        return schur

    def blocks(self, by_photo: Floats, by_point: Floats) -> Floats:
        """One for each of `pairs`, from J as (rows, height, width) and Q as (rows, height, 3)."""
        height, width = by_photo.shape[1:]
        blocks = np.zeros((len(self.pairs), width, width))

        def add(part: Ints) -> None:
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
