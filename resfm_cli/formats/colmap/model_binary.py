"""Parsing COLMAP's binary model files."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from resfm_cli.formats.camera_checks import checked_camera, model_with_id
from resfm_cli.formats.colmap.model_records import Fields, ImageRecord, PointRecords
from resfm_cli.scene.camera import Camera
from resfm_cli.util.reading import FormatError, require

KEYPOINT = np.dtype([("xy", "<f8", 2), ("point_id", "<i8")])  # -1 when it observes no point.
POINT = np.dtype([("id", "<i8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("length", "<u8")])
TRACK_ELEMENT = np.dtype([("image_id", "<u4"), ("keypoint", "<u4")])  # `length` of them follow a point.
_CUT_SHORT = "it is cut short"


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

    def skip(self, size: int) -> int:
        """Move on, and return the offset before."""
        require(size <= len(self.data) - self.offset, _CUT_SHORT)
        self.offset += size
        return self.offset - size

    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self.data, self.skip(struct.calcsize(f"<{layout}")))

    def array(self, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        return np.frombuffer(self.data, dtype, count, self.skip(count * dtype.itemsize))

    def name(self) -> str:
        end = self.data.find(0, self.offset)
        require(end >= 0, _CUT_SHORT)
        return self.data[self.skip(end + 1 - self.offset) : end].decode("utf-8", "surrogateescape")

    def count(self, least_bytes: int) -> int:
        (count,) = self.take("Q")
        require(count * least_bytes <= len(self.data), f"it claims {count:,} entries, more than it can hold")
        return count

    def records(self, least_bytes: int) -> Iterator["_Cursor"]:
        for _ in range(self.count(least_bytes)):
            yield self
        self.finish()

    def finish(self) -> None:
        require(self.offset == len(self.data), "it goes on after its last entry")


def records(data: bytes) -> Iterator[Fields]:
    """Each record of a rigs or frames file."""
    return _Cursor(data).records(least_bytes=8)


def cameras(data: bytes) -> Iterator[tuple[int, Camera]]:
    for cursor in _Cursor(data).records(least_bytes=40):
        camera_id, model_id, width, height = cursor.take("IiQQ")
        model, param_count = model_with_id(model_id)
        yield camera_id, checked_camera(model, width, height, cursor.take("d" * param_count))


def images(data: bytes) -> Iterator[ImageRecord]:
    for cursor in _Cursor(data).records(least_bytes=73):
        image_id, *pose, camera_id = cursor.take("IdddddddI")
        name = cursor.name()
        keypoints = cursor.array(KEYPOINT, cursor.take("Q")[0])
        observing = keypoints["point_id"] != -1
        xy, point_ids = keypoints["xy"][observing], keypoints["point_id"][observing]
        yield ImageRecord(image_id, tuple(pose), camera_id, name, xy, point_ids)


def points(data: bytes) -> PointRecords:
    cursor = _Cursor(data or bytes(8))  # An emptied file holds no points.
    count = cursor.count(POINT.itemsize)
    # Each record's place follows from the length of the one before, so this loop has to be.
    length_at, point_size, element_size = (
        struct.Struct("<Q").unpack_from,
        POINT.itemsize,
        TRACK_ELEMENT.itemsize,
    )
    offset, fixed_parts = cursor.offset, bytearray()
    try:
        for _ in range(count):
            end = offset + point_size
            fixed_parts += data[offset:end]
            offset = end + element_size * length_at(data, end - 8)[0]
    except (struct.error, OverflowError):
        raise FormatError(_CUT_SHORT) from None
    cursor.skip(offset - cursor.offset)
    cursor.finish()
    table = np.frombuffer(fixed_parts, POINT)
    return PointRecords(table["id"], table["xyz"], table["rgb"])
