"""Bring the photo set of a database or a tracks file up to date with the flags and the photos."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from resfm_cli.calibration.sharing import sharing_labels, with_given_sharing
from resfm_cli.calibration.turns import choose_turns
from resfm_cli.formats.calibration_file import read_calibration
from resfm_cli.photos.calibration import (
    Shot,
    assign_calibration,
    is_near_centre,
    upside_down,
    with_likeliest_size,
)
from resfm_cli.photos.folder import zero_gps_notes
from resfm_cli.photos.grouping import DEFAULT_MODEL, checked_camera_model
from resfm_cli.photos.headers import Header, inspect_file
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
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
        calibration = tuple(read_calibration(intrinsics)) if intrinsics else ()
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
    if flags.calibration:
        return _calibrated(photo_set, flags.calibration, progress)

    def flagged(camera: Camera) -> Camera:
        if flags.model:
            source = "database" if camera.fixed else camera.focal_source
            camera = Camera.centred(flags.model, camera.width, camera.height, camera.focal_px, source)
        return camera.with_focal(flags.focal_px, "flag") if flags.focal_px else camera

    return photo_set.with_cameras([flagged(camera) for camera in photo_set.cameras])


def with_settled_turns(photo_set: PhotoSet, matches: Matches, progress: Progress) -> PhotoSet:
    """The same set, unless the matches show that a photo was turned the other way against its calibration."""
    cameras = [photo_set.camera_of(image) for image in range(len(photo_set))]
    others = {image: upside_down(each) for image, each in enumerate(cameras) if not each.choice.turn_settled}
    if not others:
        return photo_set
    turns = choose_turns(photo_set, matches, others)
    unsure = [name for name, doubt in zip(photo_set.names, turns.unsure, strict=True) if doubt]
    if told := len(others) - len(unsure):
        progress.note(f"The matches show which way {counted(told, 'photo')} turned against --intrinsics.")
    if unsure:
        progress.note(
            f"The matches do not show which way {counted(len(unsure), 'photo')} turned against --intrinsics: "
            f"{some(unsure)}. The likelier way is taken. To be sure, turn such photos back."
        )
    if not turns.other.any():
        return photo_set
    return _with_camera_each(
        photo_set, [others[i] if turns.other[i] else each for i, each in enumerate(cameras)]
    )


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
    return _with_camera_each(photo_set, cameras)


def _with_camera_each(photo_set: PhotoSet, cameras: Sequence[Camera]) -> PhotoSet:
    """Photos that had different cameras keep them apart, since a database's ids depend on that."""
    keys = list(zip(photo_set.camera_index.tolist(), cameras, strict=True))
    index = {key: number for number, key in enumerate(sorted(dict.fromkeys(keys), key=lambda key: key[0]))}
    photos = (replace(photo, camera=index[key]) for photo, key in zip(photo_set.photos, keys, strict=True))
    return replace(photo_set, photos=tuple(photos), cameras=tuple(camera for _, camera in index))


def with_photo_tags(photo_set: PhotoSet, folder: Path, progress: Progress = SILENT) -> PhotoSet:
    """A database does not say which way up a photo is, and the world frame needs to know."""
    tagged = [(photo, inspect_file(folder, photo.name)) for photo in photo_set.photos]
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
