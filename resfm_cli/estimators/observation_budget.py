"""A small share of the observations that still holds every camera, and holds them together."""

import numpy as np

from resfm_cli.geometry.graphs import find, maximum_spanning_forest, walk
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, smallest_within
from resfm_cli.util.parallel import on_spare_cores, side_by_side

_LONG_ENOUGH = 5  # Views; longer tracks are no better, and lie mostly in the background.
_ROWS_IN_A_BLOCK = 30_000


def choose_observations(
    tracks: Tracks, photo_count: int, per_photo: int, rng: np.random.Generator, max_views: int = 8
) -> Bools:
    """About `per_photo` observations in each photo, from tracks with several views where there are any."""
    if np.bincount(tracks.image, minlength=1).max() <= per_photo:
        return np.ones(len(tracks), bool)
    # One order of tracks for all photos, so that they mostly pick the same ones.
    of_track = rng.exponential(size=tracks.track_count) / np.clip(tracks.lengths - 1.8, 0.1, _LONG_ENOUGH)
    priority = of_track.astype(np.float32)[tracks.track]
    needed, best = side_by_side(
        lambda: _bridges(tracks, photo_count, priority, max(per_photo // 6, 10)),
        lambda: smallest_within(tracks.image, priority, per_photo * 2 // 3),
    )
    needed |= best
    chosen = np.flatnonzero((np.bincount(tracks.track, needed) > 0)[tracks.track])
    order = rng.random(len(chosen)) + ~needed[chosen]
    needed[chosen[smallest_within(tracks.track[chosen], order, max_views)]] = True
    return needed


def choose_whole_tracks(tracks: Tracks, photo_count: int, per_photo: int, rng: np.random.Generator) -> Bools:
    """`per_photo` observations a photo on average, as a random share of the tracks at their full lengths."""
    return (rng.random(tracks.track_count) * len(tracks) < per_photo * photo_count)[tracks.track]


def _bridges(tracks: Tracks, photo_count: int, priority: Floats, per_link: int) -> Bools:
    """Observations on both sides of each link of the strongest tree over the photos.

    Without them, two dense clusters of photos would each pick their own tracks and fall apart.
    """
    edges, shared = shared_tracks(tracks, photo_count)
    root = int(np.bincount(tracks.image).argmax())
    parent = walk(edges[maximum_spanning_forest(edges, shared, photo_count)], photo_count, root)[1]

    def links(block: slice) -> Ints:
        """Rows whose track their photo's parent sees too, and the parent's rows."""
        image, first = tracks.image[block], tracks.track[block].astype(np.int64) * photo_count
        partner = find(first + image, np.where(parent[image] < 0, -1, first + parent[image]))
        rows = np.flatnonzero(partner >= 0)
        return np.array([rows, partner[rows]]) + block.start

    rows, partner = np.hstack(on_spare_cores(links, tracks.blocks(_ROWS_IN_A_BLOCK)))
    best = smallest_within(tracks.image[rows], priority[rows], per_link)
    bridge = np.zeros(len(tracks), bool)
    bridge[rows[best]] = bridge[partner[best]] = True
    return bridge
