"""Relative poses from rotations that are roughly right, for many pairs at once.

With rays f and s in the first camera's frame, and the baseline's direction b, the residual is Sampson's:

    b·(f × s) / √(2 − (f·b)² − (s·b)²)

Gauss-Newton minimises it over the rotation and b, with Cauchy weights whose scale shrinks.
"""

import numpy as np

from resfm_cli.jit.rows import Numbers, Picked, Summed, cross, for_each_row, norm
from resfm_cli.util.arrays import Floats, Ints

_BASELINE_ROUNDS = 5
_SCALES = (8, 8, 4, 4, 2, 2, 1, 1, 0.5, 0.5)  # In units of the largest error of an inlier.
_DAMPING = 1e-7


def refine_relative_poses(
    pair: Ints, first: Floats, second: Floats, rotation: Floats, max_error: Floats
) -> tuple[Floats, Floats]:
    """Each pair's second_from_first and baseline. `pair` numbers the rays; `max_error` is in radians."""
    count = len(rotation)

    def sums(formula: Numbers, tables: list[Floats], *shapes: tuple[int, ...]) -> list[Floats]:
        inputs: list[Floats | Picked] = [first, second, *(Picked(table, pair) for table in tables)]
        return for_each_row(formula, inputs, [Summed(shape, pair, count) for shape in shapes])

    baseline = np.zeros((count, 3))
    for _ in range(_BASELINE_ROUNDS):
        (scatter,) = sums(_normals, [rotation, baseline, 4 * max_error], (3, 3))
        frame = np.linalg.eigh(scatter)[1].swapaxes(1, 2)
        baseline = frame[:, 0]
    for scale in _SCALES:
        matrix, gradient, ahead = sums(_equations, [rotation, frame, scale * max_error], (5, 5), (5,), ())
        rotation, frame = for_each_row(_stepped, [matrix, gradient, rotation, frame], [(3, 3), (3, 3)])
    return rotation, frame[:, 0] * np.where(ahead < 0, -1, 1)[:, None]


def _normals(
    first: Numbers, second: Numbers, rotation: Numbers, baseline: Numbers, scale: Numbers
) -> list[Numbers]:
    """The baseline is at right angles to every f × s. Long ones count less, as outliers give the longest."""
    normal = cross(first, second @ rotation)
    miss, size = normal @ baseline / scale, norm(normal) + 10 * scale
    return [np.outer(normal * (1 / ((1 + miss * miss) * size * size)), normal)]


def _equations(
    first: Numbers, second: Numbers, rotation: Numbers, frame: Numbers, scale: Numbers
) -> list[Numbers]:
    """JᵀJ and Jᵀr, and a vote on whether the rays meet ahead. `frame` is b and two directions across it."""
    baseline, across, second = frame[0], frame[1:], second @ rotation
    along_first, along_second, normal = first @ baseline, second @ baseline, cross(first, second)
    inverse = 1 / (2 - along_first * along_first - along_second * along_second).max(1e-12).sqrt()
    residual = normal @ baseline * inverse
    bend = residual * inverse
    by_turn = cross(second, cross(baseline, first) + baseline * (bend * along_second))
    by_baseline = across @ (normal + (first * along_first + second * along_second) * bend)
    jacobian = np.append(by_turn, by_baseline) * inverse
    weight = scale * scale / (scale * scale + residual * residual)
    vote = ((first - second) @ baseline > 0).where(weight, -weight)
    return [np.outer(jacobian * weight, jacobian), jacobian * (weight * residual), vote]


def _stepped(matrix: Numbers, gradient: Numbers, rotation: Numbers, frame: Numbers) -> list[Numbers]:
    """The rotation and the frame after a step, found by Gauss-Jordan elimination."""
    rows = np.column_stack([matrix, -gradient])
    rows[np.diag_indices(5)] += matrix.trace() * _DAMPING + 1e-30
    for pivot in range(5):
        scaled = rows[pivot] * (1 / rows[pivot, pivot])
        rows = rows - np.outer(rows[:, pivot], scaled)
        rows[pivot] = scaled
    half, move = rows[:3, 5] * 0.5, rows[3:, 5]
    factor = 2 / (1 + half @ half)  # Cayley's formula turns each row by the step, and needs no sine.
    turned = [row + cross(half, row + cross(half, row)) * factor for row in rotation]
    baseline = frame[0] + move @ frame[1:]
    baseline = baseline * (1 / norm(baseline))
    across = frame[1] - baseline * (baseline @ frame[1])
    across = across * (1 / norm(across))
    return [turned, [baseline, across, cross(baseline, across)]]
