"""COLMAP carries on from a model that was made from its database."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import resfm_cli
from resfm_cli.formats.colmap.database import read_database_with_ids
from resfm_cli.formats.colmap.model_numbering import DatabaseIds, database_conflict, database_numbering
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.native import pycolmap
from tests.support.format_samples import write_old_database
from tests.support.runs import PHOTOS, assert_accurate, opened

NO_RIGS = "DELETE FROM frame_data; DELETE FROM frames; DELETE FROM rigs;"
OTHER_RIG_IDS = """
    UPDATE rigs SET rig_id = rig_id + 20;
    UPDATE frames SET rig_id = rig_id + 20, frame_id = frame_id + 40;
    UPDATE frame_data SET frame_id = frame_id + 40;
"""
ONE_RIG_OF_TWO_CAMERAS = f"""
    DELETE FROM rigs WHERE rig_id = 2;
    INSERT INTO rig_sensors (rig_id, sensor_id, sensor_type, sensor_from_rig)
        VALUES (1, 2, 0, x'{np.array([1.0, 0, 0, 0, 1, 0, 0]).tobytes().hex()}');
    DELETE FROM frames WHERE frame_id > 3;
    UPDATE frame_data SET frame_id = frame_id - 3 WHERE frame_id > 3;
"""


@pytest.fixture(scope="module")
def matched(town, tmp_path_factory):
    """Two cameras, and ids that do not follow the names."""
    path = tmp_path_factory.mktemp("colmap") / "database.db"
    names = sorted(file.name for file in (town / "images").iterdir())
    for half in (names[3:], names[:3]):
        pycolmap.extract_features(path, town / "images", half, camera_mode="SINGLE", device="cpu")
    pycolmap.match_exhaustive(path, device="cpu")
    return path


def change(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


@pytest.mark.parametrize("script", ["", NO_RIGS, OTHER_RIG_IDS], ids=["plain", "no rigs", "other rig ids"])
def test_colmap_carries_on(matched, town, tmp_path, script):
    path, photos, out = shutil.copy(matched, tmp_path / "database.db"), town / "images", tmp_path / "out"
    change(path, script)
    report = resfm_cli.reconstruct(path, out, images=photos, threads=1)
    model = opened(out)
    assert not report.notes and (out / "sparse/0/frames.bin").exists() == (script == OTHER_RIG_IDS)
    with pycolmap.Database.open(path) as database:
        for theirs in database.read_all_images():
            ours = model.images[theirs.image_id]
            assert ours.name == theirs.name and ours.camera_id == theirs.camera_id
            keypoints = database.read_keypoints(theirs.image_id)[:, :2]
            assert np.array_equal([point.xy for point in ours.points2D], keypoints)
    assert model.compute_num_observations() == report.models[0].observations
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() < 1

    assert_accurate(out, town / "gt", degrees=0.5, metres=0.3)
    assert resfm_cli.export(out, tmp_path / "splat", format="splat").photos == PHOTOS
    assert pycolmap.Reconstruction(tmp_path / "splat/sparse/0").num_reg_images() == PHOTOS

    (tmp_path / "more").mkdir()
    assert pycolmap.triangulate_points(model, path, photos, tmp_path / "more").num_points3D() > 100
    mapped = pycolmap.incremental_mapping(path, photos, tmp_path / "more", input_path=out / "sparse/0")
    assert mapped[0].num_reg_images() == PHOTOS


@pytest.mark.parametrize(
    ("script", "camera_model", "said"),
    [(ONE_RIG_OF_TWO_CAMERAS, None, "rigs"), ("", "PINHOLE", "PINHOLE")],
    ids=["stereo", "other camera model"],
)
def test_what_colmap_will_refuse_is_said(matched, town, tmp_path, script, camera_model, said):
    path, photos = shutil.copy(matched, tmp_path / "database.db"), town / "images"
    change(path, script)
    report = resfm_cli.reconstruct(
        path, tmp_path / "out", images=photos, camera_model=camera_model, threads=1
    )
    assert any(said in note and "will not triangulate" in note for note in report.notes)
    model = opened(tmp_path / "out")
    assert model.num_reg_images() == PHOTOS and set(model.cameras) == {1, 2}
    with pytest.raises(ValueError, match=r"reconstruction\.cc"):
        pycolmap.triangulate_points(model, path, photos, tmp_path)


def test_colmap_registers_a_photo_that_the_model_lacks(matched, town, tmp_path):
    fewer = shutil.copy(matched, tmp_path / "fewer.db")
    change(fewer, "DELETE FROM images WHERE image_id = 2")
    assert resfm_cli.reconstruct(fewer, tmp_path / "out", threads=1).registered == PHOTOS - 1
    whole = shutil.copy(matched, tmp_path / "whole.db")
    mapped = pycolmap.incremental_mapping(
        whole, town / "images", tmp_path, input_path=tmp_path / "out/sparse/0"
    )
    assert mapped[0].num_reg_images() == PHOTOS


def test_keypoints_at_one_spot_are_told_apart_by_their_matches(tmp_path):
    camera = read_database_with_ids(write_old_database(tmp_path / "db"))[0].photo_set.cameras[0]
    photo_set = PhotoSet((Photo("a", 0), Photo("b", 0)), (camera,))
    keypoints = [np.float32([[1, 1], [1, 1], [1, 1]]), np.float32([[5, 5], [7, 7], [9, 9]])]
    matches = Matches(keypoints, [PairMatches(0, 1, np.int32([[1, 2], [2, 0]]))])
    seen = Tracks(
        np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1]), np.array([[1.0, 1], [5, 5], [1, 1], [9, 9]])
    )
    ids = DatabaseIds(photo_set, [8, 3], [4], None)
    numbering = database_numbering(photo_set, seen, ids, matches)
    assert numbering.keypoint.tolist() == [2, 0, 1, 2]
    assert (numbering.images, numbering.cameras, numbering.frames) == ([8, 3], [4], None)

    apart = PhotoSet((Photo("a", 0), Photo("b", 1)), (camera, camera))
    cameras = database_numbering(apart, seen, ids, matches).cameras
    assert len(set(cameras)) == 2 and 4 not in cameras and "share" in database_conflict(apart, ids)
