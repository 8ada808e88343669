"""Iterative refinement: rounds of triangulation and bundle adjustment under a shrinking limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.adjustment.pnp import register_photos
from resfm_cli.adjustment.registration import Registration
from resfm_cli.adjustment.support import misfitting_photos, rigid_photos, uncertain_photos
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.gps_priors import position_priors
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.estimators.triangulation import Triangulation, ray_spread_deg
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools
from resfm_cli.util.progress import Progress

# Given an adjusted model, it returns one with better cameras, or None.
Reviser = Callable[[Model, BundleOptions], Model | None]

_MAX_ROUNDS = 10
_SETTLED_FOCAL_SHARE = 0.025
_MIN_ADJUSTED_ANGLE_DEG = 0.2  # Points nearer to infinity make the normal equations singular.
_FINAL_OBSERVATIONS = 45_000  # Large scenes get fewer for each photo, down to an eighth.
_MOST_OBSERVATIONS = 1_500_000  # Bounds the memory. Whole tracks bring several times as many.
_HOLDING_OBSERVATIONS = 150
_MAX_GROWTH_ROUNDS = 60


class Refinement:
    def __init__(
        self,
        options: AdjustmentOptions,
        seed: int,
        progress: Progress,
        revise: Reviser = lambda *_: None,
        simplify: Reviser = lambda *_: None,
    ) -> None:
        """`simplify` is asked only in the fine rounds, once `revise` has nothing more to change."""
        self._options, self._seed, self._progress, self._revise = options, seed, progress, revise
        self._simplify, self._rng = simplify, np.random.default_rng(seed)

    def polish(self, registration: Registration, start: Model) -> Registration:
        """Adjust the network's own cameras and points, on the observations that it kept."""
        tracks = start.observations
        angle_deg = ray_spread_deg(start.poses, start.points, tracks)
        usable = np.isfinite(start.errors_px) & (angle_deg > _MIN_ADJUSTED_ANGLE_DEG)[tracks.track]
        options = BundleOptions(loss_scale_px=2.0, tolerance=1e-2, intrinsics="focal", noise_px=4.0)
        return registration.adjusted(tracks, start.points, usable, options)

    def tighten(self, registration: Registration, tracks: Tracks) -> Registration:
        """From rough cameras to ones that are right to about a pixel, on a budget of observations."""
        sample = self._sample(registration, tracks)
        for number in range(_MAX_ROUNDS):
            limit_px = self._options.max_error_px * (2 if number else 4)
            seen, structure = registration.triangulated(sample, limit_px)
            model = registration.with_points(seen, structure.points, _adjustable(seen, structure))
            options = BundleOptions(loss_scale_px=limit_px / 8, tolerance=3e-3, noise_px=limit_px / 4)
            registration, settled = self._round(registration, model, options, revise=number > 0)
            weak = misfitting_photos(registration, *registration.triangulated(sample, limit_px / 2))
            if weak.any():
                least = self._options.min_observations
                registration, _ = register_photos(registration, tracks, weak, least, self._seed)
            if number and settled:
                break
        return registration

    def adjust_roughly(self, registration: Registration, tracks: Tracks) -> Registration:
        """One adjustment on a budget of observations. A few photos cannot tell a lens, so theirs is held."""
        seen, structure = registration.triangulated(
            self._sample(registration, tracks), 2 * self._options.max_error_px
        )
        options = BundleOptions(tolerance=3e-3, intrinsics="all" if registration.placed.sum() > 6 else "none")
        self._progress.advance()
        return registration.adjusted(seen, structure.points, _adjustable(seen, structure), options)

    def finish(self, registration: Registration, tracks: Tracks) -> tuple[Registration, Model]:
        """Place the photos that are still loose, adjust on many points, and leave out what is weakly held."""
        options = self._options
        seen, structure = registration.triangulated(tracks, options.max_error_px)
        held = rigid_photos(registration, seen.take(structure.inlier), options.min_observations)
        if not held.all():
            grown = self._grow(replace(registration, placed=held), tracks)
            # A photo that could not be registered keeps its pose, in case the new ones now hold it.
            kept = registration.placed & (grown.placed.sum() == held.sum())
            registration = replace(grown, placed=grown.placed | kept)
            seen, structure = registration.triangulated(tracks, options.max_error_px)
        for _ in range(_MAX_ROUNDS // 2):
            registration, settled = self._fine_round(registration, seen, structure)
            del seen, structure  # Or a large scene would hold two of each.
            seen, structure = registration.triangulated(tracks, options.max_error_px)
            if settled:
                break

        rows = structure.inlier & (structure.angle_deg >= options.min_angle_deg)[seen.track]
        # Two views cannot outvote a wrong match, so they must fit more closely.
        close = (
            structure.errors_px < options.max_error_px / 4 * registration.photo_set.pixel_scale[seen.image]
        )
        rows = seen.in_long_tracks(rows, 3) | seen.in_long_tracks(rows & close, 2)
        loose = uncertain_photos(registration, seen.take(rows), structure.points)
        registration = replace(registration, placed=registration.placed & ~loose)
        held = rigid_photos(registration, seen.take(rows), options.min_observations)
        registration = replace(registration, placed=held).with_whole_frames(seen.take(rows))
        return registration, registration.model(seen, structure.points, rows)

    def _grow(self, registration: Registration, tracks: Tracks) -> Registration:
        """Register the photos that have no pose, and adjust whenever the model has grown by a tenth."""
        adjusted_at, least = registration.placed.sum(), self._options.min_observations
        for _ in range(_MAX_GROWTH_ROUNDS):
            registration, found = register_photos(
                registration, tracks, ~registration.placed, least, self._seed
            )
            more = found.any() and not registration.placed.all()
            if registration.placed.sum() > adjusted_at * (1.1 if more else 1):
                registration, adjusted_at = (
                    self.adjust_roughly(registration, tracks),
                    registration.placed.sum(),
                )
            if not more:
                break
        return registration

    def _fine_round(
        self, registration: Registration, tracks: Tracks, structure: Triangulation
    ) -> tuple[Registration, bool]:
        """On many tracks of three views or more, and on as few of two as hold every photo.

        Two views can match the wrong one of two windows and still nearly fit, which bends the model.
        """
        most, photo_set = self._options.final_observations_per_photo, registration.photo_set
        per_photo = int(np.clip(_FINAL_OBSERVATIONS / max(registration.placed.sum(), 1), most / 8, most))
        per_photo = min(per_photo, max(_MOST_OBSERVATIONS // len(photo_set), _HOLDING_OBSERVATIONS))
        rows = np.zeros(len(tracks), bool)
        for views, budget in ((3, per_photo), (2, min(per_photo, _HOLDING_OBSERVATIONS))):
            usable = np.flatnonzero(tracks.in_long_tracks(_adjustable(tracks, structure), views))
            if len(usable):
                rows[usable] |= choose_observations(
                    tracks.take(usable), len(photo_set), budget, self._rng, max_views=12
                )
        if not rows.any():
            return registration, True
        noise_px = np.median(structure.errors_px[rows] / photo_set.pixel_scale[tracks.image[rows]])
        # A tight loss would take a photo's corners, which say most about its lens, for outliers.
        width = 2 if all(camera.fixed for camera in photo_set.cameras) else 3
        options = BundleOptions(
            loss_scale_px=float(np.clip(width * noise_px, 0.2, 1.5)),
            iterations=30,
            tolerance=2e-4,
            noise_px=float(np.clip(3 * noise_px, 0.3, 1.5)),
        )
        model = registration.with_points(tracks, structure.points, rows)
        return self._round(registration, model, options, revise=True, fine=True)

    def _round(
        self, before: Registration, model: Model, options: BundleOptions, *, revise: bool, fine: bool = False
    ) -> tuple[Registration, bool]:
        """Adjust, and say whether the cameras have settled: a far-off lens takes several rounds to arrive."""
        positions = position_priors(model) if fine else None
        model = adjust_bundle(model, options, positions).model
        revised = self._revise(model, options) if revise else None
        if changed := revised or (fine and self._simplify(model, options)):
            model = adjust_bundle(changed, options, position_priors(changed) if fine else None).model
        self._progress.advance()
        change = np.abs(model.photo_set.focal_px / before.photo_set.focal_px - 1)[before.placed]
        settled = not revised and (not len(change) or bool(np.median(change) < _SETTLED_FOCAL_SHARE))
        return replace(before, photo_set=model.photo_set, poses=model.poses), settled

    def _sample(self, registration: Registration, tracks: Tracks) -> Tracks:
        tracks = tracks.take(tracks.in_long_tracks(registration.placed[tracks.image], 2))
        per_photo = self._options.round_observations_per_photo
        return tracks.take(choose_observations(tracks, len(registration.photo_set), per_photo, self._rng))


def _adjustable(tracks: Tracks, structure: Triangulation) -> Bools:
    return structure.inlier & (structure.angle_deg > _MIN_ADJUSTED_ANGLE_DEG)[tracks.track]
