"""Which pairs of photos to match, in rounds that each build on the pairs verified so far.

Unless every pair is matched (exhaustive), the rounds are, by the names of COLMAP's matchers:

1. sequential neighbours, image retrieval by global descriptors, and spatial neighbours by GPS; with
   several clips, also retrieval between each clip and the rest, which closes the loops between them;
   between photos with known poses, the pairs that those pick instead;
2. transitive pairs, twice: A with C, where A–B and B–C are verified;
3. retrieval between the connected components that remain;
4. in a small set, every other pair of a photo that has few strong partners.

Round 1 starts with its likelier half. Its other half and round 2 skip the pairs that could add little.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from resfm_cli.geometry.graphs import adjacency, connected_components, find_edges
from resfm_cli.matching.options import PairChoice, PairOptions
from resfm_cli.matching.posed_pairs import with_posed_pairs
from resfm_cli.scene.frame_names import clip_of
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, rank_within

# Yields (pairs, 2) to try, and is sent each one's number of verified matches.
PairRounds = Generator[Ints, Ints, None]

_BLOCK = 512  # Photos whose similarity to all others is held at once.
_STRONG_MATCHES = 50
_JOINING_ROUNDS = 3
_SMALL_SET = 100  # Photos.
_WELL_HELD_MATCHES, _WELL_HELD_PARTNERS = 100, 6
_RICH_MATCHES, _RICH_PARTNERS, _COMMON_PARTNERS = 200, 8, 3


def resolve_choice(options: PairOptions, photo_count: int, frame_count: int) -> PairChoice:
    """`frame_count` of the photos are from videos."""
    if options.choice != "auto":
        return options.choice
    if frame_count < photo_count <= options.exhaustive_up_to:
        return "exhaustive"
    return "sequential" if frame_count else "retrieval"


def pair_rounds(
    photo_set: PhotoSet,
    choice: PairChoice,
    neighbours: int,
    describe: Callable[[], Floats],
    by_poses: bool = False,
) -> PairRounds:
    size = len(photo_set)
    if choice == "exhaustive" and not by_poses:
        yield np.column_stack(np.triu_indices(size, 1))
        return
    descriptors, images = describe(), np.arange(size)
    window, retrieved = (neighbours, neighbours // 3 + 1) if choice == "sequential" else (2, neighbours)
    sequential = np.column_stack([images.repeat(window), (images[:, None] + 1 + np.arange(window)).ravel()])
    sequential = sequential[sequential[:, 1] < size]

    def outside_window(rows: Ints) -> Floats:
        return np.where(np.abs(rows[:, None] - images) <= window, -np.inf, descriptors[rows] @ descriptors.T)

    tried, counts = np.zeros((0, 2), np.int64), np.zeros(0, np.int64)

    def attempt(*candidates: Ints) -> PairRounds:
        nonlocal tried, counts
        pairs = np.unique(np.sort(np.vstack(candidates), axis=1), axis=0)
        pairs = pairs[find_edges(tried, *pairs.T) < 0]
        if len(pairs):
            counts = np.append(counts, (yield pairs))
            tried = np.vstack([tried, pairs])

    def needed(pairs: Ints) -> Ints:
        return without_redundant(pairs, tried[counts >= _RICH_MATCHES], size)

    first = [
        sequential,
        top_pairs(images, outside_window, retrieved),
        _spatial_pairs(photo_set, neighbours),
        *(_pairs_between_clips(photo_set, descriptors, neighbours) if choice == "sequential" else ()),
    ]
    if by_poses:
        usual = np.column_stack(np.triu_indices(size, 1)) if choice == "exhaustive" else np.vstack(first)
        yield from attempt(with_posed_pairs(usual, photo_set, neighbours, descriptors))
    else:
        yield from attempt(
            sequential[np.diff(sequential)[:, 0] <= max(2, window // 3)],
            top_pairs(images, outside_window, max(retrieved // 2, 1)),
            _spatial_pairs(photo_set, neighbours // 2),
        )
        yield from attempt(needed(np.vstack(first)))
    for _ in range(2):
        yield from attempt(needed(_transitive_pairs(tried, counts, size, neighbours // 3 + 1)))
    for _ in range(_JOINING_ROUNDS):
        strong = connected_components(tried[counts >= _STRONG_MATCHES], size)
        done = adjacency(np.vstack([tried, tried[:, ::-1]]), size)

        def between_components(rows: Ints, component: Ints = strong, done: Any = done) -> Floats:
            excluded = (component[rows, None] == component) | (done[rows].toarray() > 0)
            return np.where(excluded, -np.inf, descriptors[rows] @ descriptors.T)

        # Component 0 is the largest. Of the others, a small one gets many tries a photo, a large one few.
        outside = np.flatnonzero(strong > 0)
        small = np.bincount(strong)[strong[outside]] <= 5
        yield from attempt(
            top_pairs(outside[small], between_components, neighbours),
            top_pairs(outside[~small], between_components, 2),
        )
    if choice == "retrieval" and size <= _SMALL_SET:
        yield from attempt(_pairs_of_weak_photos(tried[counts >= _WELL_HELD_MATCHES], size))


def top_pairs(images: Ints, scores_of: Callable[[Ints], Floats], count: int) -> Ints:
    """Each of these photos with its `count` highest-scoring partners."""
    pairs = [np.zeros((0, 2), np.int64)]
    for start in range(0, len(images), _BLOCK):
        rows = images[start : start + _BLOCK]
        scores = scores_of(rows)
        partners = np.argpartition(-scores, min(count, scores.shape[1] - 1), axis=1)[:, :count]
        allowed = np.isfinite(np.take_along_axis(scores, partners, axis=1))
        pairs.append(np.column_stack([rows[np.nonzero(allowed)[0]], partners[allowed]]))
    return np.vstack(pairs)


def _pairs_between_clips(photo_set: PhotoSet, descriptors: Floats, neighbours: int) -> list[Ints]:
    """A frame is most like others of its own clip, which would take all of its tries.

    Photos beside clips are in no sequence, so each also gets the tries that it would have without them.
    """
    clips = [clip_of(name) or "" for name in photo_set.names]
    if len(set(clips)) < 2:
        return []
    clip, is_photo = np.unique(clips, return_inverse=True)[1], np.array(clips) == ""
    images = np.arange(len(clips))

    def in_other_clips(rows: Ints) -> Floats:
        return np.where(clip[rows, None] == clip, -np.inf, descriptors[rows] @ descriptors.T)

    def among_photos(rows: Ints) -> Floats:
        return np.where(is_photo & (rows[:, None] != images), descriptors[rows] @ descriptors.T, -np.inf)

    return [
        top_pairs(images, in_other_clips, neighbours // 4 + 1),
        top_pairs(images[is_photo], in_other_clips, neighbours),
        top_pairs(images[is_photo], among_photos, neighbours),
    ]


def without_redundant(pairs: Ints, rich: Ints, size: int) -> Ints:
    """Leaves out the pairs that close no new loop, between photos that have enough `rich` pairs already.

    Chaining joins most of such a pair's matches anyway, through the partners that the two have in common.
    """
    if not len(pairs):
        return pairs
    linked = adjacency(np.vstack([rich, rich[:, ::-1]]), size)
    sated = np.bincount(rich.ravel(), minlength=size) >= _RICH_PARTNERS
    common = (linked @ linked)[pairs[:, 0], pairs[:, 1]]
    return pairs[~(sated[pairs].all(axis=1) & (common >= _COMMON_PARTNERS))]


def _pairs_of_weak_photos(strong: Ints, size: int) -> Ints:
    """A pair of two photos that are well held in one component would add little."""
    weak = np.bincount(strong.ravel(), minlength=size) < _WELL_HELD_PARTNERS
    component, pairs = connected_components(strong, size), np.column_stack(np.triu_indices(size, 1))
    return pairs[weak[pairs].any(axis=1) | (component[pairs[:, 0]] != component[pairs[:, 1]])]


def _spatial_pairs(photo_set: PhotoSet, count: int) -> Ints:
    fixes = np.radians([photo.gps[:2] if photo.gps else (np.nan, np.nan) for photo in photo_set.photos])
    north, east = fixes.T
    places = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    def proximity(rows: Ints) -> Floats:
        scores = -np.linalg.norm(places[rows, None] - places, axis=2)
        scores[np.arange(len(rows)), rows] = np.nan
        return np.nan_to_num(scores, nan=-np.inf)

    return top_pairs(np.flatnonzero(np.isfinite(north)), proximity, count)


def _transitive_pairs(tried: Ints, counts: Ints, size: int, per_photo: int) -> Ints:
    """For each photo, the untried partners that the most verified matches lead to in two steps."""
    linked = adjacency(tried[counts > 0], size, np.sqrt(counts[counts > 0]))
    paths = ((linked + linked.T) @ (linked + linked.T)).tocoo()
    pairs = np.column_stack([paths.row, paths.col]).astype(np.int64)
    new = (pairs[:, 0] != pairs[:, 1]) & (find_edges(tried, *pairs.T) < 0)
    return pairs[new][rank_within(pairs[new, 0], -paths.data[new]) < per_photo]
