"""The lenses of generated cases, and the warp from one camera's picture to another's."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.arrays import Floats

_GRID_PX = 8  # Lenses are smooth: interpolating at this step is off by hundredths of a pixel.


@dataclass(frozen=True)
class Lens:
    """All about a case's cameras but their size and shortest focal length."""

    kind: str
    zooms: tuple[float, ...]  # For each photo.
    radial: tuple[float, float] = (0.0, 0.0)
    offset: tuple[float, float] = (0.0, 0.0)  # Of the principal point, as shares of the sides.
    pixel_aspect: float = 1.0

    def photo_set(self, size: tuple[int, int], focal_px: float) -> PhotoSet:
        zooms = sorted(set(self.zooms))
        photos = []
        for index, zoom in enumerate(self.zooms):
            folder = f"camera-{zooms.index(zoom)}/" if self.kind == "zoom-folders" else ""
            photos.append(Photo(f"{folder}{index:03d}.jpg", zooms.index(zoom)))
        return PhotoSet(tuple(photos), tuple(self._camera(size, focal_px * zoom) for zoom in zooms))

    def _camera(self, size: tuple[int, int], focal_px: float) -> Camera:
        centre = (np.add(self.offset, 0.5) * size).tolist()
        params = (focal_px, focal_px * self.pixel_aspect, *centre, *self.radial, 0.0, 0.0)
        return Camera("OPENCV_FISHEYE" if self.kind == "fisheye" else "OPENCV", *size, params)


def weighted_choice(weights: dict[str, float], rng: Generator) -> str:
    return str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


def draw_lens(kind: str, count: int, own_k1: float, rng: Generator) -> Lens:
    """`own_k1` is the mild distortion of the kinds that bring none."""
    fixed, mild = (1.0,) * count, (own_k1, 0.0)
    match kind:
        case "barrel":
            k1 = -rng.uniform(0.12, 0.32)
            # With k2 near k1², as in real wide lenses, the radius keeps growing and the lens has an inverse.
            return Lens(kind, fixed, (k1, k1**2 * rng.uniform(0.7, 1.3)))
        case "fisheye":
            return Lens(kind, fixed, (rng.uniform(-0.02, 0.06), rng.uniform(0, 0.01)))
        case "off-centre":
            angle, share = rng.uniform(0, 2 * np.pi), rng.uniform(0.03, 0.12)
            return Lens(kind, fixed, mild, (share * float(np.cos(angle)), share * float(np.sin(angle))))
        case "non-square":
            return Lens(kind, fixed, mild, pixel_aspect=rng.uniform(1.04, 1.33) ** int(rng.choice([-1, 1])))
        case "zoom-stretch":
            stretch = np.array([rng.uniform(0.15, 0.4), rng.uniform(0.6, 0.85)]) * (count - 1)
            ends = rng.permutation([1.0, rng.uniform(1.15, 1.7)])
            return Lens(kind, tuple(np.interp(np.arange(count), stretch, ends).tolist()), mild)
        case "zoom-folders":
            second = np.arange(count) % 2 if rng.random() < 0.4 else np.arange(count) >= count // 2
            return Lens(kind, tuple(np.where(second, rng.uniform(1.15, 1.7), 1.0).tolist()), mild)
    return Lens(kind, fixed, mild)


def border_rays(camera: Camera) -> Floats:
    """Points on the plane z = 1 that outline what the camera sees."""
    along = np.linspace(0, 1, 9)
    shares = [(end, share) for end in (0, 1) for share in along]
    pixels = np.vstack([shares, np.flip(shares, axis=1)]) * [camera.width, camera.height]
    return np.column_stack([camera.normalise(pixels), np.ones(len(pixels))])


def warp_map(source: Camera, target: Camera) -> NDArray[np.float32]:
    """For `cv2.remap`: where each pixel of the target lies in a picture from the same pose by the source."""
    # The grid has a cell to spare all round, since resizing does not extrapolate.
    xs, ys = ((np.arange(side // _GRID_PX + 3) - 0.5) * _GRID_PX for side in (target.width, target.height))
    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    coarse = source.project(target.rays(grid.reshape(-1, 2))).reshape(grid.shape) - 0.5
    fine = cv2.resize(coarse.astype(np.float32), None, fx=_GRID_PX, fy=_GRID_PX)
    return np.ascontiguousarray(fine[_GRID_PX:, _GRID_PX:][: target.height, : target.width], np.float32)
