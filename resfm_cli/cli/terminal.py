"""Lines on stderr."""

import os
import sys

_STYLES = {"good": "1;32", "doubtful": "1;33", "failed": "1;31"}


def plain(text: str) -> str:
    """A file's name may hold control characters, which a terminal would obey."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def say(text: str, verdict: str | None = None) -> None:
    """One line, coloured by the verdict on a terminal."""
    coloured = verdict and sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    print(
        f"\x1b[{_STYLES[verdict]}m{plain(text)}\x1b[0m" if verdict and coloured else plain(text),
        file=sys.stderr,
        flush=True,
    )
