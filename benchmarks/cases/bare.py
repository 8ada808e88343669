"""Sequences with no texture, in which only edges and corners can be followed."""

from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.synthetic.geometry import UP, direction, looking_along
from resfm_cli.synthetic.raster import SQUARE, Face, Rasteriser
from resfm_cli.synthetic.rendering import CameraPath, render_scene, write_scene

_TOWN_PATHS: tuple[tuple[CameraPath, int], ...] = ("arc", 24), ("ring", 60), ("walk", 40)
_SIZE = 640, 480


def render_bare(folder: Path, draw: int, index: int) -> None:
    """In turn: the town without its paint, then twice a walk round one to four plain boxes."""
    rng = np.random.default_rng([draw, index])
    if index % 3 == 0:
        path, photos = _TOWN_PATHS[index // 3 % len(_TOWN_PATHS)]
        render_scene(folder, photos=photos, path=path, textured=False, seed=int(rng.integers(2**31)))
        return
    focal, count = rng.uniform(0.7, 1.2), int(rng.integers(24, 50))
    camera = Camera.centred("PINHOLE", *_SIZE, focal * _SIZE[0], "intrinsics")
    boxes = int(rng.integers(1, 5))
    places = direction(np.arange(boxes) * 2 * np.pi / boxes) * 0.7 * (boxes > 1)
    faces = [_plain(np.array([-50.0, 50, 0]), np.array([100.0, 0, 0]), np.array([0, -100.0, 0]), 190)]
    faces += [face for place in places for face in _box(place, rng)]
    azimuth = np.cumsum(np.radians(rng.uniform(3, 9, count)))
    reach = focal * (2.3 + 1.2 * (boxes > 1)) * (1 + 0.1 * np.sin(azimuth * rng.uniform(1, 3)))
    centres = direction(azimuth, rng.uniform(0.5, 0.8) + rng.normal(0, 0.02, count)) * reach[:, None]
    shake = from_rotation_vector(rng.normal(0, 0.025, (count, 3)))
    poses = Poses.from_centres(shake @ looking_along(0.2 * UP - centres), centres)
    rasteriser = Rasteriser(camera)

    def photographed(rotation: np.ndarray, centre: np.ndarray) -> np.ndarray:
        blurred = cv2.GaussianBlur(rasteriser.draw(faces, rotation, centre), (0, 0), rng.uniform(0.5, 1.8))
        exposed = blurred * rng.uniform(0.93, 1.07) + rng.normal(0, 2, (*_SIZE[::-1], 1))
        return exposed.clip(0, 255).astype(np.uint8)

    write_scene(folder, camera, poses, map(photographed, poses.rotation, poses.centres))


def _box(place: np.ndarray, rng: Generator) -> list[Face]:
    heading, (width, depth, height) = rng.uniform(0, np.pi), rng.uniform(0.35, 0.8, 3)
    sides = direction(np.array([heading, heading + np.pi / 2])) * [[width], [depth]]
    top, shade = place + (SQUARE - 0.5) @ sides + height * UP, rng.uniform(40, 130)
    walls = zip(top, np.roll(top, -1, axis=0), rng.permutation([0.7, 0.8, 0.9, 1.0]), strict=True)
    return [
        _plain(top[0], sides[1], sides[0], 1.25 * shade),
        *(_plain(start, end - start, -height * UP, light * shade) for start, end, light in walls),
    ]


def _plain(origin: np.ndarray, across: np.ndarray, down: np.ndarray, grey: float) -> Face:
    return Face(origin, across, down, np.full((2, 2, 3), grey, np.uint8))
