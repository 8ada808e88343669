"""A clean scene's photos, saved again in the forms that people bring."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import av
import cv2
import numpy as np
import pillow_heif
from PIL import Image, ImageFilter
from PIL.ExifTags import Base

from resfm_cli.scene.frame_names import frame_name
from resfm_cli.util.arrays import Floats

# Name, format, colour mode, EXIF orientation, and whether the pixels are rotated.
_UNTIDY = (
    ("0 first (edited) [1].JPG", "JPEG", "RGB", 6, False),
    ("a/1.png", "PNG", "RGBA", 1, False),
    ("b/1.png", "PNG", "I;16", 1, False),
    ("café é.tiff", "TIFF", "RGB", 1, True),
    ("噴水.webp", "WEBP", "RGB", 3, False),
    ("фонтан.BMP", "BMP", "L", 1, False),
    ("IMG_0006.HEIC", "HEIF", "RGB", 1, False),
    ("really a png.jpg", "PNG", "RGB", 8, False),
    ("print.v2.jpeg", "JPEG", "CMYK", 1, False),
    ("upright.jpg", "JPEG", "RGB", 1, True),
    ("no-extension", "JPEG", "RGB", 9, False),
)
_JUNK = (".DS_Store", "._upright.jpg", "Thumbs.db", "notes.txt", "IMG_0006.CR2")


@dataclass(frozen=True)
class Origin:
    """The scene's photo that a file was made from."""

    name: str
    rotated: bool = False  # A quarter turn anticlockwise.

    @property
    def original_from_saved(self) -> Floats:
        return np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]) if self.rotated else np.eye(3)


Origins = dict[str, Origin]


def photos_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() == ".jpg")


def write_untidy_folder(source: Path, folder: Path, rotate: bool) -> Origins:
    pillow_heif.register_heif_opener()
    origins = {}
    for photo, (name, kind, mode, orientation, rotated) in zip(photos_in(source), _UNTIDY, strict=True):
        origins[name] = Origin(photo.name, rotate and rotated)
        image = Image.open(photo)
        exif = image.getexif()
        exif[Base.Orientation] = orientation
        if origins[name].rotated:
            image = image.transpose(Image.Transpose.ROTATE_90)
        if mode == "I;16":
            image = Image.fromarray(np.asarray(image.convert("L"), np.uint16) * 257)
        (folder / name).parent.mkdir(exist_ok=True)
        quality = {} if kind == "TIFF" else {"quality": 95}
        image.convert(mode).save(folder / name, kind, exif=exif.tobytes(), **quality)
    shutil.copyfile(folder / "upright.jpg", folder / "upright - Copy.jpg")
    (folder / "cut short.jpg").write_bytes((folder / "upright.jpg").read_bytes()[:20_000])
    (folder / "empty.jpg").touch()
    for name in _JUNK:
        (folder / name).write_bytes(b"junk")
    return origins


def write_enlarged(source: Path, folder: Path, count: int, pixels: int) -> None:
    for photo in photos_in(source)[:count]:
        image = cv2.imread(str(photo), cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION)
        scale = math.sqrt(pixels / (image.shape[0] * image.shape[1]))
        cv2.imwrite(str(folder / photo.name), cv2.resize(image, None, fx=scale, fy=scale))


def write_video(source: Path, clip: Path) -> Origins:
    """H.264 that shows each photo sharp between two blurred frames, as a shaky hand would."""
    origins: Origins = {}
    with av.open(str(clip), "w") as container:
        stream = container.add_stream("libx264", 30, options={"crf": "20", "preset": "veryfast"})
        stream.width, stream.height = Image.open(photos_in(source)[0]).size
        for photo in photos_in(source):
            sharp = Image.open(photo)
            blurred = sharp.filter(ImageFilter.BoxBlur(3))
            for frame in (blurred, sharp, blurred):
                origins[frame_name(len(origins))] = Origin(photo.name)
                container.mux(stream.encode(av.VideoFrame.from_image(frame)))
        container.mux(stream.encode())
    return origins
