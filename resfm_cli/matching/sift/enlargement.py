"""The photo at the size of SIFT's first octave, by cubic convolution (Keys, 1981), in 16-bit fixed point."""

import numpy as np

from resfm_cli.jit.kernel_values import LANES, Array, Value
from resfm_cli.jit.kernels import Kernel, Writer
from resfm_cli.util.arrays import Bytes, Floats, Ints

# Lowe doubles the photo. Half again samples the same finest scale well enough, at 40 % of the work.
ENLARGEMENT = 1.5
UNITS = 120  # In one grey level.
_BRIGHTEST = 32_000  # Two pixels must add up in 16 bits, with room for rounding.
_SHARPNESS = -0.75  # Keys' a, as OpenCV has it.
_MARGIN = 2


def enlarge(grey: Bytes, target: Ints) -> None:
    """Fills `target`, which has up to one and a half times the rows. Beyond the photo its edge goes on."""
    height, stride = target.shape
    reach = -(-stride // (3 * LANES)) * 2 * LANES + LANES  # The pixels that a row's vectors read.
    padded = np.pad(grey, ((_MARGIN, _MARGIN + 1), (_MARGIN, reach - grey.shape[1] - _MARGIN)), "edge")
    first, weights = _cubic(np.arange(height))
    line, result = np.empty(reach, np.float32), np.empty(3 * reach // 2, np.uint16)
    starts = ((first + _MARGIN) * reach).astype(np.int32)
    _enlarge(padded, target, height, stride, reach, starts, weights * UNITS, line, result)


def _cubic(pixels: Ints) -> tuple[Ints, Floats]:
    """For each new pixel, the first of the four old ones that it is made of, and their weights."""
    place = (pixels + 0.5) / ENLARGEMENT - 0.5
    first = np.floor(place).astype(np.int64) - 1
    apart = np.abs(first[:, None] + np.arange(4) - place[:, None])
    near = ((_SHARPNESS + 2) * apart - (_SHARPNESS + 3)) * apart**2 + 1
    far = _SHARPNESS * (apart - 1) * (apart - 2) ** 2
    return first, np.where(apart <= 1, near, far).astype(np.float32)


@Kernel
def _enlarge(  # noqa: PLR0917  Compiled code takes its arguments by position.
    write: Writer,
    source: Array,
    target: Array,
    height: Value,
    stride: Value,
    reach: Value,
    starts: Array,
    weights: Array,
    line: Array,
    result: Array,
) -> None:
    """A row at a time: down the columns into `line`, then along that, three new pixels from each two."""
    firsts, across = (each.tolist() for each in _cubic(np.arange(3)))
    with write.loop(0, height) as y:
        rows, down = source.after(starts[y]), [weights[4 * y + tap] for tap in range(4)]
        with write.loop(0, reach, LANES) as x:
            first, *others = (rows.vector(reach * tap + x).as_float() * down[tap] for tap in range(4))
            line[x] = sum(others, first)
        with write.loop(0, reach / 2 - LANES, LANES) as pair:
            old = [
                line.vector(2 * pair + offset, 2 * LANES).take(range(parity, 2 * LANES, 2))
                for offset in (0, 2, 4)
                for parity in (0, 1)
            ]
            phases = []
            for start, own in zip(firsts, across, strict=True):
                first, *others = (old[start + _MARGIN + tap] * own[tap] for tap in range(4))
                phases.append((sum(others, first) + 0.5).max(0).min(_BRIGHTEST).as_int())
            both = range(2 * LANES)
            order = [phase * LANES + lane for lane in range(LANES) for phase in range(3)]
            new = phases[0].take(both, phases[1]).take(order, phases[2].take(both, phases[2]))
            result[3 * pair] = new.as_short()
        with write.loop(0, stride, LANES) as x:
            target[y * stride + x] = result.vector(x)
