"""Choosing frames by how far the picture has moved, so that the frame rate plays no part."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median
from typing import TypeVar

import cv2
import numpy as np

from resfm_cli.util.arrays import Bytes, Floats, length

Frame = TypeVar("Frame")

_TRACKING_SIDE = 320
_MIN_CORNERS = 8
_BLURRED = 0.3  # Of the sharpness of the frames just before.


def choose_frames(previews: Iterable[tuple[Bytes, Frame]], motion: float) -> Iterator[Frame]:
    """Cut the video wherever the picture has moved by `motion`, and yield each stretch's sharpest frame.

    Only the first half of a stretch competes, which keeps the winners apart. One frame is held at a time.
    """
    anchor: tuple[Bytes, Floats] | None = None
    best: tuple[float, Frame] | None = None
    recent: deque[float] = deque(maxlen=5)
    for grey, frame in previews:
        sharpness = float(cv2.meanStdDev(cv2.Laplacian(grey, cv2.CV_16S))[1][0, 0]) ** 2
        recent.append(sharpness)
        if sharpness < _BLURRED * median(recent):
            continue
        small = cv2.pyrDown(grey) if max(grey.shape) > 1.5 * _TRACKING_SIDE else grey
        moved = _motion(*anchor, small) if anchor else math.inf
        if moved >= motion:
            corners = cv2.goodFeaturesToTrack(small, 120, 0.01, max(small.shape) / 40)
            if corners is None or len(corners) < _MIN_CORNERS:
                continue  # Blank, as in a fade.
            if best:
                yield best[1]
            anchor, best = (small, corners), (sharpness, frame)
        elif best and moved < motion / 2 and sharpness > best[0]:
            best = (sharpness, frame)
    if best:
        yield best[1]


def _motion(anchor: Bytes, corners: Floats, grey: Bytes) -> float:
    """How far the corners have moved, as a share of the long side; infinite when most are lost."""
    there, found, _ = cv2.calcOpticalFlowPyrLK(anchor, grey, corners, None, winSize=(15, 15))
    back, found_back, _ = cv2.calcOpticalFlowPyrLK(grey, anchor, there, None, winSize=(15, 15))
    followed = ((found & found_back) > 0) & (length(back - corners) < 1.0)
    if followed.mean() < 0.5:
        return math.inf
    # Not the median: the middle of an orbit, or the background of a turntable, stands still.
    return float(np.quantile(length(there - corners)[followed], 0.8)) / max(grey.shape)
