"""RootSIFT (Arandjelović and Zisserman, 2012) in seven bits: the square roots of a descriptor's shares."""

import numpy as np

from resfm_cli.jit.kernel_values import Array, Value, sums_of
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.util.arrays import Bytes, Floats

# Seven bits keep the sum of two products inside the 16 that AVX2's byte multiply has.
DESCRIPTOR_NORM, DESCRIPTOR_MAX = 256, 127
_HALVES = np.eye(2, dtype=np.float32)[np.arange(128) // 2 % 2]  # As that multiply pairs the bytes.
# With each half's squares below 2¹⁶, so is its product with any other. Only rounding can pass that.
_HALF_LIMIT, _SHRINK = 2**16, 0.97
_LEAST_SUM = 1e-6
_LANES = 8  # As many partial sums as numpy keeps, so that both round alike.
_ROUNDING = 2.0**23  # From here on, a float32 is a whole number.


def root_sift(descriptors: Floats) -> Bytes:
    descriptors = np.ascontiguousarray(descriptors, np.float32)
    result = np.empty(descriptors.shape, np.uint8)
    try:
        _root(len(result), descriptors, result)
    except KernelError:
        shares = descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), _LEAST_SUM)
        rooted = np.rint(np.sqrt(shares) * DESCRIPTOR_NORM).clip(max=DESCRIPTOR_MAX)
        rooted[(np.square(rooted) @ _HALVES).max(axis=1) >= _HALF_LIMIT] *= _SHRINK
        result[:] = rooted
    return result


@Kernel
def _root(write: Writer, count: Value, descriptors: Array, result: Array) -> None:
    with write.loop(0, count) as row:
        first = row.as_long() * 128
        parts = [descriptors.after(first).vector(at, _LANES) for at in range(0, 128, _LANES)]
        total = sums_of([sum(parts[1:], parts[0])]).lane(0).max(_LEAST_SUM)
        parts = [((part / total).sqrt() * DESCRIPTOR_NORM + _ROUNDING) - _ROUNDING for part in parts]
        parts = [part.min(DESCRIPTOR_MAX) for part in parts]
        squares = sum((part * part for part in parts[1:]), parts[0] * parts[0])
        one, other = (sums_of([squares.take(lanes)]).lane(0) for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)))
        factor = (one.max(other) < _HALF_LIMIT).where(write.number(1.0), _SHRINK)
        for number, part in enumerate(parts):
            result.after(first)[number * _LANES] = (part * factor).as_int().as_byte()
