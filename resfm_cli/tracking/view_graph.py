"""From verified matches to relative poses and averaged rotations."""

import numpy as np

from resfm_cli.estimators.relative_pose import RelativePose, fit_relative_pose
from resfm_cli.estimators.rotation_averaging import average_rotations, disagreement_deg, refine_rotations
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.tracking.options import ViewGraphOptions
from resfm_cli.tracking.pair_budget import choose_pairs
from resfm_cli.util.arrays import Floats
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.progress import SILENT, Progress

_UNCALIBRATED_SLACK = 2.5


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

    def fit(pair: PairMatches, start: Floats | None = None) -> RelativePose:
        return fit_relative_pose(photo_set, matches, pair, options.max_error_px, start, seed)

    def inliers(pair: PairMatches, pose: RelativePose) -> PairMatches:
        return pair._replace(
            keypoints=pair.keypoints.compress(pose.errors_px < options.max_error_px * slack, 0)
        )

    chosen = choose_pairs(matches.edges, matches.counts, len(photo_set), options.pairs_per_photo)
    candidates = [matches.pairs[index] for index in chosen]
    progress.start("view graph", len(candidates))
    pairs, poses = [], []
    for pair, pose in zip(candidates, parallel_map(fit, candidates), strict=True):
        progress.advance()
        if np.count_nonzero(pose.errors_px < options.max_error_px * slack) >= options.min_matches:
            pairs.append(pair)
            poses.append(pose)

    edges = Matches(matches.keypoints, pairs).edges
    strength = np.array([np.sum(pose.errors_px < options.max_error_px) for pose in poses])
    relative = np.array([pose.rotation for pose in poses]).reshape(-1, 3, 3)
    rotation = np.tile(np.eye(3), (len(photo_set), 1, 1))
    limit_deg = options.max_disagreement_deg * slack
    if pairs:
        rotation = average_rotations(edges, relative, strength, len(photo_set))
        # A view of a plane has two relative poses. Give the one that the other pairs suggest a chance.
        for index in np.flatnonzero(disagreement_deg(edges, relative, rotation) > limit_deg / 2):
            pose = fit(pairs[index], rotation[edges[index, 1]] @ rotation[edges[index, 0]].T)
            if np.sum(pose.errors_px < options.max_error_px) >= max(
                0.9 * strength[index], options.min_matches
            ):
                poses[index], relative[index] = pose, pose.rotation
        rotation = refine_rotations(edges, relative, strength, rotation, (3, 2, 2))
    return ViewGraph(
        photo_set=photo_set,
        matches=Matches(matches.keypoints, list(map(inliers, pairs, poses))),
        relative_rotation=relative,
        baseline=np.array([pose.baseline for pose in poses]).reshape(-1, 3),
        parallax_px=np.array([pose.parallax_px for pose in poses]),
        agrees=disagreement_deg(edges, relative, rotation) < limit_deg,
        rotation=rotation,
    )
