"""Make models that were solved photo by photo obey their rig."""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.rigs import fit_rigs, given_centres
from resfm_cli.geometry.poses import angle_deg, transposed
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.rig_assembly import Assembly
from resfm_cli.mapper.solution import Mapping, Solution
from resfm_cli.mapper.two_views import at_rig_baseline
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import length
from resfm_cli.verdict.judgement import with_finding

_AS_GOOD, _AS_PRECISE = 0.9, 1.5  # Ratios of support, and of the median error.
_RIGID_DEG, _RIGID_SHARE = 1.0, 0.2
_NOT_RIGID = Reason(
    "rig_not_rigid",
    "The photos do not fit the rig, so each was posed on its own.",
    "Check that equal names are one instant and that the offsets are cam_from_rig, or leave out --rig.",
)
_OPEN_SCALE = Reason(
    "rig_scale_open",
    "The photos do not show the rig's baseline, so the model is not in metres and leaves it out.",
    "Turn the rig more, or let its cameras see the same things from nearby.",
)
_APART = Reason(
    "rig_apart",
    "Some of the rig's cameras are in another model: their motion does not tell how they are mounted.",
    "Turn the rig along its way, or give the offsets in a rig_config.json.",
)


def without_rigs(scene: MatchedPhotos) -> MatchedPhotos:
    """Each camera stays one, since a rig has one calibration for it."""
    photo_set = scene.photo_set.with_rig_slots([None] * len(scene.photo_set))
    cameras = [camera.choosing(sharing_settled=True) for camera in photo_set.cameras]
    return replace(scene, photo_set=photo_set.with_cameras(cameras))


def bind_rigs(scene: MatchedPhotos, loose: Mapping, mapper: GlobalMapper) -> Mapping:
    """Join the models that share instants, and adjust each result with one pose for each instant."""
    if len(scene.photo_set) == 2:
        return replace(loose, solutions=[at_rig_baseline(each, scene.photo_set) for each in loose.solutions])
    given = np.isfinite(given_centres(scene.photo_set)[:, 0])
    failed = [each for each in loose.solutions if each.judgement.verdict == "failed"]
    waiting = [each for each in loose.solutions if each.judgement.verdict != "failed"]
    waiting.sort(key=lambda each: not given[each.images].any())
    solutions: list[Solution] = []
    scene = replace(scene, photo_set=scene.photo_set.with_cameras(without_rigs(scene).photo_set.cameras))
    while waiting:
        assembly = _assembled(Assembly.of(scene.photo_set, waiting.pop(0)), waiting)
        solutions += _bound(scene, assembly, waiting + solutions, mapper)
    held = np.concatenate([np.zeros(0, np.int64), *(each.images for each in solutions)])
    solutions += [each for each in failed if not np.isin(each.images, held).any()]
    solutions.sort(key=lambda each: -len(each.images))
    if _leaves_cameras_out(scene.photo_set, solutions):
        solutions[0] = _doubting(solutions[0], _APART)
    return replace(loose, solutions=solutions)


def moves_as_one(photo_set: PhotoSet, mapping: Mapping) -> bool:
    """Whether nothing in the largest model speaks against the rig that these photos are given."""
    if not mapping.solutions:
        return False
    largest = mapping.solutions[0]
    own, poses = photo_set.subset(largest.images), largest.model.poses
    if len(own.rig_edges) < 3:
        return len(mapping.solutions) > 1
    rigs = fit_rigs(own, poses, 1.0 / (1 + own.sensor_index))
    mounted, rigid = rigs.free[rigs.sensor], rigs.cam_from_world
    turned_deg = angle_deg(rigid.rotation @ transposed(poses.rotation))[mounted]
    moved = length(rigid.centres - poses.centres)[mounted]
    spread = length(poses.centres - poses.centres.mean(axis=0)).mean()
    allowed = max(_RIGID_SHARE * np.median(length(rigs.cam_from_rig.centres)[rigs.free]), 0.003 * spread)
    return bool(np.median(turned_deg) < _RIGID_DEG and np.median(moved) < allowed)


def _assembled(assembly: Assembly, waiting: list[Solution]) -> Assembly:
    """Takes from `waiting` all that can be joined."""
    for index, part in enumerate(waiting):
        if joined := assembly.joining(part):
            del waiting[index]
            return _assembled(joined, waiting)
    return assembly


def _bound(
    scene: MatchedPhotos, assembly: Assembly, others: list[Solution], mapper: GlobalMapper
) -> list[Solution]:
    """One solution, or the parts as they were if the rig does not fit them."""
    taken = np.concatenate([np.zeros(0, np.int64), *(each.images for each in others)])
    images, start = np.setdiff1d(np.arange(len(scene.photo_set)), taken), assembly.registration
    photos = replace(scene, photo_set=start.photo_set).among(images)
    start = replace(
        start, photo_set=photos.photo_set, poses=start.poses.take(images), placed=start.placed[images]
    )
    bound, parts = mapper.solve_from(photos, start), assembly.parts
    if bound is None or not _fits_as_well(bound, parts):
        return [_doubting(part, _NOT_RIGID) for part in parts]
    bound = replace(bound.renumbered(images), classification=parts[0].classification, metric=assembly.metric)
    has_baseline = np.nan_to_num(given_centres(scene.photo_set)[bound.images]).any()
    return [_doubting(bound, _OPEN_SCALE) if has_baseline and not assembly.metric else bound]


def _fits_as_well(bound: Solution, parts: tuple[Solution, ...]) -> bool:
    before_px = np.median(np.concatenate([part.model.errors_px for part in parts]))
    return bool(
        bound.judgement.verdict != "failed"
        and bound.judgement.support >= _AS_GOOD * sum(part.judgement.support for part in parts)
        and np.median(bound.model.errors_px) <= _AS_PRECISE * before_px
    )


def _leaves_cameras_out(photo_set: PhotoSet, solutions: list[Solution]) -> bool:
    if len(solutions) < 2 or not solutions[0].model.photo_set.has_rig:
        return False
    frame, largest = photo_set.frame_index, solutions[0].images
    trusted = (each for each in solutions[1:] if each.judgement.verdict != "failed")
    return any(np.isin(frame[each.images], frame[largest]).mean() > 0.5 for each in trusted)


def _doubting(solution: Solution, reason: Reason) -> Solution:
    return replace(solution, judgement=with_finding(solution.judgement, Finding("doubtful", reason)))
