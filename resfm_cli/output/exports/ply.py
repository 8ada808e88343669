"""A model's coloured points as binary PLY."""

from pathlib import Path

import numpy as np

from resfm_cli.scene.model import Model
from resfm_cli.util.atomic import write_atomically
from resfm_cli.util.errors import InputError

# The comment marks a file as ours, and so as one that a later export may replace.
_OPENING = "ply\nformat binary_little_endian 1.0\ncomment resfm export 1\n"


def cloud_bytes(model: Model, normals: bool = False) -> bytes:
    """`normals` adds nx, ny and nz as zeros, for a reader that insists on them."""
    floats = ["x", "y", "z", *(["nx", "ny", "nz"] if normals else [])]
    vertices = np.zeros(len(model.points), [("floats", "<f4", len(floats)), ("color", "u1", 3)])
    vertices["floats"][:, :3] = model.points
    vertices["color"] = 128 if model.colors is None else model.colors
    lines = [
        f"element vertex {len(vertices)}",
        *(f"property float {name}" for name in floats),
        *(f"property uchar {name}" for name in ("red", "green", "blue")),
        "end_header\n",
    ]
    return (_OPENING + "\n".join(lines)).encode() + vertices.tobytes()


def save_cloud(model: Model, path: Path) -> None:
    if path.is_symlink() or (path.exists() and not _is_ours(path)):
        raise InputError(f"{path} exists and resfm did not write it: move it away, or choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, cloud_bytes(model))


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING.encode()
