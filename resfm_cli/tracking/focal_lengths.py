"""Focal lengths from pairs: those that make each fundamental matrix an essential one."""

import numpy as np
import poselib

from resfm_cli.scene.arrays import Floats, Ints, evenly, rank_within
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.parallel import in_threads
from resfm_cli.scene.photo import Album
from resfm_cli.tracking.relative_pose import fit_relative_pose

_FOCALS = np.geomspace(0.25, 8, 140)  # In long sides of the photo.
_FISHEYE_FOCALS = np.geomspace(0.22, 1.0, 16)
_USUAL_FOCAL = 1.1
_PAIRS_PER_LENS, _PAIRS_OF_SHARED_LENS = 12, 60
_MIN_MATCHES = 30


def estimate_focal_lengths(album: Album, matches: Matches, threads: int) -> Album:
    """Replace each guessed focal length. One stays a guess when no pair says anything about it."""
    guessed = [lens for lens in np.unique(album.lens_index) if album.cameras[lens].focal_source == "guess"]
    if not guessed or not matches.pairs:
        return album
    if any(album.cameras[lens].fisheye for lens in guessed):
        found = _search_fisheyes(album, matches, guessed, threads)
    else:
        found = _search_pinholes(album, matches, guessed, threads)
    lens_of_camera = dict(zip(album.camera_index.tolist(), album.lens_index.tolist(), strict=True))
    return album.with_cameras(
        [
            camera.with_focal(found[lens_of_camera[index]], "pairs")
            if lens_of_camera.get(index) in found
            else camera
            for index, camera in enumerate(album.cameras)
        ]
    )


def _search_pinholes(album: Album, matches: Matches, guessed: list[int], threads: int) -> dict[int, float]:
    lenses, counts = album.lens_index[matches.edges], matches.counts
    rank = rank_within(lenses.ravel(), -counts.repeat(2)).reshape(-1, 2)
    shared = np.bincount(album.lens_index)[lenses] > 1
    wanted = np.isin(lenses, guessed) & (rank < np.where(shared, 4 * _PAIRS_OF_SHARED_LENS, _PAIRS_PER_LENS))
    chosen = np.flatnonzero(wanted.any(axis=1) & (counts >= _MIN_MATCHES))
    if not len(chosen):
        return {}
    fits = list(in_threads(lambda index: _fundamental(album, matches, matches.pairs[index]), chosen, threads))
    fundamental, weight = (np.array(values) for values in zip(*fits, strict=True))
    lenses, fundamental, weight = lenses[chosen][weight > 0], fundamental[weight > 0], weight[weight > 0]

    focal = np.array([camera.focal_px / camera.long_side for camera in album.cameras])
    prior = 0.05 * np.log(_FOCALS / _USUAL_FOCAL) ** 2  # Decides when the motion leaves it open.
    informed = [lens for lens in guessed if (lenses == lens).any()]
    for scale in (0.2, 0.1, 0.05, 0.03, 0.02, 0.02):
        for lens in informed:
            pairs = np.flatnonzero((lenses == lens).any(axis=1))
            trial = np.where(lenses[pairs] == lens, _FOCALS[:, None, None], focal[lenses[pairs]])
            cost = np.log1p(_inequality(fundamental[pairs], trial) / scale**2) @ weight[pairs]
            focal[lens] = _FOCALS[np.argmin(cost + prior)]
    return {int(lens): focal[lens] * album.cameras[lens].long_side for lens in informed}


def _fundamental(album: Album, matches: Matches, pair: PairMatches) -> tuple[Floats, float]:
    """The matrix for centred pixels in long sides, and how far to trust it: not at all on a plane."""
    cameras = album.camera_of(pair.first), album.camera_of(pair.second)
    sample = pair._replace(keypoints=pair.keypoints.take(evenly(len(pair.keypoints), 200), 0))
    first, second = (
        camera.normalise(xy) * camera.focal_px / camera.long_side
        for camera, xy in zip(cameras, matches.pixels(sample), strict=True)
    )
    error = 1.5 * album.pixel_scale[pair.first] / cameras[0].long_side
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


def _search_fisheyes(album: Album, matches: Matches, guessed: list[int], threads: int) -> dict[int, float]:
    """A fisheye pair has no fundamental matrix, so try focal lengths on relative poses instead."""
    strongest: Ints = np.argsort(-matches.counts, kind="stable")[: max(len(matches.pairs) // 3, 6)]
    pairs = [matches.pairs[index] for index in strongest[evenly(len(strongest), 10)]]

    def misfit(focal: float) -> float:
        cameras = [
            camera.with_focal(focal * camera.long_side) if camera.focal_source == "guess" else camera
            for camera in album.cameras
        ]
        trial = album.with_cameras(cameras)
        poses = (fit_relative_pose(trial, matches, pair, max_error_px=2.0) for pair in pairs)
        return sum(float(np.minimum(pose.errors_px, 2.0).mean()) for pose in poses)

    best = _FISHEYE_FOCALS[np.argmin(list(in_threads(misfit, _FISHEYE_FOCALS, threads)))]
    return {int(lens): best * album.cameras[lens].long_side for lens in guessed}
