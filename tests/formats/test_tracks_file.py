import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from resfm_cli.formats.tracks_file import read_tracks, write_tracks
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.util.errors import InputError
from tests.support.format_samples import CAMERAS, damaged, damages, read_or_refuse

VERSION_1 = Path(__file__).parents[1] / "data" / "tracks-v1.npz"  # Never write this file again.
SCENE = TrackedScene(
    PhotoSet(
        (Photo("a/é 1.jpg", 1, 6, (55.5, -13.25, -2.0), ("copy.jpg", "\udce9.jpg")), Photo("b.png", 0)),
        (CAMERAS[0], replace(CAMERAS[1], focal_source="exif", lens="phone")),
    ),
    Tracks(np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1]), np.arange(8).reshape(4, 2) / 3),
    Path("/photos/my scene"),
    outlier=np.array([False, True, False, False]),
    labelled=np.array([True, True, True, False]),
)
BARE = {
    "image": np.array([2, 0, 1, 0], np.uint8),
    "track": np.array([10**12, 5, 5, 10**12]),
    "xy": np.array([[700.5, 1], [2, 3], [4, 5], [6, 7]], np.float32),
    "K": np.array([[500, 0, 320], [0, 510, 240], [0, 0, 1]]),
}


def content(scene):
    arrays = (scene.tracks.image, scene.tracks.track, scene.tracks.xy, scene.outlier, scene.labelled)
    folder = scene.folder and scene.folder.absolute()  # Windows adds a drive.
    return scene.photo_set, folder, [None if array is None else array.tolist() for array in arrays]


def saved(folder, arrays):
    np.savez_compressed(
        folder / "t.npz", **{name: value for name, value in arrays.items() if value is not None}
    )
    return folder / "t.npz"


@pytest.mark.parametrize("scene", [SCENE, TrackedScene(SCENE.photo_set, SCENE.tracks.take(np.arange(0)))])
def test_round_trip_under_any_name(tmp_path, scene):
    write_tracks(scene, tmp_path / "tracks.dat")
    assert content(read_tracks(tmp_path / "tracks.dat")) == content(scene)


def test_version_1_always_opens():
    assert content(read_tracks(VERSION_1)) == content(SCENE)


def test_bare_form_is_sorted_with_its_labels(tmp_path):
    scene = read_tracks(saved(tmp_path, BARE | {"outlier": [1, 0, 0, 0]}))
    assert scene.photo_set.names == ["00000", "00001", "00002"]
    (camera,) = scene.photo_set.cameras
    assert (camera.width, camera.height, camera.params, camera.fixed) == (
        701,
        480,
        (500, 510, 320, 240),
        True,
    )
    xy = [[2, 3], [4, 5], [700.5, 1], [6, 7]]
    assert content(scene)[2] == [[0, 1, 2, 0], [0, 0, 1, 1], xy, [False, False, True, False], [True] * 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "Upgrade resfm"),
        ({"xy": None}, "no array `xy`"),
        ({"xy": np.full((4, 2), np.nan)}, "not finite"),
        ({"xy": np.zeros((3, 2))}, "shape"),
        ({"image": [0, 0, 0, 1]}, "track 0 has two observations"),
        ({"image": [0, 2, 0, 1]}, "past the 2 photos"),
        ({"image": [0, -1, 0, 1]}, "negative"),
        ({"image": [0.5, 1, 0, 1]}, "whole numbers"),
        ({"camera": [0, 2]}, "past the 2 cameras"),
        ({"names": np.array(["a", None])}, "Python objects"),
        ({"names": ["a", "a"]}, "two photos are named"),
        ({"camera_params": np.zeros((2, 12))}, "focal length is 0"),
        ({"outlier": [0, 2, 0, 0]}, "only 0 and 1"),
        ({"gps": np.full((2, 3), 200)}, "out of range"),
    ],
)
def test_bad_arrays_are_explained(tmp_path, changes, message):
    with np.load(VERSION_1) as arrays, pytest.raises(InputError, match=message):
        read_tracks(saved(tmp_path, dict(arrays) | changes))


@pytest.mark.parametrize(
    ("rows", "message"), [(10**12, "over the limit"), (10**8, "more data than the file holds")]
)
def test_claimed_size_is_refused_before_it_is_allocated(tmp_path, rows, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<i8", "fortran_order": False, "shape": (rows,)})
    with zipfile.ZipFile(tmp_path / "t.npz", "w") as archive:
        archive.writestr("image.npy", header.getvalue())
    with pytest.raises(InputError, match=message):
        read_tracks(tmp_path / "t.npz")


@given(damages)
def test_damage_is_refused_or_leaves_the_observations_alone(tmp_path_factory, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(damaged(VERSION_1.read_bytes(), damage))
    if scene := read_or_refuse(read_tracks, path):
        assert content(scene)[2][:3] == content(SCENE)[2][:3]
