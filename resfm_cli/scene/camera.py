"""A camera's calibration, in COLMAP's models. The first pixel's centre is (0.5, 0.5)."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from resfm_cli.geometry.radial_lenses import radial_pixels, radial_rays
from resfm_cli.geometry.sphere import angles_of, facing, rays_at
from resfm_cli.jit.rows import Picked
from resfm_cli.util.arrays import Floats, apply, unit


class CameraModel(NamedTuple):
    id: int
    focal_count: int  # Parameters are the focal lengths, then cx and cy, then these terms.
    distortion_terms: tuple[str, ...] = ()

    @property
    def param_count(self) -> int:
        return self.focal_count + 2 + len(self.distortion_terms)


PANORAMA_MODEL = "EQUIRECTANGULAR"
# Further below a panorama's horizon is whoever holds the camera, or its tripod.
PHOTOGRAPHER_LATITUDE = np.radians(60)

# But for the last, the models that every reader of COLMAP's files knows.
CAMERA_MODELS = {
    "SIMPLE_PINHOLE": CameraModel(0, 1),
    "PINHOLE": CameraModel(1, 2),
    "SIMPLE_RADIAL": CameraModel(2, 1, ("k1",)),
    "RADIAL": CameraModel(3, 1, ("k1", "k2")),
    "OPENCV": CameraModel(4, 2, ("k1", "k2", "p1", "p2")),
    "OPENCV_FISHEYE": CameraModel(5, 2, ("k1", "k2", "k3", "k4")),
    "FULL_OPENCV": CameraModel(6, 2, ("k1", "k2", "p1", "p2", "k3", "d1", "d2", "d3")),
    "FOV": CameraModel(7, 2, ("omega",)),
    "SIMPLE_RADIAL_FISHEYE": CameraModel(8, 1, ("k1",)),
    "RADIAL_FISHEYE": CameraModel(9, 1, ("k1", "k2")),
    "THIN_PRISM_FISHEYE": CameraModel(10, 2, ("k1", "k2", "p1", "p2", "k3", "k4", "sx1", "sy1")),
    PANORAMA_MODEL: CameraModel(17, 0),  # Its two parameters are the pixels in 360° and in 180°.
}

# Where the focal length came from. "intrinsics" is held fixed; all others are refined.
# "guess" stands in until the pairs have given an estimate.
FocalSource = Literal["intrinsics", "flag", "exif", "database", "pairs", "guess"]


@dataclass(frozen=True)
class LensChoice:
    """What the user has settled about a camera, and what self-calibration has."""

    model_given: bool = False
    sharing_settled: bool = False
    turn_settled: bool = True  # False for a calibration that was turned to fit, perhaps the wrong way.
    prior_focal_px: float | None = None
    terms: tuple[str, ...] | None = None  # Those to refine. None means COLMAP's choice: all but cx and cy.
    body: str = ""  # Cameras with the same non-empty label share all but the focal length, as in a zoom.
    reasons: tuple[str, ...] = ()  # For the user.


@dataclass(frozen=True)
class Camera:
    model: str
    width: int
    height: int
    params: tuple[float, ...]
    focal_source: FocalSource = "intrinsics"
    # Cameras with the same non-empty label share focal length and distortion, as upright and
    # sideways shots of one device do.
    lens: str = ""
    choice: LensChoice = field(default=LensChoice(), compare=False)  # No file holds this.

    @staticmethod
    def centred(
        model: str, width: int, height: int, focal_px: float, source: FocalSource, lens: str = ""
    ) -> "Camera":
        """A camera without distortion whose principal point is the photo's centre."""
        if model == PANORAMA_MODEL:
            return Camera.panorama(width, height)
        _, focal_count, terms = CAMERA_MODELS[model]
        # FOV has no gradient at exactly zero.
        distortion = (1e-2 if model == "FOV" else 0.0,) * len(terms)
        params = (float(focal_px),) * focal_count + (width / 2, height / 2) + distortion
        return Camera(model, width, height, params, source, lens)

    @staticmethod
    def panorama(width: int, height: int) -> "Camera":
        return Camera(PANORAMA_MODEL, width, height, (float(width), float(height)))

    @property
    def spherical(self) -> bool:
        """It sees all round, and has nothing to calibrate. Its focal lengths are its pixels in a radian."""
        return self.model == PANORAMA_MODEL

    @property
    def fixed(self) -> bool:
        return self.focal_source == "intrinsics" or self.spherical

    @property
    def free_terms(self) -> tuple[str, ...]:
        """What adjustment refines."""
        if self.fixed:
            return ()
        if self.choice.terms is not None:
            return self.choice.terms
        _, focal_count, distortion = CAMERA_MODELS[self.model]
        return ("focal", "aspect")[:focal_count] + distortion

    @property
    def fisheye(self) -> bool:
        return "FISHEYE" in self.model

    @property
    def long_side(self) -> int:
        return max(self.width, self.height)

    @property
    def focal_xy(self) -> tuple[float, float]:
        if self.spherical:
            return self.params[0] / (2 * np.pi), self.params[1] / np.pi
        return self.params[0], self.params[CAMERA_MODELS[self.model].focal_count - 1]

    @property
    def focal_px(self) -> float:
        return sum(self.focal_xy) / 2

    @property
    def principal_point(self) -> tuple[float, float]:
        if self.spherical:
            return self.params[0] / 2, self.params[1] / 2
        first = CAMERA_MODELS[self.model].focal_count
        return self.params[first], self.params[first + 1]

    @property
    def distortion(self) -> tuple[float, ...]:
        return self.params[CAMERA_MODELS[self.model].focal_count + 2 :]

    def with_focal(self, focal_px: float, source: FocalSource | None = None) -> "Camera":
        if self.spherical:
            return self
        count, scale = CAMERA_MODELS[self.model].focal_count, float(focal_px) / self.focal_px
        params = tuple(focal * scale for focal in self.params[:count]) + self.params[count:]
        return replace(self, params=params, focal_source=source or self.focal_source)

    def choosing(self, reason: str = "", **changes: Any) -> "Camera":
        """With these fields of its choice changed."""
        reasons = self.choice.reasons + (reason,) * bool(reason)
        return replace(self, choice=replace(self.choice, **{"reasons": reasons, **changes}))

    def normalise(self, xy: Floats) -> Floats:
        """Pixels to undistorted points on the plane z = 1, for pictures. Geometry uses `rays`."""
        if self._is_pinhole:
            return (np.asarray(xy, np.float64) - self.principal_point) / self.focal_xy
        return self._native().cam_from_img(np.asarray(xy, np.float64).reshape(-1, 2))

    def rays(self, xy: Floats) -> Floats:
        """Pixels to unit bearing vectors in the camera's frame; NaN where the model has no inverse."""
        if self.spherical:
            return rays_at((np.asarray(xy, np.float64) - self.principal_point) / self.focal_xy)
        if self._is_pinhole:
            return unit(np.column_stack([self.normalise(xy), np.ones(len(xy))]))
        xy = np.asarray(xy, np.float64).reshape(-1, 2)
        if self.radial_lens is None:
            return self._native().cam_ray_from_img(xy)
        rays = radial_rays(self._for_rows(len(xy)), xy)
        if (failed := np.isnan(rays[:, 2])).any():
            rays[failed] = self._native().cam_ray_from_img(xy[failed])
        return rays

    def project(self, points: Floats) -> Floats:
        """Points in the camera's frame to pixels; NaN for those behind it."""
        if self.spherical:
            return angles_of(points) * self.focal_xy + self.principal_point
        if self._is_pinhole:
            depth = np.where(points[:, 2:] > 1e-12, points[:, 2:], np.nan)
            return points[:, :2] / depth * self.focal_xy + self.principal_point
        points = np.asarray(points, np.float64).reshape(-1, 3)
        if self.radial_lens is None:
            return self._native().img_from_cam(points)
        return radial_pixels(self._for_rows(len(points)), points)

    def residuals_px(self, points: Floats, xy: Floats) -> Floats:
        """From pixels to where these points in the camera's frame are seen; NaN for those behind it.

        A panorama's are measured in a pinhole view along each pixel's ray, which has no seam and no poles.
        """
        if not self.spherical:
            return self.project(points) - xy
        in_view = apply(facing(self.rays(xy)), points)
        return in_view[:, :2] / np.where(in_view[:, 2:] > 1e-12, in_view[:, 2:], np.nan) * self.focal_xy

    @property
    def radial_lens(self) -> tuple[float, ...] | None:
        """fx, fy, cx, cy, k1 and k2, if they are all there is to this lens."""
        terms = dict(zip(CAMERA_MODELS[self.model].distortion_terms, self.distortion, strict=True))
        lens = (*self.focal_xy, *self.principal_point, terms.pop("k1", 0.0), terms.pop("k2", 0.0))
        return None if self.fisheye or self.spherical or any(terms.values()) else lens

    def _for_rows(self, count: int) -> Picked:
        return Picked(np.array([self.radial_lens]), np.zeros(count, np.int64))

    @property
    def _is_pinhole(self) -> bool:
        return not (self.fisheye or self.spherical or any(self.distortion))

    def _native(self) -> Any:
        from resfm_cli.util.native import pycolmap

        return pycolmap.Camera(model=self.model, width=self.width, height=self.height, params=self.params)
