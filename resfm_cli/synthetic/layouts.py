"""Where people put their cameras, and what those cameras face.

Each layout spaces its cameras by what they see, so that neighbours overlap at any field of view.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from resfm_cli.synthetic.geometry import (
    UP,
    Hits,
    Relief,
    direction,
    hit_box,
    hit_ellipsoid,
    hit_plane,
    log_uniform,
    looking_along,
    wander,
)
from resfm_cli.util.arrays import Floats, Ints, length


@dataclass(frozen=True)
class Site:
    centres: Floats
    rotation: Floats
    reach: Floats  # Each camera's distance from its subject.
    half_width: Floats  # The tangent of half the field of view across each photo's long side.
    cast: Callable[[Ints, Floats], Hits]  # What unit rays from these cameras meet.
    own_cameras: bool = False  # Every photographer brought one.


def ring(rng: Generator, count: int) -> Site:
    """Round an object or a building: whole turns or arcs, at one height or several."""
    building = rng.random() < 0.5
    half_width = _half_width(rng, 45, 100) if building else _half_width(rng, 15, 75)
    levels = int(rng.integers(1, min(count // 16, 2 if building else 4) + 1)) if count >= 32 else 1
    level = np.arange(count) * levels // count
    widest_step = np.radians(rng.uniform(7, 17))
    arc = min(widest_step * count / levels, 2 * np.pi if rng.random() < 0.7 else rng.uniform(1.5, 5))
    azimuth = (_uneven(rng, count) * levels / count - level) * arc + rng.uniform(0, 2 * np.pi)
    sizes = np.array([1.0, rng.uniform(0.5, 1), rng.uniform(0.4, 1.1)])
    framing = max(rng.uniform(0.8, 1.5) / half_width, 0.8)
    reach = framing * np.exp(rng.uniform(0, 0.15) * wander(rng, count, 6) + 0.1 * level)
    if building:
        # Walkers keep their distance from the walls, and may stand too near to see the whole.
        centres = direction(azimuth) * (1.35 * sizes + 0.7 * reach[:, None])
        centres[:, 2] = sizes[2] * (-0.8 + 0.5 * level + 0.02 * wander(rng, count, 4))
        reach = length(centres) - 0.8
    else:
        elevation = rng.uniform(0, 0.55) + rng.uniform(0.12, 0.25) * level
        elevation = elevation + rng.uniform(0, 0.07) * wander(rng, count, 4)
        centres = direction(azimuth, elevation) * (reach + 0.8)[:, None]
    targets = rng.normal(size=(count, 3)) * rng.uniform(0, 0.12) * half_width * reach[:, None]
    hit_subject = hit_box if building and rng.random() < 0.7 else hit_ellipsoid
    floor = -sizes[2] if building or rng.random() < 0.5 else -np.inf

    def cast(image: Ints, rays: Floats) -> Hits:
        return hit_subject(centres[image], rays, sizes).or_nearer(hit_plane(centres[image], rays, UP, floor))

    return Site(centres, looking_along(targets - centres), reach, np.full(count, half_width), cast)


def facade(rng: Generator, count: int) -> Site:
    """Along a wall one unit away, in one pass or several."""
    half_width = _half_width(rng, 25, 100)
    passes = int(rng.integers(1, 4)) if count >= 18 else 1
    row = np.arange(count) * passes // count
    along = (_uneven(rng, count) - row * count / passes) * min(half_width, 0.7) * rng.uniform(0.12, 0.36)
    reach = np.exp(rng.uniform(0.01, 0.15) * wander(rng, count, 8) + rng.uniform(0, 0.2) * row)
    height = half_width * (rng.uniform(0.05, 0.3) * row + rng.uniform(0.005, 0.05) * wander(rng, count, 4))
    centres = np.column_stack([along, -reach, height])
    yaw = rng.normal(0, 0.15) + rng.uniform(0, 0.2) * half_width * wander(rng, count, 6)
    if along.max() < 3:  # People turn towards the middle of a short facade.
        yaw = yaw + rng.uniform(0, 1) * np.arctan(along - along.mean())
    pitch = half_width * (rng.uniform(0, 0.35) + rng.normal(0, 0.03, count))
    floor = -rng.uniform(0.25, 0.8) * half_width

    def cast(image: Ints, rays: Floats) -> Hits:
        wall = hit_plane(centres[image], rays, np.array([0.0, -1.0, 0.0]), 0.0)
        return wall.or_nearer(hit_plane(centres[image], rays, UP, floor))

    rotation = looking_along(direction(np.pi / 2 + yaw, pitch))
    return Site(centres, rotation, reach, np.full(count, half_width), cast)


def street(rng: Generator, count: int) -> Site:
    """Forwards between two rows of houses about two units apart, round bends and corners."""
    half_width = _half_width(rng, 45, 100)
    corners = (rng.random(count) < rng.uniform(0, 0.04)) * rng.choice([-1.0, 1.0], count)
    turning = np.convolve(corners, np.hanning(16) / 7.5 * np.pi / 2)[:count]
    turning = turning + rng.uniform(0, 0.03) * wander(rng, count, 10)
    heading = np.cumsum(np.clip(turning, -0.2 * half_width, 0.2 * half_width))
    steps = np.diff(_uneven(rng, count), prepend=0) * rng.uniform(0.1, 0.3) / half_width
    slope = rng.uniform(0, 0.05) * wander(rng, count, 20)
    centres = np.cumsum(direction(heading, slope) * steps[:, None], axis=0)
    centres += rng.normal(size=(count, 3)) * rng.uniform(0, 0.03) * [1, 1, 0.3]
    left = direction(heading + np.pi / 2)
    to_left, to_right = (np.exp(rng.normal(0, 0.2) + 0.2 * wander(rng, count, 8)) for _ in range(2))
    eye = rng.uniform(0.15, 0.4)

    def cast(image: Ints, rays: Floats) -> Hits:
        here = np.zeros(3)
        hits = hit_plane(here, rays, -left[image], -to_left[image])
        hits = hits.or_nearer(hit_plane(here, rays, left[image], -to_right[image]))
        return hits.or_nearer(hit_plane(here, rays, UP, -eye))

    yaw = half_width * (rng.normal(0, 0.2) + rng.uniform(0, 0.15) * wander(rng, count, 5))
    pitch = rng.uniform(0, 0.2) * half_width + rng.normal(0, 0.02, count)
    rotation = looking_along(direction(heading + yaw, pitch))
    return Site(centres, rotation, np.full(count, 2 / half_width), np.full(count, half_width), cast)


def drone(rng: Generator, count: int) -> Site:
    """Back and forth, one unit above ground that is anything from nearly flat to hilly."""
    half_width = _half_width(rng, 35, 95)
    per_line = max(3, round(np.sqrt(count) * rng.uniform(1, 2)))
    line, place = np.divmod(np.arange(count), per_line)
    place = np.where(line % 2, per_line - 1 - place, place)
    spacing = min(half_width, 0.8) * np.array([rng.uniform(0.2, 0.4), rng.uniform(0.35, 0.7), 0])
    centres = np.column_stack([place, line, line]) * spacing + UP
    centres += rng.normal(size=(count, 3)) * spacing[0] * rng.uniform(0.02, 0.2)
    hills, relief = log_uniform(rng, 0.005, 0.15), Relief(rng, rng.uniform(2, 6))

    def cast(image: Ints, rays: Floats) -> Hits:
        flat = hit_plane(centres[image], rays, UP, 0.0)
        below = centres[image] + np.minimum(flat.distance, 10)[:, None] * rays
        return Hits(flat.distance * (1 - hills * relief(below)), flat.normal)

    heading = np.pi * line * rng.integers(2) + rng.normal(0, rng.uniform(0.005, 0.1), count)
    tilt = rng.uniform(0.1, 0.45) * min(half_width, 1) if rng.random() < 0.3 else 0.0
    forward = direction(heading)
    rotation = looking_along(tilt * forward - UP, forward)
    return Site(centres, rotation, np.ones(count), np.full(count, half_width), cast)


def crowd(rng: Generator, count: int) -> Site:
    """Tourists before a landmark, near and far, some at favourite spots, some after a detail."""
    sizes = np.array([rng.uniform(0.3, 0.8), 1.0, rng.uniform(0.4, 1.0)])
    spread = min(rng.uniform(0.4, 1.0) * (count / 10) ** 0.4, np.pi)
    azimuth = rng.uniform(-spread, spread, count)
    reach = log_uniform(rng, rng.uniform(0.7, 1.3), rng.uniform(2.5, 7), count)
    spot = np.where(rng.random(count) < rng.uniform(0, 0.5), rng.integers(0, 3, count), np.arange(count))
    azimuth = azimuth[spot] + rng.normal(0, 0.05, count)
    reach = reach[spot] * np.exp(rng.normal(0, 0.08, count))
    framed = np.exp(rng.normal(0, 0.4, count))
    half_width = np.clip(framed / reach, *np.tan(np.radians([15 / 2, 100 / 2])))
    centres = direction(azimuth) * (1.1 * sizes + reach[:, None])
    raised = (rng.random(count) < 0.05) * rng.uniform(0, 0.3, count) * reach
    centres[:, 2] = sizes[2] * rng.normal(-0.85, 0.02, count) + raised
    targets = (0.7 * direction(azimuth) + rng.uniform(-0.3, 0.3, (count, 3))) * sizes

    def cast(image: Ints, rays: Floats) -> Hits:
        # The ground changes from one visit to the next, so only the landmark is matched.
        return hit_box(centres[image], rays, sizes)

    return Site(centres, looking_along(targets - centres), reach, half_width, cast, own_cameras=True)


def _half_width(rng: Generator, narrowest_deg: float, widest_deg: float) -> float:
    return float(np.tan(np.radians(rng.uniform(narrowest_deg, widest_deg)) / 2))


def _uneven(rng: Generator, count: int) -> Floats:
    """Places that are one apart on average. A few nearly coincide, but never three."""
    steps = np.clip(np.exp(rng.normal(0, rng.uniform(0.02, 0.5), count)), 0.4, 1.7)
    steps[4::3] *= np.where(rng.random(len(steps[4::3])) < rng.uniform(0, 0.25), 0.02, 1)
    return np.cumsum(steps) / steps.mean() - 1
