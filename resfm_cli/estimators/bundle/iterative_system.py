"""A large reduced camera system S·x = b, by preconditioned conjugate gradients (PCG).

A factorisation fills in on a grid of photos, and its cost grows with the square of their number.

The preconditioner is two-level additive Schwarz: M⁻¹ = B⁻¹ + P·(PᵀSP)⁻¹·Pᵀ. B holds the blocks of S within
small groups of photos (block Jacobi). The coarse space P holds each cluster's similarity motions, and the
unknowns that photos share. See Toselli and Widlund, "Domain Decomposition Methods", 2005.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.jit.rows import Numbers, Picked, Summed, for_each_row
from resfm_cli.util.arrays import Floats, Ints, rank_within, sum_by
from resfm_cli.util.parallel import on_spare_cores, side_by_side

Solver = Callable[[Floats], Floats]

_PHOTOS_IN_A_CLUSTER, _MOST_CLUSTERS, _PHOTOS_IN_A_GROUP = 12, 300, 8
_RIDGE = 1e-8
_MAX_ITERATIONS = 300
_MOTIONS = 7


class Columns(NamedTuple):
    """Where the photos' unknowns lie in x, and how they follow a motion of the world."""

    of_photo: Ints  # (photos, width), and -1 for what is held.
    own: int  # So many belong to one photo each. The shared ones follow.
    centres: Floats
    centre_at: int  # The place of a photo's centre among its unknowns, and of its rotation below.
    rotation_at: int
    rotation_by_turn: Floats  # (photos, 3, 3): its rotation's unknowns, when the world turns.


class IterativeSystem:
    def __init__(
        self, pairs: Ints, blocks: Floats, columns: Columns, diagonal: Floats, damping: float = 0.0
    ) -> None:
        """`blocks` are those of the upper triangle. `diagonal` is added, and then Marquardt's damping."""
        order = np.argsort(pairs[:, 0], kind="stable")
        self._first, self._second = np.ascontiguousarray(pairs[order].T)
        self._columns, self._upper = columns, blocks.take(order, 0)
        self._upper[self._first == self._second] /= 2  # S = U + Uᵀ
        here, there = (columns.of_photo.take(side, 0) for side in (self._first, self._second))
        entries = 2 * np.einsum("nii->ni", self._upper) * (here == there)
        total = np.bincount(here.ravel() + 1, entries.ravel(), len(diagonal) + 1)[1:] + diagonal
        self._diagonal = diagonal + damping * total + 1e-12 * np.median(total) + 1e-30
        # Scaled to a unit diagonal, so that the residual weighs angles and lengths alike.
        self._scale = 1 / np.sqrt(total + self._diagonal - diagonal)
        cluster = self._clusters()
        self._motions = self._coarse_space(cluster)
        self._coarse, self._local = side_by_side(self._between_clusters, lambda: self._within_groups(cluster))

    def solve(self, sides: Floats, tolerance: float = 1e-6) -> Floats:
        """For each column of `sides`, to this relative residual."""
        scale, motions, back = self._scale, self._motions, self._motions.T

        def preconditioned(scaled: Floats) -> Floats:
            residual = scaled / scale
            return (self._local(residual) + motions @ self._coarse(back @ residual)) / scale

        matrix, inverse = (
            scipy.sparse.linalg.LinearOperator((len(scale),) * 2, product, dtype=float)
            for product in (lambda x: scale * self._times(scale * x), preconditioned)
        )

        def solved(side: Floats) -> Floats:
            found = scipy.sparse.linalg.cg(
                matrix, scale * side, rtol=tolerance, maxiter=_MAX_ITERATIONS, M=inverse
            )
            return scale * found[0]

        return np.column_stack(on_spare_cores(solved, sides.T))

    def _times(self, x: Floats) -> Floats:
        of_photo, sides = self._columns.of_photo, (self._first, self._second)
        spread = np.append(x, 0)[of_photo]
        above, below = for_each_row(
            _both_products,
            [self._upper, *(Picked(spread, side) for side in sides)],
            [Summed(spread.shape[1:], side, len(spread)) for side in sides],
        )
        return np.bincount(of_photo.ravel() + 1, (above + below).ravel(), len(x) + 1)[1:] + self._diagonal * x

    def _clusters(self) -> Ints:
        """Each photo joins the seed that the stiffest links lead to."""
        size, centre = len(self._columns.centres), self._columns.centre_at + np.arange(3)
        stiffness = np.abs(self._upper[:, centre, centre]).sum(axis=1) + 1e-30
        ends = self._first.astype(np.int32), self._second.astype(np.int32)
        lengths = scipy.sparse.csr_array((np.nan_to_num(1 / stiffness), ends), (size, size))
        seeds = np.random.default_rng(0).permutation(size)[::_PHOTOS_IN_A_CLUSTER][:_MOST_CLUSTERS]
        found = scipy.sparse.csgraph.dijkstra(lengths, False, seeds, return_predecessors=True, min_only=True)
        return np.unique(found[2], return_inverse=True)[1]

    def _coarse_space(self, cluster: Ints) -> Any:
        """P. For each cluster, how a translation, a rotation and a change of scale move its cameras."""
        of_photo, own, centres, centre_at, rotation_at, rotation_by_turn = self._columns
        count, shared = int(cluster.max()) + 1, len(self._diagonal) - own
        offset = centres - (sum_by(cluster, centres, count) / np.bincount(cluster)[:, None])[cluster]
        blocks = np.zeros((*of_photo.shape, _MOTIONS))
        blocks[:, centre_at : centre_at + 3] = np.dstack(
            [np.tile(np.eye(3), (len(cluster), 1, 1)), -cross_matrix(offset), offset]
        )
        blocks[:, rotation_at : rotation_at + 3, 3:6] = rotation_by_turn
        photo, place, motion = np.nonzero(blocks * (of_photo >= 0)[..., None])
        rows = np.append(of_photo[photo, place], own + np.arange(shared))
        motions = np.append(_MOTIONS * cluster[photo] + motion, _MOTIONS * count + np.arange(shared))
        shape = len(self._diagonal), _MOTIONS * (count + -(-shared // _MOTIONS))
        return scipy.sparse.csr_array(
            (np.append(blocks[photo, place, motion], np.ones(shared)), (rows, motions)), shape
        )

    def _within_groups(self, cluster: Ints) -> Solver:
        """B⁻¹. A large cluster is cut into groups, so that all blocks have one size."""
        of_photo, own = self._columns.of_photo, self._columns.own
        part, seat = np.divmod(rank_within(cluster, self._columns.centres[:, 0]), _PHOTOS_IN_A_GROUP)
        group = np.unique(cluster * len(cluster) + part, return_inverse=True)[1]
        columns = np.full((group.max() + 1, _PHOTOS_IN_A_GROUP, of_photo.shape[1]), -1)
        columns[group, seat] = np.where(of_photo < own, of_photo, -1)
        inside = np.flatnonzero(group[self._first] == group[self._second])
        first, second = self._first[inside], self._second[inside]
        blocks = np.zeros((*columns.shape, *columns.shape[1:]))
        blocks[group[first], seat[first], :, seat[second]] = self._upper[inside]
        columns = columns.reshape(len(columns), -1)
        blocks, place = blocks.reshape(*columns.shape, -1), np.arange(columns.shape[1])
        scale, diagonal = (np.append(each, 0)[columns] for each in (self._scale, self._diagonal))

        def invert(some: slice) -> None:
            both = scale[some, :, None] * scale[some, None]
            matrix = (blocks[some] + blocks[some].swapaxes(1, 2)) * both
            matrix[:, place, place] += diagonal[some] * scale[some] ** 2 + _RIDGE
            blocks[some] = np.linalg.inv(matrix) * both

        on_spare_cores(invert, (slice(start, start + 16) for start in range(0, len(blocks), 16)))
        return lambda x: np.bincount(
            columns.ravel() + 1, (blocks @ np.append(x, 0)[columns, None]).ravel(), len(x) + 1
        )[1:]

    def _between_clusters(self) -> Solver:
        """(PᵀSP)⁻¹, by LU, since rounding can leave the open world frame slightly indefinite."""
        motions, (photos, width) = self._motions, self._columns.of_photo.shape
        held = scipy.sparse.csr_array((1, motions.shape[1]))
        by_photo = scipy.sparse.vstack([motions, held], "csr")[self._columns.of_photo.ravel()].tobsr(
            (width, _MOTIONS)
        )
        starts = np.searchsorted(self._first, np.arange(photos + 1)).astype(np.int32)
        upper = scipy.sparse.bsr_array(
            (self._upper, self._second.astype(np.int32), starts), (photos * width,) * 2
        )
        coarse = (by_photo.T @ (upper @ by_photo)).toarray()
        coarse += coarse.T + (motions.T @ scipy.sparse.diags_array(self._diagonal) @ motions).toarray()
        np.fill_diagonal(coarse, coarse.diagonal() * (1 + _RIDGE) + 1e-12)
        factor, pivots = scipy.linalg.lu_factor(coarse.T, overwrite_a=True, check_finite=False)
        # scipy renumbers the pivots in place during a solve, which breaks another thread's.
        return lambda x: scipy.linalg.lu_solve((factor, pivots.copy()), x, check_finite=False)


def _both_products(block: Numbers, first: Numbers, second: Numbers) -> list[Numbers]:
    return [block @ second, first @ block]
