"""Which pairs of a generous pass to admit. It finds false pairs as readily as true ones."""

from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from resfm_cli.estimators.relative_pose import RelativePose, fit_relative_pose
from resfm_cli.geometry.poses import angle_deg, transposed
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Mapping, Solution
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.arrays import Bools, Floats
from resfm_cli.verdict.links import weak_cut

_Views = dict[int, tuple[Camera, Floats]]  # Photos, with their cameras and rotations.

_MAX_TURN_DEG, _MAX_ERROR_PX, _MIN_FITTING = 6.0, 3.0, 0.7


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
        return _fits_most(pose) and bool(turn_deg < _MAX_TURN_DEG)

    def admitted(pair: PairMatches) -> bool:
        """A link of a few matches may have bent the model to itself, and more of them would correct it."""
        return pair[:2] in overruling or fits(pair) or (pair[:2] in first_pass and fits(first_pass[pair[:2]]))

    overruling = {pair for each in mapping.solutions for pair in _across_weak_cut(generous, tentative, each)}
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
        bridges, turns, _ = _bridges(generous, tentative, one, other)
        lone |= {pair[:2] for pair, alike in zip(bridges, _alike(turns), strict=True) if alike.sum() < 2}
    return lone


def _outvoted_links(
    generous: Matches, tentative: set[tuple[int, int]], photo_set: PhotoSet, solutions: list[Solution]
) -> set[tuple[int, int]]:
    """The pairs that turn an unplaced photo otherwise than its strongest pairs with the largest model do."""
    if not solutions:
        return set()
    outvoted, placed = set(), _views_of(solutions[0])
    for image in np.setdiff1d(generous.edges, np.concatenate([each.images for each in solutions])).tolist():
        alone = {image: (photo_set.camera_of(image), np.eye(3))}
        links, turns, _ = _bridges(generous, tentative, placed, alone)
        outvoted |= {pair[:2] for pair in links} - _strongest_alike(links, turns)
    return outvoted


def _across_weak_cut(
    generous: Matches, tentative: set[tuple[int, int]], solution: Solution
) -> set[tuple[int, int]]:
    """One side may have swung about the few points that tie it, so two agreeing pairs overrule the model."""
    if (cut := weak_cut(solution.model)) is None:
        return set()
    views = _views_of(solution)
    beyond = {image: views.pop(image) for image in solution.images[cut.smaller].tolist()}
    links, turns, sound = _bridges(generous, tentative, views, beyond)
    agreeing = _strongest_alike([*compress(links, sound)], turns[sound])
    return agreeing if len(agreeing) >= 2 else set()


def _strongest_alike(links: list[PairMatches], turns: Floats) -> set[tuple[int, int]]:
    """A row of windows matches every other row, so weak pairs count for little however many they are."""
    if not links:
        return set()
    alike = _alike(turns)
    winner = np.argmax(alike @ np.array([len(pair.keypoints) ** 2 for pair in links]))
    return {pair[:2] for pair in compress(links, alike[winner])}


def _views_of(solution: Solution) -> _Views:
    model = solution.model
    return {
        image: (model.photo_set.camera_of(place), model.poses.rotation[place])
        for place, image in enumerate(solution.images.tolist())
    }


def _bridges(
    generous: Matches, tentative: set[tuple[int, int]], one: _Views, other: _Views
) -> tuple[list[PairMatches], Floats, Bools]:
    """The pairs between two sets of photos, how each would turn one in the other, and if it fits that."""
    bridges, turns, sound = [], [], []
    for pair in generous.pairs:
        side = int(pair.second in one)
        here, there = (pair.second, pair.first) if side else (pair.first, pair.second)
        if here in one and there in other and pair[:2] not in tentative:
            (camera, first), (other_camera, second) = one[here], other[there]
            both = PhotoSet((Photo("here", 0), Photo("there", 1)), (camera, other_camera))
            matches = Matches([generous.keypoints[here], generous.keypoints[there]], [])
            alone = PairMatches(0, 1, pair.keypoints[:, [side, 1 - side]])
            pose = fit_relative_pose(both, matches, alone, _MAX_ERROR_PX)
            turns.append(second.T @ pose.rotation @ first)
            sound.append(_fits_most(pose))
            bridges.append(pair)
    return bridges, np.array(turns).reshape(-1, 3, 3), np.array(sound, bool)


def _fits_most(pose: RelativePose) -> bool:
    return bool(np.mean(pose.errors_px < _MAX_ERROR_PX) >= _MIN_FITTING)


def _alike(turns: Floats) -> Bools:
    return angle_deg(turns[:, None] @ transposed(turns)) < 2 * _MAX_TURN_DEG
