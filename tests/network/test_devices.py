"""When a GPU is taken, what happens when it fails, and that torch keeps to processes of its own."""

import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.network import worker
from resfm_cli.network.modules import devices, fine_tuning
from resfm_cli.network.modules.devices import choose_device
from resfm_cli.network.options import NetworkOptions
from resfm_cli.settings.settings_file import settings_dict
from resfm_cli.util.errors import InputError
from tests.support.stage_scenes import generated, problem_of

SMALL = {"cameras": 6, "observations": 80, "outliers": 0.2}


@pytest.fixture
def machine(monkeypatch):
    def pretend(cuda=False, mps=False, driver=False, fault=None):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
        monkeypatch.setattr(devices, "has_nvidia_driver", lambda: driver)
        monkeypatch.setattr(devices, "_compute_on", Mock(side_effect=fault))

    return pretend


@pytest.mark.parametrize(
    ("cuda", "mps", "expected"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_auto_takes_a_gpu_when_there_is_one(machine, cuda, mps, expected):
    machine(cuda, mps)
    assert (choose_device("auto", pytest.fail), choose_device("cpu")) == (expected, "cpu")


def test_an_absent_device_is_refused(machine):
    machine()
    with pytest.raises(InputError, match=r"no cuda device.*--device cpu"):
        choose_device("cuda")


def test_a_listed_gpu_that_cannot_compute_is_passed_over_or_refused(machine):
    machine(cuda=True, fault=RuntimeError("CUDA error: no kernel image\nand more"))
    notes = []
    assert choose_device("auto", notes.append) == "cpu"
    assert len(notes) == 1 and "(CUDA error: no kernel image). The CPU is used." in notes[0]
    with pytest.raises(InputError, match="no kernel image"):
        choose_device("cuda")


def test_windows_is_told_how_to_get_cuda(machine, monkeypatch):
    machine(driver=True)
    monkeypatch.setattr(devices, "sys", SimpleNamespace(platform="win32"))
    notes = []
    assert choose_device("auto", notes.append) == "cpu"
    assert "PyPI's torch for Windows has no CUDA" in notes[0] and "pytorch.org" in notes[0]


def test_auto_goes_on_with_the_cpu_when_the_gpu_fails_in_an_estimate(monkeypatch):
    monkeypatch.setattr(devices, "choose_device", lambda *_: "meta")
    monkeypatch.setattr(torch, "set_num_threads", Mock())
    answers = [RuntimeError("CUDA out of memory"), SimpleNamespace(losses=1)]
    monkeypatch.setattr(fine_tuning, "estimate_scene", Mock(side_effect=answers))
    setup = {"options": settings_dict(NetworkOptions()), "seed": 0, "threads": 1}
    parent = Mock(request=Mock(side_effect=[(setup, vars(problem_of(**SMALL))), EOFError]))
    with pytest.raises(EOFError):
        worker._estimate(setup, parent)
    parent.reply.assert_called_with({"device": "cpu"}, {"losses": 1})
    assert "out of memory" in parent.note.call_args.args[0]


def test_a_worker_does_not_wait_on_its_standard_input():
    script = """
import os, stat
from resfm_cli.network.serving import Parent
parent = Parent()
import scipy.linalg
parent.note(f"a pipe: {stat.S_ISFIFO(os.fstat(0).st_mode)}")
os._exit(0)
"""
    reading, writing = os.pipe()
    try:
        done = subprocess.run([sys.executable, "-c", script], stdin=reading, capture_output=True, timeout=120)
    finally:
        os.close(reading)
        os.close(writing)
    assert b"a pipe: False" in done.stdout, done.stderr


def test_training_on_distorted_photos_keeps_torch_from_pycolmap(tmp_path):
    scene = generated(**SMALL).scene
    cameras = [
        replace(each, model="SIMPLE_RADIAL_FISHEYE", params=(each.focal_px, *each.principal_point, 0.33))
        for each in scene.photo_set.cameras
    ]
    for name in ("a.npz", "b.npz"):
        write_tracks(replace(scene, photo_set=scene.photo_set.with_cameras(cameras)), tmp_path / name)
    (tmp_path / "train.yaml").write_text("{data: [a.npz, b.npz], epochs: 1, architecture: {width: 8}}")
    script = """
import sys, resfm_cli
print(resfm_cli.train(sys.argv[1]).epochs, "pycolmap" in sys.modules, "torch" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "train.yaml"], capture_output=True, text=True
    )
    assert done.stdout == "1 True False\n", done.stderr
