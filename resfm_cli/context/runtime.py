"""What a run holds while it lasts: its threads, its cache, and a clock on its stages."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from threading import Event
from typing import TypeVar

from threadpoolctl import threadpool_limits

from resfm_cli.cache.records import from_arrays, to_arrays
from resfm_cli.cache.store import Cache, cache_key
from resfm_cli.context.options import Options
from resfm_cli.util.parallel import ParallelMap, in_threads
from resfm_cli.util.prefetch import NO_PREFETCH, Prefetcher
from resfm_cli.util.progress import SILENT, Progress
from resfm_cli.util.shipped import code_version

Result = TypeVar("Result")


class Clock(Progress):
    """Passes progress on, and adds up the seconds of each stage and the notes."""

    def __init__(self, listener: Progress | None) -> None:
        self._listener = listener or SILENT
        self._seconds: dict[str, float] = {}
        self._stage, self._since = "reading", time.perf_counter()
        self.notes: list[str] = []

    def start(self, stage: str, total: int | None = None) -> None:
        self._seconds, self._stage, self._since = self.seconds(), stage, time.perf_counter()
        self._listener.start(stage, total)

    def advance(self, steps: int = 1) -> None:
        self._listener.advance(steps)

    def note(self, message: str) -> None:
        if message not in self.notes:  # A second pass meets what the first one did.
            self.notes.append(message)
            self._listener.note(message)

    def seconds(self) -> dict[str, float]:
        running = self._seconds.get(self._stage, 0.0) + time.perf_counter() - self._since
        return self._seconds | {self._stage: running}


@dataclass(frozen=True)
class Run:
    options: Options
    seed: int
    threads: int
    cache: Cache
    progress: Progress
    prefetcher: Prefetcher = NO_PREFETCH
    mapping_cluster: str | None = None  # The Dask scheduler for the parts of a long scene.
    cluster_given_up: Event = field(default_factory=Event)  # Once, for all passes.

    @property
    def parallel_map(self) -> ParallelMap:
        return partial(in_threads, threads=self.threads)

    def cached(self, inputs: tuple[object, ...], compute: Callable[[], Result]) -> Result:
        """The result from the cache if these inputs have been seen, else computed and stored."""
        key = cache_key(code_version(), self.seed, inputs)
        if stored := self.cache.get(key):
            return from_arrays(stored)
        result = compute()
        self.cache.put(key, to_arrays(result))
        return result


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """We run one task on each core. Pools inside the tasks would only fight over them."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401  Brings a BLAS of its own, which must be loaded to be limited.

    with threadpool_limits(1):
        yield
