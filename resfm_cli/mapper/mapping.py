"""From matches to models: one for each connected component, and for the photos that it leaves over."""

from dataclasses import replace

import numpy as np

from resfm_cli.calibration.focal_lengths import estimate_focal_lengths
from resfm_cli.calibration.self_calibration import with_focal_priors
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.rigs import bind_rigs, without_rigs
from resfm_cli.mapper.second_opinions import best_solution
from resfm_cli.mapper.solution import MIN_MODEL_PHOTOS, Mapping
from resfm_cli.mapper.two_views import solve_two_views
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.tracking.motion import is_pure_rotation
from resfm_cli.util.arrays import Ints, group_indices

_PURE_ROTATION_PX = 1.5  # A pure rotation explains a panorama's matches to within this.


def map_scene(scene: MatchedPhotos, mapper: GlobalMapper) -> Mapping:
    scene = with_focal_lengths(replace(scene, photo_set=with_focal_priors(scene.photo_set)), mapper)
    if scene.photo_set.has_rig:
        return bind_rigs(scene, _map_components(without_rigs(scene), mapper), mapper)
    return _map_components(scene, mapper)


def _map_components(scene: MatchedPhotos, mapper: GlobalMapper) -> Mapping:
    solutions, pure_rotation = [], np.zeros(0, np.int64)
    notes: list[str] = []
    # Two photos are a model only as the whole input. Among more, a stray pair may well be a false one.
    only_pair = len(scene.photo_set) == 2 and bool(scene.matches.pairs)
    waiting = [np.arange(2)] if only_pair else _components(scene, np.arange(len(scene.photo_set)))
    while waiting:
        images = waiting.pop(0)
        photos = scene.among(images)
        if is_pure_rotation(photos.photo_set, photos.matches, _PURE_ROTATION_PX):
            pure_rotation = np.append(pure_rotation, images)
        elif (
            solution := solve_two_views(photos, mapper) if only_pair else best_solution(photos, mapper, notes)
        ):
            solutions.append(solution.renumbered(images))
            waiting += _components(scene, np.delete(images, solution.images))
    return Mapping(sorted(solutions, key=lambda solution: -len(solution.images)), pure_rotation, notes)


def with_focal_lengths(scene: MatchedPhotos, mapper: GlobalMapper) -> MatchedPhotos:
    mapper.progress.start("view graph")
    return replace(
        scene, photo_set=estimate_focal_lengths(scene.photo_set, scene.matches, mapper.parallel_map)
    )


def _components(scene: MatchedPhotos, images: Ints) -> list[Ints]:
    if len(images) < MIN_MODEL_PHOTOS:
        return []
    groups = group_indices(connected_components(scene.matches.among(images).edges, len(images)))
    return [images[members] for _, members in groups if len(members) >= MIN_MODEL_PHOTOS]
