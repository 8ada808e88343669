"""Starts the network's process and asks it for estimates."""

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

from resfm_cli.network.options import NetworkOptions
from resfm_cli.scene.errors import InputError, ReconstructionError
from resfm_cli.scene.progress import Progress
from resfm_cli.scene.settings_file import settings_dict

if TYPE_CHECKING:  # This module starts torch's import, so it must not wait for numpy's.
    from resfm_cli.network.problem import Estimate, Problem
    from resfm_cli.scene.arrays import Arrays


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


class NetworkProcess:
    """Starts when it is first asked, or earlier with `start`, so that torch loads behind other work."""

    def __init__(self, options: NetworkOptions, seed: int, threads: int) -> None:
        self._setup = json.dumps({"options": settings_dict(options), "seed": seed, "threads": threads})
        self._process: subprocess.Popen[bytes] | None = None
        self._device: str | None = None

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
        # -P keeps the current folder, which may be anybody's download, off the import path.
        with _deaf_to_ctrl_c():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "resfm_cli.network.worker", self._setup],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=environment,
            )
        return self._process

    def device(self) -> str:
        """Waits until the weights are loaded; raises if they, or the device, cannot be used."""
        self._device = self._device or self._reply()[0]["device"]
        return self._device

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate":
        from resfm_cli.network.problem import Estimate
        from resfm_cli.scene.messages import send

        self.device()
        with suppress(BrokenPipeError):  # Reading the reply then says what became of it.
            send(cast(IO[bytes], self.start().stdin), {"options": settings_dict(options)}, vars(problem))
        while True:
            header, arrays = self._reply()
            if "epoch" not in header:
                return Estimate(**arrays)
            progress.advance()

    def close(self) -> None:
        if not self._process:
            return
        self._process.kill()
        self._process.wait()
        for stream in filter(None, (self._process.stdin, self._process.stdout, self._log)):
            with suppress(OSError):
                stream.close()

    def _reply(self) -> tuple[dict[str, Any], "Arrays"]:
        from resfm_cli.scene.messages import receive

        try:
            header, arrays = receive(cast(IO[bytes], self.start().stdout))
        except EOFError:
            code = self.start().wait()
            self._log.seek(0)
            last_words = self._log.read().decode(errors="replace").strip().splitlines()[-1:] or [
                f"exit code {code}"
            ]
            raise ReconstructionError(
                f"The network's process stopped: {last_words[0]}. If memory ran out, lower "
                "network.observations_per_photo in a config, or use --device cpu."
            ) from None
        if "error" in header:
            raise InputError(header["error"])
        return header, arrays
