"""Relative poses between photos, and the rotations that they agree on."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class ViewGraph:
    photo_set: PhotoSet  # With focal lengths from the pairs where it had none.
    matches: Matches  # Of each pair, those that fit its relative pose.
    relative_rotation: Floats  # (pairs, 3, 3) second_from_first.
    baseline: Floats  # (pairs, 3) unit vector to the second camera, in the first one's frame.
    parallax_px: Floats  # (pairs,) median motion that no pure turn of the camera explains.
    agrees: Bools  # (pairs,) with the averaged rotations.
    rotation: Floats  # (photos, 3, 3) cam_from_world; each component has its own world.

    @property
    def edges(self) -> Ints:
        return self.matches.edges

    @cached_property
    def agreeing(self) -> Matches:
        return Matches(self.matches.keypoints, list(compress(self.matches.pairs, self.agrees)))
