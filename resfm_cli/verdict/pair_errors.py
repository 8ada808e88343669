"""How well each verified pair's matches fit a model's poses, and how well they could fit."""

import numpy as np

from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, Ints, dot, median_by, spaced_indices, unit

SAMPLE = 40
_CELLS = 24  # Along the long side.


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
    coverage = np.zeros(len(matches.pairs))
    for index, pair in enumerate(matches.pairs):
        sample = pair._replace(keypoints=pair.keypoints[spaced_indices(len(pair.keypoints), 300)])
        cell_px = model.photo_set.camera_of(pair.first).long_side / _CELLS
        cells = (matches.pixels(sample)[0] / cell_px).astype(np.int64) @ [1, 2 * _CELLS]
        coverage[index] = np.count_nonzero(np.bincount(np.abs(cells)))
    return coverage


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
    samples = [
        pair._replace(keypoints=pair.keypoints[spaced_indices(len(pair.keypoints), SAMPLE)])
        for pair in (matches.pairs[index] for index in pairs)
    ]
    pair = pairs.repeat([len(sample.keypoints) for sample in samples])
    here, there = (np.vstack(side) for side in zip(*map(matches.pixels, samples), strict=True))
    first, second = matches.edges[pair].T
    return pair, model.photo_set.rays(first, here), model.photo_set.rays(second, there)


def _pixel(model: Model, matches: Matches) -> Floats:
    return (model.photo_set.pixel_scale / model.photo_set.focal_px)[matches.edges].mean(axis=1)
