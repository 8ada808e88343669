"""The baseline without a network: the same solve, with the textbook's weights in place of learnt ones."""

from dataclasses import dataclass

import numpy as np

from resfm_cli.network.guided.head_ranges import REMOVED_WEIGHT
from resfm_cli.network.guided.ray_system import State, Step, Weights
from resfm_cli.network.guided.schedule import estimate_guided
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.util.arrays import Bools, Floats, median_by


@dataclass(frozen=True)
class Rule:
    """Cauchy's weights, at a scale that follows each photo's median error."""

    scale: float = 0.19  # In medians.
    log_damping: float = -3.0  # At first. It falls with each pass, as the distances settle.
    damping_fall: float = 2.74
    log_anchor: float = 1.43
    anchor_fall: float = 1.4
    limit_px: float = 4.0  # The least error of an outlier.

    def __call__(self, problem: Problem, options: NetworkOptions) -> Estimate:
        return estimate_guided(_Reweighting(self, problem), problem, options, lambda _: None)


class _Reweighting:
    def __init__(self, rule: Rule, problem: Problem) -> None:
        self._rule, self._state, self._kept = rule, State.start(problem), np.ones(len(problem.image), bool)

    def look(self) -> tuple[Floats, State]:
        rule, state, problem = self._rule, self._state, self._state.problem
        # Before any fit, the view graph's least epipolar error stands in.
        errors_px = state.errors_px if state.steps else np.expm1(2 * problem.support[:, 0].astype(float))
        median_px = median_by(problem.image, errors_px, len(problem.pixel))[problem.image]
        scale_px = np.maximum(rule.scale * median_px, 1)
        across = np.maximum(np.where(self._kept, 1 / (1 + (errors_px / scale_px) ** 2), 0), REMOVED_WEIGHT)
        damping = np.exp(max(rule.log_damping - rule.damping_fall * state.steps, -11))
        anchor = np.full(
            (len(problem.pixel), 2), np.exp(max(rule.log_anchor - rule.anchor_fall * state.steps, -8))
        )
        self._state = Step(state, Weights(across, across * damping, anchor)).next_state()
        limit_px = np.maximum(rule.limit_px, 5 * median_px)
        return errors_px / (errors_px + limit_px), self._state

    def keep_only(self, kept: Bools) -> None:
        self._kept = kept

    def learn(self, learning_rate: float) -> tuple[float, State]:
        """One more pass, where the network would fine-tune."""
        state = self.look()[1]
        return float(np.log1p(np.hypot(state.errors_px[self._kept], 0.1)).mean()), state
