"""Finding ArUco and AprilTag markers of any of OpenCV's dictionaries, with their corners."""

from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from resfm_cli.photos.decoding import UnreadablePhoto, decode_grey
from resfm_cli.photos.formats import read_file, reading
from resfm_cli.scene.markers import Sighting
from resfm_cli.util.arrays import Bytes, Floats, length

# By the number of bits along a side. The smaller ArUco dictionaries are the starts of these.
_DICTIONARIES = {
    4: ("APRILTAG_16h5", "4X4_1000"),
    5: ("APRILTAG_25h9", "5X5_1000", "ARUCO_ORIGINAL"),
    6: ("APRILTAG_36h11", "APRILTAG_36h10", "ARUCO_MIP_36h12", "6X6_1000"),
    7: ("7X7_1000",),
}
_MEASURED_SIDE_PX, _SEARCHED_SIDE_PX = 6000, 2000
_MIN_SIDE_PX = 14
_CELL_PX = 6  # Of the rectified picture that bits are read from.
_MIN_CONTRAST = 20  # Grey levels.
_MIN_CORRELATION = 0.85  # Windows and tiles can spell a short code, but do not look like its print.
_RECTIFY = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)


def markers_in_photo(path: Path, size: tuple[int, int]) -> list[Sighting]:
    """In the pixels of a photo of this size. None are found in a photo that cannot be read."""
    try:
        with reading(path.name):
            grey = decode_grey(read_file(path, path.name), path.name, _MEASURED_SIDE_PX).grey
    except UnreadablePhoto:
        return []
    scale = np.divide(size, grey.shape[::-1])
    return [each._replace(corners=each.corners * scale) for each in find_markers(grey)]


def find_markers(grey: Bytes) -> list[Sighting]:
    found: list[Sighting] = []
    for quad in _quadrilaterals(grey):
        side = length(quad - np.roll(quad, 1, axis=0)).min()
        if any(length(each.corners.mean(axis=0) - quad.mean(axis=0)) < side / 2 for each in found):
            continue
        # A blurred code may also read as a shorter one.
        if readings := [each for bits in _DICTIONARIES if (each := _read(grey, quad, bits))]:
            found.append(max(readings, key=lambda each: each[0])[1])
    return found


def _quadrilaterals(grey: Bytes) -> list[Floats]:
    """Dark, clockwise outlines. OpenCV searches once for all dictionaries if we read the bits ourselves."""
    shrink = min(_SEARCHED_SIDE_PX / max(grey.shape), 1.0)
    small = cv2.resize(grey, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    parameters = cv2.aruco.DetectorParameters()
    parameters.minMarkerPerimeterRate = 4 * _MIN_SIDE_PX / max(small.shape)
    parameters.minMarkerDistanceRate = 0.005  # Or the sheet's outline would stand for the marker on it.
    parameters.adaptiveThreshWinSizeMin, parameters.adaptiveThreshWinSizeStep = 7, 16
    known, _, others = cv2.aruco.ArucoDetector(_dictionary("APRILTAG_25h9"), parameters).detectMarkers(small)
    quads = [(quad.reshape(4, 2) + 0.5) / shrink - 0.5 for quad in (*known, *others)]
    # The outline runs through the centres of the last dark pixels, half a pixel inside the edge.
    return [quad + 0.5 / shrink * np.sign(quad - quad.mean(axis=0)) for quad in quads]


@cache
def _dictionary(name: str) -> Any:
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))


def _read(grey: Bytes, quad: Floats, bits: int) -> tuple[float, Sighting] | None:
    """The marker with this many bits a side, and how well the picture correlates with it."""
    cells = bits + 2
    side = cells * _CELL_PX
    to_photo = cv2.getPerspectiveTransform(_SQUARE * side - 0.5, quad.astype(np.float32))
    flat = cv2.warpPerspective(grey, to_photo, (side, side), flags=_RECTIFY)
    levels = flat.reshape(cells, _CELL_PX, cells, _CELL_PX)[:, 2:-2, :, 2:-2].mean(axis=(1, 3))
    white = levels > (levels.min() + levels.max()) / 2
    code = white[1:-1, 1:-1].astype(np.uint8)
    if np.ptp(levels) < _MIN_CONTRAST or white.sum() > code.sum():  # The border is all black.
        return None
    for name in _DICTIONARIES[bits]:
        known, number, turns = _dictionary(name).identify(code, 0.0)
        if known:
            correlation, corners = _aligned(grey, quad, white)
            sighting = Sighting(
                f"{name.removesuffix('_1000')} {number}", np.roll(corners, turns, axis=0) + 0.5
            )
            return (correlation, sighting) if correlation >= _MIN_CORRELATION else None
    return None


def _aligned(grey: Bytes, quad: Floats, white: Floats) -> tuple[float, Floats]:
    """The correlation and the corners, from aligning the whole pattern (Evangelidis and Psarakis, 2008).

    Blur and the tone curve move every edge into the black, which would shrink the marker. So the pattern
    is given the picture's own edges, and aligned again.
    """
    width_px = float(length(quad - np.roll(quad, 1, axis=0)).mean())
    cell = int(np.clip(round(width_px / len(white)), 4, 32))
    margin = cell // 2
    pattern = np.pad(np.kron(white, np.ones((cell, cell))), margin, constant_values=1).astype(np.float32)
    outline = _SQUARE * cell * len(white) + margin - 0.5
    low = np.maximum(quad.min(axis=0) - width_px / 4, 0).astype(int)
    high = (quad.max(axis=0) + width_px / 4).astype(int)
    crop = grey[low[1] : high[1], low[0] : high[0]].astype(np.float32)
    warp = cv2.getPerspectiveTransform(outline, (quad - low).astype(np.float32)).astype(np.float32)
    how = (cv2.MOTION_HOMOGRAPHY, (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-5), None, 3)
    try:
        correlation, warp = cv2.findTransformECC(pattern, crop, warp, *how)
        flat = cv2.warpPerspective(crop, warp, pattern.shape, flags=_RECTIFY, borderMode=cv2.BORDER_REPLICATE)
        soft = cv2.GaussianBlur(pattern, (0, 0), 1.2)
        toned = np.polynomial.Polynomial.fit(soft.ravel(), flat.ravel(), 3)(soft).astype(np.float32)
        warp = cv2.findTransformECC(toned, crop, warp, *how)[1]
    except cv2.error:  # It did not converge.
        return 0.0, quad
    return correlation, cv2.perspectiveTransform(outline[None], warp)[0].astype(float) + low
