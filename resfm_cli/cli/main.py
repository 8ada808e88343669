"""The process: exit codes, Ctrl-C, and errors as one line."""

import os
import sys
import threading
import traceback
from contextlib import suppress

from resfm_cli.cli.allocator import tune_allocator
from resfm_cli.cli.terminal import say
from resfm_cli.scene.errors import ResfmError

_INTERRUPTED = 130


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its pools would only be started to be limited.
    tune_allocator()
    codes: list[int] = []
    # Python hears Ctrl-C only on the main thread, and not while that is inside Ceres or SIFT.
    work = threading.Thread(target=lambda: codes.append(run(sys.argv[1:])), daemon=True)
    try:
        work.start()
        while work.is_alive():
            work.join(0.2)
    except KeyboardInterrupt:
        if sys.stderr.isatty():
            sys.stderr.write("\r\x1b[2K\x1b[?25h")  # Clear the bar and show the cursor again.
        say("Interrupted. The same command goes on from what was finished.")
        codes.insert(0, _INTERRUPTED)
    with suppress(OSError):
        sys.stdout.flush()
    # Every file is replaced atomically, and the network's process ends with its pipe.
    os._exit(codes[0] if codes else 1)


def run(arguments: list[str]) -> int:
    from resfm_cli.cli.commands import app

    try:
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
