"""SIFT's detector: the extrema of the differences between a pyramid's layers."""

from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from resfm_cli.jit.kernel_values import INT, SHORT_LANES, Array, Value
from resfm_cli.jit.kernels import Kernel, Writer
from resfm_cli.matching.sift.enlargement import UNITS
from resfm_cli.matching.sift.pyramid import LAYERS, LEVELS, Pyramid
from resfm_cli.util.arrays import Floats, Ints

_BORDER = 4
_MAX_CURVATURE_RATIO = 10.0
_MOVES = 3
_PREFETCH_PEAKS = 4  # A pyramid is far larger than the cache.


class Extrema(NamedTuple):
    octave: Ints
    xy: Floats  # In the octave's pixels, the first centred on (0, 0).
    level: Floats  # The blur is FIRST_SIGMA · 2^(level / LEVELS) of those pixels.
    contrast: Floats

    def take(self, rows: Ints) -> "Extrema":
        return Extrema(*(field[rows] for field in self))


def find_extrema(pyramid: Pyramid, contrast: float) -> Extrema:
    """`contrast` means what OpenCV's threshold does. The pyramid has an octave at least."""
    least = 255 * UNITS * contrast / LEVELS
    places = [peaks(pyramid.octave(each), pyramid.width[each], 0.8 * least) for each in range(len(pyramid))]
    octave = np.arange(len(pyramid)).repeat([each.shape[1] for each in places])
    return _interpolated(pyramid, octave, np.hstack(places), least)


def peaks(octave: Ints, width: int, least: float) -> Ints:
    """(3, peaks): the level, y and x at which a difference is no smaller in size than its 26 neighbours."""
    _, height, stride = octave.shape
    marks = np.zeros((LEVELS, height, stride // SHORT_LANES), np.uint32)
    limit = np.array([np.clip(np.ceil(least), 1, 2**15 - 1)], np.uint16)
    _mark_peaks(octave, height, stride, limit, np.zeros(LEVELS * stride + 2, np.uint16), marks.view(np.int32))
    block = np.flatnonzero(marks.ravel() > 0)
    bit = np.flatnonzero(np.unpackbits(marks.take(block).view(np.uint8), bitorder="little").view(bool))
    level, y, x = np.unravel_index(
        block[bit // SHORT_LANES] * SHORT_LANES + bit % SHORT_LANES, (LEVELS, height, stride)
    )
    return np.array([level + 1, y, x]).compress((x >= _BORDER) & (x < width - _BORDER), axis=1)


def _interpolated(pyramid: Pyramid, octave: Ints, place: Ints, least: float) -> Extrema:
    """The top of a quadratic through each peak, which moves when that is nearer to a neighbour."""
    low = np.array([[1], [_BORDER], [_BORDER]])
    high = np.array(
        [np.full(len(pyramid), LEVELS), pyramid.height - _BORDER - 1, pyramid.width - _BORDER - 1]
    )
    settled = []
    for move in range(_MOVES):
        stride = pyramid.stride[octave]
        at = pyramid.layer_start(octave, place[0]) + place[1] * stride + place[2]
        fits = np.empty((4, len(at)), np.float32)
        addresses = np.array([at, stride * pyramid.height[octave], stride], np.int32)
        _fit_quadratics(pyramid.pixels, len(at), *addresses, *fits)
        offset, strength = fits[:3], fits[3]
        steps = np.rint(offset * (np.abs(offset) > 0.6)).astype(np.int64)
        target, furthest = np.clip(place + steps, low, high.take(octave, axis=1)), np.abs(offset).max(axis=0)
        stays = (target == place).all(axis=0) | (move == _MOVES - 1)
        good, moving = np.flatnonzero(stays & (strength >= least) & (furthest < 1)), ~stays & (furthest < 3)
        settled.append((at[good], octave[good], (place[:, good] + offset[:, good]).T, strength[good]))
        octave, place = octave[moving], target.compress(moving, axis=1)
    at, octave, place, strength = map(np.concatenate, zip(*settled, strict=True))
    once = np.unique(at, return_index=True)[1]
    return Extrema(octave[once], place[once, :0:-1], place[once, 0], strength[once] / UNITS)


@Kernel
def _mark_peaks(  # noqa: PLR0917  Compiled code takes its arguments by position.
    write: Writer, octave: Array, height: Value, stride: Value, least: Array, lines: Array, marks: Array
) -> None:
    """One bit for each pixel. `lines` takes a row's largest sizes over three rows and three levels."""
    layers = [octave.after(height * stride * layer) for layer in range(LAYERS)]
    rivals = [lines.after(stride * level + 1) for level in range(LEVELS)]

    def sizes(at: Value, layers: list[Array]) -> list[Value]:
        return [
            abs(above - below) for below, above in pairwise(layer.vector(at, SHORT_LANES) for layer in layers)
        ]

    with write.loop(_BORDER, height - _BORDER) as y:
        with write.loop(0, stride, SHORT_LANES) as x:
            rows = [sizes((y + down) * stride + x, layers) for down in (-1, 0, 1)]
            largest = [reduce(Value.max, column) for column in zip(*rows, strict=True)]
            for level, line in enumerate(rivals):
                line[x] = reduce(Value.max, largest[level : level + 3]).max(least[0])
        with write.loop(0, stride, SHORT_LANES) as x:
            for level, size in enumerate(sizes(y * stride + x, layers[1:-1])):
                rival = reduce(
                    Value.max, (rivals[level].after(x).vector(side, SHORT_LANES) for side in (-1, 0, 1))
                )
                marks[((height * level + y) * stride + x) / SHORT_LANES] = (size >= rival).reread_as(INT)


@Kernel
def _fit_quadratics(write: Writer, pixels: Array, count: Value, *arrays: Array) -> None:
    """Each peak's step to the top in level, y and x, and its size there, which is 0 on an edge.

    It is 0 for the second of two equal neighbours too: twin keypoints would fail each other's ratio test.
    """
    at, layer_size, stride, *steps, strength = arrays
    with write.loop(0, count) as peak:
        later = (peak + _PREFETCH_PEAKS).min(count - 1)
        for layer, row in product(range(-1, 3), range(-1, 2)):
            pixels.prefetch(at[later] + layer_size[later] * layer + stride[later] * row)
        here, up, down = pixels.after(at[peak]), layer_size[peak], stride[peak]
        rows = {(s, y): here.after(up * s + down * y) for s, y in product(range(-1, 3), range(-1, 2))}

        def difference(s: int, y: int, x: int) -> Value:
            return (rows[s + 1, y][x] - rows[s, y][x]).as_float()

        def mixed(first: Ints, second: Ints) -> Value:
            a, b, c, d = (
                difference(*(i * first + j * second).tolist()) for i, j in product((1, -1), repeat=2)
            )
            return (a - b - c + d) * 0.25

        centre, axes = difference(0, 0, 0), np.eye(3, dtype=int)
        lines = [(difference(*(-axis).tolist()), difference(*axis.tolist())) for axis in axes]
        s, y, x = ((after - before) * 0.5 for before, after in lines)
        ss, yy, xx = (after + before - 2 * centre for before, after in lines)
        sy, sx, yx = mixed(axes[0], axes[1]), mixed(axes[0], axes[2]), mixed(axes[1], axes[2])
        a, b, c = yy * xx - yx * yx, sx * yx - sy * xx, sy * yx - sx * yy
        d, e, f = ss * xx - sx * sx, sy * sx - ss * yx, ss * yy - sy * sy
        determinant = ss * a + sy * b + sx * c
        adjugate = (a * s + b * y + c * x, b * s + d * y + e * x, c * s + e * y + f * x)
        step = [(-each / determinant).min(9).max(-9) for each in adjugate]  # 0 / 0 becomes 9.
        for results, each in zip(steps, step, strict=True):
            results[peak] = each
        cornered = (xx + yy) * (xx + yy) * _MAX_CURVATURE_RATIO < (_MAX_CURVATURE_RATIO + 1) ** 2 * a
        for before, _ in lines:
            cornered &= abs(before - centre) > 0
        strength[peak] = cornered.where(abs(centre + (s * step[0] + y * step[1] + x * step[2]) * 0.5), 0)
