"""SIFT's orientations and descriptors, from patches resampled on a fixed grid.

OpenCV visits every pixel near a keypoint, one at a time. The blurred photo holds no more than a grid
of 17 × 17 samples does, and on a fixed grid the pooling of all keypoints is one matrix product.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from resfm_cli.scene.arrays import Floats, Ints

_BLOCK = 160  # Keypoints whose patches stay in the cache.
_BINS, _SECOND_PEAK_SHARE = 36, 0.8
_MAX_SHARE = 0.2  # Of a descriptor's length, in one entry.


class _Grid:
    """`side` × `side` samples, `spacing` sigmas apart. Gradients lie between each four of them."""

    def __init__(self, side: int, spacing: float) -> None:
        self._side = side
        y, x = (np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2) * spacing
        self._samples = np.array([x, y, np.ones_like(x)], np.float32)
        self.x, self.y = x + spacing / 2, y + spacing / 2
        self.inside = (x < x.max()) & (y < y.max())

    def diagonals(self, blurred: Floats, xy: Floats, axis: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Block by block, gx + gy and gx − gy. `axis` is each patch's x axis, a sigma long, as a complex."""
        to_x = np.column_stack([axis.real, -axis.imag, xy[:, 0]]).astype(np.float32)
        to_y = np.column_stack([axis.imag, axis.real, xy[:, 1]]).astype(np.float32)
        side = self._side
        for start in range(0, len(xy), _BLOCK):
            rows = slice(start, start + _BLOCK)
            x, y = to_x[rows] @ self._samples, to_y[rows] @ self._samples
            flat = cv2.remap(blurred, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).ravel()
            # Differences that wrap round a patch's edge land outside `inside`.
            down, up = np.zeros((2, len(flat)), np.float32)
            np.subtract(flat[side + 1 :], flat[: -side - 1], out=down[: -side - 1])
            np.subtract(flat[1:-side], flat[side:-1], out=up[: -side - 1])
            yield rows, down.reshape(x.shape), up.reshape(x.shape)


_TURNING, _DESCRIBING = _Grid(12, 0.7), _Grid(17, 0.85)
_TURNING_WEIGHTS = (np.exp(-(_TURNING.x**2 + _TURNING.y**2) / (2 * 1.5**2)) * _TURNING.inside).astype("f4")


def _pooling() -> Floats:
    """(samples, 16): each gradient's share in the 4 × 4 cells of 3 sigmas, under a Gaussian window."""
    x, y = _DESCRIBING.x / 3, _DESCRIBING.y / 3
    across, down = (np.maximum(1 - np.abs(each[:, None] - np.arange(-1.5, 2)), 0) for each in (x, y))
    window = np.exp(-(x**2 + y**2) / 8) * _DESCRIBING.inside
    return (window[:, None] * (down[:, :, None] * across[:, None]).reshape(-1, 16)).astype(np.float32)


def _smoothing() -> Floats:
    apart = (np.arange(_BINS)[:, None] - np.arange(_BINS) + _BINS // 2) % _BINS - _BINS // 2
    return np.exp(-(apart**2) / (2 * 1.3**2)).astype(np.float32)


_POOLING, _SMOOTHING = _pooling(), _smoothing()


def orientations(blurred: Floats, xy: Floats, sigma: Floats) -> tuple[Ints, Floats]:
    """Each strong gradient direction: which keypoint has it, and its angle from x towards y."""
    votes = np.empty((len(xy), _BINS), np.float32)
    for rows, down, up in _TURNING.diagonals(blurred, xy, sigma + 0j):
        size, angle = cv2.cartToPolar(down + up, down - up)
        bins = (angle * (_BINS / (2 * np.pi) - 1e-4)).astype(np.int32)
        bins += np.arange(len(bins), dtype=np.int32)[:, None] * _BINS
        counted = np.bincount(bins.ravel(), (size * _TURNING_WEIGHTS).ravel(), len(bins) * _BINS)
        votes[rows] = counted.reshape(-1, _BINS)
    votes = votes @ _SMOOTHING
    before, after = np.roll(votes, 1, axis=1), np.roll(votes, -1, axis=1)
    strong = votes >= _SECOND_PEAK_SHARE * votes.max(axis=1, keepdims=True)
    peak = np.nonzero(strong & (votes > before) & (votes >= after))
    before, top, after = before[peak], votes[peak], after[peak]
    shift = (after - before) / (2 * ((top - before) + (top - after)))
    return peak[0], (peak[1] + 0.5 + shift) * (2 * np.pi / _BINS)


def describe(blurred: Floats, xy: Floats, sigma: Floats, angle: Floats) -> Floats:
    """(keypoints, 128): 8 gradient directions in each of 4 × 4 cells, in OpenCV's order."""
    pooled = np.empty((len(xy), 16, 8), np.float32)
    for rows, down, up in _DESCRIBING.diagonals(blurred, xy, sigma * np.exp(1j * angle)):
        # A gradient is a sum of its two neighbouring directions. Their lengths need no arctangent.
        half = np.float32(np.sqrt(0.5))
        for first, (u, v) in enumerate([(down, up), ((down + up) * half, (up - down) * half)]):
            plus_u, plus_v = np.maximum(u, 0), np.maximum(v, 0)
            minus_u, minus_v = plus_u - u, plus_v - v
            quadrants = [(plus_u, plus_v), (minus_u, plus_v), (minus_u, minus_v), (plus_u, minus_v)]
            for index, sides in enumerate(quadrants):
                pooled[rows, :, 2 * index + first] = np.minimum(*sides) @ _POOLING
    descriptors = pooled.reshape(-1, 128)
    return np.minimum(descriptors, _MAX_SHARE * np.linalg.norm(descriptors, axis=1, keepdims=True))
