"""Guided matching: a pair's matches predict where their neighbours land, and so spread over the surface.

Among a few candidates on the epipolar line no ratio test is needed, so repeated and faint keypoints match
too. Things that only look alike grow as well, so their number proves nothing.
"""

from collections.abc import Callable

import numpy as np

from resfm_cli.matching.features import Features
from resfm_cli.matching.root_sift import DESCRIPTOR_NORM
from resfm_cli.util.arrays import Floats, Ints, apply, length, rank_within

_NEIGHBOURS, _CANDIDATES = 8, 6
_REACH = 0.08  # Of the long side, from the nearest match.
_SLACK = 0.2  # A prediction may miss by this share of the way from that match.
_MAX_DISTANCE = 0.6 * DESCRIPTOR_NORM
_MAX_TURN, _MAX_LOG_SCALE = np.radians(30), np.log(1.6)


def spread_matches(
    seeds: Ints,
    features: tuple[Features, Features],
    errors_px: Callable[[Ints, Ints], Floats],
    max_error_px: float,
    long_side: int,
) -> Ints:
    """The seeds and the matches that they lead to, with each keypoint used once.

    `errors_px` says how far keypoints of the first photo and of the second are from their epipolar lines.
    """
    from scipy.spatial import cKDTree

    first, second = features
    here, there = (features[side].xy[seeds[:, side]].astype(np.float64) for side in (0, 1))
    query = np.setdiff1d(np.arange(len(first)), seeds[:, 0])
    apart, near = cKDTree(here).query(first.xy[query], min(_NEIGHBOURS, len(seeds)))
    reached = apart[:, 0] < _REACH * long_side
    query, apart, near = query[reached], apart[reached], near[reached]
    if not len(query) or len(second) < _CANDIDATES:
        return seeds
    predicted, affine = _local_affine(first.xy[query], here[near], there[near], 1 / (apart**2 + 100))
    miss, candidates = cKDTree(second.xy).query(predicted, _CANDIDATES)
    row, column = np.nonzero(
        (miss < 2 * max_error_px + _SLACK * apart[:, :1]) & ~np.isin(candidates, seeds[:, 1])
    )
    query, found, affine = query[row], candidates[row, column], affine[row]

    on_line = errors_px(query, found) < max_error_px
    alike = on_line & _shapes_agree(first.shape[query], second.shape[found], affine)
    query, found = query[alike], found[alike]
    distance = length(first.descriptors[query].astype(np.float32) - second.descriptors[found])
    best = (
        (distance < _MAX_DISTANCE) & (rank_within(query, distance) == 0) & (rank_within(found, distance) == 0)
    )
    return np.vstack([seeds, np.column_stack([query[best], found[best]]).astype(seeds.dtype)])


def _local_affine(xy: Floats, here: Floats, there: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Where the weighted least-squares map of each point's neighbours takes it, and that map's 2 × 2 part."""
    terms = np.dstack([here - xy[:, None], np.ones(weight.shape)])
    weighted = (terms * weight[..., None]).swapaxes(1, 2)
    fit = np.linalg.solve(weighted @ terms + 1e-6 * np.diag([1, 1, 0]), weighted @ there)
    return fit[:, 2], fit[:, :2].swapaxes(1, 2)


def _shapes_agree(shape: Floats, other: Floats, affine: Floats) -> Floats:
    """A keypoint's angle is a gradient's, which the map's inverse transpose carries over."""
    area = affine[:, 0, 0] * affine[:, 1, 1] - affine[:, 0, 1] * affine[:, 1, 0]
    cofactors = affine[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    x, y = apply(cofactors, np.column_stack([np.cos(shape[:, 1]), np.sin(shape[:, 1])])).T
    turn = np.angle((x + 1j * y) * np.exp(-1j * other[:, 1]))
    scale = np.log(other[:, 0] / shape[:, 0]) - np.log(np.maximum(area, 1e-9)) / 2
    return (np.abs(turn) < _MAX_TURN) & (np.abs(scale) < _MAX_LOG_SCALE)
