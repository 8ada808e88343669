"""What Pillow needs to be told so that every format gives the same pixels."""

import io

import numpy as np
from PIL import Image

from resfm_cli.photos.deep.tone import toned
from resfm_cli.photos.deep.values import deep_values, depth_of
from resfm_cli.photos.exif import read_tags
from resfm_cli.photos.formats import open_photo, unreadable
from resfm_cli.scene.photo import ToneCurve

_JPEG_END = b"\xff\xd9"

# For each EXIF orientation, what turns the picture as shown back into the picture as stored.
_TO_STORED = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}


def load(
    image: Image.Image,
    name: str,
    mode: str,
    at_least: tuple[int, int],
    tone: ToneCurve | None = None,
    rescue: bool = False,
) -> tuple[Image.Image, tuple[float, float, float, float]]:
    """Decode an opened photo to 8 bits, in `mode` and near the size `at_least` where that saves work.

    Also returns the box that the photo covers: a reduced JPEG's last row and column reach past its edge.
    `tone` and `rescue` are for deep photos: see `toned`.
    """
    if image.format in ("JPEG", "MPO"):
        image = with_end_marker(image, name)
        draft = image.draft(mode, at_least)
        image.load()
        return image, draft[1] if draft else (0, 0, *image.size)
    # Pillow turns a TIFF upright as it loads it.
    orientation = read_tags(image).orientation if image.format == "TIFF" else 1
    if depth := depth_of(image):
        values, opaque = deep_values(image, name)
        pixels = toned(values, depth, tone, rescue)
        image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        if opaque is not None:
            image.putalpha(Image.fromarray(opaque * np.uint8(255)))
    image.load()
    image = as_stored(image, orientation)
    return image, (0, 0, *image.size)


def as_stored(shown: Image.Image, orientation: int) -> Image.Image:
    return shown.transpose(_TO_STORED[orientation]) if orientation in _TO_STORED else shown


def with_end_marker(jpeg: Image.Image, name: str) -> Image.Image:
    """Mend an opened JPEG that lacks only its end marker, and refuse one that lacks pixels."""
    stream = getattr(jpeg, "fp", None)
    assert isinstance(stream, io.BytesIO)
    data = stream.getvalue()
    # Opening stops where the pixels begin, past any thumbnail and its end marker.
    if data.endswith(_JPEG_END) or data.find(_JPEG_END, stream.tell()) >= 0:
        return jpeg
    probe = open_photo(data + _JPEG_END, name)
    probe.draft("L", (1, 1))
    # The decoder paints the blocks that it has no data for in middle grey.
    last_block = np.asarray(probe)[-1, -1]
    if jpeg.info.get("progressive") or np.isin(last_block, (127, 128)).all():
        raise unreadable(name, "it is cut short")
    return open_photo(data + _JPEG_END, name)


def in_mode(image: Image.Image, mode: str) -> Image.Image:
    """Convert a loaded photo to "L" or "RGB"."""
    if image.mode == "LAB":
        image = image.convert("RGB")
    return image if image.mode == mode else image.convert(mode)
