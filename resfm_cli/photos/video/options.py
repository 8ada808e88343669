"""Settings of frame extraction."""

from dataclasses import dataclass
from typing import Annotated

from resfm_cli.settings.ranges import Range
from resfm_cli.util.limits import MAX_PHOTOS

MIN_FRAMES = 3


@dataclass(frozen=True)
class VideoOptions:
    # How far the picture moves between kept frames, as a share of its long side. 0 keeps every sharp frame.
    motion: Annotated[float, Range(0, 0.5)] = 0.02
    max_frames: Annotated[int, Range(MIN_FRAMES, MAX_PHOTOS)] = 500
