"""Where each track's rays meet, and which observations agree."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.jit.rows import Numbers, Picked, Summed, for_each_row, norm
from resfm_cli.scene.model import reprojection_errors_px
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, length, ranges, rows_of, starts_of
from resfm_cli.util.parallel import on_spare_cores

_BLOCK_ROWS = 30_000  # Temporaries of this size stay in the cache, and bound memory.
_HYPOTHESES = 10

_Weighting = Literal["equal", "angular", "robust"]


@dataclass(frozen=True)
class Triangulation:
    points: Floats  # (tracks, 3)
    errors_px: Floats  # For each observation; infinite behind the camera.
    inlier: Bools  # Within the threshold, in a track that has two such views.
    angle_deg: Floats  # For each track, about the widest angle between its inlier rays.


class Rays(NamedTuple):
    track: Ints
    table: Floats  # (rays, 7): the origin, the direction, and the tolerance in radians.

    def take(self, rows: Ints | Bools) -> "Rays":
        return Rays(*(rows_of(field, rows) for field in self))


def triangulate(
    photo_set: PhotoSet, poses: Poses, tracks: Tracks, max_error_px: float, trusted: Bools | None = None
) -> Triangulation:
    """Intersect the largest agreeing set of each track's `trusted` rays. Tracks have no gaps."""
    size, limit_px = tracks.track_count, max_error_px * photo_set.pixel_scale
    result = Triangulation(
        np.empty((size, 3)), np.empty(len(tracks)), np.empty(len(tracks), bool), np.empty(size)
    )
    of_photo = poses.rotation, poses.centres, limit_px / photo_set.focal_px

    def fill(rows: slice) -> None:
        first = tracks.track[rows.start]
        block = Tracks(tracks.image[rows], tracks.track[rows] - first, tracks.xy[rows])
        directions = photo_set.rays(block.image, block.xy)
        usable = np.isfinite(directions[:, 0]) & (trusted is None or trusted[rows])
        (table,) = for_each_row(
            _in_world, [directions, *(Picked(each, block.image) for each in of_photo)], [(7,)]
        )
        rays = Rays(block.track, table)
        points = robust_midpoints(rays if usable.all() else rays.take(usable), block.track_count)
        result.errors_px[rows] = errors_px = reprojection_errors_px(photo_set, poses, points, block)
        result.inlier[rows] = inlier = block.in_long_tracks(usable & (errors_px < limit_px[block.image]), 2)
        result.points[first:][: len(points)] = points
        result.angle_deg[first:][: len(points)] = ray_spread_deg(poses, points, block.take(inlier))

    on_spare_cores(fill, tracks.blocks(_BLOCK_ROWS))
    return result


def ray_spread_deg(poses: Poses, points: Floats, tracks: Tracks) -> Floats:
    """Twice the RMS angle from the mean ray: the angle itself for two rays."""
    views = np.maximum(np.bincount(tracks.track, minlength=len(points)), 1)
    ends = [Picked(points, tracks.track), Picked(poses.centres, tracks.image)]
    (total,) = for_each_row(_direction, ends, [Summed((3,), tracks.track, len(points))])
    return np.where(views > 1, 2 * np.degrees(np.arccos(np.minimum(length(total) / views, 1))), 0)


def robust_midpoints(rays: Rays, size: int) -> Floats:
    """The midpoint of all rays. Where some miss it: the best two-view hypothesis, then IRLS (Cauchy loss)."""
    points = _midpoints(rays, _midpoints(rays, np.zeros((size, 3)), "equal"), "angular")
    (misses,) = for_each_row(_miss, [rays.table, Picked(points, rays.track)], [Summed((), rays.track, size)])
    suspect = (misses > 0) & (np.bincount(rays.track, minlength=size) > 2)
    if suspect.any():
        rays = rays.take(suspect[rays.track])
        rays = rays._replace(track=(np.cumsum(suspect) - 1)[rays.track])
        best = _best_hypotheses(rays, points[suspect])
        points[suspect] = _midpoints(rays, _midpoints(rays, best, "robust"), "robust")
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
    (met,) = for_each_row(_nearest_on_first, [Picked(rays.table, first), Picked(rays.table, second)], [(3,)])
    candidates = np.vstack([points, met])
    track, attempt = np.append(np.arange(len(views)), track), np.append(np.zeros_like(views), attempt + 1)
    candidate = np.repeat(np.arange(len(track)), views[track])
    judged = [Picked(rays.table, ranges(starts[track], views[track])), Picked(candidates, candidate)]
    costs = np.full((len(views), _HYPOTHESES + 1), np.inf)
    costs[track, attempt] = for_each_row(_capped_cost, judged, [Summed((), candidate, len(track))])[0]
    winner = costs.argmin(axis=1)
    return candidates[np.where(winner, len(views) + starts_of(tries) + winner - 1, np.arange(len(views)))]


def _midpoints(rays: Rays, points: Floats, weighting: _Weighting) -> Floats:
    """The midpoint method: X minimises Σ wᵢ ‖(I − dᵢdᵢᵀ)(X − cᵢ)‖² over rays dᵢ from centres cᵢ.

    The normal equations Σ wᵢ (I − dᵢdᵢᵀ) X = Σ wᵢ (I − dᵢdᵢᵀ) cᵢ are 3×3, and solved by the adjugate.
    The weights are those at `points`. For two views, see Hartley and Sturm, "Triangulation", 1997.
    """
    inputs = rays.table, Picked(points, rays.track)
    sums = for_each_row(_normal_terms, inputs, [Summed((10,), rays.track, len(points))], (weighting,))
    return for_each_row(_solved, sums, [(3,)])[0]


def _in_world(direction: Numbers, rotation: Numbers, centre: Numbers, tolerance: Numbers) -> list[Numbers]:
    return [[*centre, *(direction @ rotation), tolerance]]


def _direction(point: Numbers, centre: Numbers) -> list[Numbers]:
    return [(offset := point - centre) * (1 / norm(offset).max(1e-300))]


def _squared_error(ray: Numbers, point: Numbers) -> Numbers:
    """Of the ray's angle to the point, in units of its tolerance."""
    offset = point - ray[:3]
    return (2 - 2 * (offset @ ray[3:6]) / norm(offset).max(1e-300)).max(0) / (ray[6] * ray[6])


def _miss(ray: Numbers, point: Numbers) -> list[Numbers]:
    return [(_squared_error(ray, point) - 0.5**2).max(0)]


def _capped_cost(ray: Numbers, point: Numbers) -> list[Numbers]:
    return [_squared_error(ray, point).min(1)]


def _nearest_on_first(first: Numbers, second: Numbers) -> list[Numbers]:
    baseline, between = second[:3] - first[:3], first[3:6] @ second[3:6]
    depth = (first[3:6] - second[3:6] * between) @ baseline / (1 - between * between).max(1e-14)
    return [first[:3] + first[3:6] * depth]


def _normal_terms(weighting: _Weighting, ray: Numbers, point: Numbers) -> list[Numbers]:
    origin, direction, weight = ray[:3], ray[3:6], 1
    if weighting != "equal":  # A distance from the ray then counts as an angular error.
        offset = point - origin
        weight = 1 / ((offset @ offset).max(1e-12) * ray[6] * ray[6])
    if weighting == "robust":
        squared = _squared_error(ray, point)
        weight = weight * (squared < 1.5**2).where(1 / (1 + 4 * squared), 1e-9)
    products = (direction * weight)[[0, 1, 2, 0, 0, 1]] * direction[[0, 1, 2, 1, 2, 2]]
    return [[weight, *products, *((origin - direction * (origin @ direction)) * weight)]]


def _solved(sums: Numbers) -> list[Numbers]:
    means = sums[1:] * (1 / sums[0].max(1e-300))
    (xx, yy, zz), (xy, xz, yz) = 1 + 1e-12 - means[:3], -means[3:6]
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    adjugate = np.array([[a, b, c], [b, d, e], [c, e, f]])
    return [adjugate @ means[6:] * (1 / (xx * a + xy * b + xz * c).max(1e-30))]
