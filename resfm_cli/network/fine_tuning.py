"""Inference on one scene: classify, remove the outliers, and fine-tune on the reprojection loss."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch

from resfm_cli.network.adam import Adam, decayed
from resfm_cli.network.devices import as_array
from resfm_cli.network.guided_network import GuidedNetwork, Passes
from resfm_cli.network.losses import reprojection_loss, robust_pixel_loss
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.paper_network import PaperNetwork
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.network.weights_file import Network
from resfm_cli.scene.arrays import Bools, Floats
from resfm_cli.scene.poses import Poses

# Called after each pass over the tracks, with the cameras so far.
Watcher = Callable[[Poses], None]

_GAIN = 0.02
_CHUNK_ROWS = 1500
_GUIDED_PATIENCE, _PAPER_PATIENCE = 3, 200


def estimate_scene(
    network: Network, problem: Problem, options: NetworkOptions, watch: Watcher = lambda poses: None
) -> Estimate:
    """The caller's network is left as it was."""
    if isinstance(network, GuidedNetwork):
        return _with_guided(deepcopy(network), problem, options, watch)
    return _with_paper(deepcopy(network), problem, options, watch)


def _with_guided(
    network: GuidedNetwork, problem: Problem, options: NetworkOptions, watch: Watcher
) -> Estimate:
    passes = Passes(network, problem)
    with torch.no_grad():
        for _ in range(options.passes):
            latest = next(passes)
            watch(Poses.from_centres(latest.state.rotation, latest.state.centres))
    score = as_array(latest.logits.sigmoid())
    kept = _kept(problem, score, options)
    passes.keep_only(kept)
    counted, optimiser = passes.tensor(kept), Adam(network.parameters())
    best = latest.state
    losses = [float(robust_pixel_loss(passes.tensor(np.hypot(best.errors_px, 0.1)), counted))]
    while len(losses) <= options.epochs and not _converged(losses, options, _GUIDED_PATIENCE):
        latest = next(passes)
        loss = robust_pixel_loss(latest.errors_px, counted)
        loss.backward()
        optimiser.step(options.learning_rate, max_norm=1.0)
        best = latest.state if loss.item() < min(losses) else best
        losses.append(loss.item())
        watch(Poses.from_centres(best.rotation, best.centres))
    translation = Poses.from_centres(best.rotation, best.centres).translation
    return Estimate(
        best.rotation, translation, np.exp(best.log_focal), best.points, score, kept, np.array(losses)
    )


def _with_paper(network: PaperNetwork, problem: Problem, options: NetworkOptions, watch: Watcher) -> Estimate:
    photos = len(problem.pixel)
    score = as_array(network.classify(problem.tracks, photos))
    kept = _kept(problem, score, options)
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
        if len(losses) > options.epochs or _converged(losses, options, _PAPER_PATIENCE):
            break
        loss.backward()
        optimiser.step(decayed(options.learning_rate, optimiser.steps / options.epochs))
    points = np.zeros((problem.track[-1] + 1, 3))
    points[np.unique(problem.track[kept])] = as_array(structure.points)
    return Estimate(poses.rotation, poses.translation, np.ones(photos), points, score, kept, np.array(losses))


def _kept(problem: Problem, score: Floats, options: NetworkOptions) -> Bools:
    if options.outlier_threshold is None:
        return np.ones(len(score), bool)
    kept = problem.tracks.in_long_tracks(score < options.outlier_threshold, 2)
    # With nothing left there is nothing to fine-tune on; the verdict will judge what comes of all.
    return kept if kept.any() else ~kept


def _converged(losses: list[float], options: NetworkOptions, patience: int) -> bool:
    if not options.stop_when_converged or len(losses) <= patience:
        return False
    return not min(losses[-patience:]) < (1 - _GAIN) * min(losses[:-patience])
