"""A photo set's known poses as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.photo import KnownPose, PhotoSet
from resfm_cli.util.arrays import Bools


@dataclass(frozen=True)
class KnownPoses:
    posed: Bools  # For each photo.
    poses: Poses  # For each photo; meaningful where `posed`.
    sigma_deg: float = 0.0  # Both are zero for poses that are held, and infinite until they are measured.
    sigma_distance: float = 0.0

    @staticmethod
    def of(photo_set: PhotoSet) -> "KnownPoses":
        given = [photo.known_pose for photo in photo_set.photos]
        nowhere = KnownPose((1, 0, 0, 0, 1, 0, 0, 0, 1), (0, 0, 0))
        rotation = np.array([(each or nowhere).rotation for each in given], np.float64).reshape(-1, 3, 3)
        centres = np.array([(each or nowhere).centre for each in given], np.float64).reshape(-1, 3)
        first = next(filter(None, given), nowhere)
        posed = np.array([each is not None for each in given], bool)
        return KnownPoses(posed, Poses.from_centres(rotation, centres), first.sigma_deg, first.sigma_distance)

    @property
    def held(self) -> bool:
        return not self.sigma_deg

    def only(self, images: Bools) -> "KnownPoses":
        return replace(self, posed=self.posed & images)

    def attached_to(self, photo_set: PhotoSet) -> PhotoSet:
        """The photos with these known poses, and no others."""
        rotations, centres = self.poses.rotation.reshape(-1, 9).tolist(), self.poses.centres.tolist()
        known = (
            KnownPose(tuple(rotation), tuple(centre), self.sigma_deg, self.sigma_distance) if posed else None
            for posed, rotation, centre in zip(self.posed, rotations, centres, strict=True)
        )
        photos = (
            replace(photo, known_pose=each) for photo, each in zip(photo_set.photos, known, strict=True)
        )
        return replace(photo_set, photos=tuple(photos))


def has_known_poses(photo_set: PhotoSet) -> bool:
    return any(photo.known_pose for photo in photo_set.photos)


def without_known_poses(photo_set: PhotoSet) -> PhotoSet:
    return replace(photo_set, photos=tuple(replace(photo, known_pose=None) for photo in photo_set.photos))
