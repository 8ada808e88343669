"""A Model as the bytes of COLMAP's binary files."""

import io
import struct
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from resfm_cli.formats.camera_checks import id_of_model
from resfm_cli.formats.colmap.model_binary import KEYPOINT, POINT, TRACK_ELEMENT
from resfm_cli.formats.colmap.model_numbering import own_numbering
from resfm_cli.formats.colmap.model_records import CAMERA_SENSOR
from resfm_cli.geometry.poses import Poses, to_quaternion
from resfm_cli.scene.model import Model
from resfm_cli.scene.numbering import FrameIds, Numbering
from resfm_cli.util.arrays import Bytes, starts_of

_POINTS_IN_A_BLOCK = 20_000
_GREY = 128
_NO_POINT = -1
_NO_ERROR = -1.0  # COLMAP's mark for an error that is not known.


def encode_model(model: Model, with_errors: bool = True) -> dict[str, bytes]:
    """Each file's content, by its name."""
    numbering = model.numbering or own_numbering(model.photo_set, model.observations)
    files = {
        "cameras.bin": _cameras(model, numbering),
        "images.bin": _images(model, numbering, _rows(model.poses)),
        "points3D.bin": _points(model, numbering, with_errors),
    }
    if numbering.frames:
        files |= _rigs_and_frames(model, numbering, numbering.frames)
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
    entries += [(*copy, keypoints[:0]) for copy in _copies(model, numbering)]
    parts: list[bytes | memoryview] = [struct.pack("<Q", len(entries))]
    for image_id, index, name, own in entries:
        parts.append(struct.pack("<I7dI", image_id, *poses[index], numbering.cameras[photos[index].camera]))
        parts += (name.encode("utf-8", "surrogateescape"), struct.pack("<xQ", len(own)), own.data)
    return b"".join(parts)


def _rigs_and_frames(model: Model, numbering: Numbering, frames: list[FrameIds]) -> dict[str, bytes]:
    """A copy of a photo is a frame of its own."""
    photos = model.photo_set.photos
    offsets, mounted = numbering.offsets or (Poses.identity(len(photos)), np.zeros(len(photos), bool))
    cam_from_rig, rig_from_world = _rows(offsets), _rows(offsets.inverse().after(model.poses))
    sensors = [struct.pack("<iI", CAMERA_SENSOR, numbering.cameras[photo.camera]) for photo in photos]
    references: dict[int, bytes] = {}
    others: dict[int, dict[bytes, bytes]] = defaultdict(dict)
    members: dict[FrameIds, list[tuple[int, int]]] = defaultdict(list)
    for index, ids in enumerate(frames):
        members[ids].append((index, numbering.images[index]))
        if mounted[index]:
            others[ids.rig][sensors[index]] = sensors[index] + struct.pack("<B7d", 1, *cam_from_rig[index])
        else:
            references[ids.rig] = sensors[index]
    # Readers know a copy by its very pose, so its frame repeats the original's to the last bit.
    rows = {ids: rig_from_world[own[0][0]] for ids, own in members.items()}
    for frame, (image_id, index, _) in enumerate(_copies(model, numbering), max(frames).frame + 1):
        ids = FrameIds(frame, frames[index].rig)
        members[ids], rows[ids] = [(index, image_id)], rows[frames[index]]
    rigs = [struct.pack("<Q", len(references))]
    for rig, reference in references.items():
        rigs += (struct.pack("<II", rig, 1 + len(others[rig])), reference, *others[rig].values())
    records = [struct.pack("<Q", len(members))]
    for ids, own in members.items():
        records.append(struct.pack("<II7dI", *ids, *rows[ids], len(own)))
        records += (sensors[index] + struct.pack("<Q", image_id) for index, image_id in own)
    return {"rigs.bin": b"".join(rigs), "frames.bin": b"".join(records)}


def _copies(model: Model, numbering: Numbering) -> list[tuple[int, int, str]]:
    """Each one's id, its original and its name."""
    copies = [(i, name) for i, photo in enumerate(model.photo_set.photos) for name in photo.copies]
    return [(image_id, *copy) for image_id, copy in enumerate(copies, max(numbering.images, default=0) + 1)]


def _rows(poses: Poses) -> list[list[float]]:
    return np.column_stack([to_quaternion(poses.rotation), poses.translation]).tolist()


def _points(model: Model, numbering: Numbering, with_errors: bool) -> bytes:
    """In blocks, since the temporaries of a million points would be a run's peak of memory."""
    count, seen = len(model.points), model.observations
    lengths, image_ids = np.bincount(seen.track, minlength=count), np.array(numbering.images, np.uint32)
    errors = np.nan_to_num(model.point_errors_px, posinf=_NO_ERROR) if with_errors else None
    stream, row = io.BytesIO(), 0
    stream.write(struct.pack("<Q", count))
    for start in range(0, count, _POINTS_IN_A_BLOCK):
        block = slice(start, start + _POINTS_IN_A_BLOCK)
        table = np.empty(len(lengths[block]), POINT)
        table["id"] = start + 1 + np.arange(len(table))
        table["xyz"] = model.points[block]
        table["rgb"] = _GREY if model.colors is None else model.colors[block]
        table["error"] = _NO_ERROR if errors is None else errors[block]
        table["length"] = lengths[block]
        rows = slice(row, row := row + lengths[block].sum())
        elements = np.empty(rows.stop - rows.start, TRACK_ELEMENT)
        elements["image_id"], elements["keypoint"] = image_ids[seen.image[rows]], numbering.keypoint[rows]
        stream.write(_interleaved(table, elements).data)
    return stream.getvalue()


def _interleaved(table: NDArray[np.void], elements: NDArray[np.void]) -> Bytes:
    """In the file, each point's fixed part is followed by its track."""
    track_bytes = table["length"].astype(np.int64) * TRACK_ELEMENT.itemsize
    run_bytes = np.column_stack([np.full(len(table), POINT.itemsize), track_bytes])
    is_fixed = np.repeat(np.tile([True, False], len(table)), run_bytes.ravel())
    body = np.empty(len(is_fixed), np.uint8)
    body[is_fixed] = table.view(np.uint8)
    body[~is_fixed] = elements.view(np.uint8)
    return body
