"""Give the mapper a run's threads, cache and cluster, of which it knows nothing itself."""

import hashlib
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from threading import Lock

from resfm_cli.context.networks import Estimator, LocalNetwork
from resfm_cli.context.runtime import Run
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.mapping import map_scene
from resfm_cli.mapper.posed_mapping import map_among_poses
from resfm_cli.mapper.solution import Mapping
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.scene.known_poses import has_known_poses
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import Progress


def mapper_of(run: Run, network: Estimator) -> GlobalMapper:
    return GlobalMapper(
        run.options, network, run.seed, partial(in_threads, threads=run.threads), run.progress
    )


def cached_mapping(scene: MatchedPhotos, run: Run, network: Estimator, brief: bool = False) -> Mapping:
    weights = _weights_hash(run.options.network)
    mapper = replace(mapper_of(run, _CachedNetwork(network, run, weights)), brief=brief)
    if run.mapping_cluster:  # It changes no result, and so is not part of the key.
        from resfm_cli.pipeline.cluster_parts import ClusterParts

        parts = ClusterParts(run.mapping_cluster, network, run.progress, run.cluster_given_up)
        mapper = replace(mapper, delegate=parts)
    solve = map_scene
    if has_known_poses(scene.photo_set):  # They are part of the photos, and so of the key.
        solve = map_among_poses
        run.prefetcher.begin()
    return run.cached(("mapping", scene, run.options, weights, brief), lambda: solve(scene, mapper))


class _CachedNetwork:
    """The paper's network takes minutes, which an interrupted run should not lose."""

    def __init__(self, network: Estimator, run: Run, weights_hash: str) -> None:
        self._network, self._run, self._weights_hash = network, run, weights_hash
        self._device: str | None = None
        # Second opinions ask from several threads, and torch's process answers one at a time.
        self._turn: AbstractContextManager[object] = (
            nullcontext() if isinstance(network, LocalNetwork) else Lock()
        )

    def start(self) -> object:
        return self._network.start()

    def device(self) -> str:
        return self._device or self._network.device()

    def estimate(self, problem: Problem, options: NetworkOptions, progress: Progress) -> Estimate:
        self._run.prefetcher.begin()  # From here on the mapper leaves cores idle.
        with self._turn:
            estimate, self._device = self._run.cached(
                ("network", problem, options, self._weights_hash),
                lambda: (self._network.estimate(problem, options, progress), self._network.device()),
            )
        return estimate

    def close(self) -> None:
        self._network.close()


def _weights_hash(options: NetworkOptions) -> str:
    try:
        with options.weights_file.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""  # Opening the network says what is wrong with the file.
