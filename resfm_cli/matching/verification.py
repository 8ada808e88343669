"""Which of a pair's matches fit one epipolar geometry."""

from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.geometry.epipolar import homogeneous, sampson_errors
from resfm_cli.matching.coherence import coherent
from resfm_cli.matching.features import Features
from resfm_cli.matching.options import MatchOptions
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import REFERENCE_LONG_SIDE
from resfm_cli.util.arrays import Floats, Ints, length, spaced_indices

_SAMPLE = 160
_MIN_COHERENT = 8
_STILL_PX = 0.75


class Verified(NamedTuple):
    keypoints: Ints  # Empty when the pair failed.
    still: int  # Matches that lie at the same place in both photos.


def straightens(camera: Camera) -> bool:
    """Whether verification depends on this camera's parameters."""
    return camera.fisheye or any(camera.distortion)


def verify_matches(
    matches: Ints, features: tuple[Features, Features], cameras: tuple[Camera, Camera], options: MatchOptions
) -> Verified:
    if len(matches) < options.min_matches:
        return Verified(matches[:0], 0)
    long_side = max(camera.long_side for camera in cameras)
    pixel_scale = max(long_side / REFERENCE_LONG_SIDE, 1.0)
    # A watermark, or the room behind a turntable, says nothing about the scene's motion.
    xy = [features[side].xy.take(matches[:, side], 0) for side in (0, 1)]
    moving = np.flatnonzero(length(xy[0] - xy[1]) > _STILL_PX * pixel_scale)
    matches, still = matches.take(moving, 0), len(matches) - len(moving)
    xy, sample = [each.take(moving, 0) for each in xy], spaced_indices(len(matches), _SAMPLE)
    shapes = [features[side].shape.take(matches[sample, side], 0) for side in (0, 1)]
    sample = sample[coherent([each.take(sample, 0) for each in xy], shapes, long_side)]
    if len(sample) < _MIN_COHERENT:
        return Verified(matches[:0], still)

    first, second = map(_straight, xy, cameras)
    max_error = options.max_error_px * pixel_scale
    if any(camera.fisheye and not camera.fixed for camera in cameras):
        max_error *= 3  # Lines are only roughly straight until the focal length is known.
    ransac = {"max_epipolar_error": max_error / 2, "min_iterations": 30, "max_iterations": 300}
    fundamental, _ = poselib.estimate_fundamental(
        first[sample], second[sample], ransac, {"max_iterations": 5}
    )
    fits = sampson_errors(fundamental, homogeneous(first), homogeneous(second)) < max_error
    by_chance = int(10 * max_error / long_side * (~fits).sum())  # Wrong matches that some line would catch.
    enough = fits.sum() >= options.min_matches + by_chance and fits[sample].sum() >= _MIN_COHERENT
    passed = fundamental.any() and enough
    return Verified(matches.compress(fits, 0) if passed else matches[:0], still)


def _straight(xy: Floats, camera: Camera) -> Floats:
    if not straightens(camera):
        return xy.astype(np.float64)
    return np.nan_to_num(camera.normalise(xy) * camera.focal_px, nan=1e9)
