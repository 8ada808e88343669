"""Two photos to grow a model from."""

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.view_graph import ViewGraph

_ENOUGH_PARALLAX = 0.02  # Of the long side.


def initial_pair(graph: ViewGraph, rank: int = 0) -> Registration | None:
    """The pair with many matches, parallax and well-matched neighbours; with `rank`, a later choice."""
    size, counts = len(graph.photo_set), graph.matches.counts * graph.agrees
    if np.count_nonzero(counts) <= rank:
        return None
    long_sides = np.array([camera.long_side for camera in graph.photo_set.cameras])[
        graph.photo_set.camera_index
    ]
    parallax = graph.parallax_px * (graph.photo_set.pixel_scale / long_sides)[graph.edges[:, 0]]
    neighbours = np.bincount(graph.edges.ravel(), np.sqrt(counts).repeat(2), size)[graph.edges].min(axis=1)
    merit = np.sqrt(counts) * np.minimum(parallax / _ENOUGH_PARALLAX, 1) * neighbours
    best = np.argsort(-merit, kind="stable")[rank]
    second = graph.edges[best, 1]
    rotation, centres = np.tile(np.eye(3), (size, 1, 1)), np.zeros((size, 3))
    rotation[second], centres[second] = graph.relative_rotation[best], graph.baseline[best]
    placed = np.isin(np.arange(size), graph.edges[best])
    return Registration(graph.photo_set, Poses.from_centres(rotation, centres), placed)
