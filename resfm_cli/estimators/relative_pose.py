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
    # PoseLib takes points on the plane z = 1, so it gets rays that look ahead. The pose then judges all.
    ahead = np.flatnonzero((first[:, 2] > _MIN_AHEAD) & (second[:, 2] > _MIN_AHEAD))
    if len(ahead) < 5:
        return RelativePose(np.eye(3), np.zeros(3), np.full(len(first), np.inf), 0.0)
    sample = ahead[spaced_indices(len(ahead), _SAMPLE)]
    arguments = [rays[sample, :2] / rays[sample, 2:] for rays in (first, second)]
    if start is None:
        ransac = {"max_epipolar_error": tight, "min_iterations": 15, "max_iterations": 300, "seed": seed}
        refinement = {"loss_scale": tight / 2, "max_iterations": 10}
        pose, _ = poselib.estimate_relative_pose(*arguments, _UNIT_CAMERA, _UNIT_CAMERA, ransac, refinement)
    else:
        pose = poselib.CameraPose()
        pose.R, pose.t = start, -start @ fit_baseline(first[sample], second[sample] @ start, 4 * tight)
        refinement = {"loss_scale": tight, "max_iterations": 15}
        pose, _ = poselib.refine_relative_pose(*arguments, pose, _UNIT_CAMERA, _UNIT_CAMERA, refinement)
    rotation, baseline = np.nan_to_num(pose.R), unit(np.nan_to_num(-pose.R.T @ pose.t))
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
