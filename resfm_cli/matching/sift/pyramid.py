"""SIFT's Gaussian pyramid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from resfm_cli.jit.kernel_values import LANES, Array, Value, Variable
from resfm_cli.jit.kernels import Kernel, Writer
from resfm_cli.util.arrays import Bytes, Floats, Ints, starts_of

LEVELS = 3  # Scales searched in each octave.
LAYERS = LEVELS + 3
# Lowe doubles the photo. Half again samples the same finest scale well enough, at 40 % of the work.
ENLARGEMENT = 1.5
FIRST_SIGMA = 0.9 * ENLARGEMENT
_PHOTO_SIGMA = 0.5 * ENLARGEMENT
_SMALLEST_SIDE = 17
_STEP = 4 * LANES  # Pixels blurred at a time. Rows are padded to a whole number of these.


@dataclass(frozen=True)
class Pyramid:
    """For each octave, LAYERS ever more blurred copies of the photo, with values up to 255."""

    pixels: Floats  # All of them, end to end.
    start: Ints  # For each octave, like those below.
    height: Ints
    width: Ints
    stride: Ints  # From one row to the next.

    def __len__(self) -> int:
        return len(self.start)

    def octave(self, number: int) -> Floats:
        """(LAYERS, height, stride)"""
        shape = LAYERS, self.height[number], self.stride[number]
        return self.pixels[self.start[number] :][: np.prod(shape)].reshape(shape)

    def layer_start(self, octave: Ints, layer: Ints) -> Ints:
        return self.start[octave] + layer * (self.height * self.stride)[octave]


def gaussian_pyramid(grey: Bytes) -> Pyramid:
    sides = np.ceil(np.rint(np.multiply(grey.shape, ENLARGEMENT)) / 2 ** np.arange(16)[:, None])
    height, width = sides[sides.min(axis=1) >= _SMALLEST_SIDE].astype(np.int64).T
    stride = -(-width // _STEP) * _STEP
    sizes = LAYERS * height * stride
    pyramid = Pyramid(_aligned(sizes.sum()), starts_of(sizes), height, width, stride)
    sigmas = FIRST_SIGMA * 2 ** (np.arange(LAYERS) / LEVELS)
    for number, (rows, columns) in enumerate(zip(height.tolist(), width.tolist(), strict=True)):
        octave = pyramid.octave(number)
        octave[:2, :, columns:] = 0
        if number:
            octave[0, :, :columns] = pyramid.octave(number - 1)[LEVELS, ::2, : 2 * columns : 2]
        else:
            enlarged = octave[1, :, :columns]
            cv2.resize(grey.astype(np.float32), (columns, rows), enlarged, interpolation=cv2.INTER_CUBIC)
            blur(octave[1], octave[0], columns, np.sqrt(FIRST_SIGMA**2 - _PHOTO_SIGMA**2))
        for layer, step in enumerate(np.sqrt(np.diff(sigmas**2))):
            blur(octave[layer], octave[layer + 1], columns, step)
    return pyramid


def blur(source: Floats, target: Floats, width: int, sigma: float) -> None:
    """Both are padded beyond `width`, and at least three sigmas wide and high. Edges are mirrored."""
    taps, (height, stride) = _taps(sigma), source.shape
    line = np.zeros(stride + 2 * len(taps), np.float32)
    _blur(source, target, height, width, stride, taps, len(taps), line)


@cache
def _taps(sigma: float) -> Floats:
    """From the middle one outwards."""
    radius = round(3 * sigma)
    return np.array(cv2.getGaussianKernel(2 * radius + 1, sigma, cv2.CV_32F)[radius:, 0])


def _aligned(size: int) -> Floats:
    """A vector that straddles two cache lines takes twice as long to read."""
    spare = np.empty(size + LANES, np.float32)
    return spare[-spare.ctypes.data // 4 % LANES :][:size]


@Kernel
def _blur(  # noqa: PLR0917  Compiled code takes its arguments by position.
    write: Writer,
    source: Array,
    target: Array,
    height: Value,
    width: Value,
    stride: Value,
    taps: Array,
    tap_count: Value,
    line: Array,
) -> None:
    """A row at a time: down the columns into `line`, then along that."""
    line, parts = line.after(tap_count), range(0, _STEP, LANES)

    def convolve(sides: Callable[[Value], tuple[Array, Array]], middle: Array, result: Array) -> None:
        with write.loop(0, stride, _STEP) as x:
            sums = [Variable(middle.after(x).vector(part) * taps[0]) for part in parts]
            with write.loop(1, tap_count) as tap:
                before, after = (side.after(x) for side in sides(tap))
                for total, part in zip(sums, parts, strict=True):
                    total.value += (before.vector(part) + after.vector(part)) * taps[tap]
            for total, part in zip(sums, parts, strict=True):
                result.after(x)[part] = total.value

    def row(y: Value) -> Array:
        return source.after(y.max(-y).min(2 * (height - 1) - y) * stride)

    with write.loop(0, height) as y:
        convolve(lambda tap: (row(y - tap), row(y + tap)), row(y), line)
        with write.loop(1, tap_count) as tap:
            line[-tap], line[width - 1 + tap] = line[tap], line[width - 1 - tap]
        convolve(lambda tap: (line.after(-tap), line.after(tap)), line, target.after(y * stride))
