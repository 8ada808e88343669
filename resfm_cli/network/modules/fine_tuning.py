"""Inference with torch: classify, remove the outliers, and fine-tune on the reprojection loss."""

from collections.abc import Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch

from resfm_cli.geometry.poses import Poses
from resfm_cli.network.guided.ray_system import State
from resfm_cli.network.guided.schedule import (
    MAX_GRADIENT_NORM,
    Watcher,
    converged,
    estimate_guided,
    kept_observations,
)
from resfm_cli.network.modules.adam import Adam, decayed
from resfm_cli.network.modules.devices import as_array, fastest_exact_products
from resfm_cli.network.modules.guided_network import GuidedNetwork, Passes
from resfm_cli.network.modules.losses import reprojection_loss, robust_pixel_loss
from resfm_cli.network.modules.paper_network import PaperNetwork
from resfm_cli.network.modules.weights_file import Network
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.util.arrays import Bools, Floats

_CHUNK_ROWS = 1500
_PAPER_PATIENCE = 200
_TRIAL_SHARE = 0.1  # Of the epochs. By then a scene that is inside out has nearly twice the loss.


class _Epoch(NamedTuple):
    losses: list[float]  # Of every epoch so far.
    poses: Poses
    points: Floats


def estimate_scene(
    network: Network, problem: Problem, options: NetworkOptions, watch: Watcher = lambda poses: None
) -> Estimate:
    """The caller's network is left as it was."""
    if isinstance(network, GuidedNetwork):
        return estimate_guided(_TorchLearner(deepcopy(network), problem), problem, options, watch)
    with fastest_exact_products(next(network.parameters())):
        return _with_paper(deepcopy(network), problem, options, watch)


class _TorchLearner:
    def __init__(self, network: GuidedNetwork, problem: Problem) -> None:
        self._passes, self._optimiser = Passes(network, problem), Adam(network.parameters())
        self._counted = self._passes.tensor(np.ones(len(problem.image)))

    def look(self) -> tuple[Floats, State]:
        with torch.no_grad():
            latest = next(self._passes)
        return as_array(latest.logits.sigmoid()), latest.state

    def keep_only(self, kept: Bools) -> None:
        self._passes.keep_only(kept)
        self._counted = self._passes.tensor(kept)

    def learn(self, learning_rate: float) -> tuple[float, State]:
        latest = next(self._passes)
        loss = robust_pixel_loss(latest.errors_px, self._counted)
        loss.backward()
        self._optimiser.step(learning_rate, MAX_GRADIENT_NORM)
        return loss.item(), latest.state


def _with_paper(network: PaperNetwork, problem: Problem, options: NetworkOptions, watch: Watcher) -> Estimate:
    photos = len(problem.pixel)
    score = as_array(network.classify(problem.tracks, photos))
    kept = kept_observations(problem, score, options)
    tracks = problem.take(kept).tracks
    xy, incidence = network.inputs(tracks, photos)
    rows = max(_CHUNK_ROWS * torch.get_num_threads(), 10 * photos) if xy.is_cpu else len(tracks)
    chunks = list(network.chunks(tracks, photos, rows))

    def epochs(network: PaperNetwork) -> Iterator[_Epoch]:
        optimiser, losses = Adam(network.parameters()), []
        while True:
            structure = network.structure_alone(chunks)
            loss = reprojection_loss(structure.camera_points(incidence), xy)
            losses.append(loss.item())
            poses = Poses(as_array(structure.rotation), as_array(structure.translation))
            latest = _Epoch(losses, poses, as_array(structure.points))
            if optimiser.steps < options.epochs:
                loss.backward()
                optimiser.step(decayed(options.learning_rate, optimiser.steps / options.epochs))
            yield latest

    trial = int(_TRIAL_SHARE * options.epochs) if options.try_mirrored else 0
    rivals = [epochs(network), *([epochs(network.mirrored())] if trial else [])]
    while True:
        latest, leader = min(((next(each), each) for each in rivals), key=lambda each: min(each[0].losses))
        watch(latest.poses)
        if len(latest.losses) > trial:
            rivals = [leader]
        if len(latest.losses) > options.epochs or converged(latest.losses, options, _PAPER_PATIENCE):
            break
    losses, poses, points = np.array(latest.losses), latest.poses, np.zeros((problem.track[-1] + 1, 3))
    points[np.unique(problem.track[kept])] = latest.points
    return Estimate(poses.rotation, poses.translation, np.ones(photos), points, score, kept, losses)
