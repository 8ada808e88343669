"""Bring the photo set of a database or a tracks file up to date with the flags and the photos."""

from dataclasses import dataclass, replace
from pathlib import Path

from resfm_cli.calibration.sharing import sharing_labels, with_given_sharing
from resfm_cli.formats.calibration_file import read_calibration
from resfm_cli.photos.calibration import fit_calibration
from resfm_cli.photos.folder import zero_gps_notes
from resfm_cli.photos.grouping import DEFAULT_MODEL, checked_camera_model
from resfm_cli.photos.headers import Header, inspect_file
from resfm_cli.scene.camera import Camera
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


def with_camera_flags(photo_set: PhotoSet, flags: CameraFlags) -> PhotoSet:
    name_of = {photo.camera: photo.name for photo in photo_set.photos}

    def flagged(index: int, camera: Camera) -> Camera:
        if flags.calibration and index in name_of:
            return fit_calibration(flags.calibration, camera.width, camera.height, name_of[index])
        if flags.model:
            source = "database" if camera.fixed else camera.focal_source
            camera = Camera.centred(flags.model, camera.width, camera.height, camera.focal_px, source)
        return camera.with_focal(flags.focal_px, "flag") if flags.focal_px else camera

    return photo_set.with_cameras([flagged(index, camera) for index, camera in enumerate(photo_set.cameras)])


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
