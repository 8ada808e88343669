"""What the normal equations at a model say: how sure its parameters are, and what freeing more would gain."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.camera_system import Factor
from resfm_cli.estimators.bundle.options import BundleOptions, PositionPriors
from resfm_cli.estimators.bundle.pinhole_stand_in import as_pinholes
from resfm_cli.estimators.bundle.problem import BundleProblem, NormalEquations, Residuals
from resfm_cli.estimators.bundle.projection import TERMS
from resfm_cli.estimators.bundle.unknowns import HELD
from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, Ints, length

_GAUGE_DAMPING = 1e-10  # Just enough to factorise a system that leaves the world frame open.
_LEAST_DAMPING = 1e-13  # Damping holds an open scale too, so sampling takes the least that rounding allows.
_SAMPLES, _SOLVED_SAMPLES = 64, 12  # Without a factor, each sample takes a solve.


class Uncertainty(NamedTuple):
    """Standard deviations for each photo, after the similarity that fits best."""

    rotation_deg: Floats
    position: Floats  # As a share of the cameras' mean distance from their centroid.
    focal: Floats  # As a share.
    # `position`, less what a photo with a lens of its own can trade for focal length, which changes no view.
    viewpoint: Floats


class Release(NamedTuple):
    """What freeing some held terms would do, by the score test (Rao, 1948)."""

    gain: float  # The fall of the cost, as a share.
    sigmas: float  # Its significance, at the noise that the observations are credited with.
    change: Floats  # Of each term.


@dataclass(frozen=True)
class Marginal:
    """The normal equations on the intrinsics alone, with the poses and points eliminated."""

    index: Ints  # (cameras, TERMS) each term's place in the others.
    information: Floats
    gradient: Floats
    losses: Floats  # For each camera, the cost of its observations.
    noise_px: float

    def release(self, free: Ints, released: Ints, cost: float) -> Release:
        """Of the terms in the places `released`, beside those that are `free` already."""
        both = np.append(free, released)
        steps = [
            -np.linalg.solve(self.information[np.ix_(each, each)], self.gradient[each])
            for each in (free, both)
        ]
        fall = max(float(steps[0] @ self.gradient[free] - steps[1] @ self.gradient[both]) / 2, 0)
        return Release(fall / max(cost, 1e-12), np.sqrt(2 * fall) / self.noise_px, steps[1][len(free) :])


def marginal_intrinsics(model: Model, options: BundleOptions) -> Marginal:
    """Over the free terms of the model's cameras. May raise LinAlgError."""
    problem = BundleProblem(model, options)
    residuals = Residuals(problem, problem.start)
    equations = NormalEquations(residuals, _GAUGE_DAMPING)
    of_camera = problem.unknowns.of_camera
    columns = np.unique(of_camera[of_camera != HELD])
    sides = np.zeros((problem.unknowns.count, len(columns) + 1))
    sides[columns, np.arange(len(columns))], sides[:, -1] = 1, equations.gradient
    solved = equations.factorised().solve(sides)[columns]
    information = np.linalg.inv(solved[:, :-1])
    index = np.where(of_camera == HELD, HELD, np.searchsorted(columns, of_camera))
    losses = np.bincount(problem.camera, residuals.losses, len(of_camera)) / 2
    return Marginal(index, information, information @ solved[:, -1], losses, problem.noise_px)


def promised_step(model: Model, options: BundleOptions) -> tuple[Model, float]:
    """One Gauss-Newton step, and the share of the cost that it promises to remove. May raise LinAlgError."""
    problem = BundleProblem(model, options)
    residuals = Residuals(problem, problem.start)
    parameters, promised = NormalEquations(residuals, 1e-8).step()
    return problem.model_at(parameters), promised / max(residuals.cost, 1e-12)


@np.errstate(all="ignore")  # What overflows is unbounded.
def pose_uncertainty(
    model: Model, options: BundleOptions, positions: PositionPriors | None = None
) -> Uncertainty:
    """From samples of the posterior, which unlike the covariance's inverse cost little at any size."""
    problem, photos = BundleProblem(as_pinholes(model), options, positions), len(model.poses)
    if (samples := _posterior_samples(problem)) is None:
        return Uncertainty(*np.full((4, photos), np.inf))
    seen, poses = problem.unknowns.determined, samples[problem.unknowns.of_pose]
    if rigs := problem.start.rigs:
        poses = rigs.jacobian() @ poses
    turns = model.poses.rotation.swapaxes(1, 2) @ poses[:, :3]
    offsets = model.poses.centres - model.poses.centres.mean(axis=0)
    offsets /= (spread := max(float(length(offsets).mean()), 1e-300))
    similarity = np.dstack([np.tile(np.eye(3), (photos, 1, 1)), cross_matrix(offsets), offsets]).reshape(
        -1, 7
    )
    moves = poses[:, 3:].reshape(-1, samples.shape[1]) / spread
    focal = samples[problem.unknowns.of_camera[model.photo_set.camera_index, TERMS.index("focal")]]
    # A photo whose own focal length is open slides along its axis, and must not carry the frame with it.
    weight = (seen / (1 + _deviation(focal[:, None]) / 0.005) ** 2).repeat(3)[:, None]
    weight /= weight.max()
    moves -= similarity @ np.linalg.lstsq(similarity * weight, moves * weight)[0]
    moves, lens = moves.reshape(photos, 3, -1), model.photo_set.lens_index
    axis = (
        model.poses.rotation[:, 2, :, None]
        * ((np.bincount(lens)[lens] == 1) & focal.any(axis=1))[:, None, None]
    )
    return Uncertainty(
        np.where(seen, np.degrees(_deviation(turns - np.median(turns[seen], axis=0))), np.inf),
        np.where(seen, _deviation(moves), np.inf),
        _deviation(focal[:, None]),
        np.where(seen, _deviation(moves - axis @ (axis.swapaxes(1, 2) @ moves)), np.inf),
    )


def _posterior_samples(problem: BundleProblem) -> Floats | None:
    """By column, and a last row of zeros for what is held. None when the equations have no solution."""
    if not problem.unknowns.count:
        return np.zeros((1, _SAMPLES)) if problem.unknowns.determined.any() else None
    residuals, rng = Residuals(problem, problem.start), np.random.default_rng(0)
    for damping in (_LEAST_DAMPING, 1e-12, _GAUGE_DAMPING):
        with suppress(np.linalg.LinAlgError):
            equations = NormalEquations(residuals, damping)
            system = equations.factorised()
            break
    else:
        return None
    if isinstance(system, Factor):
        samples = system.correlated(rng.normal(size=(problem.unknowns.count, _SAMPLES)))
    else:
        gradients = [equations.gradient_of_noise(rng) for _ in range(_SOLVED_SAMPLES)]
        samples = system.solve(np.column_stack(gradients), 1e-5)
    samples = np.vstack([samples * problem.noise_px, np.zeros(samples.shape[1])])
    return samples if np.isfinite(samples).all() else None


def _deviation(samples: Floats) -> Floats:
    return np.sqrt((samples**2).sum(axis=1).mean(axis=1))
