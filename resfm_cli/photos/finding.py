"""Listing the files of a photo folder, without the junk and without our own output."""

import os
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from resfm_cli.photos.formats import PHOTO_SUFFIXES, printable
from resfm_cli.scene.photo import Skipped
from resfm_cli.util import limits
from resfm_cli.util.errors import InputError

_JUNK = {
    *("thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__"),
    *("@eadir", "#recycle", "$recycle.bin", "system volume information", "lost+found"),
}


@dataclass
class Listing:
    names: list[str] = field(default_factory=list)  # Relative, in natural order.
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def lies_within(folder: Path, name: str) -> bool:
    """A name from a database or a tracks file may lead anywhere. The user's own links are not followed."""
    start = folder.absolute()
    return Path(os.path.normpath(start / name)).is_relative_to(os.path.normpath(start))


def is_junk(name: str) -> bool:
    return name.startswith(".") or name.lower() in _JUNK


def has_photo_suffix(name: str) -> bool:
    return Path(name).suffix.lower() in PHOTO_SUFFIXES


def natural_order(name: str) -> tuple[list[list[str | int]], str]:
    """A sort key that puts `2.jpg` before `10.jpg`, and keeps each folder's files together."""
    *folders, file = name.casefold().split("/")
    runs = [re.split(r"([0-9]+)", part) for part in ("/".join(folders), file.rpartition(".")[0] or file)]
    return [[int(run) if index % 2 else run for index, run in enumerate(part)] for part in runs], name


def is_own_output(folder: Path) -> bool:
    """Whether a run or an export wrote this folder."""
    try:
        has_stages = (folder / "cache").is_dir() or (folder / "sparse").is_dir()
        return (folder / ".resfm-export").is_file() or (has_stages and (folder / "report.json").is_file())
    except OSError:
        return False


def list_files(root: Path, exclude: Sequence[Path] = ()) -> Listing:
    """Every file below `root` that may be a photo. Links are followed, and each folder is entered once."""
    listing, photo_count = Listing(), 0
    seen = {os.path.realpath(folder) for folder in (*exclude, *root.resolve().parents)}
    seen.discard(os.path.realpath(root))
    waiting = deque([""])
    while waiting:
        prefix = waiting.popleft()
        if (real := os.path.realpath(root / prefix)) in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(root / prefix) as found:
                entries = sorted((each for each in found if not is_junk(each.name)), key=lambda e: e.name)
        except OSError as error:
            reason = f"the folder cannot be read ({error.strerror})"
            listing.skipped.append(Skipped(prefix or ".", reason, "check its permissions"))
            continue
        for entry in entries:
            name = prefix + entry.name
            if _is_kind(entry, folder=True):
                if why := _why_ignored(Path(entry.path)):
                    listing.notes.append(f"Ignored {printable(name)}/: {why}.")
                elif entry.is_symlink():
                    waiting.append(name + "/")  # Last, so that a folder is known by its real name.
                else:
                    waiting.appendleft(name + "/")
            elif _is_kind(entry, folder=False):
                listing.names.append(name)
                photo_count += has_photo_suffix(name)
                check_photo_count(root, photo_count)
            elif has_photo_suffix(name):
                listing.skipped.append(
                    Skipped(name, "it is a broken link, or not a file", "mend or remove it")
                )
    listing.names.sort(key=natural_order)
    return listing


def check_photo_count(root: Path, count: int) -> None:
    if count > limits.MAX_PHOTOS:
        raise InputError(
            f"{printable(root)} holds more than the limit of {limits.MAX_PHOTOS} photos; give a part of it"
        )


def _is_kind(entry: os.DirEntry[str], folder: bool) -> bool:
    try:
        return entry.is_dir() if folder else entry.is_file()
    except OSError:  # A link to itself, or into a folder that is closed to us.
        return False


def _why_ignored(folder: Path) -> str | None:
    if is_own_output(folder):
        return "it is earlier output of resfm"
    if folder.name in ("images_2", "images_4", "images_8") and (folder.parent / "images").is_dir():
        return "it holds reduced copies of images/"
    return None
