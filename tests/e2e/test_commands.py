"""Each command on the rendered town, as the README chains them."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.util.native import pycolmap
from tests.support.runs import (
    PHOTOS,
    SIZE,
    TRUE_FOCAL_PX,
    assert_accurate,
    contents,
    error_line,
    model_bytes,
    opened,
    report_of,
)


def colours(out):
    return np.array([point.color for point in opened(out).points3D.values()])


def test_model_opens_in_colmap_and_is_accurate(town, first_run):
    model = opened(first_run.out)
    (camera,) = model.cameras.values()
    assert model.num_reg_images() == PHOTOS and model.num_points3D() > 500
    assert (camera.width, camera.height) == SIZE
    assert camera.focal_length == pytest.approx(TRUE_FOCAL_PX, rel=0.03)
    stored = model.compute_mean_reprojection_error()
    model.update_point_3d_errors()
    assert stored == pytest.approx(model.compute_mean_reprojection_error(), rel=0.01) and 0 < stored < 0.5
    assert colours(first_run.out).std(axis=0).min() > 10
    assert_accurate(first_run.out, town / "gt")
    assert contents(town) == first_run.photos_before


def test_report_agrees_with_the_model_and_the_summary(first_run):
    report, model = report_of(first_run.out), opened(first_run.out)
    assert (report["verdict"], report["registered"], report["photo_count"]) == ("good", PHOTOS, PHOTOS)
    assert report["models"][0]["points"] == model.num_points3D()
    assert f"{model.num_points3D():,} points" in first_run.stderr
    assert {photo["name"]: photo["observations"] for photo in report["photos"]} == {
        image.name: image.num_points3D for image in model.images.values()
    }
    assert f"Good: {PHOTOS} of {PHOTOS} photos placed" in (first_run.out / "report.html").read_text()


def test_one_thread_gives_the_same_bytes_and_colmap_s_mappers_play_no_part(
    town, first_run, tmp_path, monkeypatch
):
    mappers = [
        name for name in dir(pycolmap) if any(w in name.lower() for w in ("mapping", "mapper", "pipeline"))
    ]
    assert {"incremental_mapping", "global_mapping", "IncrementalMapper"} <= set(mappers)
    for name in mappers:
        monkeypatch.delattr(pycolmap, name)
    resfm_cli.reconstruct(town / "images", tmp_path, threads=1)
    assert model_bytes(tmp_path) == model_bytes(first_run.out)


def test_tracks_label_reconstruct_eval_and_export_in_a_row(resfm, town, first_run, tmp_path):
    done = resfm("tracks", town / "images", "--intrinsics", town / "cameras.txt")
    assert done.code == 0 and f"in {PHOTOS} photos: tracks.npz" in done.stderr

    assert resfm("label", "--colmap", first_run.out, "tracks.npz", "-o", "new/labelled.npz").code == 0
    assert read_tracks(tmp_path / "new" / "labelled.npz").labelled.any()
    assert read_tracks(tmp_path / "tracks.npz").labelled is None
    done = resfm("label", "--colmap", town / "gt")
    labels = read_tracks(tmp_path / "tracks.npz")
    assert done.code == 0 and "labelled observations are outliers" in done.stderr
    assert labels.labelled.mean() > 0.8 and labels.outlier.mean() < 0.1

    done = resfm("reconstruct", "tracks.npz", "out")
    assert done.code == 0 and "given and held fixed" in done.stderr
    assert opened(tmp_path / "out").cameras[1].focal_length_x == TRUE_FOCAL_PX
    assert colours(tmp_path / "out").std() > 10

    done = resfm("eval", "out", town / "gt", "--json", "--plot", "poses.png")
    result = json.loads(done.stdout)
    assert result["registered"] == PHOTOS and result["rotation_mean_deg"] < 0.15
    assert result["auc"]["5"] > 0.9 and Image.open(tmp_path / "poses.png").width > 500
    table = resfm("eval", "out", town / "gt").stdout
    assert f"{PHOTOS} of {PHOTOS}" in table and f"{result['rotation_mean_deg']:.4f}" in table

    for layout, proof in [
        ("splat", "sparse/0/cameras.bin"),
        ("nerfstudio", "transforms.json"),
        ("openmvs", "images/0000.jpg"),
        ("ply", "points.ply"),
    ]:
        done = resfm("export", "out", layout, "--format", layout)
        assert done.code == 0 and "next" in done.stderr and (tmp_path / layout / proof).is_file()
    assert_accurate(tmp_path / "splat", town / "gt")


def test_tracks_whose_photos_have_moved_are_grey_until_told_where(resfm, photos, tmp_path):
    assert resfm("tracks", photos, "--quiet") == (0, "", "")
    shutil.move(photos, tmp_path / "moved")
    done = resfm("reconstruct", "tracks.npz", "out")
    assert done.code == 0 and "--images" in done.stderr and colours(tmp_path / "out").std() == 0
    assert "--images" in error_line(resfm("export", "out", "splat", "--format", "splat"), 2)
    assert "holds none of the photos" in error_line(
        resfm("reconstruct", "tracks.npz", "out", "--images", "out"), 2
    )
    assert resfm("reconstruct", "tracks.npz", "out", "--images", "moved").code == 0
    assert colours(tmp_path / "out").std() > 10


def test_the_paper_preset_fine_tunes_and_is_right_or_says_that_it_is_not(resfm, town, tmp_path):
    """On six photos its network can end in a local minimum, and rounding decides whether it does."""
    (tmp_path / "quick.yaml").write_text("network: {observations_per_photo: 50}")
    flags = ("--preset", "paper", "--config", "quick.yaml", "--epochs", 300, "--threads", 1)
    done = resfm("reconstruct", town / "images", "out", "--intrinsics", town / "cameras.txt", *flags)
    report = report_of(tmp_path / "out")
    losses = report["network"]["losses"]
    assert report["preset"] == "paper" and len(losses) == 301 and losses[-1] < losses[0] / 2
    assert done.code == (report["verdict"] == "failed")
    if report["verdict"] == "good":
        assert_accurate(tmp_path / "out", town / "gt", degrees=1, metres=0.5)
