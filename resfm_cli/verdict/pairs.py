"""Checks against evidence that the model did not choose: the verified pairs, as they were before it.

A folded model can keep nearly all of its own observations at under a pixel.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from resfm_cli.geometry.epipolar import depths_along_first
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices, length, spaced_indices
from resfm_cli.util.parallel import on_spare_cores
from resfm_cli.verdict.links import MORE_PHOTOS, WEAK_LINK_POINTS, crossing_points
from resfm_cli.verdict.pair_errors import SAMPLE, own_errors_px

_STRAINED_PX, _STRAINED_RATIO = 0.75, 4.0
_LOOSE_PX, _LOOSE_RATIO = 1.5, 3.0
_STRONG_MATCHES = 100
_DOUBTFUL_SHARE, _FAILED_SHARE = 0.10, 0.40
_MISPLACED_SHARE, _FEW_MISPLACED = 0.55, 0.04  # Of one photo's matched area; of the photos.
_WIDE_SHARE, _TORN_PAIRS = 0.75, 3
_SCALE_JUMP = np.log(1.15)
_PAIRS_IN_A_BLOCK = 50


def contradictions(
    model: Model, matches: Matches, contradicted: Bools, tree: Ints, coverage: Floats, outvoted: Ints
) -> Finding | None:
    """Look-alike sides give some false pairs, but seldom the strongest link between two groups of photos."""
    counts = matches.counts
    share = coverage[contradicted].sum() / coverage.sum()
    widest = np.zeros(len(model.photo_set))
    np.maximum.at(widest, matches.edges.ravel(), coverage.repeat(2))
    width = coverage / widest[matches.edges].min(axis=1)
    # A repeated pattern gives many false pairs, but narrow ones beside their photos' true pairs.
    disputed = np.average(contradicted, weights=coverage * width) >= _DOUBTFUL_SHARE
    backbone = tree[contradicted[tree] & (counts[tree] >= _STRONG_MATCHES)]
    links = np.vstack([matches.edges[~contradicted], model.photo_set.rig_edges])
    cut_off = np.sum(connected_components(links, len(model.photo_set)) > 0)
    misplaced = len(outvoted) > _FEW_MISPLACED * len(model.photo_set)
    # Where a fold tears the model, pairs that cover as much as their photos' best ones are contradicted.
    wide = (width >= _WIDE_SHARE) & (counts >= _STRONG_MATCHES)
    steps = np.diff(matches.edges[wide & contradicted]).ravel()
    # One is enough between a photo and the next, which are seldom of two copies.
    torn = len(backbone) or len(steps) >= _TORN_PAIRS or (steps == 1).any()
    failed = share > _FAILED_SHARE
    if not (failed or disputed or torn or misplaced or (share and cut_off >= 3)):
        return None
    worst = np.flatnonzero(contradicted)[counts[contradicted].argmax()]
    first, second = (model.photo_set.names[image] for image in matches.edges[worst])
    message = (
        f"The model contradicts {contradicted.sum()} of {len(counts)} verified pairs ({share:.0%} of the "
        f"matched area), such as {first} and {second} with {counts[worst]} matches."
    )
    remedy = (
        "Look for a fold in the report. Look-alike sides need photos that tell them apart; "
        "moving things need masks."
    )
    return Finding("failed" if failed else "doubtful", Reason("contradicted_pairs", message, remedy))


def outvoted_photos(matches: Matches, contradicted: Bools, coverage: Floats) -> Ints:
    """Those whose pairs are mostly contradicted, by area."""
    against = np.bincount(matches.edges.ravel(), (coverage * (contradicted - _MISPLACED_SHARE)).repeat(2))
    return np.flatnonzero(against > 0)


def strain(model: Model, matches: Matches, errors_px: Floats) -> Finding | None:
    """A flat scene mirrored in depth fits every pair roughly, and none as well as the pair can be fitted."""
    strong = np.flatnonzero(matches.counts >= SAMPLE)
    strong = strong[spaced_indices(len(strong), 100)]
    if len(strong) < 3 or (typical := np.median(errors_px[strong])) < _STRAINED_PX:
        return None
    ratio = np.median(errors_px[strong] / own_errors_px(model, matches, strong))
    if ratio < _STRAINED_RATIO:
        return None
    message = f"The pairs fit the model to {typical:.1f} px, {ratio:.0f} times worse than they fit alone."
    remedy = "Check the calibration and --camera-model. A flat scene needs photos from further angles."
    return Finding("doubtful", Reason("contradicted_pairs", message, remedy))


def unsupported_photos(model: Model, matches: Matches, errors_px: Floats) -> Finding | None:
    """A photo that was placed by the wrong part of a woven pattern nearly fits its pair, but only nearly."""
    best_px = np.full(len(model.photo_set), np.nan)
    np.fmin.at(best_px, matches.edges.ravel(), errors_px.repeat(2))
    loose = np.flatnonzero(best_px > max(_LOOSE_PX, _LOOSE_RATIO * float(np.median(errors_px))))
    if len(loose) <= _FEW_MISPLACED * len(best_px):
        return None
    worst = loose[best_px[loose].argmax()]
    message = (
        f"No pair bears out where {model.photo_set.names[worst]} is: its best fits to "
        f"{best_px[worst]:.1f} px, and the typical pair to {np.median(errors_px):.1f} px."
    )
    return Finding("doubtful", Reason("weak_link", message, MORE_PHOTOS))


def scale_jumps(model: Model, matches: Matches, tree: Ints) -> Finding | None:
    """Two pairs that share a photo must put its keypoints at one depth, which no single pair can show."""
    edges, tracks = matches.edges[tree], model.observations
    blocks = (tree[first : first + _PAIRS_IN_A_BLOCK] for first in range(0, len(tree), _PAIRS_IN_A_BLOCK))
    of_link = [end for ends in on_spare_cores(partial(_depths, model, matches), blocks) for end in ends]
    for image, links in group_indices(edges.ravel()):
        depths = [(link, *of_link[link]) for link in links]
        for (link, keypoints, depth), (other_link, other_keypoints, other_depth) in pairwise(depths):
            _, here, there = np.intersect1d(keypoints, other_keypoints, True, return_indices=True)
            jump = abs(np.median(np.log(depth[here] / other_depth[there]))) if len(here) >= 8 else 0
            if jump <= _SCALE_JUMP:
                continue
            # A few wrong matches look like a jump too, but then many points still tie the two sides.
            branch = connected_components(edges[(edges != image).all(axis=1)], len(model.photo_set))
            around = tracks.take(tracks.image != image)
            sides = (branch == branch[edges.ravel()[each ^ 1]] for each in (link, other_link))
            if min(crossing_points(around, side) for side in sides) < max(WEAK_LINK_POINTS, 2 * len(here)):
                message = f"The scale changes {np.exp(jump):.2f} times at {model.photo_set.names[image]}."
                return Finding("doubtful", Reason("scale_jump", message, MORE_PHOTOS))
    return None


def _depths(model: Model, matches: Matches, pairs: Ints) -> list[tuple[Ints, Floats]]:
    """For either photo of each pair: the keypoints that the pair gives a clear depth, and that depth."""
    ends = []
    for pair in (matches.pairs[index] for index in pairs):
        for side in (0, 1):
            stride = len(matches.keypoints[pair[side]]) // 2000 + 1
            some = pair.keeping(pair.keypoints[:, side] % stride == 0)
            ends.append((some.keypoints[:, side], *matches.pixels(some)[:: 1 - 2 * side]))
    keypoints, *pixels = map(np.concatenate, zip(*ends, strict=True))
    end, edges = np.arange(len(ends)).repeat([len(each[0]) for each in ends]), matches.edges[pairs]
    images, poses = (edges.ravel()[end], edges[:, ::-1].ravel()[end]), model.poses
    here, there = (
        poses.to_world(image, model.photo_set.rays(image, xy))
        for image, xy in zip(images, pixels, strict=True)
    )
    depth = depths_along_first(
        here, there, poses.centres.take(images[1], 0) - poses.centres.take(images[0], 0)
    )
    clear = (depth > 0) & (length(here - there) > np.radians(1.5))
    cuts = np.searchsorted(end[clear], np.arange(1, len(ends)))
    return [*zip(np.split(keypoints[clear], cuts), np.split(depth[clear], cuts), strict=True)]
