"""Small scenes and files for the tests of the file formats."""

import sqlite3
from contextlib import closing

import numpy as np
from hypothesis import strategies as st

from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.errors import InputError

CAMERAS = (
    Camera("PINHOLE", 640, 480, (500.5, 501.25, 320.0, 240.0)),
    Camera("SIMPLE_RADIAL", 800, 600, (700.0, 400.0, 300.0, 0.01)),
)
PAIR_BASE = 2**31 - 1

# Bytes to overwrite, each at a share of the length, and the share of the file to keep.
damages = st.tuples(
    st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=8)), max_size=4),
    st.just(1.0) | st.floats(0, 1),
)


def damaged(data, damage):
    edits, kept = damage
    result = bytearray(data)
    for place, patch in edits:
        start = int(place * len(data))
        result[start : start + len(patch)] = patch
    return bytes(result[: int(kept * len(result))])


def read_or_refuse(read, path):
    """The result, or None after checking that the refusal is one line that names the file."""
    try:
        return read(path)
    except InputError as error:
        assert str(path) in str(error) and "\n" not in str(error)
        return None


def small_model(photos=5, points=12, seed=0, names=None):
    """Every observation is exactly half a pixel from its projection."""
    random = np.random.default_rng(seed)
    names = names or [f"{index}.jpg" for index in range(photos)]
    photo_set = PhotoSet(tuple(Photo(name, index % 2) for index, name in enumerate(names)), CAMERAS)
    rotation = from_rotation_vector(random.normal(0, 0.1, (len(names), 3)))
    poses = Poses.from_centres(rotation, random.normal((0, 0, -10), 1, (len(names), 3)))
    xyz = random.normal(size=(points, 3))
    seen = random.random((points, len(names))) < 0.5
    seen[:, :2] = True
    track, image = np.nonzero(seen)
    xy = photo_set.project(image, poses.to_camera(image, xyz[track])) + np.array([0.3, 0.4])
    return Model(
        photo_set, poses, xyz, Tracks(image, track, xy), random.integers(0, 256, (points, 3), np.uint8)
    )


def write_old_database(path, columns=2):
    """The tables that COLMAP 3.8 and hloc write, with ids that are not in the order of the names."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("""
            PRAGMA page_size = 512;
            CREATE TABLE cameras (camera_id INTEGER PRIMARY KEY, model, width, height, params,
                                  prior_focal_length);
            CREATE TABLE images (image_id INTEGER PRIMARY KEY, name, camera_id, prior_tx, prior_ty, prior_tz);
            CREATE TABLE keypoints (image_id INTEGER PRIMARY KEY, rows, cols, data);
            CREATE TABLE two_view_geometries (pair_id INTEGER PRIMARY KEY, rows, cols, data, config);
        """)
        for number, (model, camera) in enumerate(zip((1, 2), CAMERAS, strict=True), 1):
            row = (number, model, camera.width, camera.height, np.array(camera.params).tobytes(), number == 1)
            database.execute("INSERT INTO cameras VALUES (?, ?, ?, ?, ?, ?)", row)
        images = [
            (1, "c.jpg", 1, 55.7, 13.2, -4.0),
            (2, "a.jpg", 2, 0.0, 0.0, 0.0),
            (5, "b é.jpg", 1, *[None] * 3),
        ]
        database.executemany("INSERT INTO images VALUES (?, ?, ?, ?, ?, ?)", images)
        for number in (1, 2, 5):
            keypoints = np.zeros((4, columns), np.float32)
            keypoints[:, :2] = [(number, index) for index in range(4)]
            database.execute(
                "INSERT INTO keypoints VALUES (?, 4, ?, ?)", (number, columns, keypoints.tobytes())
            )
        add_pair(database, 1, 2, [(0, 1), (2, 3)])
    return path


def add_pair(database, first, second, matches, config=2):
    row = (first * PAIR_BASE + second, len(matches), np.array(matches, np.uint32).tobytes(), config)
    database.execute("INSERT OR REPLACE INTO two_view_geometries VALUES (?, ?, 2, ?, ?)", row)
