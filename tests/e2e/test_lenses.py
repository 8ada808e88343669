"""What self-calibration chooses, what the flags settle, and how both are told."""

import numpy as np
import pytest

import resfm_cli
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import read_tracks, write_tracks
from resfm_cli.mapper import second_opinions
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.synthetic.rendering import render_scene
from resfm_cli.util.native import pycolmap
from tests.support.lens_scenes import believing, lens, observe, photos_with
from tests.support.runs import PHOTOS, SIZE, TRUE_FOCAL_PX, model_bytes, opened, report_of
from tests.support.stage_scenes import all_matches

NAMES = [f"{'ab'[image // 4]}/{image}.jpg" for image in range(8)]
SHARED = {"auto": [0] * 8, "single": [0] * 8, "folder": [0] * 4 + [1] * 4, "photo": list(range(8))}


def stored(path, true=None):
    """A tracks file or a database, which takes these photos for those of one plain lens."""
    model = believing(observe(photos_with([true or lens()], [0] * 8, NAMES)), lens(focal=1050))
    if path.suffix == ".npz":
        write_tracks(TrackedScene(model.photo_set, model.observations), path)
        return path
    matches, (camera,) = all_matches(model), model.photo_set.cameras
    with pycolmap.Database.open(path) as database:
        database.write_camera(
            pycolmap.Camera(model=camera.model, width=1200, height=900, params=camera.params)
        )
        for name, keypoints in zip(NAMES, matches.keypoints, strict=True):
            number = database.write_image(pycolmap.Image(name=name, camera_id=1))
            database.write_keypoints(number, keypoints.astype(np.float32))
        for first, second, keypoints in matches.pairs:
            geometry = pycolmap.TwoViewGeometry(config=2, inlier_matches=keypoints.astype(np.uint32))
            database.write_two_view_geometry(first + 1, second + 1, geometry)
    return path


@pytest.mark.parametrize("sharing", SHARED)
@pytest.mark.parametrize("name", ["tracks.npz", "database.db"])
def test_cameras_says_which_stored_photos_share_intrinsics(resfm, tmp_path, name, sharing):
    assert resfm("reconstruct", stored(tmp_path / name), "out", "--cameras", sharing).code == 0
    photo_set = read_model(tmp_path / "out").photo_set
    assert photo_set.names == NAMES and photo_set.camera_index.tolist() == SHARED[sharing]
    assert photo_set.focal_px == pytest.approx(1000, rel=0.02)
    assert len(opened(tmp_path / "out").cameras) == len(set(SHARED[sharing]))


def test_cameras_applies_to_photos_and_goes_into_a_tracks_file(resfm, town, finished_out, tmp_path):
    done = resfm("reconstruct", town / "images", finished_out, "--cameras", "photo")
    assert f"SIMPLE_RADIAL, refining focal, k1, in {PHOTOS} cameras" in done.stderr
    assert read_model(finished_out).photo_set.focal_px == pytest.approx([TRUE_FOCAL_PX] * PHOTOS, rel=0.1)
    assert resfm("tracks", stored(tmp_path / "database.db"), "--cameras", "folder").code == 0
    assert read_tracks(tmp_path / "tracks.npz").photo_set.camera_index.tolist() == SHARED["folder"]


def test_a_bad_value_of_cameras_is_refused_with_the_choices(resfm, town, tmp_path):
    done = resfm("reconstruct", town / "images", "out", "--cameras", "each")
    assert done.code == 2 and "'folder'" in done.stderr
    with pytest.raises(resfm_cli.InputError, match="auto, single, folder, photo"):
        resfm_cli.reconstruct(town / "images", tmp_path / "out", cameras="each")
    assert not (tmp_path / "out").exists()


def test_a_chosen_lens_is_told_with_its_reason_and_a_flag_always_wins(resfm, tmp_path):
    true = lens("RADIAL", -0.1, 0.25)
    tracks, out = stored(tmp_path / "tracks.npz", true), tmp_path / "out"
    done = resfm("reconstruct", tracks, out)
    (camera,) = report_of(out)["models"][0]["cameras"]
    assert camera["params"] == pytest.approx(true.params, rel=0.03) == opened(out).cameras[1].params.tolist()
    assert "RADIAL, refining focal, k1, k2" in done.stderr and camera["refined"] == ["focal", "k1", "k2"]
    assert "second radial term" in camera["choices"][0] and camera["choices"][0] in done.stderr

    (tmp_path / "once.yaml").write_text("retry: false")
    (tmp_path / "cameras.txt").write_text("1 SIMPLE_RADIAL 1200 900 1000 600 450 -0.02\n")
    for flags in (("--camera-model", "simple_radial"), ("--intrinsics", "cameras.txt")):
        assert resfm("reconstruct", tracks, out, "--config", "once.yaml", *flags).code == 0
        (camera,) = report_of(out)["models"][0]["cameras"]
        assert camera["model"] == "SIMPLE_RADIAL"
    assert (camera["params"], camera["refined"], camera["choices"]) == ([1000, 600, 450, -0.02], [], [])


def test_a_database_keeps_its_camera_model(tmp_path):
    database = stored(tmp_path / "database.db", lens("RADIAL", -0.1, 0.25))
    assert [each.model for each in resfm_cli.reconstruct(database, tmp_path / "out").models[0].cameras] == [
        "SIMPLE_RADIAL"
    ]


def test_the_model_does_not_depend_on_threads_when_second_opinions_run(tmp_path, monkeypatch):
    monkeypatch.setattr(second_opinions, "_beyond_doubt", lambda *_: False)
    monkeypatch.setattr(second_opinions, "_confirmed", lambda _, solutions: len(solutions) > 4)
    monkeypatch.setattr(
        second_opinions, "_CLEARLY_BETTER", 0.9
    )  # So that a second opinion is what is written.
    database = stored(tmp_path / "database.db")
    for threads in (1, 3):
        report = resfm_cli.reconstruct(database, tmp_path / str(threads), threads=threads)
        assert "did better" in report.notes[-1] and "second opinion" in report.seconds
    assert model_bytes(tmp_path / "1") == model_bytes(tmp_path / "3")


def test_the_uncertainty_of_rotations_is_about_their_error(tmp_path):
    """Over several towns: most of one town's error is a single draw, that of its focal length."""
    stated, errors = [], []
    for seed in range(4):
        town = tmp_path / str(seed)
        render_scene(town, photos=PHOTOS, size=SIZE, seed=seed)
        report = resfm_cli.reconstruct(town / "images", town / "out")
        stated.append(np.mean([photo.rotation_uncertainty_deg for photo in report.photos]))
        errors.append(resfm_cli.evaluate(town / "out", town / "gt").rotation_mean_deg)
    assert 0.5 < np.mean(stated) / np.mean(errors) < 5


def test_the_reports_give_the_uncertainty_of_each_photo_and_lens(first_run):
    report = report_of(first_run.out)
    degrees = [photo["rotation_uncertainty_deg"] for photo in report["photos"]]
    assert all(1e-4 < photo["position_uncertainty"] < 0.02 for photo in report["photos"])
    (camera,) = report["models"][0]["cameras"]
    assert abs(camera["focal_px"] / TRUE_FOCAL_PX - 1) < 3 * camera["focal_uncertainty"] < 0.1
    assert repr(degrees[0]) in (first_run.out / "report.html").read_text()
