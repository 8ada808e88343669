"""What can be learnt of one file without decoding its pixels."""

import hashlib
import struct
from dataclasses import dataclass
from pathlib import Path

from PIL import Image
from PIL.ExifTags import Base

from resfm_cli.photos import formats
from resfm_cli.photos.exif import Tags, read_tags
from resfm_cli.photos.formats import UnreadablePhoto, reading, unreadable
from resfm_cli.photos.panoramas import UNSTITCHED_VIDEO_SUFFIXES, Sign, panorama_sign, unstitched
from resfm_cli.photos.pixels import with_end_marker
from resfm_cli.scene.photo import Skipped

MIN_SIDE = 16


@dataclass(frozen=True)
class Header:
    name: str
    digest: str
    size: tuple[int, int]  # Stored width and height.
    tags: Tags
    panorama: Sign = Sign.NONE


def inspect_file(root: Path, name: str) -> Header | Skipped | None:
    """A photo's header, or why it is unusable; None for a file that does not claim to be a photo."""
    path = root / name
    suffix, kind = path.suffix.lower(), None
    if suffix in UNSTITCHED_VIDEO_SUFFIXES:
        return unstitched(name).skipped
    try:
        with reading(name):
            with path.open("rb") as file:
                head = file.read(formats.HEAD_BYTES)
            kind = formats.photo_format(head)
            if _is_raw(head) or (suffix in formats.RAW_SUFFIXES and kind in (None, "TIFF")):
                return _raw(name)
            if kind is None and suffix not in formats.PHOTO_SUFFIXES:
                return None
            header = _read_header(formats.read_file(path, name), name)
    except UnreadablePhoto as error:
        # Any text may begin with the two letters that mark a BMP or PPM.
        claims = suffix in formats.PHOTO_SUFFIXES or kind not in (None, "BMP", "PPM")
        return error.skipped if claims else None
    if formats.printable(name) != name:
        reason = "its name is not UTF-8 text or holds control characters, so a model cannot store it"
        return Skipped(name, reason, "rename it")
    return header


def _read_header(data: bytes, name: str) -> Header | Skipped:
    image = formats.open_photo(data, name)
    if Base.DNGVersion in getattr(image, "tag_v2", ()):
        return _raw(name)
    width, height = size = formats.stored_size(image)
    if min(size) < MIN_SIDE:
        return Skipped(name, f"it has only {width}×{height} pixels", "use the photo at its full size")
    if image.format == "JPEG":
        with_end_marker(image, name)
    elif image.format == "PNG":
        _walk_png(image, data, name)
    tags = read_tags(image)
    digest = hashlib.sha256(data).hexdigest()
    return Header(name, digest, size, tags, panorama_sign(image, tags, data, name))


def _walk_png(image: Image.Image, data: bytes, name: str) -> None:
    """Check that the chunks reach their end, and pick up EXIF that follows the pixels."""
    offset = 8
    while offset + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, offset)
        if kind == b"IEND":
            return
        if kind == b"eXIf":
            image.info.setdefault("exif", data[offset + 8 : offset + 8 + length])
        offset += length + 12
    raise unreadable(name, "it is cut short")


def _is_raw(head: bytes) -> bool:
    canon = head[4:12] == b"ftypcrx " or (head.startswith(b"II*\0") and head[8:11] == b"CR\x02")
    return canon or head.startswith((b"FUJIFILMCCD-RAW", b"IIRO", b"IIU\0"))


def _raw(name: str) -> Skipped:
    remedy = "unless its JPEG is here too, export it as JPEG or TIFF with darktable or RawTherapee"
    return Skipped(name, "it is a camera RAW file", remedy)
