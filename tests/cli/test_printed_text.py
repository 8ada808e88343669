"""What is printed can be shown under any code page, and pasted into the user's shell."""

import ctypes
import os
import re
import shlex
import sys
from dataclasses import replace
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest

import resfm_cli
from resfm_cli.cli import terminal
from resfm_cli.output import shell
from resfm_cli.output.report_file import read_report
from tests.support.runs import command

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="the command is split as a POSIX shell would")


@pytest.mark.parametrize("code_page", ["cp437", "cp1251", "cp874"])
def test_help_and_tables_survive_a_code_page(code_page, town):
    options = {"env": os.environ | {"PYTHONIOENCODING": code_page}, "encoding": code_page}
    done = command("reconstruct", "--help", **options)
    assert done.code == 0 and "3x3" in done.stdout
    done = command("eval", town / "gt", town / "gt", **options)
    assert done.code == 0 and re.search(r"rotation error \((°|deg)\)", done.stdout)


@pytest.mark.parametrize(
    ("platform", "variable", "folder", "line"),
    [
        ("linux", "PROMPT", "/a b", r"cd '\a b' && x -i . && y"),
        ("win32", "MSYSTEM", r"D:\a", r"cd 'D:\a' && x -i . && y"),
        ("win32", "PROMPT", r"D:\a", r"pushd D:\a && x -i . && y"),
        ("win32", "PROMPT", r"D:\a & $b", r'pushd "D:\a & $b" && x -i . && y'),
        ("win32", "OTHER", r"D:\it's", 'pushd "D:\\it\'s"; if ($?) { x -i .; if ($?) { y } }'),
        ("win32", "OTHER", r"D:\it's $5", r"pushd 'D:\it''s $5'; if ($?) { x -i .; if ($?) { y } }"),
    ],
)
def test_commands_are_written_for_the_shell(monkeypatch, platform, variable, folder, line):
    monkeypatch.setattr(shell, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(shell, "os", SimpleNamespace(environ={variable: "set"}))
    assert shell.command_line(shell.change_folder(PureWindowsPath(folder)), ["x", "-i", "."], ["y"]) == line


@on_posix
def test_the_summary_leads_to_an_export_and_that_to_a_trainer(resfm, town, finished_out):
    out = finished_out.rename(finished_out.with_name("my run"))
    summary = resfm("reconstruct", town / "images", out, "--device", "cpu").stderr
    assert re.search(r"device +network on cpu", summary) and "model_analyzer" in summary
    assert "video" not in summary
    program, *arguments = shlex.split(summary.splitlines()[-1].removeprefix("  next"))
    done = resfm(*arguments)
    assert program == "resfm" and done.code == 0
    assert shlex.split(done.stderr.splitlines()[-1]) == ["next", "opensplat", f"{out}-splat"]


@on_posix
@pytest.mark.parametrize("with_photos", [True, False])
def test_the_next_export_works_from_inside_the_photo_folder_and_without_one(
    finished_out, photos, with_photos
):
    out = finished_out.rename(photos / "out")
    report = replace(read_report(out), images=str(photos) if with_photos else None)
    _, _, run, dest, _, format = shlex.split(shell.export_command(report, out))
    assert format == ("splat" if with_photos else "ply")
    assert resfm_cli.export(run, dest, format=format, images=report.images).points


@pytest.mark.parametrize("willing", [True, False])
def test_a_windows_console_gets_colour_only_once_it_obeys_escapes(willing, monkeypatch, capsys):
    asked = []
    system = SimpleNamespace(
        GetStdHandle=lambda _: 1,
        GetConsoleMode=lambda *_: True,
        SetConsoleMode=lambda _, mode: asked.append(mode) or willing,
    )
    monkeypatch.setattr(ctypes, "WinDLL", lambda _: system, raising=False)
    monkeypatch.setattr(terminal, "sys", SimpleNamespace(platform="win32", stderr=sys.stderr))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.delenv("NO_COLOR", raising=False)
    terminal.say("Good", "good")
    assert asked == [4] and capsys.readouterr().err == ("\x1b[1;32mGood\x1b[0m\n" if willing else "Good\n")
