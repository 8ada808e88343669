"""Checks that the parts of a model hang together, and that its rays meet at an angle."""

from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.triangulation import ray_spread_deg
from resfm_cli.geometry.graphs import connected_components, maximum_spanning_forest
from resfm_cli.scene.covisibility import hinges, photo_links
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Ints

WEAK_LINK_POINTS, _THIN_LINK_POINTS = 20, 40
_SCALE_POINTS = 6
_DOUBTFUL_ANGLE_DEG = 1.5
MORE_PHOTOS = "Add photos that overlap both sides, and reconstruct again."


def crossing_points(tracks: Tracks, side: Bools) -> int:
    inside = np.bincount(tracks.track, side[tracks.image])
    return int(np.sum((inside > 0) & (inside < tracks.lengths)))


def firm_parts(model: Model) -> Ints:
    """Each photo's part, from the largest. Many points of three views, which pass the scale on, link each."""
    tracks, size = model.observations, len(model.photo_set)
    edges, shared = photo_links(tracks.take(tracks.lengths[tracks.track] >= 3), model.photo_set)
    return connected_components(edges[shared >= _THIN_LINK_POINTS], size)


def is_thinly_linked(model: Model) -> bool:
    return bool(np.count_nonzero(firm_parts(model)) >= max(2, len(model.photo_set) // 10))


class Cut(NamedTuple):
    smaller: Bools  # The photos on one side.
    link: Ints  # The two photos that share most across it.
    points_across: int


def weak_cut(model: Model) -> Cut | None:
    """Where few points tie a tenth of the photos or more to the rest."""
    tracks, size = model.observations, len(model.photo_set)
    edges, shared = photo_links(tracks, model.photo_set)
    tree = maximum_spanning_forest(edges, shared, size)
    for cut in tree[shared[tree] < WEAK_LINK_POINTS]:
        smaller = connected_components(edges[tree[tree != cut]], size) > 0
        crossing = crossing_points(tracks, smaller)
        if smaller.sum() >= max(3, size // 10) and crossing < WEAK_LINK_POINTS:
            return Cut(smaller, edges[cut], crossing)
    return None


def weak_link(model: Model) -> Finding | None:
    if (cut := weak_cut(model)) is None:
        return None
    first, second = (model.photo_set.names[image] for image in cut.link)
    message = (
        f"Only {cut.points_across} points tie {cut.smaller.sum()} photos to the rest, "
        f"near {first} and {second}."
    )
    return Finding("doubtful", Reason("weak_link", message, MORE_PHOTOS))


def weak_hinge(model: Model) -> Finding | None:
    tracks = model.observations
    edges, shared = photo_links(tracks.take(tracks.lengths[tracks.track] >= 3), model.photo_set)
    for image, beyond, across in hinges(tracks, model.photo_set, edges[shared >= _SCALE_POINTS]):
        if across < _SCALE_POINTS and beyond.sum() >= max(2, len(beyond) // 20):
            name = model.photo_set.names[image]
            message = f"Only {across} points pass the scale on to the {beyond.sum()} photos beyond {name}."
            return Finding("doubtful", Reason("weak_link", message, MORE_PHOTOS))
    return None


def parallax(model: Model) -> Finding | None:
    angle = float(np.median(ray_spread_deg(model.poses, model.points, model.observations)))
    if angle >= _DOUBTFUL_ANGLE_DEG:
        return None
    message = f"The cameras are close together for the scene's distance: rays meet at a median {angle:.1f}°."
    return Finding("doubtful", Reason("low_parallax", message, "Take a few steps sideways between photos."))
