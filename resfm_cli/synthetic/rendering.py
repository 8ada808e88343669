"""Photos of a toy town, with their true calibration and poses."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Literal, get_args

import cv2
import numpy as np
from numpy.random import Generator

from resfm_cli.geometry.poses import Poses, from_rotation_vector, to_quaternion
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.geometry import direction, looking_along
from resfm_cli.synthetic.raster import PanoramaRasteriser, Rasteriser
from resfm_cli.synthetic.town import BLOCK_M, build_block
from resfm_cli.util.arrays import Bytes, Floats
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_PHOTOS

CameraPath = Literal["arc", "ring", "survey", "panorama", "still", "walk"]

SIDES_PX = range(16, 4097)
FOCAL_PER_LONG_SIDE = 0.9
FISHEYE_FOCAL_PER_LONG_SIDE = 0.65
SURVEY_HEIGHT_M = 36.0
SENSOR_NOISE = 1.5  # Grey levels.
BLOCKS_KEPT = 200  # Enough for one line of a survey of 1,000 photos.


def render_scene(
    folder: Path,
    *,
    photos: int = 12,
    size: tuple[int, int] = (640, 480),
    path: CameraPath = "arc",
    camera_model: str = "PINHOLE",
    textured: bool = True,
    seed: int = 0,
) -> Model:
    """Write `images/`, the calibration `cameras.txt` and the poses `gt/`, and return that model.

    "arc" and "ring" go round the town square, and "survey" flies a grid over as much town as it takes.
    "panorama" only rotates, and "still" does not move. "walk" follows a street round a corner.
    The world is in metres, with z up.
    """
    if path not in get_args(CameraPath):
        raise InputError(f"There is no path {path!r}. Choose from {', '.join(get_args(CameraPath))}.")
    if not 1 <= photos <= MAX_PHOTOS:
        raise InputError(f"Cannot render {photos} photos. Ask for 1 to {MAX_PHOTOS}.")
    camera, rng = _camera(camera_model, size), np.random.default_rng(seed)
    if camera.spherical and path == "survey":
        raise InputError("Cannot render a survey in 360°, since it has no end in sight. Choose another path.")
    poses = _survey(photos, camera, rng) if path == "survey" else _round_the_square(path, photos, camera, rng)
    return write_scene(folder, camera, poses, _pictures(camera, poses, path == "survey", textured, seed))


def write_scene(folder: Path, camera: Camera, poses: Poses, pictures: Iterable[Bytes]) -> Model:
    photo_set = PhotoSet(tuple(Photo(f"{index:04d}.jpg", 0) for index in range(len(poses))), (camera,))
    nothing = Tracks(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2)))
    model = Model(photo_set, poses, np.zeros((0, 3)), nothing)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for name, picture in zip(photo_set.names, pictures, strict=True):
        _, jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 93])
        (folder / "images" / name).write_bytes(jpeg.tobytes())
    _write_truth(folder, model)
    return model


def _camera(model: str, size: tuple[int, int]) -> Camera:
    if model not in CAMERA_MODELS:
        raise InputError(f"There is no camera model {model!r}. Choose from {', '.join(CAMERA_MODELS)}.")
    if not all(side in SIDES_PX for side in size):
        raise InputError(f"Cannot render {size[0]}×{size[1]}. Ask for sides of 16 to {SIDES_PX[-1]} pixels.")
    fisheye = "FISHEYE" in model
    focal = max(size) * (FISHEYE_FOCAL_PER_LONG_SIDE if fisheye else FOCAL_PER_LONG_SIDE)
    plain = Camera.centred(model, *size, focal, "intrinsics")
    if not plain.distortion:
        return plain
    first = 0.6 if model == "FOV" else 0.03 if fisheye else -0.1
    return Camera(model, *size, (*plain.params[: -len(plain.distortion)], first, *plain.distortion[1:]))


def _round_the_square(path: CameraPath, count: int, camera: Camera, rng: Generator) -> Poses:
    steps = np.arange(count) - (count - 1) / 2
    if path == "walk":
        return street_walk(steps * min(1.5, 24 / count), rng)
    if path == "panorama":
        forward = direction(np.pi / 2 + steps * np.radians(min(12, 360 / count)), -0.15)
        return Poses.from_centres(looking_along(forward), np.tile([0.0, -2.0, 5.0], (count, 1)))
    step_deg = {"arc": min(6, 120 / count), "ring": 360 / count, "still": 0}[path]
    azimuth = np.radians(step_deg * steps - 105)
    sway = 0.0 if path == "still" else 1.0
    # From higher up, the far-apart views of a ring have more in common.
    elevation = (0.85 if path == "ring" else 0.55) + sway * rng.normal(0, 0.03, count)
    distance = 47 * camera.focal_px / camera.long_side  # The town fills the frame of any lens.
    centres = direction(azimuth, elevation) * (distance + sway * rng.normal(0, 1.2, (count, 1)))
    targets = np.array([0, 0, 1.0]) + sway * rng.normal(0, 0.7, (count, 3))
    return Poses.from_centres(looking_along(targets - centres), centres)


def street_walk(metres: Floats, rng: Generator) -> Poses:
    """At eye level, north along the square and then west. The corner is at 0 metres."""
    north, west = np.logaddexp(0, -2 * metres) / 2, np.logaddexp(0, 2 * metres) / 2
    centres = np.column_stack([BLOCK_M / 2 - west, BLOCK_M / 2 - north, np.full(len(metres), 1.9)])
    forward = direction(np.pi / 2 + np.arctan(np.exp(2 * metres)))
    sway = from_rotation_vector(rng.normal(0, 0.015, (len(metres), 3)))
    return Poses.from_centres(sway @ looking_along(forward), centres + rng.normal(0, 0.02, centres.shape))


def survey_grid(count: int, aspect: float) -> Floats:
    """Centred (line, place) of a flight up and down, with about `aspect` times as many places as lines."""
    per_line = int(np.ceil(np.sqrt(aspect * count)))
    line, place = np.divmod(np.arange(count), per_line)
    grid = np.column_stack([line, np.where(line % 2, per_line - 1 - place, place)])
    return grid - grid.max(axis=0) / 2


def _survey(count: int, camera: Camera, rng: Generator) -> Poses:
    """Lines along y, with 75 % overlap along them and 65 % between them."""
    footprint = np.array([camera.width, camera.height]) / camera.focal_px * SURVEY_HEIGHT_M
    ground = survey_grid(count, 1.5) * footprint * [0.35, 0.25]
    centres = np.column_stack([ground, np.full(count, SURVEY_HEIGHT_M)]) + rng.normal(0, 0.5, (count, 3))
    rotation = from_rotation_vector(rng.normal(0, 0.04, (count, 3))) @ np.diag([1.0, -1.0, -1.0])
    return Poses.from_centres(rotation, centres)


def _pictures(camera: Camera, poses: Poses, endless: bool, textured: bool, seed: int) -> Iterator[Bytes]:
    rasteriser = PanoramaRasteriser(camera) if camera.spherical else Rasteriser(camera)
    block = lru_cache(BLOCKS_KEPT)(partial(build_block, seed=seed, textured=textured))
    rng = np.random.default_rng([seed, 1])
    # Each photo takes its own window of one field of noise, which is much cheaper than drawing anew.
    grain = np.rint(rng.normal(0, SENSOR_NOISE, (camera.height + 256, camera.width + 256, 1)))
    grain = grain.astype(np.int8).repeat(3, axis=2)
    for rotation, centre in zip(poses.rotation, poses.centres, strict=True):
        places: Iterator[tuple[int, ...]] = product((-1, 0, 1), repeat=2)
        if endless and isinstance(rasteriser, Rasteriser):
            places = _blocks_below(rasteriser, rotation, centre)
        picture = rasteriser.draw((face for place in places for face in block(*place)), rotation, centre)
        top, left = rng.integers(0, 256, 2)
        yield cv2.add(picture, grain[top : top + camera.height, left : left + camera.width], dtype=cv2.CV_8U)


def _blocks_below(rasteriser: Rasteriser, rotation: Floats, centre: Floats) -> Iterator[tuple[int, ...]]:
    x, y = rasteriser.half_canvas / rasteriser.focal
    rays = np.array([[-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]]) @ rotation
    blocks = np.rint((centre - rays * centre[2] / rays[:, 2:])[:, :2] / BLOCK_M).astype(int)
    return product(*(range(low, high + 1) for low, high in zip(blocks.min(0), blocks.max(0), strict=True)))


def _write_truth(folder: Path, model: Model) -> None:
    camera, poses = model.photo_set.cameras[0], model.poses
    calibration = f"1 {camera.model} {camera.width} {camera.height} {' '.join(map(str, camera.params))}\n"
    rows = np.column_stack([to_quaternion(poses.rotation), poses.translation]).tolist()
    images = (
        f"{number} {' '.join(map(str, row))} 1 {name}\n\n"
        for number, (row, name) in enumerate(zip(rows, model.photo_set.names, strict=True), 1)
    )
    (folder / "gt").mkdir(exist_ok=True)
    (folder / "cameras.txt").write_text(calibration)
    (folder / "gt" / "cameras.txt").write_text(calibration)
    (folder / "gt" / "images.txt").write_text("".join(images))
    (folder / "gt" / "points3D.txt").write_text("")
