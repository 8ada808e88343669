"""Focal lengths from pairs: those that make each fundamental matrix an essential one."""

import numpy as np
import poselib

from resfm_cli.estimators.relative_pose import fit_relative_pose
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, rank_within, spaced_indices
from resfm_cli.util.parallel import ParallelMap

_FOCALS = np.geomspace(0.25, 8, 140)  # In long sides of the photo.
_FISHEYE_FOCALS = np.geomspace(0.22, 1.0, 16)
_USUAL_FOCAL = 1.1
_PAIRS_PER_LENS, _PAIRS_OF_SHARED_LENS = 12, 60
_MIN_MATCHES = 30


def estimate_focal_lengths(
    photo_set: PhotoSet, matches: Matches, parallel_map: ParallelMap = map
) -> PhotoSet:
    """Replace each guessed focal length. One stays a guess when no pair says anything about it."""
    guessed = [
        lens for lens in np.unique(photo_set.lens_index) if photo_set.cameras[lens].focal_source == "guess"
    ]
    if not guessed or not matches.pairs:
        return photo_set
    if any(photo_set.cameras[lens].fisheye for lens in guessed):
        found = _search_fisheyes(photo_set, matches, guessed, parallel_map)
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


def _search_pinholes(
    photo_set: PhotoSet, matches: Matches, guessed: list[int], parallel_map: ParallelMap
) -> dict[int, float]:
    lenses, counts = photo_set.lens_index[matches.edges], matches.counts
    rank = rank_within(lenses.ravel(), -counts.repeat(2)).reshape(-1, 2)
    shared = np.bincount(photo_set.lens_index)[lenses] > 1
    wanted = np.isin(lenses, guessed) & (rank < np.where(shared, 4 * _PAIRS_OF_SHARED_LENS, _PAIRS_PER_LENS))
    chosen = np.flatnonzero(wanted.any(axis=1) & (counts >= _MIN_MATCHES))
    if not len(chosen):
        return {}
    fits = list(parallel_map(lambda index: _fundamental(photo_set, matches, matches.pairs[index]), chosen))
    fundamental, weight = (np.array(values) for values in zip(*fits, strict=True))
    lenses, fundamental, weight = lenses[chosen][weight > 0], fundamental[weight > 0], weight[weight > 0]

    focal = np.array([camera.focal_px / camera.long_side for camera in photo_set.cameras])
    prior = 0.05 * np.log(_FOCALS / _USUAL_FOCAL) ** 2  # Decides when the motion leaves it open.
    informed = [lens for lens in guessed if (lenses == lens).any()]
    for scale in (0.2, 0.1, 0.05, 0.03, 0.02, 0.02):
        for lens in informed:
            pairs = np.flatnonzero((lenses == lens).any(axis=1))
            trial = np.where(lenses[pairs] == lens, _FOCALS[:, None, None], focal[lenses[pairs]])
            cost = np.log1p(_inequality(fundamental[pairs], trial) / scale**2) @ weight[pairs]
            focal[lens] = _FOCALS[np.argmin(cost + prior)]
    return {int(lens): focal[lens] * photo_set.cameras[lens].long_side for lens in informed}


def _fundamental(photo_set: PhotoSet, matches: Matches, pair: PairMatches) -> tuple[Floats, float]:
    """The matrix for centred pixels in long sides, and how far to trust it: not at all on a plane."""
    cameras = photo_set.camera_of(pair.first), photo_set.camera_of(pair.second)
    sample = pair._replace(keypoints=pair.keypoints.take(spaced_indices(len(pair.keypoints), 200), 0))
    first, second = (
        camera.normalise(xy) * camera.focal_px / camera.long_side
        for camera, xy in zip(cameras, matches.pixels(sample), strict=True)
    )
    error = 1.5 * photo_set.pixel_scale[pair.first] / cameras[0].long_side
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
    return fundamental, min(off_plane / 60, 1.0) if usable else 0.0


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
