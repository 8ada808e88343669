import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pytest
from hypothesis import given

from resfm_cli.formats.colmap.database import is_database, read_database
from resfm_cli.formats.colmap.database_access import sqlite_address
from resfm_cli.util.errors import InputError
from resfm_cli.util.native import pycolmap
from tests.support.format_samples import (
    PAIR_BASE,
    add_pair,
    damaged,
    damages,
    read_or_refuse,
    write_old_database,
)


@pytest.fixture
def path(tmp_path):
    name = "my #1 100%.db" if sys.platform == "win32" else "my #1 100%?.db"  # Windows forbids the "?".
    return write_old_database(tmp_path / name)


def change(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def pairs_of(path):
    return [(pair.first, pair.second, pair.keypoints.tolist()) for pair in read_database(path)[1].pairs]


@pytest.mark.parametrize("columns", [2, 4, 6])
def test_photos_come_in_name_order_with_their_matches_turned(tmp_path, columns):
    photo_set, matches = read_database(write_old_database(tmp_path / "db", columns))
    assert photo_set.names == ["a.jpg", "b é.jpg", "c.jpg"]
    assert [photo_set.camera_of(index).focal_source for index in range(3)] == [
        "guess",
        "database",
        "database",
    ]
    assert [photo.gps for photo in photo_set.photos] == [None, None, (55.7, 13.2, -4.0)]
    (pair,) = matches.pairs
    assert (pair.first, pair.second) == (0, 2)
    assert [xy.tolist() for xy in matches.pixels(pair)] == [[[2, 1], [2, 3]], [[1, 0], [1, 2]]]


def test_database_written_by_pycolmap_is_read_and_left_alone(tmp_path):
    with pycolmap.Database.open(tmp_path / "db") as database:
        camera = pycolmap.Camera(model="SIMPLE_RADIAL", width=64, height=48, params=[50, 32, 24, 0.1])
        camera_id = database.write_camera(camera)
        for name in ("a.jpg", "b.jpg"):
            image_id = database.write_image(pycolmap.Image(name=name, camera_id=camera_id))
            database.write_keypoints(image_id, np.array([[1, 2], [3, 4]], np.float32))
        prior = pycolmap.PosePrior(position=[10.0, 20.0, 30.0], coordinate_system="WGS84")
        prior.corr_data_id = pycolmap.data_t(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id), 2)
        database.write_pose_prior(prior)
        geometry = pycolmap.TwoViewGeometry(inlier_matches=np.array([[0, 1]], np.uint32))
        database.write_two_view_geometry(1, 2, geometry)
    before = contents(tmp_path)
    photo_set, _ = read_database(tmp_path / "db")
    assert photo_set.cameras[0].params == (50, 32, 24, 0.1)
    assert [photo.gps for photo in photo_set.photos] == [None, (10, 20, 30)]
    assert pairs_of(tmp_path / "db") == [(0, 1, [[0, 1]])]
    assert contents(tmp_path) == before


def test_windows_paths_give_addresses_without_a_host():
    assert sqlite_address(PureWindowsPath(r"\\nas\share\a #1.db")) == "file:////nas/share/a%20%231.db"
    assert sqlite_address(PureWindowsPath(r"C:\é.db")) == "file:///C:/%C3%A9.db"


@pytest.mark.skipif(sys.platform == "win32", reason="a local path is spelled as a UNC path")
def test_sqlite_opens_the_address_of_a_unc_path(path):
    unc = PureWindowsPath(f"/{path}")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(unc.as_uri(), uri=True)
    with closing(sqlite3.connect(f"{sqlite_address(unc)}?mode=ro", uri=True)) as database:
        assert database.execute("SELECT count(*) FROM images").fetchone() == (3,)


def test_gps_of_later_colmap_3_and_not_cartesian_priors(path):
    change(path, "UPDATE images SET prior_tx = 3.0 * image_id, prior_ty = 1.0")
    assert not any(photo.gps for photo in read_database(path)[0].photos)
    position = np.array([1.0, 2.0, 3.0]).tobytes().hex()
    change(path, "CREATE TABLE pose_priors (image_id, position, coordinate_system)")
    change(path, f"INSERT INTO pose_priors VALUES (2, x'{position}', 0), (5, x'{position}', 1)")
    assert [photo.gps for photo in read_database(path)[0].photos] == [(1, 2, 3), None, None]


def test_bad_pairs_and_repeated_keypoints_are_dropped(path):
    with closing(sqlite3.connect(path)) as database, database:
        add_pair(database, 1, 2, [(0, 0)], config=1)
        add_pair(database, 1, 5, [(0, 0)], config=7)
        add_pair(database, 1, 9, [(0, 0)])
        add_pair(database, 2, 5, [(3, 0), (3, 1), (1, 0), (2, 2)])
    assert pairs_of(path) == [(0, 1, [[3, 0], [2, 2]])]


@pytest.mark.parametrize("with_shm", [True, False])
def test_commits_that_a_killed_writer_left_in_the_log_are_seen(path, tmp_path, with_shm):
    script = f"""
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute("PRAGMA journal_mode = WAL")
database.execute("UPDATE two_view_geometries SET pair_id = {2 * PAIR_BASE + 5}")
os._exit(0)"""
    subprocess.run([sys.executable, "-c", script, path], check=True)
    if not with_shm:
        path.with_name(f"{path.name}-shm").unlink()
    before = contents(tmp_path)
    assert pairs_of(path) == [(0, 1, [[0, 1], [2, 3]])]
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("DELETE FROM two_view_geometries", "no verified matches"),
        ("DROP TABLE keypoints", "not a COLMAP database"),
        ("DELETE FROM keypoints WHERE image_id = 2", "keypoints that are missing"),
        ("DELETE FROM cameras", "camera 1 is missing"),
        ("UPDATE keypoints SET rows = 5", "keypoints of 'c.jpg' are damaged"),
        ("UPDATE keypoints SET rows = 2000000000", "limit"),
        ("UPDATE cameras SET model = 15", "FISHEYE is not one of"),
        ("UPDATE images SET name = NULL", "cannot be a photo's name"),
    ],
)
def test_unusable_database_is_explained(path, script, message):
    change(path, script)
    with pytest.raises(InputError, match=message):
        read_database(path)


def test_database_is_known_by_content(path, tmp_path):
    shutil.copy(path, tmp_path / "other.npz")
    (tmp_path / "text.db").write_text("hello")
    names = ("other.npz", "text.db", "absent.db", ".")
    assert [is_database(tmp_path / name) for name in names] == [True, False, False, False]


@given(damages)
def test_damage_is_refused_or_gives_consistent_matches(tmp_path_factory, damage):
    path = write_old_database(tmp_path_factory.mktemp("db") / "db")
    path.write_bytes(damaged(path.read_bytes(), damage))
    if result := read_or_refuse(read_database, path):
        assert all(np.isfinite(result[1].pixels(pair)).all() for pair in result[1].pairs)
