"""Solve a component again in independent ways while its model is in doubt, and let the evidence choose."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from resfm_cli.calibration.sharing import may_split, with_own_focals
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.parts import is_long, solve_in_parts
from resfm_cli.mapper.restarts import with_found_lenses
from resfm_cli.mapper.solution import Solution
from resfm_cli.mapper.unfolding import unfolded
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.progress import SILENT
from resfm_cli.verdict.agreement import agree, disagreement, unconfirmed
from resfm_cli.verdict.judgement import with_doubts_of, with_finding

_STARTS = (0.6, 2.4, 1.2)  # Focal lengths in long sides, of which one is near enough to any lens.
_ZOOM_START, _LONG_FOCAL = 1.2, 3.0
_ALL_WAYS_UP_TO_PHOTOS, _WAYS_OF_LARGE_SCENES = 300, 4
_PART_SIZES = (128, 300)  # Over twice apart, so that the cuts differ.
_AT_ONCE = 2  # Not the number of threads, on which the model must not depend.
_CLEAN_SHARE = 0.97  # Of the verified matches. A model that explains fewer gets a second opinion.
_CLEARLY_BETTER, _RIVAL = 1.01, 0.97  # Ratios of support.
_FEW = 0.15  # Of the photos. With more outvoted, the rest are no better witnesses.
_ZOOM_DISCOUNT = 0.98
_DOUBT_DISCOUNT = {"good": 1.0, "doubtful": 0.9, "failed": 0.3}


class Opinion(NamedTuple):
    way: str
    solve: Callable[[], Solution | None]
    parallel: bool = False  # It can keep every core busy by itself.


def best_solution(photos: MatchedPhotos, mapper: GlobalMapper, notes: list[str]) -> Solution | None:
    best = mapper.solve(photos)
    if not mapper.options.retry or (best and _beyond_doubt(best, photos)):
        return best
    mapper.progress.start("second opinion")
    solutions, best_way = [best] if best else [], ""
    opinions = _opinions(photos, replace(mapper, progress=SILENT), lambda: best)
    if len(photos.photo_set) > _ALL_WAYS_UP_TO_PHOTOS:
        opinions = islice(opinions, _WAYS_OF_LARGE_SCENES)
    while batch := list(islice(opinions, _AT_ONCE)):
        spread: ParallelMap = map if any(each.parallel for each in batch) else mapper.parallel_map
        for opinion, other in zip(batch, spread(lambda each: each.solve(), batch), strict=True):
            mapper.progress.advance()
            solutions += [other] if other else []
            if other and (best is None or _merit(other) > _CLEARLY_BETTER * _merit(best)):
                best, best_way = other, opinion.way
        if best and (
            _confirmed(best, solutions) or (mapper.brief and best.wants_matches(len(photos.photo_set)))
        ):
            break
    if best is None:
        return None
    if 0 < len(best.judgement.outvoted) <= _FEW * len(best.images):
        found = with_found_lenses(photos.photo_set, best.model.photo_set, best.images)
        mended = mapper.register_outvoted(replace(photos, photo_set=found), best)
        if mended and _mends(mended, best):
            # The tries that share the mistake are no rivals.
            solutions = [mended, *(each for each in solutions if not agree(each.model, best.model))]
            best, best_way = mended, "with the contradicted photos placed again"
    if best_way:
        notes.append(
            f"The first try at {len(photos.photo_set)} photos was in doubt; solving {best_way} did better."
        )
    rivals = [each.model for each in solutions if each is not best and _is_rival(each, best)]
    # Of many tries at one folded model, one may slip under a threshold by chance.
    judgement = with_doubts_of(best.judgement, [each.judgement for each in _equals(best, solutions)])
    finding, others = disagreement(best.model, rivals), [each.model for each in solutions if each is not best]
    if judgement.fragile and len(others) > _AT_ONCE:
        finding = finding or unconfirmed(best.model, others)
    best = replace(best, judgement=with_finding(judgement, finding))
    if best.judgement.may_be_folded:
        return unfolded(photos, best, replace(mapper, progress=SILENT)) or best
    return best


def _beyond_doubt(solution: Solution, photos: MatchedPhotos) -> bool:
    judgement = solution.judgement
    return (
        judgement.verdict == "good"
        and not (judgement.fragile or _may_hide_zoom(solution))
        and len(solution.images) >= 0.95 * len(photos.photo_set)
        and judgement.explained_share >= _CLEAN_SHARE
    )


def _merit(solution: Solution) -> float:
    """Focal lengths of their own let photos fit a little better anywhere, so they must earn more."""
    zooms = any(camera.choice.body for camera in solution.model.photo_set.cameras)
    return (
        solution.judgement.support
        * _DOUBT_DISCOUNT[solution.judgement.verdict]
        * (_ZOOM_DISCOUNT if zooms else 1)
    )


def _mends(new: Solution, old: Solution) -> bool:
    fewer = len(new.judgement.outvoted) < len(old.judgement.outvoted)
    return fewer and len(new.images) >= len(old.images) and _merit(new) > _merit(old)


def _is_rival(other: Solution, best: Solution) -> bool:
    return _merit(other) >= _RIVAL * _merit(best)


def _equals(best: Solution, solutions: list[Solution]) -> list[Solution]:
    """The others that are the same model."""
    close = [each for each in solutions if each.judgement.support >= _RIVAL * best.judgement.support]
    return [each for each in close if each is not best and agree(best.model, each.model)]


def _confirmed(best: Solution, solutions: list[Solution]) -> bool:
    """Another way came to the same model: once if it is good, and twice if it is not."""
    return len(_equals(best, solutions)) >= (1 if best.judgement.verdict == "good" else 2)


def _opinions(
    photos: MatchedPhotos, threaded: GlobalMapper, best: Callable[[], Solution | None]
) -> Iterator[Opinion]:
    """Each is made when it is wanted, so that it can start from the `best` solution so far."""
    mapper = replace(threaded, parallel_map=map)
    options, photo_set = mapper.options, photos.photo_set
    budget = options.network.observations_per_photo
    longer = replace(
        options.network,
        passes=min(2 * options.network.passes, 100),
        observations_per_photo=budget and 2 * budget,
    )
    again = replace(mapper, seed=mapper.seed + 1, options=replace(options, network=longer))

    def found() -> PhotoSet:
        solution = best()
        return (
            with_found_lenses(photo_set, solution.model.photo_set, solution.images) if solution else photo_set
        )

    def opinion(way: str, solver: GlobalMapper, start: PhotoSet) -> Opinion:
        return Opinion(way, lambda: solver.solve(replace(photos, photo_set=start)))

    def grown(rank: int) -> Opinion:
        solution, start = best(), replace(photos, photo_set=found())
        return Opinion("photo by photo", lambda: mapper.solve_incrementally(start, solution, rank))

    def in_parts(size: int) -> Opinion:
        solution, start = best(), replace(photos, photo_set=found())
        return Opinion(
            "in overlapping parts", lambda: solve_in_parts(start, threaded, solution, size), parallel=True
        )

    def from_focal(start: PhotoSet, focal: float) -> PhotoSet:
        cameras = [each.with_focal(focal * each.long_side, "guess") for each in start.cameras]
        return start.with_cameras([each.choosing(prior_focal_px=None) for each in cameras])

    # With many cameras, each has its own estimate, and one start for all would be worse.
    open_focal = len(photo_set.cameras) <= max(len(photo_set) // 3, 1) and not any(
        camera.fixed or camera.focal_source == "flag" for camera in photo_set.cameras
    )
    zooming = opinion(
        "with a focal length for each photo", mapper, from_focal(with_own_focals(photo_set), _ZOOM_START)
    )
    may_zoom = open_focal and all(map(may_split, photo_set.cameras))
    zoom_first = may_zoom and ((first := best()) is None or _may_hide_zoom(first))
    yield from [zooming] * zoom_first
    long = len(photo_set) > _ALL_WAYS_UP_TO_PHOTOS and is_long(photos)
    yield from map(in_parts, _PART_SIZES) if long else [grown(0)]
    yield opinion("from the strongest pairs alone", replace(again, strongest_only=True), found())
    yield opinion("with more observations and passes", again, found())
    yield from [] if long else [grown(3)]
    for focal in _STARTS if open_focal else ():
        yield opinion("from another focal length", mapper, from_focal(photo_set, focal))
    yield from [zooming] * (may_zoom and not zoom_first)


def _may_hide_zoom(solution: Solution) -> bool:
    """One very long lens that moves to and fro looks much like a shorter one that zooms."""
    cameras = solution.model.photo_set.cameras
    return all(
        each.focal_px > _LONG_FOCAL * each.long_side and not each.choice.prior_focal_px
        for each in cameras
        if not each.fixed
    ) and not any(each.fixed for each in cameras)
