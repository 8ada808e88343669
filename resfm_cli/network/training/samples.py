"""Labelled scenes, and the random parts of them that training steps see."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.geometry.graphs import adjacency
from resfm_cli.geometry.poses import from_rotation_vector
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.problem import Problem
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.util.arrays import Bools, Ints

_MIRROR = np.array([-1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Example:
    problem: Problem
    outlier: Bools
    labelled: Bools

    def take(self, rows: Bools, min_views: int = 2) -> "Example":
        rows = self.problem.tracks.in_long_tracks(rows, min_views)
        return Example(
            self.problem.take(rows).without_unseen_photos(), self.outlier[rows], self.labelled[rows]
        )

    @cached_property
    def overlap(self) -> Any:
        photos = len(self.problem.pixel)
        edges, shared = shared_tracks(self.problem.tracks.take(~self.outlier), photos)
        upper = adjacency(edges, photos, shared)
        return upper + upper.T


def draw_sample(example: Example, options: TrainingOptions, rng: np.random.Generator) -> Example:
    """Some of the photos, linked to one another, with a budget of their observations."""
    photos = len(example.problem.pixel)
    wanted = round(photos * rng.uniform(options.min_share, options.max_share))
    chosen = _linked_photos(example, min(max(wanted, options.min_photos), options.max_photos, photos), rng)
    rows = np.isin(example.problem.image, chosen) & ~(example.outlier & options.remove_outliers)
    sample = example.take(rows, min_views=3 if options.architecture.kind == "paper" else 2)
    if options.observations_per_photo and len(sample.outlier):
        budget = round(options.observations_per_photo * rng.uniform(0.6, 1.4))
        views = 8 if rng.random() < 0.8 else 30
        sample = sample.take(choose_observations(sample.problem.tracks, len(chosen), budget, rng, views))
    return replace(sample, problem=_augmented(sample.problem, rng))


def _linked_photos(example: Example, count: int, rng: np.random.Generator) -> Ints:
    """A uniform choice would leave the photos of a long street with no track in common."""
    photos = len(example.problem.pixel)
    chosen, link = [int(rng.integers(photos))], np.zeros(photos)
    while len(chosen) < count:
        link = np.maximum(link, example.overlap[[chosen[-1]]].toarray()[0])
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
