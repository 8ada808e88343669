"""Refinement among known poses. They need no points to hold them, and they hold the frame for the others."""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.pnp import register_photos
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.adjustment.support import misfitting_photos, rigid_photos, uncertain_photos
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.pose_alignment import align_poses, offsets_between, typical_offset
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.model import Model, reprojection_errors_px
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, length, median_by

_FIRST_SIGMA_DEG, _LEAST_SIGMA_DEG = 2.0, 0.02
_INDEPENDENT_POSES = 8  # A tracker's errors drift, so more poses than these are little more evidence.
_FINE_ROUNDS = 5
_MIN_SHARED_POINTS = 6


class PosedRefinement(Refinement):
    """The registrations' photos carry their known poses, in whose frame they stand."""

    def approach(self, registration: Registration, tracks: Tracks, misfit_px: float) -> Registration:
        """From rough poses to ones that fit, under a limit that starts at their misfit and halves."""
        sample, limit_px = (
            self._sample(registration, tracks),
            max(6 * misfit_px, 2 * self._options.max_error_px),
        )
        misfit_deg = float(np.degrees(misfit_px / np.median(registration.photo_set.focal_px)))
        sigma_deg = max(3 * misfit_deg, _FIRST_SIGMA_DEG)
        registration = _with_sigmas(
            registration, sigma_deg, self._depth(registration, sample, limit_px) * np.radians(sigma_deg)
        )
        while limit_px > self._options.max_error_px:
            seen, structure = registration.triangulated(sample, limit_px)
            rows = structure.inlier & (structure.angle_deg > self._options.min_angle_deg / 2)[seen.track]
            options = BundleOptions(loss_scale_px=limit_px / 4, tolerance=1e-2, intrinsics="none")
            registration, limit_px = (
                registration.adjusted(seen, structure.points, rows, options),
                limit_px / 2,
            )
            self._progress.advance()
        return registration

    def bend_to_known(self, registration: Registration, model: Model) -> Registration:
        """`model` was solved without the known poses. Its observations are inliers, so none may let go."""
        known, sample = KnownPoses.of(registration.photo_set), self._sample(registration, model.observations)
        if not known.held:
            return self.weigh_priors(registration, sample)
        registration = replace(registration, poses=known.poses.where(known.posed, registration.poses))
        options = BundleOptions(loss="HUBER", loss_scale_px=2.0, iterations=40, intrinsics="none")
        return registration.adjusted(sample, model.points, np.ones(len(sample), bool), options)

    def weigh_priors(self, registration: Registration, tracks: Tracks) -> Registration:
        """Move into the known poses' frame, and trust them as far as they agree with the adjusted ones."""
        known, sample = KnownPoses.of(registration.photo_set), self._sample(registration, tracks)
        seen = known.posed & (np.bincount(sample.image, minlength=len(known.posed)) > 0)
        if not seen.any():
            return _with_sigmas(registration, _FIRST_SIGMA_DEG, 1.0)
        given, poses = known.poses.take(seen), registration.poses
        scale = None if np.ptp(given.centres, axis=0).any() else 1.0
        poses = align_poses(poses.take(seen), given, scale).of_poses(poses)
        registration = replace(registration, poses=known.poses.where(known.posed & ~seen, poses))
        degrees, distance = map(typical_offset, offsets_between(poses.take(seen), given))
        widening = max(np.sqrt(seen.sum() / _INDEPENDENT_POSES), 1.0)
        least = self._depth(registration, sample, 4 * self._options.max_error_px) * np.radians(
            _LEAST_SIGMA_DEG
        )
        return _with_sigmas(
            registration, widening * max(degrees, _LEAST_SIGMA_DEG), widening * max(distance, least)
        )

    def displaced(self, registration: Registration, tracks: Tracks) -> Bools:
        """Known poses that the others' points contradict. A pair cannot see a slip along its baseline."""
        limit_px, photo_set = self._options.max_error_px / 2, registration.photo_set
        sample = self._sample(registration, tracks)
        suspect = misfitting_photos(registration, *registration.triangulated(sample, limit_px))
        if not suspect.any():
            return suspect
        moved, found = register_photos(
            registration, tracks, suspect, self._options.min_observations, self._seed
        )
        seen, structure = moved.triangulated(sample, limit_px)
        rows = seen.take(seen.in_long_tracks(structure.inlier, 3))
        errors_px = reprojection_errors_px(photo_set, registration.poses, structure.points, rows)
        return found & (median_by(rows.image, errors_px, len(photo_set)) > limit_px * photo_set.pixel_scale)

    def tighten(self, registration: Registration, tracks: Tracks) -> Registration:
        known, tight = KnownPoses.of(registration.photo_set), super().tighten(registration, tracks)
        if not known.held:
            return self.weigh_priors(tight, tracks)
        return replace(tight, poses=known.poses.where(known.posed, tight.poses))  # PnP may have moved some.

    def conclude(self, registration: Registration, tracks: Tracks) -> tuple[Registration, Model]:
        """The last adjustment, if anything is free. The model still lists every photo."""
        options, photo_set = self._options, registration.photo_set
        seen, structure = registration.triangulated(tracks, options.max_error_px)
        for _ in range(0 if is_rigid(registration) else _FINE_ROUNDS):
            registration, settled = self._fine_round(registration, seen, structure)
            seen, structure = registration.triangulated(tracks, options.max_error_px)
            if settled:
                break
        wide = structure.inlier & (structure.angle_deg >= options.min_angle_deg)[seen.track]
        close = wide & (structure.errors_px < options.max_error_px / 4 * photo_set.pixel_scale[seen.image])
        rows = seen.in_long_tracks(wide, 3) | seen.in_long_tracks(close, 2)
        posed = KnownPoses.of(photo_set).posed
        if (registration.placed & ~posed).any() and len(posed) > 2:
            firm = registration.placed & ~uncertain_photos(registration, seen.take(rows), structure.points)
            placed = posed | self._anchored(replace(registration, placed=firm), seen.take(rows), posed)
            registration = replace(registration, placed=placed)
        return registration, registration.with_points(
            seen, structure.points, rows & registration.placed[seen.image]
        )

    def _anchored(self, registration: Registration, inliers: Tracks, posed: Bools) -> Bools:
        """The photos that points of three views tie to two known poses, or to the only one."""
        size, least = len(posed), self._options.min_observations
        counts = np.bincount(inliers.image, minlength=size)
        firm = registration.placed & (counts >= least)
        edges, shared = shared_tracks(
            inliers.take(inliers.in_long_tracks((firm | posed)[inliers.image], 3)), size
        )
        part = connected_components(edges[shared >= _MIN_SHARED_POINTS], size)
        anchors = np.bincount(part, posed & (counts > 0))
        needed = np.clip(anchors[np.bincount(part) > 1].max(initial=0), 1, 2)
        rigid = rigid_photos(registration, inliers, least)
        return (firm & (anchors >= needed)[part]) | (rigid & (np.count_nonzero(rigid & posed) >= needed))

    def _depth(self, registration: Registration, tracks: Tracks, limit_px: float) -> float:
        seen, structure = registration.triangulated(tracks, limit_px)
        seen = seen.take(structure.inlier)
        distance = length(structure.points[seen.track] - registration.poses.centres[seen.image])
        return max(float(np.median(distance)), 1e-9) if len(seen) else 1.0


def is_rigid(registration: Registration) -> bool:
    """Whether every placed photo's pose and camera are held, so that only the points are left to find."""
    photo_set = registration.photo_set.subset(np.flatnonzero(registration.placed))
    held = all(photo.known_pose and photo.known_pose.held for photo in photo_set.photos)
    return held and all(camera.fixed for camera in photo_set.cameras)


def _with_sigmas(registration: Registration, degrees: float, distance: float) -> Registration:
    known = replace(
        KnownPoses.of(registration.photo_set), sigma_deg=float(degrees), sigma_distance=float(distance)
    )
    return replace(registration, photo_set=known.attached_to(registration.photo_set))
