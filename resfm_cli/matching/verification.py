"""Which of a pair's matches fit one epipolar geometry."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.geometry.epipolar import homogeneous, sampson_errors
from resfm_cli.matching.coherence import coherent
from resfm_cli.matching.features import Features
from resfm_cli.matching.guided import spread_matches
from resfm_cli.matching.options import MatchOptions
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import REFERENCE_LONG_SIDE
from resfm_cli.util.arrays import Bytes, Floats, Ints, length, spaced_indices

_SAMPLE, _GUIDED_SAMPLE = 160, 600  # A loose ratio leaves the true matches further apart.
_MIN_COHERENT = 8
_STILL_PX = 0.75
_NEAR = 0.08  # Of the long side: how far something that travels with the camera may sway.
_GUIDED_ROUNDS = 3
_NONE = np.zeros((0, 2), np.int32)


class Verified(NamedTuple):
    keypoints: Ints  # Empty when the pair failed.
    still: int  # Matches that lie at the same place in both photos.
    staying: Bytes = np.zeros((2, 1), np.uint8)  # For each photo, a bit for each keypoint that hardly moves.
    strays: Ints = _NONE  # Matches that hardly move, and do not fit the motion of the others.
    tentative: Ints = _NONE  # Guided matches of a pair that failed. Only a model can vouch for them.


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
    moved_px = length(xy[0] - xy[1])
    moving = moved_px > _STILL_PX * pixel_scale
    still = int(np.count_nonzero(~moving))
    near = moved_px < _NEAR * long_side
    flags = np.zeros((2, max(map(len, features))), bool)
    flags[[0, 1], matches.compress(near, 0)] = True
    staying = np.packbits(flags, axis=1)
    sample = _coherent_sample(matches, np.flatnonzero(moving), features, long_side, options.guided)
    if len(sample) < _MIN_COHERENT:
        return Verified(_NONE, still, staying)

    first, second = map(_straight, xy, cameras)
    max_error = options.max_error_px * pixel_scale
    if any(camera.fisheye and not camera.fixed for camera in cameras):
        max_error *= 3  # Lines are only roughly straight until the focal length is known.
    fundamental = _fundamental(first[sample], second[sample], max_error)
    errors = sampson_errors(fundamental, homogeneous(first), homogeneous(second))
    fits = (errors < max_error) & moving
    if not fundamental.any() or fits[sample].sum() < _MIN_COHERENT:
        return Verified(_NONE, still, staying)
    strays = matches.compress((errors > max_error) & near, 0)
    # Wrong matches that some line would catch.
    by_chance = int(10 * max_error / long_side * (moving.sum() - fits.sum()))
    verified, grown = matches.compress(fits, 0), _NONE
    if options.guided:
        here, there = (
            replace(each, xy=_straight(each.xy, camera))
            for each, camera in zip(features, cameras, strict=True)
        )
        grown = _grown(matches[sample[fits[sample]]], (here, there), fundamental, max_error, long_side)
    if len(verified) < options.min_matches + by_chance:
        return Verified(
            _NONE, still, staying, tentative=grown if len(grown) >= 2 * options.min_matches else _NONE
        )
    return Verified(max(verified, grown, key=len), still, staying, strays)


def _coherent_sample(
    matches: Ints, rows: Ints, features: tuple[Features, Features], long_side: int, wide: bool
) -> Ints:
    rows = rows[spaced_indices(len(rows), _GUIDED_SAMPLE if wide else _SAMPLE)]
    xy = [features[side].xy.take(matches[rows, side], 0) for side in (0, 1)]
    shapes = [features[side].shape.take(matches[rows, side], 0) for side in (0, 1)]
    return rows[coherent(xy, shapes, long_side, 2 if wide else 1)]


def _fundamental(first: Floats, second: Floats, max_error_px: float) -> Floats:
    """Solves x₂ᵀ·F·x₁ = 0 by the seven-point method in LO-RANSAC."""
    ransac = {"max_epipolar_error": max_error_px / 2, "min_iterations": 30, "max_iterations": 300}
    return poselib.estimate_fundamental(first, second, ransac, {"max_iterations": 5})[0]


def _grown(
    seeds: Ints, features: tuple[Features, Features], fundamental: Floats, max_error_px: float, long_side: int
) -> Ints:
    for _ in range(_GUIDED_ROUNDS):
        before = len(seeds)
        seeds = spread_matches(seeds, features, fundamental, max_error_px, long_side)
        first, second = (features[side].xy[seeds[:, side]].astype(np.float64) for side in (0, 1))
        sample = spaced_indices(len(seeds), 2 * _SAMPLE)
        fundamental = _fundamental(first[sample], second[sample], max_error_px)
        fits = sampson_errors(fundamental, homogeneous(first), homogeneous(second)) < max_error_px / 2
        seeds = seeds[fits & (length(first - second) > _STILL_PX)]
        if len(seeds) < max(1.15 * before, _MIN_COHERENT):
            break
    return seeds[np.argsort(seeds[:, 0])]


def _straight(xy: Floats, camera: Camera) -> Floats:
    if not straightens(camera):
        return xy.astype(np.float64)
    return np.nan_to_num(camera.normalise(xy) * camera.focal_px, nan=1e9)
