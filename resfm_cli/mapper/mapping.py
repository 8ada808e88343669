"""From matches to models: one for each group of linked photos, tried again when it is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.calibration.focal_lengths import estimate_focal_lengths
from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.mapper.global_mapper import MIN_MODEL_PHOTOS, MatchedPhotos, Solution, solve_group, weights_key
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.tracking.motion import is_pure_rotation
from resfm_cli.util.arrays import Ints, group_indices

_RANK = {"failed": 0, "doubtful": 1, "good": 2}
_TURNED_PX = 1.5  # A pure rotation explains a panorama's matches to within this.
_MOST_PLACED = 0.9


@dataclass(frozen=True)
class Mapping:
    solutions: list[Solution]  # Largest first, with photos numbered as in the whole photo set.
    turned: Ints  # The photos of groups that were taken from one spot.
    notes: list[str]


def map_scene(scene: MatchedPhotos, run: Run, network: Estimator) -> Mapping:
    inputs = ("mapping", scene, run.options, weights_key(run))
    return run.cached(inputs, lambda: _map_scene(scene, run, network))


def with_focal_lengths(scene: MatchedPhotos, run: Run) -> MatchedPhotos:
    run.progress.start("view graph")
    return replace(scene, photo_set=estimate_focal_lengths(scene.photo_set, scene.matches, run.threads))


def _map_scene(scene: MatchedPhotos, run: Run, network: Estimator) -> Mapping:
    scene = with_focal_lengths(scene, run)
    solutions, turned = [], np.zeros(0, np.int64)
    notes: list[str] = []
    waiting = _linked_groups(scene, np.arange(len(scene.photo_set)))
    while waiting:
        images = waiting.pop(0)
        group = scene.among(images)
        if is_pure_rotation(group.photo_set, group.matches, _TURNED_PX):
            turned = np.append(turned, images)
        elif solution := _best_solution(group, run, network, notes):
            read = solution.reading.observations
            reading = replace(solution.reading, observations=replace(read, image=images[read.image]))
            solutions.append(replace(solution, images=images[solution.images], reading=reading))
            waiting += _linked_groups(scene, np.delete(images, solution.images))
    return Mapping(sorted(solutions, key=lambda solution: -len(solution.images)), turned, notes)


def _linked_groups(scene: MatchedPhotos, images: Ints) -> list[Ints]:
    if len(images) < MIN_MODEL_PHOTOS:
        return []
    groups = group_indices(connected_components(scene.matches.among(images).edges, len(images)))
    return [images[members] for _, members in groups if len(members) >= MIN_MODEL_PHOTOS]


def _best_solution(group: MatchedPhotos, run: Run, network: Estimator, notes: list[str]) -> Solution | None:
    best = solve_group(group, run, network)
    for way, other_group, other_run in _other_ways(group, run, best) if run.options.retry else ():
        if best and best.judgement.verdict == "good":
            break
        other = solve_group(other_group, other_run, network)
        if other and (best is None or _better(other, best)):
            best = other
            notes.append(
                f"The first try at {len(group.photo_set)} photos was in doubt; solving {way} did better."
            )
    return best


def _better(other: Solution, best: Solution) -> bool:
    """A cleaner verdict does not count when it was won by leaving the trouble out."""
    new, old = other.judgement, best.judgement
    if _RANK[new.verdict] > _RANK[old.verdict]:
        return old.verdict == "failed" or new.explained_matches >= _MOST_PLACED * old.explained_matches
    return new.verdict == old.verdict and new.explained_matches > 1.02 * old.explained_matches


def _other_ways(
    group: MatchedPhotos, run: Run, first: Solution | None
) -> Iterator[tuple[str, MatchedPhotos, Run]]:
    options = run.options
    if (
        first
        and np.median(np.abs(np.log(first.model.photo_set.focal_px / group.photo_set.focal_px[first.images])))
        > 0.1
    ):
        found = _with_found_focal_lengths(group.photo_set, first)
        yield "with the focal lengths that it found", replace(group, photo_set=found), run
    budget = options.network.observations_per_photo
    longer = replace(
        options.network,
        passes=min(2 * options.network.passes, 100),
        observations_per_photo=budget and 2 * budget,
    )
    again = replace(run, seed=run.seed + 1, options=replace(options, network=longer))
    strongest = replace(options.view_graph, pairs_per_photo=3)
    yield (
        "from the strongest pairs alone",
        group,
        replace(again, options=replace(again.options, view_graph=strongest)),
    )
    yield "with more observations and passes", group, again
    photo_set = group.photo_set
    if any(camera.focal_source in ("exif", "database", "flag") for camera in photo_set.cameras):
        yield (
            "with focal lengths from the pairs",
            with_focal_lengths(replace(group, photo_set=_unknown(photo_set)), run),
            again,
        )
    if len(photo_set.cameras) < len(photo_set) and not any(
        camera.fixed or camera.fisheye for camera in photo_set.cameras
    ):
        photos = tuple(replace(photo, camera=image) for image, photo in enumerate(photo_set.photos))
        apart = PhotoSet(
            photos, tuple(replace(photo_set.camera_of(image), lens="") for image in range(len(photo_set)))
        )
        yield (
            "with a camera for each photo",
            with_focal_lengths(replace(group, photo_set=_unknown(apart)), run),
            again,
        )


def _with_found_focal_lengths(photo_set: PhotoSet, solution: Solution) -> PhotoSet:
    found = dict(
        zip(photo_set.camera_index[solution.images].tolist(), solution.model.photo_set.focal_px, strict=True)
    )
    return photo_set.with_cameras(
        [
            camera.with_focal(found[index]) if index in found and not camera.fixed else camera
            for index, camera in enumerate(photo_set.cameras)
        ]
    )


def _unknown(photo_set: PhotoSet) -> PhotoSet:
    return photo_set.with_cameras(
        [camera if camera.fixed else replace(camera, focal_source="guess") for camera in photo_set.cameras]
    )
