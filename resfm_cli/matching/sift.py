"""Two implementations of SIFT: ours on whole arrays, and OpenCV's."""

from collections.abc import Callable

import cv2
import numpy as np

from resfm_cli.matching.patches import describe, orientations
from resfm_cli.matching.scale_space import FIRST_SIGMA, LEVELS, find_extrema, gaussian_pyramid
from resfm_cli.scene.arrays import Bools, Bytes, Floats, members_of

# Given a contrast threshold: (x, y, size, angle) of the strongest keypoints, and their descriptors.
# The first pixel's centre is (0.5, 0.5), and angles are radians from x towards y.
Detector = Callable[[float], tuple[Floats, Floats]]

_NOTHING = np.zeros((0, 4)), np.zeros((0, 128), np.float32)


def array_sift(grey: Bytes, mask: Bools | None, most: int) -> Detector:
    pyramid = gaussian_pyramid(grey)

    def detect(contrast: float) -> tuple[Floats, Floats]:
        octave, xy, level, strength = find_extrema(pyramid, contrast)
        if not len(xy):
            return _NOTHING
        pixel = np.divide(grey.shape, pyramid[0].shape[1:])[::-1]
        place = (xy * 2.0 ** octave[:, None] + 0.5) * pixel
        sigma = FIRST_SIGMA * 2 ** (level / LEVELS)
        size = 2 * sigma * 2.0**octave * pixel.mean()
        layer = octave * (LEVELS + 3) + np.rint(level).astype(np.int64)
        layers = [blurred for each in pyramid for blurred in each]

        chosen = np.argsort(-strength, kind="stable")
        if mask is not None:
            chosen = chosen[mask[place[chosen, 1].astype(int), place[chosen, 0].astype(int)]]
        chosen, turned = np.sort(chosen[:most]), []
        for number, members in members_of(layer[chosen]):
            which, angle = orientations(layers[number], xy[chosen[members]], sigma[chosen[members]])
            turned.append((chosen[members][which], angle))
        if not turned:
            return _NOTHING
        chosen, angle = map(np.concatenate, zip(*turned, strict=True))
        kept = np.sort(np.argsort(-strength[chosen], kind="stable")[:most])
        chosen, angle = chosen[kept], angle[kept]
        descriptors = np.empty((len(chosen), 128), np.float32)
        for number, members in members_of(layer[chosen]):
            each = chosen[members]
            descriptors[members] = describe(layers[number], xy[each], sigma[each], angle[members])
        return np.column_stack([place[chosen], size[chosen], angle]), descriptors

    return detect


def opencv_sift(grey: Bytes, mask: Bools | None, most: int) -> Detector:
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
