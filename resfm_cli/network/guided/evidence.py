"""What the guided network reads about each observation. None of it depends on the world's frame."""

import numpy as np

from resfm_cli.estimators.triangulation import Rays, robust_midpoints
from resfm_cli.geometry.epipolar import picked_ray_errors
from resfm_cli.jit.rows import Picked
from resfm_cli.network.guided.channels import EVIDENCE_CHANNELS, FIXED_CHANNELS
from resfm_cli.network.guided.ray_system import State
from resfm_cli.network.problem import PARTNERS, Problem, summarise_pairs
from resfm_cli.util.arrays import Floats, dot, length, sum_by, unit
from resfm_cli.util.parallel import on_spare_cores

_CONSENSUS_PX = 4.0
_CONSENSUS_FROM_STEP = 5  # Before it the cameras are too rough to be worth the time.


class Evidence:
    def __init__(self, problem: Problem) -> None:
        tracks, image = problem.tracks, problem.image
        self._partners = tracks.row_pairs(PARTNERS)
        photos = len(problem.pixel)
        edges, self._edge = np.unique(
            image[self._partners[0]] * photos + image[self._partners[1]], return_inverse=True
        )
        self._edges = np.column_stack(np.divmod(edges, photos))
        self._views = tracks.lengths[problem.track]
        self._per_photo = np.maximum(np.bincount(image, minlength=len(problem.pixel)), 1)
        channels = {  # Trained weights depend on the order of the channels.
            **_pair_channels("view_graph", problem.support),
            "view_graph_pair_count": problem.support[:, 3],
            "log_track_length": np.log(np.minimum(self._views, 16)) - 1,
            "two_view_track": self._views == 2,
            "off_axis_sine": length(problem.ray[:, :2]) * 2,
            "log_pixel_angle": np.log(problem.pixel[image] * 1000).clip(-2, 2),
            "log_photo_observations": np.log(np.minimum(self._per_photo[image], 200) / 100),
            "calibrated": problem.calibrated[image],
            "focal_free": problem.focal_free[image],
        }
        self._fixed = np.column_stack([*channels.values()]).astype(np.float32)

    def at(self, state: State) -> Floats:
        kinds = [_of_rays]
        if state.steps:  # Before the first step there is no fit, and its channels stay zero.
            kinds += [self._of_errors, self._of_pairs]
        if state.steps >= _CONSENSUS_FROM_STEP:
            kinds.append(_of_consensus)
        slowest_first = on_spare_cores(lambda kind: kind(state), kinds[::-1])
        varying = np.array([each for found in slowest_first[::-1] for each in found.values()], np.float32)
        table = np.zeros((len(self._fixed), EVIDENCE_CHANNELS), np.float32)
        table[:, :FIXED_CHANNELS] = self._fixed
        table[:, FIXED_CHANNELS : FIXED_CHANNELS + len(varying)] = varying.T
        return table

    def _of_errors(self, state: State) -> dict[str, Floats]:
        image, log_error = state.problem.image, np.log1p(state.errors_px)
        # The mean of this is ruled by the observations that fit, however many do not.
        closeness = np.bincount(image, 1 / (1 + state.errors_px), len(self._per_photo)) / self._per_photo
        typical = -np.log(np.maximum(closeness, 1e-6))[image]
        return {
            "log_error": log_error / 2,
            "soft_inlier": np.exp(-((state.errors_px / 4) ** 2)),
            "log_error_above_photo": (log_error - typical) / 2,
            "photo_log_error": typical / 2,
            # e / (1 − leverage) is about the error that it would have if left out of its point's fit.
            "log_leave_one_out_error": np.log1p(state.errors_px / (1.02 - state.leverage)) / 2,
            "leverage": state.leverage * 2,
            "log_distance": np.log(state.distance) / 2,
            "behind_or_far_off": dot(state.to_point, state.direction) < 0.5,  # More than 60° from the ray.
        }

    def _of_pairs(self, state: State) -> dict[str, Floats]:
        first, second = self._partners
        baseline = unit(state.centres.take(self._edges[:, 1], 0) - state.centres.take(self._edges[:, 0], 0))
        rays = Picked(state.direction, first), Picked(state.direction, second)
        errors_px = picked_ray_errors(*rays, Picked(baseline, self._edge)) / state.pixel[first]
        return _pair_channels("fit", summarise_pairs(first, second, errors_px, len(self._fixed)))


def _of_rays(state: State) -> dict[str, Floats]:
    track = state.problem.track
    mean_ray = unit(sum_by(track, state.direction, len(state.points)))[track]
    return {
        "log_parallax": np.log1p(length(state.direction - mean_ray) / state.pixel) / 2 - 1,
        "earliness": np.full(len(track), 1 / (1 + state.steps)),
    }


def _of_consensus(state: State) -> dict[str, Floats]:
    """Against the point that most of a track's rays agree on.

    Reweighting cannot leave a point that has settled between two groups of rays, or with the smaller.
    """
    problem = state.problem
    origin, pixel = state.centres.take(problem.image, 0), state.pixel
    rays = Rays(problem.track, np.column_stack([origin, state.direction, _CONSENSUS_PX * pixel]))
    to_point = unit(robust_midpoints(rays, len(state.points)).take(problem.track, 0) - origin)
    errors_px = np.nan_to_num(length(to_point - state.direction), nan=2) / pixel
    inlier = 1 / (1 + (errors_px / _CONSENSUS_PX) ** 8)
    return {
        "consensus_log_error": np.log1p(errors_px) / 2,
        "consensus_outlier": 2 * (1 - inlier),
        "consensus_support": 2 / np.maximum(np.bincount(problem.track, inlier), 0.5)[problem.track],
    }


def _pair_channels(poses: str, summary: Floats) -> dict[str, Floats]:
    """Epipolar errors against other observations of the track, under the view graph's poses or the fit's."""
    return {
        f"{poses}_least_log_epipolar_error": summary[:, 0],
        f"{poses}_mean_log_epipolar_error": summary[:, 1],
        f"{poses}_epipolar_inlier_share": summary[:, 2],
    }
