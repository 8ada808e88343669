"""How alike photos look: VLAD over the search cells, centred on the scene's own descriptors."""

from collections.abc import Callable

import numpy as np

from resfm_cli.matching.features import Features
from resfm_cli.matching.search.cells import CELL_COUNT
from resfm_cli.util.arrays import Floats
from resfm_cli.util.parallel import on_spare_cores


def global_descriptors(features_of: Callable[[int], Features], count: int) -> Floats:
    """A unit vector for each photo; their products rank the pairs."""
    sums, sizes = np.zeros((count, CELL_COUNT, 128), np.float32), np.zeros((count, CELL_COUNT, 1), np.float32)

    def add(index: int) -> None:
        features = features_of(index)
        # Large keypoints survive a change of distance, and fine texture looks alike everywhere.
        weight = np.minimum(features.shape[:, 0] / np.median(features.shape[:, 0]), 3) if len(features) else 0
        member = np.zeros((CELL_COUNT, len(features)), np.float32)
        member[features.cell, np.arange(len(features))] = weight
        sums[index], sizes[index, :, 0] = member @ features.descriptors.astype(np.float32), member.sum(axis=1)

    on_spare_cores(add, range(count))
    centres = sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    for residuals, size in zip(sums, sizes, strict=True):
        residuals -= size * centres
        residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-6) * np.sqrt(CELL_COUNT)
    return sums.reshape(count, -1)
