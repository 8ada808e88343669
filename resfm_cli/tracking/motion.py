"""Whether the camera moved between photos, or only turned."""

import numpy as np

from resfm_cli.estimators.pure_rotation import fit_pure_rotations
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, spaced_indices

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

    def residuals(factors: Floats) -> Floats:
        first, second = (
            # At a longer focal length, a pixel has the ray of one that is nearer to the principal point.
            np.nan_to_num(camera.rays(_nearer(xy, camera, factors))).reshape(len(factors), -1, 3)
            for camera, xy in zip(cameras, pixels, strict=True)
        )
        motion = fit_pure_rotations(first, second, np.ones(first.shape[:2], bool))[1]
        focal_px = cameras[0].focal_px * (1 if cameras[0].spherical else factors)
        return motion * focal_px / photo_set.pixel_scale[pair.first]

    if all(camera.fixed for camera in cameras):
        return float(residuals(np.ones(1))[0])
    rough = _FOCAL_FACTORS[residuals(_FOCAL_FACTORS).argmin()]
    return float(residuals(rough * np.geomspace(0.95, 1.05, 11)).min())


def _nearer(xy: Floats, camera: Camera, factors: Floats) -> Floats:
    factors = np.ones_like(factors) if camera.spherical else factors
    return ((xy - camera.principal_point) / factors[:, None, None] + camera.principal_point).reshape(-1, 2)
