"""The guided network's passes and fine-tuning in numpy."""

from collections.abc import Callable

import numpy as np

from resfm_cli.network.guided.array_network import ArrayNetwork, Heads, sigmoid
from resfm_cli.network.guided.channels import MEMORY_CHANNELS
from resfm_cli.network.guided.evidence import Evidence
from resfm_cli.network.guided.head_ranges import (
    ANCHOR,
    DAMPING,
    LEAST_LOG_WEIGHT,
    REMOVED_WEIGHT,
    TRUST,
    HeadRange,
)
from resfm_cli.network.guided.ray_system import State, Step, Weights
from resfm_cli.network.guided.schedule import MAX_GRADIENT_NORM
from resfm_cli.network.problem import Problem
from resfm_cli.network.stored_weights import StoredWeights
from resfm_cli.util.arrays import Bools, Floats, dot, length, sum_by, unit


class ArrayLearner:
    def __init__(self, stored: StoredWeights, problem: Problem) -> None:
        self.network, self._problem = ArrayNetwork(stored, problem), problem
        self._evidence, self._state = Evidence(problem), State.start(problem)
        self._memory = np.zeros((len(problem.image), MEMORY_CHANNELS), np.float32)
        self._kept = np.ones(len(problem.image), bool)
        self._moments, self._steps = np.zeros((2, len(self.network.parameters))), 0
        self._descend: Callable[[], None] | None = None

    def look(self) -> tuple[Floats, State]:
        self.finish_step()
        return self._pass()[0], self._state

    def keep_only(self, kept: Bools) -> None:
        self._kept = kept

    def learn(self, learning_rate: float) -> tuple[float, State]:
        self.finish_step()
        before = self._state
        _, step, backward = self._pass()
        loss, *pulls = _loss(before, step, self._kept)

        def descend() -> None:
            backward(step.weight_gradients(*pulls))
            self._adam(learning_rate)

        self._descend = descend
        return loss, self._state

    def finish_step(self) -> None:
        """The weights move only when a pass will use them, which spares the last gradient."""
        descend, self._descend = self._descend, None
        if descend:
            descend()

    def _pass(self) -> tuple[Floats, Step, Callable[[Weights], None]]:
        track = self._problem.track
        evidence = np.hstack([self._evidence.at(self._state), self._memory])
        heads = self.network.forward(evidence)
        logits = heads.outlier[:, 0]
        trust, trust_slope = _bounded(heads.outlier[:, 1], TRUST)
        damping, damping_slope = _bounded(heads.point[:, 0], DAMPING)
        anchor, anchor_slope = _bounded(heads.camera, ANCHOR)
        log_across = np.maximum(trust - np.logaddexp(0, logits), LEAST_LOG_WEIGHT)
        across, score = np.exp(log_across) * np.where(self._kept, 1, REMOVED_WEIGHT), sigmoid(logits)
        weights = Weights(across, across * np.exp(damping)[track], np.exp(anchor))
        step = Step(self._state, weights)
        self._state = step.next_state()
        self._memory = np.column_stack([score * 2, log_across / 4]).astype(np.float32)

        def backward(pulls: Weights) -> None:
            across, along, anchor = (pull * weight for pull, weight in zip(pulls, weights, strict=True))
            trust = (across + along) * (log_across > LEAST_LOG_WEIGHT) * trust_slope
            damping = np.bincount(track, along) * damping_slope
            # The labels alone shape the score, so no gradient reaches its logit.
            outlier = np.column_stack([np.zeros_like(trust), trust])
            self.network.backward(evidence, Heads(outlier, damping[:, None], anchor * anchor_slope))

        return score, step, backward

    def _adam(self, learning_rate: float) -> None:
        gradient = self.network.gradient.astype(np.float64)
        norm = float(np.linalg.norm(gradient))
        if not np.isfinite(norm):
            return
        gradient *= MAX_GRADIENT_NORM / max(norm, MAX_GRADIENT_NORM)
        rates, self._steps = np.array([[0.1], [0.001]]), self._steps + 1
        self._moments += rates * ([gradient, gradient**2] - self._moments)
        mean, square = self._moments / (1 - (1 - rates) ** self._steps)
        self.network.parameters -= learning_rate * mean / (np.sqrt(square) + 1e-8)


def _bounded(raw: Floats, bounds: HeadRange) -> tuple[Floats, Floats]:
    """The value and its slope."""
    share = sigmoid(raw + bounds.shift)
    return bounds.low + bounds.span * share, bounds.span * share * (1 - share)


def _loss(before: State, step: Step, counted: Bools) -> tuple[float, Floats, Floats]:
    """The mean of log(1 + error) after a step, and its gradient at the step's cameras and points."""
    problem = before.problem
    centre, omega, zoom = np.split(step.cameras[problem.image], [3, 6], axis=1)
    direction = before.direction + np.cross(omega, before.direction) + zoom * before.zoom
    to_point, pixel = step.points[problem.track] - centre, before.pixel[:, None]
    gap = (unit(to_point) - unit(direction)) / pixel
    errors_px = np.sqrt(dot(gap, gap) + 0.01)
    pull = gap / pixel * (counted / (counted.sum() * errors_px * (1 + errors_px)))[:, None]
    on_point, on_direction = _through_unit(to_point, pull), _through_unit(direction, -pull)
    on_camera = [-on_point, np.cross(before.direction, on_direction), dot(before.zoom, on_direction)]
    return (
        float(np.log1p(errors_px[counted]).mean()),
        sum_by(problem.image, np.column_stack(on_camera), len(step.cameras)),
        sum_by(problem.track, on_point, len(step.points)),
    )


def _through_unit(vectors: Floats, pull: Floats) -> Floats:
    size = np.maximum(length(vectors), 1e-12)[:, None]
    return (pull - vectors * (dot(vectors, pull)[:, None] / size**2)) / size
