"""The folder that a run writes to: one run at a time, with its cache and its models."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from resfm_cli.cache.store import Cache
from resfm_cli.output.report_file import REPORT_FILE, read_report
from resfm_cli.pipeline.publishing import Publisher
from resfm_cli.scene.model import Model
from resfm_cli.util.atomic import write_atomically, writing
from resfm_cli.util.errors import InputError

EARLIER_REPORT = "earlier-report.json"  # Of the model that a failed run has left in place.
_STATE = ".resfm"  # Apart from cache/, which users may delete at any time.
_PROBE = ".resfm-probe"
_HALF_WRITTEN_REPORTS = [f".partial-{'[0-9a-f]' * 12}.{suffix}" for suffix in ("html", "json")]


class RunFolder:
    cache: Cache

    def __init__(self, out: Path) -> None:
        self.out = out
        self._publisher = Publisher(out, out / _STATE / "written.json")
        self._recovery_notes: list[str] = []
        self._published = False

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
            if self._published and not failure:  # By now the new model has its own report.
                with writing(self.out):
                    for _name, earlier in self._reports():
                        earlier.unlink(missing_ok=True)

    def publish_models(self, models: Sequence[Model]) -> list[str]:
        """Make these sparse/0, 1, ..., and return notes on the user's files that were moved aside.

        Without any model, the earlier ones stay.
        """
        notes, self._recovery_notes = self._recovery_notes, []
        self._published = bool(models)
        with writing(self.out / "sparse"):
            return notes + (self._publisher.publish(models) if models else [])

    def back_up_replaced_models(self) -> None:
        with writing(self.out):
            self._publisher.spare()

    def keep_earlier_report(self) -> list[str]:
        """Copy the reports of the models in place, before those of a failed run replace them."""
        try:
            of_models = bool(read_report(self.out).models)
        except InputError:
            of_models = False
        for report, earlier in self._reports() if of_models else ():
            with writing(earlier), suppress(FileNotFoundError):
                write_atomically(earlier, report.read_bytes())
        kept = self.out / EARLIER_REPORT
        return [f"The model in {self.out} is as it was. Its report is now {kept}."] if kept.is_file() else []

    def _reports(self) -> list[tuple[Path, Path]]:
        report, earlier = self.out / REPORT_FILE, self.out / EARLIER_REPORT
        return [(report.with_suffix(suffix), earlier.with_suffix(suffix)) for suffix in (".html", ".json")]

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
