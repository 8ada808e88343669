"""Matches whose own rotation and change of scale predict where a neighbouring match lands.

Chance matches rarely do, so hopeless pairs end here, and RANSAC sees mostly inliers.
"""

from typing import Any

import numpy as np

from resfm_cli.jit.kernel_values import LANES, Array, Value, Variable, sums_of
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.util.arrays import Bools, Floats

# In long sides of the photo. Twin keypoints at one place would vouch for each other.
_NEAREST, _FURTHEST = 0.003, 0.2
_MAX_MISS, _MAX_CHANGE = 0.5, 0.6  # As shares of what is predicted.


def coherent(xy: list[Floats], shapes: list[Floats], long_side: int, witnesses: int = 1) -> Bools:
    """Each list has the matches' keypoints in the first photo, and in the second."""
    count = len(xy[0])
    change = shapes[1][:, 0] / shapes[0][:, 0] * np.exp(1j * (shapes[1][:, 1] - shapes[0][:, 1]))
    table = np.full((6, -(-count // LANES) * LANES), np.nan, np.float32)  # The padding agrees with nothing.
    table[:2, :count], table[2:4, :count], table[4:, :count] = xy[0].T, xy[1].T, (change.real, change.imag)
    least, most = (_NEAREST * long_side) ** 2, (_FURTHEST * long_side) ** 2
    agreeing = np.empty(count, np.int32)
    try:
        _count_agreeing(count, least, most, agreeing, *table)
    except KernelError:
        own = table[:, :count, None]
        return (
            _agrees(own, table[:, None] - own, np.float32(least), np.float32(most)).sum(axis=1) >= witnesses
        )
    return agreeing >= witnesses


def _agrees(own: Any, offsets: Any, least: Any, most: Any) -> Any:
    """Of numpy's arrays or of a kernel's values, to the same bits. `least` and `most` are squared."""

    def squared(x: Any, y: Any) -> Any:
        return x * x + y * y

    (real, imaginary), (x, y, u, v, *change) = own[4:], offsets
    apart, scale = squared(x, y), squared(real, imaginary)
    miss = squared(u - (x * real - y * imaginary), v - (x * imaginary + y * real))
    agrees = (apart > least) & (apart < most) & (miss < apart * scale * _MAX_MISS**2)
    return agrees & (squared(*change) < scale * _MAX_CHANGE**2)


@Kernel
def _count_agreeing(
    write: Writer, count: Value, least: Value, most: Value, agreeing: Array, *columns: Array
) -> None:
    with write.loop(0, count) as match:
        own, total = [column[match] for column in columns], Variable(write.number(0).repeated())
        with write.loop(0, count, LANES) as others:
            offsets = [column.vector(others) - at for column, at in zip(columns, own, strict=True)]
            total.value = _agrees(own, offsets, least, most).where(total.value + 1, total.value)
        agreeing[match] = sums_of([total.value]).lane(0)
