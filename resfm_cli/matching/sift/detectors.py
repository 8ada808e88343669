"""Two implementations of SIFT: ours, in compiled kernels, and OpenCV's."""

from collections.abc import Callable

import numpy as np

from resfm_cli.matching.sift.enlargement import ENLARGEMENT
from resfm_cli.matching.sift.extrema import find_extrema
from resfm_cli.matching.sift.patches import describe, orientations
from resfm_cli.matching.sift.pyramid import FIRST_SIGMA, LEVELS, gaussian_pyramid
from resfm_cli.util.arrays import Bools, Bytes, Floats, Ints

# Given a contrast threshold: (x, y, size, angle) of the strongest keypoints, and their descriptors.
# The first pixel's centre is (0.5, 0.5), and angles are radians from x towards y.
Detector = Callable[[float], tuple[Floats, Floats]]

_NOTHING = np.zeros((0, 4)), np.zeros((0, 128), np.float32)


def array_sift(grey: Bytes, mask: Bools | None, most: int) -> Detector:
    pyramid = gaussian_pyramid(grey)

    def detect(contrast: float) -> tuple[Floats, Floats]:
        if not len(pyramid):
            return _NOTHING
        extrema = find_extrema(pyramid, contrast)
        place = (extrema.xy * 2.0 ** extrema.octave[:, None] + 0.5) / ENLARGEMENT
        size = 2 * FIRST_SIGMA * 2 ** (extrema.level / LEVELS + extrema.octave) / ENLARGEMENT

        def strongest(among: Ints) -> Ints:
            if len(among) <= most:
                return np.arange(len(among))
            return np.sort(np.argsort(-extrema.contrast[among], kind="stable")[:most])

        chosen = np.arange(len(place))
        if mask is not None:
            chosen = chosen[mask[place[:, 1].astype(int), place[:, 0].astype(int)]]
        chosen = chosen[strongest(chosen)]
        which, angle = orientations(pyramid, extrema.take(chosen))
        kept = strongest(chosen[which])
        chosen, angle = chosen[which[kept]], angle[kept]
        descriptors = describe(pyramid, extrema.take(chosen), angle)
        return np.column_stack([place[chosen], size[chosen], angle]), descriptors

    return detect


def opencv_sift(grey: Bytes, mask: Bools | None, most: int) -> Detector:
    import cv2

    wanted = most if mask is None else 0  # All: OpenCV keeps the strongest before it applies a mask.

    def detect(contrast: float) -> tuple[Floats, Floats]:
        sift = cv2.SIFT.create(wanted, LEVELS, contrast, 10, 1.6, enable_precise_upscale=True)
        found, descriptors = sift.detectAndCompute(grey, None if mask is None else mask.astype(np.uint8))
        if not found:
            return _NOTHING
        table = np.array([(*each.pt, each.size, each.angle, each.response) for each in found])
        # OpenCV's order depends on its threads.
        strongest = np.lexsort((*table[:, :4].T, -table[:, 4]))[:most]
        return table[strongest, :4] * (1, 1, 1, np.pi / 180) + (0.5, 0.5, 0, 0), descriptors[strongest]

    return detect
