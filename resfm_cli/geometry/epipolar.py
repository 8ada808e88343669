"""Geometry of two rays. With x_second = R·x_first + t, the essential matrix is [t]×·R."""

import numpy as np

from resfm_cli.util.arrays import Floats, dot, length, unit


def sampson_errors(fundamental: Floats, first: Floats, second: Floats) -> Floats:
    """Distances of homogeneous points (z = 1) from one epipolar geometry, in their own units."""
    line_in_second, line_in_first = first @ fundamental.T, second @ fundamental
    slope = dot(line_in_second[:, :2], line_in_second[:, :2]) + dot(
        line_in_first[:, :2], line_in_first[:, :2]
    )
    return np.abs(dot(second, line_in_second)) / np.sqrt(slope + 1e-300)


def ray_errors(first: Floats, second: Floats, baseline: Floats) -> Floats:
    """About how far, in radians, two unit rays must rotate to meet in front of both cameras.

    All three are in one frame; `baseline` is the unit vector from the first camera to the second.
    """
    along_first, along_second, between = dot(first, baseline), dot(second, baseline), dot(first, second)
    volume = np.abs(dot(cross(first, second), baseline))
    skew = volume / np.sqrt(np.maximum(2 - along_first**2 - along_second**2, 1e-12))
    in_front = (along_first > between * along_second) & (between * along_first > along_second)
    # Rays that diverge can only meet at infinity.
    return np.where(in_front, skew, length(first - second) / np.sqrt(2))


def depths_along_first(first: Floats, second: Floats, baseline: Floats) -> Floats:
    """Where the second ray passes closest to the first, in the units of `baseline`."""
    between = dot(first, second)
    return (dot(first, baseline) - between * dot(second, baseline)) / np.maximum(1 - between**2, 1e-14)


def fit_baseline(first: Floats, second: Floats, scale: float) -> Floats:
    """The baseline direction that best fits rays in one frame, robust beyond `scale` radians."""
    normals = cross(first, second)
    weights = 1 / (length(normals) + 10 * scale)
    for _ in range(5):
        baseline = np.linalg.eigh((normals * weights[:, None]).T @ normals)[1][:, 0]
        weights = 1 / (1 + (normals @ baseline / scale) ** 2)
    return unit(baseline if np.median((first - second) @ baseline) >= 0 else -baseline)


def cross(first: Floats, second: Floats) -> Floats:
    """`numpy.cross`, without its overhead on small arrays."""
    x1, y1, z1 = first[..., 0], first[..., 1], first[..., 2]
    x2, y2, z2 = second[..., 0], second[..., 1], second[..., 2]
    return np.stack([y1 * z2 - z1 * y2, z1 * x2 - x1 * z2, x1 * y2 - y1 * x2], axis=-1)


def homogeneous(xy: Floats) -> Floats:
    return np.column_stack([xy, np.ones(len(xy))])
