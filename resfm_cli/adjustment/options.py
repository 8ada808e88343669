"""Settings of adjustment."""

from dataclasses import dataclass
from typing import Annotated, Literal

from resfm_cli.settings.ranges import Range


@dataclass(frozen=True)
class AdjustmentOptions:
    # "paper" is the paper's four steps, and "plain" only the first of them, without the robust loss.
    method: Literal["rounds", "paper", "plain"] = "rounds"
    max_error_px: Annotated[float, Range(0.1, 100)] = 4.0
    min_angle_deg: Annotated[float, Range(0, 45)] = 1.0  # Below this, depth is mostly noise.
    min_observations: Annotated[int, Range(6)] = 15  # For a photo to count as placed.
    round_observations_per_photo: Annotated[int, Range(20)] = 200
    final_observations_per_photo: Annotated[int, Range(20)] = 3000
