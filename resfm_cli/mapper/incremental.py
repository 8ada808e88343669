"""Grow a model photo by photo (Schönberger and Frahm, 2016), as a rescue for the global solution.

Tracks are chained anew each round from the matches that the poses bear out, so a false pair never joins
two points, and a photo is placed by PnP among all that it matches.
"""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.pnp import PnP, solve_pnp, with_poses
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.context.options import Options
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.tracks import Tracks
from resfm_cli.tracking.chaining import chain_keypoints
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.util.arrays import Floats, Ints, group_indices, starts_of

_MIN_ANGLE_DEG = 1.0
_CELLS = 24  # Along the long side. A repeated pattern gives many matches, but in few cells.
_CANDIDATES = 6
_NEARLY_BEST = 0.8
_GROWTH = 8  # A round adds at least one photo for this many that are placed.


def grow_model(
    registration: Registration, matches: Matches, refinement: Refinement, options: Options, seed: int
) -> tuple[Registration, Tracks]:
    """The grown model, and the tracks of its photos."""
    while True:
        tracks, keypoints = _chained(registration, matches, options)
        if registration.placed.all() or not len(tracks):
            return registration, tracks
        registration = refinement.adjust_roughly(registration, tracks)
        found = _next_photos(registration, matches, tracks, keypoints, options, seed)
        if not found:
            return registration, tracks
        registration = with_poses(registration, found)


def _chained(registration: Registration, matches: Matches, options: Options) -> tuple[Tracks, Ints]:
    placed, limit_px = registration.placed, options.adjustment.max_error_px
    inside = replace(
        matches, pairs=[pair for pair in matches.pairs if placed[pair.first] and placed[pair.second]]
    )
    fitting = matches_that_fit(inside, registration.photo_set, registration.poses, placed, limit_px)
    return chain_keypoints(fitting, replace(options.chaining, min_views=2))


def _next_photos(
    registration: Registration, matches: Matches, tracks: Tracks, keypoints: Ints, options: Options, seed: int
) -> dict[int, PnP]:
    """The photos whose inliers cover most of their picture."""
    photo_set, least = registration.photo_set, options.adjustment.min_observations
    _, structure = registration.triangulated(tracks, options.adjustment.max_error_px)
    sizes = np.array([len(each) for each in matches.keypoints])
    point = np.full(sizes.sum(), -1)
    usable = structure.inlier & (structure.angle_deg > _MIN_ANGLE_DEG)[tracks.track]
    point[keypoints[usable]] = tracks.track[usable]
    keypoint, point = _correspondences(matches, registration, starts_of(sizes), point)
    image, xy = np.arange(len(sizes)).repeat(sizes)[keypoint], np.vstack(matches.keypoints)[keypoint]
    candidates = sorted(
        (each for each in group_indices(image) if len(each[1]) >= least),
        key=lambda each: -_coverage(photo_set.camera_of(each[0]), xy[each[1]]),
    )
    batch = max(int(registration.placed.sum()) // _GROWTH, 1)
    found: list[tuple[int, int, PnP]] = []
    for photo, rows in candidates:
        if pose := solve_pnp(photo_set, photo, xy[rows], structure.points[point[rows]], least, seed):
            found.append((_coverage(photo_set.camera_of(photo), pose.inlier_xy), photo, pose))
        if len(found) >= _CANDIDATES + batch:
            break
    found.sort(key=lambda each: -each[0])
    return {
        photo: pose
        for rank, (coverage, photo, pose) in enumerate(found)
        if rank < batch or coverage >= _NEARLY_BEST * found[0][0]
    }


def _correspondences(
    matches: Matches, registration: Registration, offset: Ints, point: Ints
) -> tuple[Ints, Ints]:
    """Each keypoint of a photo without a pose, with each point that it matches."""
    placed = registration.placed
    links = [
        (pair.keypoints + offset[[pair.first, pair.second]])[:, :: -1 if placed[pair.first] else 1]
        for pair in matches.pairs
        if placed[pair.first] != placed[pair.second]
    ]
    own, other = np.vstack([np.zeros((0, 2), np.int64), *links]).T
    known = point[other] >= 0
    return np.divmod(np.unique(own[known] * len(point) + point[other[known]]), len(point))


def _coverage(camera: Camera, xy: Floats) -> int:
    return len(np.unique((xy * (_CELLS / camera.long_side)).astype(np.int64) @ [1, 2 * _CELLS]))
