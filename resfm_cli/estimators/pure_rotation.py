"""The turn of the camera that best explains matched rays, for many pairs at once."""

import numpy as np

from resfm_cli.geometry.poses import nearest_rotation, transposed
from resfm_cli.util.arrays import Bools, Floats, length

_MOST_REFITS, _REFIT_GAIN = 4, 0.7


def fit_pure_rotations(first: Floats, second: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Each pair's rotation, and the angle that 80 % of its `used` rays stay within.

    The rays are (pairs, matches, 3).
    """
    pairs = np.arange(len(first))
    rotation, motion, rows = np.zeros((len(pairs), 3, 3)), np.full(len(pairs), np.inf), used
    # Without a baseline, verification lets wrong matches through, and one of them can drag the fit.
    for _ in range(1 + _MOST_REFITS):
        trial = nearest_rotation(transposed(second * rows[..., None]) @ first)
        residual = np.where(used, length(first - second @ trial), np.inf)
        most = np.sort(residual, axis=1)[np.arange(len(pairs)), used.sum(axis=1) * 4 // 5]
        better = most < _REFIT_GAIN * motion[pairs]
        rotation[pairs[better]], motion[pairs[better]] = trial[better], most[better]
        if not better.any():
            break
        rows = residual <= most[:, None]
        pairs, first, second, used, rows = (each[better] for each in (pairs, first, second, used, rows))
    return rotation, motion
