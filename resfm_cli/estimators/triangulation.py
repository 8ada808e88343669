"""Where each track's rays meet, and which observations agree."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.epipolar import depths_along_first
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.model import reprojection_errors_px
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import (
    Bools,
    Floats,
    Ints,
    dot,
    length,
    ranges,
    rank_within,
    rows_of,
    starts_of,
    sum_by,
    unit,
)

_BLOCK_ROWS = 50_000  # Temporaries of this size stay in the cache, and bound memory.
_HYPOTHESES = 10


@dataclass(frozen=True)
class Triangulation:
    points: Floats  # (tracks, 3)
    errors_px: Floats  # For each observation; infinite behind the camera.
    inlier: Bools  # Within the threshold, in a track that has two such views.
    angle_deg: Floats  # For each track, about the widest angle between its inlier rays.


class Rays(NamedTuple):
    track: Ints
    origin: Floats
    direction: Floats
    tolerance: Floats  # Radians.

    def take(self, rows: Ints | Bools) -> "Rays":
        return Rays(*(rows_of(field, rows) for field in self))


def triangulate(
    photo_set: PhotoSet, poses: Poses, tracks: Tracks, max_error_px: float, trusted: Bools | None = None
) -> Triangulation:
    """Intersect the largest agreeing set of each track's `trusted` rays. Tracks have no gaps."""
    trusted = np.ones(len(tracks), bool) if trusted is None else trusted
    directions = photo_set.rays(tracks.image, tracks.xy)
    trusted = trusted & np.isfinite(directions[:, 0])
    limit_px = max_error_px * photo_set.pixel_scale[tracks.image]
    points = [np.zeros((0, 3))]
    for block in tracks.blocks(_BLOCK_ROWS):
        image, track = tracks.image[block], tracks.track[block] - tracks.track[block.start]
        tolerance = limit_px[block] / photo_set.focal_px[image]
        rays = Rays(track, poses.centres.take(image, 0), poses.to_world(image, directions[block]), tolerance)
        points.append(_robust_midpoints(rays.take(trusted[block]), int(track[-1]) + 1))
    joined = np.vstack(points)
    errors_px = reprojection_errors_px(photo_set, poses, joined, tracks)
    inlier = tracks.in_long_tracks(trusted & (errors_px < limit_px), 2)
    return Triangulation(joined, errors_px, inlier, ray_spread_deg(poses, joined, tracks.take(inlier)))


def ray_spread_deg(poses: Poses, points: Floats, tracks: Tracks) -> Floats:
    """Twice the RMS angle from the mean ray: the angle itself for two rays."""
    views = np.maximum(np.bincount(tracks.track, minlength=len(points)), 1)
    directions = unit(points.take(tracks.track, 0) - poses.centres.take(tracks.image, 0))
    total = sum_by(tracks.track, directions, len(points))
    return np.where(views > 1, 2 * np.degrees(np.arccos(np.minimum(length(total) / views, 1))), 0)


def _robust_midpoints(rays: Rays, size: int) -> Floats:
    """The midpoint of all rays. Where some miss it: the best two-view hypothesis, then IRLS (Cauchy loss)."""
    weights = np.ones(len(rays.track))
    rough = _midpoints(rays, weights, size)
    points = _midpoints(rays, _angular_weights(rays, rough), size)
    views = np.bincount(rays.track, minlength=size)
    suspect = (np.bincount(rays.track, _angular_errors(rays, points.take(rays.track, 0)) > 0.5, size) > 0) & (
        views > 2
    )
    if suspect.any():
        rays = rays.take(suspect[rays.track])
        rays = rays._replace(track=(np.cumsum(suspect) - 1)[rays.track])
        best = _best_hypotheses(rays, points[suspect])
        for _ in range(2):
            error = _angular_errors(rays, best.take(rays.track, 0))
            weights = np.where(error < 1.5, 1 / (1 + 4 * error**2), 1e-9)
            best = _midpoints(rays, _angular_weights(rays, best) * weights, len(best))
        points[suspect] = best
    return points


def _best_hypotheses(rays: Rays, points: Floats) -> Floats:
    """Of each track's given point and its two-view points, the one with the least Σ min(eᵢ, 1)².

    That is the score of MSAC (Torr and Zisserman, "MLESAC", 2000). The samples are fixed, not random.
    """
    views = np.bincount(rays.track)
    starts = starts_of(views)
    tries = np.minimum(views * (views - 1) // 2, _HYPOTHESES)
    track = np.repeat(np.arange(len(views)), tries)
    attempt, count = ranges(np.zeros_like(tries), tries), views[track]
    # Every pair of a short track; in a long one, pairs half its length apart.
    offset = np.where(count > _HYPOTHESES, attempt * count // _HYPOTHESES, attempt % count)
    first = starts[track] + offset
    second = starts[track] + (offset + np.maximum((count - 1) // 2 - attempt // count, 1)) % count
    second = np.where((count == 4) & (attempt >= 4), first + 2, second)
    baseline = rays.origin[second] - rays.origin[first]
    depth = depths_along_first(rays.direction[first], rays.direction[second], baseline)
    candidates = np.vstack([points, rays.origin[first] + depth[:, None] * rays.direction[first]])
    track = np.append(np.arange(len(views)), track)
    candidate = np.repeat(np.arange(len(track)), views[track])
    error = _angular_errors(rays.take(ranges(starts[track], views[track])), candidates.take(candidate, 0))
    winners = np.flatnonzero(rank_within(track, np.bincount(candidate, np.minimum(error, 1) ** 2)) == 0)
    return candidates[winners[np.argsort(track[winners])]]


def _angular_errors(rays: Rays, points: Floats) -> Floats:
    """Each ray's angle to its point, in units of its tolerance."""
    offset = points - rays.origin
    cosine = dot(offset, rays.direction) / np.maximum(length(offset), 1e-300)
    return np.sqrt(np.maximum(2 - 2 * cosine, 0)) / rays.tolerance


def _angular_weights(rays: Rays, points: Floats) -> Floats:
    """1 / (distance · tolerance)², under which a distance from the ray counts as an angular error."""
    offset = points.take(rays.track, 0) - rays.origin
    return 1 / (np.maximum(dot(offset, offset), 1e-12) * rays.tolerance**2)


def _midpoints(rays: Rays, weights: Floats, size: int) -> Floats:
    """The midpoint method: X minimises Σ wᵢ ‖(I − dᵢdᵢᵀ)(X − cᵢ)‖² over rays dᵢ from centres cᵢ.

    The normal equations Σ wᵢ (I − dᵢdᵢᵀ) X = Σ wᵢ (I − dᵢdᵢᵀ) cᵢ are 3×3, and solved by the adjugate.
    For two views, see Hartley and Sturm, "Triangulation", 1997.
    """

    def total(values: Floats) -> Floats:
        return np.bincount(rays.track, values, size)

    x, y, z = rays.direction.T
    mass = np.maximum(total(weights), 1e-300)
    weights = weights / mass[rays.track]
    diagonal = 1 + 1e-12
    xx, yy, zz = (diagonal - total(weights * axis * axis) for axis in (x, y, z))
    xy, xz, yz = -total(weights * x * y), -total(weights * x * z), -total(weights * y * z)
    across = rays.origin - rays.direction * dot(rays.origin, rays.direction)[:, None]
    u, v, w = (total(weights * column) for column in across.T)
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    solved = np.column_stack([a * u + b * v + c * w, b * u + d * v + e * w, c * u + e * v + f * w])
    return solved / np.maximum(xx * a + xy * b + xz * c, 1e-30)[:, None]
