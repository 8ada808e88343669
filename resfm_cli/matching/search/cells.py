"""The cells that descriptor space is cut into.

They ship with resfm instead of being learnt from each scene, so that a pair's matches depend on
its two photos alone: adding a photo leaves all other pairs valid.
"""

from functools import cache

import numpy as np
from safetensors.numpy import load_file

from resfm_cli.util.arrays import Bytes, Floats, Ints
from resfm_cli.util.shipped import shipped_file

CELLS_FILE = "sift-cells.safetensors"
CELL_COUNT = 64
_MARGIN = 130  # Of four probes it keeps 2.8, and loses 1 in 60 of their matches on the training scenes.
_BLOCK = 1024  # Descriptors whose products stay in the cache.


@cache
def cell_centres() -> Floats:
    # Whole numbers keep every product below exact, so all machines choose the same cells.
    return load_file(shipped_file(CELLS_FILE))["centres"].astype(np.float32)


def nearest_cells(descriptors: Bytes, count: int) -> Ints:
    """(descriptors, count) cell numbers, nearest first, and CELL_COUNT for those much further than that.

    A descriptor deep inside its cell seldom has its match in another.
    """
    centres = cell_centres()
    half_squares, nearest = (centres**2).sum(axis=1) / 2, np.empty((len(descriptors), count), np.int64)
    for start in range(0, len(descriptors), _BLOCK):
        closeness = descriptors[start : start + _BLOCK].astype(np.float32) @ centres.T
        closeness -= half_squares
        row_starts = np.arange(0, closeness.size, CELL_COUNT)
        for rank in range(count):
            best = closeness.argmax(axis=1)
            reached = closeness.take(row_starts + best)
            if not rank:
                least = reached - _MARGIN * count**2
            nearest[start : start + _BLOCK, rank] = np.where(reached >= least, best, CELL_COUNT)
            closeness.put(row_starts + best, -np.inf)
    return nearest
