"""Chain matches into tracks, and turn tracks back into matches."""

import numpy as np
import scipy

from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.tracks import Tracks
from resfm_cli.tracking.keypoint_sets import components_without_clashes, sets_without_clashes
from resfm_cli.tracking.options import ChainOptions
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.util.arrays import Ints, group_indices


def chain_tracks(matches: Matches, options: ChainOptions) -> Tracks:
    """Where links conflict, those of the pairs with more matches win."""
    return chain_keypoints(matches, options)[0]


def chain_keypoints(matches: Matches, options: ChainOptions) -> tuple[Tracks, Ints]:
    """The tracks, and each observation's number among the keypoints of all photos."""
    sizes = np.array([len(keypoints) for keypoints in matches.keypoints])
    join = components_without_clashes if options.on_conflict == "drop-track" else sets_without_clashes
    group = join(sizes, sorted(matches.pairs, key=lambda pair: -len(pair.keypoints)))
    nodes = np.flatnonzero(np.bincount(group, minlength=1)[group] >= options.min_views)
    nodes = nodes[_counting_order(group[nodes], len(group))]
    image = np.arange(len(sizes)).repeat(sizes)[nodes]
    tracks = Tracks(image, group[nodes].astype(np.int64), np.vstack(matches.keypoints).take(nodes, 0))
    return tracks.renumbered()[0], nodes


def _counting_order(labels: Ints, size: int) -> Ints:
    """A stable argsort in linear time, which is what transposing a sparse matrix does."""
    table = np.ones(len(labels), bool), labels, np.arange(len(labels) + 1)
    return scipy.sparse.csr_array(table, (len(labels), size)).tocsc().indices


def matches_of_tracks(tracks: Tracks, photo_count: int, pairs_per_photo: int, min_matches: int) -> Matches:
    """The best pairs of photos with the tracks that they share, not yet verified."""
    rows = [np.zeros(0, np.int64)] * photo_count
    for image, members in group_indices(tracks.image):
        rows[image] = members
    seen = [tracks.track[members] for members in rows]
    edges, shared = shared_tracks(tracks, photo_count)
    edges, shared = edges[shared >= min_matches], shared[shared >= min_matches]
    edges = edges[choose_pairs(edges, shared, photo_count, pairs_per_photo)]
    pairs, keypoint_of_track = [], np.full(tracks.track_count, -1, np.int32)
    for first, members in group_indices(edges[:, 0]):
        keypoint_of_track[seen[first]] = np.arange(len(seen[first]))
        for second in edges[members, 1].tolist():
            here = keypoint_of_track.take(seen[second])
            there = np.flatnonzero(here >= 0).astype(np.int32)
            pairs.append(PairMatches(first, second, np.column_stack([here.take(there), there])))
        keypoint_of_track[seen[first]] = -1
    return Matches([tracks.xy[members] for members in rows], pairs)
