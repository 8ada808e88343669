"""Solve a long scene in overlapping parts, and join them by the photos that they share.

Along a chain of a thousand photos, one solve for all positions lets the scale collapse. A part is short
enough to keep it.
"""

from dataclasses import replace

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.pose_alignment import align_poses
from resfm_cli.geometry.graphs import adjacency, steps_from
from resfm_cli.geometry.poses import Poses
from resfm_cli.mapper.global_mapper import GlobalMapper, PartPoses
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.util.arrays import Ints
from resfm_cli.util.progress import SILENT

_LONG_STEPS = 30
_LEAST_SHARED = 5


def is_long(photos: MatchedPhotos) -> bool:
    """Many pairs lie between its ends, so that growing it photo by photo would take as many rounds."""
    return bool(_steps_from_an_end(photos.matches.edges, len(photos.photo_set)).max() > _LONG_STEPS)


def solve_in_parts(
    photos: MatchedPhotos, mapper: GlobalMapper, first: Solution | None, part_size: int
) -> Solution | None:
    alone = replace(mapper, parallel_map=map, progress=SILENT, delegate=None)
    parts = overlapping_parts(photos.matches.edges, len(photos.photo_set), part_size)
    found = list(mapper.delegate(alone, map(photos.among, parts))) if mapper.delegate else []
    found += mapper.parallel_map(lambda images: solve_part(alone, photos.among(images)), parts[len(found) :])
    solved = [(images[each[0]], each[1]) for images, each in zip(parts, found, strict=True) if each]
    if not solved:
        return None
    solution = mapper.solve_from(photos, _joined(photos, solved))
    return solution and replace(solution, classification=first.classification if first else None)


def solve_part(mapper: GlobalMapper, part: MatchedPhotos) -> PartPoses | None:
    if (draft := mapper.draft(part)) is None:
        return None
    placed = np.flatnonzero(draft.registration.placed)
    return placed, draft.registration.poses.take(placed)


def overlapping_parts(edges: Ints, size: int, most: int) -> list[Ints]:
    """Halves of halves, down to `most` photos, each with half as many again of the nearest others."""
    graph, parts, waiting = adjacency(edges, size), [], [np.arange(size)]
    while waiting:
        images = waiting.pop()
        if len(images) > most:
            inside = np.column_stack(graph[images][:, images].nonzero())
            order = np.argsort(_steps_from_an_end(inside, len(images)), kind="stable")
            waiting += np.array_split(images[order], 2)
        else:
            nearest = np.argsort(steps_from(edges, size, images), kind="stable")
            parts.append(np.sort(nearest[: len(images) * 3 // 2]))
    return parts


def _steps_from_an_end(edges: Ints, size: int) -> Ints:
    steps = steps_from(edges, size, np.zeros(1, np.int64))
    return steps_from(edges, size, np.array([np.where(steps < size, steps, 0).argmax()]))


def _joined(photos: MatchedPhotos, parts: list[PartPoses]) -> Registration:
    """From the largest part, always by the one that shares most photos. A photo keeps its first pose."""
    joined, placed = Poses.identity(len(photos.photo_set)), np.zeros(len(photos.photo_set), bool)
    while parts:
        ranks = [(int(placed[images].sum()), len(images)) for images, _ in parts]
        images, poses = parts.pop(ranks.index(max(ranks)))
        shared, new = np.flatnonzero(placed[images]), ~placed[images]
        if placed.any():
            if len(shared) < _LEAST_SHARED:
                break
            poses = align_poses(poses.take(shared), joined.take(images[shared])).of_poses(poses)
        joined.rotation[images[new]] = poses.rotation[new]
        joined.translation[images[new]] = poses.translation[new]
        placed[images] = True
    return Registration(photos.photo_set, joined, placed)
