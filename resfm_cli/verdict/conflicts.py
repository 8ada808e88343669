"""Conflicting observations (Heinly, Dunn and Frahm, 2014): what a fold leaves where the copies differ.

Two photos that a fold puts side by side share the points of the copy. Around it, each has points of its own
on the same surface, and none of the other's.
"""

from dataclasses import replace

import numpy as np

from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Floats, Ints, group_indices, length, median_by, spaced_indices
from resfm_cli.verdict.look_alikes import FOLD_REMEDY

_PHOTOS, _NEIGHBOURS, _POINTS_PER_PHOTO = 40, 4, 3000
_NEAR = 0.45  # Radians of turn and of parallax together.
_CELLS = 10  # Along the long side.
_SAME_DEPTH = 0.15
_LEAST_POINTS, _LEAST_CELLS = 5, 4
_CONFLICTING_SHARE = 0.3  # Of the cells in which both photos have points.
_DOUBTFUL_PHOTOS = 3


def conflicting_structure(model: Model) -> Finding | None:
    images, partners, shares = conflict_shares(model)
    if np.count_nonzero(shares >= _CONFLICTING_SHARE) < _DOUBTFUL_PHOTOS:
        return None
    first, second = (model.photo_set.names[each[shares.argmax()]] for each in (images, partners))
    message = (
        f"Photos that stand side by side, such as {first} and {second}, agree on a part of the scene and see "
        "different things in the place of another. Things that look alike may have been taken for one."
    )
    return Finding("doubtful", Reason("look_alikes", message, FOLD_REMEDY))


def conflict_shares(model: Model) -> tuple[Ints, Ints, Floats]:
    """Some photos, each one's most conflicting neighbour, and how much of their common view conflicts."""
    photo_set, poses, tracks = model.photo_set, model.poses, model.observations
    stride = len(tracks) // (_POINTS_PER_PHOTO * len(photo_set)) + 1
    model = replace(model, observations=(tracks := tracks.take(tracks.track % stride == 0)))
    rows_of = dict(group_indices(tracks.image))
    seeing = np.array(list(rows_of), np.int64)
    images = seeing[spaced_indices(len(seeing), _PHOTOS)]
    partners, shares = images.copy(), np.zeros(len(images))
    for place, image in enumerate(images.tolist()):
        rows = rows_of[image]
        depth = np.median(length(model.points[tracks.track[rows]] - poses.centres[image]))
        axes = poses.rotation[seeing, 2] - poses.rotation[image, 2]
        change = length(poses.centres[seeing] - poses.centres[image]) / depth + length(axes)
        # Another camera may mean another day, on which the same surface gives other keypoints.
        change[(photo_set.camera_index[seeing] != photo_set.camera_index[image]) | (seeing == image)] = np.inf
        nearest = np.argsort(change, kind="stable")[:_NEIGHBOURS]
        for other in seeing[nearest[change[nearest] < _NEAR]].tolist():
            if (share := _conflict(model, image, rows, tracks.track[rows_of[other]])) > shares[place]:
                partners[place], shares[place] = other, share
    return images, partners, shares


def _conflict(model: Model, image: int, rows: Ints, theirs: Ints) -> float:
    """The smaller of two shares of the cells: those where the photos share no point, and many."""
    camera, poses, tracks = model.photo_set.camera_of(image), model.poses, model.observations
    size, ours = np.array([camera.width, camera.height]), tracks.track[rows]

    def cells(xy: Floats) -> Ints:
        return (xy.clip(0, size - 1) * (_CELLS / camera.long_side)).astype(np.int64) @ [1, _CELLS]

    own_cell = cells(tracks.xy[rows])
    own_depth = median_by(own_cell, length(model.points[ours] - poses.centres[image]), _CELLS**2)
    local = model.points[theirs] @ poses.rotation[image].T + poses.translation[image]
    xy = camera.project(local)
    inside = ((xy > 0) & (xy < size)).all(axis=1)
    cell, depth = cells(xy[inside]), length(local[inside])
    cell = cell[np.abs(depth - own_depth[cell]) < _SAME_DEPTH * depth]
    both = np.minimum(*(np.bincount(each, minlength=_CELLS**2) for each in (own_cell, cell)))
    shared = np.bincount(own_cell, np.isin(ours, theirs), _CELLS**2)[both >= _LEAST_POINTS]
    counts = np.count_nonzero(shared == 0), np.count_nonzero(shared >= both[both >= _LEAST_POINTS] / 3)
    return min(counts) / len(shared) if min(counts) >= _LEAST_CELLS else 0.0
