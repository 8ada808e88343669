"""Which photos with known poses see the same things: those that stand near and look the same way."""

import numpy as np

from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, length

_BLOCK = 256  # Photos whose distance to all others is held at once.
_TURN_DEG = 30.0  # Costs as much as the distance to a photo's last neighbour.
_MAX_TURN_DEG = 75.0  # SIFT matches nothing across more, unless the lenses are wider than this.
_WIDENING = 1.4


def posed_pairs(photo_set: PhotoSet, neighbours: int) -> Ints:
    """Each posed photo with up to `neighbours` others.

    The nearest give the most matches, and further ones the parallax, so the later ranks are spread out.
    """
    known = KnownPoses.of(photo_set)
    images = np.flatnonzero(known.posed)
    centres, axes = known.poses.centres[images], known.poses.rotation[images, 2]
    half_view_deg = _half_views_deg(photo_set)[images]
    # A panorama sees the same whichever way it faces.
    turn_cost = np.clip(2 - half_view_deg / 90, 0, 1) / _TURN_DEG
    near = neighbours - neighbours // 3
    ranks = np.append(np.arange(near), near * _WIDENING ** np.arange(1, neighbours - near + 1) - 1)
    ranks = ranks[ranks < len(images) - 1].astype(np.int64)
    pairs = [np.zeros((0, 2), np.int64)]
    for start in range(0, len(images) if len(ranks) else 0, _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, len(images)))
        distance = length(centres[rows, None] - centres)
        turn_deg = np.degrees(np.arccos(np.clip(axes[rows] @ axes.T, -1, 1)))
        reach = np.partition(distance, ranks[-1] + 1, axis=1)[:, ranks[-1] + 1, None]
        cost = distance / np.maximum(reach, 1e-30) + turn_deg * turn_cost[rows, None]
        cost[turn_deg > np.maximum(half_view_deg[rows, None] + half_view_deg, _MAX_TURN_DEG)] = np.inf
        cost[np.arange(len(rows)), rows] = np.inf
        partners = np.argpartition(cost, ranks, axis=1)[:, ranks]
        row, column = np.nonzero(np.isfinite(np.take_along_axis(cost, partners, axis=1)))
        pairs.append(np.column_stack([images[rows[row]], images[partners[row, column]]]))
    return np.vstack(pairs)


def with_posed_pairs(pairs: Ints, photo_set: PhotoSet, neighbours: int, descriptors: Floats) -> Ints:
    """`pairs`, with those between posed photos chosen anew.

    Wrong poses would hide from the pairs that they pick, so each photo is also matched with the next
    one and with the one that looks most like it.
    """
    posed = KnownPoses.of(photo_set).posed
    images, between = np.flatnonzero(posed), posed[pairs].all(axis=1)
    checks = [np.column_stack([images[:-1], images[1:]])]
    for rows in np.split(images, np.arange(_BLOCK, len(images), _BLOCK)):
        likeness = descriptors[rows] @ descriptors.T
        likeness[np.arange(len(rows)), rows] = -np.inf
        checks.append(np.column_stack([rows, likeness.argmax(axis=1)]))
    return np.vstack([pairs[~between], posed_pairs(photo_set, neighbours), *checks])


def _half_views_deg(photo_set: PhotoSet) -> Floats:
    """From each photo's axis to the middle of the side that is further from it."""
    sides = [
        camera.rays(np.array([[0.5, camera.height / 2], [camera.width / 2, 0.5]]))
        for camera in photo_set.cameras
    ]
    cosine = np.nan_to_num(np.array(sides)[:, :, 2]).min(axis=1)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))[photo_set.camera_index]
