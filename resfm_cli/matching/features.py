"""SIFT keypoints with RootSIFT descriptors of 7 bits."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from resfm_cli.matching.cells import CELL_COUNT, nearest_cells
from resfm_cli.matching.layout import STORED_BLOCK, Layout
from resfm_cli.matching.options import FeatureOptions
from resfm_cli.scene.arrays import Arrays, Bools, Bytes, Floats

# Seven bits keep the sum of two products inside the 16 that AVX2's byte multiply has.
DESCRIPTOR_NORM, DESCRIPTOR_MAX = 256, 127
_SMALL_PHOTO_PIXELS = 500_000
_FEW_FEATURES = 1500


@dataclass(frozen=True)
class Features:
    xy: Floats  # Pixels of the stored photo.
    shape: Floats  # (size in pixels, angle in radians)
    descriptors: Bytes
    cell: Bytes  # The cell that each descriptor is stored in.

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def by_cell(self) -> Layout:
        return Layout.of(self.descriptors, self.cell[:, None], CELL_COUNT, STORED_BLOCK)

    def arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def detect_features(
    grey: Bytes, mask: Bools | None, size: tuple[int, int], options: FeatureOptions
) -> Features:
    """Detect in a possibly reduced photo; `size` is the stored photo's width and height."""
    contrast = options.contrast / (2 if grey.size < _SMALL_PHOTO_PIXELS else 1)
    keypoints, descriptors = _sift(grey, mask, options.max_features, contrast)
    if len(keypoints) < min(_FEW_FEATURES, options.max_features) and grey.size >= _SMALL_PHOTO_PIXELS:
        keypoints, descriptors = _sift(grey, mask, options.max_features, contrast / 4)
    # OpenCV's order depends on its threads.
    order = np.lexsort(keypoints.T)
    keypoints, descriptors = keypoints[order], root_sift(descriptors[order])
    enlargement = np.array(size) / grey.shape[::-1]
    return Features(
        xy=((keypoints[:, :2] + 0.5) * enlargement).astype(np.float32),
        shape=(keypoints[:, 2:] * (enlargement.mean(), np.pi / 180)).astype(np.float32),
        descriptors=descriptors,
        cell=nearest_cells(descriptors, 1)[:, 0].astype(np.uint8),
    )


def _sift(grey: Bytes, mask: Bools | None, most: int, contrast: float) -> tuple[Floats, Floats]:
    import cv2

    # OpenCV keeps the strongest before it applies a mask, so ask for more when there is one.
    wanted = most if mask is None else int(most / max(float(mask.mean()), 0.1))
    sift = cv2.SIFT.create(wanted, 3, contrast, 10, 1.6, enable_precise_upscale=True)
    found, descriptors = sift.detectAndCompute(grey, None if mask is None else mask.astype(np.uint8))
    if not found:
        return np.zeros((0, 4)), np.zeros((0, 128), np.float32)
    table = np.array([(*each.pt, each.size, each.angle, each.response) for each in found])
    strongest = np.lexsort((*table[:, :4].T, -table[:, 4]))[:most]
    return table[strongest, :4], descriptors[strongest]


def root_sift(descriptors: Floats) -> Bytes:
    rooted = np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1))
    return np.minimum(np.rint(rooted * DESCRIPTOR_NORM), DESCRIPTOR_MAX).astype(np.uint8)
