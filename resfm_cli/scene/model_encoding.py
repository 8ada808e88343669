"""A Model as the bytes of COLMAP's binary files. Every id is the index plus one."""

import struct

import numpy as np

from resfm_cli.scene.arrays import Ints, starts_of
from resfm_cli.scene.camera_checks import id_of_model
from resfm_cli.scene.model import Model
from resfm_cli.scene.model_binary import KEYPOINT, POINT, TRACK_ELEMENT
from resfm_cli.scene.poses import to_quaternion

_GREY = 128
_NO_ERROR = -1.0  # COLMAP's mark for an error that is not known.


def encode_model(model: Model, with_errors: bool = True) -> dict[str, bytes]:
    """Each file's content, by its name."""
    image = model.observations.image
    counts = np.bincount(image, minlength=len(model.album))
    # A stable sort of 16-bit keys is a radix sort, several times quicker.
    by_photo = np.argsort(image.astype(np.uint16) if len(counts) <= 65536 else image, kind="stable")
    keypoint = np.empty(len(image), np.uint32)
    keypoint[by_photo] = np.arange(len(image)) - np.repeat(starts_of(counts), counts)
    return {
        "cameras.bin": _cameras(model),
        "images.bin": _images(model, by_photo, counts),
        "points3D.bin": _points(model, keypoint, with_errors),
    }


def _cameras(model: Model) -> bytes:
    parts = [struct.pack("<Q", len(model.album.cameras))]
    for camera_id, camera in enumerate(model.album.cameras, 1):
        parts.append(struct.pack("<IiQQ", camera_id, id_of_model(camera.model), camera.width, camera.height))
        parts.append(struct.pack(f"<{len(camera.params)}d", *camera.params))
    return b"".join(parts)


def _images(model: Model, by_photo: Ints, counts: Ints) -> bytes:
    keypoints = np.empty(len(by_photo), KEYPOINT)
    keypoints["xy"] = model.observations.xy.take(by_photo, axis=0)
    keypoints["point_id"] = model.observations.track[by_photo] + 1
    poses = np.column_stack([to_quaternion(model.poses.rotation), model.poses.translation]).tolist()
    photos, starts = model.album.photos, starts_of(counts)
    entries = [
        (i, photo.name, keypoints[starts[i] : starts[i] + counts[i]]) for i, photo in enumerate(photos)
    ]
    entries += [(i, name, keypoints[:0]) for i, photo in enumerate(photos) for name in photo.copies]
    parts = [struct.pack("<Q", len(entries))]
    for image_id, (index, name, own) in enumerate(entries, 1):
        parts.append(struct.pack("<I7dI", image_id, *poses[index], photos[index].camera + 1))
        parts += (name.encode("utf-8", "surrogateescape"), struct.pack("<xQ", len(own)), own.tobytes())
    return b"".join(parts)


def _points(model: Model, keypoint: Ints, with_errors: bool) -> bytes:
    count = len(model.points)
    lengths = np.bincount(model.observations.track, minlength=count)
    table = np.empty(count, POINT)
    table["id"] = np.arange(1, count + 1)
    table["xyz"] = model.points
    table["rgb"] = _GREY if model.colors is None else model.colors
    table["error"] = np.nan_to_num(model.point_errors_px, posinf=_NO_ERROR) if with_errors else _NO_ERROR
    table["length"] = lengths
    elements = np.empty(len(keypoint), TRACK_ELEMENT)
    elements["image_id"] = model.observations.image + 1
    elements["keypoint"] = keypoint

    # In the file, each point's fixed part is followed by its track.
    run_bytes = np.column_stack([np.full(count, POINT.itemsize), lengths * TRACK_ELEMENT.itemsize])
    is_fixed = np.repeat(np.tile([True, False], count), run_bytes.ravel())
    body = np.empty(len(is_fixed), np.uint8)
    body[is_fixed] = table.view(np.uint8)
    body[~is_fixed] = elements.view(np.uint8)
    return b"".join([struct.pack("<Q", count), body.data])
