"""The mapper's input."""

from dataclasses import dataclass

from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Ints


@dataclass(frozen=True)
class MatchedPhotos:
    photo_set: PhotoSet
    matches: Matches
    tracks: Tracks | None  # When the input was already chained.

    def among(self, images: Ints) -> "MatchedPhotos":
        tracks = None if self.tracks is None else self.tracks.among(images, len(self.photo_set))[0]
        return MatchedPhotos(self.photo_set.subset(images), self.matches.among(images), tracks)
