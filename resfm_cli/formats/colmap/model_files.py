"""Reading and writing a COLMAP model's folder."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from resfm_cli.formats.colmap import model_binary, model_text
from resfm_cli.formats.colmap.model_encoding import encode_model
from resfm_cli.formats.colmap.model_records import assemble, by_id, parse_frame, parse_rig
from resfm_cli.scene.model import Model
from resfm_cli.util.atomic import writing
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_OBSERVATIONS
from resfm_cli.util.reading import read_bytes, reading

_PLACES = (".", "sparse/0", "sparse", "0")
_MAX_FILE_BYTES = 50 * MAX_OBSERVATIONS
_REMEDY = "Write or copy the model again"
T = TypeVar("T")


def read_model(path: Path) -> Model:
    """Read a COLMAP model, binary or text, or the largest model of a run's folder."""
    folder, suffix = find_model(path)
    parser = model_binary if suffix == ".bin" else model_text

    def parse(stem: str, parse_bytes: Callable[[bytes], T], optional: bool = False) -> T:
        file = folder / f"{stem}{suffix}"
        with reading(file, "model file", _REMEDY):
            absent = optional and not file.exists()
            return parse_bytes(b"" if absent else read_bytes(file, "model file", _MAX_FILE_BYTES))

    cameras = parse("cameras", lambda data: by_id(parser.cameras(data), "cameras"))
    images = parse("images", lambda data: by_id(((i.id, i) for i in parser.images(data)), "photos"))
    points = parse("points3D", parser.points, optional=True)
    frames = {}
    if all((folder / f"{stem}{suffix}").exists() for stem in ("rigs", "frames")):
        rigs = parse("rigs", lambda data: by_id(map(parse_rig, parser.records(data)), "rigs"))
        frames = parse(
            "frames",
            lambda data: by_id((i for f in parser.records(data) for i in parse_frame(f, rigs)), "photos"),
        )
    with reading(folder, "model", _REMEDY):
        return assemble(cameras, images, points, frames)


def has_rig(path: Path) -> bool:
    """Whether a model lists a rig of several sensors."""
    folder, suffix = find_model(path)
    parser, file = model_binary if suffix == ".bin" else model_text, folder / f"rigs{suffix}"
    if not (file.exists() and (folder / f"frames{suffix}").exists()):
        return False
    with reading(file, "model file", _REMEDY):
        records = parser.records(read_bytes(file, "model file", _MAX_FILE_BYTES))
        return any(len(rig) > 1 for _, rig in map(parse_rig, records))


def write_model(model: Model, folder: Path, *, with_errors: bool = True) -> None:
    """Write cameras.bin, images.bin and points3D.bin, in place and one after the other.

    Ids are those of the model's numbering, which may add rigs.bin and frames.bin, or else the index plus one.
    Copies of photos follow the others, posed but without observations.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in encode_model(model, with_errors).items():
            (folder / name).write_bytes(data)


def find_model(path: Path) -> tuple[Path, str]:
    with reading(path, "model"):
        path.stat()
        if not path.is_dir():
            raise InputError(
                f"The model {path} is a file. Name the folder that holds cameras and images files."
            )
        for place in _PLACES:
            for suffix in (".bin", ".txt"):  # COLMAP too prefers binary files.
                if all((path / place / f"{stem}{suffix}").is_file() for stem in ("cameras", "images")):
                    return path / place, suffix
    raise InputError(
        f"There is no model in {path}. Name a run's folder, or one with cameras.bin and images.bin (or .txt)."
    )
