"""From matches to a model in the frame of known poses.

There are two ways. One starts from the poses, triangulates, and registers the other photos by PnP. The other
solves the scene without them and then fits it to them, which also works from one pose, or two far apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from resfm_cli.adjustment.posed_refinement import PosedRefinement, is_rigid
from resfm_cli.adjustment.registration import Registration
from resfm_cli.calibration.given_cameras import wants_own_cameras, with_own_cameras
from resfm_cli.calibration.self_calibration import revise_cameras, with_focal_priors
from resfm_cli.estimators.pose_alignment import FrameFit
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import Poses, Similarity
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.incremental import grow_model
from resfm_cli.mapper.mapping import map_scene, with_focal_lengths
from resfm_cli.mapper.posed_solution import PosedSolution, posed_solution, refusal, scene_depth
from resfm_cli.mapper.solution import MIN_MODEL_PHOTOS, Mapping, Solution
from resfm_cli.scene.known_poses import KnownPoses, without_known_poses
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Finding
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.util.arrays import Bools, Floats, Ints
from resfm_cli.verdict import given_poses
from resfm_cli.verdict.pose_mistakes import convention_mistake

_APART_DEG, _APART_PER_MEDIAN = 3.0, 6.0
_NEARLY_ALL = 0.95
_LEAST_STRAIN_DEG = 0.05
_CLEARLY_BETTER = 1.02  # A ratio of support.
_BLAMING_POSES = {"poses_convention", "poses_rough"}
_OF_A_BAD_START = {"poses_rough", "contradicted_pairs", "lens_misfit", "unsteady_frames"}
_DISCOUNT = {"good": 1.0, "doubtful": 0.9, "failed": 0.3}


def map_among_poses(scene: MatchedPhotos, mapper: GlobalMapper) -> Mapping:
    """The first solution is in the poses' frame. Photos that it leaves over get models of their own."""
    best = _solve(scene, mapper)
    left = np.delete(np.arange(len(scene.photo_set)), best.images)
    if best.judgement.verdict == "failed" or len(left) < MIN_MODEL_PHOTOS:
        return Mapping([best], np.zeros(0, np.int64), list(best.notes))
    rest = map_scene(scene.among(left), mapper)
    others = [each.renumbered(left) for each in rest.solutions]
    return Mapping([best, *others], left[rest.pure_rotation], list(best.notes))


def _solve(scene: MatchedPhotos, mapper: GlobalMapper) -> PosedSolution:
    mapper.progress.start("poses")
    first = _Attempt(scene, mapper)
    fault = given_poses.fault_of_all(
        scene.photo_set, scene.matches, first.check, mapper.options.adjustment.max_error_px
    )
    if fault and fault.verdict == "failed":
        return refusal(scene, fault)
    best = first.best_solution()

    # New photos may have the size and the tags of the posed ones, and yet another lens.
    own = with_own_cameras(scene.photo_set)
    may_differ = own is not scene.photo_set and not _codes(best) & _BLAMING_POSES
    if may_differ and (not first.is_clean(best) or wants_own_cameras(best.model)):
        other = _Attempt(replace(scene, photo_set=own), mapper).best_solution()
        if _merit(other) > _CLEARLY_BETTER * _merit(best):
            note = "The photos without a pose do not fit the given calibration, so they have their own."
            best = replace(other, notes=(note, *other.notes))
    return replace(best, judgement=given_poses.with_rough_poses(best.judgement, fault))


def _shift(offset: Floats) -> Similarity:
    return Similarity(1.0, np.eye(3), offset)


def _codes(solution: Solution) -> set[str]:
    return {reason.code for reason in solution.judgement.reasons}


def _merit(solution: PosedSolution) -> float:
    return solution.judgement.support * _DISCOUNT[solution.judgement.verdict]


@dataclass(frozen=True)
class _Attempt:
    """Both ways to a solution, for one choice of cameras.

    They work around the middle of the poses, since coordinates on a map would leave the solvers few digits.
    """

    scene: MatchedPhotos
    mapper: GlobalMapper

    @cached_property
    def given(self) -> KnownPoses:
        return KnownPoses.of(self.scene.photo_set)

    @cached_property
    def middle(self) -> Floats:
        return np.median(self.given.poses.centres[self.given.posed], axis=0)

    @cached_property
    def known(self) -> KnownPoses:
        return replace(self.given, poses=_shift(-self.middle).of_poses(self.given.poses))

    @cached_property
    def check(self) -> given_poses.PoseCheck:
        return given_poses.check_poses(self.scene.photo_set, self.known, self.scene.matches)

    @cached_property
    def refinement(self) -> PosedRefinement:
        mapper = self.mapper
        return PosedRefinement(mapper.options.adjustment, mapper.seed, mapper.progress, revise_cameras)

    def best_solution(self) -> PosedSolution:
        """PnP drifts as it goes, so growth comes first only where the posed photos are the many."""
        posed, fitting = self.known.posed, self.check.fitting
        if 2 * len(np.unique(fitting.edges)) >= len(posed) or (posed.all() and fitting.pairs):
            grown = self._from_poses()
            return grown if self._is_settled(grown) else max(grown, self._fitted_to_poses(), key=_merit)
        fitted = self._fitted_to_poses()
        if self.is_clean(fitted) or (_codes(fitted) & _BLAMING_POSES and not self.check.fitting.pairs):
            return fitted
        return max(fitted, self._from_poses(), key=_merit)

    def _is_settled(self, grown: PosedSolution) -> bool:
        """Where every photo has a pose, solving without them can mend a bad start, but not a weak link."""
        judgement = grown.judgement
        if not self.known.posed.all():
            return self.is_clean(grown) and not judgement.fragile
        rigid = self.known.held and all(camera.fixed for camera in self.scene.photo_set.cameras)
        return rigid or (judgement.verdict != "failed" and not _codes(grown) & _OF_A_BAD_START)

    def is_clean(self, solution: PosedSolution) -> bool:
        """Good but for poses that are wrong, with nearly every photo that is linked to a posed one."""
        posed = self.known.posed
        part = connected_components(self.scene.matches.edges, len(posed))
        reachable = np.count_nonzero(np.isin(part, part[posed]) & ~posed)
        placed = np.count_nonzero(~posed[solution.images])
        return _codes(solution) <= {"poses_contradicted"} and bool(placed >= _NEARLY_ALL * reachable)

    def _from_poses(self) -> PosedSolution:
        scene, options, wrong = self.scene, self.mapper.options, self.check.wrong
        if not all(camera.fixed for camera in scene.photo_set.cameras):
            scene = with_focal_lengths(
                replace(scene, photo_set=with_focal_priors(scene.photo_set)), self.mapper
            )
        self.mapper.progress.start("adjustment")
        registration = self._registration(scene.photo_set, self.known.poses, self.known.posed & ~wrong, wrong)
        tracks = chain_tracks(self.check.fitting, options.chaining)
        if not self.known.held:
            registration = self.refinement.approach(registration, tracks, self.check.misfit_px)
        elif len(tracks) and self.check.misfit_px < given_poses.ROUGH_PX:
            wrong = wrong | self.refinement.displaced(registration, tracks)
            registration = self._registration(
                scene.photo_set, self.known.poses, self.known.posed & ~wrong, wrong
            )
        return self._completed(registration, wrong)

    def _fitted_to_poses(self) -> PosedSolution:
        scene, known, wrong = self.scene, self.known, self.check.wrong.copy()
        free, trusted = self._solved_freely(), known.posed & ~wrong
        if free is None:
            names = [scene.photo_set.names[image] for image in np.flatnonzero(known.posed)]
            return refusal(scene, given_poses.unchecked_poses(names, len(names)))
        self.mapper.progress.start("adjustment")
        anchors = free.images[trusted[free.images]]
        frame = FrameFit(free.model.poses.take(trusted[free.images]), scene_depth(free.model))
        apart_deg = frame.apart_deg(known.poses.take(anchors))
        typical_deg = float(np.median(apart_deg))
        if typical_deg > _APART_DEG:
            given = self.given.poses.take(anchors)
            if mistake := convention_mistake(given, lambda each: float(np.median(frame.apart_deg(each)))):
                return refusal(scene, Finding("failed", mistake))
        wrong[anchors] = apart_deg > max(_APART_DEG, _APART_PER_MEDIAN * typical_deg)

        model = free.model.transformed(frame.similarity(known.poses.take(anchors)))
        model = _among_all(model, free.images, scene.photo_set, known.poses)
        placed = np.isin(np.arange(len(wrong)), free.images) | (known.posed & ~wrong)
        registration = self._registration(model.photo_set, model.poses, placed, wrong)
        result = self._completed(self.refinement.bend_to_known(registration, model), wrong)
        judgement = result.judgement
        if 2 * len(anchors) < len(free.images):
            judgement = given_poses.with_doubts_of_shape(judgement, free.judgement)
        if known.held and not wrong.any() and typical_deg > _LEAST_STRAIN_DEG:
            judgement = given_poses.with_strain(judgement, free.judgement, typical_deg)
        return replace(result, judgement=judgement, classification=free.classification)

    def _solved_freely(self) -> Solution | None:
        """The largest model that holds two posed photos, or else one."""
        scene, trusted = self.scene, self.known.posed & ~self.check.wrong
        mapping = map_scene(replace(scene, photo_set=without_known_poses(scene.photo_set)), self.mapper)
        usable = [
            each
            for each in mapping.solutions
            if each.judgement.verdict != "failed" and trusted[each.images].any()
        ]
        return max(usable, key=lambda each: min(trusted[each.images].sum(), 2), default=None)

    def _registration(self, photo_set: PhotoSet, poses: Poses, placed: Bools, wrong: Bools) -> Registration:
        return Registration(self.known.only(~wrong).attached_to(photo_set), poses, placed)

    def _completed(self, registration: Registration, wrong: Bools) -> PosedSolution:
        """Register the photos that have no pose yet, adjust what is free, and judge."""
        scene, options, refinement = self.scene, self.mapper.options, self.refinement
        registration, tracks = grow_model(registration, scene.matches, refinement, options, self.mapper.seed)
        if len(tracks) and not is_rigid(registration):
            registration = refinement.tighten(registration, scene.tracks or tracks)
            limit_px = options.adjustment.max_error_px
            fitting = matches_that_fit(
                scene.matches, registration.photo_set, registration.poses, registration.placed, limit_px
            )
            tracks = chain_tracks(fitting, options.chaining)
        registration, model = refinement.conclude(registration, scene.tracks or tracks)
        self.mapper.progress.start("verdict")
        return posed_solution(
            scene, model.transformed(_shift(self.middle)), registration.placed, wrong, self.mapper
        )


def _among_all(model: Model, images: Ints, photo_set: PhotoSet, others: Poses) -> Model:
    """`model` has the photos `images`. Another that shared a camera with one of them still does."""
    found = model.photo_set
    camera = np.arange(len(photo_set.cameras)) + len(found.cameras)
    camera[photo_set.camera_index[images]] = found.camera_index
    index = camera[photo_set.camera_index]
    index[images] = found.camera_index
    photos = tuple(
        replace(photo, camera=int(each)) for photo, each in zip(photo_set.photos, index, strict=True)
    )
    merged = PhotoSet(photos, found.cameras + photo_set.cameras).subset(np.arange(len(photos)))
    rotation, translation = others.rotation.copy(), others.translation.copy()
    rotation[images], translation[images] = model.poses.rotation, model.poses.translation
    observations = replace(model.observations, image=images[model.observations.image])
    return Model(merged, Poses(rotation, translation), model.points, observations)
