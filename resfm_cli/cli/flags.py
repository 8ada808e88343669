"""The options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

PresetName = StrEnum("PresetName", "default paper")
DeviceName = StrEnum("DeviceName", "auto cpu cuda mps")
PairChoice = StrEnum("PairChoice", "auto exhaustive sequential retrieval")
ExportFormat = StrEnum("ExportFormat", "splat nerfstudio openmvs ply")

Images = Annotated[Path | None, Option(metavar="DIR", help="The photos, when the input is not their folder.")]
Intrinsics = Annotated[
    Path | None,
    Option(metavar="FILE", help="Known calibration, held fixed: cameras.txt, cameras.bin or a 3×3 matrix."),
]
Focal = Annotated[float | None, Option(metavar="PX", help="A starting focal length in pixels.")]
CameraModel = Annotated[
    str | None, Option(metavar="NAME", help="A COLMAP camera model, such as OPENCV_FISHEYE.")
]
Preset = Annotated[PresetName, Option(help="The fast default, or the paper's method to the letter.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A YAML file with any other settings.")]
Pairs = Annotated[PairChoice | None, Option(help="Which pairs of photos to match.", show_default="auto")]
Masks = Annotated[
    Path | None, Option(metavar="DIR", help="Masks named x.jpg.png or x.png; black is ignored.")
]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to extract and match on.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed and input give the same result.")]
Threads = Annotated[int | None, Option(metavar="N", help="How many cores to use.", show_default="all")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only notes, warnings and errors.")]
