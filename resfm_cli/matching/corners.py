"""Corners, for scenes too bare for SIFT: where edges meet, followed from one photo to the next.

A corner between blank faces looks like any other, so it has no descriptor. Optical flow says where it went.
"""

import cv2
import numpy as np

from resfm_cli.util.arrays import Bools, Bytes, Floats, Ints, length, unit

WORKING_SIDE_PX = 640  # The lengths below are in a picture reduced to this.

_MIN_SEGMENT_PX, _MIN_SINE = 14, 0.25
_MAX_SEGMENTS = 400
_MIN_GAP_PX, _GAP_SHARE = 7, 0.2  # A segment may stop this short of its junction, or by this share of itself.
_APART_PX, _BORDER_PX = 10, 5
_OVER_NOISE, _MIN_ROUNDNESS = 12, 0.04
_MAX_CORNERS = 300
_MAX_MISS_PX, _MIN_LIKENESS, _PATCH_RADIUS_PX = 30, 0.5, 8


def toned(grey: Bytes) -> Bytes:
    """Brightens the shadows, in which the edges between dark faces hide."""
    return cv2.LUT(grey, np.rint(255 * np.linspace(0, 1, 256) ** 0.6).astype(np.uint8))


def detect_corners(grey: Bytes, mask: Bools | None = None) -> Floats:
    """Junctions of straight edges, then what else is pointed. The first pixel's centre is (0.5, 0.5)."""
    xy = np.vstack([_junctions(grey), _foerstner_points(grey)])
    xy = xy[((xy > _BORDER_PX) & (xy < np.array(grey.shape[::-1]) - _BORDER_PX)).all(axis=1)]
    if mask is not None:
        xy = xy[_at(mask, xy)]
    xy = xy[: 4 * _MAX_CORNERS]
    crowded = np.tril(length(xy[:, None] - xy) < _APART_PX, -1).any(axis=1)
    return xy[~crowded][:_MAX_CORNERS]


def link_corners(greys: tuple[Bytes, Bytes], corners: tuple[Floats, Floats]) -> Ints:
    """(links, 2): the corners that the flow carries nearest to each other, both ways."""
    first, second = corners
    if not (len(first) and len(second)):
        return np.zeros((0, 2), np.int32)
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    forward = first + _at(flow.calc(greys[0], greys[1], None), first)
    backward = second + _at(flow.calc(greys[1], greys[0], None), second)
    miss = np.maximum(length(forward[:, None] - second), length(first[:, None] - backward))
    likeness = _patches(greys[0], first) @ _patches(greys[1], second).T
    cost = miss / _MAX_MISS_PX + (1 - likeness) / (1 - _MIN_LIKENESS)
    here, there = np.arange(len(first)), cost.argmin(axis=1)
    linked = (cost.argmin(axis=0)[there] == here) & (cost[here, there] < 1)
    return np.column_stack([here, there])[linked].astype(np.int32)


def _patches(grey: Bytes, xy: Floats) -> Floats:
    """Unit vectors, whose products are the normalised cross-correlations of the corners' surroundings."""
    offsets = np.mgrid[-_PATCH_RADIUS_PX : _PATCH_RADIUS_PX + 1, -_PATCH_RADIUS_PX : _PATCH_RADIUS_PX + 1]
    places = (xy[:, None] - 0.5 + offsets.reshape(2, -1).T).astype(np.float32)
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), 1.2)
    patches = cv2.remap(smooth, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return unit(patches - patches.mean(axis=1, keepdims=True))


def _at(picture: Floats, xy: Floats) -> Floats:
    return picture[xy[:, 1].astype(np.int64), xy[:, 0].astype(np.int64)]


def _junctions(grey: Bytes) -> Floats:
    """Where two segments of LSD (von Gioi and others, 2012) both end, the surest first.

    Whole edges place it, so blur and rounded corners do not matter. Where one edge runs on, it is only in
    front of the other, and their crossing is no point of the scene.
    """
    scale = 0.6
    found = cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, scale, 0.8, 0.4).detect(grey)[0]
    if found is None:
        return np.zeros((0, 2))
    ends = found.reshape(-1, 2, 2).astype(np.float64) + 0.5 / scale
    size = length(ends[:, 1] - ends[:, 0])
    longest = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size > _MIN_SEGMENT_PX), _MAX_SEGMENTS)]
    ends, size = ends[longest], size[longest]
    lifted = np.dstack([ends, np.ones((len(ends), 2))])
    lines = np.cross(lifted[:, 0], lifted[:, 1]) / size[:, None]
    pairs = np.column_stack(np.triu_indices(len(ends), 1))
    crossing = np.cross(lines[pairs[:, 0]], lines[pairs[:, 1]])
    sine = np.abs(crossing[:, 2])
    pairs, crossing, sine = (each[sine > _MIN_SINE] for each in (pairs, crossing, sine))
    xy = crossing[:, :2] / crossing[:, 2:]
    gaps = length(ends[pairs] - xy[:, None, None]).min(axis=2)
    meet = (gaps < np.maximum(_MIN_GAP_PX, _GAP_SHARE * size[pairs])).all(axis=1)
    sureness = sine * size[pairs].min(axis=1) / (10 + gaps.sum(axis=1))
    return xy[meet][np.argsort(-sureness[meet], kind="stable")]


def _foerstner_points(grey: Bytes) -> Floats:
    """Peaks of the structure tensor's smaller eigenvalue (Förstner and Gülch, 1987), the highest first."""
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), 1.2)
    x, y = cv2.Sobel(smooth, cv2.CV_32F, 1, 0), cv2.Sobel(smooth, cv2.CV_32F, 0, 1)
    xx, xy, yy = (cv2.GaussianBlur(each, (0, 0), 3.0) for each in (x * x, x * y, y * y))
    mean, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    least = mean - radius
    peak = (least == cv2.dilate(least, np.ones((9, 9)))) & (least > _MIN_ROUNDNESS * (mean + radius))
    row, column = np.nonzero(peak & (least > _OVER_NOISE * max(float(np.median(least)), 0.1)))
    order = np.argsort(-least[row, column], kind="stable")[: 2 * _MAX_CORNERS]
    peaks = np.column_stack([column, row])[order].astype(np.float32)
    if not len(peaks) or min(grey.shape) < 20:
        return np.zeros((0, 2))
    stop = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 0.01
    return cv2.cornerSubPix(smooth, peaks, (6, 6), (-1, -1), stop).reshape(-1, 2) + 0.5
