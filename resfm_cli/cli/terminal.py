"""Lines on stderr, and text that any code page can show."""

import codecs
import ctypes
import io
import os
import sys
from contextlib import suppress

_STYLES = {"good": "1;32", "doubtful": "1;33", "failed": "1;31"}
_ERASE_BAR_AND_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"
_STDERR = 2
_STDERR_HANDLE, _VIRTUAL_TERMINAL = -12, 4  # As Windows numbers them.
_STAND_INS = {"×": "x", "°": "deg"}


def tolerate_code_pages() -> None:
    """On Windows a pipe or a file gets the local code page, and a character outside it would raise."""
    codecs.register_error("resfm-stand-in", _stand_in)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="resfm-stand-in")


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start]
    return _STAND_INS.get(lacking) or lacking.encode("unicode_escape").decode(), error.start + 1


def _obeys_escapes() -> bool:
    """Whether stderr does. Windows' own console shows them as text until it is asked not to."""
    if sys.platform != "win32":
        return True
    system, mode = ctypes.WinDLL("kernel32"), ctypes.c_ulong()
    console = ctypes.c_void_p(system.GetStdHandle(_STDERR_HANDLE))
    return bool(
        system.GetConsoleMode(console, ctypes.byref(mode))
        and system.SetConsoleMode(console, mode.value | _VIRTUAL_TERMINAL)
    )


def plain(text: str) -> str:
    """A file's name may hold control characters, which a terminal would obey."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def say(text: str, verdict: str | None = None) -> None:
    """One line, coloured by the verdict on a terminal."""
    line = plain(text)
    if verdict and sys.stderr.isatty() and not os.environ.get("NO_COLOR") and _obeys_escapes():
        line = f"\x1b[{_STYLES[verdict]}m{line}\x1b[0m"
    with suppress(OSError):  # A log that was closed, or is full, is no reason to lose the work.
        print(line + "\n", end="", file=sys.stderr, flush=True)  # One write, so that Ctrl-C cannot split it.


def say_last(text: str) -> None:
    """The last line of a process that is about to end, past a progress bar that holds sys.stderr."""
    reset = _ERASE_BAR_AND_SHOW_CURSOR if os.isatty(_STDERR) and _obeys_escapes() else ""
    ours = os.dup(_STDERR)
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)  # The work goes on for a moment, and may print.
    os.write(ours, f"{reset}{text}\n".encode())
