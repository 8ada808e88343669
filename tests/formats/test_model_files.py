import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model, write_model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.errors import InputError
from resfm_cli.util.native import pycolmap
from tests.support.format_samples import damaged, damages, read_or_refuse, small_model

CAMERA_LINE = "7 PINHOLE 640 480 500 500 320 240\n"


def assert_same(model, expected):
    assert model.photo_set == expected.photo_set
    for part in ("image", "track", "xy"):
        np.testing.assert_allclose(getattr(model.observations, part), getattr(expected.observations, part))
    np.testing.assert_allclose(model.poses.rotation, expected.poses.rotation, atol=1e-12)
    np.testing.assert_allclose(model.poses.translation, expected.poses.translation)
    np.testing.assert_allclose(model.points, expected.points)
    np.testing.assert_array_equal(model.colors, expected.colors)


def text_model(folder, images, cameras=CAMERA_LINE):
    (folder / "cameras.txt").write_text(cameras)
    (folder / "images.txt").write_text(images)
    return folder


def through_colmap(model, folder, method):
    write_model(model, folder / "ours")
    getattr(pycolmap.Reconstruction(folder / "ours"), method)(folder)
    return folder


@given(
    st.lists(st.text(min_size=1).filter(lambda name: "\0" not in name), min_size=2, unique=True),
    st.integers(0, 9),
)
def test_round_trip(tmp_path_factory, names, points):
    model, folder = small_model(points=points, names=names), tmp_path_factory.mktemp("run")
    write_model(model, folder / "sparse" / "0")
    assert_same(read_model(folder), model)


def test_colmap_finds_our_tracks_colours_errors_and_copies(tmp_path):
    model = small_model()
    photos = (replace(model.photo_set.photos[0], copies=("copy of 0.jpg",)), *model.photo_set.photos[1:])
    write_model(replace(model, photo_set=PhotoSet(photos, model.photo_set.cameras)), tmp_path)
    theirs = pycolmap.Reconstruction(tmp_path)
    assert theirs.compute_mean_reprojection_error() == pytest.approx(0.5)
    theirs.update_point_3d_errors()
    assert theirs.compute_mean_reprojection_error() == pytest.approx(0.5)
    assert theirs.compute_num_observations() == len(model.observations)
    assert theirs.points3D[3].color.tolist() == model.colors[2].tolist()
    assert (theirs.images[6].name, theirs.images[6].num_points2D()) == ("copy of 0.jpg", 0)
    np.testing.assert_allclose(theirs.images[6].projection_center(), model.poses.centres[0])


@pytest.mark.parametrize("method", ["write_binary", "write_text"])
def test_what_colmap_writes_is_read(tmp_path, method):
    assert_same(read_model(through_colmap(small_model(), tmp_path, method)), small_model())


@pytest.mark.parametrize("method", ["write_binary", "write_text"])
def test_rigs_and_frames_override_the_poses_of_images(tmp_path, method):
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=2, num_frames_per_rig=2, num_points3D=5
    )
    truth = pycolmap.synthesize_dataset(options)
    getattr(truth, method)(tmp_path)
    centres = [truth.images[number].projection_center() for number in sorted(truth.images)]
    truth.transform(pycolmap.Sim3d(2.0, pycolmap.Rotation3d(), [1, 2, 3]))
    (tmp_path / "moved").mkdir()
    getattr(truth, method)(tmp_path / "moved")
    (images,) = (tmp_path / "moved").glob("images.*")
    images.replace(tmp_path / images.name)
    np.testing.assert_allclose(read_model(tmp_path).poses.centres, centres, atol=1e-9)


@pytest.mark.parametrize("between", ["\n", "\n\n", "\n\n\n# note\n", "\n1.5 2.5 -1 3 4 8 5 6 -1 7 8 -1\n"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";"])
def test_poses_without_points_however_they_are_spaced(tmp_path, between, separator):
    names = ["a b, (1) #2.jpg", "12"]
    lines = [separator.join([str(i), *"1000", "0.5", "0", str(i), "7", name]) for i, name in enumerate(names)]
    model = read_model(text_model(tmp_path, between.join(lines)))
    assert model.photo_set.names == names
    assert model.poses.translation.tolist() == [[0.5, 0, 0], [0.5, 0, 1]]
    assert len(model.points) == len(model.observations) == 0


def test_track_that_passes_through_a_photo_twice_keeps_one_view(tmp_path):
    (tmp_path / "points3D.txt").write_text("4 0 0 5 1 2 3 0.1 1 0 1 1")
    model = read_model(text_model(tmp_path, "1 1 0 0 0 0 0 0 7 a.jpg\n10 11 4 12 13 4"))
    assert model.observations.xy.tolist() == [[10, 11]]


def test_unsupported_camera_model_can_be_evaluated_but_not_projected(tmp_path):
    images = "".join(f"{i} 1 0 0 0 {i} {i * i} 0 7 {i}.jpg\n\n" for i in range(3))
    model = read_model(text_model(tmp_path, images, "7 SIMPLE_DIVISION 200 100 200 100 50 0"))
    assert evaluate_poses(model, model).registered == 3
    with pytest.raises(InputError, match="SIMPLE_DIVISION"):
        model.photo_set.cameras[0].project(np.ones((1, 3)))


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ("1 0,5 0,5 0,5 0,5 7 0 0 7 a.jpg", "line 1, '0,5' has a comma"),
        ("1 1 0 0 0 0 0 0 8 a.jpg", "camera of 'a.jpg' is missing"),
        ("1 0 0 0 0 0 0 0 7 a.jpg", "quaternion is zero"),
        ("1 1 0 0 0 nan 0 0 7 a.jpg", "not a finite number"),
        ("1 1 0 0 0 0 0 0 7 a.jpg\n\n2 1 0 0 0 0 0 0 7 a.jpg", "two photos are named"),
        ("1 1 0 0 0 0 0 0 7 a.jpg\n1 2 3 4 5 6 7 8 9 10 11 12 13", "line 2"),
        ("1 1 0 0", "line 1"),
    ],
)
def test_bad_text_is_explained(tmp_path, images, message):
    with pytest.raises(InputError, match=message):
        read_model(text_model(tmp_path, images))


@pytest.mark.parametrize("name", ["cameras.bin", "images.bin", "points3D.bin"])
def test_claimed_count_is_checked_against_the_size(tmp_path, name):
    write_model(small_model(), tmp_path)
    (tmp_path / name).write_bytes(struct.pack("<Q", 2**60) + (tmp_path / name).read_bytes()[8:])
    with pytest.raises(InputError, match=f"{name}: it claims"):
        read_model(tmp_path)


def test_what_is_no_model_is_explained(tmp_path):
    (tmp_path / "file").touch()
    for name, message in [(".", "no model in"), ("absent", "does not exist"), ("file", "is a file")]:
        with pytest.raises(InputError, match=message):
            read_model(tmp_path / name)


@pytest.mark.parametrize("method", ["write_binary", "write_text"])
@given(which=st.sampled_from(["cameras", "images", "points3D", "rigs", "frames"]), damage=damages)
def test_damage_is_refused_or_gives_a_finite_model(tmp_path_factory, method, which, damage):
    folder = through_colmap(small_model(), tmp_path_factory.mktemp("model"), method)
    (file,) = folder.glob(f"{which}.*")
    file.write_bytes(damaged(file.read_bytes(), damage))
    if model := read_or_refuse(read_model, folder):
        assert np.isfinite(model.poses.centres).all()
        assert np.isfinite(model.points[model.observations.track]).all()
