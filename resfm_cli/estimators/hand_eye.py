"""Join a model to a rig's path by their common instants alone: hand-eye calibration with a scale.

The model's photos have rotations Pᵢ and centres pᵢ, and should have Sₛ·Rᵢ and cᵢ + Rᵢᵀ·oₛ + k·lᵢ, where s is
a photo's camera. The similarity (σ, W, t), each unknown offset (S, o) and the factor k minimise

    Σ ρ(‖log(Pᵢ·Wᵀ·(Sₛ·Rᵢ)ᵀ)‖²) + ρ(‖σ·W·pᵢ + t − cᵢ − Rᵢᵀ·oₛ − k·lᵢ‖²)

It starts from the axes of the relative rotations (Park and Martin, 1994) and the direction of travel.
"""

from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.poses import (
    Poses,
    Similarity,
    from_rotation_vector,
    nearest_rotation,
    to_rotation_vector,
    transposed,
)
from resfm_cli.util.arrays import Floats, Ints, apply, group_indices, length

_NOISE = 0.003  # In radians, and as a share of the path's spread.
_OFFSET_SIGMA = 0.3  # Of the spread. It only decides what the motion leaves open.


class HandEye(NamedTuple):
    similarity: Similarity
    misfit: float  # The median residual, in radians and spreads together.
    rotation_sigma_deg: float
    lever_scale: float  # k.
    lever_sigma: float


def fit_hand_eye(own: Poses, wanted: Poses, unknown: Ints, lever: Floats) -> HandEye | None:
    """`unknown` numbers each photo's camera from 0, or is -1 where `wanted` already holds its offset."""
    from scipy.optimize import least_squares

    (own_middle, own_spread), (middle, spread) = _middle_and_spread(own), _middle_and_spread(wanted)
    if not (own_spread > 0 and spread > 0):
        return None
    p, c = (own.centres - own_middle) / own_spread, (wanted.centres - middle) / spread
    reach = float(length(lever).max()) or 1.0
    first, count = _first_rotation(own, wanted, unknown, c.T @ p), int(unknown.max()) + 1
    turns = own.rotation @ first.T @ transposed(wanted.rotation)
    offsets = np.array(
        [nearest_rotation(turns[unknown == s].sum(axis=0)) for s in range(count)] + [np.eye(3)]
    )

    def residuals(x: Floats) -> Floats:
        rotation, each = from_rotation_vector(x[:3]) @ first, np.vstack([x[8:].reshape(-1, 6), np.zeros(6)])
        expected = (from_rotation_vector(each[:, :3]) @ offsets)[unknown] @ wanted.rotation
        turned = to_rotation_vector(own.rotation @ rotation.T @ transposed(expected))
        arm = apply(transposed(wanted.rotation), each[unknown, 3:]) + x[7] * lever / reach
        moved = np.exp(x[6]) * p @ rotation.T + x[3:6] - c - arm
        priors = np.append(each[:-1, 3:], x[7]) / _OFFSET_SIGMA
        return np.append(np.hstack([turned, moved]) / _NOISE, priors)

    fit = least_squares(residuals, np.zeros(8 + 6 * count), loss="soft_l1", max_nfev=60)
    x, misfit = fit.x, _NOISE * float(np.median(length(fit.fun[: 6 * len(own)].reshape(-1, 6))))
    # Drift is not independent from photo to photo, so no path counts as more than a few of them.
    information = fit.jac.T @ fit.jac * min(4 / len(own), 1) + 1e-9 * np.eye(len(x))
    covariance = np.linalg.inv(information) * max(misfit / _NOISE / 2, 0.1) ** 2
    rotation, scale = from_rotation_vector(x[:3]) @ first, float(np.exp(x[6])) * spread / own_spread
    return HandEye(
        Similarity(scale, rotation, middle + spread * x[3:6] - scale * rotation @ own_middle),
        misfit,
        float(np.degrees(np.sqrt(np.trace(covariance[:3, :3])))),
        float(x[7]) * spread / reach,
        float(np.sqrt(covariance[7, 7])) * spread / reach,
    )


def _first_rotation(own: Poses, wanted: Poses, unknown: Ints, of_travel: Floats) -> Floats:
    """W turns the axis of each of a camera's motions into the rig's."""
    total = of_travel.copy()
    for sensor, members in group_indices(unknown + 1):
        theirs, ours = wanted.rotation[members], own.rotation[members]
        if not sensor:
            return nearest_rotation((transposed(theirs) @ ours).sum(axis=0))
        # Not rotation vectors, whose sign is open at half a turn.
        motions = (transposed(each) @ each[len(each) // 2] for each in (theirs, ours))
        there, here = ((each - transposed(each))[:, [2, 0, 1], [1, 2, 0]] for each in motions)
        total += there.T @ here
    return nearest_rotation(total)


def _middle_and_spread(poses: Poses) -> tuple[Floats, float]:
    middle = poses.centres.mean(axis=0)
    return middle, float(length(poses.centres - middle).mean())
