"""Solves the reduced camera system S x = b, where S is the Schur complement, with 7 unknowns a photo.

By Cholesky when it is small, and else by preconditioned conjugate gradients (PCG).
"""

import numpy as np
import scipy

from resfm_cli.estimators.bundle.iterative_system import Columns, IterativeSystem, Solver
from resfm_cli.util.arrays import Floats, Ints

_DENSE_UP_TO_PHOTOS = 300
_TOLERANCE = 1e-4


def camera_solver(pairs: Ints, blocks: Floats, centres: Floats) -> Solver:
    """`blocks` are the 7 × 7 ones of the upper triangle, and `centres` are the cameras' latest."""
    photos = len(centres)
    if photos > _DENSE_UP_TO_PHOTOS:
        unknowns = np.arange(7 * photos).reshape(photos, 7)
        columns = Columns(unknowns, unknowns.size, centres, 0, 3, np.tile(np.eye(3), (photos, 1, 1)))
        system = IterativeSystem(pairs, blocks, columns, np.zeros(unknowns.size))
        return lambda rhs: system.solve(rhs[:, None], _TOLERANCE)[:, 0]
    table = np.zeros((photos, 7, photos, 7))
    table[pairs[:, 1], :, pairs[:, 0]] = blocks.swapaxes(1, 2)
    table[pairs[:, 0], :, pairs[:, 1]] = blocks
    matrix = table.reshape(7 * photos, -1).T  # LAPACK's order.
    try:
        factor = scipy.linalg.cho_factor(matrix, lower=True, check_finite=False)
        return lambda rhs: scipy.linalg.cho_solve(factor, rhs, check_finite=False)
    except scipy.linalg.LinAlgError:  # Rounding can leave a barely held camera slightly indefinite.
        pivoted = scipy.linalg.lu_factor(matrix, check_finite=False)
        return lambda rhs: scipy.linalg.lu_solve(pivoted, rhs, check_finite=False)
