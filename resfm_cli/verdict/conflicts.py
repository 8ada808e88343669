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
        if len(others := seeing[nearest[change[nearest] < _NEAR]]):
            found = _conflicts(
                model, image, rows, [tracks.track[rows_of[other]] for other in others.tolist()]
            )
            if found.any():
                partners[place], shares[place] = others[found.argmax()], found.max()
    return images, partners, shares


def _conflicts(model: Model, image: int, rows: Ints, theirs: list[Ints]) -> Floats:
    """With each other photo, the smaller of two shares of the cells: those that share no point, and many."""
    camera, poses, tracks = model.photo_set.camera_of(image), model.poses, model.observations
    size, ours = np.array([camera.width, camera.height]), tracks.track[rows]

    def cells(xy: Floats) -> Ints:
        column, row = (xy.clip(0, size - 1) * (_CELLS / camera.long_side)).astype(np.int64).T
        return row * _CELLS + column

    def counted(other: Ints, cell: Ints) -> Ints:
        return np.bincount(other * _CELLS**2 + cell, minlength=len(theirs) * _CELLS**2).reshape(-1, _CELLS**2)

    own_cell, cell_of_track = cells(tracks.xy.take(rows, 0)), np.full(len(model.points), -1, np.int8)
    cell_of_track[ours] = own_cell
    own_depth = median_by(own_cell, length(model.points.take(ours, 0) - poses.centres[image]), _CELLS**2)
    other, track = np.arange(len(theirs)).repeat([*map(len, theirs)]), np.concatenate(theirs)
    common = cell_of_track[track] >= 0
    shared = counted(other[common], cell_of_track[track[common]])
    local = model.points.take(track, 0) @ poses.rotation[image].T + poses.translation[image]
    x, y = (xy := camera.project(local)).T
    inside = (x > 0) & (x < camera.width) & (y > 0) & (y < camera.height)
    cell, depth = cells(xy.compress(inside, 0)), length(local)[inside]
    on_surface = np.abs(depth - own_depth[cell]) < _SAME_DEPTH * depth
    both = np.minimum(
        np.bincount(own_cell, minlength=_CELLS**2), counted(other[inside][on_surface], cell[on_surface])
    )
    judged = both >= _LEAST_POINTS
    fewer = np.minimum((judged & (shared == 0)).sum(axis=1), (judged & (shared >= both / 3)).sum(axis=1))
    return np.where(fewer >= _LEAST_CELLS, fewer / np.maximum(judged.sum(axis=1), 1), 0.0)
