"""Point tracks as flat arrays, one row an observation."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints, ranges, rows_of, starts_of


@dataclass(frozen=True)
class Tracks:
    """Rows are sorted by track. A track has at most one observation in a photo."""

    image: Ints
    track: Ints
    xy: Floats  # Pixels of the stored photo.

    def __len__(self) -> int:
        return len(self.image)

    @cached_property
    def track_count(self) -> int:
        return int(self.track[-1]) + 1 if len(self) else 0

    @cached_property
    def lengths(self) -> Ints:
        return np.bincount(self.track, minlength=self.track_count)

    def take(self, rows: Bools | Ints) -> "Tracks":
        """These rows, with their track numbers as they are."""
        if (
            isinstance(rows, np.ndarray)
            and rows.dtype == bool
            and rows.shape == self.track.shape
            and rows.all()
        ):
            return self
        return Tracks(self.image[rows], self.track[rows], rows_of(self.xy, rows))

    def in_long_tracks(self, keep: Bools, min_views: int) -> Bools:
        """`keep`, less the rows of tracks that it leaves with too few views."""
        return keep & (np.bincount(self.track[keep], minlength=self.track_count) >= min_views)[self.track]

    def renumbered(self) -> tuple["Tracks", Ints]:
        """Tracks numbered without gaps, and the number that each had before."""
        first = np.ones(len(self), bool)
        first[1:] = self.track[1:] != self.track[:-1]
        before = self.track[first]
        gapless = len(before) == self.track_count
        return self if gapless else Tracks(self.image, np.cumsum(first) - 1, self.xy), before

    def among(self, images: Ints, photo_count: int, min_views: int = 2) -> tuple["Tracks", Ints]:
        """The tracks as these photos see them, numbered as listed, and the rows that they came from."""
        number = np.full(photo_count, -1)
        number[images] = np.arange(len(images))
        rows = self.in_long_tracks((number >= 0)[self.image], min_views)
        seen = self.take(rows).renumbered()[0]
        if not np.array_equal(images, np.arange(photo_count)):
            seen = Tracks(number[seen.image], seen.track, seen.xy)
        return seen, np.flatnonzero(rows)

    def blocks(self, rows: int) -> list[slice]:
        """Runs of whole tracks, each with about this many rows."""
        cuts = np.unique(np.append(np.searchsorted(self.track, self.track[::rows]), len(self)))
        return list(map(slice, cuts[:-1], cuts[1:]))

    def row_pairs(self, reach: int) -> tuple[Ints, Ints]:
        """Pairs of rows of one track: each row with up to `reach` of the rows after it."""
        rows = np.arange(len(self))
        ends = starts_of(self.lengths) + self.lengths
        partners = np.minimum(ends[self.track] - rows - 1, reach)
        return np.repeat(rows, partners), ranges(rows + 1, partners)


@dataclass(frozen=True)
class TrackedScene:
    """What a tracks file holds."""

    photo_set: PhotoSet
    tracks: Tracks
    folder: Path | None = None  # Where the photos were.
    outlier: Bools | None = None  # A label for each observation.
    labelled: Bools | None = None  # Where `outlier` is known. Present whenever `outlier` is.
