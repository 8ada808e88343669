"""Temporary folders, which a process that ends abruptly can still remove."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_in_use: set[Path] = set()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="resfm-") as name:
        _in_use.add(Path(name))
        try:
            yield Path(name)
        finally:
            _in_use.discard(Path(name))


def remove_scratch_folders() -> None:
    for folder in list(_in_use):
        shutil.rmtree(folder, ignore_errors=True)
