"""When a mapping needs more matches, and whether they helped. The first pass's matches stay the judge."""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.context.options import Options
from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Mapping, Solution, support_of
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.util.arrays import Ints
from resfm_cli.verdict.agreement import agree, differ_grossly, disagreement
from resfm_cli.verdict.judgement import with_doubts_of, with_finding
from resfm_cli.verdict.links import firm_parts
from resfm_cli.verdict.uncertainty import uncertain_poses

_GUIDED_GROWTH = 3
_UNDISPUTED = 0.985  # Of the matches.
_REMEDY = "Look for a fold in the report, and add photos in the gaps."
_DISPUTED = Reason(
    "contradicted_pairs",
    "Some photos were placed only by generous matching, and some of those matches contradict the model.",
    _REMEDY,
)
_NOT_BORNE_OUT = Reason(
    "solutions_disagree",
    "Few points link some of these photos to the rest, and with more matches they do not stay in place.",
    _REMEDY,
)
_MUCH_LARGER, _FAR_LARGER = 1.5, 2.0  # So many more photos are worth a doubt; or another shape.
_AS_GOOD = 0.95  # A ratio of support.


def weak_parts(scene: MatchedPhotos, mapping: Mapping) -> Ints | None:
    """The firmly linked sets of photos, numbered from the largest. None when more matches would not help."""
    size = len(scene.photo_set)
    if not scene.matches.pairs or len(mapping.pure_rotation) > size / 2:
        return None
    if mapping.solutions and not mapping.solutions[0].wants_matches(size):
        return None
    part = np.arange(size)
    for solution in mapping.solutions:
        part[solution.images] = part.max() + 1 + firm_parts(solution.model)
    _, part, counts = np.unique(part, return_inverse=True, return_counts=True)
    # A model that is loose though linked throughout hinges on some photo, and any may be the one.
    return np.argsort(np.argsort(-counts, kind="stable"))[part] if len(counts) > 1 else np.arange(size)


def for_guided_matches(options: Options) -> Options:
    """Guided matching gives any link several times the matches, so a photo needs that many more."""
    least = options.adjustment.min_observations * _GUIDED_GROWTH
    return replace(options, adjustment=replace(options.adjustment, min_observations=least))


def better_mapping(new: Mapping, old: Mapping, scene: MatchedPhotos, mapper: GlobalMapper) -> Mapping | None:
    """`new`, if it is the better. `scene` holds the first pass's matches."""
    if not _is_better(new, old, scene, mapper):
        return None
    best, *others = new.solutions
    # The pairs that agree with a fold have grown, and those against it have not, so its doubts stand.
    if old.solutions and agree(best.model, old.solutions[0].model):
        best = replace(best, judgement=with_doubts_of(best.judgement, [old.solutions[0].judgement]))
    grew = not old.solutions or len(best.images) > len(old.solutions[0].images)
    if grew and best.judgement.verdict == "good" and best.judgement.explained_share < _UNDISPUTED:
        best = replace(best, judgement=with_finding(best.judgement, Finding("doubtful", _DISPUTED)))
    weak = old.solutions and any(reason.code == "weak_link" for reason in old.solutions[0].judgement.reasons)
    if weak and (not grew or differ_grossly(best.model, old.solutions[0].model)):
        # Across a weak link, guided matches can spread from the wrong one of two windows.
        finding = disagreement(best.model, [old.solutions[0].model])
        best = replace(best, judgement=with_finding(best.judgement, finding))
    return replace(new, solutions=[_less_sure(each) for each in (best, *others)])


def despite(old: Mapping, refused: Mapping) -> Mapping:
    """`old`, in doubt if few points link it and a good model of more matches moves or sheds its photos."""
    if not (old.solutions and refused.solutions):
        return old
    (best, *others), rival = old.solutions, refused.solutions[0]
    if not (best.judgement.fragile and best.judgement.verdict == rival.judgement.verdict == "good"):
        return old
    shed = len(np.setdiff1d(best.images, rival.images)) >= max(2, len(best.images) // 10)
    if not (shed or differ_grossly(best.model, rival.model)):
        return old
    judgement = with_finding(best.judgement, Finding("doubtful", _NOT_BORNE_OUT))
    return replace(old, solutions=[replace(best, judgement=judgement), *others])


def _less_sure(solution: Solution) -> Solution:
    """Guided matches were chosen to fit their neighbours, so their number overstates what they know."""
    judgement = solution.judgement
    if judgement.uncertainty is None:
        return solution
    wider = Uncertainty(*(np.sqrt(_GUIDED_GROWTH) * each for each in judgement.uncertainty))
    finding = uncertain_poses(wider) if judgement.verdict == "good" else None
    return replace(solution, judgement=with_finding(replace(judgement, uncertainty=wider), finding))


def outranks(later: Mapping, earlier: Mapping) -> bool:
    """Of two generous mappings. The later has the pairs that the earlier bore out."""
    new, old = later.solutions[0], earlier.solutions[0]
    return len(new.images) >= len(old.images) and len(new.judgement.reasons) <= len(old.judgement.reasons)


def outgrows(new: Solution, good: Solution) -> bool:
    """Whether it has so many more photos that it may replace a good model without being good itself."""
    return _large_enough(new, good, agree(new.model, good.model))


def _large_enough(new: Solution, good: Solution, same_shape: bool) -> bool:
    return len(new.images) >= len(good.images) * (_MUCH_LARGER if same_shape else _FAR_LARGER)


def _is_better(new: Mapping, old: Mapping, scene: MatchedPhotos, mapper: GlobalMapper) -> bool:
    if not new.solutions or new.solutions[0].judgement.verdict == "failed":
        return False
    if not old.solutions or old.solutions[0].judgement.verdict == "failed":
        return True
    after, before = new.solutions[0], old.solutions[0]
    good, was_good = (each.judgement.verdict == "good" for each in (after, before))
    if was_good:
        same_shape = agree(after.model, before.model)
        outgrown = _large_enough(after, before, same_shape)
        if not (same_shape or outgrown):
            return False
        if any(reason.code == "look_alikes" for reason in after.judgement.reasons):
            return False  # The generous matches have joined things that only look alike.
        if not (good or outgrown) and len(before.images) >= len(scene.photo_set) / 2:
            return False
    if len(after.images) <= len(before.images) and (was_good or not good):
        return False
    return _support(after, scene, mapper) >= _AS_GOOD * _support(before, scene, mapper)


def _support(solution: Solution, scene: MatchedPhotos, mapper: GlobalMapper) -> float:
    tracks = chain_tracks(scene.matches.among(solution.images), mapper.options.chaining)
    return support_of(Registration.of(solution.model), tracks, mapper.options.adjustment.max_error_px)
