"""Projection and its inverse for the usual lenses: pixel = focal·(u, v)·(1 + k1·r² + k2·r⁴) + centre.

A lens is a row of fx, fy, cx, cy, k1 and k2. COLMAP's code gives the same, but several times more slowly,
and it holds the interpreter's lock.
"""

import numpy as np

from resfm_cli.jit.rows import Numbers, Picked, for_each_row, norm
from resfm_cli.util.arrays import Floats

_NEWTON_STEPS, _TOLERANCE, _LEAST_SLOPE = 5, 1e-11, 0.2


def radial_rays(lenses: Picked, xy: Floats) -> Floats:
    """Unit vectors. NaN where the distortion is too strong for a few of Newton's steps."""
    return for_each_row(_ray, [lenses, xy], [(3,)])[0]


def radial_pixels(lenses: Picked, points: Floats) -> Floats:
    """NaN for points behind the camera."""
    return for_each_row(_pixel, [lenses, points], [(2,)])[0]


def radial_residuals(
    lenses: Picked, rotation: Picked, translation: Picked, points: Picked, xy: Floats
) -> Floats:
    """From each pixel to the projection of its point in the world."""
    return for_each_row(_residual, [lenses, rotation, translation, points, xy], [(2,)])[0]


def _ray(lens: Numbers, xy: Numbers) -> list[Numbers]:
    distorted = (xy - lens[2:4]) / lens[:2]
    radius2, scale = distorted @ distorted, 1.0
    first, second = lens[4] * radius2, lens[5] * radius2 * radius2
    for _ in range(_NEWTON_STEPS):
        square = scale * scale
        miss = scale * (1 + square * (first + square * second)) - 1
        slope = 1 + square * (3 * first + 5 * square * second)
        scale = scale - miss / slope
    ray = np.array([*(distorted * scale), 1])
    found = (miss * miss < _TOLERANCE) & (slope > _LEAST_SLOPE) & (slope * scale > 0)
    return [ray * found.where(1 / norm(ray), np.nan)]


def _pixel(lens: Numbers, point: Numbers) -> list[Numbers]:
    plane = point[:2] * (point[2] > 1e-12).where(1 / point[2], np.nan)
    radius2 = plane @ plane
    return [plane * (1 + radius2 * (lens[4] + radius2 * lens[5])) * lens[:2] + lens[2:4]]


def _residual(
    lens: Numbers, rotation: Numbers, translation: Numbers, point: Numbers, xy: Numbers
) -> list[Numbers]:
    return [_pixel(lens, rotation @ point + translation)[0] - xy]
