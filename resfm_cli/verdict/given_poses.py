"""Given poses against the matches: how well they fit, which do not, and the verdict on their model."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.estimators.pose_alignment import Offsets
from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Ints, group_indices, rank_within, spaced_indices, unit
from resfm_cli.verdict.judgement import Judgement, judge, with_finding
from resfm_cli.verdict.links import firm_parts
from resfm_cli.verdict.pair_errors import pair_errors_px, sampled_rays
from resfm_cli.verdict.pose_mistakes import calibration_mistake, convention_mistake
from resfm_cli.verdict.support_score import three_view_support
from resfm_cli.verdict.two_views import judge_two_views
from resfm_cli.verdict.uncertainty import uncertain_poses

ROUGH_PX = 1.0  # Adjusted poses fit their pairs several times better.
_WRONG_PX, _WRONG_PER_TYPICAL = 3.0, 6.0
_TELLING_SHARE, _TRIAL_PAIRS = 0.15, 60
_WITNESS_PAIRS = 4
_FAR_DEG, _FAR_SHARE = 10.0, 0.3
_NAMES_SHOWN = 5
_REFINE = "pass --refine-poses to correct them within their frame."
_UNMATCHED_REMEDY = "Check that the poses are those of these photos, and add photos that overlap them."
_OF_FIT = ("contradicted_pairs", "lens_misfit", "unsteady_frames", "scale_jump")
_OF_SHAPE = ("solutions_disagree", "look_alikes")
_STRAINED = 0.85  # A ratio of support.
_NO_TRACKS = Tracks(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2)))


@dataclass(frozen=True)
class PoseCheck:
    misfit_px: float  # The median epipolar error of the pairs between the photos that are not `wrong`.
    wrong: Bools  # For each photo: most of its matches contradict its pose, while the others agree.
    fitting: Matches  # The pairs between posed photos that are not far worse than most.


def without_points(photo_set: PhotoSet, poses: Poses) -> Model:
    return Model(photo_set, poses, np.zeros((0, 3)), _NO_TRACKS)


def check_poses(photo_set: PhotoSet, known: KnownPoses, matches: Matches) -> PoseCheck:
    """A photo whose camera is only guessed cannot tell."""
    guessed = np.array([each.focal_source == "guess" for each in photo_set.cameras])[photo_set.camera_index]
    inside, size = (known.posed & ~guessed)[matches.edges].all(axis=1), len(photo_set)
    between, telling = _kept(matches, inside), _is_telling(matches)[inside]
    if not telling.any():
        return PoseCheck(0.0, np.zeros(size, bool), _kept(between, telling))
    errors_px = np.minimum(pair_errors_px(without_points(photo_set, known.poses), between), 1e6)
    # Each photo's better pairs, since one wrong pose in three already spoils most pairs.
    ends, of_ends = between.edges[telling].ravel(), errors_px[telling].repeat(2)
    typical_px = np.median(of_ends[rank_within(ends, of_ends) == np.bincount(ends)[ends] // 4])
    against = errors_px > max(_WRONG_PX, _WRONG_PER_TYPICAL * typical_px)
    wrong = _outvoted(between.edges, between.counts * telling, against, size)
    left = ~wrong[between.edges].any(axis=1)
    if np.count_nonzero(left & telling) < _WITNESS_PAIRS and wrong.any() and typical_px > ROUGH_PX:
        # Among so few rough poses, two can agree by chance.
        return PoseCheck(float(np.median(errors_px[telling])), np.zeros(size, bool), _kept(between, telling))
    misfit_px = np.median(errors_px[left & telling] if (left & telling).any() else errors_px[telling])
    return PoseCheck(float(misfit_px), wrong, _kept(between, left & ~against))


def _is_telling(matches: Matches) -> Bools:
    """A pair far weaker than its photos' best ones may be false, and must not count against their poses."""
    strongest = np.zeros(len(matches.keypoints))
    np.maximum.at(strongest, matches.edges.ravel(), matches.counts.repeat(2))
    return matches.counts >= _TELLING_SHARE * strongest[matches.edges].min(axis=1)


def _kept(matches: Matches, pairs: Bools) -> Matches:
    return replace(matches, pairs=list(compress(matches.pairs, pairs)))


def _outvoted(edges: Ints, counts: Ints, against: Bools, size: int) -> Bools:
    """The worst of a neighbourhood goes first, and takes with it what it held against the others."""
    wrong = np.zeros(size, bool)
    while True:
        weight = counts * ~wrong[edges].any(axis=1)
        total, contrary = (
            np.bincount(edges.ravel(), each.repeat(2), size) for each in (weight, weight * against)
        )
        share = contrary / (total + 1)
        worst_near = share.copy()
        np.maximum.at(worst_near, edges.ravel(), share[edges[:, ::-1].ravel()] * against.repeat(2))
        if not (worst := (share > 0.5) & (share >= worst_near)).any():
            return wrong
        wrong |= worst


def likely_mistake(
    photo_set: PhotoSet, known: KnownPoses, matches: Matches, *, of_lens: bool
) -> Reason | None:
    """Why the poses do not fit: a slip of convention, or else with `of_lens` one of calibration."""
    images = np.flatnonzero(known.posed)
    photo_set, poses = photo_set.subset(images), known.poses.take(images)
    matches = _kept(matches, _is_telling(matches)).among(images)
    if not matches.pairs:
        return None
    matches = replace(
        matches, pairs=[matches.pairs[i] for i in spaced_indices(len(matches.pairs), _TRIAL_PAIRS)]
    )
    pair, here, there = sampled_rays(without_points(photo_set, poses), matches, np.arange(len(matches.pairs)))
    first, second = matches.edges[pair].T

    def misfit_deg(trial: Poses) -> float:
        baseline = unit(trial.centres[second] - trial.centres[first])
        errors = ray_errors(trial.to_world(first, here), trial.to_world(second, there), baseline)
        return float(np.degrees(np.median(np.nan_to_num(errors, nan=np.pi))))

    def misfit_px(trial: PhotoSet) -> float:
        return float(np.median(pair_errors_px(without_points(trial, poses), matches)))

    if misfit_px(photo_set) < ROUGH_PX:
        return None
    return convention_mistake(poses, misfit_deg) or (
        calibration_mistake(photo_set, misfit_px) if of_lens else None
    )


def fault_of_all(
    photo_set: PhotoSet, matches: Matches, check: PoseCheck, max_error_px: float
) -> Finding | None:
    """What is wrong with the given poses as a whole. Refinement can mend all but a slip of convention."""
    known = KnownPoses.of(photo_set)
    rigid = known.held and all(each.fixed for each in photo_set.subset(np.flatnonzero(known.posed)).cameras)
    mistake = likely_mistake(photo_set, known, matches, of_lens=rigid)
    if mistake and mistake.code == "poses_convention":
        return Finding("failed", mistake)
    if not rigid or check.misfit_px < ROUGH_PX:
        return None
    message = (
        f"The given poses miss the matches by a median {check.misfit_px:.1f} px, and no slip of convention "
        "or calibration explains it."
    )
    rough = Reason("poses_rough", message, f"If they are rough, as a phone's or a robot's are, {_REFINE}")
    return Finding("failed" if check.misfit_px > max_error_px else "doubtful", mistake or rough)


def with_rough_poses(judgement: Judgement, finding: Finding | None) -> Judgement:
    """In place of the other signs of the same misfit."""
    if finding is None:
        return judgement
    reasons = [reason for reason in judgement.reasons if reason.code not in _OF_FIT]
    return with_finding(replace(judgement, reasons=reasons), finding)


def loose_frame(degrees: float, share: float) -> Finding | None:
    """Refinement moved the poses by this angle, and this share of their spread."""
    if degrees < _FAR_DEG and share < _FAR_SHARE:
        return None
    message = (
        f"The photos put the cameras a median {degrees:.0f}° and {share:.0%} of their spread away from the "
        "given poses, so the model's frame and scale are only loosely theirs."
    )
    return Finding("doubtful", Reason("poses_rough", message, "Check that each pose belongs to its photo."))


def with_strain(held: Judgement, free: Judgement, apart_deg: float) -> Judgement:
    """`free` is of the model that the photos give alone, from which the given poses are `apart_deg` away."""
    if free.verdict != "good" or (held.verdict == "good" and held.support > _STRAINED * free.support):
        return held
    message = f"The photos alone give a good model, and the given poses are {apart_deg:.1f}° from fitting it."
    reasons = [reason for reason in held.reasons if reason.code != "poses_unchecked"]
    finding = Finding("doubtful", Reason("poses_rough", message, f"Check them, or {_REFINE}"))
    return with_rough_poses(replace(held, reasons=reasons), finding)


def with_doubts_of_shape(judgement: Judgement, free: Judgement) -> Judgement:
    """A few known poses do not settle what other solutions, or look-alikes, had left in doubt."""
    for reason in free.reasons:
        if reason.code in _OF_SHAPE and all(reason.code != each.code for each in judgement.reasons):
            judgement = with_finding(judgement, Finding("doubtful", reason))
    return judgement


def named_offsets(names: list[str], offsets: Offsets) -> str:
    """The furthest first. The offsets are NaN for a photo that its matches could not place."""
    degrees, distance = offsets
    shown = [
        names[index]
        + (
            f" (by {degrees[index]:.1f}° and {distance[index]:.2g} in position)"
            if np.isfinite(degrees[index])
            else ""
        )
        for index in np.argsort(-degrees.round(1), kind="stable")[:_NAMES_SHOWN]
    ]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(names) > len(shown) else "")


def wrong_poses(named: str, count: int, posed: int) -> Finding:
    message = (
        f"The matches contradict {count} of the {posed} given poses: {named}. Those photos have no points."
    )
    remedy = f"Take them out of --poses to have them placed anew, or {_REFINE}"
    return Finding(
        "failed" if 2 * count > posed else "doubtful", Reason("poses_contradicted", message, remedy)
    )


def unchecked_poses(names: list[str], posed: int) -> Finding:
    message = (
        f"{len(names)} of the {posed} photos with a given pose, such as {names[0]}, have no points: they "
        "match no other photo, or only from the same spot."
    )
    return Finding(
        "failed" if len(names) == posed else "doubtful", Reason("poses_unchecked", message, _UNMATCHED_REMEDY)
    )


def judge_posed(model: Model, matches: Matches) -> Judgement:
    """The usual checks on each connected part, less the doubts that the known poses settle."""
    known, size = KnownPoses.of(model.photo_set), len(model.photo_set)
    seen = np.bincount(model.observations.image, minlength=size) > 0
    part = connected_components(matches.edges[seen[matches.edges].all(axis=1)], size)
    if seen.sum() == 2 and not (known.held and known.posed[seen].all()):
        return judge_two_views(_part_of(model, np.flatnonzero(seen)))
    spread = np.full((len(Uncertainty._fields), size), np.inf)
    result = Judgement("good", [], three_view_support(model), 1.0)
    for number, images in group_indices(part):
        if len(images) < 2 or (number and len(images) < 3):
            break
        piece = _part_of(model, images)
        judgement = judge(piece, matches.among(images))
        if judgement.uncertainty:
            spread[:, images] = judgement.uncertainty
        if number == 0:
            result = replace(result, explained_share=judgement.explained_share, fragile=judgement.fragile)
        if number == 0 or 10 * len(images) >= size or not known.posed[images].all():
            for finding in _unsettled(judgement, piece, known.posed[images], known.held):
                if all(finding.reason.code != reason.code for reason in result.reasons):
                    result = with_finding(result, finding)
    of_pose = np.array(Uncertainty._fields) != "focal"
    spread[of_pose[:, None] & known.posed & known.held] = 0
    result = replace(result, uncertainty=Uncertainty(*spread))
    new = seen & ~known.posed
    if not new.any() or any(reason.code.startswith("uncertain") for reason in result.reasons):
        return replace(result, fragile=result.fragile and bool(new.any()))
    # The known poses would hide the others' uncertainty in a median over all.
    return with_finding(result, uncertain_poses(Uncertainty(*spread[:, new])))


def _part_of(model: Model, images: Ints) -> Model:
    observations, rows = model.observations.among(images, len(model.photo_set))
    points = model.points[np.unique(model.observations.track[rows])]
    return Model(model.photo_set.subset(images), model.poses.take(images), points, observations)


def _unsettled(judgement: Judgement, model: Model, posed: Bools, held: bool) -> list[Finding]:
    part = firm_parts(model)
    anchored = bool((posed | (np.bincount(part, posed) >= 2)[part]).all())
    return [
        Finding(
            judgement.verdict if reason.code in ("contradicted_pairs", "no_structure") else "doubtful",
            replace(reason, remedy=f"If the given poses are at fault, {_REFINE} {reason.remedy}")
            if held and reason.code in _OF_FIT
            else reason,
        )
        for reason in judgement.reasons
        if not (anchored and reason.code == "weak_link")
    ]
