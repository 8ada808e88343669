"""The relative pose of one pair of photos."""

from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.geometry.epipolar import fit_baseline, homogeneous, ray_errors
from resfm_cli.geometry.poses import nearest_rotation
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, length, spaced_indices, unit

_SAMPLE = 150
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
    """By RANSAC, or by refining the rotation `start` when one is given."""
    images = [pair.first, pair.second]
    planar = [
        np.nan_to_num(photo_set.camera_of(image).normalise(xy), nan=1e3)
        for image, xy in zip(images, matches.pixels(pair), strict=True)
    ]
    first, second = (unit(homogeneous(points)) for points in planar)
    pixel = float(np.mean(photo_set.pixel_scale[images] / photo_set.focal_px[images]))
    tight = max_error_px / 2 * pixel
    sample = spaced_indices(len(first), _SAMPLE)
    arguments = planar[0][sample], planar[1][sample]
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
    if not baseline.any():
        errors_px[:] = np.inf

    fitting = sample[errors_px[sample] < max_error_px]
    fitting = fitting if len(fitting) >= len(sample) / 4 else sample
    turn, motion = fit_pure_rotation(first[fitting], second[fitting])
    if motion / pixel < NO_PARALLAX_PX / 2:
        # Any baseline fits such a pair, and lets the rotation drift.
        rotation, errors_px = turn, length(first - second @ turn) / np.sqrt(2) / pixel
    return RelativePose(rotation, baseline, errors_px, motion / pixel)


def fit_pure_rotation(first: Floats, second: Floats) -> tuple[Floats, float]:
    """The pure rotation that best explains matched rays, and the angle that 80 % of them stay within."""

    def fit(rows: Ints) -> tuple[Floats, float, Ints]:
        turn = nearest_rotation(second.take(rows, 0).T @ first.take(rows, 0))
        residual, most = length(first - second @ turn), len(first) * 4 // 5
        nearest = np.argpartition(residual, most)[: most + 1]
        return turn, float(residual[nearest[-1]]), nearest

    # Without a baseline, verification lets wrong matches through, and one of them can drag the fit.
    turn, motion, nearest = fit(np.arange(len(first)))
    for _ in range(_MOST_REFITS):
        refit = fit(nearest)
        if not refit[1] < _REFIT_GAIN * motion:
            break
        turn, motion, nearest = refit
    return turn, motion
