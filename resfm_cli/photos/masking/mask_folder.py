"""Giving each photo of a folder its mask, and telling the user which masks were of no use."""

from collections.abc import Sequence
from pathlib import Path

from resfm_cli.photos.finding import Listing, has_photo_suffix, list_files
from resfm_cli.photos.formats import printable
from resfm_cli.photos.headers import Header
from resfm_cli.photos.masking.masks import clip_mask_names, find_mask, mask_names, mask_problem, masks_among
from resfm_cli.photos.video.clips import has_video_suffix
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.frame_names import clip_of
from resfm_cli.scene.photo import Skipped


def take_out_masks(listing: Listing, root: Path, masks: Path | None) -> dict[str, str] | None:
    """Drop the listed files that are masks. When `masks` is the photo folder, return them by photo name."""
    beside = masks_among(listing.names) if masks is not None and masks.samefile(root) else None
    dropped = set(beside.values()) if beside else set()

    # A masks/ folder that the user forgot to name would otherwise be taken for more photos.
    inside = {name for name in listing.names if name.startswith("masks/")}
    outside = (name.removeprefix("images/") for name in listing.names if name not in inside)
    pngs = (each for name in outside for each in mask_names(name) if each.lower().endswith(".png"))
    of_frames = any(map(_is_frame_mask, inside)) and any(map(has_video_suffix, listing.names))
    if of_frames or (inside and any(f"masks/{each}" in inside for each in pngs)):
        dropped |= inside
        listing.notes.append("Ignored masks/: it seems to hold masks. Name it with --masks to apply them.")
    listing.names = [name for name in listing.names if name not in dropped]
    return beside


def _is_frame_mask(name: str) -> bool:
    return name.endswith(".png") and clip_of(name[:-4].removesuffix(".jpg") + ".jpg") is not None


def pair_masks(
    masks: Path | None,
    photos: Sequence[Sequence[Header]],
    skipped: Sequence[Skipped],
    beside: dict[str, str] | None,
) -> tuple[list[Path | None], list[str]]:
    """A mask for each photo, which comes with its copies; and notes on what was found."""
    if masks is None:
        return [None] * len(photos), []

    taken = set(beside.values()) if beside else set()

    def candidate(name: str) -> Path | None:
        if beside is not None:
            found = beside.get(name) or next((each for each in clip_mask_names(name) if each in taken), None)
            return masks / found if found else None
        # A project's images/x.jpg has its mask in masks/x.png.
        return find_mask(masks, name) or find_mask(masks, name.removeprefix("images/"))

    paths: list[Path | None] = []
    notes = []
    claimed = {candidate(each.name) for each in skipped}
    for copies in photos:
        found = [path for copy in copies if (path := candidate(copy.name))]
        claimed.update(found)
        problem = mask_problem(found[0], copies[0].size, copies[0].tags.orientation) if found else None
        if problem:
            notes.append(f"The mask {printable(found[0].relative_to(masks))} is not applied: {problem}.")
        paths.append(found[0] if found and not problem else None)

    present = list_files(masks).names if beside is None else []
    if orphans := [name for name in present if has_photo_suffix(name) and masks / name not in claimed]:
        notes.append(f"No photo belongs to {counted(len(orphans), 'mask')}: {some(orphans, 20)}.")
    applied = sum(path is not None for path in paths)
    hint = "" if applied else " The mask of x.jpg is x.jpg.png or x.png, of the same size."
    return paths, [f"Masks apply to {applied} of {len(paths)} photos.{hint}", *dict.fromkeys(notes)]
