"""What every reader of a user's file shares: a size limit, and failures as one clear line."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from resfm_cli.util.errors import InputError

_CHUNK_BYTES = 1 << 24


class FormatError(Exception):
    """What is wrong with a file's content. `reading` adds the file's name and the remedy."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise FormatError(problem)


@contextmanager
def reading(path: Path, what: str, remedy: str = "Check the file") -> Iterator[None]:
    """Report a FormatError or an OSError inside the block as an InputError about `path`."""
    try:
        yield
    except FormatError as error:
        raise InputError(f"Cannot use the {what} {path}: {error}. {remedy}.") from error
    except FileNotFoundError as error:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from error
    except OSError as error:
        if _opened_a_folder(error):
            raise InputError(f"The {what} {path} is a folder. Name a file.") from error
        reason = error.strerror or error
        raise InputError(
            f"Cannot read the {what} {path}: {reason}. Check the path and its access."
        ) from error


def _opened_a_folder(error: OSError) -> bool:
    if sys.platform == "win32" and isinstance(error, PermissionError) and error.filename:
        # `open` gives EACCES there. A folder that really is closed to us comes with a code of Windows' own.
        return not getattr(error, "winerror", None) and Path(error.filename).is_dir()
    return isinstance(error, IsADirectoryError)


def read_bytes(path: Path, what: str, max_bytes: int) -> bytes:
    too_large = f"it is larger than the limit of {max_bytes:,} bytes"
    with reading(path, what, "Check that it is the right file"), path.open("rb") as file:
        size = path.stat().st_size
        require(size <= max_bytes, too_large)
        chunks = [file.read(size)]
        while chunk := file.read(min(_CHUNK_BYTES, max_bytes + 1)):  # A pipe does not know its size.
            size += len(chunk)
            require(size <= max_bytes, too_large)
            chunks.append(chunk)
    return b"".join(chunks)


def quoted(value: object) -> str:
    """A piece of the user's input, short and on one line."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
