"""What GPS fixes say about a model's shape: priors for its cameras, and a bend that remains."""

from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.options import PositionPriors
from resfm_cli.estimators.georeference import Fixes, fit_robustly, gps_fixes
from resfm_cli.geometry.poses import Similarity
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, length

_MIN_FIXES = 8
_LEAST_NOISE_M = 0.3
_MIN_SPREAD_SIGMAS = 4.0  # Fixes that lie closer together say nothing about the shape.


class Bend(NamedTuple):
    """The RMS of what a quadratic over the map explains of the cameras' offsets from their fixes."""

    level_m: float
    height_m: float
    noise_m: float  # What is left.
    spread_m: float  # Of the fixes.


def position_priors(model: Model) -> PositionPriors | None:
    """The fixes in the model's frame, trusted as far as they agree with it."""
    if (aligned := _aligned(model)) is None:
        return None
    fixes, to_metres, offsets = aligned
    level, height = (
        max(1.5 * float(np.median(np.abs(part))), _LEAST_NOISE_M) if part.size else np.inf
        for part in (offsets[:, :2], offsets[fixes.has_altitude, 2])
    )
    if _spread(fixes) < _MIN_SPREAD_SIGMAS * level:
        return None
    real_heights = fixes.has_altitude & (np.ptp(fixes.enu[:, 2]) > 0.1)  # Some phones repeat one altitude.
    weights = np.column_stack([np.full((len(offsets), 2), 1 / level), real_heights / height])
    centres = (fixes.enu - to_metres.translation) @ to_metres.rotation / to_metres.scale
    return PositionPriors(fixes.images, centres, weights[:, :, None] * to_metres.rotation * to_metres.scale)


def gps_bend(model: Model) -> Bend | None:
    if (aligned := _aligned(model)) is None:
        return None
    fixes, _, offsets = aligned
    offsets[~fixes.has_altitude, 2] = 0
    usual = length(offsets) <= 4 * np.median(length(offsets))
    x, y = (fixes.enu[usual, :2] / max(_spread(fixes), 1e-9)).T
    terms = np.column_stack([x**0, x, y, x * x, x * y, y * y])
    smooth = terms @ np.linalg.lstsq(terms, offsets[usual], rcond=0.02)[0]
    level, height, noise = (
        float(np.sqrt((part**2).sum() / len(part)))
        for part in (smooth[:, :2], smooth[:, 2], offsets[usual] - smooth)
    )
    return Bend(level, height, noise, _spread(fixes))


def _aligned(model: Model) -> tuple[Fixes, Similarity, Floats] | None:
    """The fixes, the similarity that takes the model to them, and each camera's offset from its fix."""
    fixes = gps_fixes(model, observing_only=True)
    if fixes is None or len(fixes.images) < _MIN_FIXES:
        return None
    centres = model.poses.centres[fixes.images]
    to_metres = fit_robustly(Similarity.fit, centres, fixes.enu, size=3, axes=3)[0]
    return (fixes, to_metres, to_metres.of_points(centres) - fixes.enu) if to_metres.scale > 0 else None


def _spread(fixes: Fixes) -> float:
    return float(np.median(length(fixes.enu - np.median(fixes.enu, axis=0))))
