"""A toy town of square blocks, in metres. Each block follows from the seed and its place alone."""

from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

from resfm_cli.synthetic import textures
from resfm_cli.synthetic.geometry import UP, direction
from resfm_cli.synthetic.raster import SQUARE, Face
from resfm_cli.util.arrays import Bytes, Floats, length, unit

BLOCK_M = 12.0
SUNWARDS = unit(np.array([-0.2, -0.25, 1.0]))  # High, so that shadows stay within their block.
BARE_COLOR = (205, 210, 212)
TRIANGLE = np.array([[0.5, 0.0], [1, 1], [0, 1]])

Painter = Callable[[Floats], Bytes]  # From a width and a height to a texture.


def build_block(column: int, row: int, seed: int, textured: bool) -> list[Face]:
    """Block (0, 0) is the square, round the world's origin. Most others hold a house and its garden."""
    block = _Block(column, row, seed, textured)
    if (column, row) == (0, 0):
        block.add_square()
    elif (column, row) == (0, 1):
        block.add_tower()
    elif (column, row) == (0, -1) or (max(abs(column), abs(row)) > 1 and block.rng.random() < 0.25):
        block.add_park()
    else:
        block.add_house()
    block.add_ground(paved=column == 0 and row in (0, 1))
    return block.faces


class _Block:
    def __init__(self, column: int, row: int, seed: int, textured: bool) -> None:
        self.rng = np.random.default_rng([seed, column % 2**32, row % 2**32])
        self.middle = np.array([column, row, 0]) * BLOCK_M
        self.textured = textured
        self.faces: list[Face] = []
        self.stonework = partial(
            textures.stones, color=textures.STONE, stone_m=0.4, contrast=0.3, rng=self.rng
        )

    def add_square(self) -> None:
        water = partial(textures.mottled, color=textures.WATER, strength=0.1, rng=self.rng)
        self._prism(self._ring(np.zeros(2), 2.2, 8), 0.7, self.stonework, water)
        self._spire(self._prism(self._ring(np.zeros(2), 0.5, 4), 2.0, self.stonework), 0.8, self.stonework)
        for corner in SQUARE * 8 - 4:
            awning = partial(textures.roof, color=textures.pick(textures.PAINTS, self.rng), rng=self.rng)
            self._spire(self._prism(self._ring(corner, 1.2, 4), 1.4, self.stonework), 0.9, awning)

    def add_tower(self) -> None:
        wall, roof = self._house_painters()
        self._spire(self._prism(self._ring(np.array([-1.0, -1.0]), 3.2, 4), 10.0, wall), 4.0, roof)

    def add_park(self) -> None:
        for corner in SQUARE * 5.5 - 3:
            self._tree(corner + self.rng.uniform(-1, 1, 2))

    def add_house(self) -> None:
        rng, (wall, roof) = self.rng, self._house_painters()
        heading = rng.integers(2) * np.pi / 2 + rng.normal(0, 0.12)
        ridge, side = (
            direction(np.array([heading, heading + np.pi / 2])) * rng.uniform([6, 4.5], [7.5, 6])[:, None]
        )
        footprint = self.middle + (SQUARE - 0.5) @ np.stack([ridge, side]) + [-0.7, -0.7, 0]
        eaves = self._prism(footprint, rng.choice([3.0, 5.0, 5.3, 7.3]), wall)
        rise = UP * rng.uniform(1.6, 2.6)
        for start, end, beyond in (eaves[[0, 1, 2]], eaves[[2, 3, 0]]):
            slope, along = (beyond - end) / 2 + rise, end - start
            self._face(start + slope - 0.04 * along, 1.08 * along, -1.1 * slope, roof)
            self._face(end + rise, beyond - end, -rise, self.stonework, TRIANGLE)
        self._tree(np.array([4.0, rng.uniform(-4, 3.5)]))

    def add_ground(self, paved: bool) -> None:
        """Comes last, because it carries the shadows of all else."""

        def paint(size_m: Floats) -> Bytes:
            picture = textures.stones(size_m, textures.STONE, 0.5, 0.28, self.rng)
            if not paved:
                kerb = textures.TEXELS_PER_METRE
                picture[kerb:-kerb, kerb:-kerb] = textures.lawn(size_m - 2, self.rng)
            light = np.full(picture.shape[:2], 255, np.uint8)
            for face in self.faces:
                shadow = face.corners - face.corners[:, 2:] * SUNWARDS / SUNWARDS[2] - top_left
                texels = shadow[:, :2] * [1, -1] * textures.TEXELS_PER_METRE
                cv2.fillConvexPoly(light, texels.astype(np.int32), 165)
            return textures.shaded(picture, cv2.blur(light, (9, 9)) / np.float32(255))

        top_left = self.middle + np.array([-0.5, 0.5, 0]) * BLOCK_M
        self._face(top_left, np.array([BLOCK_M, 0, 0]), np.array([0, -BLOCK_M, 0]), paint)

    def _house_painters(self) -> tuple[Painter, Painter]:
        return (
            partial(textures.house_wall, color=textures.pick(textures.PLASTERS, self.rng), rng=self.rng),
            partial(textures.roof, color=textures.pick(textures.TILES, self.rng), rng=self.rng),
        )

    def _tree(self, place: Floats) -> None:
        leaves = partial(textures.mottled, color=textures.LEAVES, strength=0.22, rng=self.rng)
        self._spire(self._ring(place, self.rng.uniform(1, 1.4), 5), self.rng.uniform(3, 5), leaves)

    def _ring(self, place: Floats, radius: float, sides: int) -> Floats:
        """A regular polygon on the ground, anticlockwise."""
        azimuth = (np.arange(sides) + 0.5) * 2 * np.pi / sides + self.rng.normal(0, 0.15)
        return self.middle + np.append(place, 0) + radius * direction(azimuth)

    def _prism(self, footprint: Floats, height: float, wall: Painter, lid: Painter | None = None) -> Floats:
        """Adds walls, and returns their top edge."""
        top = footprint + height * UP
        for start, end in zip(top, np.roll(top, -1, axis=0), strict=True):
            self._face(start, end - start, -height * UP, wall)
        if lid:
            low, (width, depth, _) = top.min(axis=0), np.ptp(top, axis=0)
            outline = (top - low)[:, 1::-1] / [depth, width]
            self._face(low, np.array([0, depth, 0]), np.array([width, 0, 0]), lid, outline)
        return top

    def _spire(self, base: Floats, height: float, paint: Painter) -> None:
        apex = base.mean(axis=0) + height * UP
        for start, end in zip(base, np.roll(base, -1, axis=0), strict=True):
            self._face(apex - (end - start) / 2, end - start, (start + end) / 2 - apex, paint, TRIANGLE)

    def _face(
        self, origin: Floats, across: Floats, down: Floats, paint: Painter, outline: Floats = SQUARE
    ) -> None:
        sides = length(np.stack([across, down]))
        texture = paint(sides) if self.textured else np.full((2, 2, 3), BARE_COLOR, np.uint8)
        light = 0.86 + (0.22 if self.textured else 0.05) * unit(np.cross(down, across)) @ unit(
            SUNWARDS * [3, 3, 1]
        )
        self.faces.append(Face(origin, across, down, cv2.convertScaleAbs(texture, alpha=light), outline))
