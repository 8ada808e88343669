"""Drawing textured polygons as a camera sees them, with a depth buffer and filtered textures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import cv2
import numpy as np

from resfm_cli.geometry.sphere import CUBE_FACES
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import Bytes, Floats, apply, length

SUPERSAMPLING = 2
SKY = np.array([[[235, 195, 150]], [[248, 238, 228]]], np.uint8)  # BGR at the top and the bottom.
SQUARE = np.array([[0.0, 0.0], [1, 0], [1, 1], [0, 1]])


@dataclass
class Face:
    """A convex, one-sided part of the parallelogram that its texture covers."""

    origin: Floats  # The texture's top left corner, seen from the front.
    across: Floats
    down: Floats
    texture: Bytes
    outline: Floats = field(default_factory=SQUARE.copy)  # In units of `across` and `down`.
    _reductions: dict[tuple[int, int], Bytes] = field(default_factory=dict)

    @cached_property
    def normal(self) -> Floats:
        return np.cross(self.down, self.across)

    @cached_property
    def corners(self) -> Floats:
        return self.origin + self.outline @ np.stack([self.across, self.down])

    def reduced(self, pixels: Floats) -> Bytes:
        """The texture, halved along each axis until it has about as many texels as these pixels."""
        size = np.array(self.texture.shape[1::-1])
        halvings = np.clip(np.log2(size / np.maximum(pixels, 2)) + 0.3, 0, 6).astype(int)
        key = int(halvings[0]), int(halvings[1])
        if key not in self._reductions:
            reduced_size = np.maximum(size >> halvings, 2).tolist()
            self._reductions[key] = cv2.resize(self.texture, reduced_size, interpolation=cv2.INTER_AREA)
        return self._reductions[key]


class Rasteriser:
    """Draws on a finer pinhole canvas, then resamples that through the camera's lens."""

    def __init__(self, camera: Camera) -> None:
        self.size = camera.width, camera.height
        self.focal = SUPERSAMPLING * np.array(camera.focal_xy)
        self.half_canvas = SUPERSAMPLING * np.array(self.size) // 2
        self.lens_map = None
        if camera.fisheye or any(camera.distortion):
            pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1) + 0.5
            offsets = camera.normalise(pixels.reshape(-1, 2)).reshape(pixels.shape) * self.focal
            self.half_canvas = np.ceil(np.abs(offsets).max(axis=(0, 1))).astype(int) + 2
            self.lens_map = (offsets + self.half_canvas - 0.5).astype(np.float32)
        # OpenCV puts the first pixel's centre at (0, 0), which is why half a pixel is taken off.
        self.canvas_from_cam = np.diag([*self.focal, 1.0])
        self.canvas_from_cam[:2, 2] = self.half_canvas - 0.5
        x, y = self.half_canvas / self.focal
        self.frustum = np.array([[1, 0, x], [-1, 0, x], [0, 1, y], [0, -1, y]])
        self.sky = cv2.resize(SKY, (2 * self.half_canvas).tolist())

    def draw(self, faces: Iterable[Face], rotation: Floats, centre: Floats) -> Bytes:
        canvas = self.sky.copy()
        nearness = np.zeros(canvas.shape[:2], np.float32)
        for face in faces:
            if face.normal @ (centre - face.origin) > 1e-6:
                self._draw_face(face, rotation, centre, canvas, nearness)
        if self.lens_map is None:
            return cv2.resize(cv2.GaussianBlur(canvas, (3, 3), 0), self.size, interpolation=cv2.INTER_AREA)
        return cv2.remap(cv2.GaussianBlur(canvas, (5, 5), 0.8), self.lens_map, None, cv2.INTER_LINEAR)

    def _draw_face(
        self, face: Face, rotation: Floats, centre: Floats, canvas: Bytes, nearness: Floats
    ) -> None:
        corners = _clipped((face.corners - centre) @ rotation.T, self.frustum)
        if len(corners) < 3:
            return
        outline = corners @ self.canvas_from_cam[:2].T / corners[:, 2:]
        low = np.maximum(np.floor(outline.min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(outline.max(axis=0)) + 1, 2 * self.half_canvas).astype(int)
        width, height = (high - low).tolist()
        # From (across, down, 1) to the pixels of the face's bounding box, scaled by depth.
        axes = np.column_stack([face.across, face.down, face.origin - centre])
        box_from_face = self.canvas_from_cam @ rotation @ axes
        box_from_face[:2] -= np.outer(low, box_from_face[2])
        face_from_box = np.linalg.inv(box_from_face)
        middle = corners.mean(axis=0)
        slopes = box_from_face[:2, :2] - np.outer(
            self.canvas_from_cam[:2] @ middle / middle[2] - low, box_from_face[2, :2]
        )
        texture = face.reduced(length(slopes.T) / middle[2])
        texels = np.array([[texture.shape[1], 0, -0.5], [0, texture.shape[0], -0.5], [0, 0, 1]])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        colors = cv2.warpPerspective(
            texture, texels @ face_from_box, (width, height), flags=flags, borderMode=cv2.BORDER_REPLICATE
        )
        # Inverse depth is linear across a plane's image.
        per_column, per_row, at_corner = face_from_box[2].astype(np.float32)
        columns, rows = np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)
        inverse_depth = np.add.outer(per_row * rows + at_corner, per_column * columns)
        box = np.s_[low[1] : high[1], low[0] : high[0]]
        shown = np.zeros((height, width), np.uint8)
        cv2.fillConvexPoly(shown, np.rint((outline - low) * 16).astype(np.int32), 1, cv2.LINE_8, 4)
        shown &= inverse_depth > nearness[box]
        cv2.copyTo(colors, shown, canvas[box])
        cv2.copyTo(inverse_depth, shown, nearness[box])


class PanoramaRasteriser:
    """Draws the six faces of a cube, and resamples them."""

    def __init__(self, camera: Camera) -> None:
        focal = 1.25 * camera.focal_px
        side = 2 * int(focal) + 8
        face = Camera.centred("PINHOLE", side, side, focal, "intrinsics")
        self._rasteriser = Rasteriser(face)
        self._rasteriser.sky[:] = SKY[0]  # A gradient would break at the cube's edges.
        pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1) + 0.5
        rays, views = camera.rays(pixels.reshape(-1, 2)), np.array([*CUBE_FACES.values()])
        nearest = (rays @ views[:, 2].T).argmax(axis=1)
        xy = face.project(apply(views[nearest], rays)) - 0.5
        xy[:, 1] += side * nearest
        self._map = xy.reshape(pixels.shape).astype(np.float32)

    def draw(self, faces: Iterable[Face], rotation: Floats, centre: Floats) -> Bytes:
        faces = list(faces)
        cube = [self._rasteriser.draw(faces, view @ rotation, centre) for view in CUBE_FACES.values()]
        return cv2.remap(np.vstack(cube), self._map, None, cv2.INTER_LINEAR)


def _clipped(corners: Floats, planes: Floats) -> Floats:
    """The part of a convex polygon on the positive side of these planes through the origin."""
    inside = corners @ planes.T > 0
    if not inside.any(axis=0).all():
        return corners[:0]
    for plane in planes[~inside.all(axis=0)]:
        side, kept = corners @ plane, []
        for index, corner in enumerate(corners):
            before = corners[index - 1]
            if (side[index] > 0) != (side[index - 1] > 0):
                kept.append(before + (corner - before) * side[index - 1] / (side[index - 1] - side[index]))
            if side[index] > 0:
                kept.append(corner)
        corners = np.array(kept).reshape(-1, 3)
    return corners
