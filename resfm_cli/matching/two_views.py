"""A pair's epipolar geometry: on the image planes, or on the sphere when a photo is a panorama."""

from dataclasses import dataclass, replace

import numpy as np
import poselib

from resfm_cli.estimators.relative_pose import pose_from_rays
from resfm_cli.geometry.epipolar import sampson_errors
from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.geometry.sphere import densest_view, epipolar_errors
from resfm_cli.matching.features import Features
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import REFERENCE_LONG_SIDE
from resfm_cli.util.arrays import Floats


def straightens(camera: Camera) -> bool:
    """Whether verification depends on this camera's parameters."""
    return camera.fisheye or any(camera.distortion)


def two_views(cameras: tuple[Camera, Camera]) -> "FlatViews":
    return (SphericalViews if any(camera.spherical for camera in cameras) else FlatViews)(cameras)


@dataclass(frozen=True)
class FlatViews:
    cameras: tuple[Camera, Camera]

    def points(self, side: int, xy: Floats) -> Floats:
        """What `fit` and `errors_px` take in place of pixels."""
        return _straight(xy, self.cameras[side])

    def charted(self, side: int, features: Features) -> Features:
        """On a map where a small patch of the scene keeps its shape."""
        camera = self.cameras[side]
        xy, shape = conformal(camera, _straight(features.xy, camera), features.shape)
        return replace(features, xy=xy, shape=shape)

    def fit(self, first: Floats, second: Floats, max_error_px: float) -> Floats:
        """Solves x₂ᵀ·F·x₁ = 0 by the seven-point method in LO-RANSAC. All zeros if that fails."""
        ransac = {"max_epipolar_error": max_error_px / 2, "min_iterations": 30, "max_iterations": 300}
        return poselib.estimate_fundamental(first, second, ransac, {"max_iterations": 5})[0]

    def errors_px(self, matrix: Floats, first: Floats, second: Floats) -> Floats:
        return sampson_errors(matrix, first, second)


class SphericalViews(FlatViews):
    def points(self, side: int, xy: Floats) -> Floats:
        return np.nan_to_num(self.cameras[side].rays(xy), nan=3**-0.5)

    def fit(self, first: Floats, second: Floats, max_error_px: float) -> Floats:
        if all(camera.spherical for camera in self.cameras):
            return _essential(first, second, max_error_px / 2 * max(self._pixels))
        # The flat photo's focal length is open. It shows one side of the panorama, which a pinhole can too.
        views = [densest_view(rays) for rays in (first, second)]
        first, second = first @ views[0].T, second @ views[1].T
        ahead = np.minimum(first[:, 2], second[:, 2]) > 0.2
        scales = [np.array([1, 1, pixel]) / pixel for pixel in self._pixels]
        here, there = (
            rays[ahead, :2] / rays[ahead, 2:] * scale[0]
            for rays, scale in zip((first, second), scales, strict=True)
        )
        return (views[1].T * scales[1]) @ super().fit(here, there, max_error_px) @ (views[0].T * scales[0]).T

    def errors_px(self, matrix: Floats, first: Floats, second: Floats) -> Floats:
        return epipolar_errors(matrix, first, second, self._pixels)

    @property
    def _pixels(self) -> tuple[float, float]:
        """Radians in each photo that count as much as a pixel of the larger one."""
        sides = [max(camera.long_side, REFERENCE_LONG_SIDE) for camera in self.cameras]
        first, second = (
            side / max(sides) / camera.focal_px for side, camera in zip(sides, self.cameras, strict=True)
        )
        return first, second


def conformal(camera: Camera, xy: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """Keypoints as they are; a panorama's on Mercator's map, where neighbours move as their shapes say."""
    if not camera.spherical:
        return xy, shape
    longitude, latitude = ((xy - camera.principal_point) / camera.focal_xy).T
    latitude = latitude.clip(-1.55, 1.55)
    enlargement = np.column_stack([1 / np.cos(latitude), np.ones(len(xy))])
    return np.column_stack([longitude, np.arcsinh(np.tan(latitude))]) * camera.focal_px, shape * enlargement


def _essential(first: Floats, second: Floats, max_error: float) -> Floats:
    if (pose := pose_from_rays(first, second, max_error, seed=0)) is None:
        return np.zeros((3, 3))
    return cross_matrix(pose[1]) @ pose[0]


def _straight(xy: Floats, camera: Camera) -> Floats:
    if not straightens(camera):
        return xy.astype(np.float64)
    return np.nan_to_num(camera.normalise(xy) * camera.focal_px, nan=1e9)
