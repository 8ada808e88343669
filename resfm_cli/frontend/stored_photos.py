"""Bring the photo set of a database or a tracks file up to date with the flags and the photos."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from resfm_cli.calibration.sharing import sharing_labels, with_given_sharing
from resfm_cli.calibration.turns import choose_turns
from resfm_cli.photos.calibration import (
    Shot,
    assign_calibration,
    is_near_centre,
    upside_down,
    with_likeliest_size,
)
from resfm_cli.photos.finding import lies_within
from resfm_cli.photos.folder import zero_gps_notes
from resfm_cli.photos.grouping import DEFAULT_MODEL, checked_camera_model
from resfm_cli.photos.headers import Header, inspect_file
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import PANORAMA_MODEL, Camera
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import SILENT, Progress

_SHARING = ("auto", "single", "folder", "photo")


@dataclass(frozen=True)
class CameraFlags:
    calibration: tuple[Camera, ...] = ()
    focal_px: float | None = None
    model: str | None = None
    sharing: str = "auto"

    @staticmethod
    def read(
        intrinsics: Path | None, focal_px: float | None, model: str | None, sharing: str = "auto"
    ) -> "CameraFlags":
        checked = checked_camera_model(model, focal_px, intrinsics is not None)
        if sharing not in _SHARING:
            raise InputError(f"--cameras cannot be {sharing!r}. Choose one of {', '.join(_SHARING)}.")
        calibration: tuple[Camera, ...] = ()
        if intrinsics:
            from resfm_cli.formats.calibration_file import read_calibration  # With parsers of YAML and XML.

            calibration = tuple(read_calibration(intrinsics))
        return CameraFlags(calibration, focal_px, model and checked, sharing)


def with_user_choices(
    photo_set: PhotoSet, flags: CameraFlags, keep_models: bool, progress: Progress
) -> PhotoSet:
    """Settle what self-calibration may not change. Any model but the default was somebody's choice."""
    photo_set = photo_set.with_cameras(
        [
            each.choosing(model_given=keep_models or bool(flags.model) or each.model != DEFAULT_MODEL)
            for each in photo_set.cameras
        ]
    )
    if flags.sharing == "auto" or photo_set.has_rig:
        return photo_set
    shared = with_given_sharing(photo_set, flags.sharing)
    if (count := len(set(shared.lens_index.tolist()))) > len(set(sharing_labels(photo_set, flags.sharing))):
        progress.note(
            f"Photos of different sizes or calibrations cannot share a camera, so --cameras {flags.sharing} "
            f"gives {count}."
        )
    return shared


def with_camera_flags(photo_set: PhotoSet, flags: CameraFlags, progress: Progress = SILENT) -> PhotoSet:
    panoramas = [camera for camera in photo_set.cameras if camera.spherical]
    if flags.calibration:
        return _calibrated(photo_set, [*flags.calibration, *panoramas], progress)

    def flagged(camera: Camera) -> Camera:
        if camera.spherical or (panoramas and flags.model == PANORAMA_MODEL):
            return camera
        if flags.model:
            source = "database" if camera.fixed else camera.focal_source
            camera = Camera.centred(flags.model, camera.width, camera.height, camera.focal_px, source)
        return camera.with_focal(flags.focal_px, "flag") if flags.focal_px else camera

    return photo_set.with_cameras([flagged(camera) for camera in photo_set.cameras])


def with_settled_turns(photo_set: PhotoSet, matches: Matches, progress: Progress) -> PhotoSet:
    """The same set, unless the matches show that a photo was turned the other way against its calibration."""
    if not (others := other_turns(photo_set)):
        return photo_set
    turns = choose_turns(photo_set, matches, others)
    note_open_turns(photo_set, turns.unsure, "matches leave", progress)
    return with_other_turns(photo_set, turns.other) if turns.other.any() else photo_set


def note_open_turns(photo_set: PhotoSet, unsure: Bools, evidence: str, progress: Progress) -> None:
    if names := [photo_set.names[image] for image in np.flatnonzero(unsure)]:
        progress.note(
            f"The {evidence} in doubt which way {counted(len(names), 'photo')} turned against --intrinsics: "
            f"{some(names)}. The likelier way is taken. To be sure, turn such photos back."
        )


def other_turns(photo_set: PhotoSet) -> dict[int, Camera]:
    """For each photo that may have been turned either way, the camera that it does not have."""
    cameras = enumerate(map(photo_set.camera_of, range(len(photo_set))))
    return {image: upside_down(camera) for image, camera in cameras if not camera.choice.turn_settled}


def with_other_turns(photo_set: PhotoSet, changed: Bools) -> PhotoSet:
    cameras = []
    for image, camera in enumerate(map(photo_set.camera_of, range(len(photo_set)))):
        if changed[image]:
            other = upside_down(camera)  # Up to rounding, other photos may have it already.
            camera = next((each for each in photo_set.cameras if _nearly_equal(each, other)), other)
        cameras.append(camera)
    # Unlike a database's cameras, those that differed only by the turn become one.
    first: dict[Camera, int] = {}
    groups = [
        photo.camera if camera.choice.turn_settled else first.setdefault(camera, photo.camera)
        for photo, camera in zip(photo_set.photos, cameras, strict=True)
    ]
    return _with_camera_each(photo_set, groups, cameras)


def _nearly_equal(one: Camera, other: Camera) -> bool:
    return replace(one, params=other.params) == other and np.allclose(one.params, other.params, 0, 1e-9)


def _calibrated(photo_set: PhotoSet, calibration: Sequence[Camera], progress: Progress) -> PhotoSet:
    sizes = [(camera.width, camera.height) for camera in photo_set.cameras]
    shots = [Shot(photo.name, sizes[photo.camera], photo.orientation) for photo in photo_set.photos]
    # A stored size may be a mere bound of the keypoints, so a matrix that suits all sizes is not scaled.
    calibration = [
        camera
        if all(is_near_centre(camera, size) for size in set(sizes))
        else with_likeliest_size(camera, shots)
        for camera in calibration
    ]
    cameras, notes = assign_calibration(calibration, shots)
    for note in notes:
        progress.note(note)
    # Photos that had different cameras keep them apart, since a database's ids depend on that.
    return _with_camera_each(photo_set, photo_set.camera_index.tolist(), cameras)


def _with_camera_each(photo_set: PhotoSet, groups: Sequence[int], cameras: Sequence[Camera]) -> PhotoSet:
    """Both are by photo. Equal cameras of one group become one."""
    keys = list(zip(groups, cameras, strict=True))
    index = {key: number for number, key in enumerate(sorted(dict.fromkeys(keys), key=lambda key: key[0]))}
    photos = (replace(photo, camera=index[key]) for photo, key in zip(photo_set.photos, keys, strict=True))
    return replace(photo_set, photos=tuple(photos), cameras=tuple(camera for _, camera in index))


def with_photo_tags(photo_set: PhotoSet, folder: Path, progress: Progress = SILENT) -> PhotoSet:
    """A database does not say which way up a photo is, and the world frame needs to know."""
    tagged = [
        (photo, inspect_file(folder, photo.name) if lies_within(folder, photo.name) else None)
        for photo in photo_set.photos
    ]
    without_gps = [header for photo, header in tagged if isinstance(header, Header) and not photo.gps]
    for note in zero_gps_notes(without_gps):
        progress.note(note)
    photos = (
        replace(photo, orientation=header.tags.orientation, gps=photo.gps or header.tags.gps)
        if isinstance(header, Header)
        else photo
        for photo, header in tagged
    )
    return PhotoSet(tuple(photos), photo_set.cameras)
