"""One rendered scene and one finished run of it, which the end-to-end tests share and never change."""

import shutil
from types import SimpleNamespace

import pytest

from resfm_cli.cli.main import run
from resfm_cli.synthetic.rendering import render_scene
from tests.support.runs import PHOTOS, SIZE, Done, command, contents


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    render_scene(folder, photos=PHOTOS, size=SIZE)
    return folder


@pytest.fixture(scope="session")
def first_run(town, tmp_path_factory):
    out, photos_before = tmp_path_factory.mktemp("first") / "out", contents(town)
    done = command("reconstruct", town / "images", out, "--threads", 2)
    assert done.code == 0, done.stderr
    return SimpleNamespace(out=out, stdout=done.stdout, stderr=done.stderr, photos_before=photos_before)


@pytest.fixture(scope="session")
def with_worker(tmp_path_factory):
    """Flags under which the network has a process of its own."""
    config = tmp_path_factory.mktemp("config") / "untrained.yaml"
    config.write_text("network: {random_weights: true}")
    return "--config", config


@pytest.fixture
def finished_out(first_run, tmp_path):
    """A copy of the finished run, cache included."""
    return shutil.copytree(first_run.out, tmp_path / "out")


@pytest.fixture
def photos(town, tmp_path):
    """A copy of the town's photos."""
    return shutil.copytree(town / "images", tmp_path / "photos")


@pytest.fixture
def resfm(capsys, monkeypatch, tmp_path):
    """The command line in this process, which spares its imports, run in `tmp_path`."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = run([str(each) for each in arguments])
        return Done(code, *capsys.readouterr())

    return call
