"""Inference with torch: classify, remove the outliers, and fine-tune on the reprojection loss."""

from copy import deepcopy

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
    optimiser = Adam(network.parameters())
    losses: list[float] = []
    while True:
        structure = network.structure_alone(chunks)
        loss = reprojection_loss(structure.camera_points(incidence), xy)
        losses.append(loss.item())
        poses = Poses(as_array(structure.rotation), as_array(structure.translation))
        watch(poses)
        if len(losses) > options.epochs or converged(losses, options, _PAPER_PATIENCE):
            break
        loss.backward()
        optimiser.step(decayed(options.learning_rate, optimiser.steps / options.epochs))
    points = np.zeros((problem.track[-1] + 1, 3))
    points[np.unique(problem.track[kept])] = as_array(structure.points)
    return Estimate(poses.rotation, poses.translation, np.ones(photos), points, score, kept, np.array(losses))
