"""The arrays of a tracks file that describe its photos and cameras."""

import math
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from resfm_cli.formats.camera_checks import camera_from_matrix, checked_camera, supported
from resfm_cli.formats.names import check_names
from resfm_cli.formats.npz import Npz
from resfm_cli.scene.camera import CAMERA_MODELS, Camera, FocalSource
from resfm_cli.scene.photo import Photo, PhotoSet, RigSlot
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Arrays
from resfm_cli.util.limits import MAX_PHOTOS
from resfm_cli.util.reading import quoted, require

_PARAM_COLUMNS = 12
_NO_GPS, _NO_OFFSET = (math.nan,) * 3, (math.nan,) * 7


def photo_set_arrays(photo_set: PhotoSet) -> Arrays:
    photos, cameras = photo_set.photos, photo_set.cameras
    params = np.zeros((len(cameras), _PARAM_COLUMNS))
    for row, camera in zip(params, cameras, strict=True):
        row[: len(camera.params)] = camera.params
    return {
        "names": np.array(photo_set.names, str),
        "camera": photo_set.camera_index.astype(np.int32),
        "orientation": np.array([photo.orientation for photo in photos], np.int32),
        "gps": np.array([photo.gps or _NO_GPS for photo in photos], np.float64).reshape(-1, 3),
        "copy_names": np.array([name for photo in photos for name in photo.copies], str),
        "copy_of": np.array([index for index, photo in enumerate(photos) for _ in photo.copies], np.int32),
        "camera_model": np.array([camera.model for camera in cameras], str),
        "camera_size": np.array([(c.width, c.height) for c in cameras], np.int32).reshape(-1, 2),
        "camera_params": params,
        "focal_source": np.array([camera.focal_source for camera in cameras], str),
        "lens": np.array([camera.lens for camera in cameras], str),
        **(_rig_arrays([photo.rig_slot for photo in photos]) if photo_set.has_rig else {}),
    }


def read_photo_set(file: Npz) -> PhotoSet:
    cameras = _read_cameras(file)
    camera = file.load("camera", "whole numbers", file.rows("camera", MAX_PHOTOS)).tolist()
    require(
        all(0 <= index < len(cameras) for index in camera), f"`camera` goes past the {len(cameras)} cameras"
    )
    photo_set = PhotoSet(_read_photos(file, camera), cameras)
    return photo_set.with_rig_slots(_read_rig_slots(file, camera)) if "rig_slot" in file else photo_set


def photo_set_from_matrix(file: Npz, tracks: Tracks) -> PhotoSet:
    """For a file that has only `K`: one camera, large enough for the observations."""
    require("K" in file, "it has neither cameras nor a matrix `K`")
    camera = camera_from_matrix(file.load("K", "numbers", 3, 3))
    extent = np.maximum(tracks.xy.max(axis=0, initial=1), 2 * np.array(camera.principal_point))
    count = file.rows("names", MAX_PHOTOS) if "names" in file else int(tracks.image.max(initial=-1)) + 1
    require(count <= MAX_PHOTOS, f"`image` counts {count:,} photos, over the limit of {MAX_PHOTOS:,}")
    sized = checked_camera(camera.model, math.ceil(extent[0]), math.ceil(extent[1]), camera.params)
    return PhotoSet(_read_photos(file, [0] * count), (sized,))


def _optional(file: Npz, name: str, content: str, default: Any, *shape: int) -> list[Any]:
    return file.load(name, content, *shape).tolist() if name in file else [default] * shape[0]


def _read_cameras(file: Npz) -> tuple[Camera, ...]:
    count = file.rows("camera_model", MAX_PHOTOS)
    columns = min(max(file.shape("camera_params")[1:], default=_PARAM_COLUMNS), _PARAM_COLUMNS)
    cameras = []
    for model, size, params, source, lens in zip(
        file.load("camera_model", "text", count).tolist(),
        file.load("camera_size", "whole numbers", count, 2).tolist(),
        file.load("camera_params", "numbers", count, columns).tolist(),
        _optional(file, "focal_source", "text", "intrinsics", count),
        _optional(file, "lens", "text", "", count),
        strict=True,
    ):
        require(source in get_args(FocalSource), f"{quoted(source)} is not a `focal_source`")
        used = params[: CAMERA_MODELS[model].param_count] if model in CAMERA_MODELS else params
        camera = supported(checked_camera(model, size[0], size[1], used))
        cameras.append(replace(camera, focal_source=source, lens=lens))
    return tuple(cameras)


def _read_photos(file: Npz, camera: list[int]) -> tuple[Photo, ...]:
    count = len(camera)
    names = (
        file.load("names", "text", count).tolist() if "names" in file else [f"{i:05}" for i in range(count)]
    )
    orientation = _optional(file, "orientation", "whole numbers", 1, count)
    require(all(1 <= value <= 8 for value in orientation), "`orientation` must be from 1 to 8")
    gps = [_fix(*row) for row in _optional(file, "gps", "numbers", _NO_GPS, count, 3)]
    copies = _read_copies(file, count)
    check_names(names + [name for own in copies for name in own])
    return tuple(map(Photo, names, camera, orientation, gps, map(tuple, copies)))


def _rig_arrays(slots: list[RigSlot | None]) -> Arrays:
    return {
        "rig_slot": np.array([(s.rig, s.sensor, s.frame) if s else (-1, -1, -1) for s in slots], np.int32),
        "cam_from_rig": np.array([(slot and slot.cam_from_rig) or _NO_OFFSET for slot in slots], np.float64),
    }


def _read_rig_slots(file: Npz, camera: list[int]) -> list[RigSlot | None]:
    places = file.load("rig_slot", "whole numbers", len(camera), 3).tolist()
    offsets = _optional(file, "cam_from_rig", "numbers", _NO_OFFSET, len(camera), 7)
    slots = [
        RigSlot(rig, sensor, frame, None if math.isnan(offset[0]) else tuple(offset)) if rig >= 0 else None
        for (rig, sensor, frame), offset in zip(places, offsets, strict=True)
    ]
    rigged = [slot for slot in slots if slot]
    for offset in {slot.cam_from_rig for slot in rigged if slot.cam_from_rig}:
        usable = abs(math.hypot(*offset[:4]) - 1) < 0.02 and math.hypot(*offset[4:]) < 1e6
        require(usable, "`cam_from_rig` is not a unit quaternion and a translation")
    uses = {(index, slot and replace(slot, frame=0)) for index, slot in zip(camera, slots, strict=True)}
    sensors = [(slot.rig, slot.sensor) for _, slot in uses if slot]
    one_each = len(uses) == len(set(camera)) and len(sensors) == len(set(sensors))
    require(one_each, "each camera of a rig needs a `camera` of its own, and one `cam_from_rig`")
    require(len(set(rigged)) == len(rigged), "`rig_slot` has two photos of one camera in one frame")
    in_one_rig = len({slot.frame for slot in rigged}) == len({(slot.frame, slot.rig) for slot in rigged})
    require(in_one_rig, "`rig_slot` has a frame in two rigs")
    return slots


def _fix(north: float, east: float, altitude: float) -> tuple[float, float, float] | None:
    if math.isnan(north) or math.isnan(east):
        return None
    require(abs(north) <= 90 and abs(east) <= 180 and not math.isinf(altitude), "`gps` is out of range")
    return float(north), float(east), float(altitude)


def _read_copies(file: Npz, photo_count: int) -> list[list[str]]:
    copies: list[list[str]] = [[] for _ in range(photo_count)]
    if "copy_names" in file:
        count = file.rows("copy_names", MAX_PHOTOS)
        names, originals = (
            file.load("copy_names", "text", count),
            file.load("copy_of", "whole numbers", count),
        )
        for name, original in zip(names.tolist(), originals.tolist(), strict=True):
            require(0 <= original < photo_count, f"`copy_of` goes past the {photo_count} photos")
            copies[original].append(name)
    return copies
