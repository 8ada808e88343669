"""Sequences without texture, which only their corners can place."""

import shutil

import cv2
import numpy as np
import pytest

import resfm_cli
from benchmarks.cases.bare import render_bare
from benchmarks.harness.case_scoring import outcome_of_run
from resfm_cli.pipeline import passes
from resfm_cli.synthetic.rendering import render_scene
from tests.support.runs import model_bytes


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A walk round one plain box, which shows seven corners at most."""
    scene = tmp_path_factory.mktemp("box")
    render_bare(scene, draw=0, index=11)
    for photo in sorted((scene / "images").iterdir())[14:]:
        photo.unlink()
    resfm_cli.reconstruct(scene / "images", scene / "out", threads=2)
    return scene


def test_a_plain_box_places_every_photo_and_says_how(box):
    outcome = outcome_of_run(box / "out", box / "gt")
    assert (outcome.verdict, outcome.reasons, outcome.placed) == ("doubtful", ("bare_scene",), 14)
    assert outcome.rotation_deg < 0.5 and outcome.position_percent < 1


def test_the_model_does_not_depend_on_the_threads(box, tmp_path):
    resfm_cli.reconstruct(box / "images", tmp_path, threads=1)
    assert model_bytes(tmp_path) == model_bytes(box / "out")


def test_large_photos_are_placed_in_their_own_pixels(box, tmp_path):
    (tmp_path / "images").mkdir()
    for photo in (box / "images").iterdir():
        large = cv2.resize(cv2.imread(str(photo)), None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
        cv2.imwrite(str(tmp_path / "images" / photo.name), large)
    resfm_cli.reconstruct(tmp_path / "images", tmp_path / "out")
    outcome = outcome_of_run(tmp_path / "out", box / "gt")
    assert outcome.placed == 14 and outcome.rotation_deg < 0.5


def test_a_camera_that_stands_still_gets_no_model(box, tmp_path):
    (tmp_path / "images").mkdir()
    picture, rng = cv2.imread(str(box / "images" / "0000.jpg")), np.random.default_rng(0)
    for number in range(10):
        noisy = (picture + rng.normal(0, 2, picture.shape)).clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(tmp_path / "images" / f"{number}.jpg"), noisy)
    with pytest.raises(resfm_cli.ReconstructionError):
        resfm_cli.reconstruct(tmp_path / "images", tmp_path / "out")


def test_a_blank_photo_ends_the_model(box, tmp_path):
    shutil.copytree(box / "images", tmp_path / "images")
    cv2.imwrite(str(tmp_path / "images" / "0012.jpg"), np.full((480, 640), 190, np.uint8))
    resfm_cli.reconstruct(tmp_path / "images", tmp_path / "out")
    outcome = outcome_of_run(tmp_path / "out", box / "gt")
    assert outcome.placed == 12 and outcome.right


def test_a_textured_scene_is_spared(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "follow_corners", lambda *_: pytest.fail("Corners were followed."))
    render_scene(tmp_path, photos=8, size=(320, 240))
    resfm_cli.reconstruct(tmp_path / "images", tmp_path / "out")
    assert outcome_of_run(tmp_path / "out", tmp_path / "gt").good
