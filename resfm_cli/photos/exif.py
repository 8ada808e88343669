"""The EXIF tags that matter here. A tag that makes no sense is left out, and the others are kept."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

_UNIT_MM = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}


@dataclass(frozen=True)
class Tags:
    make: str = ""
    model: str = ""
    orientation: int = 1
    focal_mm: float | None = None
    focal_35mm: float | None = None
    digital_zoom: float = 1.0
    pixels_per_mm: float | None = None  # On the sensor, for a photo of `recorded_size`.
    recorded_size: tuple[float, float] | None = None  # Editors often leave it as the camera wrote it.
    gps: tuple[float, float, float] | None = None
    gps_at_zero: bool = False  # Some devices write 0°, 0° when they have no fix.


def read_tags(image: Image.Image) -> Tags:
    # The base class's method, because the PNG reader's own decodes every pixel.
    exif = _attempt(partial(Image.Image.getexif, image))
    if exif is None:
        return Tags()
    shot = _attempt(partial(exif.get_ifd, IFD.Exif)) or {}

    def value(tag: int) -> Any:
        return _attempt(lambda: shot[tag] if tag in shot else exif.get(tag))

    def positive(tag: int) -> float | None:
        number = _number(value(tag))
        return number if number > 0 else None

    orientation = _number(value(Base.Orientation))
    width, height = positive(Base.ExifImageWidth), positive(Base.ExifImageHeight)
    resolution = positive(Base.FocalPlaneXResolution)
    unit_mm = _UNIT_MM.get(int(positive(Base.FocalPlaneResolutionUnit) or 2))
    position = _attempt(lambda: _position(exif.get_ifd(IFD.GPSInfo)))
    at_zero = position is not None and position[:2] == (0, 0)
    return Tags(
        make=_text(value(Base.Make)),
        model=_text(value(Base.Model)),
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        focal_mm=positive(Base.FocalLength),
        focal_35mm=positive(Base.FocalLengthIn35mmFilm),
        digital_zoom=round(max(positive(Base.DigitalZoomRatio) or 1.0, 1.0), 2),
        pixels_per_mm=resolution / unit_mm if resolution and unit_mm else None,
        recorded_size=(width, height) if width and height else None,
        gps=None if at_zero else position,
        gps_at_zero=at_zero,
    )


def _attempt(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except Exception:  # Pillow parses tags on first use, and fails in many ways on broken ones.
        return None


def _number(value: Any) -> float:
    """NaN for anything but one finite number. Pillow makes NaN of a zero denominator."""
    if isinstance(value, tuple | bytes) and len(value) == 1:
        value = value[0]
    try:
        number = float(value)
    except (TypeError, ValueError, ArithmeticError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def _text(value: Any) -> str:
    if isinstance(value, str):
        value = value.encode("latin-1", "replace")  # Undoes Pillow's decoding.
    try:
        text = value.split(b"\0")[0].decode().strip() if isinstance(value, bytes) else ""
    except UnicodeDecodeError:
        return ""
    return text if text.isprintable() else ""


def _position(gps: Mapping[int, Any]) -> tuple[float, float, float] | None:
    if _text(gps.get(GPS.GPSStatus)) == "V":  # "Void": the receiver had no fix.
        return None
    north = _degrees(gps.get(GPS.GPSLatitude), _text(gps.get(GPS.GPSLatitudeRef)).upper().startswith("S"))
    east = _degrees(gps.get(GPS.GPSLongitude), _text(gps.get(GPS.GPSLongitudeRef)).upper().startswith("W"))
    if not (abs(north) <= 90 and abs(east) <= 180):
        return None
    metres = _number(gps.get(GPS.GPSAltitude))
    return north, east, -abs(metres) if _number(gps.get(GPS.GPSAltitudeRef)) in (1, 3) else metres


def _degrees(value: Any, negative: bool) -> float:
    parts = value if isinstance(value, tuple) and value else (value,)
    degrees = sum(_number(part) / 60**place for place, part in enumerate(parts[:3]))
    return -abs(degrees) if negative else degrees
