"""Structure left in the residuals. Noise has none; a wrong lens, or a rolling shutter, leaves a pattern."""

import numpy as np

from resfm_cli.scene.model import Model, residuals_px
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Floats, Ints, length, spaced_indices, sum_by

_SAMPLE = 100_000
_LEAST_PATTERN_PX, _PATTERN_PER_NOISE = 0.35, 1.25
_LENS_CELLS, _PHOTO_CELLS = 8, 4  # Along each side.


def residual_pattern(model: Model, of_lens: float, of_photos: float) -> Finding | None:
    noise_px = float(np.median(model.errors_px / model.photo_set.pixel_scale[model.observations.image]))
    limit_px = max(_LEAST_PATTERN_PX, _PATTERN_PER_NOISE * noise_px)
    if of_lens > limit_px:
        message = f"The errors form a pattern of {of_lens:.1f} px across the picture: the lens is off."
        remedy = "Leave out --intrinsics, --camera-model and --cameras, or correct them."
        return Finding("doubtful", Reason("lens_misfit", message, remedy))
    if of_photos > limit_px:
        message = f"The errors form a pattern of {of_photos:.1f} px that changes from photo to photo."
        remedy = "Turn electronic stabilisation off, move more slowly, and mask what moves."
        return Finding("doubtful", Reason("unsteady_frames", message, remedy))
    return None


def structure(model: Model) -> tuple[float, float]:
    """The RMS in pixels of the mean residuals of the picture's cells: over all photos, and in each alone."""
    tracks, photo_set = model.observations, model.photo_set
    rows = np.flatnonzero((tracks.lengths[tracks.track] >= 3) & np.isfinite(model.errors_px))
    tracks = tracks.take(rows[spaced_indices(len(rows), _SAMPLE)])
    errors = (
        residuals_px(photo_set, model.poses, model.points, tracks) / photo_set.pixel_scale[tracks.image, None]
    )
    camera = photo_set.camera_index[tracks.image]
    place = tracks.xy / np.array([(each.width, each.height) for each in photo_set.cameras])[camera]
    return _pattern(camera, place, errors, _LENS_CELLS), _pattern(tracks.image, place, errors, _PHOTO_CELLS)


def _pattern(owner: Ints, place: Floats, errors: Floats, cells: int) -> float:
    """From the products of different residuals in one cell, to which noise adds nothing on average."""
    if not len(errors):
        return 0.0
    cell = owner * cells**2 + np.clip((place * cells).astype(np.int64), 0, cells - 1) @ [1, cells]
    counts = np.bincount(cell)
    products = length(sum_by(cell, errors, len(counts))) ** 2 - np.bincount(cell, length(errors) ** 2)
    return float(np.sqrt(max(np.sum(products / np.maximum(counts - 1, 1)) / len(errors), 0)))
