"""A starting focal length in pixels, from EXIF where that can be believed."""

import math
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from PIL import Image
from PIL.ExifTags import IFD, Base

from resfm_cli.photos.exif import Tags

# Focal length over the long side: lenses of about 8 to 600 mm on 35 mm film.
_PLAUSIBLE = (0.22, 17.0)
# The shapes that cameras and phones save. Any other was cropped later.
_NATIVE_ASPECTS = (1, 8 / 7, 5 / 4, 4 / 3, 3 / 2, 16 / 10, 16 / 9, 17 / 9, 2, 19.5 / 9, 20 / 9)
_ASPECT_TOLERANCE = 0.015
_SLIGHT_ZOOM = 1.05  # EXIF focal lengths are no more exact than this.


def guessed_focal_px(size: tuple[int, int], fisheye: bool) -> float:
    """A normal lens, or a fisheye that sees 180° from corner to corner."""
    return math.hypot(*size) / math.pi if fisheye else 1.2 * max(size)


def exif_focal_px(tags: Tags, size: tuple[int, int], others: Iterable[Tags] = ()) -> float | None:
    """`others` are the tags of the other photos, which may show how the camera records digital zoom."""
    if was_cropped(tags, size):
        return None
    if was_zoomed(tags):
        zoomed = (_by_equivalent(tags, size) or 0) * (_zoom_left_out(tags, others) or 0)
        return zoomed * max(size) if _PLAUSIBLE[0] <= zoomed <= _PLAUSIBLE[1] else None
    # Each gives a share of the long side, which a resize leaves as it is.
    for estimate in (_by_equivalent, _by_sensor):
        share = estimate(tags, size)
        if share and _PLAUSIBLE[0] <= share <= _PLAUSIBLE[1]:
            return share * max(size)
    return None


def was_cropped(tags: Tags, size: tuple[int, int]) -> bool:
    def agrees(aspect: float) -> bool:
        return abs(_aspect(size) / aspect - 1) <= _ASPECT_TOLERANCE

    if tags.recorded_size and not agrees(_aspect(tags.recorded_size)):
        return True
    return not any(map(agrees, _NATIVE_ASPECTS))


def was_zoomed(tags: Tags) -> bool:
    return tags.digital_zoom > _SLIGHT_ZOOM


def _zoom_left_out(tags: Tags, others: Iterable[Tags]) -> float | None:
    """What the 35 mm equivalent must be multiplied by. Some makers count digital zoom in, and some do not."""
    if not tags.focal_35mm:
        return None
    for other in others:
        same_lens = (other.make, other.model, other.focal_mm) == (tags.make, tags.model, tags.focal_mm)
        closer = tags.digital_zoom / other.digital_zoom
        if not (same_lens and other.focal_35mm) or 1 / _SLIGHT_ZOOM <= closer <= _SLIGHT_ZOOM:
            continue
        if other.focal_35mm == tags.focal_35mm:
            return tags.digital_zoom
        if 1 / _SLIGHT_ZOOM <= other.focal_35mm * closer / tags.focal_35mm <= _SLIGHT_ZOOM:
            return 1.0
    return 1.0 if tags.make == "Apple" else None


def _aspect(size: tuple[float, float]) -> float:
    return max(size) / min(size)


def _by_equivalent(tags: Tags, size: tuple[int, int]) -> float | None:
    # The equivalent refers to the sensor's diagonal, and wide formats are the middle of a 4:3 sensor.
    aspect = _aspect(size) if _aspect(size) < 1.55 else 4 / 3
    return tags.focal_35mm and tags.focal_35mm / math.hypot(36, 24) * math.hypot(1, 1 / aspect)


def _by_sensor(tags: Tags, size: tuple[int, int]) -> float | None:
    if not tags.focal_mm:
        return None
    # The resolution belongs to the recorded size, even if the photo has been resized since.
    tagged_mm = max(tags.recorded_size or size) / tags.pixels_per_mm if tags.pixels_per_mm else 0.0
    share = tags.focal_mm / tagged_mm if 3 <= tagged_mm <= 60 else None
    if share and share <= 2:
        return share
    # An editor that updates the size but not the resolution makes any lens look like a long one.
    known_mm = _known_sensor_mm(tags.make, tags.model) if tags.make and tags.model else None
    return tags.focal_mm / known_mm if known_mm else share


@cache
def _known_sensor_mm(make: str, model: str) -> float | None:
    """Look up COLMAP's table of sensor widths. It is only reachable through a file, so it gets a tiny one."""
    from PIL.TiffImagePlugin import IFDRational

    from resfm_cli.util.native import pycolmap

    exif, side, focal_mm = Image.Exif(), 64, 10
    exif[Base.Make], exif[Base.Model] = make[:100], model[:100]
    exif.get_ifd(IFD.Exif)[Base.FocalLength] = IFDRational(focal_mm)
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "probe.jpg")
            Image.new("L", (side, side * 3 // 4)).save(path, exif=exif)
            camera = pycolmap.infer_camera_from_image(path)
    except (OSError, ValueError, RuntimeError):
        return None
    return focal_mm * side / camera.focal_length if camera.has_prior_focal_length else None
