"""Judge a model by evidence that it did not choose: the verified pairs, as they were before it.

A folded model can keep nearly all of its own observations at under a pixel.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.triangulation import ray_spread_deg
from resfm_cli.geometry.epipolar import depths_along_first
from resfm_cli.geometry.graphs import connected_components, maximum_spanning_forest
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Reason, Verdict
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices, length, spaced_indices
from resfm_cli.verdict.pair_errors import SAMPLE, own_errors_px, pair_errors_px

_CONTRADICTED_PX = 4.0
_STRAINED_PX, _STRAINED_RATIO = 0.75, 4.0
_STRONG_MATCHES = 100
_DOUBTFUL_SHARE, _FAILED_SHARE = 0.10, 0.40
_SCALE_JUMP = np.log(1.15)
_WEAK_LINK_POINTS = 20
_DOUBTFUL_ANGLE_DEG = 1.5
_MORE_PHOTOS = "Add photos that overlap both sides, and reconstruct again."


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reasons: list[Reason]
    explained_matches: int  # Of two tries at one scene, the one that explains more is the better.


class _Finding(NamedTuple):
    verdict: Verdict
    reason: Reason


def judge(model: Model, matches: Matches) -> Judgement:
    """`matches` are the verified ones between the model's photos, in its numbering."""
    if not matches.pairs or not len(model.points):
        return Judgement("failed", [Reason("no_structure", "The photos fix no 3D points.", _MORE_PHOTOS)], 0)
    errors_px = pair_errors_px(model, matches)
    contradicted = errors_px > _CONTRADICTED_PX
    tree = maximum_spanning_forest(matches.edges, matches.counts, len(model.photo_set))
    checks = (
        _contradictions(model, matches, contradicted, tree) or _strain(model, matches, errors_px),
        _scale_jumps(model, matches, tree[~contradicted[tree]]),
        _weak_link(model),
        _parallax(model),
    )
    findings = [finding for finding in checks if finding]
    verdicts = {finding.verdict for finding in findings}
    verdict: Verdict = "failed" if "failed" in verdicts else "doubtful" if verdicts else "good"
    return Judgement(
        verdict, [finding.reason for finding in findings], int(matches.counts[~contradicted].sum())
    )


def _contradictions(model: Model, matches: Matches, contradicted: Bools, tree: Ints) -> _Finding | None:
    """Look-alike sides give some false pairs, but seldom the strongest link between two groups of photos."""
    counts = matches.counts
    share = counts[contradicted].sum() / counts.sum()
    backbone = tree[contradicted[tree] & (counts[tree] >= _STRONG_MATCHES)]
    cut_off = np.sum(connected_components(matches.edges[~contradicted], len(model.photo_set)) > 0)
    if share < _DOUBTFUL_SHARE and not len(backbone) and not (share and cut_off >= 3):
        return None
    worst = np.flatnonzero(contradicted)[counts[contradicted].argmax()]
    first, second = (model.photo_set.names[image] for image in matches.edges[worst])
    message = (
        f"The model contradicts {contradicted.sum()} of {len(counts)} verified pairs ({share:.0%} of the "
        f"matches), such as {first} and {second} with {counts[worst]} matches."
    )
    remedy = (
        "Look for a fold in the report. Look-alike sides need photos that tell them apart; "
        "moving things need masks."
    )
    return _Finding(
        "failed" if share > _FAILED_SHARE else "doubtful", Reason("contradicted_pairs", message, remedy)
    )


def _strain(model: Model, matches: Matches, errors_px: Floats) -> _Finding | None:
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
    return _Finding("doubtful", Reason("contradicted_pairs", message, remedy))


def _scale_jumps(model: Model, matches: Matches, tree: Ints) -> _Finding | None:
    """Two pairs that share a photo must put its keypoints at one depth, which no single pair can show."""
    edges, tracks = matches.edges[tree], model.observations
    for image, links in group_indices(edges.ravel()):
        depths = [(link, *_depths(model, matches, tree[link // 2], link % 2)) for link in links]
        for (link, keypoints, depth), (other_link, other_keypoints, other_depth) in pairwise(depths):
            _, here, there = np.intersect1d(keypoints, other_keypoints, True, return_indices=True)
            jump = abs(np.median(np.log(depth[here] / other_depth[there]))) if len(here) >= 8 else 0
            if jump <= _SCALE_JUMP:
                continue
            # A few wrong matches look like a jump too, but then many points still tie the two sides.
            branch = connected_components(edges[(edges != image).all(axis=1)], len(model.photo_set))
            around = tracks.take(tracks.image != image)
            sides = (branch == branch[edges.ravel()[each ^ 1]] for each in (link, other_link))
            if min(_crossing_points(around, side) for side in sides) < max(_WEAK_LINK_POINTS, 2 * len(here)):
                message = f"The scale changes {np.exp(jump):.2f} times at {model.photo_set.names[image]}."
                return _Finding("doubtful", Reason("scale_jump", message, _MORE_PHOTOS))
    return None


def _crossing_points(tracks: Tracks, side: Bools) -> int:
    inside = np.bincount(tracks.track, side[tracks.image])
    return int(np.sum((inside > 0) & (inside < tracks.lengths)))


def _depths(model: Model, matches: Matches, index: int, side: int) -> tuple[Ints, Floats]:
    """The keypoints of one photo of a pair that the pair gives a clear depth, and that depth."""
    pair = matches.pairs[index]
    images = (pair.first, pair.second)[:: 1 - 2 * side]
    stride = len(matches.keypoints[images[0]]) // 2000 + 1
    pair = pair._replace(keypoints=pair.keypoints[pair.keypoints[:, side] % stride == 0])
    pixels = matches.pixels(pair)[:: 1 - 2 * side]
    here, there = (
        model.photo_set.camera_of(image).rays(xy) @ model.poses.rotation[image]
        for image, xy in zip(images, pixels, strict=True)
    )
    depth = depths_along_first(here, there, model.poses.centres[images[1]] - model.poses.centres[images[0]])
    clear = (depth > 0) & (length(here - there) > np.radians(1.5))
    return pair.keypoints[clear, side], depth[clear]


def _weak_link(model: Model) -> _Finding | None:
    tracks, size = model.observations, len(model.photo_set)
    edges, shared = shared_tracks(tracks, size)
    tree = maximum_spanning_forest(edges, shared, size)
    for cut in tree[shared[tree] < _WEAK_LINK_POINTS]:
        smaller = connected_components(edges[tree[tree != cut]], size) > 0
        crossing = _crossing_points(tracks, smaller)
        if smaller.sum() >= max(3, size // 10) and crossing < _WEAK_LINK_POINTS:
            first, second = (model.photo_set.names[image] for image in edges[cut])
            message = (
                f"Only {crossing} points tie {smaller.sum()} photos to the rest, near {first} and {second}."
            )
            return _Finding("doubtful", Reason("weak_link", message, _MORE_PHOTOS))
    return None


def _parallax(model: Model) -> _Finding | None:
    angle = float(np.median(ray_spread_deg(model.poses, model.points, model.observations)))
    if angle >= _DOUBTFUL_ANGLE_DEG:
        return None
    message = f"The cameras are close together for the scene's distance: rays meet at a median {angle:.1f}°."
    return _Finding("doubtful", Reason("low_parallax", message, "Take a few steps sideways between photos."))
