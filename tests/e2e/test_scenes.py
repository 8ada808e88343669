"""Scenes that give no model, part of one, or several; and unusual cameras."""

import shutil

import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.synthetic.rendering import FISHEYE_FOCAL_PER_LONG_SIDE, render_scene
from tests.support.pictures import texture
from tests.support.runs import (
    PHOTOS,
    SIZE,
    TRUE_FOCAL_PX,
    assert_accurate,
    error_line,
    images_of,
    model_bytes,
    opened,
    report_of,
)


def add_strangers(folder, count):
    folder.mkdir(exist_ok=True)
    for number in range(count):
        texture(number, SIZE, grain=5).save(folder / f"stranger-{number}.jpg")


def assert_fails_with(code, words, resfm, folder, out):
    before = model_bytes(out)
    assert words in error_line(resfm("reconstruct", folder, out), 1)
    report = report_of(out)
    assert report["verdict"] == "failed" and [reason["code"] for reason in report["reasons"]] == [code]
    assert {photo["reason"]["code"] for photo in report["photos"]} == {code} and not report["models"]
    assert "Failed: 0 of" in (out / "report.html").read_text()
    assert model_bytes(out) == before


@pytest.mark.parametrize(
    ("scene", "code", "words"),
    [
        ({"path": "panorama"}, "no_parallax", "only turned"),
        ({"path": "still"}, "still_camera", "stood still"),
        ({"textured": False}, "no_texture", "too little texture"),
    ],
)
def test_hopeless_scenes_exit_1_and_are_told_apart(scene, code, words, resfm, finished_out, tmp_path):
    render_scene(tmp_path / "scene", photos=5, size=SIZE, **scene)
    assert_fails_with(code, words, resfm, "scene/images", finished_out)


def test_photos_of_different_things_exit_1(resfm, finished_out, tmp_path):
    add_strangers(tmp_path / "strangers", 4)
    assert_fails_with("no_overlap", "overlap", resfm, "strangers", finished_out)
    assert "gave no tracks" in error_line(resfm("tracks", "strangers"), 1)
    assert not (tmp_path / "tracks.npz").exists()
    done = resfm("export", finished_out, "cloud.ply", "--format", "ply")
    assert done.code == 0 and "the model of an earlier one" in done.stderr


def test_unplaceable_photos_get_reason_and_remedy_and_count_against_min_registered(
    resfm, photos, finished_out
):
    add_strangers(photos, 1)
    Image.new("RGB", SIZE, "grey").save(photos / "wall.jpg")
    before = model_bytes(finished_out)

    done = resfm("reconstruct", photos, finished_out, "--min-registered", 0.9)
    assert f"only {PHOTOS} of {PHOTOS + 2} photos" in error_line(done, 1)
    assert "stranger-0.jpg" in done.stderr and model_bytes(finished_out) == before
    codes = {photo["name"]: photo["reason"]["code"] for photo in report_of(finished_out)["photos"]}
    assert (codes["0000.jpg"], codes["stranger-0.jpg"]) == ("min_registered", "no_overlap")

    done = resfm("reconstruct", photos, finished_out, "--min-registered", 0.75)
    assert done.code == 0 and f"{PHOTOS} of {PHOTOS + 2} photos" in done.stderr and "WARNING" in done.stderr
    reasons = {
        photo["name"]: photo["reason"] for photo in report_of(finished_out)["photos"] if photo["reason"]
    }
    assert {name: reason["code"] for name, reason in reasons.items()} == {
        "stranger-0.jpg": "no_overlap",
        "wall.jpg": "no_texture",
    }
    for name, reason in reasons.items():
        assert reason["remedy"] and f"{name}: {reason['message']} {reason['remedy']}" in done.stderr


def test_model_of_a_minority_is_doubtful_and_loud_even_when_quiet(resfm, photos, finished_out):
    add_strangers(photos, PHOTOS + 1)
    done = resfm("reconstruct", photos, finished_out, "--quiet")
    assert done.code == 0 and done.stderr.startswith(f"Doubtful: {PHOTOS} of {2 * PHOTOS + 1} photos")
    assert "WARNING" in done.stderr


def test_strict_exits_1_on_a_doubtful_model_and_still_writes_it(resfm, photos, finished_out):
    assert resfm("reconstruct", photos, finished_out, "--strict").code == 0
    add_strangers(photos, PHOTOS + 1)
    shutil.rmtree(finished_out / "sparse")
    done = resfm("reconstruct", photos, finished_out, "--strict")
    assert "--strict" in error_line(done, 1) and "Doubtful: " in done.stderr and "Failed" not in done.stderr
    assert report_of(finished_out)["verdict"] == "doubtful" and len(opened(finished_out).images) == PHOTOS
    with pytest.raises(resfm_cli.ReconstructionError) as raised:
        resfm_cli.reconstruct(photos, finished_out, strict=True)
    assert raised.value.report.verdict == "doubtful"


def test_two_scenes_give_two_models_with_the_largest_first(resfm, town, photos, finished_out, tmp_path):
    render_scene(tmp_path / "other", photos=4, size=SIZE, seed=7)
    for photo in (tmp_path / "other" / "images").iterdir():
        shutil.copy(photo, photos / f"0-{photo.name}")
    done = resfm("reconstruct", photos, finished_out)
    assert done.code == 0 and f"{finished_out / 'sparse' / '1'} (4 photos" in done.stderr
    assert_accurate(finished_out, town / "gt")
    assert sorted(images_of(opened(finished_out, 1))) == [f"0-000{number}.jpg" for number in range(4)]
    assert [photo["model"] for photo in report_of(finished_out)["photos"]].count(1) == 4
    done = resfm("export", finished_out / "sparse" / "1", "second", "--format", "splat")
    assert "Exported 4 photos" in done.stderr

    assert resfm("reconstruct", town / "images", finished_out).code == 0
    assert [path.name for path in (finished_out / "sparse").iterdir()] == ["0"]


def test_a_camera_for_each_photo(town, photos, tmp_path):
    focal_px = {}
    for number, path in enumerate(sorted(photos.iterdir())):
        margin, zoom = 4 * number, 1 + 0.1 * number
        view = Image.open(path).crop((margin, 0, SIZE[0] - margin, SIZE[1]))
        view.resize((round(view.width * zoom), round(view.height * zoom))).save(path, quality=95)
        focal_px[path.name] = TRUE_FOCAL_PX * zoom
    resfm_cli.reconstruct(photos, tmp_path / "out")
    model = opened(tmp_path / "out")
    assert len(model.cameras) == PHOTOS
    found = {name: image.camera.focal_length for name, image in images_of(model).items()}
    assert found == pytest.approx(focal_px, rel=0.08)
    assert_accurate(tmp_path / "out", town / "gt", degrees=1, metres=0.6)


def test_fisheye_by_camera_model(resfm, tmp_path):
    render_scene(tmp_path, photos=PHOTOS, size=SIZE, camera_model="OPENCV_FISHEYE")
    assert resfm("reconstruct", "images", "out", "--camera-model", "opencv_fisheye").code == 0
    camera = opened(tmp_path / "out").cameras[1]
    assert camera.model.name == "OPENCV_FISHEYE"
    np.testing.assert_allclose(camera.params[:2], FISHEYE_FOCAL_PER_LONG_SIDE * SIZE[0], rtol=0.05)
    assert_accurate(tmp_path / "out", tmp_path / "gt", degrees=0.4)
