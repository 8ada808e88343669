"""Runs the front end's jobs on a Dask cluster. Photos and features travel as arguments of the tasks."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from resfm_cli.context.cluster import Cluster
from resfm_cli.frontend.tasks import ExtractionJob, MatchJob, Workers, extract, match
from resfm_cli.matching.features import Features
from resfm_cli.matching.verification import Verified
from resfm_cli.scene.photo import Skipped

_PHOTOS_ON_CLUSTER = 512  # The scheduler keeps their features, about 1.2 MB each.


class ClusterWorkers(Workers):
    """`Workers` on the machines of a Dask scheduler. Raises InputError at once if they cannot be used."""

    def __init__(self, address: str) -> None:
        self._cluster = Cluster(address)

    def extract(self, jobs: Iterable[ExtractionJob]) -> Iterator[Features | Skipped]:
        return self._cluster.in_order(self._cluster.submit(extract, job) for job in jobs)

    def match(
        self, jobs: Iterable[MatchJob], features_of: Callable[[int], Features]
    ) -> Iterator[list[Verified]]:
        cluster = self._cluster
        sent = lru_cache(_PHOTOS_ON_CLUSTER)(lambda image: cluster.share(features_of(image)))
        try:
            yield from cluster.in_order(cluster.submit(match, job, [*map(sent, job.images)]) for job in jobs)
        finally:
            sent.cache_clear()

    def close(self) -> None:
        self._cluster.close()
