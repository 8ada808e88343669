"""What is known of intrinsics and positions before the observations. It holds what they leave open."""

from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.losses import loss_and_slope
from resfm_cli.estimators.bundle.options import PositionPriors
from resfm_cli.estimators.bundle.unknowns import HELD, Unknowns
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, apply, dot

# Standard deviations.
TAGGED_FOCAL_SHARE = 0.02  # EXIF rounds, and lenses breathe as they focus.
_UNKNOWN_LOG_FOCAL, _USUAL_FOCAL_PER_LONG_SIDE = 0.7, 1.0
_ASPECT_SHARE = 0.2
_CENTRE_SHARE = 0.03  # Of the long side.
_CORNER_SHIFT = 0.1  # What one radial term moves a corner by, as a share of its radius.
_TANGENTIAL = 0.005
_ROBUST_SIGMAS = 3.0  # Beyond this a lens's prior pulls no harder, and a GPS fix lets go.
# The misfit of a lens model does not average out, so more observations than these are no better evidence.
_INDEPENDENT_OBSERVATIONS = 8000


class PriorTerms(NamedTuple):
    cost: float
    gradient: Floats  # By column, as is `diagonal`.
    diagonal: Floats
    position_blocks: Floats  # (photos, 3, 3)


class Priors:
    def __init__(
        self, photo_set: PhotoSet, unknowns: Unknowns, positions: PositionPriors | None, noise_px: float
    ) -> None:
        self._unknowns, self._positions, self._weight = unknowns, positions, noise_px**2
        self._lens_boost = max(unknowns.observations_per_lens / _INDEPENDENT_OBSERVATIONS, 1.0)
        columns, places = np.unique(unknowns.of_camera, return_index=True)
        self._columns, self._places = columns[columns != HELD], places[columns != HELD]
        expected = np.array([_expected(camera) for camera in photo_set.cameras])
        self._mean, self._sigma = (expected[:, side].ravel()[self._places] for side in (0, 1))

    def at(self, terms: Floats, centres: Floats) -> PriorTerms:
        gradient, diagonal = np.zeros((2, self._unknowns.count + 1))
        sigmas = (terms.ravel()[self._places] - self._mean) / self._sigma
        cost, weight = (self._lens_boost * each for each in self._robust("HUBER", sigmas**2))
        gradient[self._columns], diagonal[self._columns] = (
            weight * sigmas / self._sigma,
            weight / self._sigma**2,
        )
        blocks = np.zeros((len(centres), 3, 3))
        if self._positions:
            images, wanted, whitening = self._positions
            sigmas = apply(whitening, centres[images] - wanted)
            position_cost, weight = self._robust("CAUCHY", dot(sigmas, sigmas))
            back = whitening.swapaxes(1, 2) * weight[:, None, None]
            gradient[self._unknowns.of_photo[images, 3:6]] = apply(back, sigmas)
            blocks[images], cost = back @ whitening, cost + position_cost
        return PriorTerms(float(cost), gradient[:-1], diagonal[:-1], blocks)

    def _robust(self, name: str, squared: Floats) -> tuple[float, Floats]:
        loss, slope = loss_and_slope(name, squared, _ROBUST_SIGMAS)
        return self._weight * float(loss.sum()) / 2, self._weight * slope


def _expected(camera: Camera) -> tuple[list[float], list[float]]:
    """The mean and the standard deviation of each of the projection's terms."""
    focal_px = camera.choice.prior_focal_px or _USUAL_FOCAL_PER_LONG_SIDE * camera.long_side
    corner_r2 = float(np.clip((camera.width**2 + camera.height**2) / (2 * camera.focal_px) ** 2, 0.02, 1))
    mean = [np.log(focal_px), 0, camera.width / 2, camera.height / 2, *[0] * 6]
    sigma = [
        TAGGED_FOCAL_SHARE if camera.choice.prior_focal_px else _UNKNOWN_LOG_FOCAL,
        _ASPECT_SHARE,
        *[_CENTRE_SHARE * camera.long_side] * 2,
        *(_CORNER_SHIFT / corner_r2**power for power in range(1, 5)),
        *[_TANGENTIAL] * 2,
    ]
    return mean, sigma
