"""A reconstruction: posed photos, and points with their observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from resfm_cli.geometry.poses import Poses, Similarity
from resfm_cli.geometry.radial_lenses import radial_residuals
from resfm_cli.jit.rows import Picked
from resfm_cli.scene.numbering import Numbering
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bytes, Floats, group_indices, length


@dataclass(frozen=True)
class Model:
    photo_set: PhotoSet  # Only the photos that are placed.
    poses: Poses
    points: Floats  # (points, 3)
    observations: Tracks  # `track` indexes `points`.
    colors: Bytes | None = None  # (points, 3) RGB; grey when absent.
    numbering: Numbering | None = None  # How to write these very photos and observations.

    @cached_property
    def errors_px(self) -> Floats:
        """Each observation's reprojection error; infinite behind the camera."""
        return reprojection_errors_px(self.photo_set, self.poses, self.points, self.observations)

    @property
    def point_errors_px(self) -> Floats:
        track, size = self.observations.track, len(self.points)
        return np.bincount(track, self.errors_px, size) / np.maximum(np.bincount(track, minlength=size), 1)

    def transformed(self, similarity: Similarity) -> "Model":
        return replace(self, poses=similarity.of_poses(self.poses), points=similarity.of_points(self.points))


def reprojection_errors_px(photo_set: PhotoSet, poses: Poses, points: Floats, tracks: Tracks) -> Floats:
    return np.fmin(length(residuals_px(photo_set, poses, points, tracks)), np.inf)  # In place of NaN.


def residuals_px(photo_set: PhotoSet, poses: Poses, points: Floats, tracks: Tracks) -> Floats:
    """(observations, 2), from each to its point's projection."""
    if photo_set.radial_lenses is not None:
        lenses, rotation, translation = (
            Picked(table, tracks.image)
            for table in (photo_set.radial_lenses, poses.rotation, poses.translation)
        )
        return radial_residuals(lenses, rotation, translation, Picked(points, tracks.track), tracks.xy)
    in_camera = poses.to_camera(tracks.image, points.take(tracks.track, 0))
    residuals = np.empty((len(tracks), 2))
    for index, rows in group_indices(photo_set.camera_index[tracks.image]):
        residuals[rows] = photo_set.cameras[index].residuals_px(
            in_camera.take(rows, 0), tracks.xy.take(rows, 0)
        )
    return residuals
