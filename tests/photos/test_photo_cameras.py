import math
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL.TiffImagePlugin import IFDRational as Ratio

from resfm_cli.photos.calibration import fit_calibration
from resfm_cli.photos.exif import read_tags
from resfm_cli.photos.focal import exif_focal_px
from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.formats import open_photo
from resfm_cli.scene.camera import Camera
from resfm_cli.util.errors import InputError
from tests.support.pictures import add_photos, encoded, exif_bytes, texture, write

pytestmark = pytest.mark.filterwarnings("ignore:::PIL.TiffImagePlugin")

PHONE = {"Make": "Acme", "Model": "One", "FocalLength": Ratio(45, 10), "FocalLengthIn35mmFilm": 27}
SENSOR = {"FocalLength": Ratio(5), "FocalPlaneXResolution": Ratio(5000), "FocalPlaneResolutionUnit": 3}
FIX = {"GPSLatitudeRef": "S", "GPSLatitude": (31, 30, 0), "GPSLongitudeRef": "E", "GPSLongitude": (35, 0, 36)}
OFF_CENTRE = Camera("OPENCV", 960, 640, (800, 810, 470, 330, 0.1, 0, 0.01, 0))
MATRIX = Camera("PINHOLE", 0, 0, (80, 81, 47, 33))


def tags_of(exif, kind="JPEG"):
    return read_tags(open_photo(encoded(texture(), kind, exif=exif), "x"))


def cameras_of(folder, **options):
    photo_set = scan_folder(folder, **options).photo_set
    return photo_set.camera_index.tolist(), photo_set.cameras


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "HEIF"])
def test_tags_are_read_from_every_format(kind):
    tags = tags_of(exif_bytes(**PHONE, **FIX, GPSAltitude=Ratio(430), GPSAltitudeRef=b"\1"), kind)
    assert (tags.make, tags.model, tags.focal_mm, tags.focal_35mm) == ("Acme", "One", 4.5, 27)
    assert tags.gps == pytest.approx((-31.5, 35.01, -430))


def test_exif_after_a_png_s_pixels_is_found(tmp_path):
    chunk = b"eXIf" + exif_bytes(Orientation=8)[6:]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    png = encoded(texture(), "PNG")
    write(add_photos(tmp_path, "2.jpg|3.jpg") / "1.png", png[:-12] + chunk + png[-12:])
    assert [photo.orientation for photo in scan_folder(tmp_path).photo_set.photos] == [8, 1, 1]


def test_a_senseless_tag_is_ignored_alone():
    senseless = {"Make": b"\x83\x4c\xff", "FocalLength": Ratio(45, 0), "Orientation": 77}
    tags = tags_of(exif_bytes(**PHONE | senseless, **FIX, GPSAltitude=Ratio(5, 0)))
    assert (tags.make, tags.model, tags.focal_mm, tags.focal_35mm, tags.orientation) == (
        "",
        "One",
        None,
        27,
        1,
    )
    assert tags.gps[0] == -31.5 and math.isnan(tags.gps[2])


@pytest.mark.parametrize(
    "flaw",
    [
        {"GPSLatitude": (0, 0, 0), "GPSLongitude": (0, 0, 0)},
        {"GPSLatitude": (91, 0, 0)},
        {"GPSLongitude": (Ratio(1, 0), 0, 0)},
        {"GPSStatus": "V"},
    ],
)
def test_a_false_fix_is_ignored(flaw):
    assert tags_of(exif_bytes(**FIX | flaw)).gps is None


def test_fixes_at_zero_are_named(tmp_path):
    add_photos(tmp_path, "1.jpg", **FIX)
    add_photos(tmp_path, "2.jpg|3.jpg", **FIX | {"GPSLatitude": (0, 0, 0), "GPSLongitude": (0, 0, 0)})
    folder = scan_folder(add_photos(tmp_path, "4.jpg"))
    assert [photo.gps is None for photo in folder.photo_set.photos] == [False, True, True, True]
    assert folder.notes == ["The GPS position of 2 photos is 0°, 0°, and is not used: 2.jpg, 3.jpg."]


@pytest.mark.parametrize(
    ("zoomed", "other", "focal_px"),
    [
        ({}, PHONE, 144),
        ({"FocalLengthIn35mmFilm": 54}, PHONE, 144),
        ({}, PHONE | {"DigitalZoomRatio": Ratio(3)}, 144),
        ({"Make": "Apple", "FocalLengthIn35mmFilm": 54}, {}, 144),
        ({"DigitalZoomRatio": Ratio(102, 100)}, {}, 72),
        ({}, {}, None),
        ({}, PHONE | {"FocalLength": Ratio(9)}, None),
        ({"FocalLengthIn35mmFilm": 0, **SENSOR}, {}, None),
    ],
    ids=["left out", "included", "two zooms", "iPhone", "slight", "unknown", "other lens", "sensor"],
)
def test_digital_zoom_counts_once_or_the_focal_length_is_estimated(zoomed, other, focal_px, tmp_path):
    add_photos(tmp_path, "1.jpg|2.jpg", **PHONE | {"DigitalZoomRatio": Ratio(2)} | zoomed)
    folder = scan_folder(add_photos(tmp_path, "3.jpg", **other))
    camera = folder.photo_set.cameras[0]
    assert camera.focal_source == ("exif" if focal_px else "guess")
    assert camera.focal_px == pytest.approx(focal_px or 1.2 * 96, rel=0.01)
    assert any("digital zoom" in note for note in folder.notes) == (focal_px is None)


@given(st.lists(st.tuples(st.integers(6, 250), st.integers(0, 255)), max_size=8))
def test_damaged_exif_gives_only_sound_values(edits):
    exif = bytearray(exif_bytes(**PHONE | SENSOR, **FIX, Orientation=6))
    for place, value in edits:
        exif[place] = value
    tags = tags_of(bytes(exif))
    assert 1 <= tags.orientation <= 8 and tags.make.isprintable()
    assert tags.gps is None or (abs(tags.gps[0]) <= 90 and abs(tags.gps[1]) <= 180)
    assert 20 < (exif_focal_px(tags, (96, 64)) or 96) < 2000


@pytest.mark.parametrize(
    ("tags", "focal_px"),
    [
        (PHONE, 72),
        (PHONE | {"ExifImageWidth": 4000, "ExifImageHeight": 6000}, 72),
        (SENSOR | {"ExifImageWidth": 3000, "ExifImageHeight": 2000}, 80),
        (SENSOR | {"ExifImageWidth": 3000, "ExifImageHeight": 2000, "FocalLengthIn35mmFilm": 1}, 80),
        ({"Make": "Canon", "Model": "Canon EOS 70D", "FocalLength": Ratio(45, 2)}, 96),
        (PHONE | {"ExifImageWidth": 4000, "ExifImageHeight": 3000}, None),
        (SENSOR | {"ExifImageWidth": 96, "ExifImageHeight": 64}, None),
        (PHONE | {"FocalLengthIn35mmFilm": 65535}, None),
    ],
    ids=[
        "equivalent",
        "resized",
        "sensor",
        "second choice",
        "table",
        "cropped",
        "stale resolution",
        "absurd",
    ],
)
def test_exif_focal_length_is_used_only_when_it_can_be_believed(tags, focal_px, tmp_path):
    folder = scan_folder(add_photos(tmp_path, "1.jpg|2.jpg|3.jpg", **tags))
    (camera,) = folder.photo_set.cameras
    assert (camera.model, camera.focal_source) == ("SIMPLE_RADIAL", "exif" if focal_px else "guess")
    assert camera.focal_px == pytest.approx(focal_px or 1.2 * 96, rel=0.01)
    assert any("EXIF focal length of 3 photos" in note for note in folder.notes) == (focal_px is None)


def test_a_camera_for_each_make_model_size_and_focal_length(tmp_path):
    add_photos(tmp_path, "1.jpg", **PHONE)
    add_photos(tmp_path, "2.jpg", **PHONE, Orientation=6)
    add_photos(tmp_path, "3.jpg", **PHONE | {"Model": "Two"})
    add_photos(tmp_path, "4.jpg", **PHONE | {"FocalLengthIn35mmFilm": 54})
    add_photos(tmp_path, "5.jpg", (48, 32), **PHONE)
    index, cameras = cameras_of(tmp_path)
    assert index == [0, 0, 1, 2, 3]
    assert [camera.focal_px for camera in cameras] == pytest.approx([72, 72, 144, 36])


@pytest.mark.parametrize("tags", [PHONE, {}])
def test_turned_shots_share_a_single_focal_length(tags, tmp_path):
    add_photos(add_photos(tmp_path, "1.jpg|3.jpg", **tags), "2.jpg", (64, 96), **tags)
    photo_set = scan_folder(tmp_path).photo_set
    assert photo_set.lens_index.tolist() == [0, 0, 0] and photo_set.camera_of(1).principal_point == (32, 48)
    assert scan_folder(tmp_path, camera_model="opencv").photo_set.lens_index.tolist() == [0, 1, 0]


def test_without_exif_frames_share_a_camera_and_downloads_do_not(tmp_path):
    add_photos(tmp_path, "|".join(f"frame{number}.jpg" for number in range(8)), (64, 36))
    add_photos(tmp_path, "web0.jpg|web3.jpg|web9.jpg")
    assert cameras_of(tmp_path)[0] == [0] * 8 + [1] * 3
    for number in (1, 2, 4, 5):
        add_photos(tmp_path, f"web{number}.jpg", (96, 50 + number))
    assert cameras_of(tmp_path)[0] == [0] * 8 + list(range(1, 8))


def test_focal_and_model_options(tmp_path):
    (fisheye,) = cameras_of(add_photos(tmp_path, "1.jpg|2.jpg|3.jpg"), camera_model="opencv_fisheye")[1]
    assert fisheye.model == "OPENCV_FISHEYE" and 0.3 < fisheye.focal_px / 96 < 0.5
    (flagged,) = cameras_of(add_photos(tmp_path, "1.jpg|2.jpg|3.jpg", **PHONE), focal_px=90)[1]
    assert (flagged.focal_px, flagged.focal_source) == (90, "flag")
    for options, message in [
        ({"camera_model": "pinhoel"}, "did you mean PINHOLE"),
        ({"focal_px": math.nan}, "positive"),
        ({"focal_px": -5}, "positive"),
        ({"focal_px": 2.8}, "millimetres"),
        ({"focal_px": 90, "calibration": [MATRIX]}, "give only one"),
    ]:
        with pytest.raises(InputError, match=message):
            scan_folder(tmp_path, **options)


def test_a_matrix_takes_the_size_that_it_fits_and_is_scaled_to_others(tmp_path):
    add_photos(add_photos(tmp_path, "1.jpg", (192, 128)), "2.jpg|3.jpg")
    index, (large, small) = cameras_of(tmp_path, calibration=[MATRIX])
    assert index == [0, 1, 1] and large.fixed and small == Camera("PINHOLE", 96, 64, MATRIX.params)
    assert large.params == (160, 162, 94, 66)


def test_a_scaled_calibration_sees_the_same_rays():
    scaled = fit_calibration([OFF_CENTRE, OFF_CENTRE], 500, 333, "x.jpg")
    xy = np.array([[0.0, 0.0], [700.0, 600.0]])
    assert scaled.rays(xy * (500 / 960, 333 / 640)) == pytest.approx(OFF_CENTRE.rays(xy))


def test_a_symmetric_calibration_is_turned_and_an_exact_size_wins():
    centred = Camera("PINHOLE", 960, 640, (800, 810, 480, 320))
    assert fit_calibration([centred], 320, 480, "x.jpg").params == (405, 400, 160, 240)
    half = Camera("PINHOLE", 480, 320, (1, 2, 3, 4))
    assert fit_calibration([centred, half], 480, 320, "x.jpg") == half


@pytest.mark.parametrize(
    ("calibration", "size", "message"),
    [
        ([OFF_CENTRE], (960, 720), "another aspect ratio"),
        ([OFF_CENTRE, OFF_CENTRE.with_focal(900)], (960, 640), "ambiguous"),
        ([MATRIX], (192, 128), "made for another size"),
    ],
)
def test_a_calibration_that_does_not_fit_is_refused(calibration, size, message):
    with pytest.raises(InputError, match=rf"x\.jpg.*{message}"):
        fit_calibration(calibration, *size, "x.jpg")


@pytest.mark.parametrize(
    ("scene", "cameras", "focal_px"),
    [("fox", 1, None), ("reichstag", 74, None), ("seneca", 1, 694), ("south-building", 1, 828)],
)
def test_real_scenes(bench, scene, cameras, focal_px):
    found = cameras_of(bench / scene / "images")[1]
    assert len(found) == cameras and found[0].focal_source == ("exif" if focal_px else "guess")
    assert found[0].focal_px == pytest.approx(focal_px or 1.2 * found[0].long_side, abs=1)
