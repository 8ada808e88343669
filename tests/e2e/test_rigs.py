import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.formats.colmap.model_files import read_model, write_model
from resfm_cli.geometry.poses import Similarity
from resfm_cli.util.native import pycolmap
from tests.support.control_scenes import marks_of, write_control
from tests.support.hard_scenes import STEREO_BASELINE, stereo_orbit
from tests.support.runs import images_of, opened
from tests.support.stage_scenes import perturbed


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return stereo_orbit(tmp_path_factory.mktemp("stereo"))


def test_without_the_flag_it_is_suggested(scene, tmp_path):
    report = resfm_cli.reconstruct(scene / "images", tmp_path, threads=1)
    assert any("--rig folders" in note for note in report.notes)
    assert not (tmp_path / "sparse/0/rigs.bin").exists()


def test_a_rig_file_goes_through_tracks_to_a_model_that_pycolmap_opens(scene, tmp_path):
    shutil.copytree(scene / "images", tmp_path / "images")
    shutil.copy(scene / "images/right/1.png", tmp_path / "images/right/1 copy.png")
    (tmp_path / "images/left/2.png").unlink()
    right = {"cam_from_rig_rotation": [1, 0, 0, 0], "cam_from_rig_translation": [-STEREO_BASELINE, 0, 0]}
    cameras = [{"image_prefix": "left/", "ref_sensor": True}, {"image_prefix": "right/", **right}]
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    resfm_cli.tracks(tmp_path / "images", tmp_path / "t.npz", rig=tmp_path / "rig.json", threads=1)
    report = resfm_cli.reconstruct(tmp_path / "t.npz", tmp_path / "out", threads=1)
    model, truth = opened(tmp_path / "out"), images_of(pycolmap.Reconstruction(scene / "gt"))
    assert report.verdict == "good" and (model.num_rigs(), model.num_frames(), model.num_images()) == (
        1,
        6,
        10,
    )
    images = {name: image for name, image in images_of(model).items() if name in truth}
    assert images["left/3.png"].frame_id == images["right/3.png"].frame_id
    baseline = images["left/3.png"].projection_center() - images["right/3.png"].projection_center()
    assert sum(baseline**2) ** 0.5 == pytest.approx(STEREO_BASELINE, rel=1e-4)
    assert report.models[0].frame.scale_source == "rig"
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() < 0.4
    assert resfm_cli.evaluate(tmp_path / "out", scene / "gt").rotation_mean_deg < 0.3
    centres = (np.array([each[name].projection_center() for name in images]) for each in (images, truth))
    assert Similarity.fit(*centres).scale == pytest.approx(1, abs=0.01)
    resfm_cli.export(tmp_path / "out", tmp_path / "splat", format="splat", threads=1)
    assert opened(tmp_path / "splat").num_images() == 9


@pytest.fixture(scope="module")
def rig_run(scene, tmp_path_factory):
    """With a baseline that is given twice too long, a blank photo, and a copy of each of the others."""
    folder = tmp_path_factory.mktemp("rig")
    images = shutil.copytree(scene / "images", folder / "images")
    Image.new("RGB", Image.open(images / "right/2.png").size, "grey").save(images / "right/2.png")
    for photo in sorted(images.glob("*/*.png")):
        shutil.copy(photo, images / f"a-{photo.parent.name}-{photo.name}")
    right = {"cam_from_rig_rotation": [1, 0, 0, 0], "cam_from_rig_translation": [-2 * STEREO_BASELINE, 0, 0]}
    cameras = [{"image_prefix": "left/", "ref_sensor": True}, {"image_prefix": "right/", **right}]
    (folder / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    truth = read_model(scene / "gt")
    points = np.array([[-0.6, -0.5, -0.4], [0.6, -0.5, 0], [0.5, 0.6, -0.3], [-0.5, 0.6, 0.4], [0, 0, 0.6]])
    marks = marks_of(truth, points, noise_px=0.1)
    control = write_control(folder / "gcp.txt", "local", points, marks, truth.photo_set.names)
    report = resfm_cli.reconstruct(
        images, folder / "out", rig=folder / "rig.json", control=control, threads=1
    )
    return folder, report


def test_control_points_overrule_a_given_baseline(rig_run):
    folder, report = rig_run
    images = images_of(opened(folder / "out"))
    baseline = images["left/3.png"].projection_center() - images["right/3.png"].projection_center()
    assert np.linalg.norm(baseline) == pytest.approx(STEREO_BASELINE, rel=0.02)
    assert report.verdict == "good" and any("times as long as given" in note for note in report.notes)


def test_copies_do_not_take_a_photo_out_of_its_rig_and_are_not_exported(rig_run, tmp_path):
    folder, _ = rig_run
    images = images_of(opened(folder / "out"))
    assert all(images[f"left/{i}.png"].frame_id == images[f"right/{i}.png"].frame_id for i in range(5))
    assert resfm_cli.export(folder / "out", tmp_path, format="openmvs", threads=1).photos == 10


def test_a_photo_that_only_the_rig_places_is_named_and_has_no_error(rig_run):
    report = rig_run[1]
    blank = next(photo for photo in report.photos if photo.name == "right/2.png")
    assert (blank.model, blank.observations, blank.mean_error_px) == (0, 0, None)
    assert any("rig alone" in note and "right/2.png" in note for note in report.notes)


def test_a_rig_that_its_own_poses_replace_is_backed_up(rig_run, tmp_path):
    out = shutil.copytree(rig_run[0] / "out", tmp_path / "out")
    report = resfm_cli.reconstruct(rig_run[0] / "images", out, poses=out, threads=1)
    assert (out / "backup/sparse-0-1/rigs.bin").exists() and not (out / "sparse/0/rigs.bin").exists()
    assert any("has a rig" in note for note in report.notes)


def test_the_rig_of_a_tracks_file_does_not_move_given_poses(scene, tmp_path):
    truth = read_model(scene / "gt")
    given = replace(truth, poses=perturbed(truth.poses, 0.02, 0.001))
    write_model(given, tmp_path / "given")
    resfm_cli.tracks(scene / "images", tmp_path / "t.npz", rig="folders", threads=1)
    resfm_cli.reconstruct(tmp_path / "t.npz", tmp_path / "out", poses=tmp_path / "given", threads=1)
    assert read_model(tmp_path / "out").poses.centres == pytest.approx(given.poses.centres, abs=1e-9)


def test_colmap_carries_on_from_a_database_with_the_same_rig(scene, tmp_path):
    path, photos = tmp_path / "database.db", scene / "images"
    pycolmap.extract_features(path, photos, camera_mode="PER_FOLDER", device="cpu")
    pycolmap.match_exhaustive(path, device="cpu")

    def warned(rig):
        report = resfm_cli.reconstruct(path, tmp_path / "out", images=photos, rig=rig, threads=1)
        return any("will not triangulate" in note for note in report.notes)

    assert warned("folders")
    cameras = [{"image_prefix": "right/", "ref_sensor": True}, {"image_prefix": "left/"}]
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    with pycolmap.Database.open(path) as database:
        pycolmap.apply_rig_config(pycolmap.read_rig_config(tmp_path / "rig.json"), database)
    assert warned("folders")  # Its reference is the other camera.
    assert not warned(tmp_path / "rig.json")
    assert pycolmap.triangulate_points(opened(tmp_path / "out"), path, photos, tmp_path).num_points3D() > 50
