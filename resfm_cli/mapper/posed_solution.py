"""A finished registration among known poses, as a judged solution."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.pose_alignment import ONE_SPOT, Offsets, offsets_between
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import Bools, length
from resfm_cli.verdict import given_poses
from resfm_cli.verdict.judgement import Judgement, with_finding
from resfm_cli.verdict.pair_errors import pair_errors_px

_LEAST_USUAL_DEG, _SUSPECT_MEDIANS, _OUTLIER_MEDIANS = 0.05, 3.0, 6.0
_UNCHECKED_SHARE, _UNREFINED_SHARE = 0.5, 0.2  # Of the given poses. Fewer are only worth a note.


@dataclass(frozen=True)
class PosedSolution(Solution):
    wrong: tuple[str, ...] = ()  # The photos whose given poses the matches contradict.
    notes: tuple[str, ...] = ()
    scaled: bool = False  # Whether the given poses set the scale. One alone does not.

    def wants_matches(self, photo_count: int) -> bool:
        """More matches do not mend wrong poses."""
        codes = {reason.code for reason in self.judgement.reasons}
        sound = self.judgement.verdict != "failed" and "poses_rough" not in codes
        return "poses_unchecked" in codes or (sound and super().wants_matches(photo_count))


def refusal(scene: MatchedPhotos, finding: Finding) -> PosedSolution:
    known = KnownPoses.of(scene.photo_set)
    images = np.flatnonzero(known.posed)
    model = given_poses.without_points(scene.photo_set.subset(images), known.poses.take(images))
    judgement = Judgement("failed", [finding.reason])
    return PosedSolution(model, images, judgement, None)


def posed_solution(
    scene: MatchedPhotos, whole: Model, placed: Bools, wrong: Bools, mapper: GlobalMapper
) -> PosedSolution:
    """`whole` lists every photo. Those whose poses were `wrong` have been placed as if they had none."""
    known, names = KnownPoses.of(scene.photo_set), np.array(scene.photo_set.names, object)
    tracks, posed = whole.observations, int(known.posed.sum())
    seen = placed & (np.bincount(tracks.image, minlength=len(names)) > 0)
    offsets = Offsets(*(np.where(seen, each, np.nan) for each in offsets_between(whole.poses, known.poses)))
    if not known.held and len(whole.points):
        wrong = (wrong & ~seen) | _moved_far(offsets, known.posed & seen, wrong, scene_depth(whole))
    named = given_poses.named_offsets(names[wrong].tolist(), Offsets(*(each[wrong] for each in offsets)))
    # A wrong pose that is held, or that could not be corrected, stays as it is and must spoil no point.
    stays_wrong = wrong & (known.held | ~seen)
    kept = known.posed & (known.held | ~seen)
    trusted = replace(KnownPoses.of(whole.photo_set), poses=known.poses)
    anchors = known.poses.centres[trusted.posed & seen]
    # Every given pose is marked as known again, so that the model says which they were.
    photo_set = replace(trusted, posed=known.posed).attached_to(whole.photo_set)
    registration = Registration(photo_set, known.poses.where(kept, whole.poses), seen | known.posed)
    model = registration.model(tracks, whole.points, ~stays_wrong[tracks.image])
    images = np.flatnonzero(registration.placed)
    unchecked = known.posed & ~wrong
    unchecked[images[model.observations.image]] = False
    if not len(model.points):
        bare = names[known.posed].tolist()
        finding = given_poses.wrong_poses(named, int(wrong.sum()), posed) if wrong.any() else None
        return refusal(scene, finding or given_poses.unchecked_poses(bare, posed))

    judged = replace(model, photo_set=trusted.attached_to(whole.photo_set).subset(images))
    judgement = given_poses.judge_posed(judged, _heard_pairs(judged, scene.matches.among(images), mapper))
    notes = []
    if stays_wrong.any():
        judgement = with_finding(judgement, given_poses.wrong_poses(named, int(wrong.sum()), posed))
    elif wrong.any():
        notes.append(
            f"The matches contradict {wrong.sum()} of the given poses, which were replaced: {named}."
        )
    if unchecked.sum() >= (_UNCHECKED_SHARE if known.held else _UNREFINED_SHARE) * posed:
        judgement = with_finding(judgement, given_poses.unchecked_poses(names[unchecked].tolist(), posed))
    elif unchecked.any():
        notes.append(
            f"{unchecked.sum()} of the photos with a given pose, such as {names[unchecked][0]}, have no "
            "points. They keep their poses unchecked."
        )
    depth = scene_depth(model)
    scaled = bool(len(anchors) and np.ptp(anchors, axis=0).max() > ONE_SPOT * depth)
    if not scaled:
        notes.append("The given poses are in one spot, so they set the frame but the scale is arbitrary.")
    if not known.held and (moved := known.posed & seen & ~wrong).any():
        degrees, distance = (float(np.median(each[moved])) for each in offsets)
        centres = whole.poses.centres[moved]
        spread = max(float(length(centres - centres.mean(axis=0)).mean()), ONE_SPOT * depth)
        judgement = with_finding(judgement, given_poses.loose_frame(degrees, distance / spread))
        notes.append(
            f"Refinement moved the given poses by a median {degrees:.2f}° and {distance:.2g} in position."
        )
    return PosedSolution(
        model, images, judgement, None, wrong=tuple(names[wrong]), notes=tuple(notes), scaled=scaled
    )


def _moved_far(offsets: Offsets, refined: Bools, suspect: Bools, depth: float) -> Bools:
    """Among rough poses the pairs pick some by chance and miss others. Refinement shows which stand out."""
    if not refined.any():
        return refined
    moved_deg = offsets.degrees + np.degrees(offsets.distance / depth)
    usual_deg = max(float(np.median(moved_deg[refined])), _LEAST_USUAL_DEG)
    return refined & (moved_deg > np.where(suspect, _SUSPECT_MEDIANS, _OUTLIER_MEDIANS) * usual_deg)


def scene_depth(model: Model) -> float:
    seen = model.observations
    return float(np.median(length(model.points[seen.track] - model.poses.centres[seen.image])))


def _heard_pairs(model: Model, matches: Matches, mapper: GlobalMapper) -> Matches:
    """Those of a view graph, which the verdict is made for. A pair that fits needs no relative pose."""
    options = mapper.options.view_graph
    chosen = choose_pairs(matches.edges, matches.counts, len(model.photo_set), options.pairs_per_photo)
    matches = replace(matches, pairs=[matches.pairs[index] for index in chosen])
    fits = pair_errors_px(model, matches) < options.max_error_px
    others = replace(matches, pairs=list(compress(matches.pairs, ~fits)))
    if others.pairs:
        others = build_view_graph(
            model.photo_set, others, options, parallel_map=mapper.parallel_map, seed=mapper.seed
        ).matches
    return replace(
        matches, pairs=sorted([*compress(matches.pairs, fits), *others.pairs], key=lambda pair: pair[:2])
    )
