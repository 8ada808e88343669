"""Calls made on spare cores, before their results are wanted."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


class Ahead:
    def __init__(self, threads: int = 0) -> None:
        self._pool = ThreadPoolExecutor(threads) if threads else None
        self._planned: list[tuple[Callable[..., object], tuple[Hashable, ...]]] = []
        self._begun: dict[Hashable, Future[Any]] = {}

    def plan(self, function: Callable[..., object], *arguments: Hashable) -> None:
        if self._pool:
            self._planned.append((function, arguments))

    def begin(self) -> None:
        """The cores are spare from now on."""
        while self._pool and self._planned:
            function, arguments = self._planned.pop()
            self._begun[function, arguments] = self._pool.submit(function, *arguments)

    def call(self, function: Callable[..., Result], *arguments: Hashable) -> Result:
        """The result of the same call if that is under way, or else of making it now."""
        future = self._begun.pop((function, arguments), None)
        return function(*arguments) if future is None or future.cancel() else future.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


NOTHING_AHEAD = Ahead()
