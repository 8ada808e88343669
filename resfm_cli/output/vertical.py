"""Which way is up, from how the cameras were held: people tilt and pan, but keep the horizon level."""

from typing import NamedTuple

import numpy as np

from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, length, spaced_indices, unit

# For each EXIF orientation, the direction in the stored photo that is shown at the top.
_TOP = {1: (0, -1), 2: (0, -1), 3: (0, 1), 4: (0, 1), 5: (-1, 0), 6: (-1, 0), 7: (1, 0), 8: (1, 0)}
_ROLL = 0.1  # The sine of the roll at which a photo stops counting as level.
# Weights of what decides the pitch when all cameras face one way. The level horizons weigh 1.
_HELD_UPRIGHT, _LEVEL_PATH = 0.002, 0.06
_HELD_LEVEL = 0.02  # The same for panoramas, whose turning weighs up to 1.


class Vertical(NamedTuple):
    up: Floats
    doubt_deg: float  # Roughly how far off it may be, to weigh it against GPS.


class Axes(NamedTuple):
    """For each photo as it is shown, three directions in the world."""

    right: Floats
    top: Floats
    forward: Floats


def shown_axes(model: Model) -> Axes:
    in_camera = np.array([(*_TOP.get(photo.orientation, _TOP[1]), 0.0) for photo in model.photo_set.photos])
    top, forward = model.poses.to_world(np.arange(len(in_camera)), in_camera), model.poses.rotation[:, 2]
    return Axes(np.cross(forward, top), top, forward)


def find_vertical(model: Model) -> Vertical:
    photo_set = model.photo_set
    spherical = np.array([camera.spherical for camera in photo_set.cameras])[photo_set.camera_index]
    if spherical.mean() >= 0.5:
        return _vertical_of_panoramas(model.poses.rotation[spherical])
    sample = spaced_indices(len(model.poses), 400)
    right, top, forward = (axis[sample] for axis in shown_axes(model))
    centres = model.poses.centres - model.poses.centres.mean(axis=0)
    variances, directions = np.linalg.eigh(centres.T @ centres / len(centres))
    normal, walk = directions[:, 0], directions[:, 2]
    straight = variances[2] > 25 * variances[1]
    flat = variances[1] > 25 * variances[0] and variances[1] > variances[2] / 100

    if _looks_straight_down(model, top, forward):
        # A survey is flown at one height, which is more exact than where its camera points.
        skyward = -unit(forward.mean(axis=0))
        return Vertical(
            normal * np.sign(normal @ skyward) if flat and abs(normal @ skyward) > 0.9 else skyward, 5
        )

    up, support = _best_guess(right, top)
    # A camera that was mounted on its side, with no tag to say so. Either of its sides may be the top.
    sideways_top = right * np.where(right @ np.linalg.eigh(right.T @ right)[1][:, 2] < 0, -1, 1)[:, None]
    sideways_up, sideways_support = _best_guess(top, sideways_top)
    if sideways_support > 1.4 * support:
        sign = -1 if sideways_up @ (top - forward).mean(axis=0) < 0 else 1
        up, right, top = sign * sideways_up, top, sign * sideways_top

    for _ in range(4):
        weight = _levelness(right, top, up[None])[:, 0] + 1e-9
        horizons = (right.T * weight) @ right / weight.sum()
        held = unit(weight @ top)
        cost = horizons - _HELD_UPRIGHT * np.outer(held, held)
        if flat and abs(normal @ held) > 0.45:  # Otherwise it is the scan of a wall.
            cost -= _LEVEL_PATH * np.outer(normal, normal)
        elif straight and abs(walk @ held) < 0.85:  # Otherwise it is a climb.
            cost += _LEVEL_PATH * np.outer(walk, walk)
        up = np.linalg.eigh(cost)[1][:, 0]
        up = -up if up @ held < 0 else up
    faces_many_ways = np.linalg.eigvalsh(horizons)[1] > 0.05
    return Vertical(up, 1.5 if faces_many_ways else 10)


def _vertical_of_panoramas(rotation: Floats) -> Vertical:
    """The axis that they turn about, which a slanted pole does not tilt. If they never turn, their top."""
    weight = np.ones(len(rotation))
    for _ in range(4):
        mean = np.average(rotation, axis=0, weights=weight)
        held = -unit(mean[1])
        steadiness, axes = np.linalg.eigh(mean.T @ mean + _HELD_LEVEL * np.outer(held, held))
        up = -axes[:, 2] if axes[:, 2] @ held < 0 else axes[:, 2]
        weight = 1 / (1 + (length((rotation - mean) @ up) / _ROLL) ** 2)
    return Vertical(up, 1.5 if steadiness[2] - steadiness[1] > 0.2 else 10)


def _levelness(right: Floats, top: Floats, ups: Floats) -> Floats:
    """(photos, ups): near 1 where the photo's horizon is level and its top is above its bottom."""
    return np.exp(-((right @ ups.T / _ROLL) ** 2)) * (top @ ups.T > 0.1)


def _best_guess(right: Floats, top: Floats) -> tuple[Floats, float]:
    """The candidate for up that leaves most photos level, and the share that it does."""
    some = spaced_indices(len(right), 20)
    crossings = np.cross(right[some, None], right[some]).reshape(-1, 3)
    candidates = np.vstack([top.mean(axis=0), top[some], crossings])
    candidates = unit(candidates[length(candidates) > 0.2])
    support = _levelness(right, top, candidates).mean(axis=0)
    best = np.argmax(support + 0.2 * candidates @ top.mean(axis=0))
    return candidates[best], float(support[best])


def _looks_straight_down(model: Model, top: Floats, forward: Floats) -> bool:
    """Parallel views are of the ground, not of a wall, if they spin freely or travel far up the picture."""
    view = forward.mean(axis=0)
    if length(view) < 0.93:
        return False
    if length(top.mean(axis=0)) < 0.6:
        return True
    if not len(model.points):
        return False
    centres, view = model.poses.centres, unit(view)
    height = np.median(model.points @ view) - np.median(centres @ view)
    upward = unit(top.mean(axis=0) - view * (top.mean(axis=0) @ view))
    travel = np.std(centres @ upward)
    # A walk with the camera tilted down also travels up the picture, but as much into it.
    return bool(travel > 0.35 * abs(height) and travel > 4 * np.std(centres @ view))
