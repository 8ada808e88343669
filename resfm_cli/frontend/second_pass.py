"""A generous second pass over some pairs: fainter keypoints, affine views, a looser ratio, guided matches."""

from dataclasses import replace

import numpy as np

from resfm_cli.context.runtime import Run
from resfm_cli.frontend.extraction import FeatureStore, extract_all, without_regions
from resfm_cli.frontend.pair_matching import PairMatcher
from resfm_cli.frontend.sources import Source, open_workers
from resfm_cli.geometry.graphs import find
from resfm_cli.matching.retrieval import global_descriptors
from resfm_cli.matching.weak_pairs import weak_pairs
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.util.arrays import Floats, Ints, rank_within

_CONTRAST_SHARE = 0.2
_RATIO, _PROBES = 0.9, 10


def match_generously(source: Source, part: Ints, run: Run) -> tuple[Matches, set[tuple[int, int]]]:
    """New matches for the pairs that might join the `part`s, and which pairs are only tentative.

    The first pass's keypoints keep their numbers.
    """
    first_pass, size, options = source.first_pass, len(source.photo_set), run.options
    if first_pass is None:
        return Matches(source.matches.keypoints, []), set()
    store = FeatureStore(run.cache, first_pass.feature_keys)
    pairs = weak_pairs(part, source.matches, lambda: global_descriptors(store.features_of, size))
    images, local = np.unique(pairs, return_inverse=True)
    if len(images) < 3:
        return Matches(source.matches.keypoints, []), set()
    features = replace(
        options.features, contrast=options.features.contrast * _CONTRAST_SHARE, affine_views=True
    )
    matching = replace(
        options.matching,
        ratio=max(options.matching.ratio, _RATIO),
        probes=max(options.matching.probes, _PROBES),
        guided=True,
    )
    with open_workers(first_pass.cluster, run) as workers:
        extracted = extract_all(first_pass.folder.subset(images), features, run.cache, workers, run.progress)
        if extracted.skipped:  # The files have changed since the first pass.
            return Matches(source.matches.keypoints, []), set()
        if source.ignored is not None:
            extracted = without_regions(extracted, source.ignored[images], run.cache)
        found, tentative = PairMatcher(extracted, matching, run.cache, workers).match_pairs(
            local.reshape(-1, 2), run.progress
        )
    keypoints, numbers = list(source.matches.keypoints), []
    for image, new in zip(images, found.keypoints, strict=True):
        keypoints[image], number = _joined(keypoints[image], new)
        numbers.append(number)
    renumbered = [
        PairMatches(
            int(images[one]),
            int(images[other]),
            np.column_stack([numbers[one][rows[:, 0]], numbers[other][rows[:, 1]]]),
        )
        for one, other, rows in found.pairs
    ]
    return Matches(keypoints, renumbered), {
        (int(images[one]), int(images[other])) for one, other in tentative
    }


def _joined(old: Floats, new: Floats) -> tuple[Floats, Ints]:
    """Both sets of keypoints as one, and where each new one is in it."""
    place = np.unique(np.vstack([old, new]).astype(np.float32).view(np.int64), return_inverse=True)[1].ravel()
    # One place can hold several keypoints, of different angles.
    old_key, new_key = (each * 64 + rank_within(each, each) for each in np.split(place, [len(old)]))
    number = find(old_key, new_key)
    unseen = number < 0
    number[unseen] = len(old) + np.arange(unseen.sum())
    return np.vstack([old, new[unseen]]), number.astype(np.int32)
