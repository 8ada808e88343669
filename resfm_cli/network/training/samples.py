"""Labelled scenes, and the random parts of them that training steps see."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from resfm_cli.estimators.observation_budget import choose_observations, choose_whole_tracks
from resfm_cli.geometry.graphs import adjacency
from resfm_cli.geometry.poses import from_rotation_vector
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.problem import Problem
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.util.arrays import Bools, Ints

_MIRROR = np.array([-1.0, 1.0, 1.0])
_MIN_OBSERVATIONS = 30


@dataclass(frozen=True)
class Example:
    problem: Problem
    outlier: Bools
    labelled: Bools

    def take(self, rows: Bools, min_views: int = 2) -> "Example":
        track = self.problem.track
        kept = np.flatnonzero(rows & (np.bincount(track, rows) >= min_views)[track])
        return Example(
            self.problem.take(kept).without_unseen_photos(), self.outlier[kept], self.labelled[kept]
        )

    def thinned(
        self, per_photo: int, guided: bool, rng: np.random.Generator, max_views: int = 8
    ) -> "Example":
        """About this many observations a photo, with the tracks' lengths as the network will meet them.

        The guided network reads a sample that favours long tracks. The paper's reads all, and a track's
        length is among its best evidence.
        """
        tracks, photos = self.problem.tracks, len(self.problem.pixel)
        if not guided:
            return self.take(choose_whole_tracks(tracks, photos, per_photo, rng))
        cut = self.take(choose_observations(tracks, photos, per_photo, rng, max_views))
        # As in `label`: an inlier that has lost all its fellows cannot be told from its wrong companions.
        return replace(cut, outlier=~cut.problem.tracks.in_long_tracks(~cut.outlier, 2))

    @cached_property
    def overlap(self) -> Any:
        photos = len(self.problem.pixel)
        edges, shared = shared_tracks(self.problem.tracks.take(~self.outlier), photos)
        upper = adjacency(edges, photos, shared)
        return (upper + upper.T).tocsr()


def batches(
    examples: Sequence[Example], options: TrainingOptions, rng: np.random.Generator
) -> Iterator[list[Example]]:
    """One epoch: a sample of each scene, less those too small to learn from."""
    samples = (draw_sample(examples[index], options, rng) for index in rng.permutation(len(examples)))
    usable = (sample for sample in samples if len(sample.outlier) >= _MIN_OBSERVATIONS)
    while batch := list(islice(usable, options.scenes_per_step)):
        yield batch


def draw_sample(example: Example, options: TrainingOptions, rng: np.random.Generator) -> Example:
    """Some of the photos, linked to one another, with a budget of their observations."""
    photos = len(example.problem.pixel)
    wanted = round(photos * rng.uniform(options.min_share, options.max_share))
    chosen = _linked_photos(example, min(max(wanted, options.min_photos), options.max_photos, photos), rng)
    rows = np.isin(example.problem.image, chosen) & ~(example.outlier & options.remove_outliers)
    guided = options.architecture.kind == "guided"
    sample = example.take(rows, min_views=2 if guided else 3)
    if options.observations_per_photo and len(sample.outlier):
        budget = round(options.observations_per_photo * rng.uniform(0.6, 1.4))
        sample = sample.thinned(budget, guided, rng, max_views=8 if rng.random() < 0.8 else 30)
    problem = _augmented(sample.problem, rng)
    if options.max_roll_deg:
        roll = from_rotation_vector(np.radians([0, 0, rng.uniform(-1, 1) * options.max_roll_deg]))
        problem = replace(problem, ray=problem.ray @ roll.T, rotation=roll @ problem.rotation)
    return replace(sample, problem=problem)


def _linked_photos(example: Example, count: int, rng: np.random.Generator) -> Ints:
    """A uniform choice would leave the photos of a long street with no track in common."""
    photos, overlap = len(example.problem.pixel), example.overlap
    chosen, link = [int(rng.integers(photos))], np.zeros(photos)
    while len(chosen) < count:
        row = slice(*overlap.indptr[chosen[-1] : chosen[-1] + 2])  # scipy's indexing is far slower.
        np.maximum.at(link, overlap.indices[row], overlap.data[row])
        link[chosen] = 0
        odds = np.where(link >= 15, np.minimum(link, 100), 0)
        if not odds.any():
            break
        chosen.append(int(rng.choice(photos, p=odds / odds.sum())))
    return np.array(chosen)


def _augmented(problem: Problem, rng: np.random.Generator) -> Problem:
    """Mirrored half of the time, and with rotations as wrong as a poor view graph's."""
    photos = len(problem.pixel)
    error_deg = np.where(rng.random((photos, 1)) < 0.02, 5.0, rng.choice([0, 0, 0, 0.1, 0.4, 1.0]))
    rotation = problem.rotation @ from_rotation_vector(np.radians(error_deg) * rng.normal(size=(photos, 3)))
    if rng.random() < 0.5:
        return replace(problem, rotation=rotation)
    return replace(problem, ray=problem.ray * _MIRROR, rotation=rotation * np.outer(_MIRROR, _MIRROR))
