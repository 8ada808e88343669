"""The relative poses of pairs of photos."""

from functools import partial
from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.estimators.epipolar_refinement import refine_relative_poses
from resfm_cli.estimators.pure_rotation import fit_pure_rotations
from resfm_cli.geometry.epipolar import pair_ray_errors, ray_errors
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints, length, starts_of, unit

_SAMPLE = 150
_MIN_AHEAD = 0.02  # The cosine of a ray's angle to the optical axis.
_UNIT_CAMERA = poselib.Camera("SIMPLE_PINHOLE", [1.0, 0.0, 0.0], 1, 1)
NO_PARALLAX_PX = 1.0


class RelativePose(NamedTuple):
    rotation: Floats  # second_from_first
    baseline: Floats  # Unit vector to the second camera, in the first one's frame.
    errors_px: Floats  # For each match, in pixels of a photo of the reference size.
    parallax_px: float


def fit_relative_pose(
    photo_set: PhotoSet,
    matches: Matches,
    pair: PairMatches,
    max_error_px: float,
    start: Floats | None = None,
    seed: int = 0,
) -> RelativePose:
    starts = None if start is None else start[None]
    return fit_relative_poses(photo_set, Matches(matches.keypoints, [pair]), max_error_px, starts, seed)[0]


def fit_relative_poses(
    photo_set: PhotoSet,
    matches: Matches,
    max_error_px: float,
    starts: Floats | None = None,
    seed: int = 0,
    *,
    thorough: bool = True,
) -> list[RelativePose]:
    """Solves r₂ᵀ·[t]×·R·r₁ = 0 for bearings r: Nistér's five-point method (2004) in LO-RANSAC.

    With rotations as `starts`, those are refined instead, which is several times faster. `thorough` takes
    six times the trials that the inliers call for, which matters when the lens is wrong.
    """
    edges, counts = matches.edges, matches.counts
    pair = np.arange(len(edges)).repeat(counts)
    first, second = (
        photo_set.rays(images.repeat(counts), np.concatenate(xy))
        for images, xy in zip(edges.T, zip(*map(matches.pixels, matches.pairs), strict=True), strict=True)
    )
    pixel = (photo_set.pixel_scale / photo_set.focal_px)[edges].mean(axis=1)
    tight = max_error_px / 2 * pixel
    all_round = np.array([any(photo_set.camera_of(image).spherical for image in each) for each in edges])
    # PoseLib takes points on the plane z = 1, so it gets rays that look ahead. The pose then judges all.
    usable = np.minimum(first[:, 2], second[:, 2]) > np.where(all_round, -2, _MIN_AHEAD)[pair]
    sample, used = _samples(pair, usable, len(edges))
    solved: Bools = used.sum(axis=1) >= 5
    if not solved.any():
        return [_failed(count) for count in counts]
    used &= solved[:, None]
    here, there = first.take(sample, 0), second.take(sample, 0)
    if starts is None:
        rotation, baseline = np.tile(np.eye(3), (len(edges), 1, 1)), np.zeros((len(edges), 3))
        for index in np.flatnonzero(solved).tolist():
            solve = pose_from_rays if all_round[index] else partial(_pose_from_planes, thorough=thorough)
            found = solve(here[index, used[index]], there[index, used[index]], tight[index], seed)
            solved[index] = found is not None and np.isfinite(found[0] @ found[1]).all()
            if found is not None and solved[index]:
                rotation[index], baseline[index] = found[0], unit(-found[0].T @ found[1])
    else:
        rotation, baseline = refine_relative_poses(
            np.nonzero(used)[0], here[used], there[used], starts, tight
        )
    errors_px = pair_ray_errors(pair, first, second, rotation, baseline) / pixel[pair]
    errors_px[np.isnan(errors_px) | (length(baseline) == 0)[pair]] = np.inf

    fitting = used & (errors_px[sample] < max_error_px)
    fitting = np.where((4 * fitting.sum(axis=1) >= used.sum(axis=1))[:, None], fitting, used)
    turns, motion = fit_pure_rotations(here, there, fitting)
    poses = []
    for index, start in enumerate(starts_of(counts)):
        rows = slice(start, start + counts[index])
        pose = RelativePose(rotation[index], baseline[index], errors_px[rows], motion[index] / pixel[index])
        # Any baseline fits a pair without parallax, and lets the rotation drift.
        if pose.parallax_px < NO_PARALLAX_PX / 2:
            errors = length(first[rows] - second[rows] @ turns[index]) / np.sqrt(2) / pixel[index]
            pose = pose._replace(rotation=turns[index], errors_px=np.nan_to_num(errors, nan=np.inf))
        poses.append(pose if solved[index] else _failed(counts[index]))
    return poses


def _samples(pair: Ints, usable: Bools, pair_count: int) -> tuple[Ints, Bools]:
    """(pairs, sample): rows spread over each pair's usable ones, and which of these places are filled."""
    rows = np.flatnonzero(usable)
    counts, place = np.bincount(pair[rows], minlength=pair_count)[:, None], np.arange(_SAMPLE)
    spaced = starts_of(counts.ravel())[:, None] + place * np.maximum(counts, _SAMPLE) // _SAMPLE
    return rows.take(spaced, mode="clip") if len(rows) else spaced, place < counts


def _failed(count: int) -> RelativePose:
    return RelativePose(np.eye(3), np.zeros(3), np.full(count, np.inf), 0.0)


def _pose_from_planes(
    first: Floats, second: Floats, max_error: float, seed: int, thorough: bool
) -> tuple[Floats, Floats]:
    arguments = [rays[:, :2] / rays[:, 2:] for rays in (first, second)]
    ransac = {"max_epipolar_error": max_error, "min_iterations": 15, "max_iterations": 300, "seed": seed}
    ransac["dyn_num_trials_mult"], ransac["success_prob"] = (3.0, 0.9999) if thorough else (1.0, 0.99)
    refinement = {"loss_scale": max_error / 2, "max_iterations": 10}
    pose, _ = poselib.estimate_relative_pose(*arguments, _UNIT_CAMERA, _UNIT_CAMERA, ransac, refinement)
    return pose.R, pose.t


def pose_from_rays(
    first: Floats, second: Floats, max_error: float, seed: int
) -> tuple[Floats, Floats] | None:
    """R and t from unit rays in any direction, by COLMAP's solver. `max_error` is in radians."""
    from resfm_cli.util.native import pycolmap

    ransac = {"max_error": max_error, "min_num_trials": 15, "max_num_trials": 300, "random_seed": seed}
    if not (found := pycolmap.estimate_relative_pose(first, second, ransac)):
        return None
    pose = found["cam2_from_cam1"]
    rotation = pose.rotation.matrix()
    inlier = ray_errors(first, second @ rotation, unit(-pose.translation @ rotation)) <= max_error
    if inlier.sum() > 5 and (found := pycolmap.refine_relative_pose(pose, first, second, inlier)):
        pose = found["cam2_from_cam1"]
    return pose.rotation.matrix(), pose.translation
