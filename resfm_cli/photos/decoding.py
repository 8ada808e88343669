"""Photos to pixels, always in the stored frame: the EXIF orientation is never applied."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from resfm_cli.photos.exif import read_tags
from resfm_cli.photos.formats import UnreadablePhoto, open_photo, read_file, reading, stored_size, unreadable
from resfm_cli.photos.masking.masks import mask_misfit
from resfm_cli.photos.pixels import as_stored, in_mode, load
from resfm_cli.scene.photo import ToneCurve
from resfm_cli.util.arrays import Bools, Bytes

__all__ = ["Picture", "UnreadablePhoto", "decode_grey", "read_mask", "read_rgb"]


@dataclass(frozen=True)
class Picture:
    """A photo, perhaps reduced. A position in `grey`, times `size` over grey's size, is one in the photo."""

    grey: Bytes  # (rows, columns)
    mask: Bools | None  # Shaped like `grey`; True where the photo is to be used.
    size: tuple[int, int]  # Stored width and height.


def decode_grey(
    photo: bytes, name: str, max_side: int, mask: bytes | None = None, tone: ToneCurve | None = None
) -> Picture:
    """Decode a file's content, and its mask's, to at most `max_side` pixels a side."""
    with reading(name):
        image = open_photo(photo, name)
        size = stored_size(image)
        target = _reduced(size, max_side)
        drawn = None if mask is None else _drawn_mask(mask, image, name)
        image, box = load(image, name, "L", target, tone, rescue=True)
        usable = _merged([drawn, _opaque(image)], target)
        image = in_mode(image, "L")
        return Picture(_resized(image, target, box), usable, size)


def read_rgb(path: Path, max_side: int | None = None, tone: ToneCurve | None = None) -> Bytes:
    """A photo as (rows, columns, 3)."""
    name = str(path)
    with reading(name):
        image = open_photo(read_file(path, name), name)
        target = _reduced(stored_size(image), max_side)
        image, box = load(image, name, "RGB", target, tone)
        image = in_mode(image, "RGB")
        return _resized(image, target, box)


def read_mask(path: Path, mask_path: Path | None) -> Bools | None:
    """Where a photo is to be used, by its alpha and its mask file; None when neither says."""
    name = str(path)
    with reading(name):
        image = open_photo(read_file(path, name), name)
        size = stored_size(image)
        drawn = None if mask_path is None else _drawn_mask(read_file(mask_path, str(mask_path)), image, name)
        alpha = _opaque(load(image, name, "L", size)[0]) if image.has_transparency_data else None
        return _merged([drawn, alpha], size)


def _reduced(size: tuple[int, int], max_side: int | None) -> tuple[int, int]:
    scale = 1.0 if max_side is None else min(max_side / max(size), 1.0)
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def _resized(image: Image.Image, size: tuple[int, int], box: tuple[float, float, float, float]) -> Bytes:
    if box != (0, 0, *size):
        image = image.resize(size, Image.Resampling.BICUBIC, box)
    return np.array(image)


def _above(image: Image.Image, level: int) -> Image.Image:
    return image.point([0] * (level + 1) + [255] * (255 - level))


def _opaque(image: Image.Image) -> Image.Image | None:
    """White where alpha is not 0; None when that is everywhere."""
    if not image.has_transparency_data:
        return None
    alpha = (image if "A" in image.getbands() else image.convert("RGBA")).getchannel("A")
    return _above(alpha, 0) if alpha.histogram()[0] else None


def _drawn_mask(data: bytes, photo: Image.Image, name: str) -> Image.Image:
    """A mask file as black and white, in the photo's stored frame."""
    try:
        with reading(name):
            image = open_photo(data, name)
            black = 127 if image.format == "JPEG" else 0  # Compression leaves noise in the black.
            image = load(image, name, "L", stored_size(image))[0]
            mask, opaque = _above(in_mode(image, "L"), black), _opaque(image)
    except UnreadablePhoto as error:
        reason = f"its mask is unusable: {error.skipped.reason}"
        raise unreadable(name, reason, "save the mask again as PNG") from error
    if opaque is not None:
        mask = Image.composite(mask, opaque, opaque)
    size, orientation = stored_size(photo), read_tags(photo).orientation
    if misfit := mask_misfit(mask.size, size, orientation):
        raise unreadable(name, f"its mask {misfit}", "give the mask the photo's size")
    return mask if mask.size == size else as_stored(mask, orientation)


def _merged(masks: list[Image.Image | None], size: tuple[int, int]) -> Bools | None:
    layers = [np.asarray(mask.resize(size, Image.Resampling.BOX)) > 127 for mask in masks if mask is not None]
    return np.logical_and.reduce(layers) if layers else None
