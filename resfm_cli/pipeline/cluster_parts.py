"""Solve the parts of a long scene on a Dask cluster, and leave to the mapper those that it cannot."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PurePath
from threading import Event
from typing import cast

from resfm_cli.context.cluster import Cluster, ClusterError
from resfm_cli.context.networks import Estimator, LocalNetwork, numpy_weights
from resfm_cli.mapper.global_mapper import GlobalMapper, PartPoses
from resfm_cli.mapper.parts import solve_part
from resfm_cli.network.stored_weights import StoredWeights
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.util.progress import Progress


class ClusterParts:
    """A mapper's `delegate`. It is connected only while it solves."""

    def __init__(self, address: str, network: Estimator, progress: Progress, given_up: Event) -> None:
        self._address, self._network, self._progress, self._given_up = address, network, progress, given_up

    def __call__(self, mapper: GlobalMapper, parts: Iterable[MatchedPhotos]) -> Iterator[PartPoses | None]:
        if self._given_up.is_set():  # Another try would wait as long, or kill more workers.
            return
        if (weights := numpy_weights(self._network)) is None:
            self._give_up("This network runs in torch, and the workers run only the one in numpy.")
            return
        try:
            with closing(Cluster(self._address)) as cluster:
                shared = cluster.share(_portable(mapper, weights))
                yield from cluster.in_order(cluster.submit(solve_part, shared, part) for part in parts)
        except ClusterError as error:
            self._give_up(error.trouble)

    def _give_up(self, why: str) -> None:
        self._given_up.set()
        self._progress.note(f"The scene's parts are solved on this machine instead of the cluster. {why}")


def _portable(mapper: GlobalMapper, weights: StoredWeights) -> GlobalMapper:
    """With the weights themselves, even the shipped ones: a worker's disk may hold others, or none."""
    # Only messages use the path, and Linux cannot unpickle a WindowsPath.
    name, options = cast(Path, PurePath(weights.path)), mapper.options.network
    options = replace(options, weights=options.weights and name)
    network = LocalNetwork(options, weights._replace(path=name))
    return replace(mapper, options=replace(mapper.options, network=options), network=network)
