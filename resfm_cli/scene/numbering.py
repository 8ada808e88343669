"""The ids and keypoints under which a model is written."""

from dataclasses import dataclass
from typing import NamedTuple

from resfm_cli.util.arrays import Floats, Ints


class FrameIds(NamedTuple):
    frame: int
    rig: int


@dataclass(frozen=True)
class Numbering:
    images: list[int]  # For each photo.
    cameras: list[int]  # For each camera.
    keypoints: list[Floats]  # For each photo, all that it lists.
    keypoint: Ints  # For each observation, its place in that list.
    frames: list[FrameIds] | None = None  # For each photo, unless COLMAP can do without.
