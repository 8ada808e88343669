"""Where a 360° camera sees whoever carries it.

That is always straight below. A body or a car's roof reaches higher. Its outline is at the same place in
every panorama though the camera moves across it, and inside that outline the model has no points.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.geometry.sphere import facing, rays_at
from resfm_cli.scene.camera import PHOTOGRAPHER_LATITUDE, Camera
from resfm_cli.util.arrays import Bools, Bytes, Floats, apply, unit

WIDTH, HEIGHT = 180, 90
_HIGHEST = np.radians(12)  # Below the horizon, which stays in its place as well.
_MIN_PANORAMAS = 6
_STEADY = 0.55  # The mean gradient's length over the gradients' mean length, above what chance gives.
_FAINTEST_EDGE = 2.0  # Grey levels in a cell.
_ACROSS = 0.4  # The sine of the angle between an edge and the way that the scene flows past.
_FEW_POINTS = 0.1  # As a share of those in a cell of the same latitude.
_MARGIN_CELLS = 3


def photographer_cells(greys: Sequence[Bytes], camera: Camera, poses: Poses, xy: Floats) -> Bools:
    """(HEIGHT, WIDTH), from some of one camera's panoramas and the poses and observations of all."""
    latitude = ((np.arange(HEIGHT) + 0.5) / HEIGHT - 0.5)[:, None] * np.pi
    below = np.broadcast_to(latitude > PHOTOGRAPHER_LATITUDE, (HEIGHT, WIDTH))
    if len(greys) < _MIN_PANORAMAS:
        return below
    extent = [(0, camera.height), (0, camera.width)]
    points = _blurred(np.histogram2d(xy[:, 1], xy[:, 0], (HEIGHT, WIDTH), extent)[0])
    usual = np.broadcast_to(points.mean(axis=1, keepdims=True), points.shape)
    beneath, usual_beneath = (each[::-1].cumsum(axis=0)[::-1] for each in (points, usual))
    edges = _steady_edges(greys)
    outline = (
        _crosses_the_path(edges, poses) & (latitude > _HIGHEST) & (beneath <= _FEW_POINTS * usual_beneath)
    )
    inside = np.logical_or.accumulate(outline & ~below, axis=0)
    grown = cv2.dilate(_wrapped(inside.astype(np.uint8)), np.ones((2 * _MARGIN_CELLS + 1,) * 2, np.uint8))
    return below | (grown[:, WIDTH:-WIDTH] > 0)


def _crosses_the_path(edges: Floats, poses: Poses) -> Bools:
    """A kerb, or the foot of a corridor's wall, is steady only because it runs along the path."""
    steps = unit(apply(poses.rotation[1:], np.diff(poses.centres, axis=0)))
    row, column = (np.indices(edges.shape) + 0.5) * np.pi / HEIGHT
    angles = np.stack([column - np.pi, row - np.pi / 2], axis=-1)
    flow = facing(rays_at(angles))[..., :2, :] @ np.linalg.eigh(steps.T @ steps)[1][:, 2] @ [1, 1j]
    along = (edges.real / np.cos(angles[..., 1]) + 1j * edges.imag) * flow.conj()
    return np.abs(along.real) > _ACROSS * np.abs(along)


def _steady_edges(greys: Sequence[Bytes]) -> Floats:
    """The mean gradient as x + iy, where it is much the same in all; elsewhere 0."""
    small = (cv2.resize(grey, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA) for grey in greys)
    smooth = np.array([_blurred(each.astype(np.float32)) for each in small])
    slopes = (np.roll(smooth, -1, axis=2) - np.roll(smooth, 1, axis=2)) / 2 + 1j * np.gradient(smooth, axis=1)
    mean = slopes.mean(axis=0)
    least = min(_STEADY + len(greys) ** -0.5, 0.95)
    return mean * (np.abs(mean) > np.maximum(least * np.abs(slopes).mean(axis=0), _FAINTEST_EDGE))


def _blurred(cells: Floats) -> Floats:
    return cv2.GaussianBlur(_wrapped(cells), (0, 0), 1.0)[:, WIDTH:-WIDTH]


def _wrapped(cells: Floats) -> Floats:
    return np.tile(cells, 3)
