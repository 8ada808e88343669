"""Writing files so that a failure or a kill leaves the old content whole."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from resfm_cli.util.errors import InputError

DISK_FULL = "the disk is full. Free some space, then run the command again"
_FILE_IN_THE_WAY = "a file stands where a folder is needed. Move it or choose another place"
_NOT_PERMITTED = "permission is denied. Change the folder's permissions or choose another place"
_EXPLANATIONS = {
    errno.ENOSPC: DISK_FULL,
    errno.EDQUOT: "the disk quota is used up. Free some space, then run the command again",
    errno.EROFS: "the file system is read-only. Choose another place",
    errno.EACCES: _NOT_PERMITTED,
    errno.EPERM: _NOT_PERMITTED,
    errno.ENOTDIR: _FILE_IN_THE_WAY,
    errno.EEXIST: _FILE_IN_THE_WAY,
    errno.EISDIR: "a folder stands where a file is needed. Move it or choose another name",
}
# Windows will not replace or move an open file, nor its folder. Python reports all of these as EACCES.
_IN_USE = "another program has it open. Close that program, then run the command again"
_WINDOWS_EXPLANATIONS = {
    5: "permission is denied, or another program has it open. Close that program or choose another place",
    32: _IN_USE,
    33: _IN_USE,
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report the operating system's refusals inside the block as an InputError about `path`."""
    try:
        yield
    except OSError as error:
        unusual = f"{error.strerror or error}. Check the disk or choose another place"
        general = _EXPLANATIONS.get(error.errno or 0, unusual)
        explanation = _WINDOWS_EXPLANATIONS.get(getattr(error, "winerror", 0), general)
        raise InputError(f"Cannot write {path}: {explanation}.") from error


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block succeeds. Missing folders are made."""
    with writing(path):
        if path.exists() and not path.is_file() and not path.is_dir():
            yield path  # A device or a pipe, such as /dev/null, must not be replaced by a file.
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        # The suffix stays, because some libraries choose the format by it.
        partial = path.parent / f".partial-{os.urandom(6).hex()}{path.suffix}"
        try:
            yield partial
            flush_to_disk(partial)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    with replacing_file(path) as partial:
        partial.write_bytes(data)


def flush_to_disk(path: Path) -> None:
    """Without this, a power cut soon after a rename can leave an empty file."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
