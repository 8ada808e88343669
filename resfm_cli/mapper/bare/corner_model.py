"""A last resort for a sequence with too little texture: a model of its corners, if that does better."""

from dataclasses import replace
from functools import partial

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.mapper.bare.odometry import Odometry, start_windows
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.second_pass import outgrows
from resfm_cli.mapper.solution import Mapping, Solution, support_of
from resfm_cli.scene.known_poses import has_known_poses
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Reason
from resfm_cli.scene.tracks import Tracks
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.util.arrays import Bools, Floats
from resfm_cli.verdict.agreement import confirms, differ_grossly
from resfm_cli.verdict.judgement import Judgement
from resfm_cli.verdict.support_score import three_view_support
from resfm_cli.verdict.uncertainty import uncertainty_of

_PHOTOS = range(8, 301)
_BARE_MATCHES, _BARE_SHARE = 100, 0.2
_STARTS, _AT_ONCE = 8, 4  # Not the number of threads, on which the model must not depend.
_MOST = 0.8  # Of the photos.
_LEAST_POINTS, _MIN_ANGLE_DEG = 3, 1.0
_ERROR = 0.004  # Of the long side. Corners are found in a reduced photo, so pixels are no measure.


def wants_corners(scene: MatchedPhotos, mapping: Mapping) -> bool:
    photo_set, size = scene.photo_set, len(scene.photo_set)
    if size not in _PHOTOS or len(photo_set.cameras) > 1 or photo_set.cameras[0].spherical:
        return False
    if photo_set.has_rig or has_known_poses(photo_set) or len(mapping.pure_rotation) > size / 2:
        return False
    # Keypoints are no measure, since a large photo's noise gives thousands.
    most_matches = np.zeros(size, np.int64)
    np.maximum.at(most_matches, scene.matches.edges.ravel(), scene.matches.counts.repeat(2))
    if np.mean(most_matches < _BARE_MATCHES) < _BARE_SHARE:
        return False
    best = mapping.solutions[0] if mapping.solutions else None
    return best is None or best.judgement.verdict != "good" or len(best.images) < _MOST * size


def with_corner_model(
    scene: MatchedPhotos, links: Matches, mapping: Mapping, mapper: GlobalMapper
) -> Mapping:
    """`mapping`, unless two starts come to one model of the corners, and that has more support."""
    mapper.progress.start("second opinion")
    blobs = chain_tracks(scene.matches, mapper.options.chaining)
    grow = partial(_grown, scene.photo_set, links, blobs, mapper.seed)
    windows = start_windows(links)[:_STARTS]
    tries: list[Solution] = []
    confirmed: list[Solution] = []
    for at in range(0, len(windows), _AT_ONCE):
        tries += filter(None, mapper.parallel_map(grow, windows[at : at + _AT_ONCE]))
        confirmed = [each for each in tries if any(confirms(other.model, each.model) for other in tries)]
        if any(len(each.images) == len(scene.photo_set) for each in confirmed):
            break
    if not confirmed:
        return mapping
    best = max(confirmed, key=lambda each: each.judgement.support)
    evidence = _together(chain_tracks(links, mapper.options.chaining), blobs)
    if mapping.solutions and not _replaces(best, mapping.solutions[0], evidence, len(scene.photo_set)):
        return mapping
    uncertainty = uncertainty_of(best.model, thinly_linked=False)
    best = replace(best, judgement=replace(best.judgement, uncertainty=uncertainty))
    others = [each for each in mapping.solutions if not np.isin(each.images, best.images).any()]
    return Mapping(
        sorted([best, *others], key=lambda each: -len(each.images)),
        np.setdiff1d(mapping.pure_rotation, best.images),
        [f"The photos have little texture; following corners through them placed {len(best.images)}."],
    )


def _grown(
    photo_set: PhotoSet, links: Matches, blobs: Tracks, seed: int, window: tuple[int, int]
) -> Solution | None:
    """SIFT's blobs drift on bare surfaces, so they join only once the corners have settled."""
    odometry = Odometry(photo_set, links, seed)
    if not odometry.run(*window) or odometry.registration.placed.sum() < _PHOTOS.start:
        return None
    registration, corners, limit_px = odometry.registration, odometry.tracks(), _limit_px(photo_set)
    both = _together(corners, blobs)
    for tracks, slack in ((corners, 2), (corners, 1), (both, 1), (both, 1)):
        options = BundleOptions(loss_scale_px=slack * limit_px / 5, tolerance=1e-4, intrinsics="focal")
        registration = registration.adjusted(*_structure(registration, tracks, slack * limit_px), options)
    model = registration.model(*_structure(registration, both, limit_px))
    counts = np.bincount(model.observations.image, minlength=len(model.poses))
    if counts.min() < _LEAST_POINTS:
        return None
    reason = Reason(
        "bare_scene",
        f"There is little texture, so the photos were placed by corners, some by only {counts.min()} points. "
        "So few cannot show a mistake.",
        "Look at the path in the report. Put textured things in view, and shoot again for a denser model.",
    )
    judgement = Judgement("doubtful", [reason], three_view_support(model))
    return Solution(model, np.flatnonzero(registration.placed), judgement, None)


def _replaces(new: Solution, old: Solution, evidence: Tracks, photo_count: int) -> bool:
    if old.judgement.verdict == "failed":
        return True
    if len(new.images) < len(old.images) and not differ_grossly(new.model, old.model):
        return False
    if old.judgement.verdict == "good" and not outgrows(new, old):
        return False

    def support(solution: Solution) -> float:
        model, tracks = solution.model, evidence.among(solution.images, photo_count)[0]
        return support_of(Registration.of(model), tracks, _limit_px(model.photo_set))

    return support(new) > support(old)


def _structure(registration: Registration, tracks: Tracks, limit_px: float) -> tuple[Tracks, Floats, Bools]:
    seen, structure = registration.triangulated(tracks, limit_px)
    return seen, structure.points, structure.inlier & (structure.angle_deg > _MIN_ANGLE_DEG)[seen.track]


def _limit_px(photo_set: PhotoSet) -> float:
    return float(_ERROR * photo_set.cameras[0].long_side / photo_set.pixel_scale[0])


def _together(first: Tracks, second: Tracks) -> Tracks:
    track = np.append(first.track, first.track_count + second.track)
    return Tracks(np.append(first.image, second.image), track, np.vstack([first.xy, second.xy]))
