"""The ids and keypoints under which a model is written."""

from dataclasses import dataclass
from typing import NamedTuple

from resfm_cli.geometry.poses import Poses
from resfm_cli.util.arrays import Bools, Floats, Ints


class FrameIds(NamedTuple):
    frame: int
    rig: int


class RigOffsets(NamedTuple):
    """For each photo."""

    cam_from_rig: Poses
    mounted: Bools  # Its camera is not its rig's reference.


@dataclass(frozen=True)
class Numbering:
    images: list[int]  # For each photo.
    cameras: list[int]  # For each camera.
    keypoints: list[Floats]  # For each photo, all that it lists.
    keypoint: Ints  # For each observation, its place in that list.
    frames: list[FrameIds] | None = None  # For each photo, unless COLMAP can do without.
    offsets: RigOffsets | None = None  # None when each rig is one camera.
