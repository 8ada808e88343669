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
from scipy import sparse

from resfm_cli.geometry.poses import cross_matrix, from_rotation_vector, to_rotation_vector, transposed
from resfm_cli.network.guided.camera_solver import camera_solver
from resfm_cli.network.problem import Problem
from resfm_cli.util.arrays import Floats, apply, dot, length, unit

_NEAR_COSINE = np.cos(np.radians(10))


class Weights(NamedTuple):
    across: Any  # (observations,)
    along: Any  # (observations,)
    anchor: Any  # (photos, 2) of the priors that hold rotation and focal length at the view graph's.


@dataclass(frozen=True)
class State:
    """The cameras and points so far, with the median distance at 1."""

    problem: Problem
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
        return State(
            problem, problem.rotation, np.zeros(photos), centres, points, np.ones(rows), np.zeros(rows), 0
        )

    @cached_property
    def direction(self) -> Floats:
        shrink = np.exp(-self.log_focal)[:, None] ** (1, 1, 0)
        return unit(
            apply((transposed(self.rotation) * shrink[:, None]).take(self.problem.image, 0), self.problem.ray)
        )

    @cached_property
    def zoom(self) -> Floats:
        """g: how each direction moves with the log focal length."""
        forward = self.rotation[:, 2].take(self.problem.image, 0)
        cosine = dot(self.direction, forward)[:, None]
        return cosine * (forward - cosine * self.direction)

    @cached_property
    def to_point(self) -> Floats:
        return unit(self.points.take(self.problem.track, 0) - self.centres.take(self.problem.image, 0))

    @cached_property
    def errors_px(self) -> Floats:
        return length(self.to_point - self.direction) / self.problem.pixel[self.problem.image]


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
        rows, photos, tracks = len(problem.image), len(problem.pixel), len(state.points)
        direction, self._inverse_distance = state.direction, 1 / state.distance[:, None]
        # Far from the answer, measuring across the ray itself has no local minima.
        near = (dot(state.to_point, direction) > _NEAR_COSINE) & (state.steps >= 2)
        self._axis = np.where(near[:, None], state.to_point, direction)
        metric = (
            (weights.along - weights.across)[:, None, None] * self._axis[:, :, None] * self._axis[:, None]
        )
        metric += weights.across[:, None, None] * np.eye(3)
        self._jacobian = np.concatenate(
            [-np.eye(3) * self._inverse_distance[..., None], cross_matrix(direction), -state.zoom[..., None]],
            axis=2,
        )
        by_image = sparse.csr_array((np.ones(rows), (self._image, np.arange(rows))), (photos, rows))
        starts = np.searchsorted(self._track, np.arange(tracks + 1))
        by_track = sparse.csr_array((np.ones(rows), np.arange(rows), starts), (tracks, rows))

        weighted = metric @ self._jacobian
        point_terms = metric * self._inverse_distance[..., None] ** 2
        self._point_inverse = _inverse((by_track @ point_terms.reshape(rows, 9)).reshape(-1, 3, 3))
        coupling = weighted * self._inverse_distance[..., None]
        shape = (3 * tracks, 7 * photos)
        self._coupling = sparse.bsr_array((coupling, self._image, starts), shape)
        self._coupling_transposed = self._coupling.T
        self._point_inverse_coupling = sparse.bsr_array(
            (self._point_inverse.take(self._track, 0) @ coupling, self._image, starts), shape
        )

        drift = -to_rotation_vector(transposed(problem.rotation) @ state.rotation)
        self._prior_residual = np.column_stack([np.zeros((photos, 3)), drift, state.log_focal])
        prior_weight = np.column_stack([np.zeros((photos, 3)), weights.anchor[:, [0, 0, 0, 1]]])
        prior_weight[~problem.focal_free, 6] = 1e9
        blocks = (by_image @ (transposed(self._jacobian) @ weighted).reshape(rows, 49)).reshape(-1, 7, 7)
        diagonal = np.arange(7)
        # The small terms fix the gauge, and hold a photo that nothing sees.
        blocks[:, diagonal, diagonal] += prior_weight + 1e-10 * blocks[:, diagonal, diagonal] + 1e-10
        camera_blocks = sparse.bsr_array((blocks, np.arange(photos), np.arange(photos + 1)))
        through_points = self._coupling_transposed @ self._point_inverse_coupling
        through_points.sort_indices()  # Subtraction is several times slower without.
        schur_complement = camera_blocks - through_points
        self._solve_cameras = camera_solver(schur_complement, state.centres)

        weighted_ray = apply(metric, direction)
        camera_rhs = (
            by_image @ apply(transposed(self._jacobian), weighted_ray) - prior_weight * self._prior_residual
        )
        self.cameras, self.points = self._solve(
            camera_rhs, by_track @ (weighted_ray * self._inverse_distance)
        )
        self._leverage = np.einsum("nij,nij->n", self._point_inverse.take(self._track, 0), point_terms) / 3

    def next_state(self) -> State:
        state, centres = self._state, self.cameras[:, :3]
        distance = length(self.points.take(self._track, 0) - centres.take(self._image, 0))
        scale, middle = max(float(np.median(distance)), 1e-12), centres.mean(axis=0)
        return State(
            problem=state.problem,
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
        cameras, points = self._solve(camera_gradient, point_gradient)
        residual = self._predicted(self.cameras, self.points) - self._state.direction
        adjoint = self._predicted(cameras, points)
        along = -dot(adjoint, self._axis) * dot(residual, self._axis)
        anchor = -cameras * (self._prior_residual + self.cameras)
        focal = anchor[:, 6] * self._state.problem.focal_free
        return Weights(
            -dot(adjoint, residual) - along, along, np.column_stack([anchor[:, 3:6].sum(axis=1), focal])
        )

    def _predicted(self, cameras: Floats, points: Floats) -> Floats:
        return points.take(self._track, 0) * self._inverse_distance + apply(
            self._jacobian, cameras.take(self._image, 0)
        )

    def _solve(self, camera_rhs: Floats, point_rhs: Floats) -> tuple[Floats, Floats]:
        """The reduced camera system, then back-substitution for the points."""
        with_cameras_fixed = apply(self._point_inverse, point_rhs).ravel()
        cameras = self._solve_cameras(camera_rhs.ravel() - self._coupling_transposed @ with_cameras_fixed)
        return cameras.reshape(-1, 7), (with_cameras_fixed - self._point_inverse_coupling @ cameras).reshape(
            -1, 3
        )


def _inverse(matrices: Floats) -> Floats:
    floor = 1e-9 * np.trace(matrices, axis1=1, axis2=2) + 1e-30
    return np.linalg.inv(matrices + floor[:, None, None] * np.eye(3))
