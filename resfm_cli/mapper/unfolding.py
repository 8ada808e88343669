"""Undo a fold, by solving from only the pairs that are unlikely to be between two copies."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from resfm_cli.geometry.graphs import connected_components, maximum_spanning_forest
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Bools, rank_within
from resfm_cli.verdict.agreement import differ_grossly
from resfm_cli.verdict.judgement import with_finding

_WINDOW, _PARTNERS = 2, 2
_NEARLY_ALL = 0.9
_LONG_CHAIN = 100  # Photos. Without its loops it may drift as far as a fold, so it needs the stronger sign.


def unfolded(photos: MatchedPhotos, folded: Solution, mapper: GlobalMapper) -> Solution | None:
    """Another model of the same photos, with nothing against it but the pairs that it leaves out."""
    if photos.tracks is not None:  # They have joined the copies already.
        return None
    if len(photos.photo_set) > _LONG_CHAIN and all(
        each.code != "look_alikes" for each in folded.judgement.reasons
    ):
        return None
    size, enough = len(photos.photo_set), _NEARLY_ALL * len(folded.images)
    for way, kept in _safe_pairs(photos.matches, size):
        matches = replace(photos.matches, pairs=list(compress(photos.matches.pairs, kept)))
        if kept.all() or np.count_nonzero(connected_components(matches.edges, size) == 0) < enough:
            continue
        other = mapper.solve(replace(photos, matches=matches))
        if other and other.judgement.verdict == "good" and len(other.images) >= enough:
            if not differ_grossly(other.model, folded.model):
                return None
            reason = Reason(
                "look_alikes",
                f"Things that look alike folded the model, so it was made from only {way}.",
                "Check in the report that each copy is in its own place.",
            )
            return replace(other, judgement=with_finding(other.judgement, Finding("doubtful", reason)))
    return None


def _safe_pairs(matches: Matches, size: int) -> Iterator[tuple[str, Bools]]:
    edges, counts = matches.edges, matches.counts
    yield "the pairs of photos that follow one another", edges[:, 1] - edges[:, 0] <= _WINDOW
    # A true neighbour shares the copy's surroundings too.
    strongest = rank_within(edges.ravel(), -counts.repeat(2)).reshape(-1, 2).min(axis=1) < _PARTNERS
    strongest[maximum_spanning_forest(edges, counts, size)] = True
    yield "each photo's strongest pairs", strongest
