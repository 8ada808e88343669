"""What bundle adjustment computes for each observation and each point, as row formulas.

A point's normal equations are JᵀJ = L·Lᵀ. With Q = J·L⁻ᵀ, the move of the point that best reproduces
errors e is L⁻ᵀ·Qᵀe, and what it reproduces is Q·Qᵀe.
"""

import numpy as np

from resfm_cli.estimators.bundle.projection import Projection
from resfm_cli.jit.rows import Numbers, cross

_BEHIND_PX = 100.0  # What a point behind its camera costs as much as.
_LOWER = ([0, 1, 1, 2, 2, 2], [0, 0, 1, 0, 1, 2])
DIAGONAL = [0, 2, 5]  # Of the entries of a point's lower triangle.


def squared_error(any_fisheye: bool, xy: Numbers, *seen: Numbers) -> list[Numbers]:
    """`seen` is the rotation, the centre, the lens, the point, and a panorama's view."""
    projection = _projected(any_fisheye, *seen)[0]
    error = projection.xy - xy
    return [projection.in_front.where(error @ error, _BEHIND_PX**2)]


def linearised(
    any_fisheye: bool, terms: tuple[str, ...], slope: Numbers, bend: Numbers, xy: Numbers, *seen: Numbers
) -> list[Numbers]:
    """Weighted: the Jacobians by the photo and by the point, and the error. Then the point's JᵀJ and Jᵀe.

    `bend` is the loss's curvature along the error, as a share of IRLS's. It leaves Jᵀe as it is.
    """
    projection, in_camera = _projected(any_fisheye, *seen)
    weight = projection.in_front.where(slope.sqrt(), 0)
    error, root = projection.xy - xy, bend.sqrt()
    shrink = error * ((root - 1) / (error @ error).max(1e-30))
    columns = np.column_stack([projection.by_point(), *map(projection.by_term, terms)])
    columns = (columns + np.outer(shrink, error @ columns)) * weight
    local, error = columns[:, :3], error * (weight / root)
    by_point = local @ seen[0]
    by_rotation = [cross(in_camera, row) for row in local]
    by_photo = np.column_stack([by_rotation, -by_point, columns[:, 3:]])
    return [by_photo, by_point, error, *point_terms(by_point, error)]


def point_terms(by_point: Numbers, error: Numbers) -> list[Numbers]:
    products = [by_point[:, row] @ by_point[:, column] for row, column in zip(*_LOWER, strict=True)]
    return [products, error @ by_point]


def point_factor(products: Numbers, gradient: Numbers, damping: Numbers) -> list[Numbers]:
    """L⁻¹, and Qᵀe."""
    xx, yx, yy, zx, zy, zz = products
    floor = (damping + 1e-15) * (xx + yy + zz) / 3 + 1e-30
    a = 1 / (xx + floor).sqrt()
    yx, zx = yx * a, zx * a
    b = 1 / ((yy - yx * yx).max(0) + floor).sqrt()
    zy = (zy - zx * yx) * b
    c = 1 / ((zz - zx * zx - zy * zy).max(0) + floor).sqrt()
    inverse = [a, -yx * a * b, b, (yx * zy * b - zx) * a * c, -zy * b * c, c]
    return [inverse, _lower_times(inverse, gradient)]


def eliminated(
    by_photo: Numbers, by_point: Numbers, error: Numbers, inverse: Numbers, projected: Numbers
) -> list[Numbers]:
    """Q, and the photo's gradient from what its point's move leaves of the error."""
    whitened = np.array([_lower_times(inverse, row) for row in by_point])
    return [whitened, (error - whitened @ projected) @ by_photo]


def pull_of_step(by_photo: Numbers, whitened: Numbers, step: Numbers) -> list[Numbers]:
    """What its photo's step adds to Qᵀe."""
    return [by_photo @ step @ whitened]


def point_move(inverse: Numbers, projected: Numbers) -> list[Numbers]:
    return [[inverse[[0, 1, 3]] @ projected, inverse[[2, 4]] @ projected[1:], inverse[5] * projected[2]]]


def _projected(any_fisheye: bool, *seen: Numbers) -> tuple[Projection, Numbers]:
    rotation, centre, lens, point, *view = seen
    in_camera = rotation @ (point - centre)
    return Projection(any_fisheye, lens, in_camera, *view), in_camera


def _lower_times(lower: Numbers, vector: Numbers) -> list[Numbers]:
    return [lower[0] * vector[0], np.array(lower[1:3]) @ vector[:2], np.array(lower[3:]) @ vector]
