"""The folder that frames go to, with copies of the photos beside their clips.

A hidden manifest tells our files from anyone else's, and which clips are finished.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from resfm_cli.formats.names import comparable_name
from resfm_cli.photos.finding import is_junk
from resfm_cli.photos.formats import printable
from resfm_cli.photos.wording import some
from resfm_cli.scene.frame_names import clip_of
from resfm_cli.util.errors import InputError

MANIFEST = ".resfm-frames.json"
_VERSION = 2  # Version 1 describes one clip, at its top level.
_STAGING = ".resfm-frames.partial"


class FrameFolderError(InputError):
    """The folder is at fault, and not a video."""


@contextmanager
def frame_folder(path: Path) -> Iterator["FrameFolder"]:
    try:
        yield FrameFolder(path)
    except OSError as error:
        raise FrameFolderError(
            f"frames cannot be written to {printable(path)} ({error.strerror or error}); "
            "free some space or choose another output folder"
        ) from error


class FrameFolder:
    """Names are relative to the folder. A `clip` is the subfolder of its frames, or "" for a lone video."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._clips, self._digests = self._read_manifest()
        self._replaced = False
        self._require_ours([name for name in self._present() if clip_of(name) is None])

    def finished(self, clip: str, key: str) -> tuple[list[str], list[str]] | None:
        """The names and notes of an extraction under this key, if all its frames are here, and no others."""
        entry = self._clips.get(clip)
        if entry and entry["key"] == key and entry["names"] and sorted(entry["names"]) == self._frames(clip):
            return entry["names"], entry["notes"]
        return None

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Where new files wait, so that a failed extraction leaves the earlier ones as they were."""
        staging = self._path / _STAGING
        shutil.rmtree(staging, ignore_errors=True)  # Left by a run that was killed.
        staging.mkdir(parents=True)
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def publish(self, clip: str, key: str, names: list[str], notes: list[str]) -> None:
        """Move a clip's frames out of staging, in place of its earlier ones."""
        staged = [self._path / _STAGING / PurePosixPath(name).name for name in names]
        self._digests |= set(map(_digest, staged))
        earlier = self._frames(clip)
        self._require_ours(earlier)
        # Claim old and new frames first, so that a kill halfway leaves none that looks foreign.
        self._clips.pop(clip, None)
        self._write_manifest()
        self._remove(earlier)
        self._replaced |= bool(earlier)
        for name, file in zip(names, staged, strict=True):
            self._move_in(file, name)
        self._clips[clip] = {"key": key, "names": names, "notes": notes}
        self._write_manifest()

    def copy_photos(self, source: Path, digests: Mapping[str, str]) -> None:
        """Copies and not links, through which an edit here would reach the user's originals."""
        here = {name: _digest(self._path / name) for name in digests if (self._path / name).is_file()}
        self._refuse([name for name, digest in here.items() if digest not in self._digests])
        with self.staging() as staging:
            self._digests |= set(digests.values())
            self._write_manifest()
            for name in digests:
                if here.get(name) != digests[name]:
                    self._replaced |= name in here
                    self._move_in(shutil.copyfile(source / name, staging / "photo"), name)

    def keep_only(self, names: Collection[str]) -> None:
        """Remove what earlier runs wrote for other clips and photos."""
        kept = set(names)
        spelt = {comparable_name(name).casefold(): self._path / name for name in names}

        def is_kept(name: str) -> bool:
            """Some file systems keep the spelling that a name first had."""
            alike = spelt.get(comparable_name(name).casefold())
            return name in kept or (alike is not None and alike.samefile(self._path / name))

        if stale := [name for name in self._present() if not is_kept(name)]:
            self._require_ours(stale)
            self._remove(stale)
        if stale or self._replaced:  # A file that is gone must not stay ours, should the user put it here.
            self._digests &= {_digest(self._path / name) for name in names}
            with self.staging():
                self._write_manifest()

    def _present(self, folder: str = "") -> list[str]:
        """Every file and link below `folder`."""
        names = []
        with suppress(FileNotFoundError), os.scandir(self._path / folder) as entries:
            for entry in (each for each in entries if not is_junk(each.name)):
                name = str(PurePosixPath(folder, entry.name))
                names += self._present(name) if entry.is_dir(follow_symlinks=False) else [name]
        return sorted(names)

    def _frames(self, clip: str) -> list[str]:
        return [name for name in self._present(clip) if clip_of(name) == clip]

    def _move_in(self, file: Path, name: str) -> None:
        (self._path / name).parent.mkdir(parents=True, exist_ok=True)
        file.replace(self._path / name)

    def _remove(self, names: list[str]) -> None:
        for name in names:
            (self._path / name).unlink()
        folders = {folder for name in names for folder in PurePosixPath(name).parents[:-1]}
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):  # It is not empty.
                (self._path / folder).rmdir()

    def _require_ours(self, names: list[str]) -> None:
        files = {name: self._path / name for name in names}
        self._refuse(
            [n for n, file in files.items() if not (file.is_file() and _digest(file) in self._digests)]
        )

    def _refuse(self, foreign: list[str]) -> None:
        if foreign:
            raise FrameFolderError(
                f"{printable(self._path)} holds files that resfm did not write ({some(foreign, 3)}), and "
                "the video's frames would mix with them; move them away or choose another output folder"
            )

    def _read_manifest(self) -> tuple[dict[str, dict[str, Any]], set[str]]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            manifest = json.loads((self._path / MANIFEST).read_bytes())
            entries = {1: {"": manifest}, _VERSION: manifest.get("clips")}[manifest["version"]]
            clips = {
                clip: {field: entry[field] for field in ("key", "names", "notes")}
                for clip, entry in entries.items()
            }
            lists = [manifest["digests"], *(each[f] for each in clips.values() for f in ("names", "notes"))]
            if all(isinstance(each, list) and all(isinstance(s, str) for s in each) for each in lists):
                return clips, set(manifest["digests"])
        return {}, set()

    def _write_manifest(self) -> None:
        content = {"version": _VERSION, "clips": self._clips, "digests": sorted(self._digests)}
        draft = self._path / _STAGING / MANIFEST
        draft.write_text(json.dumps(content), encoding="ascii")
        draft.replace(self._path / MANIFEST)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
