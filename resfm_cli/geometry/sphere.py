"""Directions on the unit sphere, in a camera's frame: x right, y down, z ahead.

Longitude runs from z towards x, and latitude from the horizon *down*, as a panorama's columns and rows do.
"""

import numpy as np

from resfm_cli.util.arrays import Floats, dot

# view_from_cam for the six faces of a cube.
CUBE_FACES = {
    "front": np.eye(3),
    "right": np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]]),
    "back": np.diag([-1.0, 1, -1]),
    "left": np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]]),
    "up": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "down": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
}


def rays_at(angles: Floats) -> Floats:
    """From (..., 2) longitudes and latitudes."""
    longitude, latitude = angles[..., 0], angles[..., 1]
    across = np.cos(latitude)
    return np.stack([across * np.sin(longitude), np.sin(latitude), across * np.cos(longitude)], axis=-1)


def angles_of(directions: Floats) -> Floats:
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], axis=-1)


def facing(directions: Floats) -> Floats:
    """view_from_cam of the upright views that look along these directions."""
    angles = angles_of(directions)
    ahead, right = rays_at(angles), rays_at(angles * (1, 0) + (np.pi / 2, 0))
    return np.stack([right, np.cross(ahead, right), ahead], axis=-2)


def densest_view(rays: Floats) -> Floats:
    """view_from_cam of the view that looks at the largest bunch of these unit rays."""
    near = rays @ rays.T > 0.5
    return facing(rays[near[near.sum(axis=1).argmax()]].sum(axis=0))


def epipolar_errors(matrix: Floats, first: Floats, second: Floats, pixels: tuple[float, float]) -> Floats:
    """Sampson's distance from secondᵀ·M·first = 0 for unit rays, in `pixels`: each side's, in radians."""
    in_second, in_first = first @ matrix.T, second @ matrix
    miss = dot(second, in_second)
    slope = sum(
        np.maximum(dot(normal, normal) - miss**2, 0) * pixel**2
        for normal, pixel in zip((in_first, in_second), pixels, strict=True)
    )
    return np.abs(miss) / np.sqrt(slope + 1e-300)
