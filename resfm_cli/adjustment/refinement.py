"""The default adjustment: tightening rounds on a budget of observations, then one on many."""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.adjustment.pnp import register_photos
from resfm_cli.adjustment.registration import Registration
from resfm_cli.adjustment.support import rigid_photos, uncertain_photos
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.estimators.triangulation import Triangulation, ray_spread_deg
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools
from resfm_cli.util.progress import Progress

_MAX_ROUNDS = 6
_SETTLED_FOCAL_SHARE = 0.025
_MIN_ADJUSTED_ANGLE_DEG = 0.2  # Points nearer to infinity make the normal equations singular.
_FINAL_OBSERVATIONS = 45_000  # Large scenes get fewer for each photo, down to an eighth.
_HOLDING_OBSERVATIONS = 150
_MAX_GROWTH_ROUNDS = 60


class Refinement:
    def __init__(self, options: AdjustmentOptions, seed: int, progress: Progress) -> None:
        self._options, self._seed, self._progress = options, seed, progress
        self._rng = np.random.default_rng(seed)

    def polish(self, registration: Registration, start: Model) -> Registration:
        """Adjust the network's own cameras and points, on the observations that it kept."""
        tracks = start.observations
        usable = (
            np.isfinite(start.errors_px)
            & (ray_spread_deg(start.poses, start.points, tracks) > _MIN_ADJUSTED_ANGLE_DEG)[tracks.track]
        )
        return registration.adjusted(
            tracks, start.points, usable, BundleOptions(loss_scale_px=2.0, tolerance=1e-2, distortion=False)
        )

    def tighten(self, registration: Registration, tracks: Tracks) -> Registration:
        """From the network's cameras to ones that are right to about a pixel."""
        sample = self._sample(registration, tracks, self._options.round_observations_per_photo)
        for number in range(_MAX_ROUNDS):
            before, limit_px = registration, self._options.max_error_px * (2 if number else 4)
            seen, structure = registration.triangulated(sample, limit_px)
            registration = self._adjust(
                registration, seen, structure, BundleOptions(loss_scale_px=limit_px / 8, tolerance=3e-3)
            )
            seen, structure = registration.triangulated(sample, limit_px / 2)
            weak = _misfits(registration, seen, structure)
            if weak.any():
                registration, _ = register_photos(
                    registration, tracks, weak, self._options.min_observations, self._seed
                )
            if number and _settled(before, registration):
                break
        return registration

    def finish(self, registration: Registration, tracks: Tracks) -> tuple[Registration, Model]:
        """Place the photos that are still loose, adjust once more, and leave out what is weakly held."""
        options = self._options
        seen, structure = registration.triangulated(tracks, options.max_error_px)
        held = rigid_photos(registration, seen.take(structure.inlier), options.min_observations)
        if not held.all():
            grown = self._grow(replace(registration, placed=held), tracks)
            # A photo that could not be registered keeps its pose, in case the new ones now hold it.
            registration = replace(
                grown,
                placed=grown.placed | (registration.placed if grown.placed.sum() == held.sum() else False),
            )
            seen, structure = registration.triangulated(tracks, options.max_error_px)
        for _ in range(_MAX_ROUNDS):
            before, registration = registration, self._adjust_finely(registration, seen, structure)
            self._progress.advance()
            seen, structure = registration.triangulated(tracks, options.max_error_px)
            if _settled(before, registration):
                break

        rows = structure.inlier & (structure.angle_deg >= options.min_angle_deg)[seen.track]
        # Two views cannot outvote a wrong match, so they must fit more closely.
        close = (
            structure.errors_px < options.max_error_px / 4 * registration.photo_set.pixel_scale[seen.image]
        )
        rows = seen.in_long_tracks(rows, 3) | seen.in_long_tracks(rows & close, 2)
        registration = replace(
            registration,
            placed=registration.placed & ~uncertain_photos(registration, seen.take(rows), structure.points),
        )
        registration = replace(
            registration, placed=rigid_photos(registration, seen.take(rows), options.min_observations)
        )
        return registration, registration.model(seen, structure.points, rows)

    def _adjust_finely(
        self, registration: Registration, tracks: Tracks, structure: Triangulation
    ) -> Registration:
        """On many tracks of three views or more, and on as few of two as hold every photo.

        Two views can match the wrong one of two windows and still nearly fit, which bends the model.
        """
        most = self._options.final_observations_per_photo
        per_photo = int(np.clip(_FINAL_OBSERVATIONS / max(registration.placed.sum(), 1), most / 8, most))
        rows = np.zeros(len(tracks), bool)
        for views, budget in ((3, per_photo), (2, min(per_photo, _HOLDING_OBSERVATIONS))):
            usable = np.flatnonzero(tracks.in_long_tracks(_adjustable(tracks, structure), views))
            if len(usable):
                rows[usable] |= choose_observations(
                    tracks.take(usable), len(registration.photo_set), budget, self._rng, max_views=12
                )
        if not rows.any():
            return registration
        noise_px = np.median(
            structure.errors_px[rows] / registration.photo_set.pixel_scale[tracks.image[rows]]
        )
        # A tight loss would take a photo's corners, which say most about its lens, for outliers.
        width = 2 if all(camera.fixed for camera in registration.photo_set.cameras) else 4
        solve = BundleOptions(loss_scale_px=float(np.clip(width * noise_px, 0.2, 1.5)), iterations=30)
        return registration.adjusted(tracks, structure.points, rows, solve)

    def _grow(self, registration: Registration, tracks: Tracks) -> Registration:
        adjusted_at = registration.placed.sum()
        for _ in range(_MAX_GROWTH_ROUNDS):
            registration, found = register_photos(
                registration, tracks, ~registration.placed, self._options.min_observations, self._seed
            )
            if registration.placed.sum() > adjusted_at * (
                1.1 if found.any() and not registration.placed.all() else 1
            ):
                sample = self._sample(registration, tracks, self._options.round_observations_per_photo)
                registration = self._adjust(
                    registration,
                    *registration.triangulated(sample, 2 * self._options.max_error_px),
                    BundleOptions(tolerance=3e-3),
                )
                adjusted_at = registration.placed.sum()
            if not found.any() or registration.placed.all():
                break
        return registration

    def _sample(self, registration: Registration, tracks: Tracks, per_photo: int) -> Tracks:
        tracks = tracks.take(tracks.in_long_tracks(registration.placed[tracks.image], 2))
        return tracks.take(choose_observations(tracks, len(registration.photo_set), per_photo, self._rng))

    def _adjust(
        self, registration: Registration, tracks: Tracks, structure: Triangulation, solve: BundleOptions
    ) -> Registration:
        registration = registration.adjusted(tracks, structure.points, _adjustable(tracks, structure), solve)
        self._progress.advance()
        return registration


def _settled(before: Registration, after: Registration) -> bool:
    """A focal length that starts far off, as on a turntable, takes several rounds to arrive."""
    change = np.abs(after.photo_set.focal_px / before.photo_set.focal_px - 1)[after.placed]
    return not len(change) or bool(np.median(change) < _SETTLED_FOCAL_SHARE)


def _adjustable(tracks: Tracks, structure: Triangulation) -> Bools:
    return structure.inlier & (structure.angle_deg > _MIN_ADJUSTED_ANGLE_DEG)[tracks.track]


def _misfits(registration: Registration, tracks: Tracks, structure: Triangulation) -> Bools:
    """Photos with a far smaller share of their observations confirmed by two others than is usual."""
    size, long = len(registration.photo_set), tracks.lengths[tracks.track] >= 3
    confirmed = np.bincount(tracks.image, tracks.in_long_tracks(structure.inlier, 3), size)
    share = confirmed / np.maximum(np.bincount(tracks.image, long, size), 1)
    return registration.placed & (share < 0.5 * np.median(share[registration.placed]))
