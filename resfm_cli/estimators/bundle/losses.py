"""Robust losses of squared errors."""

import numpy as np

from resfm_cli.util.arrays import Floats


def loss_and_slope(name: str, squared: Floats, scale: float) -> tuple[Floats, Floats]:
    """ρ and its slope, as Ceres defines them."""
    ratio = squared / scale**2
    if name == "CAUCHY":
        return scale**2 * np.log1p(ratio), 1 / (1 + ratio)
    beyond = np.sqrt(np.maximum(ratio, 1)) if name == "HUBER" else np.ones_like(ratio)
    return np.where(beyond > 1, scale**2 * (2 * beyond - 1), squared), 1 / beyond


def bend_of(name: str, slopes: Floats, least: float) -> Floats:
    """(ρ' + 2·s·ρ'') / ρ' at the squared errors s, which IRLS takes to be 1 (Triggs and others, 2000).

    It is negative for an outlier, so it is held above `least`.
    """
    return (2 * slopes - 1).clip(least, 1) if name == "CAUCHY" else np.ones_like(slopes)
