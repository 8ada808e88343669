"""The relative pose of one pair of photos."""

from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.geometry.epipolar import fit_baseline, ray_errors
from resfm_cli.geometry.poses import nearest_rotation
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, length, spaced_indices, unit

_SAMPLE = 150
_MIN_AHEAD = 0.02  # The cosine of a ray's angle to the optical axis.
_MOST_REFITS, _REFIT_GAIN = 4, 0.7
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
    """Solves r₂ᵀ·[t]×·R·r₁ = 0 for bearings r: Nistér's five-point method (2004) in LO-RANSAC.

    With a rotation to `start` from, that is refined instead.
    """
    images = [pair.first, pair.second]
    first, second = (
        np.nan_to_num(photo_set.camera_of(image).rays(xy))
        for image, xy in zip(images, matches.pixels(pair), strict=True)
    )
    pixel = float(np.mean(photo_set.pixel_scale[images] / photo_set.focal_px[images]))
    tight = max_error_px / 2 * pixel
    all_round = any(photo_set.camera_of(image).spherical for image in images)
    # PoseLib takes points on the plane z = 1, so it gets rays that look ahead. The pose then judges all.
    ahead = (first[:, 2] > _MIN_AHEAD) & (second[:, 2] > _MIN_AHEAD)
    usable = np.flatnonzero(first.any(axis=1) & second.any(axis=1) if all_round else ahead)
    sample = usable[spaced_indices(len(usable), _SAMPLE)]
    solve = pose_from_rays if all_round else _pose_from_planes
    if len(sample) < 5 or (pose := solve(first[sample], second[sample], tight, seed, start)) is None:
        return RelativePose(np.eye(3), np.zeros(3), np.full(len(first), np.inf), 0.0)
    rotation, baseline = np.nan_to_num(pose[0]), unit(np.nan_to_num(-pose[0].T @ pose[1]))
    errors_px = ray_errors(first, second @ rotation, baseline) / pixel
    errors_px[~(first.any(axis=1) & second.any(axis=1))] = np.inf
    if not baseline.any():
        errors_px[:] = np.inf

    fitting = sample[errors_px[sample] < max_error_px]
    fitting = fitting if len(fitting) >= len(sample) / 4 else sample
    rotation_only, motion = fit_pure_rotation(first[fitting], second[fitting])
    if motion / pixel < NO_PARALLAX_PX / 2:
        # Any baseline fits such a pair, and lets the rotation drift.
        rotation, errors_px = rotation_only, length(first - second @ rotation_only) / np.sqrt(2) / pixel
    return RelativePose(rotation, baseline, errors_px, motion / pixel)


def _pose_from_planes(
    first: Floats, second: Floats, max_error: float, seed: int, start: Floats | None
) -> tuple[Floats, Floats]:
    arguments = [rays[:, :2] / rays[:, 2:] for rays in (first, second)]
    if start is None:
        ransac = {"max_epipolar_error": max_error, "min_iterations": 15, "max_iterations": 300, "seed": seed}
        refinement = {"loss_scale": max_error / 2, "max_iterations": 10}
        pose, _ = poselib.estimate_relative_pose(*arguments, _UNIT_CAMERA, _UNIT_CAMERA, ransac, refinement)
    else:
        pose = poselib.CameraPose()
        pose.R, pose.t = start, -start @ fit_baseline(first, second @ start, 4 * max_error)
        refinement = {"loss_scale": max_error, "max_iterations": 15}
        pose, _ = poselib.refine_relative_pose(*arguments, pose, _UNIT_CAMERA, _UNIT_CAMERA, refinement)
    return pose.R, pose.t


def pose_from_rays(
    first: Floats, second: Floats, max_error: float, seed: int, start: Floats | None = None
) -> tuple[Floats, Floats] | None:
    """R and t from unit rays in any direction, by COLMAP's solver. `max_error` is in radians."""
    from resfm_cli.util.native import pycolmap

    if start is None:
        ransac = {"max_error": max_error, "min_num_trials": 15, "max_num_trials": 300, "random_seed": seed}
        if not (found := pycolmap.estimate_relative_pose(first, second, ransac)):
            return None
        pose = found["cam2_from_cam1"]
    else:
        baseline = fit_baseline(first, second @ start, 4 * max_error)
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(start), -start @ baseline)
    # Its refinement has no robust loss, so the limit shrinks instead.
    for slack in (1,) if start is None else (8, 3, 1):
        rotation = pose.rotation.matrix()
        errors = ray_errors(first, second @ rotation, unit(-pose.translation @ rotation))
        inlier = errors <= max(slack * max_error, (start is not None) * np.median(errors))
        if inlier.sum() > 5 and (found := pycolmap.refine_relative_pose(pose, first, second, inlier)):
            pose = found["cam2_from_cam1"]
    return pose.rotation.matrix(), pose.translation


def fit_pure_rotation(first: Floats, second: Floats) -> tuple[Floats, float]:
    """The pure rotation that best explains matched rays, and the angle that 80 % of them stay within."""

    def fit(rows: Ints) -> tuple[Floats, float, Ints]:
        rotation_only = nearest_rotation(second.take(rows, 0).T @ first.take(rows, 0))
        residual, most = length(first - second @ rotation_only), len(first) * 4 // 5
        nearest = np.argpartition(residual, most)[: most + 1]
        return rotation_only, float(residual[nearest[-1]]), nearest

    # Without a baseline, verification lets wrong matches through, and one of them can drag the fit.
    rotation_only, motion, nearest = fit(np.arange(len(first)))
    for _ in range(_MOST_REFITS):
        refit = fit(nearest)
        if not refit[1] < _REFIT_GAIN * motion:
            break
        rotation_only, motion, nearest = refit
    return rotation_only, motion
