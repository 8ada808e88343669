"""Generated photos, with the tags that cameras write."""

import io

import cv2
import numpy as np
import pillow_heif
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

_MAIN_TAGS = ("Make", "Model", "Orientation")


def texture(seed=0, size=(96, 64), grain=8):
    """Smooth colour blotches, which survive compression."""
    coarse = np.random.default_rng(seed).integers(0, 256, (size[1] // grain + 1, size[0] // grain + 1, 3))
    return Image.fromarray(coarse.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC)


def speckles():
    """A grey picture of 320 × 240 that is full of features."""
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(240, 320)), (0, 0), 2)
    return np.clip(128 + 45 * noise / noise.std(), 0, 255).astype(np.uint8)


def exif_bytes(**tags):
    exif = Image.Exif()
    for name, value in tags.items():
        if name.startswith("GPS"):
            exif.get_ifd(IFD.GPSInfo)[GPS[name]] = value
        else:
            (exif if name in _MAIN_TAGS else exif.get_ifd(IFD.Exif))[Base[name]] = value
    return exif.tobytes()


def encoded(image, kind="JPEG", **options):
    stream = io.BytesIO()
    if kind == "HEIF":
        pillow_heif.from_pillow(image).save(stream, quality=90, **options)
    else:
        image.save(stream, kind, **({"quality": 95} if kind in ("JPEG", "WEBP", "AVIF") else {}), **options)
    return stream.getvalue()


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def add_photos(folder, names, size=(96, 64), kind="JPEG", **tags):
    """Write a different picture under each name."""
    for name in names.split("|"):
        seed = list(str(folder.name + name).encode(errors="replace"))
        options = {"exif": exif_bytes(**tags)} if tags else {}
        write(folder / name, encoded(texture(seed, size), kind, **options))
    return folder
