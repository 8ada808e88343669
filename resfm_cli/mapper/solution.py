"""What the mapper returns."""

from dataclasses import dataclass, replace
from functools import cached_property

from resfm_cli.adjustment.registration import Registration
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.util.arrays import Bools, Floats, Ints
from resfm_cli.verdict.judgement import Judgement
from resfm_cli.verdict.support_score import three_view_support

MIN_MODEL_PHOTOS = 3


@dataclass(frozen=True)
class Classification:
    """What the network made of the observations that it read."""

    device: str
    observations: Tracks
    removed: Bools
    losses: Floats


@dataclass(frozen=True)
class Draft:
    """A solution before its last adjustment."""

    photos: MatchedPhotos  # With the cameras that it started from.
    graph: ViewGraph
    tracks: Tracks
    classification: Classification
    start: Model | None  # The network's own cameras and points.
    registration: Registration

    @cached_property
    def support(self) -> float:
        seen, structure = self.registration.triangulated(self.tracks, 4.0)
        return three_view_support(self.registration.with_points(seen, structure.points, structure.inlier))


@dataclass(frozen=True)
class Solution:
    model: Model
    images: Ints  # The model's photos, as the mapper's input numbers them.
    judgement: Judgement
    classification: Classification

    def renumbered(self, images: Ints) -> "Solution":
        """In the numbering of a larger set, of which the input was these photos."""
        read = self.classification.observations
        classification = replace(self.classification, observations=replace(read, image=images[read.image]))
        return replace(self, images=images[self.images], classification=classification)


@dataclass(frozen=True)
class Mapping:
    solutions: list[Solution]  # Largest first, with photos numbered as in the whole photo set.
    pure_rotation: Ints  # The photos of components that were taken from one spot.
    notes: list[str]
