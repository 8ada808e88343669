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
    package, digest = Path(__file__).resolve().parents[1], hashlib.sha256()
    for path in [*sorted(package.glob("*/*.py")), shipped_file("sift-cells.safetensors")]:
        digest.update(path.read_bytes())
    return digest.hexdigest()
