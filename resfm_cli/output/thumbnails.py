"""Small upright JPEGs of photos, as data URLs for the page."""

import base64
import io

import numpy as np
from PIL import Image

from resfm_cli.photos.previews import Preview
from resfm_cli.util.arrays import Floats

Thumbnails = dict[tuple[str, int], str]  # By a photo's name and orientation.

MOST_THUMBNAILS, _ALL_THUMBNAILS_BYTES = 3000, 2_000_000
# For each EXIF orientation, how the stored photo is shown: swap x and y, then mirror x, then mirror y.
_SHOWN = {
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}
_AS_STORED = (False, False, False)


def small_thumbnail(preview: Preview, orientation: int, count: int) -> str:
    """One of `count`, which share the page's room."""
    most_bytes = max(_ALL_THUMBNAILS_BYTES // count, 1800)
    return thumbnail(preview, orientation, min(int(2.3 * most_bytes**0.5), 256), most_bytes)


def thumbnail(preview: Preview, orientation: int, side: int, most_bytes: int) -> str:
    rgb = preview.reduced(side)
    swap, mirror_x, mirror_y = _SHOWN.get(orientation, _AS_STORED)
    rgb = rgb.swapaxes(0, 1) if swap else rgb
    picture = Image.fromarray(np.ascontiguousarray(rgb[:: -1 if mirror_y else 1, :: -1 if mirror_x else 1]))
    while True:
        encoded = io.BytesIO()
        picture.save(encoded, "JPEG", quality=68, optimize=True)
        if encoded.tell() <= most_bytes or max(picture.size) <= 16:
            return "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()
        shrink = 0.95 * (most_bytes / encoded.tell()) ** 0.5
        picture = picture.resize((max(int(picture.width * shrink), 1), max(int(picture.height * shrink), 1)))


def as_shown(shares: Floats, orientation: int) -> Floats:
    """Positions given as shares of the stored photo's width and height, moved to the upright photo."""
    swap, *mirror = _SHOWN.get(orientation, _AS_STORED)
    shares = shares[:, ::-1] if swap else shares
    return np.where(mirror, 1 - shares, shares)
