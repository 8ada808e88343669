"""What a network is given and what it returns, as plain arrays. Importing this does not load torch."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.geometry.graphs import find_edges
from resfm_cli.geometry.poses import Poses, transposed
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.util.arrays import Bools, Floats, Ints, apply

PARTNERS = 3  # Each observation is compared with this many on either side of it in its track.


@dataclass(frozen=True)
class Problem:
    image: Ints
    track: Ints  # Sorted, without gaps.
    ray: Floats  # (observations, 3) unit vectors in the camera's frame.
    support: Floats  # (observations, 4) how well the view graph's pairs bear each one out.
    pixel: Floats  # (photos,) radians in a pixel.
    rotation: Floats  # (photos, 3, 3) from the view graph.
    calibrated: Bools  # (photos,)
    focal_free: Bools  # (photos,) those whose focal length is uncertain and their own.

    @staticmethod
    def of(photo_set: PhotoSet, tracks: Tracks, graph: ViewGraph | None) -> "Problem":
        ray = np.nan_to_num(photo_set.rays(tracks.image, tracks.xy))
        ray[~ray.any(axis=1), 2] = 1
        pixel = photo_set.pixel_scale / photo_set.focal_px
        cameras = [photo_set.camera_of(image) for image in range(len(photo_set))]
        calibrated = np.array([camera.fixed for camera in cameras])
        alone = np.bincount(photo_set.lens_index)[photo_set.lens_index] <= 2
        return Problem(
            image=tracks.image.astype(np.int64),
            track=tracks.track.astype(np.int64),
            ray=ray,
            support=_support(tracks, ray, pixel, graph) if graph else np.zeros((len(tracks), 4), np.float32),
            pixel=pixel,
            rotation=graph.rotation if graph else np.tile(np.eye(3), (len(photo_set), 1, 1)),
            calibrated=calibrated,
            focal_free=alone & ~calibrated & ~np.array([camera.fisheye for camera in cameras]),
        )

    @property
    def tracks(self) -> Tracks:
        """With points on the plane z = 1 for pixels."""
        return Tracks(self.image, self.track, self.ray[:, :2] / np.maximum(self.ray[:, 2:], 0.05))

    def take(self, rows: Ints | Bools) -> "Problem":
        """These observations, with all the photos."""
        track = self.track[rows]
        track = np.cumsum(np.diff(track, prepend=-1) != 0) - 1
        return replace(
            self, image=self.image[rows], track=track, ray=self.ray[rows], support=self.support[rows]
        )

    def without_unseen_photos(self) -> "Problem":
        seen, image = np.unique(self.image, return_inverse=True)
        per_photo = ("pixel", "rotation", "calibrated", "focal_free")
        return replace(self, image=image, **{name: getattr(self, name)[seen] for name in per_photo})


@dataclass(frozen=True)
class Estimate:
    rotation: Floats
    translation: Floats
    focal_scale: Floats  # (photos,) what to multiply each focal length by.
    points: Floats
    outlier_score: Floats  # (observations,) from 0 to 1.
    kept: Bools  # (observations,) those that fine-tuning used.
    losses: Floats  # Before fine-tuning, then after each epoch.

    @property
    def poses(self) -> Poses:
        return Poses(self.rotation, self.translation)


def summarise_pairs(first: Ints, second: Ints, errors_px: Floats, size: int) -> Floats:
    """Over each observation's pairs: the least and the mean log error, the share that fit, the count."""
    rows, log_error = np.append(first, second), np.tile(np.log1p(errors_px), 2)
    count = np.bincount(rows, minlength=size)
    least = np.where(count > 0, np.inf, 0.0)
    np.minimum.at(least, rows, log_error)
    mean = np.bincount(rows, log_error, size) / np.maximum(count, 1)
    fitting = np.bincount(rows, np.tile(1 / (1 + (errors_px / 2) ** 2), 2), size) / np.maximum(count, 1)
    return np.column_stack([least / 2, mean / 2, fitting, count / PARTNERS]).astype(np.float32)


def _support(tracks: Tracks, ray: Floats, pixel: Floats, graph: ViewGraph) -> Floats:
    first, second = tracks.row_pairs(PARTNERS)
    swapped = tracks.image[first] > tracks.image[second]
    first, second = np.where(swapped, second, first), np.where(swapped, first, second)
    edge = find_edges(graph.edges, tracks.image[first], tracks.image[second])
    known = np.append(graph.agrees, False)[edge]
    first, second, edge = first[known], second[known], edge[known]
    rotated = apply(transposed(graph.relative_rotation[edge]), ray[second])
    errors_px = ray_errors(ray[first], rotated, graph.baseline[edge]) / pixel[tracks.image[first]]
    return summarise_pairs(first, second, errors_px, len(tracks))
