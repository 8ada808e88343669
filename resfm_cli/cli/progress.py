"""Progress as a bar on a terminal, as plain lines in a log, and through tqdm in training."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from resfm_cli.cli.terminal import plain, say
from resfm_cli.util.progress import Progress

_SECONDS_BETWEEN_LINES = 10


class _Notes(Progress):
    def note(self, message: str) -> None:
        say(message)


class _Lines(_Notes):
    def __init__(self) -> None:
        self._stage, self._done, self._said = "", 0, 0.0
        self._total: int | None = None

    def start(self, stage: str, total: int | None = None) -> None:
        if stage != self._stage or total:
            say(f"{stage}: {total:,} to do" if total else stage)
        self._stage, self._total, self._done, self._said = stage, total, 0, time.monotonic()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if time.monotonic() - self._said > _SECONDS_BETWEEN_LINES:
            self._said = time.monotonic()
            say(f"{self._stage}: {self._done:,}" + (f" of {self._total:,}" if self._total else " done"))


class _Bar(Progress):
    def __init__(self, display: Any) -> None:
        self._display, self._task = display, display.add_task("starting", total=None)

    def start(self, stage: str, total: int | None = None) -> None:
        self._display.remove_task(self._task)
        self._task = self._display.add_task(stage, total=total)

    def advance(self, steps: int = 1) -> None:
        self._display.advance(self._task, steps)

    def note(self, message: str) -> None:
        self._display.console.print(
            plain(message), markup=False, emoji=False, highlight=False, soft_wrap=True
        )


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Progress]:
    if quiet or not sys.stderr.isatty():
        yield _Notes() if quiet else _Lines()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description:<11}"),
        bars.BarColumn(),
        bars.TaskProgressColumn("{task.completed:,.0f} of {task.total:,.0f}"),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=5
    ) as display:
        yield _Bar(display)


class _Training(Progress):
    def __init__(self) -> None:
        self.bar: Any = None

    def start(self, stage: str, total: int | None = None) -> None:
        from tqdm import tqdm

        if self.bar is not None:
            self.bar.close()
        self.bar = tqdm(
            desc=stage, total=total, mininterval=0.2 if sys.stderr.isatty() else _SECONDS_BETWEEN_LINES
        )

    def advance(self, steps: int = 1) -> None:
        self.bar.update(steps)

    def note(self, message: str) -> None:
        self.bar.write(plain(message), file=sys.stderr)


@contextmanager
def showing_training() -> Iterator[Progress]:
    progress = _Training()
    try:
        yield progress
    finally:
        if progress.bar is not None:
            progress.bar.close()
