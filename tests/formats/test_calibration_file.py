import errno
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.formats.calibration_file import read_calibration
from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.scene.camera import Camera
from resfm_cli.util import reading
from resfm_cli.util.errors import InputError
from resfm_cli.util.text import read_text
from tests.support.format_samples import CAMERAS, damaged, damages, read_or_refuse, small_model

MATRIX = "500.5 0 320\n0 501.25 240\n0 0 1\n"
CAMERAS_TXT = (
    "# größe\n2 SIMPLE_RADIAL 800 600 700 400 300 0.01\n\n1 PINHOLE 640 480 500.5 501.25 320 240 # main\n"
)


def read(folder, text, encoding="utf-8"):
    (folder / "k.txt").write_bytes(text.encode(encoding))
    return read_calibration(folder / "k.txt")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(("separator", "line_end"), [(" ", "\r\n"), ("\t", "\r"), (",", "\n")])
def test_cameras_txt_as_people_save_it(tmp_path, encoding, separator, line_end):
    assert read(tmp_path, CAMERAS_TXT.replace(" ", separator).replace("\n", line_end), encoding) == list(
        CAMERAS
    )


def test_cameras_txt_from_a_spreadsheet(tmp_path):
    rows = CAMERAS_TXT.replace(" ", ";").replace(".", ",")
    assert read(tmp_path, f"Our 2 cameras\nID;MODEL;WIDTH;HEIGHT;PARAMS\n{rows}") == list(CAMERAS)


def test_cameras_bin(tmp_path):
    write_model(small_model(), tmp_path)
    assert read_calibration(tmp_path / "cameras.bin") == list(CAMERAS)


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        MATRIX.replace(" ", ","),
        MATRIX.replace(" ", ";"),
        "% focal\nK = [500.5 0 320; 0 501.25 240; 0 0 1]; % pixels",
        "[[500.5,0,320],[0,501.25,240],[0,0,1]]",
        "array([[5.005e+02, 0., 320.],\n [0., 501.25, 240.],\n [0., 0., 1.]], dtype=float32)",
        "500.5,0,320\n0,501.25,240\n0,0,1 // last row\n",
        MATRIX.replace(".", ","),
        "Kamera 2;;\n;;\n" + MATRIX.replace(" ", ";").replace(".", ","),
        '"500,5",0,320\n0,"501,25",240\n0,0,1',
        f"3 x 3 matrix\nCamera: Acme 5\nCalibrated 2024-05-01 at 640x480\nK:\n{MATRIX}End of 1 table",
    ],
)
def test_matrix_as_people_write_it(tmp_path, text):
    assert read(tmp_path, text) == [Camera("PINHOLE", 0, 0, CAMERAS[0].params)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no camera"),
        ("900;0;1,024\n0;900;768\n0;0;1", "decimals or thousands"),
        (f"Lens 1\n{MATRIX}Distortion: -0.2", "line 5 gives a distortion"),
        (f"Lens 1\n{MATRIX}".replace("500.5", "n/a"), "line 2, 'n/a' is not a number"),
        ("l PINHOLE 640 480 500 500 320 240\n2 PINHOLE 640 480 600 600 320 240", "line 1, 'l' is not"),
        ("1 SIMPLE_RADIAL 640 480 500,50 320 240", "4 parameters, not 3"),
        ("1 PINHOLE 640 480 1,379.5 320 240", "has a comma"),
        ("500,5,0,320\n0,501,25,240\n0,0,1", "11 numbers"),
        ("500 0 0\n0 500 0\n320 240 1", "transposed"),
        ("500 9 320\n0 500 240\n0 0 1", "skew"),
        ("0.8 0 0.5\n0 0.8 0.5\n0 0 1", "too short to be in pixels"),
        ("1 PINHOLE 640 480 500 500 320", "4 parameters, not 3"),
        ("1 PINHOLE 640 480 -500 500 320 240", "focal length is -500"),
        ("1 PINHOLE 640 480 500 500 1320 240", "not inside the photo"),
        ("1 PINHOL 640 480 500 500 320 240", "'PINHOL' is not one of"),
        ("1 EUCM 640 480 500 500 320 240 0.5 1", "EUCM is not one of"),
    ],
)
def test_doubtful_calibration_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_text_that_is_too_large_absent_or_binary(tmp_path):
    (tmp_path / "large").write_bytes(b"x" * 11)
    (tmp_path / "binary").write_bytes(b"\x89PNG\0\0\0\0")
    for name, message in [
        ("large", "limit of 10"),
        ("binary", "not text"),
        ("absent", "not exist"),
        (".", "folder"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, "notes", 10)


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("file", "its access")])
def test_windows_denies_a_folder_that_is_opened_as_a_file(name, message, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(reading, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(InputError, match=message), reading.reading(tmp_path / name, "notes"):
        raise PermissionError(errno.EACCES, "Permission denied", tmp_path / name)


@given(st.sampled_from([MATRIX, CAMERAS_TXT]), damages)
def test_damage_is_refused_or_gives_plausible_cameras(tmp_path_factory, text, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(damaged(text.encode(), damage))
    assert all(camera.focal_px >= 20 for camera in read_or_refuse(read_calibration, path) or [])
