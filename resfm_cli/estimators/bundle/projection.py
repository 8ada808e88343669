"""One projection that covers COLMAP's usual camera models, with its derivatives.

    (u, v) = (x, y) / z, times atan(r) / r for a fisheye
    (u', v') = (u, v)·(1 + k1·r² + k2·r⁴ + k3·r⁶ + k4·r⁸) + the tangential terms of p1 and p2
    pixel = exp(focal)·(u', exp(aspect)·v') + (cx, cy)

It is Brown's model (1971), and with the arctangent that of Kannala and Brandt (2006). Arrays here have
the observations on their last axis, where numpy is fastest.

Each observation of a panorama has a pinhole of its own, which looks along its ray. So its error is an angle,
the same at the seam and the poles as anywhere else.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.sphere import facing
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints

TERMS = ("focal", "aspect", "cx", "cy", "k1", "k2", "k3", "k4", "p1", "p2")
DISTORTION_TERMS = TERMS[4:]


def is_covered(camera: Camera) -> bool:
    """Other terms may be held at zero, as when OpenCV's usual five coefficients are given as FULL_OPENCV."""
    terms = zip(CAMERA_MODELS[camera.model].distortion_terms, camera.distortion, strict=True)
    return all(name in TERMS or (camera.fixed and not value) for name, value in terms)


def terms_of(camera: Camera) -> Floats:
    (fx, fy), names = camera.focal_xy, CAMERA_MODELS[camera.model].distortion_terms
    distortion = dict(zip(names, camera.distortion, strict=True))
    linear = [np.log(fx), np.log(fy / fx), *camera.principal_point]
    return np.array(linear + [distortion.get(name, 0.0) for name in DISTORTION_TERMS])


def with_terms(camera: Camera, terms: Floats) -> Camera:
    if camera.spherical:
        return camera
    _, focal_count, names = CAMERA_MODELS[camera.model]
    focals = np.exp([terms[0], terms[0] + terms[1]])[:focal_count]
    params = (*focals, *terms[2:4], *(terms[TERMS.index(name)] if name in TERMS else 0 for name in names))
    return replace(camera, params=tuple(map(float, params)))


class TangentViews(NamedTuple):
    """The pinholes of the panoramas' observations. For other photos' they change nothing."""

    view_from_cam: Floats  # (3, 3, observations)
    shift_px: Floats  # (2, observations) from the camera's principal point to the view's.


def tangent_views(photo_set: PhotoSet, tracks: Tracks) -> TangentViews | None:
    """None without panoramas."""
    spherical = np.array([camera.spherical for camera in photo_set.cameras])
    if not spherical.any():
        return None
    camera = photo_set.camera_index[tracks.image]
    rows, centres = spherical[camera], np.array([each.principal_point for each in photo_set.cameras])
    rotation = np.tile(np.eye(3), (len(tracks), 1, 1))
    rotation[rows] = facing(photo_set.rays(tracks.image[rows], tracks.xy[rows]))
    return TangentViews(rotation.transpose(1, 2, 0).copy(), (tracks.xy - centres[camera]).T * rows)


class Projection:
    def __init__(
        self, terms: Floats, fisheye: Bools, camera: Ints, points: Floats, views: TangentViews | None = None
    ) -> None:
        """`terms` and `fisheye` are by camera. `points` is (3, observations), in the cameras' frames."""

        def each(values: Floats) -> Floats:
            return values[0] if (values == values[0]).all() else values.take(camera)

        self._views = views
        if views:
            points = np.einsum("ijn,jn->in", views.view_from_cam, points)
        self.in_front = points[2] > 1e-9
        self._nearness = 1 / np.where(self.in_front, points[2], np.inf)
        self._plane = self._uv = points[:2] * self._nearness
        self._fisheye = each(fisheye) if fisheye.any() else None
        if self._fisheye is not None:
            self._radius = np.sqrt(self._plane[0] ** 2 + self._plane[1] ** 2 + 1e-8)
            self._shrink = np.where(self._fisheye, np.arctan(self._radius) / self._radius, 1)
            self._uv = self._plane * self._shrink
        u, v = self._uv
        self._r2 = r2 = u * u + v * v
        used = np.flatnonzero(terms[:, 4:8].any(axis=0))
        self._radial = [each(terms[:, 4 + power]) for power in range(used.max(initial=-1) + 1)]
        self._gain = 1 + r2 * _polynomial(self._radial, r2)
        distorted = self._uv * self._gain
        self._tangential = [each(column) for column in terms[:, 8:].T] if terms[:, 8:].any() else None
        if self._tangential:
            distorted += sum(p * self._tangent(axis) for axis, p in enumerate(self._tangential))
        focal = np.exp(terms[:, :2].cumsum(axis=1))
        self._focal = np.array(np.broadcast_arrays(*map(each, focal.T))).reshape(2, -1)
        self._centred = distorted * self._focal
        self.xy = self._centred + np.array(np.broadcast_arrays(*map(each, terms[:, 2:4].T))).reshape(2, -1)
        if views:
            self.xy += views.shift_px

    def by_point(self) -> Floats:
        """(2, 3, observations): the derivative by the point in the camera's frame."""
        u, v = self._uv
        slope = 2 * _polynomial([k * (power + 1) for power, k in enumerate(self._radial)], self._r2)
        uu, uv, vv = self._gain + slope * u * u, slope * u * v, self._gain + slope * v * v
        if self._tangential:
            p1, p2 = self._tangential
            uu, uv, vv = (
                uu + 2 * p1 * v + 6 * p2 * u,
                uv + 2 * (p1 * u + p2 * v),
                vv + 6 * p1 * v + 2 * p2 * u,
            )
        result, (x, y) = np.empty((2, 3, len(u))), self._plane
        result[0, 0], result[0, 1], result[1, 0], result[1, 1] = uu, uv, uv, vv
        if self._fisheye is not None:
            r2 = self._radius**2
            outward = (result[:, 0] * x + result[:, 1] * y) * (
                (1 / (1 + r2) - self._shrink) / r2 * self._fisheye
            )
            result[:, :2] = result[:, :2] * self._shrink + outward[:, None] * self._plane
        result[:, :2] *= (self._focal * self._nearness)[:, None]
        result[:, 2] = -result[:, 0] * x - result[:, 1] * y
        return np.einsum("ain,ijn->ajn", result, self._views.view_from_cam) if self._views else result

    def by_term(self, name: str) -> Floats:
        """The derivative by one of `TERMS`; it broadcasts to (2, observations)."""
        if name in ("focal", "aspect"):
            return self._centred if name == "focal" else self._centred * [[0], [1]]
        if name in ("cx", "cy"):
            return np.array([[name == "cx"], [name == "cy"]], float)
        number = int(name[1])
        return self._focal * (self._uv * self._r2**number if name[0] == "k" else self._tangent(number - 1))

    def _tangent(self, index: int) -> Floats:
        u, v = self._uv
        return np.array(
            [2 * u * v, self._r2 + 2 * v * v] if index == 0 else [self._r2 + 2 * u * u, 2 * u * v]
        )


def _polynomial(coefficients: Sequence[Floats], x: Floats) -> Floats:
    total: Floats = np.zeros(())
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return np.asarray(total)
