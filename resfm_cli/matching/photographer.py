"""The matches between two panoramas that may lie on whoever holds the camera.

A person sways, so these are not still, and between panoramas far apart they outnumber the scene's. But they
stay upright at one height below the horizon, and all on one side. So may a statue that the camera circles:
these matches must not choose a pair's geometry, but they count if most of them fit it closely.
"""

import numpy as np

from resfm_cli.matching.features import Features
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import Bools, Ints

_HIGHEST, _SWAY, _LEAN = np.radians([5, 10, 25])
_ONE_SIDE = 0.6  # The length of the mean of their bearings.


def on_photographer(
    matches: Ints, features: tuple[Features, Features], cameras: tuple[Camera, Camera]
) -> Bools:
    none = np.zeros(len(matches), bool)
    if not all(camera.spherical for camera in cameras):
        return none
    longitude, latitude = np.transpose(
        [
            (each.xy[rows] - camera.principal_point) / camera.focal_xy
            for each, rows, camera in zip(features, matches.T, cameras, strict=True)
        ],
        (2, 0, 1),
    )
    turn = features[0].shape[matches[:, 0], 1] - features[1].shape[matches[:, 1], 1]
    low = (
        (latitude.min(axis=0) > _HIGHEST)
        & (np.ptp(latitude, axis=0) < _SWAY)
        & (np.cos(turn) > np.cos(_LEAN))
    )
    bunched = low.any() and np.abs(np.exp(1j * longitude[:, low]).mean(axis=1)).min() > _ONE_SIDE
    return low if bunched else none
