"""Unusable input gets one line and exit code 2, and costs the user nothing."""

import ctypes
import errno
import os
import shutil
import sys

import pytest

from resfm_cli.pipeline.run_folder import RunFolder
from tests.support.runs import command, contents, error_line, model_bytes

ABSENT_DEVICE = "cuda" if sys.platform == "darwin" else "mps"
JUNK = (
    "junk.npz",
    "junk.db",
    "junk.mp4",
    "junk.txt",
    "junk.safetensors",
    "junk/cameras.bin",
    "junk/images.bin",
)


@pytest.fixture
def desk(photos, finished_out, tmp_path):
    """Beside `photos` and a finished `out`: things that are not what they should be."""
    for folder in ("empty", "one", "junk"):
        (tmp_path / folder).mkdir()
    shutil.copy(photos / "0000.jpg", tmp_path / "one")
    for name in JUNK:
        (tmp_path / name).write_bytes(b"\x93junk\x00" * 20)
    (tmp_path / "typo.yaml").write_text("features: {max_featurs: 100}")
    (tmp_path / "broken.yaml").write_text("features: [")
    (tmp_path / "square.txt").write_text("1 PINHOLE 500 500 400 400 250 250")
    return tmp_path


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("reconstruct nowhere out", "nowhere: No such file"),
        ("reconstruct empty out", "no usable photos"),
        ("reconstruct one out", "1 usable photo"),
        ("reconstruct photos/0000.jpg out", "is a single file"),
        ("reconstruct junk.npz out", "junk.npz"),
        ("reconstruct junk.db out", "junk.db"),
        ("reconstruct junk.mp4 out", "junk.mp4"),
        ("reconstruct junk.db out --masks empty", "--masks acts on features"),
        ("reconstruct photos photos", "is the photo folder"),
        ("reconstruct photos junk.txt", "a file stands where a folder is needed"),
        ("reconstruct photos out --intrinsics nowhere.txt", "nowhere.txt"),
        ("reconstruct photos out --intrinsics junk.txt", "junk.txt"),
        ("reconstruct photos out --intrinsics square.txt", "500×500"),
        ("reconstruct photos out --intrinsics square.txt --focal 300", "give only one"),
        ("reconstruct photos out --focal 4.2", "in pixels"),
        ("reconstruct photos out --camera-model opencv_fishy", "did you mean OPENCV_FISHEYE"),
        ("reconstruct photos out --config nowhere.yaml", "nowhere.yaml"),
        ("reconstruct photos out --config broken.yaml", "broken.yaml"),
        ("reconstruct photos out --config typo.yaml", "max_features"),
        ("reconstruct photos out --weights nowhere", "no weights file"),
        ("reconstruct photos out --weights junk.safetensors", "junk.safetensors"),
        (f"reconstruct photos out --device {ABSENT_DEVICE}", ABSENT_DEVICE),
        ("reconstruct photos out --masks nowhere", "--masks needs a folder"),
        ("reconstruct photos out --images photos", "--images is for a database"),
        ("reconstruct photos out --min-registered 90", "such as 0.9"),
        ("reconstruct photos out --epochs -1", "--epochs"),
        ("reconstruct photos out --threads 0", "--threads"),
        ("reconstruct photos out --seed -1", "--seed"),
        ("tracks nowhere", "nowhere"),
        ("tracks junk.npz", "already holds tracks"),
        ("tracks junk.db --cluster 127.0.0.1:0", "--cluster acts on features"),
        ("tracks photos -o photos/0000.jpg", "is not a tracks file"),
        ("tracks photos -o junk.txt/tracks.npz", "a file stands where a folder is needed"),
        ("label --colmap out", "tracks.npz"),
        ("label --colmap out junk.npz", "junk.npz"),
        ("eval out nowhere", "nowhere"),
        ("eval empty out", "no model in empty"),
        ("eval junk out", "cameras.bin"),
        ("eval out out --plot plot.docx", "plot.docx"),
        ("export junk dest --format ply", "cameras.bin"),
        ("export out dest --format splat --images empty", "empty"),
        ("train nowhere.yaml", "nowhere.yaml"),
        ("train typo.yaml", "features"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(resfm, desk, words, named):
    before = contents(desk)
    assert named in error_line(resfm(*words.split()), 2)
    assert contents(desk) == before


def test_second_run_on_one_folder_is_refused(resfm, town, finished_out):
    before = model_bytes(finished_out)
    with RunFolder(finished_out):
        assert "Another run is writing" in error_line(resfm("reconstruct", town / "images", finished_out), 2)
    assert model_bytes(finished_out) == before


def respect_permissions():
    """For a child process: give up root's leave to write anywhere."""
    drop_capability, override_permissions = 24, 1
    if os.geteuid() == 0 and ctypes.CDLL(None).prctl(drop_capability, override_permissions, 0, 0, 0):
        raise OSError("root's capabilities cannot be dropped")


@pytest.mark.skipif(
    os.name == "nt" or (os.geteuid() == 0 and sys.platform != "linux"), reason="chmod cannot lock the folder"
)
@pytest.mark.parametrize("locked", ["**/*", "."])
def test_read_only_folder_is_explained_before_any_work(locked, town, finished_out):
    before = model_bytes(finished_out)
    for path in {finished_out, *(finished_out.glob(locked) if locked != "." else ())}:
        path.chmod(0o555)
    done = command("reconstruct", town / "images", finished_out, "--seed", 1, preexec_fn=respect_permissions)
    assert "permission" in error_line(done, 2) and "features" not in done.stderr
    assert model_bytes(finished_out) == before


@pytest.mark.parametrize("room_bytes", [40_000, 1_000_000])
def test_disk_that_fills_up_is_explained_and_the_next_run_mends_all(room_bytes, resfm, town, finished_out):
    """The first size ends the model's files, and the second the report's."""
    resource = pytest.importorskip("resource")
    before = model_bytes(finished_out)

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes))

    line = error_line(command("reconstruct", town / "images", finished_out, preexec_fn=little_room), 2)
    assert line.startswith("Cannot write") and os.strerror(errno.EFBIG) in line
    assert model_bytes(finished_out) == before and not list(finished_out.rglob(".partial*"))
    assert resfm("reconstruct", town / "images", finished_out).code == 0
