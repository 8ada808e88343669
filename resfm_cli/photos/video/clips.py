"""Which files of a folder are takes of the scene, and what their frames are called."""

import struct
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from resfm_cli.formats.names import comparable_name
from resfm_cli.photos.finding import natural_order
from resfm_cli.photos.formats import VIDEO_SUFFIXES, printable
from resfm_cli.photos.wording import counted, some
from resfm_cli.util import limits
from resfm_cli.util.errors import InputError

_PROXY_SUFFIXES = {".lrf", ".lrv"}  # DJI's and GoPro's small copies of a clip.
_LIVE_PHOTO_SECONDS = 5.0  # Phones record about 3.
_MOST_BOXES = 64


def has_video_suffix(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() in VIDEO_SUFFIXES


def choose_clips(root: Path, others: Sequence[str], photos: Sequence[str]) -> tuple[list[str], list[str]]:
    """The clips among the files that are no photos, and notes on the videos that are passed over."""
    videos = [name for name in others if has_video_suffix(name)]
    # Beside a single picture, even a brief clip is the capture, and the picture its poster.
    paired = photos if videos and len(photos) > 1 else ()
    stills = {each.casefold() for name in paired for each in (name, _stem(name))}
    live = [
        name
        for name in videos
        if _stem(name).casefold().removesuffix("_hevc") in stills and _is_brief(root / name)
    ]
    clips = sorted(set(videos) - set(live), key=natural_order)
    if len(clips) > limits.MAX_VIDEOS:
        raise InputError(
            f"{printable(root)} holds more than the limit of {limits.MAX_VIDEOS} videos; give a part of it"
        )
    notes = []
    if live:
        notes.append(
            f"Ignored {counted(len(live), 'Live Photo clip')}: {some(live)}. "
            "To use one, name it differently from its photo."
        )
    if proxies := [name for name in others if PurePosixPath(name).suffix.lower() in _PROXY_SUFFIXES]:
        notes.append(f"Ignored {counted(len(proxies), 'low-resolution preview')}: {some(proxies)}.")
    return clips, notes


def clip_folders(clips: Sequence[str], photos: Sequence[str]) -> list[str]:
    """`a` for `a.mp4`; but `a.mp4` where `a` would also be the name of something else, on any system."""
    taken = {
        _folded(str(path))
        for name in map(PurePosixPath, (*clips, *photos))
        for path in (name, *name.parents[:-1])
    }
    stems = Counter(_folded(_stem(name)) for name in clips)
    folders: dict[str, str] = {}
    for name in clips:
        stem = _stem(name)
        # Windows drops a dot or space at the end of a folder's name.
        free = stems[_folded(stem)] == 1 and _folded(stem) not in taken and not stem.endswith((".", " "))
        folder = stem if free else name
        while _folded(folder) in folders:  # The clips differ only in letter case.
            folder += "_"
        folders[_folded(folder)] = folder
    return list(folders.values())


def _stem(name: str) -> str:
    return name.removesuffix(PurePosixPath(name).suffix)


def _folded(name: str) -> str:
    return comparable_name(name).casefold()


def _is_brief(path: Path) -> bool:
    """By the header of an MP4 or MOV. FFmpeg would decode a frame of each of hundreds of Live Photos."""
    with suppress(OSError, ValueError, OverflowError, struct.error), path.open("rb") as file:
        if _enter_box(file, b"moov") and _enter_box(file, b"mvhd"):
            header = file.read(32)
            ticks_per_second, ticks = struct.unpack_from(
                ">20xIQ" if header[:1] == b"\1" else ">12xII", header
            )
            return 0 < ticks <= _LIVE_PHOTO_SECONDS * ticks_per_second
    return False


def _enter_box(file: BinaryIO, wanted: bytes) -> bool:
    """Move to the content of the next box of this type (ISO/IEC 14496-12)."""
    for _ in range(_MOST_BOXES):
        start = file.tell()
        size, kind = struct.unpack(">I4s", file.read(8))
        if size == 1:
            (size,) = struct.unpack(">Q", file.read(8))
        if kind == wanted:
            return True
        file.seek(start + size)
    return False
