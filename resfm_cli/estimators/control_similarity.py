"""The similarity that takes triangulated control points to their surveyed positions."""

from itertools import combinations
from math import comb

import numpy as np

from resfm_cli.geometry.poses import Similarity
from resfm_cli.util.arrays import Bools, Floats, length

MIN_POINTS = 3
_MIN_WIDTH = 0.02  # Across the points' line, as a share of their spread along it.
_TRIALS = 200
_GROSS_SHARE, _GROSS_TYPICALS = 0.05, 8.0  # Of the points' spread, and of the others' distances.


def spans_a_plane(positions: Floats) -> bool:
    """Whether the points that have a height fix a rotation."""
    known = positions[np.isfinite(positions[:, 2])]
    if len(known) < MIN_POINTS:
        return False
    offsets = known - np.median(known, axis=0)
    # One mistyped point, kilometres away, must not make a line of the others.
    reach = length(offsets)[:, None]
    offsets *= np.minimum(4 * np.median(reach) / np.maximum(reach, 1e-300), 1)
    extents = np.linalg.svd(offsets - offsets.mean(axis=0), compute_uv=False)
    return bool(extents[1] > _MIN_WIDTH * extents[0])


def spread_of(positions: Floats) -> float:
    """Twice the median distance from the points' middle."""
    return 2 * float(np.median(distances(np.nanmedian(positions, axis=0), positions)))


def fit_positions(found: Floats, positions: Floats) -> Similarity:
    """By least squares, on the points that have a height."""
    known = np.isfinite(positions[:, 2])
    return Similarity.fit(found[known], positions[known])


def distances(found: Floats, positions: Floats) -> Floats:
    """On the map, for a point without a height."""
    return length(np.where(np.isfinite(positions), found - positions, 0))


def without_blunders(found: Floats, positions: Floats) -> Bools:
    """The points that are not far off, by least median of squares (Rousseeuw, 1984) over triples."""
    count = len(found)
    if comb(count, 3) <= _TRIALS:
        triples = np.array(list(combinations(range(count), 3)))
    else:
        triples = np.random.default_rng(0).random((_TRIALS, count)).argsort(axis=1)[:, :3]
    fits = [
        Similarity.fit(found[each], positions[each]) for each in triples if spans_a_plane(positions[each])
    ]
    if not fits:
        return np.ones(count, bool)
    errors = np.array([distances(fit.of_points(found), positions) for fit in fits])
    typical = np.sort(errors, axis=1)[:, count // 2 + (count > 4)] if count > 3 else errors.max(axis=1)
    best = int(np.argmin(typical))
    limit = max(_GROSS_SHARE * spread_of(positions), _GROSS_TYPICALS * typical[best])
    kept = errors[best] <= limit
    return kept if spans_a_plane(positions[kept]) else np.ones(count, bool)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
