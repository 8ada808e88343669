"""Prefetching: `plan` the calls, `begin` them once cores are spare, and `call` for each result."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_SKIPPED = object()


class Prefetcher:
    def __init__(self, threads: int = 0, most_bytes: int = 120 << 20) -> None:
        """Prefetching stops once the results' `nbytes` add up to `most_bytes`."""
        self._most_bytes = most_bytes
        self._sizes: list[int] = []  # Threads may append to a list, but not add to a number.
        self._pool = ThreadPoolExecutor(threads) if threads else None
        self._planned: list[tuple[Callable[..., object], tuple[Hashable, ...]]] = []
        self._futures: dict[Hashable, Future[Any]] = {}

    def plan(self, function: Callable[..., object], *arguments: Hashable) -> None:
        if self._pool:
            self._planned.append((function, arguments))

    def begin(self) -> None:
        """The cores are spare from now on."""
        while self._pool and self._planned:
            function, arguments = self._planned.pop()
            self._futures[function, arguments] = self._pool.submit(self._prefetch, function, arguments)

    def call(self, function: Callable[..., Result], *arguments: Hashable) -> Result:
        """The result of the same call if that is under way, or else of making it now."""
        future = self._futures.pop((function, arguments), None)
        if future is None or future.cancel() or future.result() is _SKIPPED:
            return function(*arguments)
        return future.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _prefetch(self, function: Callable[..., object], arguments: tuple[Hashable, ...]) -> object:
        if sum(self._sizes) >= self._most_bytes:
            return _SKIPPED
        result = function(*arguments)
        self._sizes.append(getattr(result, "nbytes", 0))
        return result


NO_PREFETCH = Prefetcher()
