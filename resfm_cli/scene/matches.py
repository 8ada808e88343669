"""Keypoints and the matches between pairs of photos."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices, spaced_indices


class PairMatches(NamedTuple):
    first: int  # A photo's index, below `second`.
    second: int
    keypoints: Ints  # (matches, 2): a keypoint of each photo. No keypoint appears twice.

    def keeping(self, rows: Bools) -> "PairMatches":
        return self if rows.all() else self._replace(keypoints=self.keypoints.compress(rows, 0))


@dataclass(frozen=True)
class Matches:
    keypoints: list[Floats]  # For each photo, (keypoints, 2) in pixels.
    pairs: list[PairMatches]  # The pairs that passed verification, in order.

    @cached_property
    def edges(self) -> Ints:
        return np.array([pair[:2] for pair in self.pairs], np.int64).reshape(-1, 2)

    @cached_property
    def counts(self) -> Ints:
        return np.array([len(pair.keypoints) for pair in self.pairs], np.int64)

    def among(self, images: Ints) -> "Matches":
        """The matches between these photos (ascending), numbered as they are listed."""
        index = {image: number for number, image in enumerate(images.tolist())}
        inside = (pair for pair in self.pairs if pair.first in index and pair.second in index)
        pairs = [PairMatches(index[pair.first], index[pair.second], pair.keypoints) for pair in inside]
        return Matches([self.keypoints[image] for image in images], pairs)

    def pixels(self, pair: PairMatches) -> tuple[Floats, Floats]:
        return (
            self.keypoints[pair.first].take(pair.keypoints[:, 0], 0),
            self.keypoints[pair.second].take(pair.keypoints[:, 1], 0),
        )

    def sampled(self, pairs: Ints, most: int) -> tuple[Ints, Floats, Floats]:
        """Up to `most` matches spread over each of these pairs: their pair, and their two pixels."""
        rows = [self.pairs[index].keypoints for index in pairs.tolist()]
        keypoints = np.concatenate([each.take(spaced_indices(len(each), most), 0) for each in rows])
        pair = pairs.repeat(np.minimum(self.counts[pairs], most))
        xy = np.empty((keypoints.size, 2))
        for image, ends in group_indices(self.edges[pair].ravel()):
            xy[ends] = self.keypoints[image].take(keypoints.take(ends), 0)
        return pair, xy[::2], xy[1::2]
