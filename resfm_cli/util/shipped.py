"""Where the trained files that ship with resfm are."""

import hashlib
import os
from functools import cache
from pathlib import Path


def shipped_file(name: str) -> Path:
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
    return folder / name


@cache
def code_version() -> str:
    """A hash of the stages' source and of the search cells, so that an upgrade never reads a stale cache."""
    return source_hash(Path(__file__).resolve().parents[1], shipped_file("sift-cells.safetensors"))


def source_hash(package: Path, *others: Path) -> str:
    digest = hashlib.sha256()
    # Sorted as text, since Windows orders paths in another way, and a cluster compares the hashes.
    sources = (
        f"{folder}/{name}".replace(os.sep, "/")
        for folder, _, names in os.walk(package)  # pathlib would take three times as long.
        for name in names
        if name.endswith(".py")
    )
    for path in [*sorted(sources), *map(str, others)]:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            digest.update(file.read())
    return digest.hexdigest()
