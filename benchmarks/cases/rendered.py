"""Cases rendered in the toy town. Their truth is exact, in metres with z up."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product

import cv2
import numpy as np
from numpy.random import Generator

from benchmarks.cases.files import Capture, draw_exif_factor
from benchmarks.cases.lenses import border_rays, draw_lens, warp_map, weighted_choice
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.synthetic.geometry import direction, log_uniform, looking_along
from resfm_cli.synthetic.raster import SUPERSAMPLING, Face, Rasteriser
from resfm_cli.synthetic.rendering import survey_grid
from resfm_cli.synthetic.town import BLOCK_M, build_block
from resfm_cli.util.arrays import Bytes, Floats

# Each path's weight in the draw, and its fewest and most photos.
_PATHS = {
    "exact-arc": (4, 8, 14),
    "exact-ring": (3, 14, 26),
    "swaying-arc": (3, 8, 14),
    "swaying-ring": (1, 14, 26),
    "few-views": (2, 8, 9),
    "forward": (2, 10, 18),
    "sideways": (2, 10, 18),
    "flat-survey": (2, 12, 24),
    "built-survey": (1, 12, 24),
    "two-flights": (1.5, 16, 30),
}
_EASY_PATHS = {"swaying-arc": (4, 8, 14), "swaying-ring": (1, 20, 26), "built-survey": (1, 12, 18)}
_LENSES = {
    "plain": 8,
    "off-centre": 2,
    "barrel": 2,
    "fisheye": 2,
    "non-square": 1,
    "zoom-stretch": 1.5,
    "zoom-folders": 1,
}
_SURVEYS = ("flat-survey", "built-survey", "two-flights")
_SIZES = ((480, 360), (560, 420), (640, 480), (600, 400), (720, 405), (420, 560))
_SURVEY_HEIGHT_M = 30.0
_SENSOR_NOISE = 1.5  # Grey levels.

Place = tuple[int, int]


@dataclass(frozen=True)
class _Route:
    poses: Poses
    built: list[Place]  # The blocks to draw.
    flat: list[Place] = field(default_factory=list)  # And those of which only the ground.


def rendered_capture(easy: bool, town: int, rng: Generator) -> Capture:
    paths = _EASY_PATHS if easy else _PATHS
    path = weighted_choice({name: weight for name, (weight, _, _) in paths.items()}, rng)
    count = int(rng.integers(*paths[path][1:], endpoint=True))
    kind = "plain" if easy else weighted_choice(_LENSES, rng)
    if path == "flat-survey":  # An uncorrected barrel is what domes a survey.
        kind = weighted_choice({"barrel": 2, "plain": 1}, rng)
    focal, size = _focal(easy, path, kind, rng), _SIZES[rng.integers(len(_SIZES))]
    lens = draw_lens(kind, count, rng.uniform(-0.04, 0.01) if rng.random() < 0.5 else 0.0, rng)
    photo_set = lens.photo_set(size, focal * max(size))
    contrast = float(rng.choice([0.2, 0.35])) if not easy and rng.random() < 0.12 else 1.0
    details: dict[str, object] = {"source": "rendered", "town": town, "contrast": contrast}
    exif_factor, fixes = draw_exif_factor(easy, lens, rng), None
    if path in _SURVEYS:
        route = _survey(count, photo_set.cameras[0], path == "flat-survey", rng)
        noise_m, step_m = rng.uniform(0.2, 1.2), rng.uniform(6, 20) * (path == "two-flights")
        fixes = route.poses.centres + rng.normal(0, noise_m, (count, 3)) * [1, 1, 1.5]
        fixes[count // 2 :, 2] += step_m
        details |= {"gps_noise_m": noise_m, "altitude_step_m": step_m}
        if exif_factor is None and kind in ("plain", "barrel"):  # What records GPS records its lens too.
            exif_factor = 1.0
    elif path in ("forward", "sideways"):
        route = _walk(path, count, rng)
    else:
        route = _orbit(path, count, focal, easy, rng)
    pictures = partial(_pictures, photo_set, route, town, contrast, int(rng.integers(2**32)))
    scene = "town" if contrast == 1 else "faint-town"
    return Capture(scene, path, lens, photo_set, route.poses, pictures, exif_factor, fixes, details)


def _focal(easy: bool, path: str, kind: str, rng: Generator) -> float:
    """In long sides."""
    if kind == "fisheye":
        return rng.uniform(0.52, 0.68)
    if kind == "barrel" or path in _SURVEYS:
        return rng.uniform(0.6, 1.0)
    if easy:
        return rng.uniform(0.7, 1.3)
    return float(log_uniform(rng, 0.45, 1.2 if path in ("forward", "sideways") else 5.0))


def _orbit(path: str, count: int, focal: float, easy: bool, rng: Generator) -> _Route:
    """Without sway, the axes meet in a point at equal distances, and no pair tells the focal length."""
    if path.endswith("ring"):
        step, elevation = 2 * np.pi / count, rng.uniform(0.75, 1.0)
    else:
        step_deg = rng.uniform(14, 24) if path == "few-views" else rng.uniform(4, 9 if easy else 14)
        step, elevation = np.radians(step_deg), rng.uniform(0.5, 0.85)
    sway = 0.0 if path.startswith("exact") else 1.0 if easy else rng.uniform(0.15, 1)
    azimuth = rng.uniform(0, 2 * np.pi) + step * (np.arange(count) + sway * rng.normal(0, 0.15, count))
    distance = max(rng.uniform(28, 42) * focal, 22) * (1 + sway * rng.normal(0, 0.07, (count, 1)))
    column, row = rng.integers(-2, 3, 2).tolist()
    middle = np.array([column * BLOCK_M, row * BLOCK_M, 2.0])
    centres = middle + direction(azimuth, elevation + sway * rng.normal(0, 0.07, count)) * distance
    targets = middle + sway * rng.normal(0, 2.0, (count, 3))
    roll = from_rotation_vector(sway * rng.normal(0, 0.03, (count, 1)) * [0, 0, 1])
    poses = Poses.from_centres(roll @ looking_along(targets - centres), centres)
    return _Route(poses, list(product(range(column - 1, column + 2), range(row - 1, row + 2))))


def _walk(path: str, count: int, rng: Generator) -> _Route:
    """Down a street, or along a row of houses from across an open strip; on rails half of the time."""
    sway, lane = float(rng.random() < 0.5), int(rng.integers(-2, 3))
    along = (np.arange(count) - count / 2) * rng.uniform(0.7, 1.4)
    height = np.full(count, rng.uniform(1.7, 3))
    if path == "forward":
        centres = np.column_stack([np.full(count, (lane + 0.5) * BLOCK_M), along, height])
        built, flat = list(product((lane, lane + 1), range(-1, 5))), []
    else:
        centres = np.column_stack([along, np.full(count, (lane - 1.2) * BLOCK_M), height])
        built, flat = list(product(range(-2, 3), (lane, lane + 1))), list(product(range(-2, 3), [lane - 1]))
    shake = from_rotation_vector(sway * rng.normal(0, 0.015, (count, 3)))
    rotation = shake @ looking_along(np.array([0.0, 1.0, 0.0]))
    return _Route(Poses.from_centres(rotation, centres + sway * rng.normal(0, 0.04, (count, 3))), built, flat)


def _survey(count: int, camera: Camera, flat: bool, rng: Generator) -> _Route:
    """Lines along y, looking straight down, with 75 % overlap along them and 70 % between them."""
    footprint = np.array([camera.width, camera.height]) / camera.focal_px * _SURVEY_HEIGHT_M
    ground = survey_grid(count, 1.3) * footprint * [0.3, 0.25]
    centres = np.column_stack([ground, np.full(count, _SURVEY_HEIGHT_M)]) + rng.normal(0, 0.3, (count, 3))
    wobble = from_rotation_vector(rng.normal(0, rng.uniform(0.005, 0.04), (count, 3)))
    reach = np.minimum(np.rint((ground.max(axis=0) + 0.6 * footprint) / BLOCK_M), 4).astype(int)
    places = list(product(range(-reach[0], reach[0] + 1), range(-reach[1], reach[1] + 1)))
    poses = Poses.from_centres(wobble @ np.diag([1.0, -1.0, -1.0]), centres)
    return _Route(poses, [], places) if flat else _Route(poses, places)


@lru_cache(160)  # Painting a block takes longer than drawing a photo, so a draw's cases share one town.
def _block(place: Place, town: int, contrast: float) -> list[Face]:
    if contrast == 1:
        return build_block(*place, town, textured=True)
    return [
        replace(face, texture=_faded(face.texture, contrast), _reductions={})
        for face in _block(place, town, 1.0)
    ]


def _faded(texture: Bytes, contrast: float) -> Bytes:
    return cv2.convertScaleAbs(texture, alpha=contrast, beta=(1 - contrast) * float(texture.mean()))


def _rasteriser(camera: Camera) -> Rasteriser:
    """Its own lens map would ignore a pinhole's principal point, and is slow to make for each zoom."""
    reach: Floats = np.abs(border_rays(camera)[:, :2]).max(axis=0) * camera.focal_px
    width, height = (2 * np.ceil(reach + 2).astype(int)).tolist()
    rasteriser = Rasteriser(Camera.centred("PINHOLE", width, height, camera.focal_px, "intrinsics"))
    fine_size = SUPERSAMPLING * width, SUPERSAMPLING * height
    canvas = Camera.centred("PINHOLE", *fine_size, SUPERSAMPLING * camera.focal_px, "intrinsics")
    rasteriser.lens_map = warp_map(canvas, camera)
    return rasteriser


def _pictures(photo_set: PhotoSet, route: _Route, town: int, contrast: float, seed: int) -> Iterator[Bytes]:
    faces = [face for place in route.built for face in _block(place, town, contrast)]
    faces += [_block(place, town, contrast)[-1] for place in route.flat]
    rasteriser_of, rng = lru_cache(2)(_rasteriser), np.random.default_rng(seed)
    width, height = photo_set.cameras[0].width, photo_set.cameras[0].height
    # Each photo takes its own window of one field of noise, which is much cheaper than drawing anew.
    grain = np.rint(rng.normal(0, _SENSOR_NOISE, (height + 128, width + 128, 1))).astype(np.int8).repeat(3, 2)
    for image, (rotation, centre) in enumerate(zip(route.poses.rotation, route.poses.centres, strict=True)):
        picture = rasteriser_of(photo_set.camera_of(image)).draw(faces, rotation, centre)
        top, left = rng.integers(0, 128, 2)
        yield cv2.add(picture, grain[top : top + height, left : left + width], dtype=cv2.CV_8U)
