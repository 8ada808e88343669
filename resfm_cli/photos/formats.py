"""Telling files apart by name and by their first bytes, and opening a photo without decoding it."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from resfm_cli.scene.photo import Skipped
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_PHOTO_PIXELS

PHOTO_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".tif", ".tiff", ".webp", ".bmp", ".gif"),
    *(".heic", ".heif", ".hif", ".avif", ".ppm", ".pgm", ".pnm", ".jp2", ".jxl", ".exr"),
}
RAW_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".gpr", ".iiq", ".mrw", ".nef"),
    *(".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
}
VIDEO_SUFFIXES = {
    *(".3gp", ".avi", ".flv", ".m2ts", ".m4v", ".mkv", ".mov"),
    *(".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".ts", ".webm", ".wmv"),
}
HEAD_BYTES = 16
MAX_PHOTO_BYTES = 8 * MAX_PHOTO_PIXELS  # Four channels of 16 bits, uncompressed.

# Only these of Pillow's readers ever see a file: others run outside programs.
_SIGNATURES = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "BMP": (b"BM",),
    "GIF": (b"GIF8",),
    "PPM": (b"P2", b"P3", b"P5", b"P6"),
    "JPEG2000": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "EXR": (b"v/1\x01",),
}
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")

# Pillow's own limit is below ours, and it warns on stderr of flaws that are handled here.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PHOTO_PIXELS)
warnings.filterwarnings("ignore", module=r"PIL\.")
logging.getLogger("PIL").addHandler(logging.NullHandler())


class UnreadablePhoto(InputError):
    """One photo cannot be used; a run can go on without it."""

    def __init__(self, skipped: Skipped) -> None:
        super().__init__(skipped)  # Keeps the error intact on its way back from a worker.
        self.skipped = skipped

    def __str__(self) -> str:
        return f"{printable(self.skipped.name)}: {self.skipped.reason}; {self.skipped.remedy}"


def unreadable(name: str, reason: str, remedy: str = "copy it again from its source") -> UnreadablePhoto:
    return UnreadablePhoto(Skipped(name, reason, remedy))


def printable(name: str | Path) -> str:
    """A name on one line, with control characters and bytes that are not UTF-8 as escapes."""
    return "".join(
        ascii(letter)[1:-1] if letter < " " or "\ud800" <= letter <= "\udfff" else letter
        for letter in str(name)
    )


def photo_format(head: bytes) -> str | None:
    """Pillow's name for the format of a file that begins with these bytes."""
    if head[4:8] == b"ftyp":
        brand = head[8:12]
        return "AVIF" if brand in (b"avif", b"avis") else "HEIF" if brand in _HEIF_BRANDS else None
    if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
        return "WEBP"
    return next((name for name, starts in _SIGNATURES.items() if head.startswith(starts)), None)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong with one photo into `UnreadablePhoto`."""
    try:
        yield
    except (UnreadablePhoto, ImportError):
        raise
    except Image.DecompressionBombError:
        raise _too_large(name) from None
    except MemoryError:
        raise unreadable(name, "there is not enough memory to decode it", "shrink it") from None
    except Exception as error:  # Decoders raise nearly every kind of error on damaged data.
        if isinstance(error, OSError) and error.strerror:
            reason = f"it cannot be read ({error.strerror})"
            raise unreadable(name, reason, "check its permissions, or where it links to") from error
        raise unreadable(name, "it is damaged or cut short") from error


def read_file(path: Path, name: str) -> bytes:
    with reading(name):
        if path.stat().st_size > MAX_PHOTO_BYTES:
            raise unreadable(name, f"it is over the limit of {MAX_PHOTO_BYTES / 1e9:g} GB", "shrink it")
        if not path.is_file():
            raise unreadable(name, "it is not a file")
        return path.read_bytes()


def open_photo(data: bytes, name: str) -> Image.Image:
    """Parse the header only. Call this, and use the result, inside `reading`."""
    if not data:
        raise unreadable(name, "it is empty")
    kind = photo_format(data[:HEAD_BYTES])
    if kind is None:
        raise unreadable(name, "it is not a photo in a known format", "save it as JPEG or PNG")
    try:
        image = (
            _open_exr(data, name) if kind == "EXR" else Image.open(io.BytesIO(data), formats=_readers(kind))
        )
    except UnidentifiedImageError:
        reason = f"it is damaged, or a kind of {kind} that cannot be decoded"
        raise unreadable(name, reason, "copy it again, or save it as JPEG or PNG") from None
    if image.width * image.height > MAX_PHOTO_PIXELS:
        raise _too_large(name)
    if min(image.size) < 1:
        raise unreadable(name, "it has no pixels")
    return image


def stored_size(image: Image.Image) -> tuple[int, int]:
    """Width and height as stored. For a TIFF, Pillow gives them as shown."""
    tags = getattr(image, "tag_v2", None)
    return (tags[256], tags[257]) if tags else image.size


def _open_exr(data: bytes, name: str) -> Image.Image:
    from resfm_cli.photos.deep.exr import ExrImage

    return ExrImage(data, name)


@cache
def _readers(kind: str) -> list[str]:
    if kind == "HEIF":
        import pillow_heif

        pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
    Image.preinit()
    if kind not in Image.OPEN:
        Image.init()
    return [kind] if kind in Image.OPEN else []


def _too_large(name: str) -> UnreadablePhoto:
    return unreadable(name, f"it is over the limit of {MAX_PHOTO_PIXELS // 10**6} megapixels", "shrink it")
