"""Where the trained files that ship with resfm are."""

import hashlib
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
    for path in [*sorted(package.rglob("*.py"), key=Path.as_posix), *others]:
        digest.update(path.read_bytes())
    return digest.hexdigest()
