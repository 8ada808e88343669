"""Whether the camera moved between photos, or only turned."""

import numpy as np

from resfm_cli.estimators.relative_pose import fit_pure_rotation
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import spaced_indices

_PAIRS = 20
_FOCAL_FACTORS = np.geomspace(0.25, 4, 41)


def is_pure_rotation(photo_set: PhotoSet, matches: Matches, max_residual_px: float) -> bool:
    """Whether a pure rotation, at some focal length, explains nearly every well-matched pair."""
    strongest = np.argsort(-matches.counts, kind="stable")[: 3 * len(photo_set)]
    moved = 0
    sample = strongest[spaced_indices(len(strongest), _PAIRS)][::-1]
    for index in sample:
        moved += _residual_px(photo_set, matches, matches.pairs[index]) > max_residual_px
        if moved > len(sample) // 10:
            return False
    return len(sample) > 0


def _residual_px(photo_set: PhotoSet, matches: Matches, pair: PairMatches) -> float:
    cameras = photo_set.camera_of(pair.first), photo_set.camera_of(pair.second)
    pixels = [xy[spaced_indices(len(xy), 100)] for xy in matches.pixels(pair)]

    def residual(factor: float) -> float:
        trial = [camera.with_focal(camera.focal_px * factor) for camera in cameras]
        first, second = (np.nan_to_num(camera.rays(xy)) for camera, xy in zip(trial, pixels, strict=True))
        return fit_pure_rotation(first, second)[1] * trial[0].focal_px / photo_set.pixel_scale[pair.first]

    if all(camera.fixed for camera in cameras):
        return residual(1.0)
    rough = min(_FOCAL_FACTORS, key=residual)
    return min(map(residual, rough * np.geomspace(0.95, 1.05, 11)))
