"""Bring a folder's clips and photos into one folder, since a model's names are relative to one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from resfm_cli.photos.finding import check_photo_count
from resfm_cli.photos.formats import printable
from resfm_cli.photos.headers import Header
from resfm_cli.photos.video.clips import clip_folders
from resfm_cli.photos.video.frame_folder import MANIFEST, FrameFolderError, frame_folder
from resfm_cli.photos.video.frames import extract_clip, extract_frames
from resfm_cli.photos.video.options import VideoOptions
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.photo import Skipped
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import Progress

_THUMBNAIL_SUFFIXES = {".thm", ".scr"}  # JPEGs that cameras keep for their own screens.


@dataclass(frozen=True)
class FrameSettings:
    out: Path  # The frames go to a folder inside it.
    options: VideoOptions
    progress: Progress
    synchronised: bool = False  # The clips are a rig's, so all must give the same frames.


@dataclass
class Gathered:
    root: Path
    frames: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def without_by_products(root: Path, photos: Sequence[Header], notes: list[str]) -> list[Header]:
    """Beside clips, neither their thumbnails nor the frames that an earlier run took of them are photos."""
    folders = {folder for each in photos for folder in PurePosixPath(each.name).parents[:-1]}
    ours = {folder for folder in folders if (root / folder / MANIFEST).is_file()}
    notes += [f"Ignored {printable(str(folder))}/: it is earlier output of resfm." for folder in sorted(ours)]
    photos = [each for each in photos if ours.isdisjoint(PurePosixPath(each.name).parents)]
    small = [each.name for each in photos if PurePosixPath(each.name).suffix.lower() in _THUMBNAIL_SUFFIXES]
    if small:
        notes.append(f"Ignored {counted(len(small), 'thumbnail')}: {some(small)}.")
    return [each for each in photos if each.name not in small]


def gather(root: Path, clips: Sequence[str], photos: Mapping[str, str], settings: FrameSettings) -> Gathered:
    """`photos` are names with their digests. If no clip gives frames, they stay where they are."""
    target, options, progress = _target(root, settings.out), settings.options, settings.progress
    if len(clips) == 1 and not photos:
        frames = extract_frames(root / clips[0], target, options, progress)
        return Gathered(target, frames.names, [], frames.notes)
    gathered = Gathered(target)
    siblings = Counter(PurePosixPath(name).parent for name in clips)
    instants: dict[PurePosixPath | None, list[str]] = {}
    with frame_folder(target) as folder:
        for name, clip in zip(clips, clip_folders(clips, list(photos)), strict=True):
            if printable(name) != name:
                reason = "its name is not UTF-8 text or holds control characters, so a model cannot store it"
                gathered.skipped.append(Skipped(name, reason, "rename it"))
                continue
            # A folder of several clips is one rig, and clips that are alone in theirs are another.
            rig = parent if siblings[parent := PurePosixPath(name).parent] > 1 else None
            try:
                frames = extract_clip(
                    root / name, folder, clip, options, progress, instants=instants.get(rig, ())
                )
            except FrameFolderError:
                raise
            except (InputError, ReconstructionError) as error:
                reason, _, remedy = str(error).replace(printable(root / name), "the file").rpartition("; ")
                gathered.skipped.append(Skipped(name, reason, remedy))
                continue
            if settings.synchronised:
                instants.setdefault(rig, [PurePosixPath(each).name for each in frames.names])
            gathered.frames += frames.names
            gathered.notes += [f"{name}: {' '.join(frames.notes)}"]
            check_photo_count(root, len(photos) + len(gathered.frames))
        if not gathered.frames:
            return Gathered(root, skipped=gathered.skipped)
        if photos:
            folder.copy_photos(root, photos)
            gathered.notes.append(
                f"{printable(target)} also holds copies of {counted(len(photos), 'photo')}."
            )
        folder.keep_only([*photos, *gathered.frames])
    return gathered


def _target(root: Path, out: Path) -> Path:
    """`out`/images, unless the input is there, as in `resfm reconstruct scene/images scene`."""
    places = [root.resolve(), *root.resolve().parents]
    if out.exists() and out.samefile(root):
        raise InputError(f"{printable(out)} is the input, which resfm never writes to; name another output")
    in_images = (out / "images").exists() and any(map((out / "images").samefile, places))
    return out / ("frames" if in_images else "images")
