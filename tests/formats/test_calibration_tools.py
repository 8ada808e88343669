import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.estimators.bundle.projection import is_covered, terms_of, with_terms
from resfm_cli.formats.calibration_file import read_calibration
from resfm_cli.scene.camera import Camera
from resfm_cli.util.errors import InputError
from tests.formats.test_calibration_file import read
from tests.support.format_samples import damaged, damages, read_or_refuse
from tests.support.projections import projected

K = np.array([[500.5, 0, 319.5], [0, 501.25, 230.25], [0, 0, 1]])
LINEAR = (500.5, 501.25, 320, 230.75)
POINTS = np.random.default_rng(0).uniform((-2, -1.5, 4), (2, 1.5, 6), (20, 3))
ROS = """image_width: 640
image_height: 480
camera_name: narrow_stereo
camera_matrix:
  rows: 3
  cols: 3
  data: [500.5, 0., 319.5, 0., 501.25, 230.25, 0., 0., 1.]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.2, 0.05, 1e-03, -0.002, 0]
projection_matrix:
  rows: 3
  cols: 4
  data: [450, 0, 300, 0, 0, 450, 200, 0, 0, 0, 1, 0]
"""
ROS_MESSAGE = """header:
  seq: 7
  frame_id: "camera"
height: 480
width: 640
distortion_model: "plumb_bob"
D: [-0.2, 0.05, 0.001, -0.002, 0.0]
K: [500.5, 0.0, 319.5, 0.0, 501.25, 230.25, 0.0, 0.0, 1.0]
R: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
roi:
  x_offset: 0
  y_offset: 0
  height: 0
  width: 0
---
"""
KALIBR = """cam0:
  camera_model: pinhole
  distortion_coeffs: [-0.2, 0.05, 0.001, -0.002]
  distortion_model: radtan
  intrinsics: [500.5, 501.25, 319.5, 230.25]
  resolution: [640, 480]
  rostopic: /cam0/image_raw
"""
OLD_OPENCV = """%YAML:1.0
calibration_time: "Thu 01 Jan"
image_width: 640
image_height: 480
board_width: 9
flags: 0
fisheye_model: 0
camera_matrix: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [ 5.0050000000000000e+02, 0., 3.195e+02, 0.,
       5.0125e+02, 2.3025e+02, 0., 0., 1. ]
distortion_coefficients: !!opencv-matrix
   rows: 5
   cols: 1
   dt: d
   data: [ -2.0e-01, 5.0e-02, 1.0e-03, -2.0e-03, 0. ]
avg_reprojection_error: .Nan
"""
DUMPED = json.dumps({"mtx": K.tolist(), "dist": [[-0.2, 0.05, 0.001, -0.002, 0]], "image_size": [640, 480]})
XML = """<?xml version="1.0"?>
<opencv_storage><cameraResolution>640 480</cameraResolution>
<cameraMatrix type_id="opencv-matrix"><data>500.5 0. 319.5 0. 501.25 230.25 0. 0. 1.</data></cameraMatrix>
<dist_coeffs type_id="opencv-matrix"><data>-0.2 0.05 1e-3 -2e-3 0.</data></dist_coeffs></opencv_storage>"""
DOCUMENTS = [ROS, ROS_MESSAGE * 2, ROS_MESSAGE.lower(), KALIBR, OLD_OPENCV, DUMPED, XML]


def stored(path, flags=0, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE | flags)
    for key, value in entries.items():
        storage.write(key, value)
        storage.writeComment("a comment")
    storage.release()
    return read_calibration(path)


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@pytest.mark.parametrize(
    ("terms", "model"),
    [
        ([0] * 4, "PINHOLE"),
        ([-0.2, 0.05, 0.001, -0.002], "OPENCV"),
        ([-0.2, 0.05, 0.01, -0.02, 0.03], "FULL_OPENCV"),
        ([-0.2, 0.05, 0.01, -0.02, 0.03, 0.1, 0.02, 0.01] + [0] * 6, "FULL_OPENCV"),
    ],
)
def test_what_opencv_writes_projects_as_in_opencv_plus_half_a_pixel(tmp_path, suffix, terms, model):
    terms = np.array([terms], float)
    (camera,) = stored(tmp_path / f"c.{suffix}", image_width=640, image_height=480, K=K, distCoeffs=terms)
    theirs = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), K, terms)[0][:, 0]
    assert (camera.model, camera.width, camera.height) == (model, 640, 480)
    assert camera.project(POINTS) == pytest.approx(theirs + 0.5, abs=1e-8)


def test_opencv_s_usual_five_terms_go_to_our_own_adjuster(tmp_path):
    (camera,) = read(tmp_path, ROS.replace("-0.002, 0]", "-0.002, 0.03]"))
    ours = projected(terms_of(camera)[None], np.array([False]), np.zeros(len(POINTS), int), POINTS)
    assert is_covered(camera) and pytest.approx(camera.project(POINTS)) == ours.xy
    assert with_terms(camera, terms_of(camera)).params == pytest.approx(camera.params)
    assert not is_covered(replace(camera, focal_source="flag"))


def test_a_fisheye_projects_as_in_opencv(tmp_path):
    terms = np.array([[-0.02, 0.06, -0.1, 0.05]])
    (camera,) = stored(tmp_path / "c.xml", camera_matrix=K, distortion_coefficients=terms, fisheye_model=1)
    theirs = cv2.fisheye.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), K, terms)[0][0]
    sized = Camera(camera.model, 640, 480, camera.params)
    assert camera.width == 0 and sized.project(POINTS) == pytest.approx(theirs + 0.5, abs=1e-8)
    with pytest.raises(InputError, match=r"may be a fisheye's.*distortion_model"):
        stored(tmp_path / "c.xml", K=K, D=terms)


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_a_stereo_pair_in_base64(tmp_path, suffix):
    terms, path = np.array([[0.25, 0, 0, 0, 0]], np.float32), tmp_path / f"c.{suffix}"
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_BASE64)
    for key, value in {"M2": K, "D2": terms, "M1": K, "D1": 0 * terms, "R": np.eye(3)}.items():
        storage.write(key, value)
    storage.release()
    assert [each.params for each in read_calibration(path)] == [LINEAR, (*LINEAR, 0.25, 0, 0, 0)]


@pytest.mark.parametrize("text", DOCUMENTS, ids=range(len(DOCUMENTS)))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_tool_gives_the_same_camera(tmp_path, text, encoding):
    found = read(tmp_path, text.replace("\n", "\r\n"), encoding)
    assert found == [Camera("OPENCV", 640, 480, (*LINEAR, -0.2, 0.05, 0.001, -0.002))]


def test_a_camchain_is_in_the_order_of_its_numbers(tmp_path):
    fisheye = KALIBR.replace("cam0", "cam10").replace("radtan", "equidistant")
    fov = KALIBR.replace("cam0", "cam2").replace("radtan", "fov").replace("-0.2, 0.05, 0.001, -0.002", "0.9")
    found = read(tmp_path, KALIBR + fisheye + fov)
    assert [each.model for each in found] == ["OPENCV", "FOV", "OPENCV_FISHEYE"]


def test_a_region_of_interest_moves_the_principal_point(tmp_path):
    roi = ROS_MESSAGE.replace("x_offset: 0", "x_offset: 100").replace("ht: 0", "ht: 400")
    (camera,) = read(tmp_path, roi.replace("width: 0", "width: 500"))
    assert (camera.width, camera.height, camera.principal_point) == (500, 400, (220, 230.75))


REFUSED = {
    "'omni' is not read": KALIBR.replace("pinhole", "omni"),
    "'inversebrownconrady' is not known": ROS.replace("plumb_bob", "inverse_brown_conrady"),
    "thin-prism": ROS.replace("-0.002, 0]", "-0.002, 0, 0, 0, 0, 0.1, 0, 0, 0]"),
    "holds 3 numbers": ROS.replace(", -0.002, 0]", "]"),
    "'radial_distortion' seems to be a distortion": DUMPED.replace('"dist"', '"radial_distortion"'),
    "'nan' is not a finite": OLD_OPENCV.replace("3.195e+02", ".NaN"),
    "not valid YAML at line 4": ROS.replace("narrow_stereo", "[a"),
    "transposed": json.dumps({"K": K.T.tolist()}),
    "twice": DUMPED.replace('"dist"', '"mtx"'),
    "no `camera_matrix`": '{"frames": []}',
    "not valid XML": XML[:-9],
    "DOCTYPE": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "nested too deeply": '{"a":' * 5000 + "1" + "}" * 5000,
    "limit of 2,000,000": ROS + "#" * 2_000_000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_is_refused(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize("text", DOCUMENTS, ids=range(len(DOCUMENTS)))
@given(damage=damages)
def test_damage_is_refused_or_gives_plausible_cameras(tmp_path_factory, text, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(damaged(text.encode(), damage))
    assert all(camera.focal_px >= 20 for camera in read_or_refuse(read_calibration, path) or [])


_KEYS = st.sampled_from(
    ["D", "data", "width", "height", "size", "roi", "x_offset", "distortion_model", "cam0"]
)
_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(_KEYS, inner),
)


@given(st.dictionaries(_KEYS, _VALUES))
def test_any_values_beside_a_matrix_are_refused_or_leave_its_focal_length(tmp_path_factory, others):
    path = tmp_path_factory.getbasetemp() / "odd.json"
    path.write_text(json.dumps({"K": K.tolist(), **others}))
    assert all(camera.focal_xy == LINEAR[:2] for camera in read_or_refuse(read_calibration, path) or [])
