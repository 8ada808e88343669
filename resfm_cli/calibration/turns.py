"""Which way a photo was turned against its calibration, by the evidence of its matches.

Turned left or right, a photo has the same size, but its principal point lies on opposite sides. A relative
pose has 5 degrees of freedom and a pair's epipolar geometry has 7, so the wrong camera leaves a residual.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import poselib

from resfm_cli.estimators.relative_pose import RelativePose, fit_relative_pose
from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints, spaced_indices, unit

_PAIRS_PER_PHOTO = 3  # Across wider baselines, keypoints are biased by more than the evidence.
_MATCHES_PER_PAIR = 800
_MAX_ERROR_PX, _NOISE_PX = 4.0, 0.5
_MIN_AHEAD = 0.1  # The cosine of a ray's angle to the optical axis.
_MIN_EVIDENCE = 8.0  # A log-likelihood ratio.
_OWN_CAMERA_BONUS = 0.5  # Without evidence, a photo keeps the camera that its EXIF suggests.
_UNIT_CAMERA = poselib.Camera("SIMPLE_PINHOLE", [1.0, 0.0, 0.0], 1, 1)


class Turns(NamedTuple):
    other: Bools  # For each photo: its other camera is the right one.
    unsure: Bools  # Its matches fit both about as well.


def choose_turns(photo_set: PhotoSet, matches: Matches, others: Mapping[int, Camera]) -> Turns:
    """Minimises Σ cost(turnᵢ, turnⱼ) over pairs, where photo i may have its own camera or `others[i]`."""
    pairs = _strongest_pairs(matches, others)
    edges = np.array([pair[:2] for pair in pairs], np.int64).reshape(-1, 2)
    costs = np.array([_costs(photo_set, matches, pair, others) for pair in pairs]).reshape(-1, 2, 2)
    free = np.isin(np.arange(len(photo_set)), list(others))

    def total(turn: Ints) -> float:
        return float(costs[np.arange(len(edges)), turn[edges[:, 0]], turn[edges[:, 1]]].sum())

    turn, kept = _cheapest(free, edges, costs), np.zeros(len(free), np.int64)
    turn = turn if total(turn) < total(kept) - _MIN_EVIDENCE else kept
    # A motion without rotation can tie the photos to one another, and leave open which way they all are.
    all_open = total(turn ^ free) < total(turn) + _MIN_EVIDENCE
    return Turns(turn > 0, free & (all_open | (_loss_by_change(turn, edges, costs) < _MIN_EVIDENCE)))


def _strongest_pairs(matches: Matches, others: Mapping[int, Camera]) -> list[PairMatches]:
    wanted, pairs = dict.fromkeys(others, _PAIRS_PER_PHOTO), []
    for pair in sorted(matches.pairs, key=lambda pair: -len(pair.keypoints)):
        if needy := [image for image in pair[:2] if wanted.get(image)]:
            pairs.append(pair)
            wanted.update((image, wanted[image] - 1) for image in needy)
    return pairs


def _costs(photo_set: PhotoSet, matches: Matches, pair: PairMatches, others: Mapping[int, Camera]) -> Floats:
    """(2, 2): the negative log-likelihood of the pair's matches, for each camera of each photo."""
    images = [pair.first, pair.second]
    share = min(_MATCHES_PER_PAIR / len(pair.keypoints), 1)
    pair = pair._replace(keypoints=pair.keypoints[spaced_indices(len(pair.keypoints), _MATCHES_PER_PAIR)])
    cameras = [[each for each in (photo_set.camera_of(image), others.get(image)) if each] for image in images]
    rays = [[each.rays(xy) for each in own] for own, xy in zip(cameras, matches.pixels(pair), strict=True)]
    ahead = np.all([each[:, 2] > _MIN_AHEAD for side in rays for each in side], axis=0)
    # A pose that was found with the wrong camera can be a false minimum for the right one.
    alone = Matches([matches.keypoints[image] for image in images], [pair._replace(first=0, second=1)])
    starts = [
        fit_relative_pose(PhotoSet((Photo("", 0), Photo("", 1)), both), alone, alone.pairs[0], _MAX_ERROR_PX)
        for both in product(*cameras)
    ]
    if ahead.sum() < 10 or not all(start.baseline.any() for start in starts):
        return np.zeros((2, 2))
    likeliest = min(starts, key=lambda start: np.median(start.errors_px))
    noise = _NOISE_PX * float(np.mean(photo_set.pixel_scale[images] / photo_set.focal_px[images]))
    errors = [
        min(
            (_refined_errors(first[ahead], second[ahead], start, noise) for start in (own, likeliest)),
            key=np.median,
        )
        for own, (first, second) in zip(starts, product(*rays), strict=True)
    ]
    scale = max(2 * min(np.median(each) for each in errors), noise / 10)
    costs = np.array([2 * np.log1p((each / scale) ** 2).sum() / share for each in errors])
    return np.broadcast_to((costs - costs.min()).reshape(len(rays[0]), len(rays[1])), (2, 2))


def _refined_errors(first: Floats, second: Floats, start: RelativePose, noise: float) -> Floats:
    pose = poselib.CameraPose()
    pose.R, pose.t = start.rotation, -start.rotation @ start.baseline
    plane = [rays[:, :2] / rays[:, 2:] for rays in (first, second)]
    for scale in (10 * noise, noise):  # The other camera starts many pixels off.
        options = {"loss_type": "CAUCHY", "loss_scale": scale, "max_iterations": 25}
        pose, _ = poselib.refine_relative_pose(*plane, pose, _UNIT_CAMERA, _UNIT_CAMERA, options)
    return np.nan_to_num(ray_errors(first, second @ pose.R, unit(-pose.R.T @ pose.t)), nan=1.0)


def _loss_by_change(turn: Ints, edges: Ints, costs: Floats) -> Floats:
    """For each photo, how much the total grows if it alone is turned the other way."""
    rows, (first, second) = np.arange(len(edges)), turn[edges].T
    changed = np.column_stack([costs[rows, 1 - first, second], costs[rows, first, 1 - second]])
    return np.bincount(edges.ravel(), (changed - costs[rows, first, second, None]).ravel(), len(turn))


def _cheapest(free: Bools, edges: Ints, costs: Floats) -> Ints:
    """As an integer program in each photo's turn x and each pair's z = xᵢ·xⱼ.

    Changing one photo at a time would stop short, with whole stretches of the path turned the wrong way.
    """
    from scipy import optimize, sparse

    count, pairs = len(free), np.arange(len(edges), dtype=np.int32)  # scipy 1.14's solver takes no other.
    (neither, second), (first, both) = costs.transpose(1, 2, 0)
    alone = np.bincount(edges.T.ravel(), np.concatenate([first - neither, second - neither]), count)
    xi, xj, z = (
        sparse.csr_array((np.ones(len(pairs)), (pairs, columns)), (len(pairs), count + len(pairs)))
        for columns in (*edges.T.astype(np.int32), count + pairs)
    )
    found = optimize.milp(
        np.concatenate([alone + _OWN_CAMERA_BONUS, both - first - second + neither]),
        integrality=np.arange(count + len(pairs)) < count,
        bounds=optimize.Bounds(0, np.concatenate([free, np.ones(len(pairs))])),
        constraints=optimize.LinearConstraint(
            sparse.vstack([z - xi, z - xj, xi + xj - z]), ub=np.repeat([0, 0, 1], len(pairs))
        ),
        options={"node_limit": 100},
    )
    return np.zeros(count, np.int64) if found.x is None else np.rint(found.x[:count]).astype(np.int64)
