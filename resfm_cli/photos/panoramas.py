"""What one file shows of being an equirectangular 360° photo, or a kind of 360° file that cannot be used."""

import re
from enum import Enum, auto
from pathlib import PurePath

import numpy as np
from PIL import Image

from resfm_cli.photos.decoding import decode_grey
from resfm_cli.photos.exif import Tags
from resfm_cli.photos.formats import UnreadablePhoto, stored_size, unreadable
from resfm_cli.util.arrays import Floats

UNSTITCHED_VIDEO_SUFFIXES = {".insv", ".360", ".osv"}
_STITCH = (
    "export it as an equirectangular (2:1) {} with the camera's app, such as Insta360 Studio, GoPro Player, "
    "DJI Studio or RICOH THETA"
)
_PROJECTION = re.compile(rb"ProjectionType\W{1,8}equirectangular", re.IGNORECASE)
_EXTENT = re.compile(rb"(CroppedAreaImage|FullPano)(Width|Height)Pixels\W{1,8}(\d{1,9})")
_DEVICES = re.compile(
    r"theta|insta360|arashi|gopro (max|fusion)|gear 360|sm-[cr]2[01]0|qoocam|osmo ?360", re.IGNORECASE
)
_PREVIEW_WIDTH = 256


class Sign(Enum):
    NONE = auto()
    TAGGED = auto()  # By XMP or by its camera's name, and its pixels do not object.
    WRAPS = auto()
    FLAT = auto()  # Of a panorama's shape, but its edges do not meet.
    MISTAGGED = auto()  # Editors keep the tag when they crop or reframe.


def has_panorama_shape(size: tuple[int, int]) -> bool:
    return abs(size[0] - 2 * size[1]) <= 1


def unstitched(name: str) -> UnreadablePhoto:
    kind = "video" if PurePath(name).suffix.lower() in UNSTITCHED_VIDEO_SUFFIXES else "photo or video"
    return unreadable(name, "it is a 360° camera's unstitched fisheye footage", _STITCH.format(kind))


def panorama_sign(image: Image.Image, tags: Tags, data: bytes, name: str) -> Sign:
    """Raises UnreadablePhoto for two fisheye circles, and for a part of a sphere."""
    xmp, size = image.info.get("xmp"), stored_size(image)
    tagged, shaped = isinstance(xmp, bytes) and bool(_PROJECTION.search(xmp)), has_panorama_shape(size)
    device = bool(_DEVICES.search(f"{tags.make} {tags.model}"))
    # Phones take flat photos of this shape too. Only where no tag tells are the pixels decoded.
    if not (tagged or (shaped and (device or (tags.focal_35mm or 0) < 12))):
        return Sign.NONE
    grey = decode_grey(data, name, _PREVIEW_WIDTH).grey.astype(np.float32)
    if shaped and (name.lower().endswith(".insp") or _shows_two_circles(grey)):
        raise unstitched(name)
    if tagged and isinstance(xmp, bytes) and not _is_whole(xmp, size):
        reason = "it is tagged as a panorama, but is a part of a sphere or a stereo pair"
        raise unreadable(name, reason, "export the whole sphere for one eye, 360° by 180°")
    sign = _sign_of_pixels(grey)
    if tagged and (sign is Sign.FLAT or not (shaped or sign is Sign.WRAPS)):
        return Sign.MISTAGGED
    return Sign.TAGGED if tagged or (device and sign is not Sign.FLAT) else sign


def _is_whole(xmp: bytes, size: tuple[int, int]) -> bool:
    """By Google's GPano tags, which a resize leaves right in proportion."""
    extent = {(part, side): int(pixels) for part, side, pixels in _EXTENT.findall(xmp)}
    shown, full = (
        np.array([extent.get((part, side), 0) for side in (b"Width", b"Height")])
        for part in (b"CroppedAreaImage", b"FullPano")
    )
    aspect = size[0] / size[1]
    if shown.all() and (np.any(shown < 0.998 * full) or abs(aspect * shown[1] / shown[0] - 1) > 0.01):
        return False
    return 1.6 < aspect < 2.1  # Video often squeezes a sphere into 16:9.


def _sign_of_pixels(grey: Floats) -> Sign:
    """In a panorama the edges are as alike as any two neighbouring columns, and each pole is one point."""
    height, width = grey.shape
    seam = np.abs(grey[:, 0] - grey[:, -1]).mean()
    near, far = (np.abs(grey[:, [0, -1]] - grey[:, [step, -1 - step]]).mean() for step in (1, width // 16))
    if seam > 3 * (near + 0.5):
        return Sign.FLAT
    along_rows = np.abs(grey - np.roll(grey, width // 32, axis=1)).mean(axis=1)
    poles, horizon = along_rows[[0, -1]].mean(), along_rows[height // 4 : -height // 4].mean()
    # The edges of a plain backdrop are alike too.
    meets = far > 2 and seam < min(1.8 * (near + 0.5), 0.8 * far)
    return Sign.WRAPS if meets and poles < 0.5 * horizon else Sign.NONE


def _shows_two_circles(grey: Floats) -> bool:
    """Each half is lit inside a circle, and dark in all four corners."""
    height = len(grey)
    y, x = (np.indices(grey.shape) + 0.5) / (height / 2)
    radius = np.hypot(x % 2 - 1, y - 1)
    quarter = (x.astype(int) * 2 + y.astype(int)).clip(max=7)
    outside, rim = (
        np.array([np.median(grey[ring & (quarter == each)]) for each in range(8)])
        for ring in (radius > 1.15, (radius > 0.7) & (radius < 0.88))
    )
    return bool(outside.max() < 32 and np.count_nonzero(rim > 2 * outside + 12) >= 6)
