"""Which of a pair's matches fit one epipolar geometry."""

from typing import NamedTuple

import numpy as np

from resfm_cli.matching.coherence import coherent
from resfm_cli.matching.features import Features
from resfm_cli.matching.guided import spread_matches
from resfm_cli.matching.options import MatchOptions
from resfm_cli.matching.photographer import on_photographer
from resfm_cli.matching.two_views import FlatViews, conformal, straightens, two_views
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import REFERENCE_LONG_SIDE
from resfm_cli.util.arrays import Bytes, Floats, Ints, length, spaced_indices

__all__ = ["Verified", "straightens", "verify_matches"]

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
    carried = on_photographer(matches, features, cameras)
    sample = _coherent_sample(matches, np.flatnonzero(moving & ~carried), features, cameras, options.guided)
    if len(sample) < _MIN_COHERENT:
        return Verified(_NONE, still, staying)

    views = two_views(cameras)
    first, second = (views.points(side, xy[side]) for side in (0, 1))
    max_error = options.max_error_px * pixel_scale
    if any(camera.fisheye and not camera.fixed for camera in cameras):
        max_error *= 3  # Lines are only roughly straight until the focal length is known.
    matrix = views.fit(first[sample], second[sample], max_error)
    errors = views.errors_px(matrix, first, second)
    if carried.any() and np.median(errors[carried]) > max_error / 4:
        moving &= ~carried  # Or those that fit by chance would bend the model.
    fits = (errors < max_error) & moving
    if not matrix.any() or fits[sample].sum() < _MIN_COHERENT:
        return Verified(_NONE, still, staying)
    strays = matches.compress((errors > max_error) & near, 0)
    # Wrong matches that some line would catch.
    by_chance = int(10 * max_error / long_side * (moving.sum() - fits.sum()))
    verified, grown = matches.compress(fits, 0), _NONE
    if options.guided:
        grown = _grown(matches[sample[fits[sample]]], features, views, matrix, max_error)
    if len(verified) < options.min_matches + by_chance:
        return Verified(
            _NONE, still, staying, tentative=grown if len(grown) >= 2 * options.min_matches else _NONE
        )
    return Verified(max(verified, grown, key=len), still, staying, strays)


def _coherent_sample(
    matches: Ints, rows: Ints, features: tuple[Features, Features], cameras: tuple[Camera, Camera], wide: bool
) -> Ints:
    rows = rows[spaced_indices(len(rows), _GUIDED_SAMPLE if wide else _SAMPLE)]
    xy, shapes = zip(
        *(
            conformal(camera, each.xy.take(keypoints, 0), each.shape.take(keypoints, 0))
            for camera, each, keypoints in zip(cameras, features, matches[rows].T, strict=True)
        ),
        strict=True,
    )
    long_side = max(camera.long_side for camera in cameras)
    return rows[coherent(list(xy), list(shapes), long_side, 2 if wide else 1)]


def _grown(
    seeds: Ints, features: tuple[Features, Features], views: FlatViews, matrix: Floats, max_error_px: float
) -> Ints:
    charted = views.charted(0, features[0]), views.charted(1, features[1])
    first, second = (views.points(side, features[side].xy) for side in (0, 1))
    long_side = max(camera.long_side for camera in views.cameras)

    def errors_px(here: Ints, there: Ints) -> Floats:
        return views.errors_px(matrix, first[here], second[there])

    for _ in range(_GUIDED_ROUNDS):
        before = len(seeds)
        seeds = spread_matches(seeds, charted, errors_px, max_error_px, long_side)
        sample = seeds[spaced_indices(len(seeds), 2 * _SAMPLE)]
        matrix = views.fit(first[sample[:, 0]], second[sample[:, 1]], max_error_px)
        moving = length(charted[0].xy[seeds[:, 0]] - charted[1].xy[seeds[:, 1]]) > _STILL_PX
        seeds = seeds[(errors_px(*seeds.T) < max_error_px / 2) & moving]
        if len(seeds) < max(1.15 * before, _MIN_COHERENT):
            break
    return seeds[np.argsort(seeds[:, 0])]
