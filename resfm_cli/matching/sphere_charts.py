"""Three conformal maps that cover a panorama: Mercator's round the horizon, a stereographic one at each pole.

An equirectangular picture stretches a spot sideways by 1 / cos(latitude). On these maps it keeps its
shape, which is all that SIFT asks. They overlap, so that a descriptor can reach past a border or the seam.
"""

import threading
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from resfm_cli.geometry.sphere import CUBE_FACES, angles_of, facing, rays_at
from resfm_cli.scene.camera import PHOTOGRAPHER_LATITUDE, Camera
from resfm_cli.util.arrays import Bools, Bytes, Floats, apply, dot, length

_BORDER = np.radians(45)  # The latitude at which the poles' maps take over.
_MARGIN = 0.14  # Radians.
_LAYING_OUT = threading.Lock()  # Or every thread would work out the same large maps at once.


@dataclass(frozen=True)
class Chart:
    pole: str | None  # A face of the cube; None for the horizon.
    px_per_radian: float

    @property
    def share(self) -> float:
        """Of the sphere."""
        return float((1 - np.sin(_BORDER)) / 2 if self.pole else np.sin(_BORDER))

    @property
    def size(self) -> tuple[int, int]:
        half = (
            [2 * np.tan(np.pi / 4 - _BORDER / 2)] * 2 if self.pole else [np.pi, np.arcsinh(np.tan(_BORDER))]
        )
        width, height = np.ceil((np.array(half) + _MARGIN) * 2 * self.px_per_radian)
        return int(width), int(height)

    def rays(self, xy: Floats) -> Floats:
        plane = self._plane(xy)
        if not self.pole:
            return rays_at(np.stack([plane[..., 0], np.arctan(np.sinh(plane[..., 1]))], axis=-1))
        squared = dot(plane, plane)[..., None] / 4
        return np.concatenate([plane, 1 - squared], axis=-1) / (1 + squared) @ CUBE_FACES[self.pole]

    def owns(self, xy: Floats) -> Bools:
        """Each direction belongs to one chart, but for the photographer's, which belong to none."""
        down = self.rays(xy)[..., 1]
        if self.pole:
            return (np.abs(down) >= np.sin(_BORDER)) & (down < np.sin(PHOTOGRAPHER_LATITUDE))
        return (np.abs(down) < np.sin(_BORDER)) & (np.abs(self._plane(xy)[..., 0]) < np.pi)

    def on_sphere(self, keypoints: Floats) -> Floats:
        """(x, y, size, angle) to longitude, latitude, size in radians and angle from the east."""
        xy, size, angle = keypoints[:, :2], keypoints[:, 2], keypoints[:, 3]
        rays = self.rays(xy)
        beside = self.rays(xy + 0.01 * np.column_stack([np.cos(angle), np.sin(angle)]))
        step = apply(facing(rays), beside)[:, :2] / 0.01
        return np.column_stack([angles_of(rays), size * length(step), np.arctan2(step[:, 1], step[:, 0])])

    def _plane(self, xy: Floats) -> Floats:
        return (xy - np.divide(self.size, 2)) / self.px_per_radian


def charts_of(grey: Bytes, mask: Bools | None) -> list[tuple[Chart, Bytes, Bools]]:
    """Each chart, with its picture and where keypoints may lie in it."""

    def mapped(picture: Bytes, source: Floats, interpolation: int) -> Bytes:
        return cv2.remap(picture, source, None, interpolation, borderMode=cv2.BORDER_WRAP)

    with _LAYING_OUT:
        layouts = _layouts(*grey.shape[::-1])
    return [
        (
            chart,
            mapped(grey, source, cv2.INTER_CUBIC),
            owned if mask is None else owned & (mapped(mask.view(np.uint8), source, cv2.INTER_NEAREST) > 0),
        )
        for chart, source, owned in layouts
    ]


@lru_cache(maxsize=2)
def _layouts(width: int, height: int) -> list[tuple[Chart, Floats, Bools]]:
    """Each chart, with where its pixels lie in the panorama as OpenCV counts, and which ones it owns."""
    camera, layouts = Camera.panorama(width, height), []
    for pole in (None, "up", "down"):
        chart = Chart(pole, camera.focal_xy[0])
        xy = np.stack(np.meshgrid(*map(np.arange, chart.size)), axis=-1) + 0.5
        source = camera.project(chart.rays(xy).reshape(-1, 3)).reshape(xy.shape) - 0.5
        source[..., 1] = source[..., 1].clip(1, height - 2)  # Only the columns wrap round.
        layouts.append((chart, source.astype(np.float32), chart.owns(xy)))
    return layouts
