"""OpenEXR, through its own library: OpenCV 4's wheels turn their reader off, and OpenCV 5's have none."""

import io
import struct
from typing import Any

import numpy as np
import OpenEXR
from PIL import Image

from resfm_cli.photos.formats import unreadable
from resfm_cli.util.arrays import Floats
from resfm_cli.util.limits import MAX_PHOTO_PIXELS

_TILED, _MULTIPART = 0x200, 0x1000  # Flags in the version field.
_MAX_VALUES = 4 * MAX_PHOTO_PIXELS  # The library decodes every channel of every part.
_FINISHED_LAYERS = ("combined", "rgba", "rgb", "beauty", "composite", "image", "finalimage", "color")


class ExrImage(Image.Image):
    """Size and mode from the header, as Pillow has them for other formats. `values` gives the pixels."""

    format = "EXR"

    def __init__(self, data: bytes, name: str) -> None:
        super().__init__()
        _check_whole(data, name)
        file = OpenEXR.File(io.BytesIO(data), header_only=True)
        headers = [part.header for part in file.parts]
        if (
            sum(
                len(each["channels"]) * np.prod(_extent(each["dataWindow"])[1], dtype=float)
                for each in headers
            )
            > _MAX_VALUES
        ):
            raise unreadable(name, "its layers are over the limit of size", "save only its colour")
        found = [(part, names) for part, header in enumerate(headers) if (names := _colour_channels(header))]
        if not found:
            reason = "it has no channels R, G and B, or Y, of one value a pixel"
            raise unreadable(name, reason, "unless it is a depth map, save it as a flat RGB picture")
        self._data, (self._part, self._channels) = data, found[0]
        self._corner, self._size = _extent(headers[self._part]["displayWindow"])
        self._data_corner, data_size = _extent(headers[self._part]["dataWindow"])
        self._mode = ("L", "LA", "RGB", "RGBA")[len(self._channels) - 1]
        self._whole = (self._data_corner, data_size) == (self._corner, self._size)

    def values(self) -> Floats:
        """(rows, columns, channels) of the display window. What the data window leaves out is 0."""
        file = OpenEXR.File(io.BytesIO(self._data), separate_channels=True)
        channels = file.parts[self._part].channels
        stored = np.stack([channels[name].pixels for name in self._channels], axis=2, dtype=np.float32)
        if self._whole:
            return stored
        left, top = np.subtract(self._data_corner, self._corner).tolist()
        shown = np.zeros((self.height, self.width, len(self._channels)), np.float32)
        target, source = shown[max(top, 0) :, max(left, 0) :], stored[max(-top, 0) :, max(-left, 0) :]
        rows, columns, _ = np.minimum(target.shape, source.shape)
        target[:rows, :columns] = source[:rows, :columns]
        return shown


def _extent(window: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    (left, top), (right, bottom) = (corner.tolist() for corner in window)
    return (left, top), (right - left + 1, bottom - top + 1)


def _colour_channels(header: dict[str, Any]) -> list[str]:
    """Those of the plain picture, or of a renderer's finished layer, such as ViewLayer.Combined.R."""
    if header.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
        return []
    names = {each.name for each in header["channels"] if (each.xSampling, each.ySampling) == (1, 1)}
    layers = sorted({name[:-1] for name in names if name.endswith(".R")})
    finished = [layer for layer in layers if layer.split(".")[-2].lower() in _FINISHED_LAYERS]
    for layer, bands in [("", "RGB"), *((layer, "RGB") for layer in finished), ("", "Y")]:
        if {layer + band for band in bands} <= names and (bands == "RGB" or "X" not in names):
            return [layer + band for band in bands + "A" if layer + band in names]
    return []


def _check_whole(data: bytes, name: str) -> None:
    """The last chunk must end inside the file. The library would print its own complaints."""
    (flags,), at = struct.unpack_from("<I", data, 4), 8
    while data[at]:
        while data[at]:  # An attribute: name, type, length and value.
            at = data.index(0, data.index(0, at) + 1) + 1
            at += 4 + struct.unpack_from("<I", data, at)[0]
        if not flags & _MULTIPART:
            break
        at += 1
    at, first, last = at + 1, len(data), 0
    while at < first:  # The table of offsets ends where the first chunk begins.
        (offset,) = struct.unpack_from("<Q", data, at)
        at, first, last = at + 8, min(first, offset), max(last, offset)
    end = last + (20 if flags & _TILED else 8)
    if end <= len(data) and not flags & _MULTIPART:
        end += struct.unpack_from("<I", data, end - 4)[0]
    if first < at or end > len(data):
        raise unreadable(name, "it is cut short")
