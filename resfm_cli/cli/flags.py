"""The flags of a command are the keywords of its function in api.py, with their order and defaults.

To add one, add the keyword there, and here a line that says how it is parsed and shown.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)  # It may be absent, but what exists must be readable.

Command = Callable[..., None]

quiet_flag = click.option("--quiet", "-q", is_flag=True, help="Print only notes, warnings and errors.")


def _flag(kind: Any, metavar: str | None, help: str, unset_means: str | None = None) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": help, "show_default": unset_means or True}


def _choice(words: str, help: str, unset_means: str | None = None) -> dict[str, Any]:
    return _flag(click.Choice(words.split()), None, help, unset_means)


def _switch(help: str) -> dict[str, Any]:
    return {"is_flag": True, "help": help}


_FLAGS = {
    "images": _flag(PATH, "DIR", "The photos, when the input is not their folder."),
    "intrinsics": _flag(
        PATH, "FILE", "Known calibration, held fixed: COLMAP's, OpenCV's, ROS's, Kalibr's or a 3×3 matrix."
    ),
    "focal": _flag(float, "PX", "A starting focal length in pixels."),
    "camera_model": _flag(str, "NAME", "A COLMAP camera model, such as OPENCV_FISHEYE."),
    "cameras": _choice("auto single folder photo", "Which photos share intrinsics."),
    "rig": _flag(
        str, "folders|FILE", "A rigid rig: a camera for each subfolder, or COLMAP's rig_config.json."
    ),
    "poses": _flag(
        PATH, "PATH", "Known poses, kept with their frame: a COLMAP model, a run or transforms.json."
    ),
    "refine_poses": _switch("Take --poses as a start and a frame only."),
    "preset": _choice("default paper", "The fast default, or the paper's method."),
    "config": _flag(PATH, "FILE", "A YAML file with any other settings."),
    "epochs": _flag(int, "N", "The most epochs of fine-tuning.", "1000"),
    "weights": _flag(PATH, "FILE", "Weights from `resfm train`."),
    "device": _choice("auto cpu cuda mps", "Where the network and the matching run.", "auto"),
    "pairs": _choice("auto exhaustive sequential retrieval", "Which pairs of photos to match.", "auto"),
    "masks": _flag(PATH, "DIR", "Masks named x.jpg.png or x.png; black is ignored."),
    "control": _flag(PATH, "FILE", "Ground control points, as in OpenDroneMap's gcp_list.txt."),
    "marker_size": _flag(float, "METRES", "The black square's side, of ArUco or AprilTag markers in view."),
    "cluster": _flag(str, "ADDRESS", "A Dask scheduler, for features, matches and a long scene's parts."),
    "min_registered": _flag(
        float, "SHARE", "Exit 1 when the largest model holds a smaller share of the photos."
    ),
    "strict": _switch("Exit 1 unless the verdict is good."),
    "seed": _flag(int, "N", "The same seed and input give the same result."),
    "threads": _flag(int, "N", "How many cores to use.", "all"),
    "plot": _flag(PATH, "FILE", "Draw both sets of cameras: .png, .svg or .pdf."),
    "format": _choice("splat nerfstudio openmvs ply", "The program that will read it."),
}


def flags_of(function: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command a flag for each keyword-only parameter of `function`. They arrive in its `**flags`."""

    def decorate(command: Command) -> Command:
        # Backwards, as stacked decorators are applied.
        for name, each in reversed(list(inspect.signature(function).parameters.items())):
            if each.kind is each.KEYWORD_ONLY and name != "progress":
                unset = {"required": True} if each.default is each.empty else {"default": each.default}
                command = click.option(f"--{name.replace('_', '-')}", **_FLAGS[name] | unset)(command)
        return command

    return decorate
