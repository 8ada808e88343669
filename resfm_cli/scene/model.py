"""A reconstruction: posed photos, and points with their observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from resfm_cli.scene.arrays import Bytes, Floats, length
from resfm_cli.scene.model_numbering import Numbering
from resfm_cli.scene.photo import Album
from resfm_cli.scene.poses import Poses, Similarity
from resfm_cli.scene.tracks import Tracks


@dataclass(frozen=True)
class Model:
    album: Album  # Only the photos that are placed.
    poses: Poses
    points: Floats  # (points, 3)
    observations: Tracks  # `track` indexes `points`.
    colors: Bytes | None = None  # (points, 3) RGB; grey when absent.
    numbering: Numbering | None = None  # How to write these very photos and observations.

    @cached_property
    def errors_px(self) -> Floats:
        """Each observation's reprojection error; infinite behind the camera."""
        return reprojection_errors_px(self.album, self.poses, self.points, self.observations)

    @property
    def point_errors_px(self) -> Floats:
        track, size = self.observations.track, len(self.points)
        return np.bincount(track, self.errors_px, size) / np.maximum(np.bincount(track, minlength=size), 1)

    def transformed(self, similarity: Similarity) -> "Model":
        return replace(self, poses=similarity.of_poses(self.poses), points=similarity.of_points(self.points))


def reprojection_errors_px(album: Album, poses: Poses, points: Floats, tracks: Tracks) -> Floats:
    projected = album.project(tracks.image, poses.to_camera(tracks.image, points.take(tracks.track, 0)))
    return np.nan_to_num(length(projected - tracks.xy), nan=np.inf, posinf=np.inf)
