"""How well each verified pair's matches fit a model's poses, and how well they could fit."""

import numpy as np

from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, Ints, dot, median_by, unit

SAMPLE = 40
_CELLS = 24  # Along the long side.
_PAIRS_IN_A_BLOCK = 1000


def pair_errors_px(model: Model, matches: Matches) -> Floats:
    """The median over each pair's matches."""
    pair, here, there = sampled_rays(model, matches, np.arange(len(matches.pairs)))
    first, second = matches.edges[pair].T
    poses = model.poses
    baseline = unit(poses.centres[second] - poses.centres[first])
    errors = ray_errors(poses.to_world(first, here), poses.to_world(second, there), baseline)
    return median_by(pair, np.nan_to_num(errors, nan=np.inf), len(matches.pairs)) / _pixel(model, matches)


def pair_coverage(model: Model, matches: Matches) -> Floats:
    """About the area that each pair's matches cover. A repeated pattern gives many matches in a small one."""
    long_side = np.array([camera.long_side for camera in model.photo_set.cameras])
    cell_px = long_side[model.photo_set.camera_index[matches.edges[:, 0]]] / _CELLS
    coverage = []
    for first in range(0, len(matches.pairs), _PAIRS_IN_A_BLOCK):
        pairs = np.arange(first, min(first + _PAIRS_IN_A_BLOCK, len(matches.pairs)))
        pair, xy, _ = matches.sampled(pairs, 300)
        column, row = (xy / cell_px[pair, None]).astype(np.int64).clip(0, _CELLS).T
        covered = np.zeros((len(pairs), _CELLS + 1, _CELLS + 1), bool)
        covered[pair - first, row, column] = True
        coverage.append(covered.sum(axis=(1, 2), dtype=float))
    return np.concatenate(coverage)


def own_errors_px(model: Model, matches: Matches, pairs: Ints) -> Floats:
    """The same under each pair's own eight-point matrix. These pairs have `SAMPLE` matches or more."""
    here, there = (
        np.nan_to_num(rays).reshape(-1, SAMPLE, 3) for rays in sampled_rays(model, matches, pairs)[1:]
    )
    equations = (there[..., None] * here[:, :, None]).reshape(-1, SAMPLE, 9)
    matrix = np.linalg.svd(equations, full_matrices=False)[2][:, -1].reshape(-1, 3, 3)
    line, other_line = here @ np.swapaxes(matrix, 1, 2), there @ matrix
    errors = np.abs(dot(there, line)) / np.sqrt(dot(line, line) + dot(other_line, other_line) + 1e-300)
    return np.maximum(np.median(errors, axis=1), 1e-12) / _pixel(model, matches)[pairs]


def sampled_rays(model: Model, matches: Matches, pairs: Ints) -> tuple[Ints, Floats, Floats]:
    """Each sampled match's pair, and its ray in either camera's frame."""
    pair, here, there = matches.sampled(pairs, SAMPLE)
    first, second = matches.edges[pair].T
    return pair, model.photo_set.rays(first, here), model.photo_set.rays(second, there)


def _pixel(model: Model, matches: Matches) -> Floats:
    return (model.photo_set.pixel_scale / model.photo_set.focal_px)[matches.edges].mean(axis=1)
