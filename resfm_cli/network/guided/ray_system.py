"""Global positioning by IRLS (iteratively reweighted least squares), with weights from the guided network.

For a ray d from centre c to point X at distance z, the residual is

    e = (X − c) / z − (d + ω × d + φ·g)

where ω rotates the camera and φ changes its log focal length, which moves the ray along g. With z
held at its last value, e is linear. One step minimises

    Σ eᵀ M e + priors on ω and φ,    M = across · (I − u uᵀ) + along · u uᵀ

At right angles to the axis u, e is the angular error. Along u, it damps the change of distance.
Without ω and φ, e is the residual of GLOMAP's global positioning (Pan et al., "Global
Structure-from-Motion Revisited", ECCV 2024).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from resfm_cli.estimators.bundle import formulas
from resfm_cli.estimators.bundle.schur import Schur
from resfm_cli.geometry.poses import from_rotation_vector, to_rotation_vector, transposed
from resfm_cli.jit.rows import Numbers, Picked, Summed, cross, for_each_row
from resfm_cli.network.guided.camera_solver import camera_solver
from resfm_cli.network.problem import Problem
from resfm_cli.util.arrays import Floats, apply, dot, length, unit

_NEAR_COSINE = np.cos(np.radians(10))
_POINT_DAMPING = 3e-9


class Weights(NamedTuple):
    across: Any  # (observations,)
    along: Any  # (observations,)
    anchor: Any  # (photos, 2) of the priors that hold rotation and focal length at the view graph's.


@dataclass(frozen=True)
class State:
    """The cameras and points so far, with the median distance at 1."""

    problem: Problem
    schur: Schur
    rotation: Floats
    log_focal: Floats
    centres: Floats
    points: Floats
    distance: Floats  # (observations,) z of the next step.
    leverage: Floats  # (observations,) how far each one alone decided its point, from 0 to 1.
    steps: int

    @staticmethod
    def start(problem: Problem) -> "State":
        photos, rows = len(problem.pixel), len(problem.image)
        centres, points = np.zeros((photos, 3)), np.zeros((problem.track[-1] + 1, 3))
        schur = Schur(problem.tracks, photos)
        return State(
            problem,
            schur,
            problem.rotation,
            np.zeros(photos),
            centres,
            points,
            np.ones(rows),
            np.zeros(rows),
            0,
        )

    @cached_property
    def direction(self) -> Floats:
        shrink = np.exp(-self.log_focal)[:, None] ** (1, 1, 0)
        return unit(
            apply((transposed(self.rotation) * shrink[:, None]).take(self.problem.image, 0), self.problem.ray)
        )

    @cached_property
    def zoom(self) -> Floats:
        """g: how each direction moves with the log focal length, taken where its point appears.

        Taken at the ray itself, g would shrink the ray's noise too, and every focal length would run off.
        """
        forward = self.rotation[:, 2].take(self.problem.image, 0)
        cosine = dot(self.axis, forward)[:, None]
        return cosine * (forward - cosine * self.axis)

    @cached_property
    def axis(self) -> Floats:
        """u: towards the point. Far from the answer, measuring across the ray itself has no local minima."""
        near = (dot(self.to_point, self.direction) > _NEAR_COSINE) & (self.steps >= 2)
        return np.where(near[:, None], self.to_point, self.direction)

    @cached_property
    def pixel(self) -> Floats:
        """(observations,) radians in a pixel, at the focal lengths so far."""
        return (self.problem.pixel * np.exp(-self.log_focal))[self.problem.image]

    @cached_property
    def to_point(self) -> Floats:
        return unit(self.points.take(self.problem.track, 0) - self.centres.take(self.problem.image, 0))

    @cached_property
    def errors_px(self) -> Floats:
        return length(self.to_point - self.direction) / self.pixel


class Step:
    """One IRLS step: solves for the cameras x = (c, ω, φ) and the points p, and differentiates the solution.

    The normal equations are

        [ U  Wᵀ ] [x]   [a]
        [ W  V  ] [p] = [b]

    where U and V are block diagonal and W is the coupling. The Schur complement S = U − Wᵀ V⁻¹ W eliminates
    the points: S x = a − Wᵀ V⁻¹ b is the reduced camera system, and then p = V⁻¹ (b − W x).
    See Triggs et al., "Bundle Adjustment: A Modern Synthesis", 2000.
    """

    def __init__(self, state: State, weights: Weights) -> None:
        self._state, problem = state, state.problem
        self._image, self._track = problem.image, problem.track
        photos, tracks = len(problem.pixel), len(state.points)
        self._by_photo, self._by_point, target, self._products, point_rhs = for_each_row(
            _whitened_rows,
            [state.direction, state.zoom, state.distance, state.axis, weights.across, weights.along],
            [(3, 7), (3, 3), (3,), *(Summed((size,), self._track, tracks) for size in (6, 3))],
        )
        whitened, *sides = self._eliminated(target, point_rhs)

        drift = -to_rotation_vector(transposed(problem.rotation) @ state.rotation)
        self._prior_residual = np.column_stack([np.zeros((photos, 3)), drift, state.log_focal])
        prior_weight = np.column_stack([np.zeros((photos, 3)), weights.anchor[:, [0, 0, 0, 1]]])
        prior_weight[~problem.focal_free, 6] = 1e9
        blocks, diagonal = state.schur.blocks(self._by_photo, whitened), np.arange(7)
        (stiffness,) = for_each_row(_squared_columns, [self._by_photo], [Summed((7,), self._image, photos)])
        # The small terms fix the gauge, and hold a photo that nothing sees.
        blocks[:photos, diagonal, diagonal] += prior_weight + 1e-10 * stiffness + 1e-10
        self._width = width = 7 if problem.focal_free.any() else 6  # Saves a third of the factorisation.
        self._solve_cameras = camera_solver(state.schur.pairs, blocks[:, :width, :width], state.centres)
        self.cameras, self.points = self._solve(-prior_weight * self._prior_residual, whitened, *sides)
        self._leverage = np.einsum("nij,nij->n", whitened, whitened) / 3

    def next_state(self) -> State:
        state, centres = self._state, self.cameras[:, :3]
        distance = length(self.points.take(self._track, 0) - centres.take(self._image, 0))
        scale, middle = max(float(np.median(distance)), 1e-12), centres.mean(axis=0)
        return State(
            problem=state.problem,
            schur=state.schur,
            rotation=state.rotation @ from_rotation_vector(-self.cameras[:, 3:6]),
            log_focal=np.clip(state.log_focal + self.cameras[:, 6], -1.5, 1.5),
            centres=(centres - middle) / scale,
            points=(self.points - middle) / scale,
            distance=np.clip(np.clip(distance / scale, state.distance / 4, state.distance * 4), 0.01, 1000),
            leverage=np.clip(self._leverage, 0, 1),
            steps=state.steps + 1,
        )

    def weight_gradients(self, camera_gradient: Floats, point_gradient: Floats) -> Weights:
        """By the implicit function theorem: one more solve with the same matrix."""
        cameras, points = self._solve(
            camera_gradient, *self._eliminated(np.zeros_like(self._state.axis), point_gradient)
        )
        residual = self._predicted(self.cameras, self.points) - self._state.direction
        adjoint = self._predicted(cameras, points)
        along = -dot(adjoint, self._state.axis) * dot(residual, self._state.axis)
        anchor = -cameras * (self._prior_residual + self.cameras)
        focal = anchor[:, 6] * self._state.problem.focal_free
        return Weights(
            -dot(adjoint, residual) - along, along, np.column_stack([anchor[:, 3:6].sum(axis=1), focal])
        )

    def _predicted(self, cameras: Floats, points: Floats) -> Floats:
        state, own = self._state, cameras.take(self._image, 0)
        offset = (points.take(self._track, 0) - own[:, :3]) / state.distance[:, None]
        return offset + np.cross(state.direction, own[:, 3:6]) - state.zoom * own[:, 6:]

    def _eliminated(self, target: Floats, point_rhs: Floats) -> list[Floats]:
        """In the terms of the adjuster's `formulas`: Q, the cameras' reduced side, L⁻¹ and L⁻¹·b."""
        floor = np.full(len(point_rhs), _POINT_DAMPING)
        of_point = for_each_row(formulas.point_factor, [self._products, point_rhs, floor], [(6,), (3,)])
        inverse, projected = (Picked(each, self._track) for each in of_point)
        inputs = self._by_photo, self._by_point, target, inverse, projected
        outputs = (3, 3), Summed((7,), self._image, len(self._state.centres))
        return [*for_each_row(formulas.eliminated, inputs, outputs), *of_point]

    def _solve(self, camera_rhs: Floats, *eliminated: Floats) -> tuple[Floats, Floats]:
        """The reduced camera system, then back-substitution for the points."""
        whitened, reduced, inverse, projected = eliminated
        cameras, side = np.zeros_like(reduced), (camera_rhs + reduced)[:, : self._width]
        cameras[:, : self._width] = self._solve_cameras(side.ravel()).reshape(side.shape)
        inputs = self._by_photo, whitened, Picked(cameras, self._image)
        (pulls,) = for_each_row(formulas.pull_of_step, inputs, [Summed((3,), self._track, len(inverse))])
        return cameras, for_each_row(formulas.point_move, [inverse, projected - pulls], [(3,)])[0]


def _whitened_rows(
    direction: Numbers, zoom: Numbers, distance: Numbers, axis: Numbers, *weights: Numbers
) -> list[Numbers]:
    """√M times: the Jacobians by the photo and by the point, and d. Then the point's own terms."""
    across, along = (weight.sqrt() for weight in weights)
    root = np.outer(axis * (along - across), axis)
    root[np.diag_indices(3)] += across
    by_point, target = root * (1 / distance), root @ direction
    by_photo = np.column_stack([-by_point, [cross(row, direction) for row in root], -(root @ zoom)])
    return [by_photo, by_point, target, *formulas.point_terms(by_point, target)]


def _squared_columns(by_photo: Numbers) -> list[Numbers]:
    return [(by_photo * by_photo).sum(axis=0)]
