"""SIFT's detector on whole arrays: the Gaussian pyramid, and the extrema of its differences."""

from typing import NamedTuple

import cv2
import numpy as np

from resfm_cli.scene.arrays import Bytes, Floats, Ints

LEVELS = 3  # Scales searched in each octave.
# Lowe doubles the photo. Half again samples the same finest scale well enough, at 40 % of the work.
ENLARGEMENT = 1.5
FIRST_SIGMA = 0.9 * ENLARGEMENT
_PHOTO_SIGMA = 0.5 * ENLARGEMENT
_BORDER = 4
_MAX_CURVATURE_RATIO = 10.0
_MOVES = 3
_STRIP_PIXELS = 60_000  # A strip's temporaries stay in the cache.


class Extrema(NamedTuple):
    octave: Ints
    xy: Floats  # In the octave's pixels, the first centred on (0, 0).
    level: Floats  # The blur is FIRST_SIGMA · 2^(level / LEVELS) of those pixels.
    contrast: Floats


def gaussian_pyramid(grey: Bytes) -> list[Floats]:
    """For each octave, (LEVELS + 3, height, width) ever more blurred copies, with values up to 255."""
    height, width = (round(side * ENLARGEMENT) for side in grey.shape)
    sigmas = FIRST_SIGMA * 2 ** (np.arange(LEVELS + 3) / LEVELS)
    octaves: list[Floats] = []
    while min(height, width) > 4 * _BORDER:
        octave = np.empty((LEVELS + 3, height, width), np.float32)
        if octaves:
            octave[0] = octaves[-1][LEVELS, ::2, ::2]
        else:
            cv2.resize(grey.astype(np.float32), (width, height), octave[1], interpolation=cv2.INTER_CUBIC)
            _blur(octave[1], octave[0], np.sqrt(FIRST_SIGMA**2 - _PHOTO_SIGMA**2))
        for level, step in enumerate(np.sqrt(np.diff(sigmas**2))):
            _blur(octave[level], octave[level + 1], step)
        octaves.append(octave)
        height, width = (height + 1) // 2, (width + 1) // 2
    return octaves


def _blur(source: Floats, target: Floats, sigma: float) -> None:
    kernel = cv2.getGaussianKernel(2 * round(3 * sigma) + 1, sigma, cv2.CV_32F)
    cv2.sepFilter2D(source, cv2.CV_32F, kernel, kernel, target)


def find_extrema(pyramid: list[Floats], contrast: float) -> Extrema:
    """`contrast` means what OpenCV's threshold does."""
    least = 255 * contrast / LEVELS
    found = [(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0), np.zeros(0))]
    for number, octave in enumerate(pyramid):
        xy, level, strength = _interpolated(octave, _peaks(octave, 0.8 * least), least)
        found.append((np.full(len(xy), number), xy, level, strength))
    return Extrema(*map(np.concatenate, zip(*found, strict=True)))


def _peaks(octave: Floats, least: float) -> Ints:
    """Flat indices at which a difference of Gaussians is larger in size than its 26 neighbours."""
    _, height, width = octave.shape
    rows, peaks = max(_STRIP_PIXELS // width, 8), []
    around = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).reshape(9, 1)
    for top in range(_BORDER, height - _BORDER, rows):
        strip = octave[:, top - 1 : min(top + rows, height - _BORDER) + 1]
        sizes = [cv2.absdiff(strip[level + 1], strip[level]) for level in range(LEVELS + 2)]
        for level in range(1, LEVELS + 1):
            rival = cv2.max(cv2.max(sizes[level - 1], sizes[level + 1]), least)
            peak = sizes[level] >= cv2.max(cv2.dilate(sizes[level], None), rival)
            peak[0] = peak[-1] = peak[:, :_BORDER] = peak[:, -_BORDER:] = False
            at = np.flatnonzero(peak)
            at = at[sizes[level].take(at) >= rival.take(at + around).max(axis=0)]
            peaks.append(at + (level * height + top - 1) * width)
    return np.concatenate(peaks)


def _interpolated(octave: Floats, at: Ints, least: float) -> tuple[Floats, Floats, Floats]:
    """Place, level and contrast at the top of a quadratic through each peak; none on an edge."""
    _, height, width = octave.shape
    strides = np.array([height * width, width, 1])
    cube = np.tensordot(strides, np.mgrid[-1:3, -1:2, -1:2], 1)[..., None]
    low, high = np.array([[1, _BORDER, _BORDER], [LEVELS, height - _BORDER - 1, width - _BORDER - 1]])
    settled = []
    for move in range(_MOVES):
        offset, strength, cornered = _newton_step(np.diff(octave.take(at + cube), axis=0))
        place = np.column_stack(np.unravel_index(at, octave.shape))
        target = np.clip(place + np.rint(offset * (np.abs(offset) > 0.6)).astype(np.int64), low, high)
        stays = (target == place).all(axis=1) | (move == _MOVES - 1)
        good = stays & cornered & (strength >= least) & (np.abs(offset) < 1).all(axis=1)
        settled.append((at[good], (place + offset)[good], strength[good]))
        at = target[~stays & (np.abs(offset) < 3).all(axis=1)] @ strides
    at, place, strength = map(np.concatenate, zip(*settled, strict=True))
    once = np.unique(at, return_index=True)[1]
    return place[once, :0:-1], place[once, 0], strength[once]


def _newton_step(cube: Floats) -> tuple[Floats, Floats, Floats]:
    """From (level, y, x, peaks) differences: the step to the top, its size, and if it is no edge."""

    def mixed(square: Floats) -> Floats:
        return (square[2, 2] - square[2, 0] - square[0, 2] + square[0, 0]) / 4

    centre, lines = cube[1, 1, 1], (cube[:, 1, 1], cube[1, :, 1], cube[1, 1, :])
    s, y, x = ((line[2] - line[0]) / 2 for line in lines)
    ss, yy, xx = (line[2] + line[0] - 2 * centre for line in lines)
    sy, sx, yx = mixed(cube[:, :, 1]), mixed(cube[:, 1]), mixed(cube[1])
    a, b, c = yy * xx - yx * yx, sx * yx - sy * xx, sy * yx - sx * yy
    d, e, f = ss * xx - sx * sx, sy * sx - ss * yx, ss * yy - sy * sy
    step = -np.column_stack([a * s + b * y + c * x, b * s + d * y + e * x, c * s + e * y + f * x])
    with np.errstate(all="ignore"):
        step = np.nan_to_num(step / (ss * a + sy * b + sx * c)[:, None], nan=9).clip(-9, 9)
    strength = np.abs(centre + (s * step[:, 0] + y * step[:, 1] + x * step[:, 2]) / 2)
    return step, strength, (xx + yy) ** 2 * _MAX_CURVATURE_RATIO < (_MAX_CURVATURE_RATIO + 1) ** 2 * a
