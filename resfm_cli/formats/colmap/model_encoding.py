"""A Model as the bytes of COLMAP's binary files."""

import struct

import numpy as np

from resfm_cli.formats.camera_checks import id_of_model
from resfm_cli.formats.colmap.model_binary import KEYPOINT, POINT, TRACK_ELEMENT
from resfm_cli.formats.colmap.model_numbering import own_numbering
from resfm_cli.formats.colmap.model_records import CAMERA_SENSOR
from resfm_cli.geometry.poses import to_quaternion
from resfm_cli.scene.model import Model
from resfm_cli.scene.numbering import FrameIds, Numbering
from resfm_cli.util.arrays import starts_of

_GREY = 128
_NO_POINT = -1
_NO_ERROR = -1.0  # COLMAP's mark for an error that is not known.


def encode_model(model: Model, with_errors: bool = True) -> dict[str, bytes]:
    """Each file's content, by its name."""
    numbering = model.numbering or own_numbering(model.photo_set, model.observations)
    poses = np.column_stack([to_quaternion(model.poses.rotation), model.poses.translation]).tolist()
    files = {
        "cameras.bin": _cameras(model, numbering),
        "images.bin": _images(model, numbering, poses),
        "points3D.bin": _points(model, numbering, with_errors),
    }
    if numbering.frames:
        files |= _rigs_and_frames(model, numbering, numbering.frames, poses)
    return files


def _cameras(model: Model, numbering: Numbering) -> bytes:
    parts = [struct.pack("<Q", len(model.photo_set.cameras))]
    for camera_id, camera in zip(numbering.cameras, model.photo_set.cameras, strict=True):
        parts.append(struct.pack("<IiQQ", camera_id, id_of_model(camera.model), camera.width, camera.height))
        parts.append(struct.pack(f"<{len(camera.params)}d", *camera.params))
    return b"".join(parts)


def _images(model: Model, numbering: Numbering, poses: list[list[float]]) -> bytes:
    counts = np.array([len(xy) for xy in numbering.keypoints], np.int64)
    photos, starts, seen = model.photo_set.photos, starts_of(counts), model.observations
    keypoints = np.empty(counts.sum(), KEYPOINT)
    keypoints["xy"] = np.concatenate([np.empty((0, 2), np.float32), *numbering.keypoints])
    keypoints["point_id"] = _NO_POINT
    keypoints["point_id"][starts[seen.image] + numbering.keypoint] = seen.track + 1
    entries = [
        (numbering.images[i], i, photo.name, keypoints[starts[i] : starts[i] + counts[i]])
        for i, photo in enumerate(photos)
    ]
    copies = [(i, name) for i, photo in enumerate(photos) for name in photo.copies]
    next_id = max(numbering.images, default=0) + 1
    entries += [(image_id, i, name, keypoints[:0]) for image_id, (i, name) in enumerate(copies, next_id)]
    parts = [struct.pack("<Q", len(entries))]
    for image_id, index, name, own in entries:
        parts.append(struct.pack("<I7dI", image_id, *poses[index], numbering.cameras[photos[index].camera]))
        parts += (name.encode("utf-8", "surrogateescape"), struct.pack("<xQ", len(own)), own.tobytes())
    return b"".join(parts)


def _rigs_and_frames(
    model: Model, numbering: Numbering, frames: list[FrameIds], poses: list[list[float]]
) -> dict[str, bytes]:
    """Each rig is one camera and each frame one photo, so that a frame's pose is its photo's."""
    rigs, records = {}, []
    for ids, image_id, photo, pose in zip(
        frames, numbering.images, model.photo_set.photos, poses, strict=True
    ):
        sensor = CAMERA_SENSOR, numbering.cameras[photo.camera]
        rigs[ids.rig] = struct.pack("<IIiI", ids.rig, 1, *sensor)
        records.append(struct.pack("<II7dIiIQ", ids.frame, ids.rig, *pose, 1, *sensor, image_id))
    return {
        "rigs.bin": b"".join([struct.pack("<Q", len(rigs)), *rigs.values()]),
        "frames.bin": b"".join([struct.pack("<Q", len(records)), *records]),
    }


def _points(model: Model, numbering: Numbering, with_errors: bool) -> bytes:
    count = len(model.points)
    lengths = np.bincount(model.observations.track, minlength=count)
    table = np.empty(count, POINT)
    table["id"] = np.arange(1, count + 1)
    table["xyz"] = model.points
    table["rgb"] = _GREY if model.colors is None else model.colors
    table["error"] = np.nan_to_num(model.point_errors_px, posinf=_NO_ERROR) if with_errors else _NO_ERROR
    table["length"] = lengths
    elements = np.empty(len(model.observations), TRACK_ELEMENT)
    elements["image_id"] = np.array(numbering.images, np.uint32)[model.observations.image]
    elements["keypoint"] = numbering.keypoint

    # In the file, each point's fixed part is followed by its track.
    run_bytes = np.column_stack([np.full(count, POINT.itemsize), lengths * TRACK_ELEMENT.itemsize])
    is_fixed = np.repeat(np.tile([True, False], count), run_bytes.ravel())
    body = np.empty(len(is_fixed), np.uint8)
    body[is_fixed] = table.view(np.uint8)
    body[~is_fixed] = elements.view(np.uint8)
    return b"".join([struct.pack("<Q", count), body.data])
