"""Geometry of two rays. With x_second = R·x_first + t, the essential matrix is [t]×·R."""

import numpy as np

from resfm_cli.jit.rows import Numbers, Picked, cross, for_each_row
from resfm_cli.util.arrays import Floats, Ints, dot


def sampson_errors(fundamental: Floats, first: Floats, second: Floats) -> Floats:
    """Distances of (points, 2) from one epipolar geometry, in their own units."""
    a, b, c = fundamental[:, :2] @ first.T + fundamental[:, 2:]  # The lines in the second photo.
    d, e = fundamental[:2, :2].T @ second.T + fundamental[2, :2, None]
    return np.abs(a * second[:, 0] + b * second[:, 1] + c) / np.sqrt(a * a + b * b + d * d + e * e + 1e-300)


def ray_errors(first: Floats, second: Floats, baseline: Floats) -> Floats:
    """About how far, in radians, two unit rays must rotate to meet in front of both cameras.

    All three are in one frame; `baseline` is the unit vector from the first camera to the second.
    """
    rays = np.broadcast_arrays(first, second, baseline)
    errors = for_each_row(_ray_error, [each.reshape(-1, 3) for each in rays], [()])[0]
    return errors.reshape(rays[0].shape[:-1])


def picked_ray_errors(first: Picked, second: Picked, baseline: Picked) -> Floats:
    """The same, from rows of tables."""
    return for_each_row(_ray_error, [first, second, baseline], [()])[0]


def pair_ray_errors(pair: Ints, first: Floats, second: Floats, rotation: Floats, baseline: Floats) -> Floats:
    """The same for rays in their cameras' frames, with second_from_first and a baseline for each `pair`."""
    return for_each_row(
        _pair_ray_error, [first, second, Picked(rotation, pair), Picked(baseline, pair)], [()]
    )[0]


def _pair_ray_error(first: Numbers, second: Numbers, rotation: Numbers, baseline: Numbers) -> list[Numbers]:
    return _ray_error(first, second @ rotation, baseline)


def _ray_error(first: Numbers, second: Numbers, baseline: Numbers) -> list[Numbers]:
    along_first, along_second, between = first @ baseline, second @ baseline, first @ second
    volume, gap = cross(first, second) @ baseline, first - second
    skew = volume * volume / (2 - along_first * along_first - along_second * along_second).max(1e-12)
    in_front = (along_first > between * along_second) & (between * along_first > along_second)
    # Rays that diverge can only meet at infinity.
    return [in_front.where(skew, gap @ gap * 0.5).sqrt()]


def depths_along_first(first: Floats, second: Floats, baseline: Floats) -> Floats:
    """Where the second ray passes closest to the first, in the units of `baseline`."""
    between = dot(first, second)
    return (dot(first, baseline) - between * dot(second, baseline)) / np.maximum(1 - between**2, 1e-14)


def homogeneous(xy: Floats) -> Floats:
    return np.column_stack([xy, np.ones(len(xy))])
