"""How well each focal length of one lens explains a pair, given the noise in the pair's own matrix.

F fits f when E = Kᵀ·F·K has two equal singular values. With E = U·Σ·Vᵀ these are two equations, linear in F:

    g = (u₁ᵀEv₁ − u₂ᵀEv₂, u₁ᵀEv₂ + u₂ᵀEv₁) = 0

and χ² = gᵀ·cov(g)⁻¹·g is, to first order, what they add to the pair's Sampson error. When the axes meet at
equal distances, as in an orbit, every f satisfies them (Sturm, 2001). χ² is then flat, where the gap between
the singular values alone would still have a minimum, at a focal length that is much too short.
"""

import numpy as np

from resfm_cli.geometry.epipolar import homogeneous
from resfm_cli.geometry.poses import transposed
from resfm_cli.util.arrays import Floats, dot

_CENTRE_SIGMA = 0.01  # Of the principal point, in long sides.
_RADIAL_SIGMA = 0.05  # Of a radial term, for radii in long sides.


def fundamental_covariance(fundamental: Floats, first: Floats, second: Floats, noise: float) -> Floats:
    """9 × 9, from inliers in centred long sides. It allows for a little distortion and a shifted centre."""
    here, there = homogeneous(first), homogeneous(second)
    line, other_line = (here @ fundamental.T)[:, :2], (there @ fundamental)[:, :2]
    slope = np.sqrt(dot(line, line) + dot(other_line, other_line) + 1e-30)
    equations = (there[:, :, None] * here[:, None]).reshape(-1, 9) / slope[:, None]
    left, _, right = np.linalg.svd(fundamental)
    fixed = np.array([fundamental.ravel(), np.outer(left[:, 2], right[2]).ravel()])  # Its scale and rank.
    free = np.linalg.svd(fixed)[2][2:]
    influence = free.T @ np.linalg.pinv(equations @ free.T)
    bend = dot(line, second) * dot(second, second) + dot(other_line, first) * dot(first, first)
    biases = np.column_stack([(line + other_line) * _CENTRE_SIGMA, bend * _RADIAL_SIGMA]) / slope[:, None]
    spread = np.hstack([influence * noise, influence @ biases])
    return spread @ spread.T


def chi_squared(fundamental: Floats, covariance: Floats, focals: Floats) -> Floats:
    """For each of these focal lengths, in long sides."""
    diagonal = np.column_stack([focals, focals, np.ones(len(focals))])
    scale = diagonal[:, :, None] * diagonal[:, None]
    left, values, right = np.linalg.svd(scale * fundamental)
    signs = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]])
    slopes = np.stack(
        [(left[..., :2] @ sign @ right[:, :2] * scale).reshape(-1, 9) for sign in signs], axis=1
    )
    spread = slopes @ covariance @ transposed(slopes)
    variance = spread[:, 0, 0] - spread[:, 0, 1] ** 2 / (spread[:, 1, 1] + 1e-300)
    return (values[:, 0] - values[:, 1]) ** 2 / np.maximum(variance, 1e-300)
