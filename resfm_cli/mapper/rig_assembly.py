"""Put models that were solved without their rig into one frame, and into metres if it has a baseline."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.hand_eye import fit_hand_eye
from resfm_cli.estimators.rigs import RigPoses, fit_rigs, given_centres, with_offsets_scaled
from resfm_cli.geometry.poses import Poses, Similarity
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, length

_MIN_COMMON_FRAMES = 3
_MAX_MISFIT, _MAX_ROTATION_SIGMA_DEG = 0.1, 2.0
_MAX_SCALE_SIGMA = 0.1  # As a share.


@dataclass(frozen=True)
class Assembly:
    photo_set: PhotoSet  # Every photo, with the lenses that the parts found.
    poses: Poses
    weight: Floats  # Each photo's observations in its part; 0 outside the parts.
    parts: tuple[Solution, ...] = ()
    metric: bool = False  # Until it is, the given offsets' translations count as zero.

    @staticmethod
    def of(photo_set: PhotoSet, part: Solution) -> "Assembly":
        empty = Assembly(photo_set, Poses.identity(len(photo_set)), np.zeros(len(photo_set)))
        return empty._adding(part, part.model.poses)._in_metres()

    @property
    def registration(self) -> Registration:
        return Registration(
            with_offsets_scaled(self.photo_set, float(self.metric)), self.poses, self.weight > 0
        )

    def joining(self, part: Solution) -> "Assembly | None":
        """None unless the instants that it shares with the parts so far fix its frame and its scale."""
        rigs = self._rigs(float(self.metric))
        in_path = np.bincount(rigs.frame, rigs.posed)[rigs.frame] > 0
        common = in_path[part.images]
        images = part.images[common]
        if len(np.unique(rigs.frame[images])) < _MIN_COMMON_FRAMES:
            return None
        known = rigs.posed[images]
        wanted = rigs.cam_from_world.take(images).where(known, rigs.rig_from_world.take(rigs.frame[images]))
        unknown = np.full(len(images), -1)
        unknown[~known] = np.unique(rigs.sensor[images[~known]], return_inverse=True)[1]
        lever = (self._rigs(1.0).cam_from_world.centres - rigs.cam_from_world.centres)[images] * known[
            :, None
        ]
        fit = fit_hand_eye(part.model.poses.take(common), wanted, unknown, lever)
        if fit is None or fit.misfit > _MAX_MISFIT or fit.rotation_sigma_deg > _MAX_ROTATION_SIGMA_DEG:
            return None
        joined = self._adding(part, fit.similarity.of_poses(part.model.poses))
        if lever.any() and fit.lever_sigma < _MAX_SCALE_SIGMA * fit.lever_scale:
            return joined._scaled(1 / fit.lever_scale)
        return joined

    def _rigs(self, units_per_metre: float) -> RigPoses:
        return fit_rigs(with_offsets_scaled(self.photo_set, units_per_metre), self.poses, self.weight)

    def _adding(self, part: Solution, poses: Poses) -> "Assembly":
        index, model = self.photo_set.camera_index, part.model
        rotation, translation = self.poses.rotation.copy(), self.poses.translation.copy()
        weight, cameras = self.weight.copy(), list(self.photo_set.cameras)
        rotation[part.images], translation[part.images] = poses.rotation, poses.translation
        weight[part.images] = 1 + np.bincount(model.observations.image, minlength=len(poses))
        for place in np.flatnonzero(~np.isin(index[part.images], index[self.weight > 0])):
            cameras[index[part.images[place]]] = model.photo_set.camera_of(int(place))
        photo_set = self.photo_set.with_cameras(cameras)
        return Assembly(photo_set, Poses(rotation, translation), weight, (*self.parts, part), self.metric)

    def _in_metres(self) -> "Assembly":
        """From the baselines between cameras that one model holds."""
        given = given_centres(self.photo_set)
        usable = np.flatnonzero((self.weight > 0) & np.isfinite(given[:, 0]))
        first, second = usable[self.photo_set.subset(usable).rig_edges].T
        metres = length(given[first] - given[second])
        units = length(self.poses.centres[first] - self.poses.centres[second])
        clear = (metres > 0) & (metres >= 0.5 * metres.max(initial=0)) & (units > 0)
        if not clear.any():
            return self
        ratios = np.log(metres[clear] / units[clear])
        typical = float(np.median(ratios))
        # A baseline that is lost in the noise of the poses has another length at each instant.
        noisy = np.median(np.abs(ratios - typical)) > 2 * _MAX_SCALE_SIGMA
        return self if noisy else self._scaled(float(np.exp(typical)))

    def _scaled(self, metres_per_unit: float) -> "Assembly":
        poses = Similarity(metres_per_unit, np.eye(3), np.zeros(3)).of_poses(self.poses)
        return replace(self, poses=poses, metric=True)
