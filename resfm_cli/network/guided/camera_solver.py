"""Solves the reduced camera system S x = b, where S is the Schur complement, with 7 unknowns a photo.

By Cholesky when it is small, and else by preconditioned conjugate gradients (PCG).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, cg, splu

from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.util.arrays import Floats, Ints, sum_by

Solver = Callable[[Floats], Floats]

_DENSE_UP_TO_PHOTOS = 300
_PHOTOS_IN_A_CLUSTER = 12
_TOLERANCE, _MAX_ITERATIONS = 1e-6, 300


def camera_solver(pairs: Ints, blocks: Floats, centres: Floats) -> Solver:
    """`blocks` are the 7 × 7 ones of the upper triangle, and `centres` are the cameras' latest."""
    photos = len(centres)
    if photos > _DENSE_UP_TO_PHOTOS:
        row, column = np.vstack([pairs, pairs[photos:, ::-1]]).astype(np.int32).T
        order = np.lexsort((column, row))
        starts = np.searchsorted(row[order], np.arange(photos + 1)).astype(np.int32)
        both = np.concatenate([blocks, blocks[photos:].swapaxes(1, 2)]).take(order, 0)
        return _pcg(sparse.bsr_array((both, column[order], starts), (7 * photos,) * 2), centres)
    table = np.zeros((photos, 7, photos, 7))
    table[pairs[:, 1], :, pairs[:, 0]] = blocks.swapaxes(1, 2)
    table[pairs[:, 0], :, pairs[:, 1]] = blocks
    matrix = table.reshape(7 * photos, -1).T  # LAPACK's order.
    try:
        factor = linalg.cho_factor(matrix, lower=True, check_finite=False)
        return lambda rhs: linalg.cho_solve(factor, rhs, check_finite=False)
    except linalg.LinAlgError:  # Rounding can leave a barely held camera slightly indefinite.
        pivoted = linalg.lu_factor(matrix, check_finite=False)
        return lambda rhs: linalg.lu_solve(pivoted, rhs, check_finite=False)


def _pcg(matrix: Any, centres: Floats) -> Solver:
    """PCG, because a factorisation fills in on a grid of photos, and grows with the square.

    The preconditioner is two-level additive Schwarz: M⁻¹ = B⁻¹ + P (Pᵀ S P)⁻¹ Pᵀ. B holds the blocks of S
    within each cluster of photos (block Jacobi), and the coarse space P each cluster's similarity motions.
    See Toselli and Widlund, "Domain Decomposition Methods: Algorithms and Theory", 2005.
    """
    photo = np.arange(len(centres)).repeat(np.diff(matrix.indptr))
    cluster = _clusters(matrix, photo)
    inside = cluster[photo] == cluster[matrix.indices]
    starts = np.searchsorted(photo[inside], np.arange(len(centres) + 1))
    block_jacobi = _factorised(
        sparse.bsr_array((matrix.data[inside], matrix.indices[inside], starts), matrix.shape)
    )
    motions = _coarse_space(cluster, centres)
    transposed = motions.T
    coarse = _factorised(transposed @ (matrix @ motions))
    preconditioner = LinearOperator(
        matrix.shape, lambda rhs: block_jacobi(rhs) + motions @ coarse(transposed @ rhs), dtype=float
    )
    return lambda rhs: cg(matrix, rhs, rtol=_TOLERANCE, maxiter=_MAX_ITERATIONS, M=preconditioner)[0]


def _clusters(matrix: Any, photo: Ints) -> Ints:
    """Each photo joins the seed that the stiffest links lead to."""
    size = len(matrix.indptr) - 1
    stiffness = np.abs(matrix.data[:, :3, :3]).sum(axis=(1, 2)) + 1e-30
    lengths = sparse.csr_array((1 / stiffness, (photo.astype(np.int32), matrix.indices)), (size, size))
    seeds = np.random.default_rng(0).permutation(size)[::_PHOTOS_IN_A_CLUSTER]
    source = csgraph.dijkstra(lengths, indices=seeds, min_only=True, return_predecessors=True)[2]
    return np.unique(source, return_inverse=True)[1]


def _coarse_space(cluster: Ints, centres: Floats) -> Any:
    """For each cluster, how a translation, a rotation and a change of scale move its cameras."""
    count = int(cluster.max()) + 1
    offset = centres - (sum_by(cluster, centres, count) / np.bincount(cluster)[:, None])[cluster]
    blocks = np.tile(np.diag([1.0] * 6 + [0.0]), (len(cluster), 1, 1))
    blocks[:, :3, 3:6], blocks[:, :3, 6] = -cross_matrix(offset), offset
    return sparse.bsr_array((blocks, cluster, np.arange(len(cluster) + 1)), (7 * len(cluster), 7 * count))


def _factorised(matrix: Any) -> Solver:
    matrix = (matrix + sparse.diags_array(1e-8 * matrix.diagonal() + 1e-12)).tocsc()
    options = {"SymmetricMode": True}
    try:
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError as error:  # SuperLU's word for a singular matrix.
        raise linalg.LinAlgError(str(error)) from error
