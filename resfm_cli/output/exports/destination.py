"""An export's folder. Its manifest tells the files that resfm wrote from everyone else's."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from resfm_cli.util.atomic import write_atomically
from resfm_cli.util.errors import InputError

MANIFEST = ".resfm-export"
MANIFEST_VERSION = 1
_STAGING = ".resfm-export.partial"
_MAX_MANIFEST_BYTES = 200_000_000


def refuse_inside(folder: Path, inputs: Sequence[Path]) -> None:
    """An export among the photos would be taken for photos by the next run."""
    place = Path(os.path.realpath(folder))
    existing = [parent for parent in (place, *place.parents) if parent.exists()]
    for source in inputs:
        if source.exists() and any(parent.samefile(source) for parent in existing):
            raise InputError(f"{folder} is within the input folder {source}: export to a folder outside it.")


class Destination:
    def __init__(self, folder: Path, inputs: Sequence[Path]) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file: name a folder to export to.")
        refuse_inside(folder, inputs)
        self.folder, self._inputs = folder, inputs
        # A file that was edited since is no longer ours.
        self._ours = {
            name: digest
            for name, digests in self._read_manifest().items()
            if self._is_plain_file(name) and (digest := _digest(folder / name)) in digests
        }

    def check(self, planned: Sequence[str], shadowing: Sequence[str]) -> None:
        """Refuse, before any work, to replace someone else's file or to be hidden by one."""
        for parent in sorted({parent for name in planned for parent in PurePosixPath(name).parents[:-1]}):
            path = self.folder / parent
            refuse_inside(path, self._inputs)
            if path.is_symlink() or (path.exists() and not path.is_dir()):
                raise InputError(f"{path} is not a plain folder: move it away, or export to a new folder.")
        for names, danger in ((planned, "be overwritten"), (shadowing, "be read in place of the export")):
            for name in names:
                if name not in self._ours and os.path.lexists(self.folder / name):
                    raise InputError(
                        f"{self.folder / name} would {danger}, and is not as an export left it: "
                        "move it away, or export to a new folder."
                    )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder to write into. Its files replace the earlier export only once all are written."""
        staged, existed = self.folder / _STAGING, self.folder.exists()
        shutil.rmtree(staged, ignore_errors=True)  # Left by an export that was killed.
        staged.mkdir(parents=True)
        try:
            yield staged
            self._publish(staged)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
            if not existed:
                with suppress(OSError):  # It is empty only after a failure.
                    self.folder.rmdir()

    def strays(self, patterns: Sequence[str], planned: Sequence[str]) -> list[str]:
        found = {path for pattern in patterns for path in self.folder.glob(pattern)}
        return sorted({path.relative_to(self.folder).as_posix() for path in found} - set(planned))

    def _publish(self, staged: Path) -> None:
        files = (path for path in sorted(staged.rglob("*")) if path.is_file())
        new = {path.relative_to(staged).as_posix(): _digest(path) for path in files}
        self.check(list(new), ())
        # Both generations are listed while files move, so that an interruption disowns none.
        self._write_manifest(self._ours, new)
        for name in self._ours.keys() - new.keys():
            (self.folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                for parent in PurePosixPath(name).parents[:-1]:
                    (self.folder / parent).rmdir()
        for name in new:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).replace(self.folder / name)
        self._write_manifest(new)
        self._ours = new

    def _is_plain_file(self, name: str) -> bool:
        """Whether `name` is a file inside the folder, reached through no link and no '..'."""
        path = self.folder.resolve() / name
        return path.is_file() and path.resolve() == path and path.is_relative_to(self.folder.resolve())

    def _write_manifest(self, *generations: dict[str, str]) -> None:
        files: dict[str, list[str]] = {}
        for generation in generations:
            for name, digest in generation.items():
                files.setdefault(name, []).append(digest)
        content = {"format_version": MANIFEST_VERSION, "sha256": files}
        write_atomically(self.folder / MANIFEST, json.dumps(content, indent=1).encode())

    def _read_manifest(self) -> dict[str, list[str]]:
        path = self.folder / MANIFEST
        if not path.exists():
            return {}
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            content = json.loads(path.read_bytes()) if path.stat().st_size < _MAX_MANIFEST_BYTES else {}
            if content["format_version"] == MANIFEST_VERSION:
                return {name: list(digests) for name, digests in content["sha256"].items()}
        raise InputError(f"{path} is damaged or from a newer resfm: export to a new folder.")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
