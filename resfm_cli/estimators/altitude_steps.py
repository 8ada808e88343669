"""A drone's barometer starts afresh with each flight, so its altitudes step where one flight ends."""

import numpy as np

from resfm_cli.geometry.poses import Similarity
from resfm_cli.util.arrays import Floats

_MIN_FLIGHT = 4  # Photos.
_MIN_STEP_M, _MIN_STEP_SIGMAS = 2.0, 6.0
_MOST_STEPS = 7


def altitude_offsets(centres: Floats, enu: Floats) -> Floats:
    """What to take from each altitude, in order of capture, to bring it to the first flight's.

    Steps are added one at a time (binary segmentation), beside a plane that stands for the model's tilt.
    """
    offsets = np.zeros(len(enu))
    order, starts = np.arange(len(enu)), list[int]()
    for _ in range(_MOST_STEPS if len(enu) >= 2 * _MIN_FLIGHT else 0):
        level = enu - offsets[:, None] * [0, 0, 1]
        placed = Similarity.fit(centres, level).of_points(centres)
        rise = enu[:, 2] - placed[:, 2]
        known = np.column_stack(
            [order**0, placed[:, :2] - placed[:, :2].mean(axis=0), *(order >= s for s in starts)]
        )
        basis = np.linalg.qr(known)[0]
        left = rise - basis @ (basis.T @ rise)
        # For a step at each photo: its product with what is left, and its squared length off the basis.
        overlap, size = _tail_sums(left), (len(order) - order) - (_tail_sums(basis) ** 2).sum(axis=1)
        apart = np.abs(order[:, None] - [0, len(order), *starts]).min(axis=1) >= _MIN_FLIGHT
        start = int(np.argmax(np.where(apart, overlap**2 / np.maximum(size, 1e-6), -1)))
        terms = np.column_stack([known, order >= start])
        fit = np.linalg.lstsq(terms, rise)[0]
        noise = 1.5 * np.median(np.abs(rise - terms @ fit))
        jump = abs(rise[start] - rise[start - 1])  # A drift or a bend has no jump.
        if (
            not apart[start]
            or abs(fit[-1]) < max(_MIN_STEP_M, _MIN_STEP_SIGMAS * noise)
            or jump < abs(fit[-1]) / 2
        ):
            break
        starts.append(start)
        offsets = terms[:, 3:] @ fit[3:]
    return offsets


def _tail_sums(values: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1]
