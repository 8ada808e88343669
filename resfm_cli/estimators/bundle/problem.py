"""The bundle adjustment problem, its linearisation, and one damped Gauss-Newton step.

    minimise ½ Σ ρ(‖π(R·(X − c)) − x‖²) + priors

over rotations R, centres c, points X and the free terms of the projection π. The loss ρ enters by IRLS.
A rig enters by the chain rule, on the photos' blocks.
"""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle import formulas
from resfm_cli.estimators.bundle.camera_system import Factor, Pattern, is_worth_factorising
from resfm_cli.estimators.bundle.iterative_system import Columns, IterativeSystem
from resfm_cli.estimators.bundle.losses import bend_of, loss_and_slope
from resfm_cli.estimators.bundle.options import BundleOptions, ControlPoints, PositionPriors
from resfm_cli.estimators.bundle.priors import Parameters, Priors
from resfm_cli.estimators.bundle.projection import lens_table, tangent_views, terms_of, with_terms
from resfm_cli.estimators.bundle.schur import Schur
from resfm_cli.estimators.bundle.unknowns import Unknowns
from resfm_cli.estimators.rigs import fit_rigs
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.jit.rows import Picked, Summed, for_each_row
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, apply, sum_by

_MARK_SCALE_PX = 2.0
_STEP_TOLERANCE = 1e-4  # Of conjugate gradients.


class BundleProblem:
    def __init__(
        self,
        model: Model,
        options: BundleOptions,
        positions: PositionPriors | None = None,
        control: ControlPoints | None = None,
    ) -> None:
        photo_set, tracks = model.photo_set, model.observations
        self._model, self.options = model, options
        pixel_scale = float(np.median(photo_set.pixel_scale))
        self.loss_scale_px, self.noise_px = (
            options.loss_scale_px * pixel_scale,
            options.noise_px * pixel_scale,
        )
        self._views = tangent_views(photo_set, tracks)
        self._xy = tracks.xy.astype(np.float64) - (self._views.shift_px if self._views else 0)
        self.image, self.track = (np.asarray(each, np.int64) for each in (tracks.image, tracks.track))
        self.camera = photo_set.camera_index[tracks.image]
        self._fisheye = np.array([camera.fisheye for camera in photo_set.cameras])
        self.any_fisheye = bool(self._fisheye.any())
        self.schur = Schur.of(tracks, len(photo_set))
        seen = np.bincount(tracks.image, minlength=len(photo_set))
        rigs = fit_rigs(photo_set, model.poses, seen) if photo_set.has_rig else None
        self.unknowns = Unknowns(photo_set, seen, self.schur.edges, options.intrinsics, rigs)
        direct = rigs or is_worth_factorising(self.unknowns, self.schur.pairs)
        self.pattern = Pattern(self.unknowns, self.schur.pairs) if direct else None
        self.priors = Priors(
            model, self.unknowns, self.noise_px, positions=positions, control=control, rigs=rigs
        )
        self._marks = np.flatnonzero(np.isin(tracks.track, control.point)) if control else None
        self._mark_weight, self._mark_scale_px = (
            control.mark_weight if control else 1.0,
            _MARK_SCALE_PX * pixel_scale,
        )
        terms = np.array([terms_of(camera) for camera in photo_set.cameras])
        poses = rigs.cam_from_world.where(rigs.posed, model.poses) if rigs else model.poses
        self.start = Parameters(poses.rotation, poses.centres, terms, model.points, rigs)

    def losses_and_slopes(self, squared: Floats) -> tuple[Floats, Floats]:
        losses, slopes = loss_and_slope(self.options.loss, squared, self.loss_scale_px)
        if self._marks is not None:  # A mark must not let go of its point, which would leave the bend.
            of_marks = loss_and_slope("HUBER", squared[self._marks], self._mark_scale_px)
            losses[self._marks], slopes[self._marks] = (self._mark_weight * each for each in of_marks)
        return losses, slopes

    def model_at(self, parameters: Parameters) -> Model:
        photo_set = self._model.photo_set
        cameras = [
            camera if camera.fixed else with_terms(camera, terms)
            for camera, terms in zip(photo_set.cameras, parameters.terms, strict=True)
        ]
        poses = Poses.from_centres(parameters.rotation, parameters.centres)
        return replace(
            self._model, photo_set=photo_set.with_cameras(cameras), poses=poses, points=parameters.points
        )

    def observed(self, parameters: Parameters) -> list[Floats | Picked]:
        """What the formulas read of each observation."""
        lenses = lens_table(parameters.terms, self._fisheye)[self._model.photo_set.camera_index]
        of_photo = (Picked(table, self.image) for table in (parameters.rotation, parameters.centres, lenses))
        views = [self._views.view_from_cam] if self._views else []
        return [self._xy, *of_photo, Picked(parameters.points, self.track), *views]


class Residuals:
    def __init__(self, problem: BundleProblem, parameters: Parameters) -> None:
        self.problem, self.parameters = problem, parameters
        observed = problem.observed(parameters)
        (squared,) = for_each_row(formulas.squared_error, observed, [()], (problem.any_fisheye,))
        self.losses, self.slopes = problem.losses_and_slopes(squared)
        self.priors = problem.priors.at(parameters)
        self.cost = float(self.losses.sum()) / 2 + self.priors.cost

    def with_points_refined(self) -> "Residuals":
        """An embedded point iteration (Jeong and others, 2012), which lets a step follow a curved valley."""
        problem, linear = self.problem, Linearisation(self, 1e-6)
        moved = self.parameters.points - linear.point_moves(linear.projected)
        trial = Residuals(problem, self.parameters._replace(points=moved))
        worse = ~(np.bincount(problem.track, trial.losses - self.losses, len(moved)) <= 0)
        if self.priors.of_points is not None:
            worse |= self.priors.of_points[1].any(axis=1)  # The losses alone cannot judge a control point.
        moved[worse] = self.parameters.points[worse]
        return Residuals(problem, trial.parameters) if worse.any() else trial


class Linearisation:
    """The weighted Jacobians and errors, and each point's damped system, in the terms of `formulas`."""

    def __init__(self, residuals: Residuals, damping: float, least_bend: float = 1.0) -> None:
        problem, count = residuals.problem, len(residuals.parameters.points)
        terms, sums = problem.unknowns.terms, [Summed((size,), problem.track, count) for size in (6, 3)]
        self.by_photo, self.by_point, self.errors, products, gradient = for_each_row(
            formulas.linearised,
            [
                residuals.slopes,
                bend_of(problem.options.loss, residuals.slopes, least_bend),
                *problem.observed(residuals.parameters),
            ],
            [(2, 6 + len(terms)), (2, 3), (2,), *sums],
            (problem.any_fisheye, terms),
        )
        if (priors := residuals.priors.of_points) is not None:
            gradient += priors[0]
            products[:, formulas.DIAGONAL] += priors[1]
        self.inverse, self.projected = for_each_row(
            formulas.point_factor, [products, gradient, np.full(count, damping)], [(6,), (3,)]
        )

    def point_moves(self, projected: Floats) -> Floats:
        return for_each_row(formulas.point_move, [self.inverse, projected], [(3,)])[0]


class NormalEquations:
    """Linearised at some residuals, with the points eliminated."""

    def __init__(self, residuals: Residuals, damping: float, least_bend: float = 1.0) -> None:
        problem = residuals.problem
        self._residuals, self._damping, unknowns = residuals, damping, problem.unknowns
        self._linear = linear = Linearisation(residuals, damping, least_bend)
        photos, priors = len(unknowns.of_photo), residuals.priors
        of_point = [Picked(table, problem.track) for table in (linear.inverse, linear.projected)]
        self._whitened, of_photo = for_each_row(
            formulas.eliminated,
            [linear.by_photo, linear.by_point, linear.errors, *of_point],
            [(2, 3), Summed(linear.by_photo.shape[2:], problem.image, photos)],
        )
        self._blocks = problem.schur.blocks(linear.by_photo, self._whitened)
        self._blocks[:photos, :6, :6] += priors.pose_blocks
        of_photo[:, :6] += priors.pose_gradient
        self._chain = None  # (photos, 6 + terms, 12 + terms)
        if rigs := residuals.parameters.rigs:
            self._chain = np.zeros((*of_photo.shape, of_photo.shape[1] + 6))
            self._chain[:, :6, :12], self._chain[:, 6:, 12:] = rigs.jacobian(), np.eye(len(unknowns.terms))
            first, second = (self._chain[side] for side in problem.schur.pairs.T)
            self._blocks = first.swapaxes(1, 2) @ self._blocks @ second
            of_photo = np.einsum("nij,ni->nj", self._chain, of_photo)
        self.gradient = unknowns.by_column(of_photo) + priors.gradient

    def factorised(self) -> Factor | IterativeSystem:
        problem, at, diagonal = (
            self._residuals.problem,
            self._residuals.parameters,
            self._residuals.priors.diagonal,
        )
        if problem.pattern:
            return problem.pattern.factorised(self._blocks, diagonal, self._damping)
        columns = Columns(problem.unknowns.of_photo, problem.unknowns.banded, at.centres, 3, 0, -at.rotation)
        return IterativeSystem(problem.schur.pairs, self._blocks, columns, diagonal, self._damping)

    def gradient_of_noise(self, rng: np.random.Generator) -> Floats:
        """The gradient if all errors were white noise. Its covariance is the reduced matrix. Not for rigs."""
        problem, priors = self._residuals.problem, self._residuals.priors
        noise, photos = rng.normal(size=(len(problem.track), 2)), len(problem.unknowns.of_photo)
        projected = sum_by(
            problem.track, np.einsum("na,naj->nj", noise, self._whitened), len(self._linear.inverse)
        )
        left = noise - apply(self._whitened, projected.take(problem.track, 0))
        of_photo = sum_by(problem.image, np.einsum("na,naj->nj", left, self._linear.by_photo), photos)
        stiffness, axes = np.linalg.eigh(priors.pose_blocks)
        of_photo[:, :6] += apply(axes, np.sqrt(stiffness.clip(0)) * rng.normal(size=(photos, 6)))
        return problem.unknowns.by_column(of_photo) + np.sqrt(priors.diagonal) * rng.normal(
            size=len(priors.diagonal)
        )

    def step(self) -> tuple[Parameters, float]:
        """The parameters after it, and the fall of the cost that it promises."""
        problem, before = self._residuals.problem, self._residuals.parameters
        change = -self.factorised().solve(self.gradient[:, None], _STEP_TOLERANCE)[:, 0]
        padded = np.append(change, 0)  # What is held has the column -1.
        of_photo = padded[problem.unknowns.of_photo]
        if rigs := before.rigs:
            rigs = rigs.moved(of_photo[:, :12])
        if self._chain is not None:
            of_photo = apply(self._chain, of_photo)
        linear = self._linear
        (pulls,) = for_each_row(
            formulas.pull_of_step,
            [linear.by_photo, self._whitened, Picked(of_photo, problem.image)],
            [Summed((3,), problem.track, len(before.points))],
        )
        promised = np.vdot(linear.projected, linear.projected) - change @ self.gradient
        rotation = from_rotation_vector(of_photo[:, :3]) @ before.rotation
        centres = before.centres + of_photo[:, 3:6]
        if rigs:
            poses = rigs.cam_from_world.take(rigs.posed)
            rotation[rigs.posed], centres[rigs.posed] = poses.rotation, poses.centres
        after = Parameters(
            rotation,
            centres,
            before.terms + padded[problem.unknowns.of_camera],
            before.points - linear.point_moves(linear.projected + pulls),
            rigs,
        )
        return after, float(promised) / 2
