"""A model's scale, from square markers of one known size."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.geometry.poses import Similarity
from resfm_cli.scene.markers import Sighting
from resfm_cli.scene.model import Model, reprojection_errors_px
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, length

_MAX_ERROR_PX = 3.0
_TRIALS = 200
_MIN_ANGLE_DEG = 2.0
_MAX_SKEW = 0.05  # The corners' RMS distance from a square's, as a share of its side.
_LEAST_NOISE_PX = 0.1
_EDGE_BIAS_PX = 0.15  # What all photos of a marker have in common, and so does not average out.
_SAME_SIZE, _SAME_SIZE_SIGMAS = 0.05, 4.0
_SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


class Marker(NamedTuple):
    name: str
    photos: int
    width_px: float
    side: float  # In the model's unit.
    uncertainty: float  # Of `side`: a standard deviation, as a share.


class MarkerScale(NamedTuple):
    side: float  # In the model's unit.
    uncertainty: float
    used: Bools  # For each marker. The others are of another size.


def triangulate_markers(model: Model, sightings: Sequence[Sequence[Sighting]]) -> list[Marker]:
    """`sightings` holds each photo's. Markers that moved, or were seen from one spot, are left out."""
    by_name: dict[str, list[tuple[int, Floats]]] = {}
    for image, found in enumerate(sightings):
        for name, corners in found:
            by_name.setdefault(name, []).append((image, corners))
    markers = []
    for name, views in sorted(by_name.items()):
        images, corners = (np.array(column) for column in zip(*views, strict=True))
        markers += [
            _measured(model, name, images[rows], corners[rows]) for rows in _prints(model, images, corners)
        ]
    return [marker for marker in markers if marker]


def common_side(markers: Sequence[Marker]) -> MarkerScale:
    """The weighted mean over the largest group of markers that agree in size."""
    logs = np.log([marker.side for marker in markers])
    sigma = np.array([marker.uncertainty for marker in markers])
    tolerance = np.maximum(_SAME_SIZE, _SAME_SIZE_SIGMAS * np.hypot(sigma, sigma[:, None]))
    agree = np.abs(logs - logs[:, None]) < tolerance
    used = agree[np.lexsort((sigma, -agree.sum(axis=1)))[0]]
    weights = sigma[used] ** -2.0
    mean = np.average(logs[used], weights=weights)
    scatter = np.average((logs[used] - mean) ** 2, weights=weights) / max(used.sum() - 1, 1)
    bias = _EDGE_BIAS_PX / np.average(np.array([each.width_px for each in markers])[used], weights=weights)
    return MarkerScale(float(np.exp(mean)), float(np.sqrt(max(1 / weights.sum(), scatter) + bias**2)), used)


def _prints(model: Model, images: Ints, corners: Floats) -> Iterator[Ints]:
    """The sightings of each place where the marker lies, since people print one marker several times."""
    rows, least = np.arange(len(images)), 2
    while len(rows) >= least and (seen := _consensus(model, images[rows], corners[rows])).sum() >= least:
        yield rows[seen]
        rows, least = rows[~seen], 3  # Two sightings of different prints can agree by chance.


def _consensus(model: Model, images: Ints, corners: Floats) -> Bools:
    """The sightings that agree with the best pair of them, by RANSAC."""
    pairs = np.argwhere(images[:, None] < images)
    if not len(pairs):
        return np.zeros(len(images), bool)
    pairs = pairs[np.random.default_rng(0).permutation(len(pairs))[:_TRIALS]]
    xy = corners[pairs].swapaxes(1, 2).reshape(-1, 2)
    tracks = Tracks(images[pairs].repeat(4, axis=0).ravel(), np.arange(len(xy)) // 2, xy)
    points = triangulate(model.photo_set, model.poses, tracks, _MAX_ERROR_PX).points
    image, track = np.tile(images, len(points)), np.arange(len(points)).repeat(len(images))
    every = Tracks(image, track, np.tile(corners.swapaxes(0, 1).reshape(-1, 2), (len(pairs), 1)))
    errors = (
        reprojection_errors_px(model.photo_set, model.poses, points, every)
        / model.photo_set.pixel_scale[image]
    )
    agree = (errors < _MAX_ERROR_PX).reshape(len(pairs), 4, -1).all(axis=1)
    return agree[agree.sum(axis=1).argmax()]


def _measured(model: Model, name: str, images: Ints, corners: Floats) -> Marker | None:
    # From the same photos for each corner, so that the errors of their poses cancel in the side.
    tracks = Tracks(
        np.tile(images, 4), np.arange(4).repeat(len(images)), corners.swapaxes(0, 1).reshape(-1, 2)
    )
    found = triangulate(model.photo_set, model.poses, tracks, 4 * _MAX_ERROR_PX)
    square, angle = Similarity.fit(_SQUARE, found.points), float(found.angle_deg.min())
    skew = np.sqrt(np.mean(length(square.of_points(_SQUARE) - found.points) ** 2)) / max(square.scale, 1e-300)
    if angle < _MIN_ANGLE_DEG or not skew < _MAX_SKEW:
        return None
    width_px = float(np.median(length(corners - np.roll(corners, 1, axis=1))))
    noise_px = max(float(np.sqrt(np.mean(found.errors_px**2))), _LEAST_NOISE_PX)
    parallax_px = np.radians(angle) * np.median(model.photo_set.focal_px[images])
    # Noise in the corners, noise in the distance, and whatever keeps it from being a square.
    variance = noise_px**2 * (width_px**-2 + 4 * parallax_px**-2) / len(images) + skew**2 / 2
    return Marker(name, len(images), width_px, square.scale, float(np.sqrt(variance)))
