"""Bundle adjustment with priors, by Levenberg-Marquardt. Its damping follows Nielsen (1999)."""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.ceres import adjust_with_ceres
from resfm_cli.estimators.bundle.options import (
    Adjusted,
    BundleOptions,
    BundleSummary,
    ControlPoints,
    PositionPriors,
)
from resfm_cli.estimators.bundle.pinhole_stand_in import as_pinholes
from resfm_cli.estimators.bundle.problem import BundleProblem, NormalEquations, Residuals
from resfm_cli.estimators.bundle.projection import is_covered
from resfm_cli.scene.model import Model

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-9, 1e4
_POOR_GAIN = 0.6
# Near the minimum IRLS's steps fall short, and gain more than they promise. Newton's then halve their number.
_NEAR, _SHORT_GAIN, _LEAST_BEND = 0.9, 1.25, 0.25


def adjust_bundle(
    model: Model,
    options: BundleOptions,
    positions: PositionPriors | None = None,
    control: ControlPoints | None = None,
) -> Adjusted:
    """Refine poses, points and each camera's free terms, within the photos' rigs and known poses.

    Rare camera models go to Ceres, without priors. Where poses or points are constrained, they are held.
    """
    if not len(model.observations):
        return Adjusted(model, BundleSummary())
    if not all(map(is_covered, model.photo_set.cameras)):
        photo_set = model.photo_set
        if not (control or photo_set.has_rig or any(photo.known_pose for photo in photo_set.photos)):
            return adjust_with_ceres(model, options)
        moved, summary = adjust_bundle(
            as_pinholes(model), replace(options, intrinsics="none"), positions, control
        )
        return Adjusted(replace(model, poses=moved.poses, points=moved.points), summary)
    problem = BundleProblem(model, options, positions, control)
    with np.errstate(all="ignore"):  # A step that overflows is refused by its cost.
        best = Residuals(problem, problem.start)
        initial_cost, damping, iterations, converged = best.cost, _FIRST_DAMPING, 0, False
        newton, smooth = False, True
        while iterations < options.iterations and not converged and damping < _MOST_DAMPING:
            iterations += 1
            trial, gain = _try_step(best, damping, _LEAST_BEND if newton else 1.0)
            smooth &= gain > 0
            newton = (
                smooth and trial.cost > _NEAR * best.cost and gain > (_POOR_GAIN if newton else _SHORT_GAIN)
            )
            if gain > 0:
                # A heavily damped step is short wherever the minimum is.
                converged = best.cost - trial.cost <= options.tolerance * best.cost and damping <= 1e-3
                best, damping = trial, max(damping * max(0.1, 1 - (2 * gain - 1) ** 3), _LEAST_DAMPING)
            else:
                converged, damping = gain == 0, damping * 10
    return Adjusted(
        problem.model_at(best.parameters), BundleSummary(initial_cost, best.cost, iterations, converged)
    )


def _try_step(start: Residuals, damping: float, least_bend: float) -> tuple[Residuals, float]:
    """Where it ends, and the share of the promised fall that it gives: 0 if nothing is left to gain."""
    try:
        parameters, promised = NormalEquations(start, damping, least_bend).step()
    except np.linalg.LinAlgError:
        return start, -1.0
    if promised <= 1e-12 * start.cost + 1e-18:
        return start, 0.0
    trial = Residuals(start.problem, parameters)
    if start.cost - trial.cost < _POOR_GAIN * promised:
        trial = trial.with_points_refined()
    return trial, (start.cost - trial.cost) / promised if trial.cost < start.cost else -1.0
