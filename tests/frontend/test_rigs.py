import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from resfm_cli.formats.rig_config import read_rig_config
from resfm_cli.formats.tracks_file import read_tracks, write_tracks
from resfm_cli.frontend.rigs import RigFlag, folders_as_rig, with_rig
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.util.errors import InputError
from tests.support.lens_scenes import lens, photos_with

LEFT = {"image_prefix": "left/", "ref_sensor": True}
RIGHT = {
    "image_prefix": "right/",
    "cam_from_rig_rotation": [1, 0, 0, 0],
    "cam_from_rig_translation": [-0.5, 0, 0],
}
NAMES = ["left/1.jpg", "left/2.jpg", "right/1.png", "right/3.png", "other.jpg"]


def named(names):
    return photos_with([lens()], [0] * len(names), names)


def places(photo_set):
    return [(s.rig, s.sensor, s.frame) if (s := photo.rig_slot) else None for photo in photo_set.photos]


def flag_of(tmp_path, *cameras):
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    return RigFlag.read(tmp_path / "rig.json", "auto")


def test_each_folder_is_a_camera_and_each_name_an_instant():
    photo_set = with_rig(named(NAMES), RigFlag())
    assert places(photo_set) == [(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 2), None]
    assert photo_set.camera_index.tolist() == [0, 0, 1, 1, 2]


def test_folders_of_several_cameras_are_rigs_of_their_own():
    names = ["r1/a/1.jpg", "r1/b/1.jpg", "r2/a/1.jpg", "r2/b/1.jpg"]
    assert places(with_rig(named(names), RigFlag())) == [(0, 0, 0), (0, 1, 0), (1, 0, 1), (1, 1, 1)]
    nested = ["cam0/data/1.png", "cam1/data/1.png"]
    assert places(with_rig(named(nested), RigFlag())) == [(0, 0, 0), (0, 1, 0)]


def test_a_file_gives_the_reference_the_offsets_and_the_lenses(tmp_path):
    calibrated = RIGHT | {"camera_model_name": "PINHOLE", "camera_params": [900, 901, 600, 450]}
    photo_set = with_rig(named(NAMES), flag_of(tmp_path, calibrated, LEFT))
    left, right = (photo_set.photos[image].rig_slot for image in (0, 2))
    assert (left.sensor, left.cam_from_rig) == (0, (1, 0, 0, 0, 0, 0, 0))
    assert (right.sensor, right.cam_from_rig) == (1, (1, 0, 0, 0, -0.5, 0, 0))
    camera = photo_set.camera_of(2)
    assert camera.fixed and (camera.width, camera.params) == (1200, (900, 901, 600, 450))
    tracks = Tracks(np.array([0, 1]), np.array([0, 0]), np.zeros((2, 2)))
    write_tracks(TrackedScene(photo_set, tracks), tmp_path / "tracks.npz")
    assert read_tracks(tmp_path / "tracks.npz").photo_set == photo_set


@pytest.mark.parametrize(
    ("cameras", "problem"),
    [
        ([RIGHT], "needs one camera with `ref_sensor`, and has 0"),
        ([LEFT, RIGHT | {"image_prefix": "left/x"}], "would also be one of 'left/'"),
        ([LEFT, RIGHT | {"cam_from_rig_rotation": [0, 90, 0]}], "not the four numbers"),
        ([LEFT, RIGHT | {"cam_from_rig_rotation": [0, 90, 0, 0]}], "not a unit quaternion"),
        ([LEFT, RIGHT | {"cam_from_rig_translaton": [1, 0, 0]}], "is not a key"),
        ([LEFT, {"image_prefix": "right/", "cam_from_rig_translation": [1, 0, 0]}], "needs both"),
        ([RIGHT | LEFT, RIGHT], "it is the rig's origin"),
        ([LEFT, RIGHT | {"image_prefix": "Right/"}], "No photo's name begins with 'Right/'"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(tmp_path, cameras, problem):
    with pytest.raises(InputError, match=problem) as raised:
        with_rig(named(NAMES), flag_of(tmp_path, *cameras))
    assert "rig.json" in str(raised.value)


_KEYS = st.sampled_from([*LEFT, *RIGHT, "cameras", "camera_model_name", "camera_params"])
_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["", "a/", "PINHOLE"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(_KEYS, inner),
    max_leaves=8,
)


@settings(max_examples=60)
@given(st.dictionaries(_KEYS, _VALUES, max_size=2))
def test_any_json_gives_a_rig_or_a_clear_error(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "fuzzed.json"
    path.write_text(json.dumps([{"cameras": [LEFT, RIGHT | changes]}]))
    try:
        ((_, right),) = read_rig_config(path)
    except InputError as error:
        assert "fuzzed.json" in str(error)
    else:
        assert np.isfinite(right.cam_from_rig).all()


def test_photos_that_cannot_be_a_rig_are_refused():
    with pytest.raises(InputError, match="finds no two photos of one instant"):
        with_rig(named(["a/1.jpg", "b/2.jpg", "3.jpg"]), RigFlag())
    with pytest.raises(InputError, match="cannot be from one camera"):
        with_rig(photos_with([lens(), lens(size=(900, 1200))], [0, 1, 0, 0, 0], NAMES), RigFlag())


def test_only_folders_that_share_most_names_look_like_a_rig():
    assert folders_as_rig(named([f"{side}/{n}.jpg" for side in "ab" for n in range(4)])).has_rig
    assert folders_as_rig(named([f"{n // 4}/{n}.jpg" for n in range(8)])) is None
    assert folders_as_rig(named([f"{n}.jpg" for n in range(8)])) is None
