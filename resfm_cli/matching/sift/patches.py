"""SIFT's orientations and descriptors, from patches resampled on a fixed grid.

OpenCV visits every pixel near a keypoint, one at a time. The blurred photo holds no more than a grid
of 17 × 17 samples does, and a row of that grid's gradients fills one vector.
"""

from collections.abc import Sequence

import numpy as np

from resfm_cli.jit.kernel_values import FLOAT, INT, LANES, Array, Value, Variable, sums_of
from resfm_cli.jit.kernels import Kernel, Writer
from resfm_cli.matching.sift.extrema import Extrema
from resfm_cli.matching.sift.pyramid import FIRST_SIGMA, LEVELS, Pyramid
from resfm_cli.util.arrays import Floats, Ints

_BINS, _SECOND_PEAK_SHARE = 36, 0.8
_CELLS, _DIRECTIONS = 4, 8
_CELL_STEP, _CELL_ROWS = 3, 7  # Cell i pools only the 7 rows of gradients from row 3·i on.
_MAX_SHARE = 0.2  # Of a descriptor's length, in one entry.


class _Grid:
    """`side` × `side` samples, `spacing` sigmas apart. Gradients lie between each four of them."""

    def __init__(self, side: int, spacing: float) -> None:
        self.side, self.size = side, -(-(side**2) // LANES) * LANES
        line = (np.arange(side) - (side - 1) / 2) * spacing
        self.between = line[:-1] + spacing / 2
        # Every x and then every y, padded to whole vectors.
        self.samples = np.array([np.resize(each, self.size) for each in np.meshgrid(line, line)], np.float32)

    def resample(self, write: Writer, keypoint: Value, *arrays: Array) -> Array:
        """Bilinearly; beyond the layer's edge, the edge goes on."""
        pixels, layers, frames, samples = arrays
        start, width, height, stride = (layers.after(keypoint * 4)[field] for field in range(4))
        x, y, cosine, sine = (frames.after(keypoint * 4)[field] for field in range(4))
        corner, patch = write.buffer(INT, self.size), write.buffer(FLOAT, self.size + 2 * LANES)
        shares = write.buffer(FLOAT, 2 * self.size)
        above, below = write.buffer(INT, self.size), write.buffer(INT, self.size)
        with write.loop(0, self.size, LANES) as at:
            u, v = samples.vector(at), samples.vector(at + self.size)
            places = (x + cosine * u - sine * v, width), (y + sine * u + cosine * v, height)
            whole = []
            for axis, (place, side) in enumerate(places):
                inside = place.max(0).min((side - 1).as_float())
                whole.append(inside.as_int().min(side - 2))
                shares[at + axis * self.size] = inside - whole[axis].as_float()
            corner[at] = whole[1] * stride + whole[0] + start
        # Two pixels at a time, one sample after the other: many CPUs' own gathers are slower than this.
        with write.loop(0, self.size) as at:
            first = pixels.after(corner[at])
            above[at], below[at] = (first.vector(row, 2).reread_as(INT) for row in (0, stride))
        with write.loop(0, self.size, LANES) as at:
            pairs = (row.vector(at) for row in (above, below))
            sides = (((pair & 0xFFFF).as_float(), (pair >> 16).as_float()) for pair in pairs)
            top, bottom = (left + (right - left) * shares.vector(at) for left, right in sides)
            patch[at] = top + (bottom - top) * shares.vector(at + self.size)
        patch[self.size] = write.number(0.0).repeated()
        return patch

    def prefetch(self, write: Writer, keypoint: Value, *arrays: Array) -> None:
        """The rows that `resample` will read, since a pyramid is far larger than the cache."""
        pixels, layers, frames, _ = arrays
        start, _, _, stride = (layers.after(keypoint * 4)[field] for field in range(4))
        x, y, cosine, sine = (frames.after(keypoint * 4)[field] for field in range(4))
        reach = ((abs(cosine) + abs(sine)) * float(self.samples.max())).as_int() + 1
        with write.loop(-reach, reach + 1) as down:
            row = pixels.after(start + (y.as_int() + down) * stride + x.as_int())
            for across in (-reach, 0, reach):
                row.prefetch(across)

    def diagonals(self, patch: Array, row: Value) -> tuple[Value, Value]:
        """gx + gy and gx − gy along a row. Lanes beyond its end hold nothing of use."""
        first = patch.after(row * self.side)
        return first.vector(self.side + 1) - first.vector(0), first.vector(1) - first.vector(self.side)


_ORIENTING, _DESCRIBING = _Grid(12, 0.7), _Grid(LANES + 1, 0.85)
_ORIENTATION_WINDOW = np.pad(np.exp(-(_ORIENTING.between**2) / (2 * 1.5**2)), (0, LANES)).astype(np.float32)


def _pooling() -> Floats:
    """(cells, gradients) along one axis: each one's share in cells of 3 sigmas, under a Gaussian window."""
    at = _DESCRIBING.between / 3
    tents = np.maximum(1 - np.abs(at - np.arange(-1.5, 2)[:, None]), 0)
    return (tents * np.exp(-(at**2) / 8)).astype(np.float32)


def _smoothing() -> Floats:
    apart = (np.arange(_BINS)[:, None] - np.arange(_BINS) + _BINS // 2) % _BINS - _BINS // 2
    return np.exp(-(apart**2) / (2 * 1.3**2)).astype(np.float32)


_POOLING, _SMOOTHING = _pooling(), _smoothing()


def orientations(pyramid: Pyramid, extrema: Extrema) -> tuple[Ints, Floats]:
    """Each strong gradient direction: which of the extrema has it, and its angle from x towards y."""
    votes = np.zeros((len(extrema.xy), _BINS), np.float32)
    _vote(
        len(votes),
        _ORIENTATION_WINDOW,
        _SMOOTHING,
        votes,
        *_patches(pyramid, extrema, 0.0),
        _ORIENTING.samples,
    )
    strong = np.flatnonzero(votes >= _SECOND_PEAK_SHARE * votes.max(axis=1, keepdims=True))
    which, direction = np.divmod(strong, _BINS)
    before, top, after = (votes[which, (direction + side) % _BINS] for side in (-1, 0, 1))
    peak = (top > before) & (top >= after)
    shift = (after - before)[peak] / (2 * ((top - before) + (top - after)))[peak]
    return which[peak], (direction[peak] + 0.5 + shift) * (2 * np.pi / _BINS)


def describe(pyramid: Pyramid, extrema: Extrema, angle: Floats) -> Floats:
    """(keypoints, 128): 8 gradient directions in each of 4 × 4 cells, in OpenCV's order."""
    pooled = np.empty((len(angle), _CELLS**2 * _DIRECTIONS), np.float32)
    _pool(len(pooled), _POOLING, pooled, *_patches(pyramid, extrema, angle), _DESCRIBING.samples)
    return pooled


def _patches(pyramid: Pyramid, extrema: Extrema, angle: Floats | float) -> tuple[Ints, Ints, Floats]:
    """The pixels, each keypoint's layer in them, and its centre with its x axis, a sigma long."""
    octave, sigma = extrema.octave, FIRST_SIGMA * 2 ** (extrema.level / LEVELS)
    start = pyramid.layer_start(octave, np.rint(extrema.level).astype(np.int64))
    layers = np.column_stack([start, pyramid.width[octave], pyramid.height[octave], pyramid.stride[octave]])
    frames = np.column_stack([extrema.xy, sigma * np.cos(angle), sigma * np.sin(angle)])
    return pyramid.pixels, layers.astype(np.int32, order="C"), frames.astype(np.float32, order="C")


@Kernel
def _vote(
    write: Writer, count: Value, window: Array, smoothing: Array, votes: Array, *patches: Array
) -> None:
    """Adds each gradient's length to the bin of its direction, and smooths the bins."""
    side = _ORIENTING.side - 1
    bins, lengths = (write.buffer(kind, side * side + LANES) for kind in (INT, FLOAT))
    parts = (*range(0, _BINS - LANES, LANES), _BINS - LANES)  # The last overlaps the one before.
    with write.loop(0, count) as keypoint:
        patch = _ORIENTING.resample(write, keypoint, *patches)
        _ORIENTING.prefetch(write, (keypoint + 1).min(count - 1), *patches)
        with write.loop(0, side) as row:
            down, up = _ORIENTING.diagonals(patch, row)
            x, y = down + up, down - up
            bins[row * side] = (_revolutions(x, y) * _BINS).as_int().min(_BINS - 1).max(0)
            lengths[row * side] = (x * x + y * y).sqrt() * window.vector(0) * window[row]
        own = votes.after(keypoint * _BINS)
        with write.loop(0, side * side) as gradient:
            own[bins[gradient]] += lengths[gradient]
        # Not by BLAS, which rounds differently with each CPU and number of threads.
        smoothed = _weighted_rows(write, smoothing, (_BINS, _BINS), own, parts)
        for part, total in zip(parts, smoothed, strict=True):
            own[part] = total


def _weighted_rows(
    write: Writer, matrix: Array, shape: tuple[int, int], weights: Array, parts: Sequence[int]
) -> list[Value]:
    """The vectors of `weights @ matrix` that start at the columns `parts`."""
    sums = [Variable(write.number(0.0).repeated()) for _ in parts]
    with write.loop(0, shape[0]) as row:
        entries, weight = matrix.after(row * shape[1]), weights[row]
        for total, part in zip(sums, parts, strict=True):
            total.value += entries.vector(part) * weight
    return [total.value for total in sums]


def _revolutions(x: Value, y: Value) -> Value:
    """The angle of (x, y) from 0 to 1. The series for the arctangent is good to 0.005°."""
    slope = abs(x).min(abs(y)) / abs(x).max(abs(y)).max(1e-20)
    square = slope * slope
    angle = (
        slope
        * (0.9992138 + square * (-0.3211750 + square * (0.1462645 - square * 0.0389865)))
        * (0.5 / np.pi)
    )
    angle = (abs(y) > abs(x)).where(0.25 - angle, angle)
    angle = (x < 0).where(0.5 - angle, angle)
    return (y < 0).where(1 - angle, angle)


@Kernel
def _pool(write: Writer, count: Value, pooling: Array, pooled: Array, *patches: Array) -> None:
    width = _DIRECTIONS * LANES
    split, size = write.buffer(FLOAT, LANES * width), _CELLS**2 * _DIRECTIONS
    with write.loop(0, count) as keypoint:
        patch, own = _DESCRIBING.resample(write, keypoint, *patches), pooled.after(keypoint * size)
        _DESCRIBING.prefetch(write, (keypoint + 1).min(count - 1), *patches)
        with write.loop(0, LANES) as row:
            for direction, part in enumerate(_in_directions(*_DESCRIBING.diagonals(patch, row))):
                split.after(row * width)[direction * LANES] = part
        with write.loop(0, _CELLS) as y:
            rows, shares_of_rows = (
                split.after(y * _CELL_STEP * width),
                pooling.after(y * (LANES + _CELL_STEP)),
            )
            sums = _weighted_rows(write, rows, (_CELL_ROWS, width), shares_of_rows, range(0, width, LANES))
            with write.loop(0, _CELLS) as x:
                shares = pooling.vector(x * LANES)
                own[(y * _CELLS + x) * _DIRECTIONS] = sums_of([total * shares for total in sums])
        entries = [own.vector(first) for first in range(0, size, LANES)]
        squares = sum((each * each for each in entries[1:]), entries[0] * entries[0])
        most = sums_of([squares]).lane(0).sqrt() * _MAX_SHARE
        for number, each in enumerate(entries):
            own[number * LANES] = each.min(most)


def _in_directions(down: Value, up: Value) -> list[Value]:
    """A gradient is a sum of its two neighbouring directions. Their lengths need no arctangent."""
    parts, half = [], np.sqrt(0.5)
    for u, v in [(down, up), ((down + up) * half, (up - down) * half)]:
        plus_u, plus_v = u.max(0), v.max(0)
        minus_u, minus_v = plus_u - u, plus_v - v
        parts.append([plus_u.min(plus_v), minus_u.min(plus_v), minus_u.min(minus_v), plus_u.min(minus_v)])
    return [part for pair in zip(*parts, strict=True) for part in pair]
