"""Settings of the front end."""

from dataclasses import dataclass
from typing import Annotated, Literal

from resfm_cli.settings.ranges import Range

PairChoice = Literal["auto", "exhaustive", "sequential", "retrieval"]


@dataclass(frozen=True)
class FeatureOptions:
    sift: Literal["arrays", "opencv"] = "arrays"  # Ours takes under a third of OpenCV's time.
    max_features: Annotated[int, Range(100, 65_000)] = 8192
    max_side_px: Annotated[int, Range(200, 8000)] = 1600  # Larger photos are reduced to this.
    contrast: Annotated[float, Range(1e-4, 1)] = 0.02  # Halved for small photos.
    affine_views: bool = False  # Also detect in squeezed copies, which look like views from further round.


@dataclass(frozen=True)
class MatchOptions:
    search: Literal["cells", "exact"] = "cells"
    probes: Annotated[int, Range(1, 64)] = 4  # The most of the 64 cells that a descriptor looks in.
    ratio: Annotated[float, Range(0.1, 1)] = 0.8
    max_error_px: Annotated[float, Range(0.1, 100)] = 4.0
    min_matches: Annotated[int, Range(8)] = 15
    guided: bool = False  # Spread each pair's matches along its epipolar geometry.


@dataclass(frozen=True)
class PairOptions:
    choice: PairChoice = "auto"
    exhaustive_up_to: Annotated[int, Range(0)] = 30  # Photos; `auto` retrieves beyond it.
    neighbours: Annotated[int, Range(1, 1000)] = 12  # For each photo, by each kind of likeness.
