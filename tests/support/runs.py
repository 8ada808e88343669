"""Running resfm as its users do, and reading what it wrote."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil

import resfm_cli
from resfm_cli.util.native import pycolmap

RESFM = [sys.executable, "-m", "resfm_cli"]
PHOTOS, SIZE = 6, (320, 240)
TRUE_FOCAL_PX = 0.9 * SIZE[0]
PATIENCE_SECONDS = 300  # Only so that a hang ends.


class Done(NamedTuple):
    code: int
    stdout: str
    stderr: str


def command(*arguments, **options):
    words = [*RESFM, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options)
    return Done(done.returncode, done.stdout, done.stderr)


def error_line(done, code):
    """The one line that a refused or failed command ends with."""
    *before, last = done.stderr.splitlines()
    assert done.code == code and not done.stdout, done.stderr
    assert last.startswith("error: ") and "Traceback" not in done.stderr, done.stderr
    assert not any(line.startswith("error") for line in before)
    return last.removeprefix("error: ")


def _hear_ctrl_c():
    """For a child process: tests started in the background would pass on that they ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


hear_ctrl_c = None if sys.platform == "win32" else _hear_ctrl_c  # Windows refuses any `preexec_fn`.


def assert_all_end(processes):
    def lives(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    wait_until(lambda: not any(map(lives, processes)))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def running(*arguments, until, **options):
    """The command's process, once it has printed a line that starts with `until`."""
    words = [*RESFM, *map(str, arguments)]
    prepare = None if sys.platform == "win32" else hear_ctrl_c
    with psutil.Popen(words, stderr=subprocess.PIPE, text=True, preexec_fn=prepare, **options) as process:
        try:
            assert any(line.startswith(until) for line in process.stderr), f"it never printed {until!r}"
            yield process
        finally:
            if process.poll() is None:
                process.kill()


class Stages(resfm_cli.Progress):
    """Records the steps that each stage reports. Work found in the cache comes as its first step."""

    def __init__(self):
        self.steps = {}

    def start(self, stage, total=None):
        self._current = self.steps.setdefault(stage, [])

    def advance(self, steps=1):
        self._current.append(steps)

    def reused(self, stage):
        return self.steps[stage][0]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def model_bytes(out):
    files = contents(out / "sparse")
    assert "0/points3D.bin" in files
    return files


def report_of(out):
    return json.loads((out / "report.json").read_text())


def opened(out, number=0):
    return pycolmap.Reconstruction(out / "sparse" / str(number))


def images_of(model):
    return {image.name: image for image in model.images.values()}


def assert_accurate(out, truth, photos=PHOTOS, degrees=0.2, metres=0.1):
    """The rendered cameras stand about 40 m from the town, and 4 m apart."""
    result = resfm_cli.evaluate(out, truth)
    assert result.registered == photos
    assert result.rotation_mean_deg < degrees and result.position_mean < metres
