"""The process: exit codes, signals, and errors as one line."""

import gc
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

from resfm_cli.cli.terminal import say, say_last, tolerate_code_pages
from resfm_cli.util.allocator import tune_allocator
from resfm_cli.util.errors import ResfmError
from resfm_cli.util.scratch import remove_scratch_folders

_RESUMABLE = ("reconstruct", "train")


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its pools would only be started to be limited.
    # A virtual machine hands free large pages to its host, and one costs 15 times more to get back.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    tolerate_code_pages()
    tune_allocator()
    gc.set_threshold(100_000)  # The usual 700 spends a tenth of the imports on finding nothing.
    _catch_termination()
    codes: list[int] = []
    # Python hears Ctrl-C only on the main thread, and not while that is inside Ceres or SIFT.
    work = threading.Thread(target=lambda: codes.append(run(sys.argv[1:])), daemon=True)
    try:
        work.start()
        while work.is_alive():
            work.join(0.05)
    except KeyboardInterrupt:
        _stop(signal.SIGINT)
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(codes[0] if codes else 1)


def _catch_termination() -> None:
    """Importing pycolmap replaces any handler of SIGTERM with one that prints a crash report."""
    if hasattr(signal, "sigwait"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        threading.Thread(target=lambda: _stop(signal.sigwait([signal.SIGTERM])), daemon=True).start()


def _stop(cause: int) -> NoReturn:
    """Nothing is waited for: files are replaced atomically, and the network's process ends with its pipe."""
    try:
        remove_scratch_folders()
        resumes = any(word in _RESUMABLE for word in sys.argv[1:2])
        say_last("Interrupted." + " The same command goes on from what was finished." * resumes)
    finally:
        os._exit(128 + cause)


def run(arguments: list[str]) -> int:
    from resfm_cli.cli.commands import app

    try:
        if request := os.environ.get("_RESFM_COMPLETE"):  # Before click, which has a protocol of its own.
            from resfm_cli.cli.completion import answer

            return answer(app, request)
        app(arguments, prog_name="resfm")
    except SystemExit as stop:
        return int(stop.code or 0)
    except ResfmError as error:
        say(f"error: {error}")
        return error.exit_code
    except MemoryError:
        say("error: Out of memory. Use fewer --threads, or lower features.max_features in a config.")
        return 1
    except Exception:
        traceback.print_exc()
        say("error: This is a fault in resfm. Please report it with the lines above.")
        return 1
    return 0
