"""What is known of intrinsics, poses and points before the observations. It holds what they leave open."""

from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.losses import loss_and_slope
from resfm_cli.estimators.bundle.options import ControlPoints, PositionPriors
from resfm_cli.estimators.bundle.unknowns import HELD, Unknowns
from resfm_cli.estimators.rigs import RigPoses
from resfm_cli.geometry.poses import to_rotation_vector, transposed
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, Ints, apply, dot, length

# Standard deviations.
TAGGED_FOCAL_SHARE = 0.02  # EXIF rounds, and lenses breathe as they focus.
_UNKNOWN_LOG_FOCAL, _USUAL_FOCAL_PER_LONG_SIDE = 0.7, 1.0
_ASPECT_SHARE = 0.2
_CENTRE_SHARE = 0.03  # Of the long side.
_CORNER_SHIFT = 0.1  # What one radial term moves a corner by, as a share of its radius.
_TANGENTIAL = 0.005
_OFFSET_SHARE = (
    0.02  # Of the scene's depth. A rig that turns about one axis leaves its offsets along it open.
)
_ROBUST_SIGMAS = 3.0  # Beyond this a lens's prior pulls no harder, and a GPS fix lets go.
# The misfit of a lens model does not average out, so more observations than these are no better evidence.
_INDEPENDENT_OBSERVATIONS = 8000


class Parameters(NamedTuple):
    rotation: Floats
    centres: Floats
    terms: Floats  # (cameras, TERMS)
    points: Floats
    rigs: RigPoses | None = None  # What the rotations and centres follow from.


class PriorTerms(NamedTuple):
    cost: float
    gradient: Floats  # By column, as is `diagonal`.
    diagonal: Floats
    pose_gradient: Floats  # (photos, 6) by rotation and centre.
    pose_blocks: Floats  # (photos, 6, 6)
    of_points: Floats | None  # (2, points, 3): the gradient and the diagonal.


class Priors:
    def __init__(
        self,
        model: Model,
        unknowns: Unknowns,
        noise_px: float,
        *,
        positions: PositionPriors | None,
        control: ControlPoints | None,
        rigs: RigPoses | None,
    ) -> None:
        photo_set = model.photo_set
        self._unknowns, self._control, self._weight = unknowns, control, noise_px**2
        self._lens_boost = max(unknowns.observations_per_lens / _INDEPENDENT_OBSERVATIONS, 1.0)
        columns, places = np.unique(unknowns.of_camera, return_index=True)
        self._columns, self._places = columns[columns != HELD], places[columns != HELD]
        expected = np.array([_expected(camera) for camera in photo_set.cameras])
        self._mean, self._sigma = (expected[:, side].ravel()[self._places] for side in (0, 1))
        self._positions = None if any(photo.known_pose for photo in photo_set.photos) else positions
        self._known = _KnownPoses.of(model)
        self._first_rigs, tracks = rigs, model.observations
        if rigs:
            depth = length(model.points[tracks.track] - model.poses.centres[tracks.image])
            self._offset_sigma = _OFFSET_SHARE * float(np.median(depth))

    def at(self, parameters: Parameters) -> PriorTerms:
        by_column, photos = np.zeros((2, self._unknowns.count + 1)), len(parameters.centres)
        gradient, blocks = np.zeros((photos, 6)), np.zeros((photos, 6, 6))
        of_points = np.zeros((2, *parameters.points.shape)) if self._control else None
        cost = (
            self._add_lenses(parameters.terms, by_column)
            + self._add_offsets(parameters.rigs, by_column)
            + self._add_positions(parameters.centres, gradient[:, 3:], blocks[:, 3:, 3:])
            + self._add_known_poses(parameters, gradient, blocks)
            + self._add_control(parameters.points, of_points)
        )
        return PriorTerms(cost, by_column[0, :-1], by_column[1, :-1], gradient, blocks, of_points)

    def _add_lenses(self, terms: Floats, by_column: Floats) -> float:
        sigmas = (terms.ravel()[self._places] - self._mean) / self._sigma
        cost, weight = (self._lens_boost * each for each in self._robust("HUBER", sigmas**2))
        by_column[:, self._columns] = weight * sigmas / self._sigma, weight / self._sigma**2
        return float(cost)

    def _add_offsets(self, rigs: RigPoses | None, by_column: Floats) -> float:
        """Towards where they began: a pull towards zero would shrink the whole model."""
        if not (rigs and self._first_rigs):
            return 0.0
        sigmas = (rigs.cam_from_rig.centres - self._first_rigs.cam_from_rig.centres) / self._offset_sigma
        columns = self._unknowns.of_pose[:, 9:]
        by_column[0, columns] = self._weight * sigmas[rigs.sensor] / self._offset_sigma
        by_column[1, columns] = self._weight / self._offset_sigma**2
        return self._weight * float(np.vdot(sigmas, sigmas)) / 2

    def _add_positions(self, centres: Floats, gradient: Floats, blocks: Floats) -> float:
        if not self._positions:
            return 0.0
        images, wanted, whitening = self._positions
        sigmas = apply(whitening, centres[images] - wanted)
        cost, weight = self._robust("CAUCHY", dot(sigmas, sigmas))
        back = whitening.swapaxes(1, 2) * weight[:, None, None]
        gradient[images], blocks[images] = apply(back, sigmas), back @ whitening
        return cost

    def _add_known_poses(self, parameters: Parameters, gradient: Floats, blocks: Floats) -> float:
        images, rotation, centres, sigma = self._known
        if not len(images):
            return 0.0
        turned = to_rotation_vector(parameters.rotation[images] @ transposed(rotation))
        sigmas = np.hstack([turned, parameters.centres[images] - centres]) / sigma
        cost, weight = self._robust("CAUCHY", (sigmas**2).sum(axis=1))
        gradient[images] = weight[:, None] * sigmas / sigma
        blocks[images] = (weight[:, None] / sigma**2)[:, None] * np.eye(6)
        return cost

    def _add_control(self, points: Floats, of_points: Floats | None) -> float:
        if not self._control or of_points is None:
            return 0.0
        point, position, sigma, _ = self._control
        sigmas = (points[point] - position) / sigma
        cost, weight = self._robust("HUBER", dot(sigmas, sigmas))
        of_points[:, point] = weight[:, None] * sigmas / sigma, weight[:, None] / sigma**2
        return cost

    def _robust(self, name: str, squared: Floats) -> tuple[float, Floats]:
        loss, slope = loss_and_slope(name, squared, _ROBUST_SIGMAS)
        return self._weight * float(loss.sum()) / 2, self._weight * slope


class _KnownPoses(NamedTuple):
    """Those that are priors."""

    images: Ints
    rotation: Floats
    centres: Floats
    sigma: Floats  # (images, 6)

    @staticmethod
    def of(model: Model) -> "_KnownPoses":
        poses = enumerate(photo.known_pose for photo in model.photo_set.photos)
        known = {image: pose for image, pose in poses if pose and not pose.held}
        sigma = np.array([(np.radians(each.sigma_deg), each.sigma_distance) for each in known.values()])
        return _KnownPoses(
            np.array(list(known), np.int64),
            np.array([each.rotation for each in known.values()]).reshape(-1, 3, 3),
            np.array([each.centre for each in known.values()]).reshape(-1, 3),
            sigma.reshape(-1, 2).repeat(3, axis=1),
        )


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
