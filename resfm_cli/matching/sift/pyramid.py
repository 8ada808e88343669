"""SIFT's Gaussian pyramid, in 16-bit fixed point.

That halves the memory and doubles the lanes of floats. Its rounding, about 0.004 grey levels, is far
below a photo's own.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from resfm_cli.jit.kernel_values import LANES, SHORT_LANES, Array, Value
from resfm_cli.jit.kernels import Kernel, Writer
from resfm_cli.matching.sift.enlargement import ENLARGEMENT, enlarge
from resfm_cli.util.arrays import Bytes, Ints, starts_of

LEVELS = 3  # Scales searched in each octave.
LAYERS = LEVELS + 3
FIRST_SIGMA = 0.9 * ENLARGEMENT
_PHOTO_SIGMA = 0.5 * ENLARGEMENT
_SMALLEST_SIDE = 17


@dataclass(frozen=True)
class Pyramid:
    """For each octave, LAYERS ever more blurred copies of the photo, in UNITS of a grey level."""

    pixels: Ints  # All of them, end to end.
    start: Ints  # For each octave, like those below.
    height: Ints
    width: Ints
    stride: Ints  # From one row to the next, in whole vectors.

    def __len__(self) -> int:
        return len(self.start)

    def octave(self, number: int) -> Ints:
        """(LAYERS, height, stride)"""
        shape = LAYERS, self.height[number], self.stride[number]
        return self.pixels[self.start[number] :][: np.prod(shape)].reshape(shape)

    def layer_start(self, octave: Ints, layer: Ints) -> Ints:
        return self.start[octave] + layer * (self.height * self.stride)[octave]


def gaussian_pyramid(grey: Bytes) -> Pyramid:
    sides = np.ceil(np.rint(np.multiply(grey.shape, ENLARGEMENT)) / 2 ** np.arange(16)[:, None])
    height, width = sides[sides.min(axis=1) >= _SMALLEST_SIDE].astype(np.int64).T
    stride = -(-width // SHORT_LANES) * SHORT_LANES
    sizes = LAYERS * height * stride
    pyramid = Pyramid(_aligned(sizes.sum()), starts_of(sizes), height, width, stride)
    sigmas = FIRST_SIGMA * 2 ** (np.arange(LAYERS) / LEVELS)
    for number, columns in enumerate(width.tolist()):
        octave = pyramid.octave(number)
        if number:
            octave[0, :, columns:] = 0
            octave[0, :, :columns] = pyramid.octave(number - 1)[LEVELS, ::2, : 2 * columns : 2]
        else:
            enlarge(grey, octave[1])
            blur(octave[1], octave[0], columns, np.sqrt(FIRST_SIGMA**2 - _PHOTO_SIGMA**2))
        for layer, step in enumerate(np.sqrt(np.diff(sigmas**2))):
            blur(octave[layer], octave[layer + 1], columns, step)
    return pyramid


def blur(source: Ints, target: Ints, width: int, sigma: float) -> None:
    """Both are padded beyond `width`, and at least three sigmas wide and high. Edges are mirrored."""
    taps, (height, stride) = _taps(sigma), source.shape
    line = _aligned(stride + 2 * SHORT_LANES)
    line[:] = 0
    Kernel(_blur, len(taps) - 1)(source, target, height, width, stride, taps, line)


@cache
def _taps(sigma: float) -> Ints:
    """In 2⁻¹⁷: half of the middle one, and the others outwards. Then what rounding down loses."""
    radius = round(3 * sigma)
    bell = np.exp(-(np.arange(1, radius + 1) ** 2) / (2 * sigma**2))
    sides = np.rint(bell / (1 + 2 * bell.sum()) * 2**17)
    return np.array([2**16 - sides.sum(), *sides, radius // 2 + 1], np.uint16)


def _aligned(size: int) -> Ints:
    """A vector that straddles two cache lines takes twice as long to read."""
    spare = np.empty(size + 2 * LANES, np.uint16)
    return spare[-spare.ctypes.data // 2 % (2 * LANES) :][:size]


def _blur(  # noqa: PLR0917  Compiled code takes its arguments by position.
    tap_count: int,
    write: Writer,
    source: Array,
    target: Array,
    height: Value,
    width: Value,
    stride: Value,
    taps: Array,
    line: Array,
) -> None:
    """A row at a time: down the columns into `line`, then along that."""
    line, each_tap = line.after(SHORT_LANES), range(tap_count)
    *weights, start = (taps[tap].repeated(SHORT_LANES) for tap in range(tap_count + 1))

    def convolve(sides: list[tuple[Array, Array]], result: Array) -> None:
        with write.loop(0, stride, SHORT_LANES) as x:
            total = start
            for weight, (before, after) in zip(weights, sides, strict=True):
                total += (before.vector(x, SHORT_LANES) + after.vector(x, SHORT_LANES)).times_fraction(weight)
            result[x] = total >> 1

    with write.loop(0, height) as y:
        rows = [(abs(y - tap), (y + tap).min(2 * (height - 1) - y - tap)) for tap in each_tap]
        convolve(
            [(source.after(above * stride), source.after(below * stride)) for above, below in rows], line
        )
        for tap in each_tap[1:]:
            line[-tap], line[width - 1 + tap] = line[tap], line[width - 1 - tap]
        convolve([(line.after(-tap), line.after(tap)) for tap in each_tap], target.after(y * stride))
