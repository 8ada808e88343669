"""From verified matches to relative poses and averaged rotations."""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.relative_pose import fit_relative_poses
from resfm_cli.estimators.rotation_averaging import average_rotations, disagreement_deg, refine_rotations
from resfm_cli.geometry.poses import transposed
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.tracking.options import ViewGraphOptions
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.util.arrays import Floats, Ints
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.progress import SILENT, Progress

_UNCALIBRATED_SLACK = 2.5
_SKELETON_PAIRS_PER_PHOTO = 3
_NEARLY_AS_MANY = 0.9
_THOROUGH_UP_TO = 4000  # Pairs. Beyond them RANSAC would be half of the mapper's time.
_SEARCHES_IN_A_TASK, _REFINEMENTS_IN_A_TASK = 12, 48
_MANY_TASKS = 64  # Beyond this they grow, to four times their size.


class _Link(NamedTuple):
    """A pair with its relative pose."""

    inliers: PairMatches
    strength: int  # The inliers without any slack.
    rotation: Floats
    baseline: Floats
    parallax_px: float


@dataclass(frozen=True)
class _Fitter:
    photo_set: PhotoSet
    matches: Matches
    options: ViewGraphOptions
    slack: float
    parallel_map: ParallelMap
    seed: int
    thorough: bool

    def fit(self, pairs: Ints, rotation: Floats | None = None) -> dict[int, _Link]:
        """By RANSAC, or from the photos' averaged `rotation`."""
        limit_px, edges = self.options.max_error_px, self.matches.edges

        def task(indices: Ints) -> list[_Link]:
            block = Matches(self.matches.keypoints, [self.matches.pairs[index] for index in indices])
            first, second = edges[indices].T
            starts = None if rotation is None else rotation[second] @ transposed(rotation[first])
            poses = fit_relative_poses(
                self.photo_set, block, limit_px, starts, self.seed, thorough=self.thorough
            )
            return [
                _Link(
                    pair.keeping(pose.errors_px < limit_px * self.slack),
                    int(np.count_nonzero(pose.errors_px < limit_px)),
                    pose.rotation,
                    pose.baseline,
                    pose.parallax_px,
                )
                for pair, pose in zip(block.pairs, poses, strict=True)
            ]

        size = _SEARCHES_IN_A_TASK if rotation is None else _REFINEMENTS_IN_A_TASK
        size *= int(np.clip(len(pairs) // (size * _MANY_TASKS), 1, 4))
        tasks = (pairs[start : start + size] for start in range(0, len(pairs), size))
        return dict(zip(pairs.tolist(), chain.from_iterable(self.parallel_map(task, tasks)), strict=True))

    def graph(self, links: dict[int, _Link]) -> tuple[Ints, Ints, Floats, Ints]:
        """The pairs with enough inliers, their edges, their relative rotations and their strength."""
        enough = [
            index
            for index in sorted(links)
            if len(links[index].inliers.keypoints) >= self.options.min_matches
        ]
        pairs, relative = np.array(enough, np.int64), np.array([links[index].rotation for index in enough])
        strength = np.array([links[index].strength for index in enough])
        return pairs, self.matches.edges[pairs], relative.reshape(-1, 3, 3), strength


def build_view_graph(
    photo_set: PhotoSet,
    matches: Matches,
    options: ViewGraphOptions,
    *,
    parallel_map: ParallelMap = map,
    seed: int = 0,
    progress: Progress = SILENT,
) -> ViewGraph:
    slack = 1.0 if all(camera.fixed for camera in photo_set.cameras) else _UNCALIBRATED_SLACK
    chosen = choose_pairs(matches.edges, matches.counts, len(photo_set), options.pairs_per_photo)
    fitter = _Fitter(photo_set, matches, options, slack, parallel_map, seed, len(chosen) <= _THOROUGH_UP_TO)
    progress.start("view graph", len(chosen))
    links = _links(fitter, chosen, progress)
    pairs, edges, relative, strength = fitter.graph(links)
    rotation, limit_deg = np.tile(np.eye(3), (len(photo_set), 1, 1)), options.max_disagreement_deg * slack
    if len(pairs):
        rotation = average_rotations(edges, relative, strength, len(photo_set))
        # A view of a plane has two relative poses. Give the one that the other pairs suggest a chance.
        disagreeing = pairs[disagreement_deg(edges, relative, rotation) > limit_deg / 2]
        for index, link in fitter.fit(disagreeing, rotation).items():
            if link.strength >= max(_NEARLY_AS_MANY * links[index].strength, options.min_matches):
                links[index] = link
        pairs, edges, relative, strength = fitter.graph(links)
        rotation = refine_rotations(edges, relative, strength, rotation, (3, 2, 2))
    kept = [links[index] for index in pairs]
    return ViewGraph(
        photo_set=photo_set,
        matches=Matches(matches.keypoints, [link.inliers for link in kept]),
        relative_rotation=relative,
        baseline=np.array([link.baseline for link in kept]).reshape(-1, 3),
        parallax_px=np.array([link.parallax_px for link in kept]),
        agrees=disagreement_deg(edges, relative, rotation) < limit_deg,
        rotation=rotation,
    )


def _links(fitter: _Fitter, chosen: Ints, progress: Progress) -> dict[int, _Link]:
    """RANSAC for a skeleton of the graph, whose rotations start the other pairs, and where those fail."""
    matches, size = fitter.matches, len(fitter.photo_set)
    counts = matches.counts
    skeleton = chosen[choose_pairs(matches.edges[chosen], counts[chosen], size, _SKELETON_PAIRS_PER_PHOTO)]
    links, rest = fitter.fit(skeleton), np.setdiff1d(chosen, skeleton)
    progress.advance(len(skeleton))
    pairs, edges, relative, strength = fitter.graph(links)
    if len(rest) and len(pairs):
        # Verified matches nearly all fit. Those of a tracks file may not, however right the pose.
        low, high = np.quantile(strength / counts[pairs], (0.1, 0.75))
        enough = _NEARLY_AS_MANY * (high if fitter.thorough else max(low, high * 2 / 3)) * counts
        refined = fitter.fit(rest, average_rotations(edges, relative, strength, size))
        links |= {index: link for index, link in refined.items() if link.strength >= enough[index]}
    links |= fitter.fit(np.setdiff1d(rest, list(links)))
    progress.advance(len(rest))
    return links
