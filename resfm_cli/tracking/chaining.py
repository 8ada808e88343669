"""Chain matches into tracks, and turn tracks back into matches."""

from collections.abc import Iterable, Iterator

import numpy as np

from resfm_cli.geometry.graphs import components_of_blocks
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.tracks import Tracks
from resfm_cli.tracking.options import ChainOptions
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.util.arrays import Bools, Ints, group_indices, starts_of

# Beyond this many photos in one tangle of links, photos share bits, which at worst splits a track.
_MAX_WORDS = 16
_BLOCK_LINKS = 2_000_000  # A link takes 8 bytes at rest, and about 50 while its graph is searched.


def chain_tracks(matches: Matches, options: ChainOptions) -> Tracks:
    """Where links conflict, those of the pairs with more matches win."""
    return chain_keypoints(matches, options)[0]


def chain_keypoints(matches: Matches, options: ChainOptions) -> tuple[Tracks, Ints]:
    """The tracks, and each observation's number among the keypoints of all photos."""
    sizes = np.array([len(keypoints) for keypoints in matches.keypoints])
    image, offset = np.arange(len(sizes)).repeat(sizes), starts_of(sizes).astype(np.int32)
    pairs = sorted(matches.pairs, key=lambda pair: -len(pair.keypoints))

    def links() -> Iterator[Ints]:
        return (pair.keypoints + offset[[pair.first, pair.second]] for pair in pairs)

    group = components_of_blocks(_in_blocks(links()), len(image))

    slots = np.sort(group * len(sizes) + image)
    tangled = np.isin(group, slots[1:][slots[1:] == slots[:-1]] // len(sizes))
    if options.on_conflict == "drop-track":
        group[tangled] = len(image) + np.arange(tangled.sum())
    elif tangled.any():
        slots, slot = np.unique(group[tangled] * len(sizes) + image[tangled], return_inverse=True)
        photo_in_group = np.arange(len(slots)) - np.searchsorted(slots, slots - slots % len(sizes))
        group[tangled] = len(image) + _untangle(links(), tangled, photo_in_group[slot])

    nodes = np.flatnonzero(np.bincount(group, minlength=1)[group] >= options.min_views)
    nodes = nodes[np.argsort(group[nodes], kind="stable")]
    return Tracks(image[nodes], group[nodes], np.vstack(matches.keypoints).take(nodes, 0)).renumbered()[
        0
    ], nodes


def _in_blocks(links: Iterable[Ints]) -> Iterator[Ints]:
    block, count = [], 0
    for each in links:
        block.append(each)
        if (count := count + len(each)) >= _BLOCK_LINKS:
            yield np.vstack(block)
            block, count = [], 0
    if block:
        yield np.vstack(block)


def _untangle(links: Iterable[Ints], tangled: Bools, photo: Ints) -> Ints:
    """Union-find, a pair at a time, with a bit set of photos for each set of keypoints.

    The unions of one pair never touch each other: a set that two of its links reach already holds
    both photos, so both links are refused.
    """
    number, parent = np.cumsum(tangled) - 1, np.arange(len(photo))
    words = min(int(photo.max()) // 64 + 1, _MAX_WORDS)
    seen = np.zeros((len(photo), words), np.uint64)
    seen[parent, photo // 64 % words] = np.uint64(1) << (photo % 64).astype(np.uint64)

    def roots(nodes: Ints) -> Ints:
        found = parent[nodes]
        while ((above := parent[found]) != found).any():
            found = above
        parent[nodes] = found
        return found

    for pair_links in links:
        first, second = roots(number[pair_links.compress(tangled[pair_links[:, 0]], 0)]).T
        free = ~(seen[first] & seen[second]).any(axis=1)
        kept, joined = np.minimum(first, second)[free], np.maximum(first, second)[free]
        parent[joined] = kept
        seen[kept] |= seen[joined]
    return roots(np.arange(len(photo)))


def matches_of_tracks(tracks: Tracks, photo_count: int, pairs_per_photo: int, min_matches: int) -> Matches:
    """The best pairs of photos with the tracks that they share, not yet verified."""
    rows = [np.zeros(0, np.int64)] * photo_count
    for image, members in group_indices(tracks.image):
        rows[image] = members
    seen = [tracks.track[members] for members in rows]
    edges, shared = shared_tracks(tracks, photo_count)
    edges, shared = edges[shared >= min_matches], shared[shared >= min_matches]
    pairs = []
    for first, second in edges[choose_pairs(edges, shared, photo_count, pairs_per_photo)].tolist():
        _, here, there = np.intersect1d(seen[first], seen[second], assume_unique=True, return_indices=True)
        pairs.append(PairMatches(first, second, np.column_stack([here, there]).astype(np.int32)))
    return Matches([tracks.xy[members] for members in rows], pairs)
