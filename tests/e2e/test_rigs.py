import json
import shutil

import numpy as np
import pytest

import resfm_cli
from resfm_cli.geometry.poses import Similarity
from resfm_cli.util.native import pycolmap
from tests.support.hard_scenes import STEREO_BASELINE, stereo_orbit
from tests.support.runs import images_of, opened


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
    assert opened(tmp_path / "splat").num_images() >= 9
