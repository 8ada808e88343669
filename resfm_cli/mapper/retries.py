"""Solve a component again in other ways while its model is in doubt, and keep the best."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from resfm_cli.calibration.focal_lengths import estimate_focal_lengths
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import PhotoSet

_RANK = {"failed": 0, "doubtful": 1, "good": 2}
_MOST_EXPLAINED = 0.9


def best_solution(photos: MatchedPhotos, mapper: GlobalMapper, notes: list[str]) -> Solution | None:
    best = mapper.solve(photos)
    for way, other_photos, other_mapper in _other_ways(photos, mapper, best) if mapper.options.retry else ():
        if best and best.judgement.verdict == "good":
            break
        other = other_mapper.solve(other_photos)
        if other and (best is None or _better(other, best)):
            best = other
            notes.append(
                f"The first try at {len(photos.photo_set)} photos was in doubt; solving {way} did better."
            )
    return best


def _better(other: Solution, best: Solution) -> bool:
    """A cleaner verdict does not count when it was won by leaving the trouble out."""
    new, old = other.judgement, best.judgement
    if _RANK[new.verdict] > _RANK[old.verdict]:
        return old.verdict == "failed" or new.explained_matches >= _MOST_EXPLAINED * old.explained_matches
    return new.verdict == old.verdict and new.explained_matches > 1.02 * old.explained_matches


def _other_ways(
    photos: MatchedPhotos, mapper: GlobalMapper, first: Solution | None
) -> Iterator[tuple[str, MatchedPhotos, GlobalMapper]]:
    options, photo_set = mapper.options, photos.photo_set

    def from_pairs(start: PhotoSet) -> MatchedPhotos:
        unknown = [each if each.fixed else replace(each, focal_source="guess") for each in start.cameras]
        found = estimate_focal_lengths(start.with_cameras(unknown), photos.matches, mapper.parallel_map)
        return replace(photos, photo_set=found)

    change = np.log(first.model.photo_set.focal_px / photo_set.focal_px[first.images]) if first else 0
    if first and np.median(np.abs(change)) > 0.1:
        found = _with_found_focal_lengths(photo_set, first)
        yield "with the focal lengths that it found", replace(photos, photo_set=found), mapper
    budget = options.network.observations_per_photo
    longer = replace(
        options.network,
        passes=min(2 * options.network.passes, 100),
        observations_per_photo=budget and 2 * budget,
    )
    again = replace(mapper, seed=mapper.seed + 1, options=replace(options, network=longer))
    strongest = replace(again.options, view_graph=replace(options.view_graph, pairs_per_photo=3))
    yield "from the strongest pairs alone", photos, replace(again, options=strongest)
    yield "with more observations and passes", photos, again
    cameras = photo_set.cameras
    if any(camera.focal_source in ("exif", "database", "flag") for camera in cameras):
        yield "with focal lengths from the pairs", from_pairs(photo_set), again
    if len(cameras) < len(photo_set) and not any(camera.fixed or camera.fisheye for camera in cameras):
        apart = PhotoSet(
            tuple(replace(photo, camera=image) for image, photo in enumerate(photo_set.photos)),
            tuple(replace(photo_set.camera_of(image), lens="") for image in range(len(photo_set))),
        )
        yield "with a camera for each photo", from_pairs(apart), again


def _with_found_focal_lengths(photo_set: PhotoSet, solution: Solution) -> PhotoSet:
    cameras = photo_set.camera_index[solution.images].tolist()
    found = dict(zip(cameras, solution.model.photo_set.focal_px, strict=True))
    return photo_set.with_cameras(
        [
            camera.with_focal(found[index]) if index in found and not camera.fixed else camera
            for index, camera in enumerate(photo_set.cameras)
        ]
    )
