"""The values of a photo that has more than 8 bits for each."""

import io
import re
import sys
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from resfm_cli.photos.formats import open_photo

_WIDE_LAYOUT = re.compile(r"(RGB[AaX]?|LA);16([BLN])")  # Pillow's names for raw pixels.
_PLANAR_CONFIGURATION = 284
_SURELY_16_BITS = 64  # A high byte that 14 bits do not reach.


def depth_of(image: Image.Image) -> str:
    """From the header: "" for 8 bits, and else a name that is the same for values of one kind."""
    if image.format == "EXR":
        return "linear"
    if image.mode.startswith(("I", "F")):
        return "float" if image.mode == "F" else "grey"
    return "colour" if _wide_layout(image) or _is_wide_ppm(image) else ""


def deep_values(image: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """(rows, columns, 1 or 3), and where the photo is opaque. Pillow turns a TIFF upright as it loads it."""
    key = image.info.get("transparency")
    if image.format == "EXR":
        values = image.values()
    elif _is_wide_ppm(image):
        count, offset = 3 * image.width * image.height, image.tile[0].offset
        values = np.frombuffer(_content(image), ">u2", count, offset).reshape(image.height, image.width, 3)
    elif layout := _wide_layout(image):
        values = _wide_colour(_content(image), name, layout, exact=key is not None)
    else:
        values = np.asarray(image)[..., None]
    if values.shape[2] in (2, 4):
        return values[..., :-1], values[..., -1] > 0
    return values, None if key is None else (values != key).any(axis=2)


def _content(image: Any) -> bytes:
    assert isinstance(image.fp, io.BytesIO)
    return image.fp.getvalue()


def _is_wide_ppm(image: Any) -> bool:
    """Pillow rightly scales by any other stated maximum."""
    tiles = image.tile if image.format == "PPM" and image.mode == "RGB" else []
    return any(tile.codec_name == "ppm" and tile.args[-1] == 65535 for tile in tiles)


def _wide_layout(image: Any) -> re.Match[str] | None:
    if image.format not in ("PNG", "TIFF") or not image.tile:
        return None
    if image.format == "TIFF" and image.tag_v2.get(_PLANAR_CONFIGURATION, 1) != 1:
        return None
    arguments = image.tile[0].args
    return _WIDE_LAYOUT.fullmatch(arguments if isinstance(arguments, str) else arguments[0])


def _wide_colour(data: bytes, name: str, layout: re.Match[str], exact: bool) -> np.ndarray:
    """Pillow keeps only the high byte of a colour. Told the opposite byte order, it keeps the low one."""
    bands, order = layout[1].upper(), sys.byteorder[0].upper() if layout[2] == "N" else layout[2]
    if bands == "LA":
        return _decoded_as(data, name, "RGBA").view(">u2")
    values = np.left_shift(_decoded_as(data, name, f"{bands};16{order}"), 8, dtype=np.uint16)
    if exact or values[..., :3].max() < _SURELY_16_BITS << 8:
        values |= _decoded_as(data, name, f"{bands};16{'L' if order == 'B' else 'B'}")
    return values[..., :3] if bands == "RGBX" else values


def _decoded_as(data: bytes, name: str, layout: str) -> np.ndarray:
    image = open_photo(data, name)
    assert isinstance(image, ImageFile.ImageFile)
    image.tile = [
        tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)
        for tile in image.tile
    ]
    return np.asarray(image)
