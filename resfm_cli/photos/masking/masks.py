"""Pairing mask files with photos. A mask is black where its photo is to be ignored."""

import os
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from resfm_cli.photos.formats import (
    VIDEO_SUFFIXES,
    UnreadablePhoto,
    open_photo,
    read_file,
    reading,
    stored_size,
)
from resfm_cli.scene.frame_names import clip_of

_SUFFIXES = (".png", ".PNG", ".jpg", ".JPG", ".jpeg")


def find_mask(masks: Path, name: str) -> Path | None:
    """The mask of the photo `a/x.jpg`: `a/x.jpg.png`, or else `a/x.png`. A frame may have its clip's."""
    names = mask_names(name) + clip_mask_names(name)
    # os.path's test, because pathlib's raises on a name that the suffix makes too long.
    return next((masks / each for each in names if os.path.isfile(masks / each)), None)  # noqa: PTH113


def mask_names(name: str) -> list[str]:
    stem = name.removesuffix(PurePosixPath(name).suffix)
    return [base + suffix for suffix in _SUFFIXES for base in (name, stem)]


def clip_mask_names(name: str) -> list[str]:
    """For a frame of `a.mp4`: `a.mp4.png` and `a.png`."""
    if not (clip := clip_of(name)):
        return []
    if PurePosixPath(clip).suffix.lower() in VIDEO_SUFFIXES:
        return mask_names(clip)
    videos = [clip + spelt for suffix in sorted(VIDEO_SUFFIXES) for spelt in (suffix, suffix.upper())]
    return [f"{base}.png" for base in (*videos, clip)]


def mask_misfit(mask: tuple[int, int], photo: tuple[int, int], orientation: int) -> str | None:
    """Why a mask's size is wrong. One drawn on a sideways photo as it is shown can be rotated back."""
    if mask == photo or (orientation >= 5 and mask == photo[::-1]):
        return None
    return f"is {mask[0]}×{mask[1]} and the photo {photo[0]}×{photo[1]}"


def mask_problem(path: Path, photo: tuple[int, int], orientation: int) -> str | None:
    """Why this file cannot mask a photo of this size, from its header."""
    try:
        with reading(path.name):
            size = stored_size(open_photo(read_file(path, path.name), path.name))
    except UnreadablePhoto as error:
        return error.skipped.reason
    misfit = mask_misfit(size, photo, orientation)
    return misfit and f"it {misfit}"


def masks_among(names: Sequence[str]) -> dict[str, str]:
    """For masks that lie beside their photos: each photo's name, with its mask's."""
    pngs = {name for name in names if name.lower().endswith(".png")}
    pairs = {name: [each for each in mask_names(name) if each in pngs and each != name] for name in names}
    return {name: found[0] for name, found in pairs.items() if found}
