"""The program as a process: what it prints, where, and how it ends."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import resfm_cli
from tests.support.runs import (
    PHOTOS,
    RESFM,
    assert_all_end,
    command,
    contents,
    hear_ctrl_c,
    model_bytes,
    running,
)

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"
NOT_FOR_PARSING = {"pydantic", "rich", "shellingham", "typer"}
with_signals = pytest.mark.skipif(sys.platform == "win32", reason="no signal reaches one process alone")


def on_terminal(*arguments, ctrl_c_at=None):
    """The exit code, and all that a terminal was sent."""
    ours, theirs = pytest.importorskip("pty", exc_type=ImportError).openpty()
    environment = {"PATH": os.defpath, "PYTHONPATH": os.pathsep.join(sys.path), "TERM": "xterm"}
    words, shown = [*RESFM, *map(str, arguments)], b""
    with subprocess.Popen(words, stderr=theirs, env=environment, preexec_fn=hear_ctrl_c) as process:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):  # Linux ends a pty with EIO.
            while more := terminal.read(4096):
                shown += more
                if ctrl_c_at and ctrl_c_at.encode() in shown:
                    process.send_signal(signal.SIGINT)
                    ctrl_c_at = None
    return process.returncode, shown.decode()


def test_log_gets_plain_lines_and_then_the_summary(first_run):
    assert not first_run.stdout and not re.search("[\x1b\r]", first_run.stderr)
    progress, summary = first_run.stderr.split(f"Good: {PHOTOS} of {PHOTOS} photos, ")
    stages = [line.partition(":")[0] for line in progress.splitlines()]
    assert {"features", "matches", "network", "adjustment"} <= set(stages) and len(stages) < 25
    assert re.match(r"[\d,]+ points, mean error 0\.\d\d px\n", summary)
    assert re.search(r"focal +\d+ px, estimated from the pairs", summary)
    assert re.search(r"seconds +[\d.]+ \(.*features [\d.]+, matches", summary)
    assert str(first_run.out / "sparse" / "0") in summary and str(first_run.out / "report.html") in summary


def test_terminal_gets_a_bar_and_a_coloured_verdict(town, finished_out):
    code, shown = on_terminal("reconstruct", town / "images", finished_out)
    assert code == 0 and "━" in shown and "to do" not in shown
    assert f"\x1b[1;32mGood: {PHOTOS} of {PHOTOS} photos" in shown
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)


def test_ctrl_c_gives_the_terminal_its_cursor_back(town, tmp_path):
    code, shown = on_terminal("reconstruct", town / "images", tmp_path, ctrl_c_at="features")
    assert code == 130 and "Traceback" not in shown
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)
    assert "Interrupted" in shown.splitlines()[-1]


@with_signals
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stopping_leaves_no_workers_and_the_earlier_model(stop, town, finished_out, with_worker):
    before = model_bytes(finished_out)
    (finished_out / "report.json").unlink()  # With it there, the network's process would start late.
    arguments = ("reconstruct", town / "images", finished_out, *with_worker)
    with running(*arguments, until="features", start_new_session=True) as process:
        workers = process.children(recursive=True)
        os.killpg(process.pid, stop)  # As a terminal or a job scheduler does.
        said = process.stderr.read()
        assert process.wait() == 128 + stop
    assert workers and said.splitlines()[-1].startswith("Interrupted")
    assert "Traceback" not in said and "stack trace" not in said
    assert_all_end(workers)
    assert model_bytes(finished_out) == before


@with_signals
def test_ctrl_c_in_tracks_leaves_no_scratch_files(town, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    arguments = ("tracks", town / "images", "-o", tmp_path / "tracks.npz")
    with running(*arguments, until="features", env=environment) as process:
        assert contents(scratch)
        process.send_signal(signal.SIGINT)
        assert "goes on" not in process.stderr.read()
        assert process.wait() == 130
    assert not contents(tmp_path)


def test_run_outlives_the_reader_of_its_log(town, finished_out):
    (finished_out / "report.json").unlink()
    with psutil.Popen(
        [*RESFM, "reconstruct", town / "images", finished_out], stderr=subprocess.PIPE
    ) as process:
        process.stderr.close()
        assert process.wait() == 0
    assert (finished_out / "report.json").exists()


def test_quiet_prints_nothing_when_all_is_well(resfm, town, finished_out):
    assert resfm("reconstruct", town / "images", finished_out, "--quiet") == (0, "", "")


def test_quiet_still_names_a_photo_that_was_skipped(resfm, photos, finished_out):
    (photos / "empty.jpg").touch()
    done = resfm("reconstruct", photos, finished_out, "--quiet")
    assert done.code == 0 and "empty.jpg" in done.stderr and done.stderr.count("\n") == 1


def test_version(resfm):
    assert resfm("--version") == (0, f"resfm {resfm_cli.__version__}\n", "")


@pytest.mark.parametrize("words", [["--help"], ["reconstruct", "--help"]])
def test_help_loads_no_heavy_library(words):
    done = command(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.code == 0 and "Usage: resfm" in done.stdout
    assert "click" in loaded and not loaded & {"numpy", "torch", "cv2", "pycolmap", "scipy", "PIL"}
    assert not loaded & NOT_FOR_PARSING and "resfm_cli.cli.completion" not in done.stderr


def test_plain_photos_load_only_what_they_need(town, tmp_path):
    done = command(
        "reconstruct", town / "images", tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.code == 0 and "scipy.sparse.linalg" in loaded
    assert not loaded & {"torch", "cv2", "yaml", "numpy.f2py.crackfortran", *NOT_FOR_PARSING}


def test_no_command_gives_the_help_and_exits_2(resfm):
    assert resfm() == (2, "", resfm("-h").stdout)


def test_help_lists_the_commands_with_the_main_one_first(resfm):
    assert "Commands:\n  reconstruct " in resfm("--help").stdout


@pytest.mark.parametrize(
    "words", ["reconstruct photos", "rebuild", "export a b --format obj", "eval a b --jsn"]
)
def test_bad_usage_exits_2_and_points_to_the_help(resfm, words):
    done = resfm(*words.split())
    assert done.code == 2 and not done.stdout and "--help" in done.stderr


def test_the_mapper_is_imported_only_once_the_features_are_under_way(town, tmp_path):
    done = command(
        "reconstruct", town / "images", tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    before, _, after = done.stderr.partition("\nfeatures: ")
    for module in ("resfm_cli.mapper", "resfm_cli.output.page", "scipy.sparse"):
        assert module not in before and module in after
