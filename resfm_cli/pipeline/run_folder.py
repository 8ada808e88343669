"""The folder that a run writes to: one run at a time, with its cache and its models."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from resfm_cli.cache.store import Cache
from resfm_cli.pipeline.publishing import Publisher
from resfm_cli.scene.model import Model
from resfm_cli.util.atomic import writing
from resfm_cli.util.errors import InputError

_STATE = ".resfm"  # Apart from cache/, which users may delete at any time.
_PROBE = ".resfm-probe"
_HALF_WRITTEN_REPORTS = [f".partial-{'[0-9a-f]' * 12}.{suffix}" for suffix in ("html", "json")]


class RunFolder:
    cache: Cache

    def __init__(self, out: Path) -> None:
        self.out = out
        self._publisher = Publisher(out, out / _STATE / "written.json")
        self._recovery_notes: list[str] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack, writing(self.out):
            self._lock(stack)
            self._prepare_for_results()
            self._recovery_notes = self._publisher.finish()
            self.cache = Cache(self.out / "cache")
            self._held = stack.pop_all()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        # Trouble in tidying up must not hide the failure that ended the run.
        with self._held, suppress(*([InputError] if failure else [])):
            self.cache.close()

    def publish_models(self, models: Sequence[Model]) -> list[str]:
        """Make these sparse/0, 1, ..., and return notes on the user's files that were moved aside.

        Without any model, the earlier ones stay.
        """
        notes, self._recovery_notes = self._recovery_notes, []
        with writing(self.out / "sparse"):
            return notes + (self._publisher.publish(models) if models else [])

    def _prepare_for_results(self) -> None:
        """A folder that cannot be written must show now, not after hours of work."""
        for folder in filter(os.path.lexists, (self.out, self.out / "sparse")):
            with writing(folder):
                # Not tempfile: on Windows it takes a refusal for a name in use, and tries 2³¹ others.
                (folder / _PROBE).mkdir(exist_ok=True)
                (folder / _PROBE).rmdir()
        for pattern in _HALF_WRITTEN_REPORTS:
            for left_by_a_kill in self.out.glob(pattern):
                left_by_a_kill.unlink()

    def _lock(self, stack: ExitStack) -> None:
        import filelock

        (self.out / _STATE).mkdir(parents=True, exist_ok=True)
        # The operating system holds this lock, and lets go of it however the process ends.
        lock = filelock.FileLock(self.out / _STATE / "lock", timeout=0, thread_local=False)
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {self.out}. Wait for it to end, or choose another folder."
            ) from None
        except NotImplementedError:
            raise InputError(f"The file system of {self.out} has no locks. Choose another place.") from None
