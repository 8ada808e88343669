"""The answers that installed scripts rely on, and installing without harm to a user's files."""

import os
import shutil
import subprocess
import sys

import pytest
import shellingham

from resfm_cli.cli import completion_setup
from resfm_cli.cli.completion import SCRIPTS
from tests.support.runs import PATIENCE_SECONDS, error_line


@pytest.fixture
def ask(resfm, monkeypatch):
    def call(request, **variables):
        for name, value in {"_RESFM_COMPLETE": request, **variables}.items():
            monkeypatch.setenv(name, value)
        return resfm()

    return call


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "Zoë's home"
    folder.mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    for name in ("ZDOTDIR", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.fixture
def in_shell(resfm, home, monkeypatch):
    def call(shell, flag="--install-completion"):
        monkeypatch.setattr(shellingham, "detect_shell", lambda: (shell, shell))
        return resfm(flag)

    return call


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("resfm rec", ["reconstruct"]),
        ("resfm reconstruct in out --min", ["--min-registered"]),
        ("resfm export out dest --format n", ["nerfstudio"]),
        ("resfm tracks --preset ", ["default", "paper"]),
        ("resfm reconstruct pho", []),
        ("resfm --install-completion --version ev", ["eval"]),
    ],
)
def test_bash_gets_one_word_a_line(ask, home, typed, offered):
    done = ask("complete_bash", COMP_WORDS=typed.replace(" ", "\n"), COMP_CWORD=str(typed.count(" ")))
    assert done.code == 0 and done.stdout.splitlines() == offered and not any(home.iterdir())


def test_zsh_gets_code(ask):
    assert "(default paper)" in ask("complete_zsh", _TYPER_COMPLETE_ARGS="resfm tracks --preset ").stdout
    assert ask("complete_zsh", _TYPER_COMPLETE_ARGS="resfm tracks 'my pho").stdout == "_files\n"


def test_fish_asks_whether_there_are_offers_and_then_for_them(ask):
    def fish(action, typed):
        return ask("complete_fish", _TYPER_COMPLETE_FISH_ACTION=action, _TYPER_COMPLETE_ARGS=typed)

    assert fish("is-args", "resfm ev") == (0, "", "") and fish("is-args", "resfm eval ") == (1, "", "")
    assert fish("get-args", "resfm eval --j").stdout == "--json\tPrint JSON instead of a table.\n"


@pytest.mark.parametrize(("begun", "answer"), [("p", "paper::: \n"), ("", "default::: \npaper::: \n")])
def test_powershell_gets_words_with_tips(ask, begun, answer):
    typed = rf"resfm tracks C:\photos\ --preset {begun}".strip()
    done = ask("complete_powershell", _TYPER_COMPLETE_ARGS=typed, _TYPER_COMPLETE_WORD_TO_COMPLETE=begun)
    assert done.stdout == answer


@pytest.mark.parametrize("shell", SCRIPTS)
def test_the_script_is_shown_and_nothing_is_written(in_shell, ask, home, shell):
    assert in_shell(shell, "--show-completion") == ask(f"source_{shell}") == (0, SCRIPTS[shell], "")
    assert not any(home.iterdir())


def test_other_shells_and_requests_are_refused(in_shell, ask):
    assert "tcsh" in error_line(in_shell("tcsh"), 1)
    assert "_RESFM_COMPLETE" in error_line(ask("complete_tcsh"), 2)


@pytest.mark.parametrize(("shell", "name"), [("bash", ".bashrc"), ("zsh", ".zshrc")])
def test_installing_appends_one_line_once(in_shell, home, shell, name):
    own = b"\n# caf\xe9\r\nalias l=ls"
    (home / "dotfile").write_bytes(own)
    (home / name).hardlink_to(home / "dotfile")
    assert in_shell(shell).code == 0
    once = (home / "dotfile").read_bytes()
    assert once.startswith(own + b"\n") and once.count(b"\n") == own.count(b"\n") + 2
    assert in_shell(shell).code == 0 and (home / name).read_bytes() == once


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_powershell_profile_keeps_its_encoding(in_shell, home, monkeypatch, encoding):
    profile = home / "profile.ps1"
    profile.write_text("# café", encoding)
    answer = f"{str(profile).encode().hex('-')}\r\nRestricted\r\n".encode()
    monkeypatch.setattr(completion_setup.subprocess, "check_output", lambda _: answer)
    assert in_shell("powershell").code == 0 and "Set-ExecutionPolicy" in in_shell("powershell").stderr
    assert profile.read_text(encoding) == '# café\n. "$PSScriptRoot/resfm-completion.ps1"\n'
    assert (home / "resfm-completion.ps1").exists()


IN_REAL_SHELLS = {
    "bash": """source ~/.bashrc; COMP_WORDS=(resfm tracks --preset p); COMP_CWORD=3; _resfm resfm
        echo $COMPREPLY""",
    "fish": "complete --do-complete 'resfm tracks --preset p'",
}


@pytest.mark.parametrize("shell", IN_REAL_SHELLS)
def test_the_installed_script_completes(in_shell, home, monkeypatch, shell):
    if sys.platform == "win32" or not shutil.which(shell):
        pytest.skip(f"needs {shell} on a POSIX system")
    (home / "resfm").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m resfm_cli\n')
    (home / "resfm").chmod(0o755)
    monkeypatch.setenv("PATH", str(home), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    assert in_shell(shell).code == 0
    offered = subprocess.check_output([shell, "-c", IN_REAL_SHELLS[shell]], timeout=PATIENCE_SECONDS)
    assert offered.split() == [b"paper"]
