"""Solves the reduced camera system S x = b, where S is the Schur complement, with 6 or 7 unknowns a photo.

By Cholesky when it is small, and else by preconditioned conjugate gradients (PCG).
"""

import numpy as np
import scipy

from resfm_cli.estimators.bundle.iterative_system import Columns, IterativeSystem, Solver
from resfm_cli.util.arrays import Floats, Ints

_DENSE_UP_TO_PHOTOS = 300
_TOLERANCE = 1e-4


def camera_solver(pairs: Ints, blocks: Floats, centres: Floats) -> Solver:
    """`blocks` are those of the upper triangle, and `centres` are the cameras' latest."""
    photos, width = len(centres), blocks.shape[1]
    if photos > _DENSE_UP_TO_PHOTOS:
        unknowns = np.arange(width * photos).reshape(photos, width)
        columns = Columns(unknowns, unknowns.size, centres, 0, 3, np.tile(np.eye(3), (photos, 1, 1)))
        system = IterativeSystem(pairs, blocks, columns, np.zeros(unknowns.size))
        return lambda rhs: system.solve(rhs[:, None], _TOLERANCE)[:, 0]
    table = np.zeros((photos, width, photos, width))
    table[pairs[:, 1], :, pairs[:, 0]] = blocks.swapaxes(1, 2)
    table[pairs[:, 0], :, pairs[:, 1]] = blocks
    matrix = table.reshape(width * photos, -1).T  # LAPACK's order.
    try:
        factor = scipy.linalg.cho_factor(matrix, lower=True, check_finite=False)
        return lambda rhs: scipy.linalg.cho_solve(factor, rhs, check_finite=False)
    except scipy.linalg.LinAlgError:  # Rounding can leave a barely held camera slightly indefinite.
        pivoted = scipy.linalg.lu_factor(matrix, check_finite=False)
        return lambda rhs: scipy.linalg.lu_solve(pivoted, rhs, check_finite=False)
