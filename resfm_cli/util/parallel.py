"""Ordered maps over threads. The heavy calls of every stage release the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# What an algorithm is given for its independent tasks: the built-in `map`, or one over threads.
ParallelMap = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# New threads start without it, so work that is already spread over the cores is not spread again.
_spare: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("spare_cores", default=None)


def in_threads(function: Callable[[Task], Result], tasks: Iterable[Task], threads: int) -> Iterator[Result]:
    """Yield results in order, prefetching only a few tasks so that memory stays bounded."""
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) >= 3 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def spare_cores(count: int) -> Iterator[None]:
    """Within this, `on_spare_cores` in the calling thread gets this many helpers, as BLAS would."""
    with ThreadPoolExecutor(max(count, 1)) as pool:
        token = _spare.set((pool, count) if count else None)
        try:
            yield
        finally:
            _spare.reset(token)


def on_spare_cores(function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """The results of short tasks, in order.

    The caller works too, and never waits for a helper to start. So a task may call this in turn, and gets the
    helpers that have run out of work.
    """
    waiting = deque(enumerate(partial(function, task) for task in tasks))
    if len(waiting) < 2 or (spare := _spare.get()) is None:
        return [call() for _, call in waiting]
    results: dict[int, Result] = {}

    # A cancelled request stays queued while the helpers are busy, so this holds only what ends up empty.
    def work() -> None:
        while True:
            try:
                number, call = waiting.popleft()
            except IndexError:
                return
            results[number] = call()

    helpers = [spare[0].submit(copy_context().run, work) for _ in range(min(spare[1], len(waiting) - 1))]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results.pop(number) for number in range(len(results))]


def side_by_side(*calls: Callable[[], Any]) -> list[Any]:
    """Give the longest first: the caller makes that one, and the helpers join it when they are done."""
    return on_spare_cores(lambda call: call(), calls)
