"""Putting the completion script where the user's shell will read it."""

import codecs
import os
import subprocess
from pathlib import Path

import shellingham

from resfm_cli.cli.completion import SCRIPTS
from resfm_cli.cli.terminal import say
from resfm_cli.util.atomic import write_atomically, writing
from resfm_cli.util.errors import ResfmError

_WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
# In hexadecimal, the path passes through any code page.
_ASK_POWERSHELL = "[BitConverter]::ToString([Text.Encoding]::UTF8.GetBytes($PROFILE)); Get-ExecutionPolicy"


def show_script() -> None:
    print(SCRIPTS[_current_shell()], end="")


def install_script() -> None:
    shell = _current_shell()
    script, start_up_lines = _places(shell)
    write_atomically(script, SCRIPTS[shell].encode())
    for path, line in start_up_lines.items():
        _add_line(path, line)
    print(f"Completion for {shell} is in {script}. Open a new shell to use it.")


def _current_shell() -> str:
    try:
        shell: str = shellingham.detect_shell()[0]
    except shellingham.ShellDetectionFailure:
        shell = "this shell"
    if shell not in SCRIPTS:
        raise ResfmError(f"There is no completion for {shell}. Run this in bash, zsh, fish or PowerShell.")
    return shell


def _places(shell: str) -> tuple[Path, dict[Path, str]]:
    """The script's file, and the line that a start-up file needs to load it.

    Other spellings would leave a second copy beside what an earlier release installed.
    """
    home = Path.home()
    if shell == "bash":
        script = home / ".bash_completions" / "resfm.sh"
        escaped = str(script).replace("'", r"'\''")
        return script, {home / ".bashrc": f"source '{escaped}'"}
    if shell == "zsh":
        start_up = Path(os.environ.get("ZDOTDIR") or home) / ".zshrc"
        return home / ".zfunc" / "_resfm", {start_up: "fpath+=~/.zfunc; autoload -Uz compinit; compinit"}
    if shell == "fish":
        settings = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
        return settings / "fish" / "completions" / "resfm.fish", {}
    profile = _powershell_profile(shell)
    return profile.with_name("resfm-completion.ps1"), {profile: '. "$PSScriptRoot/resfm-completion.ps1"'}


def _powershell_profile(shell: str) -> Path:
    try:
        path, policy = subprocess.check_output([shell, "-NoProfile", "-Command", _ASK_POWERSHELL]).split()
        profile = Path(bytes.fromhex(path.decode().replace("-", "")).decode())
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        raise ResfmError(
            f"{shell} did not say where its profile is. Add what --show-completion prints to $PROFILE."
        ) from error
    if policy in (b"Restricted", b"AllSigned"):
        say("PowerShell loads the script only after: Set-ExecutionPolicy RemoteSigned -Scope CurrentUser")
    return profile


def _add_line(path: Path, line: str) -> None:
    """Once, and by appending, so that the file keeps its bytes, its permissions and any link to it."""
    with writing(path):
        content = path.read_bytes() if path.exists() else b""
        encoding = _WIDE_ENCODINGS.get(content[:2], "utf-8")  # Windows PowerShell's `>` writes UTF-16.
        if line not in map(str.strip, content.decode(encoding, "surrogateescape").splitlines()):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(f"\n{line}\n".encode(encoding, "surrogateescape"))
