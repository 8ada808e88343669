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
_NEARLY_ALL = 0.99
_OF_LOOSENESS = {"weak_link", "scale_jump", "uncertain_poses"}


def support_of(registration: Registration, tracks: Tracks, max_error_px: float) -> float:
    """What these tracks say for the poses, whichever tracks the poses were made of."""
    seen, structure = registration.triangulated(tracks, max_error_px)
    return three_view_support(registration.with_points(seen, structure.points, structure.inlier))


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
    classification: Classification | None  # None if the network read nothing of these photos.
    start: Model | None  # The network's own cameras and points.
    registration: Registration

    @cached_property
    def support(self) -> float:
        return support_of(self.registration, self.tracks, 4.0)


@dataclass(frozen=True)
class Solution:
    model: Model
    images: Ints  # The model's photos, as the mapper's input numbers them.
    judgement: Judgement
    classification: Classification | None  # None if the network read nothing of these photos.
    metric: bool = False  # A rig's baseline has set its scale.

    def wants_matches(self, photo_count: int) -> bool:
        """Whether it leaves photos out, or holds them loosely. More matches do not undo a fold."""
        codes = {reason.code for reason in self.judgement.reasons}
        loose = bool(codes & _OF_LOOSENESS) or (bool(codes) and self.judgement.fragile)
        return "look_alikes" not in codes and (loose or len(self.images) < _NEARLY_ALL * photo_count)

    def renumbered(self, images: Ints) -> "Solution":
        """In the numbering of a larger set, of which the input was these photos."""
        if classification := self.classification:
            read = classification.observations
            classification = replace(classification, observations=replace(read, image=images[read.image]))
        return replace(self, images=images[self.images], classification=classification)


@dataclass(frozen=True)
class Mapping:
    solutions: list[Solution]  # Largest first, with photos numbered as in the whole photo set.
    pure_rotation: Ints  # The photos of components that were taken from one spot.
    notes: list[str]
