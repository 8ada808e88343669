"""COLMAP's rig_config.json: a list of rigs, each a list of cameras."""

import json
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from resfm_cli.formats.camera_checks import checked_camera, supported
from resfm_cli.scene.camera import Camera
from resfm_cli.util.reading import FormatError, quoted, reading, require
from resfm_cli.util.text import read_text, to_float

_MAX_BYTES, _MAX_CAMERAS = 1 << 20, 1000
_MAX_OFFSET_M = 1e6
_ANY_SIZE = (1000, 1000)
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_POSE_KEYS = ("cam_from_rig_rotation", "cam_from_rig_translation")
_LENS_KEYS = ("camera_model_name", "camera_params")
_REMEDY = (
    'It should read like [{"cameras": [{"image_prefix": "a/", "ref_sensor": true}, {"image_prefix": "b/"}]}]'
)


@dataclass(frozen=True)
class RigCamera:
    prefix: str  # Of its photos' names. What follows it names the instant.
    cam_from_rig: tuple[float, ...] | None = None  # qw, qx, qy, qz, then the translation.
    camera: Camera | None = None  # Its size is that of its photos, whatever it says.


Rig = tuple[RigCamera, ...]  # The reference first.


def read_rig_config(path: Path) -> tuple[Rig, ...]:
    text = read_text(path, "rig file", _MAX_BYTES)
    with reading(path, "rig file", _REMEDY):
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise FormatError(f"it is not JSON ({error})") from None
        entries = [content] if isinstance(content, dict) else content
        require(isinstance(entries, list) and entries, "it lists no rig")
        rigs = tuple(map(_rig, entries))
        prefixes = sorted(camera.prefix for rig in rigs for camera in rig)
        require(len(prefixes) <= _MAX_CAMERAS, f"it has more than the limit of {_MAX_CAMERAS} cameras")
        for short, long in pairwise(prefixes):
            require(
                not long.startswith(short), f"a photo of {quoted(long)} would also be one of {quoted(short)}"
            )
    return rigs


def _rig(entry: Any) -> Rig:
    listed = entry.get("cameras") if isinstance(entry, dict) else None
    if not (isinstance(listed, list) and listed and all(isinstance(each, dict) for each in listed)):
        raise FormatError("a rig has no list of `cameras`")
    references = [each for each in listed if each.get("ref_sensor") in (True, "true")]
    require(len(references) == 1, f"a rig needs one camera with `ref_sensor`, and has {len(references)}")
    reference = _camera(references[0])
    others = [_camera(each) for each in listed if each is not references[0]]
    if reference.cam_from_rig:
        moved = math.hypot(*reference.cam_from_rig[1:]) > 1e-9
        require(
            not moved, f"the reference {quoted(reference.prefix)} has an offset, but it is the rig's origin"
        )
    return (
        replace(reference, cam_from_rig=_IDENTITY if any(each.cam_from_rig for each in others) else None),
        *others,
    )


def _camera(entry: dict[str, Any]) -> RigCamera:
    prefix = entry.get("image_prefix")
    if not isinstance(prefix, str):
        raise FormatError("a camera has no `image_prefix`")
    known = ("image_prefix", "ref_sensor", *_POSE_KEYS, *_LENS_KEYS)
    for key in entry:  # Other tools add keys of their own, but a misspelt one would silently lose the scale.
        require(key in known or not key.startswith("cam_from"), f"{quoted(key)} is not a key of a camera")
    for first, second in (_POSE_KEYS, _LENS_KEYS):
        require(
            (first in entry) == (second in entry), f"{quoted(prefix)} needs both `{first}` and `{second}`"
        )
    pose = camera = None
    if _POSE_KEYS[0] in entry:
        rotation, translation = (_numbers(entry, key) for key in _POSE_KEYS)
        require(len(rotation) == 4, f"the rotation of {quoted(prefix)} is not the four numbers w, x, y, z")
        require(len(translation) == 3, f"the translation of {quoted(prefix)} is not three numbers")
        norm = math.hypot(*rotation)
        require(abs(norm - 1) < 0.02, f"the rotation of {quoted(prefix)} is not a unit quaternion")
        require(math.hypot(*translation) < _MAX_OFFSET_M, f"the translation of {quoted(prefix)} is too large")
        pose = (*(each / norm for each in rotation), *translation)
    if _LENS_KEYS[0] in entry:
        model, params = str(entry[_LENS_KEYS[0]]), _numbers(entry, _LENS_KEYS[1])
        camera = supported(checked_camera(model, *_ANY_SIZE, params))
    return RigCamera(prefix.replace("\\", "/").removeprefix("./"), pose, camera)


def _numbers(entry: dict[str, Any], key: str) -> list[float]:
    require(isinstance(entry[key], list), f"`{key}` is not a list of numbers")
    return [to_float(str(each)) for each in entry[key]]
