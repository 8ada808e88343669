"""When a mapping needs more matches, which of a generous pass to admit, and whether they helped.

Generous matching finds false pairs as readily as true ones, so the first pass stays the judge.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.context.options import Options
from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.estimators.relative_pose import fit_relative_pose
from resfm_cli.geometry.poses import angle_deg, transposed
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Mapping, Solution, support_of
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.util.arrays import Bools, Floats, Ints
from resfm_cli.verdict.agreement import agree, differ_grossly, disagreement
from resfm_cli.verdict.judgement import with_doubts_of, with_finding
from resfm_cli.verdict.links import firm_parts
from resfm_cli.verdict.uncertainty import uncertain_poses

_Views = dict[int, tuple[Camera, Floats]]  # Photos, with their cameras and rotations.

_MAX_TURN_DEG, _MAX_ERROR_PX, _MIN_FITTING = 6.0, 3.0, 0.7
_GUIDED_GROWTH = 3
_UNDISPUTED = 0.985  # Of the matches.
_DISPUTED = Reason(
    "contradicted_pairs",
    "Some photos were placed only by generous matching, and some of those matches contradict the model.",
    "Look for a fold in the report, and add photos in the gaps.",
)
_NOT_BORNE_OUT = Reason(
    "solutions_disagree",
    "Few points link some of these photos to the rest, and with more matches they do not stay in place.",
    "Look for a fold in the report, and add photos in the gaps.",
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


def with_admitted(
    scene: MatchedPhotos,
    generous: Matches,
    tentative: set[tuple[int, int]],
    mapping: Mapping,
    mapper: GlobalMapper,
) -> MatchedPhotos:
    """A new pair within one model must agree with its rotations, which hold even where its scale does not."""
    first_pass = {pair[:2]: pair for pair in scene.matches.pairs}
    places = {
        image: (solution, place)
        for solution in mapping.solutions
        for place, image in enumerate(solution.images.tolist())
    }

    def fits(pair: PairMatches) -> bool:
        (solution, first), (other, second) = (places.get(image, (None, 0)) for image in pair[:2])
        if solution is None or solution is not other:
            return pair[:2] not in tentative
        model, keypoints = solution.model, [generous.keypoints[image] for image in pair[:2]]
        start = model.poses.rotation[second] @ model.poses.rotation[first].T
        both, alone = model.photo_set.subset(np.array([first, second])), PairMatches(0, 1, pair.keypoints)
        pose = fit_relative_pose(both, Matches(keypoints, []), alone, _MAX_ERROR_PX, start)
        turn_deg = angle_deg(pose.rotation @ start.T)
        return bool(np.mean(pose.errors_px < _MAX_ERROR_PX) >= _MIN_FITTING and turn_deg < _MAX_TURN_DEG)

    def admitted(pair: PairMatches) -> bool:
        """A link of a few matches may have bent the model to itself, and more of them would correct it."""
        return fits(pair) or (pair[:2] in first_pass and fits(first_pass[pair[:2]]))

    pairs, refused = dict(first_pass), _lone_bridges(generous, tentative, mapping.solutions)
    refused |= _outvoted_links(generous, tentative, scene.photo_set, mapping.solutions)
    for pair, passed in zip(generous.pairs, mapper.parallel_map(admitted, generous.pairs), strict=True):
        if (
            passed
            and pair[:2] not in refused
            and len(pair.keypoints) > len(pairs[pair[:2]].keypoints if pair[:2] in pairs else ())
        ):
            pairs[pair[:2]] = pair
    return replace(scene, matches=Matches(generous.keypoints, [pairs[key] for key in sorted(pairs)]))


def _lone_bridges(
    generous: Matches, tentative: set[tuple[int, int]], solutions: list[Solution]
) -> set[tuple[int, int]]:
    """The pairs between two models that no second pair bears out on how one model is turned in the other."""
    lone = set()
    for one, other in combinations(map(_views_of, solutions), 2):
        bridges, turns = _bridges(generous, tentative, one, other)
        lone |= {pair[:2] for pair, alike in zip(bridges, _alike(turns), strict=True) if alike.sum() < 2}
    return lone


def _outvoted_links(
    generous: Matches, tentative: set[tuple[int, int]], photo_set: PhotoSet, solutions: list[Solution]
) -> set[tuple[int, int]]:
    """The pairs that turn an unplaced photo otherwise than its strongest pairs with the largest model do.

    A row of windows matches every other row, so weak pairs count for little however many they are.
    """
    if not solutions:
        return set()
    outvoted, placed = set(), _views_of(solutions[0])
    for image in np.setdiff1d(generous.edges, np.concatenate([each.images for each in solutions])).tolist():
        alone = {image: (photo_set.camera_of(image), np.eye(3))}
        links, turns = _bridges(generous, tentative, placed, alone)
        if links:
            alike = _alike(turns)
            winner = np.argmax(alike @ np.array([len(pair.keypoints) ** 2 for pair in links]))
            outvoted |= {pair[:2] for pair, agrees in zip(links, alike[winner], strict=True) if not agrees}
    return outvoted


def _views_of(solution: Solution) -> _Views:
    model = solution.model
    return {
        image: (model.photo_set.camera_of(place), model.poses.rotation[place])
        for place, image in enumerate(solution.images.tolist())
    }


def _bridges(
    generous: Matches, tentative: set[tuple[int, int]], one: _Views, other: _Views
) -> tuple[list[PairMatches], Floats]:
    """The pairs between two sets of photos, and how each would turn one set in the other."""
    bridges, turns = [], []
    for pair in generous.pairs:
        side = int(pair.second in one)
        here, there = (pair.second, pair.first) if side else (pair.first, pair.second)
        if here in one and there in other and pair[:2] not in tentative:
            (camera, first), (other_camera, second) = one[here], other[there]
            both = PhotoSet((Photo("here", 0), Photo("there", 1)), (camera, other_camera))
            matches = Matches([generous.keypoints[here], generous.keypoints[there]], [])
            alone = PairMatches(0, 1, pair.keypoints[:, [side, 1 - side]])
            turns.append(second.T @ fit_relative_pose(both, matches, alone, _MAX_ERROR_PX).rotation @ first)
            bridges.append(pair)
    return bridges, np.array(turns).reshape(-1, 3, 3)


def _alike(turns: Floats) -> Bools:
    return angle_deg(turns[:, None] @ transposed(turns)) < 2 * _MAX_TURN_DEG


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
    if not grew and any(reason.code == "weak_link" for reason in old.solutions[0].judgement.reasons):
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
