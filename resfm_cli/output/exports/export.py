"""The steps of an export, in order."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from resfm_cli.output.exports.cube_views import View, cut_panoramas
from resfm_cli.output.exports.destination import Destination, refuse_inside
from resfm_cli.output.exports.frame_file import frame_files
from resfm_cli.output.exports.layouts import LAYOUTS
from resfm_cli.output.exports.names import safe_stems
from resfm_cli.output.exports.photo_files import PhotoFiles, find_sources, with_photographers, write_photos
from resfm_cli.output.exports.ply import save_cloud
from resfm_cli.output.exports.undistortion import undistorted_model
from resfm_cli.output.report import FrameReport
from resfm_cli.output.shell import command_line
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import SILENT, Progress

ExportFormat = Literal["splat", "nerfstudio", "openmvs", "ply"]
FORMATS: tuple[str, ...] = get_args(ExportFormat)


@dataclass(frozen=True)
class ExportResult:
    path: Path  # The folder, or the .ply file.
    photos: int  # How many were written.
    points: int
    notes: list[str]
    next_command: str  # Quoted for a POSIX shell, or on Windows for the user's.


def export_model(
    model: Model,
    images: Path | None,
    masks: Path | None,
    dest: Path,
    format: ExportFormat,
    *,
    threads: int = 1,
    progress: Progress = SILENT,
    frame: FrameReport | None = None,
) -> ExportResult:
    """Write `model` to `dest`. An earlier export there is replaced; no other file is touched."""
    if format not in FORMATS:
        raise InputError(f"{format!r} is not an export format: choose one of {', '.join(FORMATS)}.")
    dest = dest.absolute()  # So that the next command works from anywhere, and takes no name for an option.
    inputs = [folder for folder in (images, masks) if folder is not None]
    try:
        if format == "ply":
            path = dest if dest.suffix.lower() == ".ply" and not dest.is_dir() else dest / "points.ply"
            refuse_inside(path.parent, inputs)
            save_cloud(model, path)
            return ExportResult(path, 0, len(model.points), [], command_line(["meshlab", path]))
        if images is None:
            raise InputError(f"The {format} export needs the photos: name their folder with --images.")
        return _export_folder(
            model,
            images,
            masks,
            Destination(dest, inputs),
            format,
            threads=threads,
            progress=progress,
            extras=frame_files(frame),
        )
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot export to {dest} ({reason}): make room, or choose another place.") from None


def _export_folder(
    original: Model,
    images: Path,
    masks: Path | None,
    destination: Destination,
    format: str,
    *,
    threads: int,
    progress: Progress,
    extras: dict[str, bytes],
) -> ExportResult:
    layout, single = LAYOUTS[format], _without_copies(original)
    sources = with_photographers(find_sources(single.photo_set, images, masks, threads), single, threads)
    cut, views = cut_panoramas(single)
    masked = sum(sources[view.image].masked for view in views)
    names = list(map(_view_name, cut.photo_set.names, views))
    stems = safe_stems(names)
    files = [PhotoFiles.named(stem, layout, masked > 0) for stem in stems]
    planned = [*layout.model_files, *extras, *(path for photo in files for path in photo.paths)]
    destination.check(planned, layout.shadowing_files)

    model = _renamed(undistorted_model(cut), [photo.name for photo in files])
    with destination.staging() as folder:
        layout.write_model(model, folder, [photo.masks.get(1) for photo in files])
        for name, content in extras.items():
            (folder / name).write_bytes(content)
        progress.start("Undistorting photos", len(files))
        write_photos(sources, views, model.photo_set, files, folder, threads=threads, progress=progress)

    left_out = (
        len(original.photo_set)
        - len(single.photo_set)
        + sum(len(p.copies) for p in original.photo_set.photos)
    )
    renamed = [
        (name, photo.name)
        for name, stem, photo in zip(names, stems, files, strict=True)
        if name.rpartition(".")[0] != stem
    ]
    notes = []
    if left_out:
        notes.append(f"Copies of other photos were left out: {left_out}.")
    if renamed:
        notes.append(f"Photos with safer names: {len(renamed)}, such as {renamed[0][0]} as {renamed[0][1]}.")
    if any(camera.fisheye for camera in single.photo_set.cameras):
        notes.append("Fisheye photos became pinhole views of at most 120° across; their rims are cut off.")
    if panoramas := sum(source.camera.spherical for source in sources):
        notes.append(
            f"{panoramas} 360° photo(s) became six pinhole views each, with the photographer masked."
        )
    if masked:
        notes.append(f"{masked} of {len(files)} photos have masks. {layout.mask_note}")
    elif masks is not None:
        notes.append(f"No mask in {masks} hides any part of a placed photo, so none was written.")
    if strays := destination.strays(layout.stray_patterns, planned):
        notes.append(
            f"{len(strays)} other file(s) in {destination.folder}, such as {strays[0]}, may be read as part "
            "of this export: move them away first."
        )
    command = layout.next_command(destination.folder, masked > 0)
    return ExportResult(destination.folder, len(files), len(model.points), notes, command)


def _view_name(name: str, view: View) -> str:
    return f"{name.rpartition('.')[0] or name}_{view.face}.jpg" if view.face else name


def _without_copies(model: Model) -> Model:
    """One photo of each picture. In a model's files a copy is known only by having the very same pose."""
    tracks, poses = model.observations, model.poses
    best_first = np.argsort(-np.bincount(tracks.image, minlength=len(poses)), kind="stable")
    views = np.column_stack([poses.rotation.reshape(-1, 9), poses.translation, model.photo_set.camera_index])
    kept = np.sort(best_first[np.unique(views[best_first], axis=0, return_index=True)[1]])
    rows = tracks.take(np.isin(tracks.image, kept))
    observations = Tracks(np.searchsorted(kept, rows.image), rows.track, rows.xy)
    return replace(
        model, photo_set=model.photo_set.subset(kept), poses=poses.take(kept), observations=observations
    )


def _renamed(model: Model, names: list[str]) -> Model:
    photos = (
        replace(photo, name=name, copies=())
        for photo, name in zip(model.photo_set.photos, names, strict=True)
    )
    return replace(model, photo_set=PhotoSet(tuple(photos), model.photo_set.cameras))
