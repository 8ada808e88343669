"""Aiming cameras and casting rays, in a world whose z axis points up."""

from typing import NamedTuple

import numpy as np

from resfm_cli.util.arrays import Floats, dot, unit

UP = np.array([0.0, 0.0, 1.0])


class Hits(NamedTuple):
    distance: Floats  # Along each unit ray; infinite where it misses.
    normal: Floats

    def or_nearer(self, other: "Hits") -> "Hits":
        nearer = other.distance < self.distance
        return Hits(
            np.where(nearer, other.distance, self.distance),
            np.where(nearer[:, None], other.normal, self.normal),
        )


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Floats:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def direction(azimuth: Floats, elevation: Floats | float = 0.0) -> Floats:
    """Unit vectors, with the azimuth in radians from x towards y."""
    level = np.cos(elevation)
    parts = np.broadcast_arrays(np.cos(azimuth) * level, np.sin(azimuth) * level, np.sin(elevation))
    return np.stack(parts, axis=-1)


def looking_along(forward: Floats, up: Floats = UP) -> Floats:
    """cam_from_world rotations of cameras that face `forward` and whose photos' tops lean to `up`."""
    forward = unit(forward)
    right = unit(np.cross(forward, up))
    return np.stack([right, np.cross(forward, right), forward], axis=-2)


def wander(rng: np.random.Generator, count: int, period: float) -> Floats:
    """A smooth random sequence of about unit size that forgets itself after `period` steps."""
    knots = rng.normal(size=int(count / period) + 2)
    return np.interp(np.arange(count) / period, np.arange(len(knots)), knots)


def hit_plane(origins: Floats, rays: Floats, normal: Floats, offset: Floats | float) -> Hits:
    """The front of the plane normal·x = offset."""
    approach = dot(rays, normal)
    distance = (offset - dot(origins, normal)) / np.minimum(approach, -1e-12)
    hit = (approach < 0) & (distance > 0)
    return Hits(np.where(hit, distance, np.inf), np.broadcast_to(normal, rays.shape))


def hit_ellipsoid(origins: Floats, rays: Floats, radii: Floats) -> Hits:
    """An ellipsoid round the world's origin, from outside."""
    start, step = origins / radii, rays / radii
    square, half_linear = dot(step, step), dot(start, step)
    discriminant = half_linear**2 - square * (dot(start, start) - 1)
    distance = (-half_linear - np.sqrt(np.maximum(discriminant, 0))) / square
    normal = unit((start + distance[:, None] * step) / radii)
    return Hits(np.where((discriminant > 0) & (distance > 0), distance, np.inf), normal)


def hit_box(origins: Floats, rays: Floats, half_sizes: Floats) -> Hits:
    """A box round the world's origin, from outside."""
    rays = np.where(rays == 0, 1e-12, rays)
    corner = np.sign(rays) * half_sizes
    enters, leaves = (-corner - origins) / rays, (corner - origins) / rays
    distance = enters.max(axis=1)
    hit = (distance < leaves.min(axis=1)) & (distance > 0)
    return Hits(np.where(hit, distance, np.inf), -np.sign(rays) * (enters == distance[:, None]))


class Relief:
    """A smooth random function of position, of about unit size."""

    def __init__(self, rng: np.random.Generator, wavelength: float) -> None:
        self.waves = rng.normal(size=(3, 4)) * 4 / wavelength
        self.phases = rng.uniform(0, 2 * np.pi, 4)

    def __call__(self, points: Floats) -> Floats:
        return np.sin(points @ self.waves + self.phases).sum(axis=1) / np.sqrt(2)
