"""Where the trained files that ship with resfm are."""

from pathlib import Path


def shipped_file(name: str) -> Path:
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
    return folder / name
