"""Keypoints and the matches between pairs of photos."""

from dataclasses import dataclass
from typing import NamedTuple

from resfm_cli.scene.arrays import Floats, Ints


class PairMatches(NamedTuple):
    first: int  # A photo's index, below `second`.
    second: int
    keypoints: Ints  # (matches, 2): a keypoint of each photo. No keypoint appears twice.


@dataclass(frozen=True)
class Matches:
    keypoints: list[Floats]  # For each photo, (keypoints, 2) in pixels.
    pairs: list[PairMatches]  # The pairs that passed verification, in order.

    def pixels(self, pair: PairMatches) -> tuple[Floats, Floats]:
        return (
            self.keypoints[pair.first][pair.keypoints[:, 0]],
            self.keypoints[pair.second][pair.keypoints[:, 1]],
        )
