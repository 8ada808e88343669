"""The bundle adjustment problem, its linearisation, and one damped Gauss-Newton step.

    minimise ½ Σ ρ(‖π(R·(X − c)) − x‖²) + priors

over rotations R, centres c, points X and the free terms of the projection π. The loss ρ enters by IRLS.
A rig enters by the chain rule, on the photos' blocks.
"""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.camera_system import Factor, Pattern
from resfm_cli.estimators.bundle.losses import loss_and_slope
from resfm_cli.estimators.bundle.options import BundleOptions, ControlPoints, PositionPriors
from resfm_cli.estimators.bundle.priors import Parameters, Priors
from resfm_cli.estimators.bundle.projection import Projection, tangent_views, terms_of, with_terms
from resfm_cli.estimators.bundle.schur import Schur
from resfm_cli.estimators.bundle.unknowns import Unknowns
from resfm_cli.estimators.rigs import fit_rigs
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, apply

_BEHIND_PX = 100.0  # What a point behind its camera costs as much as.
_MARK_SCALE_PX = 2.0


class BundleProblem:
    def __init__(
        self,
        model: Model,
        options: BundleOptions,
        positions: PositionPriors | None = None,
        control: ControlPoints | None = None,
    ) -> None:
        photo_set, tracks = model.photo_set, model.observations
        self._model, self.tracks, self.options = model, tracks, options
        pixel_scale = float(np.median(photo_set.pixel_scale))
        self.loss_scale_px, self.noise_px = (
            options.loss_scale_px * pixel_scale,
            options.noise_px * pixel_scale,
        )
        self.xy = np.ascontiguousarray(tracks.xy.T, np.float64)
        self.camera = photo_set.camera_index[tracks.image]
        self.fisheye = np.array([camera.fisheye for camera in photo_set.cameras])
        self.views = tangent_views(photo_set, tracks)
        self.schur = Schur(tracks, len(photo_set))
        seen = np.bincount(tracks.image, minlength=len(photo_set))
        rigs = fit_rigs(photo_set, model.poses, seen) if photo_set.has_rig else None
        self.unknowns = Unknowns(photo_set, seen, self.schur.edges, options.intrinsics, rigs)
        self.pattern = Pattern(self.unknowns, self.schur.pairs)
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
        self.start = Parameters(poses.rotation, poses.centres, terms, model.points.T.copy(), rigs)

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
            self._model,
            photo_set=photo_set.with_cameras(cameras),
            poses=poses,
            points=parameters.points.T.copy(),
        )

    def sum_by_track(self, rows: Floats) -> Floats:
        return np.array([np.bincount(self.tracks.track, row, len(self._model.points)) for row in rows])


class Residuals:
    def __init__(self, problem: BundleProblem, parameters: Parameters) -> None:
        self.problem, self.parameters = problem, parameters
        image, track = problem.tracks.image, problem.tracks.track
        self._rotation = np.ascontiguousarray(parameters.rotation.transpose(1, 2, 0)).take(image, 2)
        offset = parameters.points.take(track, 1) - parameters.centres.T.take(image, 1)
        self._in_camera = np.einsum("ijn,jn->in", self._rotation, offset)
        self._projection = Projection(
            parameters.terms, problem.fisheye, problem.camera, self._in_camera, problem.views
        )
        self.errors = self._projection.xy - problem.xy
        in_front = self._projection.in_front
        squared = np.where(in_front, self.errors[0] ** 2 + self.errors[1] ** 2, _BEHIND_PX**2)
        self.losses, slope = problem.losses_and_slopes(squared)
        self.root_weight = np.sqrt(slope) * in_front
        self.priors = problem.priors.at(parameters)
        self.cost = float(self.losses.sum()) / 2 + self.priors.cost

    def by_point(self) -> tuple[Floats, Floats]:
        """The weighted Jacobian by each point, in its camera's frame and in the world's."""
        local = self._projection.by_point() * self.root_weight
        return local, np.einsum("ain,ijn->ajn", local, self._rotation)

    def by_photo(self, local: Floats, world: Floats) -> Floats:
        terms, (x, y, z) = self.problem.unknowns.terms, self._in_camera
        jacobian = np.empty((2, 6 + len(terms), len(x)))
        jacobian[:, 0] = y * local[:, 2] - z * local[:, 1]
        jacobian[:, 1] = z * local[:, 0] - x * local[:, 2]
        jacobian[:, 2] = x * local[:, 1] - y * local[:, 0]
        np.negative(world, out=jacobian[:, 3:6])
        for index, term in enumerate(terms, 6):
            jacobian[:, index] = self._projection.by_term(term) * self.root_weight
        return jacobian

    def with_points_refined(self) -> "Residuals":
        """An embedded point iteration (Jeong and others, 2012), which lets a step follow a curved valley."""
        problem = self.problem
        points = _Points(self, self.by_point()[1], 1e-6)
        moved = self.parameters.points - points.solved(self.errors * self.root_weight)
        trial = Residuals(problem, self.parameters._replace(points=moved))
        worse = ~(problem.sum_by_track((trial.losses - self.losses)[None])[0] <= 0)
        if self.priors.of_points is not None:
            worse |= self.priors.of_points[1].any(axis=0)  # The losses alone cannot judge a control point.
        moved[:, worse] = self.parameters.points[:, worse]
        return Residuals(problem, trial.parameters) if worse.any() else trial


class NormalEquations:
    """Linearised at some residuals, with the points eliminated."""

    def __init__(self, residuals: Residuals, damping: float) -> None:
        problem = residuals.problem
        self._residuals, self._damping, unknowns = residuals, damping, problem.unknowns
        local, world = residuals.by_point()
        self._by_photo, self._points = residuals.by_photo(local, world), _Points(residuals, world, damping)
        self._errors = residuals.errors * residuals.root_weight
        self._blocks = problem.schur.blocks(*map(_by_rows, (self._by_photo, self._points.whitened)))
        photos, priors = len(unknowns.of_photo), residuals.priors
        self._blocks[:photos, :6, :6] += priors.pose_blocks
        explained, self._promised_by_points = self._points.explained(self._errors)
        self.left_errors = self._errors - explained
        pulls = np.einsum("acn,an->cn", self._by_photo, self.left_errors)
        of_photo = np.array([np.bincount(problem.tracks.image, row, photos) for row in pulls])
        of_photo[:6] += priors.pose_gradient.T
        self._chain = None  # (photos, 6 + terms, 12 + terms)
        if rigs := residuals.parameters.rigs:
            self._chain = np.zeros((photos, len(of_photo), len(of_photo) + 6))
            self._chain[:, :6, :12], self._chain[:, 6:, 12:] = rigs.jacobian(), np.eye(len(unknowns.terms))
            first, second = (self._chain[side] for side in problem.schur.pairs.T)
            self._blocks = first.swapaxes(1, 2) @ self._blocks @ second
            of_photo = np.einsum("nij,in->jn", self._chain, of_photo)
        columns = unknowns.of_photo.T.ravel() + 1
        self.gradient = np.bincount(columns, of_photo.ravel(), unknowns.count + 1)[1:] + priors.gradient

    def factorised(self) -> Factor:
        problem = self._residuals.problem
        return problem.pattern.factorised(self._blocks, self._residuals.priors.diagonal, self._damping)

    def step(self) -> tuple[Parameters, float]:
        """The parameters after it, and the fall of the cost that it promises."""
        problem, before = self._residuals.problem, self._residuals.parameters
        change = -self.factorised().solve(self.gradient[:, None])[:, 0]
        padded = np.append(change, 0)  # What is held has the column -1.
        of_photo = padded[problem.unknowns.of_photo]
        if rigs := before.rigs:
            rigs = rigs.moved(of_photo[:, :12])
        if self._chain is not None:
            of_photo = apply(self._chain, of_photo)
        errors = self._errors + np.einsum(
            "acn,cn->an", self._by_photo, of_photo.T.take(problem.tracks.image, 1)
        )
        promised = self._promised_by_points - change @ self.gradient
        rotation = from_rotation_vector(of_photo[:, :3]) @ before.rotation
        centres = before.centres + of_photo[:, 3:6]
        if rigs:
            poses = rigs.cam_from_world.take(rigs.posed)
            rotation[rigs.posed], centres[rigs.posed] = poses.rotation, poses.centres
        after = Parameters(
            rotation,
            centres,
            before.terms + padded[problem.unknowns.of_camera],
            before.points - self._points.solved(errors),
            rigs,
        )
        return after, float(promised) / 2


class _Points:
    """The points' 3 × 3 systems JᵀJ = L·Lᵀ, all at once. `whitened` is J·L⁻ᵀ."""

    def __init__(self, residuals: Residuals, jacobian: Floats, damping: float) -> None:
        self._problem = problem = residuals.problem
        self._priors = residuals.priors.of_points
        products = [jacobian[0, i] * jacobian[0, j] + jacobian[1, i] * jacobian[1, j] for i, j in _TRIANGLE]
        xx, yx, yy, zx, zy, zz = problem.sum_by_track(np.array(products))
        if self._priors is not None:
            xx, yy, zz = self._priors[1] + [xx, yy, zz]
        floor = (damping + 1e-12) * (xx + yy + zz) / 3 + 1e-30
        a = 1 / np.sqrt(xx + floor)
        yx, zx = yx * a, zx * a
        b = 1 / np.sqrt(np.maximum(yy - yx * yx, 0) + floor)
        zy = (zy - zx * yx) * b
        c = 1 / np.sqrt(np.maximum(zz - zx * zx - zy * zy, 0) + floor)
        zero = np.zeros_like(a)
        self._inverse = np.array(
            [[a, zero, zero], [-yx * a * b, b, zero], [(yx * zy * b - zx) * a * c, -zy * b * c, c]]
        )
        self.whitened = np.einsum("ijn,ajn->ain", self._inverse.take(problem.tracks.track, 2), jacobian)

    def solved(self, errors: Floats) -> Floats:
        """The moves of the points that best reproduce these errors."""
        return np.einsum("ijn,in->jn", self._inverse, self._projected(errors))

    def explained(self, errors: Floats) -> tuple[Floats, float]:
        """What those moves do reproduce, and twice the fall of the cost that they promise."""
        projected = self._projected(errors)
        explained = np.einsum("ain,in->an", self.whitened, projected.take(self._problem.tracks.track, 1))
        return explained, float(np.vdot(projected, projected))

    def _projected(self, errors: Floats) -> Floats:
        projected = self._problem.sum_by_track(np.einsum("ain,an->in", self.whitened, errors))
        if self._priors is not None:
            projected += np.einsum("ijn,jn->in", self._inverse, self._priors[0])
        return projected


_TRIANGLE = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


def _by_rows(jacobian: Floats) -> Floats:
    return np.ascontiguousarray(jacobian.transpose(2, 0, 1))
