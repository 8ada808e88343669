"""Whether the camera moved between photos, or only turned."""

import numpy as np

from resfm_cli.scene.arrays import evenly
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Album
from resfm_cli.tracking.relative_pose import fit_turn

_PAIRS = 20
_FOCAL_FACTORS = np.geomspace(0.25, 4, 41)


def only_turned(album: Album, matches: Matches, max_residual_px: float) -> bool:
    """Whether a pure rotation, at some focal length, explains nearly every well-matched pair."""
    strongest = np.argsort(-matches.counts, kind="stable")[: 3 * len(album)]
    moved = 0
    sample = strongest[evenly(len(strongest), _PAIRS)][::-1]
    for index in sample:
        moved += _residual_px(album, matches, matches.pairs[index]) > max_residual_px
        if moved > len(sample) // 10:
            return False
    return len(sample) > 0


def _residual_px(album: Album, matches: Matches, pair: PairMatches) -> float:
    cameras = album.camera_of(pair.first), album.camera_of(pair.second)
    pixels = [xy[evenly(len(xy), 100)] for xy in matches.pixels(pair)]

    def residual(factor: float) -> float:
        trial = [camera.with_focal(camera.focal_px * factor) for camera in cameras]
        first, second = (np.nan_to_num(camera.rays(xy)) for camera, xy in zip(trial, pixels, strict=True))
        return fit_turn(first, second)[1] * trial[0].focal_px / album.pixel_scale[pair.first]

    if all(camera.fixed for camera in cameras):
        return residual(1.0)
    rough = min(_FOCAL_FACTORS, key=residual)
    return min(map(residual, rough * np.geomspace(0.95, 1.05, 11)))
