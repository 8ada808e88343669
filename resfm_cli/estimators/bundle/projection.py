"""One projection that covers COLMAP's usual camera models, with its derivatives.

    (u, v) = (x, y) / z, times atan(r) / r for a fisheye
    (u', v') = (u, v)·(1 + k1·r² + k2·r⁴ + k3·r⁶ + k4·r⁸) + the tangential terms of p1 and p2
    pixel = exp(focal)·(u', exp(aspect)·v') + (cx, cy)

It is Brown's model (1971), and with the arctangent that of Kannala and Brandt (2006).

Each observation of a panorama has a pinhole of its own, which looks along its ray. So its error is an angle,
the same at the seam and the poles as anywhere else.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.sphere import facing
from resfm_cli.jit.rows import Numbers
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats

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

    view_from_cam: Floats  # (observations, 3, 3)
    shift_px: Floats  # (observations, 2) from the camera's principal point to the view's.


def tangent_views(photo_set: PhotoSet, tracks: Tracks) -> TangentViews | None:
    """None without panoramas."""
    spherical = np.array([camera.spherical for camera in photo_set.cameras])
    if not spherical.any():
        return None
    camera = photo_set.camera_index[tracks.image]
    rows, centres = spherical[camera], np.array([each.principal_point for each in photo_set.cameras])
    rotation = np.tile(np.eye(3), (len(tracks), 1, 1))
    rotation[rows] = facing(photo_set.rays(tracks.image[rows], tracks.xy[rows]))
    return TangentViews(rotation, (tracks.xy - centres[camera]) * rows[:, None])


def lens_table(terms: Floats, fisheye: Bools) -> Floats:
    """For each camera, what `Projection` reads: fx, fy, the other terms, and whether it is a fisheye."""
    return np.column_stack([np.exp(terms[:, :2].cumsum(axis=1)), terms[:, 2:], fisheye])


class Projection:
    """Of one point in its camera's frame, as part of a row formula."""

    def __init__(self, any_fisheye: bool, lens: Numbers, point: Numbers, view: Numbers = None) -> None:
        self._view, self._focal, self._radial, self._tangential = view, lens[:2], lens[4:8], lens[8:10]
        point = point if view is None else view @ point
        self.in_front = point[2] > 1e-9
        self._nearness = self.in_front.where(1 / point[2], 0)
        self._plane = self._uv = point[:2] * self._nearness
        self._fisheye = lens[10] > 0 if any_fisheye else None
        if self._fisheye is not None:
            self._radius2 = self._plane @ self._plane + 1e-8
            self._shrink = self._fisheye.where(_arctan_over_radius(self._radius2), 1)
            self._uv = self._plane * self._shrink
        u, v = self._uv
        self._r2 = r2 = u * u + v * v
        self._gain = 1 + r2 * _polynomial(self._radial, r2)
        self._tangents = np.array([[2 * u * v, r2 + 2 * v * v], [r2 + 2 * u * u, 2 * u * v]])
        self._centred = (self._uv * self._gain + self._tangential @ self._tangents) * self._focal
        self.xy = self._centred + lens[2:4]

    def by_point(self) -> Numbers:
        """(2, 3): the derivative by the point."""
        (u, v), (p1, p2) = self._uv, self._tangential
        slope = _polynomial(self._radial * [2, 4, 6, 8], self._r2)
        mixed = slope * u * v + 2 * (p1 * u + p2 * v)
        result = np.array(
            [
                [self._gain + slope * u * u + 2 * p1 * v + 6 * p2 * u, mixed],
                [mixed, self._gain + slope * v * v + 6 * p1 * v + 2 * p2 * u],
            ]
        )
        if self._fisheye is not None:
            bend = self._fisheye.where((1 / (1 + self._radius2) - self._shrink) / self._radius2, 0)
            result = result * self._shrink + np.outer(result @ self._plane * bend, self._plane)
        result = result * (self._focal * self._nearness)[:, None]
        result = np.column_stack([result, -(result @ self._plane)])
        return result if self._view is None else result @ self._view

    def by_term(self, name: str) -> Numbers:
        """(2,): the derivative by one of `TERMS`."""
        if name in ("focal", "aspect"):
            return self._centred if name == "focal" else np.array([0, self._centred[1]])
        if name in ("cx", "cy"):
            return np.array([int(name == "cx"), int(name == "cy")], object)
        number = int(name[1])
        if name[0] == "p":
            return self._focal * self._tangents[number - 1]
        return self._focal * self._uv * math.prod([self._r2] * (number - 1), start=self._r2)


def _arctan_over_radius(radius2: Numbers) -> Numbers:
    """The angle is halved three times, after which Taylor's series is exact to rounding."""
    scale = 8.0
    for _ in range(3):
        half = 1 / (1 + (1 + radius2).sqrt())
        scale, radius2 = scale * half, radius2 * half * half
    return scale * _polynomial([(-1) ** power / (2 * power + 1) for power in range(11)], radius2)


def _polynomial(coefficients: Numbers, x: Numbers) -> Numbers:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
