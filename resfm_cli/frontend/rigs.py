"""Give each photo its place in a rig, and each of the rig's cameras one calibration."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from resfm_cli.context.options import StrPath
from resfm_cli.formats.rig_config import Rig, RigCamera, read_rig_config
from resfm_cli.photos.finding import natural_order
from resfm_cli.photos.formats import printable
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet, RigSlot
from resfm_cli.util.errors import InputError

_FOLDERS = "folders"
_LAYOUT = "Give each camera a subfolder, and the photos of one instant the same name in each"


@dataclass(frozen=True)
class RigFlag:
    rigs: tuple[Rig, ...] = ()  # None were listed: the folders are the cameras.
    source: str = _FOLDERS
    one_lens: bool = False

    @staticmethod
    def read(value: StrPath | None, sharing: str) -> "RigFlag | None":
        if value is None:
            return None
        if sharing == "photo":
            raise InputError(
                "Each camera of a rig has one calibration, so --cameras photo cannot apply to --rig."
            )
        rigs = () if value == _FOLDERS else read_rig_config(Path(value))
        return RigFlag(rigs, printable(Path(value)), sharing == "single")


def with_rig(photo_set: PhotoSet, flag: RigFlag) -> PhotoSet:
    """Photos that belong to none of its cameras stay outside the rig."""
    if any(photo.copies for photo in photo_set.photos):
        photo_set = _under_rig_names(photo_set, flag)
    rigs = flag.rigs or _rigs_of_folders(photo_set.names)
    slots = _slots(photo_set.names, rigs, by_folder=not flag.rigs)
    members: dict[tuple[int, int], list[int]] = defaultdict(list)
    for image, slot in enumerate(slots):
        members[(slot.rig, slot.sensor) if slot else (-1, photo_set.photos[image].camera)].append(image)
    for number, rig in enumerate(rigs):
        for sensor, listed in enumerate(rig):
            if (number, sensor) not in members:
                raise InputError(
                    f"No photo's name begins with {listed.prefix!r}, a camera of {flag.source}; "
                    f"they are named like {printable(photo_set.names[0])}. Correct its image_prefix."
                )
    if max(Counter(slot.frame for slot in slots if slot).values(), default=0) < 2:
        raise InputError(f"--rig {flag.source} finds no two photos of one instant. {_LAYOUT}.")
    photos, cameras = list(photo_set.photos), []
    for index, ((number, sensor), images) in enumerate(members.items()):
        camera = photo_set.camera_of(images[0])
        if number >= 0:
            camera = _one_camera(photo_set, images, rigs[number][sensor], flag)
        cameras.append(camera)
        for image in images:
            photos[image] = replace(photos[image], camera=index, rig_slot=slots[image])
    return PhotoSet(tuple(photos), tuple(cameras))


def folders_as_rig(photo_set: PhotoSet) -> PhotoSet | None:
    """With the slots that `--rig folders` would give, if most photos then share their instant."""
    slots = _slots(photo_set.names, _rigs_of_folders(photo_set.names), by_folder=True)
    sizes = Counter(slot.frame for slot in slots if slot)
    shared = [size for size in sizes.values() if size > 1]
    return photo_set.with_rig_slots(slots) if len(shared) >= 3 and sum(shared) >= 0.7 * len(slots) else None


def _under_rig_names(photo_set: PhotoSet, flag: RigFlag) -> PhotoSet:
    """Of a picture's several names, one that has a place in the rig stands for it: cover.jpg is the copy."""
    names = [name for photo in photo_set.photos for name in (photo.name, *photo.copies)]
    slots = _slots(names, flag.rigs or _rigs_of_folders(names), by_folder=not flag.rigs)
    instants = Counter(slot.frame for slot in slots if slot)
    cameras = Counter((slot.rig, slot.sensor) for slot in slots if slot)
    merit = {
        name: (instants[slot.frame] > 1, cameras[slot.rig, slot.sensor]) if slot else (False, 0)
        for name, slot in zip(names, slots, strict=True)
    }
    photos = []
    for photo in photo_set.photos:
        name, *copies = sorted((photo.name, *photo.copies), key=merit.__getitem__, reverse=True)
        photos.append(replace(photo, name=name, copies=tuple(copies)))
    return replace(photo_set, photos=tuple(photos))


def _rigs_of_folders(names: list[str]) -> tuple[Rig, ...]:
    """One rig, or one for each folder of several cameras, as in COLMAP's layout rig1/camera1."""
    folders = sorted({name.rpartition("/")[0] for name in names} - {""}, key=natural_order)
    by_parent: dict[str, list[str]] = defaultdict(list)
    for folder in folders:
        by_parent[folder.rpartition("/")[0]].append(folder)
    groups = by_parent.values() if all(len(each) > 1 for each in by_parent.values()) else [folders]
    return tuple(tuple(RigCamera(f"{folder}/") for folder in group) for group in groups)


def _slots(names: list[str], rigs: tuple[Rig, ...], by_folder: bool) -> list[RigSlot | None]:
    places = {
        each.prefix: (rig, sensor) for rig, cameras in enumerate(rigs) for sensor, each in enumerate(cameras)
    }
    lengths = sorted({len(prefix) for prefix in places})
    frames: dict[tuple[int, str], int] = {}
    taken: dict[RigSlot, str] = {}
    slots: list[RigSlot | None] = []
    for name in names:
        prefixes = [name[: name.rfind("/") + 1]] if by_folder else [name[:length] for length in lengths]
        slot = None
        if (prefix := next((each for each in prefixes if each in places), None)) is not None:
            rig, sensor = places[prefix]
            instant = name[len(prefix) :].removesuffix(PurePosixPath(name).suffix)
            frame = frames.setdefault((rig, instant), len(frames))
            slot = RigSlot(rig, sensor, frame, rigs[rig][sensor].cam_from_rig)
            if taken.setdefault(slot, name) != name:  # Such as 1.jpg beside 1.png.
                slot = replace(slot, frame=frames.setdefault((rig, name), len(frames)))
        slots.append(slot)
    return slots


def _one_camera(photo_set: PhotoSet, images: list[int], given: RigCamera, flag: RigFlag) -> Camera:
    typical = images[np.argsort(photo_set.focal_px[images])[len(images) // 2]]
    camera = photo_set.camera_of(typical)
    for image in images:
        other = photo_set.camera_of(image)
        if (other.width, other.height) != (camera.width, camera.height):
            raise InputError(
                f"{printable(photo_set.names[image])} is {other.width}×{other.height}, and "
                f"{printable(photo_set.names[typical])} {camera.width}×{camera.height}, so they cannot be "
                "from one camera of a rig. Move one of them out of that camera's photos."
            )
    if given.camera and not camera.fixed:
        cx, cy = given.camera.principal_point
        if not (0 < cx < camera.width and 0 < cy < camera.height):
            raise InputError(
                f"In {flag.source}, the principal point of {given.prefix!r} lies outside its photos of "
                f"{camera.width}×{camera.height}. Give camera_params for that size."
            )
        return replace(given.camera, width=camera.width, height=camera.height)
    return replace(camera, lens=f"rig-{camera.long_side}-{camera.model}" if flag.one_lens else "")
