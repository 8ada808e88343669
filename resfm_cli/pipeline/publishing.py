"""Replacing the models in OUT/sparse without mixing old files with new, or losing any of the user's.

New models are written to a staging folder, and then a plan. Before the plan exists, the old models
are untouched. After that only renames remain, which `finish` can take up at any point.
"""

import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.scene.model import Model
from resfm_cli.util.atomic import flush_to_disk, write_atomically

_VERSION = 1
# Files that some reader takes for the model, or lets override it.
_MODEL_FILE = re.compile(r"(cameras|images|points3D|rigs|frames)\.(bin|txt)|points3D\.ply")


class Publisher:
    def __init__(self, out: Path, record: Path) -> None:
        """`record` keeps the hashes of the files that we wrote: no others are ever deleted."""
        self._out, self._record, self._sparse = out, record, out / "sparse"
        self._staging = self._sparse / ".resfm-staging"  # Here, since renames stay on one file system.
        self._new, self._old = self._staging / "new", self._staging / "old"
        self._plan = self._staging / "plan.json"

    def publish(self, models: Sequence[Model]) -> list[str]:
        notes = self.finish()
        try:
            self._stage(models)
        finally:
            notes += self.finish()
        return notes

    def spare(self) -> None:
        """Claim none of the files in place, so that their models are moved aside and not deleted."""
        _write_entries(self._record, {name: {} for name in _read_entries(self._record)})

    def finish(self) -> list[str]:
        """Complete the replacement if it was planned, and otherwise drop what was staged."""
        if not self._staging.is_dir():
            return []
        plan = _read_entries(self._plan)
        for name in filter(str.isdecimal, plan):
            place = self._sparse / name
            arrives = (self._new / name).exists()
            if os.path.lexists(place) and (arrives or not plan[name]):
                place.rename(self._old / name)
            if arrives:
                (self._new / name).rename(place)
        written = _read_entries(self._record)
        notes = [note for old in sorted(self._old.glob("*")) for note in self._retire(old, written)]
        if plan:
            _write_entries(self._record, {name: hashes for name, hashes in plan.items() if hashes})
            self._plan.unlink()
        shutil.rmtree(self._staging)
        return notes

    def _stage(self, models: Sequence[Model]) -> None:
        self._old.mkdir(parents=True)
        plan: dict[str, dict[str, str]] = {}  # Each folder's files with their hashes; none if it is to go.
        for number, model in enumerate(models):
            folder = self._new / str(number)
            write_model(model, folder)
            for file in folder.iterdir():
                flush_to_disk(file)
            plan[folder.name] = {file.name: _hash(file) for file in folder.iterdir()}
        # Further models of an earlier run, ours or COLMAP's, would pass for this run's.
        following = itertools.takewhile(self._holds_model, map(str, itertools.count(len(models))))
        for name in (*following, *_read_entries(self._record)):
            plan.setdefault(name, {})
        _write_entries(self._plan, plan)

    def _holds_model(self, name: str) -> bool:
        return any(_MODEL_FILE.fullmatch(file.name) for file in (self._sparse / name).glob("*"))

    def _retire(self, old: Path, written: dict[str, Any]) -> list[str]:
        """Delete a replaced model if it is all ours, and keep it whole if any part is not."""
        place = self._sparse / old.name
        if old.is_dir() and not old.is_symlink():
            for file in list(old.iterdir()):
                stays = place.is_dir() and not _MODEL_FILE.fullmatch(file.name)
                if stays and not os.path.lexists(place / file.name):
                    file.rename(place / file.name)
            hashes, files = written.get(old.name, {}), list(old.iterdir())
            if all(file.name in hashes and hashes[file.name] == _hash(file) for file in files):
                shutil.rmtree(old)
                return []
        backups = (self._out / "backup" / f"sparse-{old.name}-{number}" for number in itertools.count(1))
        backup = next(path for path in backups if not os.path.lexists(path))
        backup.parent.mkdir(exist_ok=True)
        shutil.move(old, backup)
        if written.get(old.name) == {}:
            return [
                f"The new model does not hold all poses and rigs of {place} unchanged, "
                f"so that is now in {backup}."
            ]
        return [f"{place} held files that resfm did not write. Its earlier content is now in {backup}."]


def _hash(path: Path) -> str:
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_entries(path: Path) -> dict[str, dict[str, str]]:
    """A file that is lost or damaged claims nothing, so that nothing is deleted on its word."""
    try:
        content = json.loads(path.read_bytes())
        return {
            name: dict(files) for name, files in content["models"].items() if content["version"] == _VERSION
        }
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _write_entries(path: Path, entries: dict[str, dict[str, str]]) -> None:
    write_atomically(path, json.dumps({"version": _VERSION, "models": entries}).encode())
