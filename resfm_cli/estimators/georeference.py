"""Fit a levelled model to its photos' GPS, in metres east, north and up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.altitude_steps import altitude_offsets
from resfm_cli.geometry.poses import Similarity, from_rotation_vector
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Bools, Floats, Ints, length

MIN_FIXES = 3
_TRIALS = 64
_LEAST_NOISE_M = 0.5  # Fixes that agree better than this may still be wrong together.
_LEAST_HEIGHT_NOISE_M = 2.0
_MOST_TILT_DOUBT_DEG = 25.0


class Fixes(NamedTuple):
    images: Ints
    enu: Floats  # Metres from `anchor`.
    has_altitude: Bools  # The others stand at the anchor's altitude.
    anchor: tuple[float, float, float]
    altitude_step_m: float = 0.0  # Between flights. It has been taken out of `enu`.


def gps_fixes(model: Model, observing_only: bool = False) -> Fixes | None:
    """None when too few photos have a position. In an unfinished model, only those with points have poses."""
    geodetic = np.array([photo.gps or (np.nan,) * 3 for photo in model.photo_set.photos], float).reshape(
        -1, 3
    )
    if observing_only:
        geodetic[np.bincount(model.observations.image, minlength=len(geodetic)) == 0] = np.nan
    images = np.flatnonzero(np.isfinite(geodetic[:, :2]).all(axis=1) & geodetic[:, :2].any(axis=1))
    if len(images) < MIN_FIXES:
        return None
    import pymap3d

    latitude, longitude, altitude = geodetic[images].T
    has_altitude = np.isfinite(altitude)
    usual_altitude = float(np.median(altitude[has_altitude])) if has_altitude.any() else 0.0
    altitude = np.where(has_altitude, altitude, usual_altitude)
    # A median of longitudes would fail across the 180th meridian.
    ecef = np.column_stack(pymap3d.geodetic2ecef(latitude, longitude, altitude))
    middle = np.argmin(length(ecef - np.median(ecef, axis=0)))
    anchor = (float(latitude[middle]), float(longitude[middle]), usual_altitude)
    enu = np.column_stack(pymap3d.ecef2enu(*ecef.T, *anchor))
    offsets = altitude_offsets(model.poses.centres[images[has_altitude]], enu[has_altitude])
    enu[has_altitude, 2] -= offsets
    return Fixes(images, enu, has_altitude, anchor, float(np.ptp(offsets)) if len(offsets) else 0.0)


def fit_fixes(centres: Floats, fixes: Fixes, tilt_doubt_deg: float) -> Similarity | None:
    """Take levelled camera centres to their fixes. None when the fixes are too close or too noisy."""
    fit = _fit_with_tilt(centres, fixes, tilt_doubt_deg)
    if fit is not None:
        return fit
    fit, inliers, noise_m = fit_robustly(_fit_on_the_map, centres, fixes.enu, size=2, axes=2)
    on_map = fixes.enu[inliers, :2]
    if np.median(length(on_map - np.median(on_map, axis=0))) < 3 * max(noise_m, _LEAST_NOISE_M):
        return None
    rise = (fixes.enu - fit.of_points(centres))[:, 2]
    lift = np.median(rise[fixes.has_altitude] if fixes.has_altitude.any() else rise)
    return Similarity(fit.scale, fit.rotation, fit.translation + np.array([0, 0, lift]))


def moved_to(fixes: Fixes, enu: Floats) -> tuple[tuple[float, float, float], Similarity]:
    """The geodetic position of a point, and the change to east, north and up as they lie there."""
    import pymap3d

    latitude, longitude, altitude = map(float, pymap3d.enu2geodetic(*enu, *fixes.anchor))
    probes = enu + 100 * np.vstack([np.eye(3), np.zeros(3)])
    moved = pymap3d.ecef2enu(*pymap3d.enu2ecef(*probes.T, *fixes.anchor), latitude, longitude, altitude)
    origin = (latitude, longitude, altitude if fixes.has_altitude.any() else np.nan)
    return origin, Similarity.fit(probes, np.column_stack(moved))


def _fit_with_tilt(centres: Floats, fixes: Fixes, tilt_doubt_deg: float) -> Similarity | None:
    """The full similarity, if the fixes cover an area wide enough to level it better than the cameras."""
    source, target = centres[fixes.has_altitude], fixes.enu[fixes.has_altitude]
    if len(source) < 6 or np.ptp(target[:, 2]) == 0:  # Some phones repeat one altitude.
        return None
    fit, inliers, noise_m = fit_robustly(Similarity.fit, source, target, size=3, axes=3)
    placed = fit.of_points(source[inliers])
    width_m = np.sqrt(max(np.linalg.eigvalsh(np.cov(placed.T))[1], 0))
    # Errors drift slowly and so do not average out: the number of fixes is no help.
    doubt_deg = np.degrees(np.arctan2(max(noise_m, _LEAST_HEIGHT_NOISE_M), width_m))
    # The cameras can be wrong by far more than they claim, as when the ground is taken for a wall.
    tilt_deg = np.degrees(np.arccos(np.clip(fit.rotation[2, 2], -1, 1)))
    return fit if doubt_deg < max(tilt_doubt_deg, min(tilt_deg / 3, _MOST_TILT_DOUBT_DEG)) else None


def _fit_on_the_map(source: Floats, target: Floats) -> Similarity:
    """The least-squares similarity that only turns about z, ignoring heights."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    before, after = ((points[:, :2] @ [1, 1j]) for points in (source - source_mean, target - target_mean))
    factor = np.vdot(before, after) / max(np.vdot(before, before).real, 1e-300)
    scale, rotation = float(abs(factor)), from_rotation_vector(np.array([0, 0, np.angle(factor)]))
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def fit_robustly(
    fit: Callable[[Floats, Floats], Similarity], source: Floats, target: Floats, size: int, axes: int
) -> tuple[Similarity, Bools, float]:
    """Least median over samples of `size`, then least squares. With the inliers and typical distance."""
    # Above the median, so that it is never one of the sample's own, exactly fitted, points.
    rank = min((len(source) + size) // 2, len(source) - 1)

    def distances(similarity: Similarity) -> Floats:
        return length((similarity.of_points(source) - target)[:, :axes])

    def typical(similarity: Similarity) -> float:
        return float(np.partition(distances(similarity), rank)[rank])

    random = np.random.default_rng(0)
    samples = (random.choice(len(source), size, replace=False) for _ in range(_TRIALS))
    best = min((fit(source[sample], target[sample]) for sample in samples), key=typical)
    for _ in range(3):
        inliers = distances(best) <= 3 * max(typical(best), _LEAST_NOISE_M)
        best = fit(source[inliers], target[inliers])
    return best, inliers, typical(best)
