"""The flags of a command are the keywords of its function in api.py, with their order and defaults.

To add one, add the keyword there, and here a line that says how it is parsed and shown.
"""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

PresetName = StrEnum("PresetName", "default paper")
DeviceName = StrEnum("DeviceName", "auto cpu cuda mps")
PairChoice = StrEnum("PairChoice", "auto exhaustive sequential retrieval")
CameraSharing = StrEnum("CameraSharing", "auto single folder photo")
ExportFormat = StrEnum("ExportFormat", "splat nerfstudio openmvs ply")

Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only notes, warnings and errors.")]

Command = Callable[..., None]


def _flag(kind: Any, metavar: str | None, help: str, unset_means: str | None = None) -> Any:
    return Annotated[kind, Option(metavar=metavar, help=help, show_default=unset_means or True)]


_FLAGS = {
    "images": _flag(Path, "DIR", "The photos, when the input is not their folder."),
    "intrinsics": _flag(
        Path, "FILE", "Known calibration, held fixed: COLMAP's, OpenCV's, ROS's, Kalibr's or a 3×3 matrix."
    ),
    "focal": _flag(float, "PX", "A starting focal length in pixels."),
    "camera_model": _flag(str, "NAME", "A COLMAP camera model, such as OPENCV_FISHEYE."),
    "cameras": _flag(CameraSharing, None, "Which photos share intrinsics."),
    "rig": _flag(
        str, "folders|FILE", "A rigid rig: a camera for each subfolder, or COLMAP's rig_config.json."
    ),
    "poses": _flag(
        Path, "PATH", "Known poses, kept with their frame: a COLMAP model, a run or transforms.json."
    ),
    "refine_poses": Annotated[
        bool, Option("--refine-poses", help="Take --poses as a start and a frame only.")
    ],
    "preset": _flag(PresetName, None, "The fast default, or the paper's method."),
    "config": _flag(Path, "FILE", "A YAML file with any other settings."),
    "epochs": _flag(int, "N", "The most epochs of fine-tuning.", "1000"),
    "weights": _flag(Path, "FILE", "Weights from `resfm train`."),
    "device": _flag(DeviceName, None, "Where the network and the matching run.", "auto"),
    "pairs": _flag(PairChoice, None, "Which pairs of photos to match.", "auto"),
    "masks": _flag(Path, "DIR", "Masks named x.jpg.png or x.png; black is ignored."),
    "control": _flag(Path, "FILE", "Ground control points, as in OpenDroneMap's gcp_list.txt."),
    "marker_size": _flag(float, "METRES", "The black square's side, of ArUco or AprilTag markers in view."),
    "cluster": _flag(str, "ADDRESS", "A Dask scheduler to extract and match on."),
    "min_registered": _flag(
        float, "SHARE", "Exit 1 when the largest model holds a smaller share of the photos."
    ),
    "strict": Annotated[bool, Option("--strict", help="Exit 1 unless the verdict is good.")],
    "seed": _flag(int, "N", "The same seed and input give the same result."),
    "threads": _flag(int, "N", "How many cores to use.", "all"),
    "plot": _flag(Path, "FILE", "Draw both sets of cameras: .png, .svg or .pdf."),
    "format": _flag(ExportFormat, None, "The program that will read it."),
}


def flags_of(function: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command a flag for each keyword-only parameter of `function`. They arrive in its `**flags`."""

    def decorate(command: Command) -> Command:
        def with_plain_values(**values: Any) -> None:
            command(**{name: str(v) if isinstance(v, StrEnum) else v for name, v in values.items()})

        own = inspect.signature(command).parameters.values()
        parameters = [
            *(each for each in own if each.kind is each.POSITIONAL_OR_KEYWORD),
            *(
                each.replace(annotation=_FLAGS[name])
                for name, each in inspect.signature(function).parameters.items()
                if each.kind is each.KEYWORD_ONLY and name != "progress"
            ),
            *(each for each in own if each.kind is each.KEYWORD_ONLY),
        ]
        wrapper: Any = wraps(command)(with_plain_values)
        wrapper.__signature__ = inspect.Signature(parameters)  # Typer reads both of these.
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate
