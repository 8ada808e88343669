"""Recognising equirectangular 360° photos, which no camera model here can describe."""

import re

import numpy as np
from PIL import Image

from resfm_cli.photos.decoding import decode_grey
from resfm_cli.photos.exif import Tags
from resfm_cli.photos.formats import stored_size

REASON = "it is an equirectangular 360° photo"
REMEDY = "cut it into overlapping flat views, for example with ffmpeg's v360 filter (v360=e:flat:yaw=45)"

_PROJECTION = re.compile(rb"ProjectionType\W{1,8}equirectangular", re.IGNORECASE)
_DEVICES = re.compile(
    r"theta|insta360|arashi|gopro (max|fusion)|gear 360|sm-[cr]2[01]0|qoocam", re.IGNORECASE
)


def is_equirectangular(image: Image.Image, tags: Tags, data: bytes, name: str) -> bool:
    xmp = image.info.get("xmp")
    if isinstance(xmp, bytes) and _PROJECTION.search(xmp):
        return True
    width, height = stored_size(image)
    if abs(width - 2 * height) > 1:
        return False
    if _DEVICES.search(f"{tags.make} {tags.model}"):
        return True
    # Phones take flat photos of this shape too. Only where no tag tells are the pixels decoded.
    return (tags.focal_35mm or 0) < 12 and _wraps_round(decode_grey(data, name, 256).grey.astype(np.float32))


def _wraps_round(grey: np.ndarray) -> bool:
    """The left edge continues the right one, and the top and bottom rows are each nearly one point."""
    inset = grey.shape[1] // 16
    seam = np.abs(grey[:, 0] - grey[:, -1]).mean()
    apart = np.abs(grey[:, inset] - grey[:, -1 - inset]).mean()  # A plain backdrop agrees here as well.
    row_spread = grey.std(axis=1)
    return bool(apart > 4 and seam < 0.6 * apart and row_spread[[0, -1]].mean() < 0.5 * row_spread.mean())
