"""Focal lengths from pairs: those that make each fundamental matrix an essential one."""

from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.calibration.focal_likelihood import chi_squared, fundamental_covariance
from resfm_cli.estimators.relative_pose import fit_relative_pose
from resfm_cli.geometry.epipolar import sampson_errors
from resfm_cli.geometry.sphere import densest_view
from resfm_cli.scene.camera import Camera, FocalSource
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, rank_within, spaced_indices
from resfm_cli.util.parallel import ParallelMap

_FOCALS = np.geomspace(0.25, 8, 140)  # In long sides of the photo.
_FISHEYE_FOCALS = np.geomspace(0.22, 1.0, 16)
USUAL_FOCAL = 1.1  # In long sides: where to start when the pairs leave it open.
_LOG_PRIOR = np.log(_FOCALS / USUAL_FOCAL) ** 2  # Without its weight.
_PAIRS_PER_LENS, _PAIRS_OF_SHARED_LENS = 12, 240  # Of the strongest pairs, this many are fitted.
_PAIRS_OF_ONE_LENS = 60  # When there is only one, this many of those.
_MIN_MATCHES = 30
_SAMPLE, _MAX_ERROR_PX = 200, 1.5
# The gap between singular values beyond which a pair counts as wrong, in each sweep over the lenses.
_GAPS = (0.2, 0.1, 0.05, 0.03, 0.02, 0.02)
_INDEPENDENT_PAIRS = 10  # Pairs share photos and errors, so all of them weigh as much as this many.
_DETERMINED_LOG_SIGMA = 0.08
_CREDIBLE_FOCALS = (0.35, 6.0)  # Zooms and false matches drive the estimate to an end of the search.


class _PairFit(NamedTuple):
    fundamental: Floats  # For centred pixels, in long sides.
    trust: float  # From 0, on a plane, to 1.
    first: Floats  # The matches, in the same units.
    second: Floats


def estimate_focal_lengths(
    photo_set: PhotoSet, matches: Matches, parallel_map: ParallelMap = map
) -> PhotoSet:
    """Replace each guessed focal length. One that the pairs do not determine still counts as a guess."""
    guessed = [
        lens for lens in np.unique(photo_set.lens_index) if photo_set.cameras[lens].focal_source == "guess"
    ]
    if not guessed or not matches.pairs:
        return photo_set
    if any(photo_set.cameras[lens].fisheye for lens in guessed):
        found = _search_fisheyes(photo_set, matches, guessed, parallel_map)
    elif len(np.unique(photo_set.lens_index)) == 1:
        focal_px, determined = _search_one_lens(photo_set, matches, parallel_map)
        source: FocalSource = "pairs" if determined else "guess"
        return photo_set.with_cameras([camera.with_focal(focal_px, source) for camera in photo_set.cameras])
    else:
        found = _search_pinholes(photo_set, matches, guessed, parallel_map)
    lens_of_camera = dict(zip(photo_set.camera_index.tolist(), photo_set.lens_index.tolist(), strict=True))
    return photo_set.with_cameras(
        [
            camera.with_focal(found[lens_of_camera[index]], "pairs")
            if lens_of_camera.get(index) in found
            else camera
            for index, camera in enumerate(photo_set.cameras)
        ]
    )


def _search_one_lens(photo_set: PhotoSet, matches: Matches, parallel_map: ParallelMap) -> tuple[float, bool]:
    """The likeliest focal length, and whether the pairs determine it."""
    long_side, counts = photo_set.camera_of(0).long_side, matches.counts
    strongest = np.argsort(-counts, kind="stable")[
        : min(np.sum(counts >= _MIN_MATCHES), _PAIRS_OF_SHARED_LENS)
    ]
    pixel, focals = photo_set.pixel_scale[0] / long_side, _FOCALS[::3]

    def evidence(index: int) -> tuple[float, Floats]:
        fundamental, trust, first, second = _fundamental(photo_set, matches, matches.pairs[index])
        errors = sampson_errors(fundamental, first, second)
        fits = errors < _MAX_ERROR_PX * pixel
        if not trust or fits.sum() < _MIN_MATCHES // 2:
            return 0.0, np.zeros(len(focals))
        noise = max(2.5 * float(np.median(errors[fits])), 0.2 * pixel)
        covariance = fundamental_covariance(fundamental, first[fits], second[fits], noise)
        return trust, 2 * trust * np.log1p(chi_squared(fundamental, covariance, focals) / 4)

    pairs = list(parallel_map(evidence, strongest[spaced_indices(len(strongest), _PAIRS_OF_ONE_LENS)]))
    weight = _INDEPENDENT_PAIRS / max(sum(trust for trust, _ in pairs), _INDEPENDENT_PAIRS)
    cost = _LOG_PRIOR[::3] + weight * sum(cost for _, cost in pairs)
    posterior = np.exp(cost.min() - cost)
    mean = np.average(np.log(focals), weights=posterior)
    sigma = np.sqrt(np.average((np.log(focals) - mean) ** 2, weights=posterior))
    if not _CREDIBLE_FOCALS[0] < np.exp(mean) < _CREDIBLE_FOCALS[1]:
        return USUAL_FOCAL * long_side, False
    return float(np.exp(mean)) * long_side, bool(sigma < _DETERMINED_LOG_SIGMA)


def _search_pinholes(
    photo_set: PhotoSet, matches: Matches, guessed: list[int], parallel_map: ParallelMap
) -> dict[int, float]:
    """One lens at a time, by the gap between singular values (Mendonça and Cipolla, 1999)."""
    lenses, counts = photo_set.lens_index[matches.edges], matches.counts
    rank = rank_within(lenses.ravel(), -counts.repeat(2)).reshape(-1, 2)
    shared = np.bincount(photo_set.lens_index)[lenses] > 1
    wanted = np.isin(lenses, guessed) & (rank < np.where(shared, _PAIRS_OF_SHARED_LENS, _PAIRS_PER_LENS))
    chosen = np.flatnonzero(wanted.any(axis=1) & (counts >= _MIN_MATCHES))
    if not len(chosen):
        return {}
    fits = list(parallel_map(lambda index: _fundamental(photo_set, matches, matches.pairs[index]), chosen))
    fundamental, weight = np.array([fit.fundamental for fit in fits]), np.array([fit.trust for fit in fits])
    lenses, fundamental, weight = lenses[chosen][weight > 0], fundamental[weight > 0], weight[weight > 0]

    focal = np.array([camera.focal_px / camera.long_side for camera in photo_set.cameras])
    informed = [lens for lens in guessed if (lenses == lens).any()]
    for scale in _GAPS:
        for lens in informed:
            pairs = np.flatnonzero((lenses == lens).any(axis=1))
            trial = np.where(lenses[pairs] == lens, _FOCALS[:, None, None], focal[lenses[pairs]])
            cost = np.log1p(_inequality(fundamental[pairs], trial) / scale**2) @ weight[pairs]
            focal[lens] = _FOCALS[np.argmin(cost + 0.05 * _LOG_PRIOR)]
    return {int(lens): focal[lens] * photo_set.cameras[lens].long_side for lens in informed}


def _fundamental(photo_set: PhotoSet, matches: Matches, pair: PairMatches) -> _PairFit:
    cameras = photo_set.camera_of(pair.first), photo_set.camera_of(pair.second)
    sample = pair._replace(keypoints=pair.keypoints.take(spaced_indices(len(pair.keypoints), _SAMPLE), 0))
    first, second = map(_on_plane, cameras, matches.pixels(sample))
    if any(camera.spherical for camera in cameras):
        seen = np.isfinite(first + second).all(axis=1)
        first, second = first[seen], second[seen]
    error = _MAX_ERROR_PX * photo_set.pixel_scale[pair.first] / cameras[0].long_side
    ransac = {"max_epipolar_error": error, "max_reproj_error": 2 * error, "min_iterations": 20}
    refinement = {"loss_scale": error / 2, "max_iterations": 10}
    fundamental, fit = poselib.estimate_fundamental(
        first, second, ransac | {"max_iterations": 300}, refinement
    )
    _, plane = poselib.estimate_homography(
        first, second, ransac | {"max_iterations": 30}, {"max_iterations": 1}
    )
    off_plane = fit["num_inliers"] - plane["num_inliers"]
    usable = off_plane > max(0.15 * fit["num_inliers"], 8) and np.isfinite(fundamental).all()
    return _PairFit(fundamental, min(off_plane / 60, 1.0) if usable else 0.0, first, second)


def _on_plane(camera: Camera, xy: Floats) -> Floats:
    """In long sides. A panorama stands in as a pinhole that faces the matches, with NaN for those outside."""
    if not camera.spherical:
        return camera.normalise(xy) * camera.focal_px / camera.long_side
    rays = camera.rays(xy) @ densest_view(camera.rays(xy)).T
    return rays[:, :2] / np.where(rays[:, 2:] > 0.3, rays[:, 2:], np.nan) * camera.focal_px / camera.long_side


def _inequality(fundamental: Floats, focal: Floats) -> Floats:
    """((σ₁² − σ₂²) / (σ₁² + σ₂²))² of the essential matrices; `focal` is (trials, pairs, 2)."""
    diagonal = np.stack([focal, focal, np.ones_like(focal)], axis=-1)
    essential = diagonal[..., 1, :, None] * fundamental * diagonal[..., 0, None, :]
    gram = essential @ np.swapaxes(essential, -1, -2)
    return np.maximum(2 * (gram**2).sum(axis=(-1, -2)) / (essential**2).sum(axis=(-1, -2)) ** 2 - 1, 0)


def _search_fisheyes(
    photo_set: PhotoSet, matches: Matches, guessed: list[int], parallel_map: ParallelMap
) -> dict[int, float]:
    """A fisheye pair has no fundamental matrix, so try focal lengths on relative poses instead."""
    strongest: Ints = np.argsort(-matches.counts, kind="stable")[: max(len(matches.pairs) // 3, 6)]
    pairs = [matches.pairs[index] for index in strongest[spaced_indices(len(strongest), 10)]]

    def misfit(focal: float) -> float:
        cameras = [
            camera.with_focal(focal * camera.long_side) if camera.focal_source == "guess" else camera
            for camera in photo_set.cameras
        ]
        trial = photo_set.with_cameras(cameras)
        poses = (fit_relative_pose(trial, matches, pair, max_error_px=2.0) for pair in pairs)
        return sum(float(np.minimum(pose.errors_px, 2.0).mean()) for pose in poses)

    best = _FISHEYE_FOCALS[np.argmin(list(parallel_map(misfit, _FISHEYE_FOCALS)))]
    return {int(lens): best * photo_set.cameras[lens].long_side for lens in guessed}
