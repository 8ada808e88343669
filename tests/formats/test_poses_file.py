import json
import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.formats.poses_file import pair_names, read_poses
from resfm_cli.formats.transforms_file import parse_transforms
from resfm_cli.output.exports.transforms import transforms_json
from resfm_cli.util.errors import InputError
from resfm_cli.util.reading import FormatError
from tests.support.stage_scenes import generated

# At (1, 2, 3), with z up, looking along the world's x.
MATRIX = [[0, 0, -1, 1], [-1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 0, 1]]


def file_of(frame=None, **keys):
    frames = [{"file_path": "./train/r_0", "transform_matrix": MATRIX, **(frame or {})}]
    return json.dumps({"frames": frames, **keys}).encode()


@pytest.mark.parametrize(
    "matrix", [MATRIX, MATRIX[:3], np.ravel(MATRIX).tolist(), (np.array(MATRIX) * [2, 2, 2, 1]).tolist()]
)
def test_a_matrix_is_camera_to_world_with_opengls_axes(matrix):
    poses = parse_transforms(file_of({"transform_matrix": matrix})).poses
    ahead_right_and_above = np.array([[6.0, 1.0, 5.0]])
    assert poses.to_camera(np.zeros(1, int), ahead_right_and_above)[0] == pytest.approx([1, -2, 5])


@pytest.mark.parametrize(
    ("keys", "model", "params"),
    [
        ({"camera_angle_x": 2 * math.atan(0.5)}, "PINHOLE", (800, 800, 400, 300)),
        ({"fl_x": 700, "camera_angle_y": 1, "w": 400.0, "h": "300"}, "PINHOLE", (700, 700, 200, 150)),
        ({"fl_x": 700, "fl_y": 710, "cx": 1, "cy": 2, "p1": 0.1}, "OPENCV", (700, 710, 1, 2, 0, 0, 0.1, 0)),
        ({"fl_x": 700, "k3": 0.1}, "FULL_OPENCV", (700, 700, 400, 300, 0, 0, 0, 0, 0.1, 0, 0, 0)),
        ({"fl_x": 700, "k4": 0.1, "is_fisheye": True}, "OPENCV_FISHEYE", (700, 700, 400, 300, 0, 0, 0, 0.1)),
    ],
)
def test_intrinsics_are_the_frames_or_else_the_files(keys, model, params):
    for data in (file_of(**keys), file_of(keys, **dict.fromkeys(keys, 2))):
        camera = parse_transforms(data).lenses[0].camera(800, 600)
        assert camera.model == model and camera.params == pytest.approx(params)
    assert parse_transforms(file_of(w=800)).lenses == [None]


def test_frames_where_tracking_was_lost_have_no_pose():
    matrices = {"a": MATRIX, "b": None, "c": np.full((4, 4), -np.inf).tolist()}
    frames = [{"file_path": name, "transform_matrix": matrix} for name, matrix in matrices.items()]
    found = parse_transforms(json.dumps({"frames": frames}).encode("utf-16"))
    assert (found.names, found.lost) == (["a"], ["b", "c"])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'{"frames": [}', "not JSON (line 1"),
        (b"[" * 100_000, "not JSON"),
        (b"[]", 'no "frames"'),
        (file_of({"file_path": 7}), 'frame 1 has no "file_path"'),
        (file_of({"transform_matrix": np.transpose(MATRIX).tolist()}), "is transposed"),
        (file_of({"transform_matrix": (np.array(MATRIX) * [1, -1, 1, 1]).tolist()}), "mirrors"),
        (file_of({"transform_matrix": (np.array(MATRIX) * [1, 2, 1, 1]).tolist()}), "no rotation"),
        (file_of({"transform_matrix": [[1, 2], [3]]}), "r_0', the matrix is not rows"),
        (file_of(camera_angle_x=60), "in radians"),
        (file_of(fl_x=-1), "focal length is -1"),
        (file_of(fl_x=1, k4=1), "ambiguous"),
        (file_of(camera_model="ORTHO"), "'ORTHO'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(data, words, tmp_path):
    (tmp_path / "poses.json").write_bytes(data)
    with pytest.raises(InputError, match=r"poses\.json") as refusal:
        read_poses(tmp_path / "poses.json")
    assert words in str(refusal.value)


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(10**400), 10**400) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)
KEYS = st.sampled_from(
    ["file_path", "transform_matrix", "w", "h", "fl_x", "camera_angle_x", "k1", "camera_model"]
)
MATRICES = st.lists(st.floats(), min_size=12, max_size=12).map(lambda each: {"transform_matrix": each})


@given(st.dictionaries(KEYS, VALUES, max_size=3) | MATRICES, st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_values_give_rotations_or_a_refusal(frame, keys):
    with suppress(FormatError):
        rotation = parse_transforms(file_of(frame, **keys)).poses.rotation[0]
        assert rotation @ rotation.T == pytest.approx(np.eye(3), abs=1e-9)


def test_a_model_a_run_and_an_export_give_the_same_poses(tmp_path):
    truth = generated().truth
    write_model(truth, tmp_path / "run/sparse/0")
    (tmp_path / "transforms.json").write_text(transforms_json(truth, [None] * 10, "cloud.ply"))
    for place in ("run", "run/sparse/0", "run/sparse/0/images.bin", ".", "transforms.json"):
        found = read_poses(tmp_path / place)
        assert found.poses.rotation == pytest.approx(truth.poses.rotation, abs=1e-12)
        assert found.poses.translation == pytest.approx(truth.poses.translation, abs=1e-9)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="There are no poses in"):
        read_poses(tmp_path / "empty")


@pytest.mark.parametrize(
    ("listed", "names", "paired"),
    [
        (["b.jpg", "a.jpg"], ["a.jpg", "b.jpg", "new/a.jpg"], {0: 1, 1: 0}),
        (["./images/a.jpg"], ["a.jpg", "new/a.jpg"], {0: 0}),
        (["C:\\shoot\\left\\1.jpg"], ["left/1.jpg", "right/1.jpg"], {0: 0}),
        (["a.jpg"], ["day1/a.jpg", "day2/b.jpg"], {0: 0}),
        (["train/r_0", "train/1.25"], ["r_0.png", "1.25.png", "1.png"], {0: 0, 1: 1}),
        (["images/A.JPG"], ["small/a.png"], {0: 0}),
        (["day1/1.jpg", "day1/2.jpg"], ["day1/1.jpg", "day2/2.jpg"], {0: 0}),
        (["1.jpg", "5.jpg"], ["a/1.jpg", "a/5.jpg", "b/1.jpg"], {0: 0, 1: 1}),
        (["1.jpg"], ["day1/1.jpg", "day2/1.jpg"], {}),
        (["left/1.jpg", "right/1.jpg"], ["1.jpg"], {}),
    ],
)
def test_names_are_paired_by_the_strictest_rule_and_never_by_a_guess(listed, names, paired):
    assert pair_names(listed, names) == paired
