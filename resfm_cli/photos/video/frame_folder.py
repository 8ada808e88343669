"""The folder that a video's frames go to. A hidden manifest tells our files from anyone else's."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from resfm_cli.photos.finding import is_junk
from resfm_cli.photos.formats import printable
from resfm_cli.photos.wording import some
from resfm_cli.util.errors import InputError

_VERSION = 1
_MANIFEST = ".resfm-frames.json"
_STAGING = ".resfm-frames.partial"
_FRAME = re.compile(r"frame_[0-9]{6,}\.jpg")


def frame_name(index: int) -> str:
    return f"frame_{index:06d}.jpg"


class FrameFolder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._manifest = self._read_manifest()
        self._refuse([name for name in self._present() if not _FRAME.fullmatch(name)])

    def finished(self, key: str) -> tuple[list[str], list[str]] | None:
        """The names and notes of an extraction under this key, if all its frames are here, and no others."""
        names = self._manifest.get("names", [])
        if self._manifest.get("key") == key and names and sorted(names) == self._present():
            return names, self._manifest["notes"]
        return None

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Where new frames wait, so that a failed extraction leaves the earlier ones as they were."""
        staging = self._path / _STAGING
        shutil.rmtree(staging, ignore_errors=True)  # Left by a run that was killed.
        staging.mkdir(parents=True)
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def publish(self, key: str, names: list[str], notes: list[str]) -> None:
        """Move these frames out of staging, and remove our earlier ones."""
        staging = self._path / _STAGING
        new = [_digest(staging / name) for name in names]
        ours = {*self._manifest.get("digests", []), *new}
        present = self._present()
        self._refuse([name for name in present if not self._is_one_of(name, ours)])
        # Claim old and new frames first, so that a kill halfway leaves none that looks foreign.
        self._write_manifest("", [], sorted(ours), [])
        for name in names:
            (staging / name).replace(self._path / name)
        for name in set(present) - set(names):
            (self._path / name).unlink()
        self._write_manifest(key, names, new, notes)

    def _present(self) -> list[str]:
        paths = self._path.iterdir() if self._path.exists() else ()
        return sorted(path.name for path in paths if not is_junk(path.name))

    def _is_one_of(self, name: str, digests: set[str]) -> bool:
        return (self._path / name).is_file() and _digest(self._path / name) in digests

    def _refuse(self, foreign: list[str]) -> None:
        if foreign:
            raise InputError(
                f"{printable(self._path)} holds files that resfm did not write ({some(foreign, 3)}), and "
                "the video's frames would mix with them; move them away or choose another output folder"
            )

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self._path / _MANIFEST).read_bytes())
            lists = [manifest[field] for field in ("names", "digests", "notes")]
            sound = all(isinstance(each, list) and all(isinstance(s, str) for s in each) for each in lists)
            return manifest if sound and manifest["version"] == _VERSION else {}
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return {}

    def _write_manifest(self, key: str, names: list[str], digests: list[str], notes: list[str]) -> None:
        content = {"version": _VERSION, "key": key, "names": names, "digests": digests, "notes": notes}
        draft = self._path / _STAGING / _MANIFEST
        draft.write_text(json.dumps(content), encoding="ascii")
        draft.replace(self._path / _MANIFEST)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
