"""SIFT keypoints with RootSIFT descriptors of 7 bits."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.matching.root_sift import root_sift
from resfm_cli.matching.search.cells import CELL_COUNT, nearest_cells
from resfm_cli.matching.search.layout import STORED_BLOCK, Layout
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import Arrays, Bools, Bytes, Floats

_SMALL_PHOTO_PIXELS = 500_000
_FEW_FEATURES = 1500
_SQUEEZES = (0.55, 1.0), (1.0, 0.55)  # Of the width and the height: a surface turned by 57°.
PANORAMA_FACTOR = 2  # A 360° photo gets this many times the width and the features of another.


@dataclass(frozen=True)
class Features:
    xy: Floats  # Pixels of the stored photo.
    shape: Floats  # (size in pixels, angle in radians)
    descriptors: Bytes
    cell: Bytes  # The cell that each descriptor is stored in.

    @staticmethod
    def of(xy: Floats, shape: Floats, descriptors: Bytes) -> "Features":
        """Finding each one's cell also finds those that it usually probes."""
        cells = nearest_cells(descriptors, MatchOptions.probes)
        features = Features(xy, shape, descriptors, cells[:, 0].copy())
        features._probed[MatchOptions.probes] = cells
        return features

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def by_cell(self) -> Layout:
        return Layout.of(self.descriptors, self.cell[:, None], CELL_COUNT, STORED_BLOCK)

    def probed_cells(self, count: int) -> Bytes:
        """(keypoints, count): where each descriptor looks for its match."""
        if count not in self._probed:
            self._probed[count] = nearest_cells(self.descriptors, count)
        return self._probed[count]

    @cached_property
    def _probed(self) -> dict[int, Bytes]:
        return {}

    def arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def detect_features(
    grey: Bytes, mask: Bools | None, size: tuple[int, int], options: FeatureOptions
) -> Features:
    """Detect in a possibly reduced photo; `size` is the stored photo's width and height."""
    from resfm_cli.matching.sift.detectors import array_sift, opencv_sift

    if options.affine_views:
        plain = replace(options, affine_views=False)
        fewer = replace(plain, max_features=max(options.max_features // 3, 100))
        squeezed = (_in_squeezed(grey, mask, size, fewer, factors) for factors in _SQUEEZES)
        return _stacked([detect_features(grey, mask, size, plain), *squeezed])
    detect = (array_sift if options.sift == "arrays" else opencv_sift)(grey, mask, options.max_features)
    contrast = options.contrast / (2 if grey.size < _SMALL_PHOTO_PIXELS else 1)
    keypoints, descriptors = detect(contrast)
    if len(keypoints) < min(_FEW_FEATURES, options.max_features) and grey.size >= _SMALL_PHOTO_PIXELS:
        keypoints, descriptors = detect(contrast / 4)
    order = np.argsort(keypoints[:, 3], kind="stable")  # By angle, so that any run of them covers the photo.
    keypoints, descriptors = keypoints.take(order, 0), root_sift(descriptors).take(order, 0)
    enlargement = np.array(size) / grey.shape[::-1]
    xy, shape = keypoints[:, :2] * enlargement, keypoints[:, 2:] * (enlargement.mean(), 1)
    return Features.of(xy.astype(np.float32), shape.astype(np.float32), descriptors)


def _in_squeezed(
    grey: Bytes,
    mask: Bools | None,
    size: tuple[int, int],
    options: FeatureOptions,
    factors: tuple[float, float],
) -> Features:
    """A simulated tilt, as in ASIFT (Morel and Yu, 2009), with its keypoints taken back to the photo."""
    import cv2

    target = np.maximum(np.rint(np.multiply(grey.shape[::-1], factors)), 1).astype(int).tolist()
    if mask is not None:
        mask = cv2.resize(mask.astype(np.uint8), target, interpolation=cv2.INTER_NEAREST) > 0
    found = detect_features(cv2.resize(grey, target, interpolation=cv2.INTER_AREA), mask, size, options)
    # The angle is a gradient's, so it shrinks along the axis that is stretched back.
    angle = np.arctan2(np.sin(found.shape[:, 1]) * factors[1], np.cos(found.shape[:, 1]) * factors[0])
    return replace(found, shape=np.column_stack([found.shape[:, 0], angle]).astype(np.float32))


def detect_panorama_features(
    grey: Bytes, mask: Bools | None, size: tuple[int, int], options: FeatureOptions
) -> Features:
    """The same for a 360° photo. A keypoint's size is in the pixels of the horizon."""
    from resfm_cli.matching.sphere_charts import charts_of

    camera, parts = Camera.panorama(*size), []
    for chart, picture, usable in charts_of(grey, mask):
        most = math.ceil(PANORAMA_FACTOR * options.max_features * chart.share)
        found = detect_features(picture, usable, chart.size, replace(options, max_features=most))
        keypoints = chart.on_sphere(np.hstack([found.xy, found.shape]).astype(np.float64))
        xy = keypoints[:, :2] * camera.focal_xy + camera.principal_point
        shape = keypoints[:, 2:] * (camera.focal_px, 1)
        parts.append(replace(found, xy=xy.astype(np.float32), shape=shape.astype(np.float32)))
    return _stacked(parts)


def _stacked(parts: list[Features]) -> Features:
    return Features(*map(np.concatenate, zip(*(each.arrays().values() for each in parts), strict=True)))
