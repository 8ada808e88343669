"""A generated case, and its folder: images/, the truth gt/ and recipe.json."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from pymap3d import enu2geodetic

from benchmarks.cases.lenses import Lens
from resfm_cli.geometry.poses import Poses, to_quaternion
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bytes, Floats

_GPS_ORIGIN = (47.3, 8.5, 420.0)
_JPEG_QUALITY = 90


@dataclass(frozen=True)
class Capture:
    """A case before its pictures are made, which is the slow part."""

    scene: str
    path: str
    lens: Lens
    photo_set: PhotoSet
    poses: Poses
    pictures: Callable[[], Iterator[Bytes]]  # BGR, in the photo set's order.
    exif_factor: float | None  # EXIF's focal length over the true one; None for no tag.
    fixes: Floats | None = None  # GPS, in metres east, north and up.
    details: dict[str, object] = field(default_factory=dict)

    @property
    def exif(self) -> str:
        return "no-exif" if self.exif_factor is None else "exif" if self.exif_factor == 1 else "wrong-exif"

    @property
    def description(self) -> str:
        return "-".join([self.scene, self.path, self.lens.kind, self.exif])


def draw_exif_factor(easy: bool, lens: Lens, rng: Generator) -> float | None:
    chance = rng.random()
    # Tags would give a zoom away, and mean nothing for a fisheye or for stretched pixels.
    if lens.kind in ("zoom-stretch", "zoom-folders", "fisheye", "non-square"):
        return None
    if chance < (0.5 if easy else 0.2):
        return 1.0
    return rng.uniform(1.3, 2.2) ** int(rng.choice([-1, 1])) if chance > 0.86 and not easy else None


def write_case(capture: Capture, easy: bool, folder: Path) -> None:
    photo_set = capture.photo_set
    for image, picture in enumerate(capture.pictures()):
        file = folder / "images" / photo_set.names[image]
        file.parent.mkdir(parents=True, exist_ok=True)
        photo = Image.frombuffer("RGB", picture.shape[1::-1], picture.tobytes(), "raw", "BGR", 0, 1)
        photo.save(file, quality=_JPEG_QUALITY, exif=_exif(capture, image))
    _write_truth(photo_set, capture.poses, folder)
    recipe = {
        "scene": capture.scene,
        "path": capture.path,
        "easy": easy,
        "photos": len(photo_set),
        "size": [photo_set.cameras[0].width, photo_set.cameras[0].height],
        "focal_px": photo_set.cameras[0].focal_xy[0],
        "lens": asdict(capture.lens),
        "exif_factor": capture.exif_factor,
        **capture.details,
    }
    # Comes last, as the mark of a finished case.
    (folder / "recipe.json").write_text(json.dumps(recipe, indent=1) + "\n")


def _exif(capture: Capture, image: int) -> Image.Exif:
    exif = Image.Exif()
    if capture.exif_factor is not None:
        equivalent_mm = _equivalent_mm(capture.photo_set.camera_of(image)) * capture.exif_factor
        exif[IFD.Exif] = {Base.FocalLengthIn35mmFilm: round(equivalent_mm)}
    if capture.fixes is not None:
        north, east, altitude = map(float, enu2geodetic(*capture.fixes[image], *_GPS_ORIGIN))
        exif[IFD.GPSInfo] = {
            GPS.GPSLatitudeRef: "N",
            GPS.GPSLatitude: _sexagesimal(north),
            GPS.GPSLongitudeRef: "E",
            GPS.GPSLongitude: _sexagesimal(east),
            GPS.GPSAltitude: round(altitude, 3),
        }
    return exif


def _equivalent_mm(camera: Camera) -> float:
    """As cameras write it: by the diagonal, and a wide format is the middle of a 4:3 sensor."""
    aspect = camera.long_side / min(camera.width, camera.height)
    diagonal_px = camera.long_side * math.hypot(1, 1 / aspect if aspect < 1.55 else 3 / 4)
    return camera.focal_px / diagonal_px * math.hypot(36, 24)


def _sexagesimal(degrees: float) -> tuple[float, float, float]:
    minutes, seconds = divmod(degrees * 3600, 60)
    return *divmod(minutes, 60), round(seconds, 5)


def _write_truth(photo_set: PhotoSet, poses: Poses, folder: Path) -> None:
    cameras = "".join(
        f"{number} {camera.model} {camera.width} {camera.height} {' '.join(map(str, camera.params))}\n"
        for number, camera in enumerate(photo_set.cameras, 1)
    )
    rows = np.column_stack([to_quaternion(poses.rotation), poses.translation]).tolist()
    images = "".join(
        f"{number} {' '.join(map(str, row))} {photo.camera + 1} {photo.name}\n\n"
        for number, (row, photo) in enumerate(zip(rows, photo_set.photos, strict=True), 1)
    )
    (folder / "gt").mkdir(exist_ok=True)
    for name, text in (("cameras", cameras), ("images", images), ("points3D", "")):
        (folder / "gt" / f"{name}.txt").write_text(text)
    if len(photo_set.cameras) == 1:  # For --intrinsics.
        (folder / "cameras.txt").write_text(cameras)
