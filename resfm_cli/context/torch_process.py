"""The parent's side of a process for torch. This process has pycolmap, and so never imports torch."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import Progress

if TYPE_CHECKING:  # This module starts torch's import, so it must not wait for numpy's.
    from resfm_cli.util.arrays import Arrays


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A child inherits this. Otherwise Ctrl-C during its start would look like a crash of it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class TorchProcess:
    """Runs `module`, from `start` or the first message on. `epitaph` has a {} for why it stopped."""

    def __init__(self, module: str, setup: dict[str, Any], epitaph: str) -> None:
        # -P keeps the current folder, which may be anybody's download, off the import path.
        self._command = [sys.executable, "-P", "-m", module, json.dumps(setup)]
        self._epitaph = epitaph
        self._process: subprocess.Popen[bytes] | None = None
        self._notes: list[str] = []

    def start(self) -> "subprocess.Popen[bytes]":
        if self._process:
            return self._process
        search_path = [str(Path(__file__).resolve().parents[2]), os.environ.get("PYTHONPATH")]
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_WAIT_POLICY": "PASSIVE",  # Spinning threads run many times slower on a busy machine.
            "PYTHONPATH": os.pathsep.join(filter(None, search_path)),
        }
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  Lives as long as the process.
        with _deaf_to_ctrl_c():
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=environment,
            )
        return self._process

    def send(self, header: dict[str, Any], arrays: "Arrays | None" = None) -> None:
        from resfm_cli.util.messages import send

        requests = cast(IO[bytes], self.start().stdin)
        # A dead child gives EPIPE, or EINVAL on Windows. Reading the reply then says what became of it.
        with suppress(OSError):
            send(requests, header, arrays)

    def reply(self) -> tuple[dict[str, Any], "Arrays"]:
        from resfm_cli.util.messages import receive

        replies = cast(IO[bytes], self.start().stdout)
        while True:
            try:
                header, arrays = receive(replies)
            except EOFError:
                raise ReconstructionError(self._epitaph.format(self._last_words())) from None
            if "error" in header:
                raise InputError(header["error"])
            if "note" not in header:
                return header, arrays
            self._notes.append(header["note"])

    def pass_on_notes(self, progress: Progress) -> None:
        while self._notes:
            progress.note(self._notes.pop(0))

    def close(self) -> None:
        if not self._process:
            return
        self._process.kill()
        self._process.wait()
        for stream in filter(None, (self._process.stdin, self._process.stdout, self._log)):
            with suppress(OSError):
                stream.close()

    def _last_words(self) -> str:
        code = self.start().wait()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return lines[-1].rstrip(".") if lines else f"exit code {code}"
