"""The cells that descriptor space is cut into.

They ship with resfm instead of being learnt from each scene, so that a pair's matches depend on
its two photos alone: adding a photo leaves all other pairs valid.
"""

from functools import cache, reduce

import numpy as np
from safetensors.numpy import load_file

from resfm_cli.jit.kernel_values import FLOAT, LANES, Array, Value, Variable
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.util.arrays import Bytes, Floats
from resfm_cli.util.shipped import shipped_file

CELLS_FILE = "sift-cells.safetensors"
CELL_COUNT = 64
_MARGIN = 130  # Of four probes it keeps 2.8, and loses 1 in 60 of their matches on the training scenes.
_TAKEN = -(2**31)


@cache
def cell_centres() -> Floats:
    # Whole numbers keep every product below exact, so all machines choose the same cells.
    return load_file(shipped_file(CELLS_FILE))["centres"].astype(np.float32)


def nearest_cells(descriptors: Bytes, count: int) -> Bytes:
    """(descriptors, count) cell numbers, nearest first, and CELL_COUNT for those much further than that.

    A descriptor deep inside its cell seldom has its match in another.
    """
    centres, margin = cell_centres(), 2 * _MARGIN * count**2
    # The closeness 2·a·c − ‖c‖² is ‖a‖² − ‖a − c‖².
    factors, start = np.ascontiguousarray(2 * centres.T), -(centres**2).sum(axis=1)
    nearest = np.empty((len(descriptors), count), np.uint8)
    try:
        _rank_cells(len(nearest), count, margin, np.ascontiguousarray(descriptors), factors, start, nearest)
    except KernelError:
        closeness = descriptors.astype(np.float32) @ factors + start
        order = np.argsort(-closeness, axis=1, kind="stable")[:, :count]
        reached = np.take_along_axis(closeness, order, axis=1)
        nearest[:] = np.where(reached >= reached[:, :1] - margin, order, CELL_COUNT)
    return nearest


@Kernel
def _rank_cells(write: Writer, rows: Value, count: Value, margin: Value, *arrays: Array) -> None:
    descriptors, factors, start, nearest = arrays
    parts, own = range(0, CELL_COUNT, LANES), write.buffer(FLOAT, 128)
    with write.loop(0, rows) as row:
        for at in range(0, 128, LANES):
            own[at] = descriptors.after(row.as_long() * 128).vector(at).as_float()
        sums = [Variable(start.vector(part)) for part in parts]
        with write.loop(0, 128) as entry:
            for total, part in zip(sums, parts, strict=True):
                total.value += factors.after(entry * CELL_COUNT).vector(part) * own[entry]
        # The cell goes in the low bits, so that one maximum finds it, and the first of equal ones.
        keys = [
            Variable(
                total.value.as_int() * CELL_COUNT
                + (CELL_COUNT - 1 - write.numbers(range(part, part + LANES)))
            )
            for total, part in zip(sums, parts, strict=True)
        ]

        def largest() -> Value:
            return reduce(Value.max, (key.value for key in keys)).largest_lane()

        least = (largest() & -CELL_COUNT) - margin * CELL_COUNT
        with write.loop(0, count) as rank:
            best = largest()
            cell = CELL_COUNT - 1 - (best & (CELL_COUNT - 1))
            nearest[row * count + rank] = (best >= least).where(cell, CELL_COUNT).as_byte()
            for key in keys:
                key.value = (key.value < best).where(key.value, _TAKEN)
