"""Settings of the view graph and of chaining."""

from dataclasses import dataclass
from typing import Annotated, Literal

from resfm_cli.settings.ranges import Range


@dataclass(frozen=True)
class ViewGraphOptions:
    pairs_per_photo: Annotated[int, Range(2)] = 12  # The most relative poses, on average.
    max_error_px: Annotated[float, Range(0.1, 100)] = 4.0
    min_matches: Annotated[int, Range(6)] = 15
    max_disagreement_deg: Annotated[float, Range(0.1, 180)] = 4.0  # 2.5 times this without calibration.


@dataclass(frozen=True)
class ChainOptions:
    # What goes when a track would hold two keypoints of one photo: the link, or as in the paper the track.
    on_conflict: Literal["refuse-link", "drop-track"] = "refuse-link"
    min_views: Annotated[int, Range(2)] = 2
