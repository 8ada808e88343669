"""Procedural BGR pictures of walls, roofs and ground. No part repeats, so SIFT can tell all apart."""

import cv2
import numpy as np
from numpy.random import Generator

from resfm_cli.util.arrays import Bytes, Floats

TEXELS_PER_METRE = 32

Color = tuple[int, int, int]

PLASTERS: tuple[Color, ...] = (
    (120, 205, 245),
    (140, 160, 240),
    (215, 195, 140),
    (165, 210, 170),
    (200, 228, 242),
    (105, 170, 240),
    (205, 175, 220),
)
TILES: tuple[Color, ...] = ((60, 95, 200), (70, 120, 215), (65, 75, 165), (135, 115, 100), (130, 140, 75))
PAINTS: tuple[Color, ...] = ((60, 60, 200), (150, 95, 35), (80, 130, 45), (50, 190, 240), (45, 70, 110))
STONE: Color = (178, 196, 208)
GRASS: Color = (75, 160, 110)
LEAVES: Color = (55, 130, 65)
WATER: Color = (215, 170, 80)
TRIM: Color = (238, 245, 248)


def pick(colors: tuple[Color, ...], rng: Generator) -> Color:
    return colors[rng.integers(len(colors))]


def mottled(size_m: Floats, color: Color, strength: float, rng: Generator) -> Bytes:
    """One colour with blotches at every scale."""
    return _tinted(color, 1 + strength * _noise(_texels(size_m), rng))


def stones(size_m: Floats, color: Color, stone_m: float, contrast: float, rng: Generator) -> Bytes:
    """Irregular stones, each of its own shade, with dark joints."""
    width, height = _texels(size_m)
    count = int(np.prod(size_m) / stone_m**2) + 2
    seeds = np.ones((height, width), np.uint8)
    seeds[rng.integers(0, height, count), rng.integers(0, width, count)] = 0
    _, stone = cv2.distanceTransformWithLabels(seeds, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)
    shades = 1 + contrast * (rng.uniform(-1, 1, (count + 1, 1)) + rng.normal(0, 0.12, (count + 1, 3)))
    picture = np.clip(shades * color, 0, 255).astype(np.uint8).take(stone, axis=0)
    joints = (np.diff(stone, axis=0, prepend=0) != 0) | (np.diff(stone, axis=1, prepend=0) != 0)
    return shaded(picture, 1 - np.float32(0.8 * contrast) * joints + 0.04 * _noise((width, height), rng))


def roof(size_m: Floats, color: Color, rng: Generator) -> Bytes:
    width, height = _texels(size_m)
    course, tile = (int(side) for side in rng.integers(10, 16, 2))
    row, within = np.divmod(np.arange(height), course)
    column = (np.arange(width) + rng.integers(0, tile, height)[row, None]) // tile
    shade = rng.uniform(0.65, 1.25, (row[-1] + 1, column.max() + 1))[row[:, None], column]
    return _tinted(color, shade * (1.05 - 0.3 * (within[:, None] / course) ** 3))


def lawn(size_m: Floats, rng: Generator) -> Bytes:
    picture = mottled(size_m, GRASS, 0.13, rng)
    for spot in rng.random((int(1.5 * np.prod(size_m)), 2)) * _texels(size_m):
        color = pick((TRIM, LEAVES, LEAVES, PAINTS[0], PAINTS[3]), rng)
        cv2.circle(picture, spot.astype(int).tolist(), int(rng.integers(2, 6)), color, -1, cv2.LINE_AA)
    return picture


def house_wall(size_m: Floats, color: Color, rng: Generator) -> Bytes:
    """Plaster over stone, with a door and storeys of windows that are never quite alike."""
    picture = stones(size_m, color, 0.45, 0.16, rng)
    plinth = round(0.8 * TEXELS_PER_METRE)
    picture[-plinth:] = stones(np.array([size_m[0], 0.8]), STONE, 0.4, 0.35, rng)
    bays, paint = max(int(size_m[0] / 2), 1), pick(PAINTS, rng)
    door = rng.integers(bays)

    def paint_box(x: float, y: float, half_width: float, height: float, color: Color) -> None:
        corners = np.array([[x - half_width, size_m[1] - y], [x + half_width, size_m[1] - y - height]])
        cv2.rectangle(picture, *np.rint(corners * TEXELS_PER_METRE).astype(int).tolist(), color, -1)

    for storey, bay in np.ndindex(int(size_m[1] / 2.4), bays):
        x, y = (bay + 0.5) * size_m[0] / bays + rng.uniform(-0.2, 0.2), 1.0 + 2.3 * storey
        half, height = rng.uniform(0.25, 0.45), rng.uniform(0.7, 1.2)
        if (storey, bay) == (0, door):
            paint_box(x, 0, 0.6, 2.1, TRIM)
            paint_box(x, 0, 0.48, 2.0, paint)
            continue
        if rng.random() < 0.6:
            paint_box(x, y, half + 0.4, height, paint)
        paint_box(x, y - 0.08, half + 0.08, height + 0.16, TRIM)
        for across, up in np.ndindex(2, 2):
            glass = pick(((90, 60, 45), (60, 45, 40), (170, 130, 90), (130, 215, 245)), rng)
            paint_box(x + (across - 0.5) * half, y + up * height / 2, half / 2 - 0.04, height * 0.43, glass)
    return picture


def shaded(picture: Bytes, light: Floats) -> Bytes:
    light = light.astype(np.float32, copy=False)
    return cv2.multiply(picture, cv2.merge([light] * 3), dtype=cv2.CV_8U)


def _tinted(color: Color, light: Floats) -> Bytes:
    return cv2.merge([cv2.convertScaleAbs(light, alpha=channel) for channel in color])


def _texels(size_m: Floats) -> tuple[int, int]:
    width, height = (max(round(side * TEXELS_PER_METRE), 2) for side in size_m)
    return width, height


def _noise(size: tuple[int, int], rng: Generator) -> Floats:
    field = np.zeros((2, 2), np.float32)
    for cell in (32, 16, 8, 4):
        grid = rng.standard_normal((size[1] // cell + 2, size[0] // cell + 2), np.float32)
        field = cv2.resize(field, grid.shape[::-1], interpolation=cv2.INTER_CUBIC) + 0.6 * grid
    return cv2.resize(field, size, interpolation=cv2.INTER_CUBIC)
