import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.util.errors import InputError
from resfm_cli.util.native import pycolmap
from tests.support.sphere_scenes import walk, write_video


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("sphere")
    truth, pictures = walk(np.linspace(-3.5, 3.5, 8), 768)
    video = write_video(root / "walk.mp4", (768, 384), pictures)
    return root, truth, resfm_cli.reconstruct(video, root / "out", threads=1)


def test_a_video_round_a_corner_is_solved_level_and_opens_in_pycolmap(run):
    root, truth, _ = run
    model, evaluation = read_model(root / "out"), evaluate_poses(read_model(root / "out"), truth)
    assert run[2].verdict == "good" and evaluation.registered == 8 and evaluation.rotation_mean_deg < 0.2
    assert np.abs(model.poses.rotation[:, :, 2] - truth.poses.rotation[:, :, 2]).max() < 0.03
    native = pycolmap.Reconstruction(root / "out/sparse/0")
    native.update_point_3d_errors()
    assert native.cameras[1].model_name == "EQUIRECTANGULAR" and native.compute_mean_reprojection_error() < 1


def test_its_splat_export_reprojects_and_hides_the_photographer(run):
    root = run[0]
    resfm_cli.export(root / "out", root / "splat", format="splat", threads=1)
    native = pycolmap.Reconstruction(root / "splat/sparse/0")
    native.update_point_3d_errors()
    assert native.num_images() == 48 and native.compute_mean_reprojection_error() < 1
    back, front = (
        np.asarray(Image.open(root / f"splat/masks/frame_000003_{each}.png")) for each in ("back", "front")
    )
    assert not back[-15:, 100:130].any() and front.mean() > 240


def test_its_tracks_file_gives_the_model_too(run):
    root, truth, _ = run
    resfm_cli.tracks(root / "out/images", root / "tracks.npz", threads=1)
    assert resfm_cli.reconstruct(root / "tracks.npz", root / "again", threads=1).verdict == "good"
    assert evaluate_poses(read_model(root / "again"), truth).rotation_mean_deg < 0.2
    with pytest.raises(InputError, match="cannot solve 360°"):
        resfm_cli.reconstruct(root / "tracks.npz", root / "paper", preset="paper", threads=1)


def test_an_unstitched_video_gets_advice(tmp_path):
    (tmp_path / "VID.insv").write_bytes(b"\0\0\0\x18ftypisom")
    with pytest.raises(InputError, match=r"VID\.insv.*unstitched.*Insta360 Studio"):
        resfm_cli.reconstruct(tmp_path / "VID.insv", tmp_path / "out")
