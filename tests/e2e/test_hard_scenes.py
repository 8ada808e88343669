"""Scenes that need a region ignored or a second pass, and those that must be spared both."""

import base64
import shutil

import cv2
import numpy as np
import pytest
from PIL import Image

import resfm_cli
from benchmarks.cases.swaying import render_swaying
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.frontend import pair_matching
from resfm_cli.pipeline import passes
from resfm_cli.util.arrays import length
from tests.output.test_page import data_of
from tests.support.hard_scenes import blobs, fade, forward_walk, retouch, turntable, twin_sides
from tests.support.runs import (
    PHOTOS,
    SIZE,
    Stages,
    assert_accurate,
    images_of,
    model_bytes,
    opened,
    report_of,
)

IGNORED, RESCUED = "does not move with the scene", "more generously placed 1 more"
FAINT = "0005.jpg"


def noted(out, words):
    return any(words in note for note in report_of(out)["notes"])


def solved(scene, **options):
    return resfm_cli.reconstruct(scene / "images", scene / "out", **options)


def ignored_cells(out):
    """The centres of the cells that the page marks in each of its samples, as shares of the sides."""
    samples = data_of(out)["samples"]
    return [
        np.frombuffer(base64.b64decode(each["ignoredCells"]), "<u2").reshape(-1, 2) / 65535
        for each in samples
    ]


@pytest.fixture
def no_retry(tmp_path):
    (tmp_path / "once.yaml").write_text("retry: false")
    return tmp_path / "once.yaml"


@pytest.fixture(scope="module")
def rescued(town, tmp_path_factory):
    scene = shutil.copytree(town, tmp_path_factory.mktemp("faint") / "scene")
    fade(scene / "images" / FAINT)
    solved(scene)
    return scene


@pytest.fixture
def faint(rescued, tmp_path):
    """A copy of the scene with one faint photo, and of its finished run."""
    return shutil.copytree(rescued, tmp_path / "scene")


def test_something_that_sways_with_the_camera_is_ignored(tmp_path, monkeypatch):
    found, find = [], pair_matching.foreign_regions
    monkeypatch.setattr(
        pair_matching, "foreign_regions", lambda *given: found.append(find(*given)) or found[-1]
    )
    render_swaying(tmp_path, 12, SIZE, "arc")
    assert solved(tmp_path).verdict == "good" and noted(tmp_path / "out", IGNORED)
    assert_accurate(tmp_path / "out", tmp_path / "gt", 12)
    regions = ignored_cells(tmp_path / "out")
    assert all(np.sum(cells[:, 1] > 7 / 8) > 0.9 * 6 * 48 for cells in regions)
    assert found[0].mean() < 0.35  # Of all photos, not only the page's. Bare sky may fall to either side.


def test_a_turntable_is_solved_without_its_room_unless_retries_are_off(tmp_path, no_retry):
    out = turntable(tmp_path) / "out"
    assert solved(tmp_path).verdict == "good" and noted(out, IGNORED)
    assert_accurate(out, tmp_path / "gt", 12, degrees=0.3, metres=0.02)
    for cells in ignored_cells(out):
        assert len(cells) > 48**2 / 2 and np.abs(cells - 0.5).max(axis=1).min() > 0.1
    solved(tmp_path, config=no_retry)
    assert not noted(out, IGNORED) and not any(map(len, ignored_cells(out)))


def test_the_far_end_of_a_forward_walk_is_not_ignored(tmp_path):
    report = solved(forward_walk(tmp_path), intrinsics=tmp_path / "cameras.txt")
    assert report.verdict == "good" and not report.notes
    assert_accurate(tmp_path / "out", tmp_path / "gt", 10, metres=0.01)


@pytest.fixture(scope="module")
def watermarked(town, tmp_path_factory):
    def stamp(picture):
        picture[-40:, -96:] = blobs(0, 12, 5)
        return picture

    scene = shutil.copytree(town, tmp_path_factory.mktemp("watermarked") / "scene")
    for path in (scene / "images").iterdir():
        retouch(path, stamp)
    solved(scene)
    return scene / "out"


def test_a_still_watermark_does_not_harm_the_poses(town, watermarked):
    assert report_of(watermarked)["verdict"] == "good"
    assert_accurate(watermarked, town / "gt")


def test_little_but_the_watermark_is_ignored(watermarked):
    assert all(len(cells) < 0.15 * 48**2 for cells in ignored_cells(watermarked))


def test_a_plain_orbit_has_nothing_ignored_and_no_second_pass(town, finished_out, monkeypatch):
    monkeypatch.setattr(passes, "match_generously", lambda *_: pytest.fail("the second pass ran"))
    assert not resfm_cli.reconstruct(town / "images", finished_out).notes
    assert [len(cells) for cells in ignored_cells(finished_out)] == [0, 0, 0]


def test_a_faint_photo_is_placed_by_the_second_pass_alone(faint, no_retry):
    assert report_of(faint / "out")["verdict"] == "good" and noted(faint / "out", RESCUED)
    assert_accurate(faint / "out", faint / "gt")
    report = solved(faint, config=no_retry)
    assert [photo.name for photo in report.photos if photo.model is None] == [FAINT] and not report.notes


def test_a_rescued_scene_comes_from_the_cache_the_second_time(rescued, faint):
    stages = Stages()
    solved(faint, progress=stages)
    assert not {"view graph", "network", "adjustment"} & set(stages.steps)
    assert [steps for steps in stages.steps["features"] if steps] == [PHOTOS, PHOTOS]
    assert len(stages.steps["matches"]) == 2
    assert model_bytes(faint / "out") == model_bytes(rescued / "out") and noted(faint / "out", RESCUED)


def test_the_second_pass_keeps_to_the_users_masks(rescued, faint):
    def leftmost(scene):
        return min(point.xy[0] for point in images_of(opened(scene / "out"))[FAINT].points2D)

    (faint / "masks").mkdir()
    mask = np.full(SIZE[::-1], 255, np.uint8)
    mask[:, :100] = 0
    cv2.imwrite(str(faint / "masks" / f"{FAINT}.png"), mask)
    solved(faint, masks=faint / "masks")
    assert noted(faint / "out", RESCUED) and leftmost(rescued) < 80 and leftmost(faint) >= 99


def test_the_second_pass_finds_its_photos_among_junk_copies_blanks_and_other_sizes(faint):
    images = faint / "images"
    (images / "0000-cut.jpg").write_bytes((images / "0000.jpg").read_bytes()[:700])
    shutil.copy(images / FAINT, images / "copy.jpg")
    Image.new("RGB", (200, 300), "grey").save(images / "0001-blank.jpg")
    turned = Image.Exif()
    turned[0x0112] = 6
    Image.open(images / "0002.jpg").resize((400, 300)).save(images / "0002.jpg", exif=turned, quality=95)
    assert solved(faint).registered == PHOTOS + 1 and noted(faint / "out", RESCUED)
    assert resfm_cli.evaluate(faint / "out", faint / "gt").rotation_mean_deg < 0.3


@pytest.mark.parametrize(
    "walls",
    [
        [0, 1, 2, 3, 0, 6, 4, 5],
        [0, 1, 2, 3, 0, 1, 4, 5],
    ],
    ids=["one wall twice", "two walls twice"],
)
def test_exact_duplicates_are_unfolded_and_named(walls, tmp_path):
    report = solved(twin_sides(tmp_path, walls))
    assert [reason.code for reason in report.reasons] == ["look_alikes"]
    assert_accurate(tmp_path / "out", tmp_path / "gt", 16, degrees=1)


def test_real_copies_of_one_box_are_unfolded(bench, tmp_path):
    """The camera goes along two equal boxes, so a fold sends it back to the start halfway."""
    report = resfm_cli.reconstruct(bench.parent / "train" / "oats" / "images", tmp_path)
    assert report.verdict == "doubtful" and [reason.code for reason in report.reasons] == ["look_alikes"]
    steps = length(np.diff(read_model(tmp_path).poses.centres, axis=0))
    assert report.registered == 23 and steps.max() < 5 * np.median(steps)
