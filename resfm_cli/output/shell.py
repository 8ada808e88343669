"""Commands for the user to paste, written for the shell that they are likely to be in."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from resfm_cli.output.report import Report

Shell = Literal["posix", "cmd", "powershell"]
Command = Sequence[str | Path]

_BARE_ON_WINDOWS = re.compile(r"[\w.:/\\-]+")


def users_shell() -> Shell:
    """Git Bash sets MSYSTEM, and cmd sets PROMPT."""
    if sys.platform != "win32" or os.environ.get("MSYSTEM"):
        return "posix"
    return "cmd" if os.environ.get("PROMPT") else "powershell"


def command_line(*commands: Command) -> str:
    """One line that runs each command if the one before it succeeded."""
    shell = users_shell()
    first, *others = (" ".join(_quoted(str(word), shell) for word in command) for command in commands)
    if shell == "powershell":  # The version that comes with Windows has no &&.
        return first + "".join(f"; if ($?) {{ {each}" for each in others) + " }" * len(others)
    return " && ".join([first, *others])


def change_folder(folder: Path) -> Command:
    """cmd's cd stays on its drive, and refuses a network path."""
    return ["cd" if users_shell() == "posix" else "pushd", folder]


def export_command(report: Report, out: Path) -> str:
    """An export that works on this run as it is."""
    run = Path(os.path.abspath(out))  # noqa: PTH100  Path.absolute keeps "..", and resolve follows links.
    photos = report.images and Path(report.images).resolve()
    # Nothing is exported into the photo folder.
    stem = photos if photos and run.parent.resolve().is_relative_to(photos) else run
    dest, format = (f"{stem}-splat", "splat") if photos else (f"{stem}.ply", "ply")
    return command_line(["resfm", "export", run, dest, "--format", format])


def _quoted(word: str, shell: Shell) -> str:
    if shell == "posix":
        return shlex.quote(word)
    if _BARE_ON_WINDOWS.fullmatch(word):
        return word
    if shell == "powershell" and re.search("[$`]", word):
        return "'" + word.replace("'", "''") + "'"
    return f'"{word}"'  # Both shells read this, and no path on Windows holds a double quote.
