"""The order of inference, whichever library computes it: look, remove the outliers, fine-tune."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.network.guided.ray_system import State
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.util.arrays import Bools, Floats
from resfm_cli.util.errors import ReconstructionError

# Called after each pass over the tracks, with the cameras so far.
Watcher = Callable[[Poses], None]

MAX_GRADIENT_NORM = 1.0
_GAIN = 0.02
_GUIDED_PATIENCE = 3
_CLOSE_LOSS = np.log1p(1.0)  # From errors of about a pixel, bundle adjustment does the rest.


class Learner(Protocol):
    """A guided network at work on one problem. Each pass starts from the last."""

    def look(self) -> tuple[Floats, State]:
        """One pass, and each observation's outlier score."""

    def keep_only(self, kept: Bools) -> None: ...

    def learn(self, learning_rate: float) -> tuple[float, State]:
        """One pass and its loss, and then a step of the weights down that loss."""


def estimate_guided(learner: Learner, problem: Problem, options: NetworkOptions, watch: Watcher) -> Estimate:
    for _ in range(options.passes):
        score, best = learner.look()
        watch(Poses.from_centres(best.rotation, best.centres))
    kept = kept_observations(problem, score, options)
    learner.keep_only(kept)
    losses = [float(np.log1p(np.hypot(best.errors_px[kept], 0.1)).mean())]
    patience = 1 if losses[0] < _CLOSE_LOSS else _GUIDED_PATIENCE
    while len(losses) <= options.epochs and not converged(losses, options, patience):
        loss, state = learner.learn(options.learning_rate)
        best = state if loss < min(losses) else best
        losses.append(loss)
        watch(Poses.from_centres(best.rotation, best.centres))
    translation = Poses.from_centres(best.rotation, best.centres).translation
    return Estimate(
        best.rotation, translation, np.exp(best.log_focal), best.points, score, kept, np.array(losses)
    )


def without_overflow(estimate: Estimate, options: NetworkOptions) -> Estimate:
    """Blames the user's weights for an answer with no number in it. With ours, another try may help."""
    lost = not (np.isfinite(estimate.outlier_score).any() and np.isfinite(estimate.translation).any())
    if lost and options.weights:
        raise ReconstructionError(
            f"The network's numbers overflowed with the weights {options.weights}. "
            "Leave out --weights, or train them again with a lower learning_rate."
        )
    return estimate


def kept_observations(problem: Problem, score: Floats, options: NetworkOptions) -> Bools:
    if options.outlier_threshold is None:
        return np.ones(len(score), bool)
    kept = problem.tracks.in_long_tracks(score < options.outlier_threshold, 2)
    # With nothing left there is nothing to fine-tune on; the verdict will judge what comes of all.
    return kept if kept.any() else ~kept


def converged(losses: list[float], options: NetworkOptions, patience: int) -> bool:
    if not options.stop_when_converged or len(losses) <= patience:
        return False
    return not min(losses[-patience:]) < (1 - _GAIN) * min(losses[:-patience])
