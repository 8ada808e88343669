"""Camera poses and the geometry of rotations. A pose is cam_from_world: x_cam = R·x_world + t."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from resfm_cli.util.arrays import Bools, Floats, Ints, apply, length, unit

_CROSS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # [v]× is linear in v.


@dataclass(frozen=True)
class Poses:
    rotation: Floats  # (photos, 3, 3)
    translation: Floats  # (photos, 3)

    @staticmethod
    def from_centres(rotation: Floats, centres: Floats) -> "Poses":
        return Poses(rotation, -apply(rotation, centres))

    @staticmethod
    def identity(count: int) -> "Poses":
        return Poses(np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3)))

    def __len__(self) -> int:
        return len(self.rotation)

    @cached_property
    def centres(self) -> Floats:
        return -apply(transposed(self.rotation), self.translation)

    def take(self, images: Ints | Bools) -> "Poses":
        return Poses(self.rotation[images], self.translation[images])

    def inverse(self) -> "Poses":
        return Poses(transposed(self.rotation), self.centres)

    def after(self, first: "Poses") -> "Poses":
        """c_from_a, where these are c_from_b and `first` is b_from_a."""
        return Poses(
            self.rotation @ first.rotation, apply(self.rotation, first.translation) + self.translation
        )

    def where(self, keep: Bools, other: "Poses") -> "Poses":
        return Poses(
            np.where(keep[:, None, None], self.rotation, other.rotation),
            np.where(keep[:, None], self.translation, other.translation),
        )

    def to_camera(self, image: Ints, points: Floats) -> Floats:
        return apply(self.rotation.take(image, 0), points) + self.translation.take(image, 0)

    def to_world(self, image: Ints, directions: Floats) -> Floats:
        return np.einsum("nji,nj->ni", self.rotation.take(image, 0), directions)


@dataclass(frozen=True)
class Similarity:
    """x' = scale·rotation·x + translation."""

    scale: float
    rotation: Floats
    translation: Floats

    @staticmethod
    def fit(source: Floats, target: Floats) -> "Similarity":
        """The least-squares similarity that takes `source` points to `target` points."""
        source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
        covariance = (target - target_mean).T @ (source - source_mean)
        rotation = nearest_rotation(covariance)
        scale = float(np.sum(rotation * covariance) / max(np.sum((source - source_mean) ** 2), 1e-300))
        return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)

    def of_points(self, points: Floats) -> Floats:
        return self.scale * points @ self.rotation.T + self.translation

    def of_poses(self, poses: Poses) -> Poses:
        return Poses.from_centres(poses.rotation @ self.rotation.T, self.of_points(poses.centres))


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def cross_matrix(vectors: Floats) -> Floats:
    """[v]× with [v]×·w = v × w."""
    return (vectors @ _CROSS).reshape(*vectors.shape[:-1], 3, 3)


def nearest_rotation(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def median_pose(poses: Poses) -> tuple[Floats, Floats]:
    """The rotation and the translation that are typical of poses which should be equal."""
    rotation = nearest_rotation(np.median(poses.rotation, axis=0))
    return rotation, -rotation @ np.median(poses.centres, axis=0)


# These conversions are here because importing scipy.spatial for them adds to every run's start.
def from_quaternion(wxyz: Floats) -> Floats:
    wxyz = unit(np.asarray(wxyz, np.float64))
    cross = cross_matrix(wxyz[..., 1:])
    return np.eye(3) + 2 * wxyz[..., :1, None] * cross + 2 * cross @ cross


def to_quaternion(rotation: Floats) -> Floats:
    """(w, x, y, z) with w ≥ 0."""
    trace = np.trace(rotation, axis1=-2, axis2=-1)
    # 4·q·qᵀ is linear in the rotation. Its largest row is the most precise multiple of q.
    outer = np.empty((*rotation.shape[:-2], 4, 4))
    outer[..., 0, 0] = 1 + trace
    outer[..., 0, 1:] = outer[..., 1:, 0] = (rotation - transposed(rotation))[..., [2, 0, 1], [1, 2, 0]]
    outer[..., 1:, 1:] = rotation + transposed(rotation) + (1 - trace)[..., None, None] * np.eye(3)
    largest = np.argmax(np.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    wxyz = unit(np.take_along_axis(outer, largest[..., None, None], axis=-2)[..., 0, :])
    return np.where(wxyz[..., :1] < 0, -wxyz, wxyz)


def from_rotation_vector(vectors: Floats) -> Floats:
    half = length(vectors)[..., None] / 2
    return from_quaternion(np.concatenate([np.cos(half), vectors / 2 * np.sinc(half / np.pi)], axis=-1))


def to_rotation_vector(rotation: Floats) -> Floats:
    wxyz = to_quaternion(rotation)
    return unit(wxyz[..., 1:]) * 2 * np.arctan2(length(wxyz[..., 1:]), wxyz[..., 0])[..., None]


def angle_deg(rotation: Floats) -> Floats:
    return np.degrees(length(to_rotation_vector(rotation)))
