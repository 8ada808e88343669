"""Where each program looks for what, and what else in the folder would mislead it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.output.exports.ply import cloud_bytes
from resfm_cli.output.exports.transforms import transforms_json
from resfm_cli.output.shell import change_folder, command_line
from resfm_cli.scene.model import Model

_BINARY = ("cameras.bin", "images.bin", "points3D.bin")
# Readers prefer text to binary, and take their poses from frames.bin when it is there.
_PREFERRED = ("cameras.txt", "images.txt", "points3D.txt", "rigs.txt", "frames.txt", "rigs.bin", "frames.bin")


@dataclass(frozen=True)
class Layout:
    model_files: tuple[str, ...]
    write_model: Callable[[Model, Path, list[str | None]], None]  # Also given each photo's mask file.
    next_command: Callable[[Path, bool], str]  # From the folder, and whether there are masks.
    mask_note: str
    mask_name: str = "masks{suffix}/{stem}.png"
    mask_as_alpha: bool = False
    reductions: tuple[int, ...] = (1, 2, 4, 8)
    shadowing_files: tuple[str, ...] = ()  # These would be read in place of the export.
    stray_patterns: tuple[str, ...] = ()  # These might be read along with it.


def _write_splat(model: Model, folder: Path, mask_paths: list[str | None]) -> None:
    write_model(model, folder / "sparse/0")
    # 3D Gaussian Splatting makes this file if it is missing, and then trusts it for ever.
    # By writing it ourselves, it is ours to replace in the next export.
    (folder / "sparse/0/points3D.ply").write_bytes(cloud_bytes(model, normals=True))


def _write_nerfstudio(model: Model, folder: Path, mask_paths: list[str | None]) -> None:
    (folder / "transforms.json").write_text(transforms_json(model, mask_paths, "sparse_pc.ply"))
    (folder / "sparse_pc.ply").write_bytes(cloud_bytes(model))


def _write_openmvs(model: Model, folder: Path, mask_paths: list[str | None]) -> None:
    write_model(model, folder / "sparse")


def _openmvs_command(folder: Path, masked: bool) -> str:
    convert = ["InterfaceCOLMAP", "-i", ".", "-o", "scene.mvs"]
    densify = ["DensifyPointCloud", "scene.mvs", *(["--ignore-mask-label", "0"] if masked else [])]
    return command_line(change_folder(folder), convert, densify)


LAYOUTS = {
    "splat": Layout(
        model_files=tuple(f"sparse/0/{name}" for name in (*_BINARY, "points3D.ply")),
        write_model=_write_splat,
        next_command=lambda folder, masked: command_line(["opensplat", folder]),
        mask_note="3D Gaussian Splatting reads them as alpha and Brush from masks/; gsplat ignores them.",
        mask_as_alpha=True,
        shadowing_files=tuple(f"sparse/0/{name}" for name in _PREFERRED),
        # Brush takes any cloud and prefers transforms.json. gsplat keeps its own reductions in images_*_png.
        stray_patterns=("**/*.ply", "transforms.json", "images/*", "images_*/*", "masks/*"),
    ),
    "nerfstudio": Layout(
        model_files=("transforms.json", "sparse_pc.ply"),
        write_model=_write_nerfstudio,
        next_command=lambda folder, masked: command_line(["ns-train", "splatfacto", "--data", folder]),
        mask_note="nerfstudio needs one for every photo, so any others got a white one.",
    ),
    "openmvs": Layout(
        model_files=tuple(f"sparse/{name}" for name in _BINARY),
        write_model=_write_openmvs,
        next_command=_openmvs_command,
        mask_note="OpenMVS uses them when given --ignore-mask-label 0.",
        mask_name="images/{stem}.mask.png",
        reductions=(1,),
        shadowing_files=tuple(f"sparse/{name}" for name in _PREFERRED),
        stray_patterns=("*.dmap", "fused.ply"),  # Results of an earlier run, which OpenMVS would reuse.
    ),
}
