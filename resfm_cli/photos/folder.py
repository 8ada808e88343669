"""From a folder as people bring it to a photo set, reading headers only."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from resfm_cli.photos.finding import (
    Listing,
    check_photo_count,
    has_photo_suffix,
    is_own_output,
    list_files,
    natural_order,
)
from resfm_cli.photos.formats import printable
from resfm_cli.photos.grouping import checked_camera_model, group_calibrated, group_photos
from resfm_cli.photos.headers import Header, inspect_file
from resfm_cli.photos.masking.mask_folder import pair_masks, take_out_masks
from resfm_cli.photos.panorama_grouping import group_with_panoramas
from resfm_cli.photos.video.clips import choose_clips
from resfm_cli.photos.video.gathering import FrameSettings, gather, without_by_products
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.frame_names import clip_of
from resfm_cli.scene.photo import Photo, PhotoSet, Skipped
from resfm_cli.util.arrays import Ints
from resfm_cli.util.errors import InputError

MIN_PHOTOS = 2
_NEEDED = (
    f"a folder of at least {MIN_PHOTOS} overlapping photos (JPEG, PNG, TIFF, WebP, BMP, HEIC, EXR) is needed"
)


@dataclass(frozen=True)
class PhotoFolder:
    root: Path  # What the names are relative to: `images/` when a run's or an export's folder was given.
    photo_set: PhotoSet
    digests: list[str]  # SHA-256 of each photo's file.
    masks: list[Path | None]
    skipped: list[Skipped]
    notes: list[str]
    frame_count: int = 0  # How many of the photos are frames of the folder's clips.

    def subset(self, images: Ints) -> "PhotoFolder":
        digests, masks = [self.digests[image] for image in images], [self.masks[image] for image in images]
        return PhotoFolder(self.root, self.photo_set.subset(images), digests, masks, [], [])


def scan_folder(
    root: Path,
    *,
    masks: Path | None = None,
    calibration: Sequence[Camera] = (),
    focal_px: float | None = None,
    camera_model: str | None = None,
    exclude: Sequence[Path] = (),
    threads: int = 1,
    frames: FrameSettings | None = None,
) -> PhotoFolder:
    """Find the photos below `root`, in natural name order, and give each a camera and a mask.

    With `frames`, the frames of its clips are among them.
    """
    model = checked_camera_model(camera_model, focal_px, bool(calibration))
    root = _photo_root(root)
    if masks is not None:
        _require_folder(masks, "--masks needs a folder of PNG files named after the photos")
    stages = (root / "cache", root / "sparse") if is_own_output(root) else ()
    listing = list_files(root, [*exclude, *stages, *([masks] if masks else [])])
    beside = take_out_masks(listing, root, masks)
    headers, others = _read_headers(root, listing, threads)
    given, of_clips = root, set[str]()
    if frames:
        root, headers, of_clips = _with_frames(root, listing, headers, others, frames, threads)

    same_bytes: dict[str, list[Header]] = defaultdict(list)
    for header in headers:
        same_bytes[header.digest].append(header)
    # The shortest name is likeliest the original: "1.jpg" rather than "1 - Copy.jpg".
    groups = [sorted(group, key=lambda header: len(header.name)) for group in same_bytes.values()]
    groups.sort(key=lambda group: natural_order(group[0].name))
    skipped = [replace(each, name=printable(each.name)) for each in listing.skipped]
    skipped.sort(key=lambda each: natural_order(each.name))
    if len(groups) < MIN_PHOTOS:
        raise _too_few(given, groups, skipped, others)

    originals = [group[0] for group in groups]
    grouping = group_with_panoramas(
        originals,
        camera_model and model,
        calibration,
        lambda flat, kind, lenses: (
            group_calibrated(flat, lenses) if lenses else group_photos(flat, kind, focal_px)
        ),
    )
    photos = tuple(
        Photo(first.name, camera, first.tags.orientation, first.tags.gps, tuple(copy.name for copy in copies))
        for (first, *copies), camera in zip(groups, grouping.camera_index, strict=True)
    )
    notes = listing.notes + grouping.notes
    if copies := [f"{copy} = {photo.name}" for photo in photos for copy in photo.copies]:
        notes.append(f"{counted(len(copies), 'duplicate')} will share the original's pose: {some(copies)}.")
    notes += zero_gps_notes(originals)
    mask_paths, mask_notes = pair_masks(masks, groups, skipped, beside)
    photo_set = PhotoSet(photos, tuple(grouping.cameras))
    digests, frame_count = [each.digest for each in originals], len(of_clips.intersection(photo_set.names))
    return PhotoFolder(root, photo_set, digests, mask_paths, skipped, notes + mask_notes, frame_count)


def zero_gps_notes(headers: Sequence[Header]) -> list[str]:
    zero = [header.name for header in headers if header.tags.gps_at_zero]
    if not zero:
        return []
    return [f"The GPS position of {counted(len(zero), 'photo')} is 0°, 0°, and is not used: {some(zero)}."]


def _require_folder(path: Path, needed: str) -> None:
    try:
        if not path.is_dir():
            found = "is a file, not a folder" if path.exists() else "does not exist"
            raise InputError(f"{printable(path)} {found}; {needed}")
    except OSError as error:
        raise InputError(f"{printable(path)} cannot be read ({error.strerror}); {needed}") from error


def _photo_root(root: Path) -> Path:
    _require_folder(root, _NEEDED)
    has_images = is_own_output(root) and (root / "images").is_dir()
    if has_images and not any(has_photo_suffix(path.name) for path in root.glob("[!.]*")):
        return root / "images"
    return root


def _read_headers(root: Path, listing: Listing, threads: int) -> tuple[list[Header], list[str]]:
    """The usable photos, and the names of files that are no photos. The rest joins `listing.skipped`."""
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        found = list(pool.map(partial(inspect_file, root), listing.names))
    listing.skipped += [each for each in found if isinstance(each, Skipped)]
    headers = [each for each in found if isinstance(each, Header)]
    check_photo_count(root, len(headers))
    others = [name for name, each in zip(listing.names, found, strict=True) if each is None]
    return headers, others


def _with_frames(
    root: Path, listing: Listing, photos: list[Header], others: list[str], frames: FrameSettings, threads: int
) -> tuple[Path, list[Header], set[str]]:
    """The folder that holds both photos and frames, the headers of both, and the frames' names."""
    names = [each.name for each in photos] + [each.name for each in listing.skipped]
    clips, notes = choose_clips(root, others, names)
    listing.notes += notes
    if not clips:
        return root, photos, set()
    photos = without_by_products(root, photos, listing.notes)
    gathered = gather(root, clips, {each.name: each.digest for each in photos}, frames)
    frames.progress.start("reading")
    extracted = Listing(gathered.frames, gathered.skipped)
    # Frames name no device, so each clip is made one: its zoom or stabilisation may differ from the next's.
    headers = [
        replace(each, tags=replace(each.tags, model=f"clip {clip_of(each.name)}"))
        for each in _read_headers(gathered.root, extracted, threads)[0]
    ]
    listing.skipped += extracted.skipped
    listing.notes += gathered.notes
    return gathered.root, photos + headers, set(gathered.frames)


def _too_few(root: Path, groups: list[list[Header]], skipped: list[Skipped], others: list[str]) -> InputError:
    found = [counted(len(groups), "usable photo") if groups else "no usable photos"]
    if duplicates := sum(len(group) - 1 for group in groups):
        found.append(counted(duplicates, "duplicate"))
    named = {each.name for each in skipped}
    if others := [name for name in others if name not in named]:
        found.append(f"{counted(len(others), 'other file')} ({some(others, 3)})")
    if skipped:
        commonest = Counter(each.reason for each in skipped).most_common(1)[0][0]
        example = next(each for each in skipped if each.reason == commonest)
        found.append(f"{len(skipped)} skipped ({example.name}: {example.reason}; {example.remedy})")
    return InputError(f"{printable(root)} holds {', '.join(found)}; {_NEEDED}")
