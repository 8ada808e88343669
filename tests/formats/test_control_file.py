import numpy as np
import pymap3d
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.formats import control_file
from resfm_cli.formats.control_file import read_control
from resfm_cli.util.errors import InputError

TEXT = """WGS84 UTM 32N
512000.5 5403000.25 310 10.5 20 a.jpg north
512000.5 5403000.25 310 11 21 b.jpg north
512040.5 5403000.25 312.5 30 40 a.jpg east
512000.5 5403030.25 NaN 50 60 b.jpg
"""
OFFSETS = np.array([[0.0, 0, 0], [40, 0, 2.5], [0, 30, 1], [-25, 35, 8]])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("control") / "gcp_list.txt"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_control(path)

    return read


def listed(header, coordinates):
    return "\n".join([header, *(f"{x} {y} {z} 1 2 a.jpg" for x, y, z in coordinates)])


def gaps(points):
    return np.linalg.norm(points - points[:, None], axis=2)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("WGS84 UTM 32N", "EPSG:32632").replace(" ", "\t  "),
        TEXT.replace("WGS84 UTM 32N", "epsg:32632,,,,,,\nx,y,z,im_x,im_y,image,name").replace(" ", ","),
        TEXT.replace("WGS84 UTM 32N", "32632").replace(" ", "; "),
        TEXT.replace("WGS84 UTM 32N", "# Survey\n\n+proj=utm +zone=32 +datum=WGS84 +units=m +no_defs"),
        TEXT.replace("WGS84 UTM 32N", "+proj=utm +zone=32 +ellps=WGS84 +nadgrids=absent.tif"),
        TEXT.replace("WGS84 UTM 32N", "EPSG:32632+5773"),
        TEXT + TEXT.splitlines()[1] + " extra 2",
    ],
    ids=["plain", "windows", "tabs", "csv", "semicolons", "proj", "grid file", "compound", "repeated"],
)
def test_a_file_is_read_however_it_was_saved(read, content):
    control = read(content)
    assert control.names == ["north", "east", "point #3"]
    assert (control.frame.axes, control.frame.origin) == ("grid", (512000, 5403000, 310))
    assert control.frame.geodetic == pytest.approx((48.77988, 9.16334, 310), abs=1e-4)
    np.testing.assert_allclose(control.positions, [[0.5, 0.25, 0], [40.5, 0.25, 2.5], [0.5, 30.25, np.nan]])
    assert [mark[:3] for mark in control.marks[::2]] == [(0, "a.jpg", (10.5, 20)), (1, "a.jpg", (30, 40))]
    assert len(control.marks) == 4


@pytest.mark.parametrize("written", ["day 1/a b.JPG", '"day 1/a b.JPG"'])
def test_a_photos_name_may_hold_spaces(read, written):
    control = read(f"local\n1 2 3 4 5 {written} gate 0.02")
    assert (control.marks[0].photo, control.names) == ("day 1/a b.JPG", ["gate"])


@pytest.mark.parametrize("header", ["", "local", "Local metres"])
def test_local_metres_stay_as_they_are_unless_they_are_large(read, header):
    np.testing.assert_array_equal(read(listed(header, OFFSETS + 100)).positions, OFFSETS + 100)
    far = read(listed(header, OFFSETS + 1e5))
    assert np.abs(far.positions).max() < 50 and far.frame.geodetic is None
    np.testing.assert_allclose(far.positions + far.frame.origin, OFFSETS + 1e5, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("header", "place", "height_unit_m", "axes"),
    [
        ("EPSG:4326", (55.7, 13.2), 1, "enu"),
        ("EPSG:4979", (-16.8, 179.9999), 1, "enu"),
        ("EPSG:3857", (55.7, 13.2), 1, "enu"),  # 1.8 times too large there.
        ("EPSG:5513", (50.0, 14.5), 1, "enu"),  # South, then west: mirrored.
        ("EPSG:31467", (49.0, 9.1), 1, "grid"),  # Northing first by its definition.
        ("EPSG:32756", (-33.9, 151.2), 1, "grid"),
        ("EPSG:2229", (34.0, -118.3), 1200 / 3937, "grid"),
        ("EPSG:2229+5703", (34.0, -118.3), 1, "grid"),
        ("+proj=utm +zone=11 +datum=WGS84 +units=ft +vunits=m", (34.0, -118.3), 1, "grid"),
    ],
)
def test_any_system_gives_true_metres_with_z_up(read, header, place, height_unit_m, axes):
    latitude, longitude, height = pymap3d.enu2geodetic(*OFFSETS.T, *place, 100)
    x, y = pyproj.Transformer.from_crs(4326, header, always_xy=True).transform(longitude, latitude)
    control = read(listed(header, np.column_stack([x, y, height / height_unit_m])))
    assert control.frame.axes == axes and np.abs(control.positions).max() < 70
    np.testing.assert_allclose(gaps(control.positions), gaps(OFFSETS), rtol=1e-3)
    np.testing.assert_allclose(control.positions - control.positions[0], OFFSETS, atol=1.0)
    assert control.frame.geodetic[0] == pytest.approx(place[0], abs=1e-3)


def test_proj_is_kept_off_the_network_and_the_setting_put_back(read, monkeypatch):
    setting, during, make = [True], [], pyproj.Transformer.from_crs
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: setting[-1])
    monkeypatch.setattr(pyproj.network, "set_network_enabled", setting.append)
    monkeypatch.setattr(
        pyproj.Transformer, "from_crs", lambda *crs, **how: during.append(setting[-1]) or make(*crs, **how)
    )
    read(TEXT)
    assert during == [False] and setting[-1] is True


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "no points"),
        ("EPSG:4326", "no points"),
        (TEXT.replace("32N", "61N"), "no UTM zone 61"),
        (TEXT.replace("WGS84 UTM 32N", "EPSG:999999"), "does not know"),
        (TEXT.replace("WGS84 UTM 32N", "Amersfoort"), "not a coordinate system"),
        (TEXT.replace("WGS84 UTM 32N", "EPSG:4978"), "neither a map projection"),
        ("EPSG:4326\n34.4 -119.9 0 1 2 a.jpg", "longitude must come first"),
        (TEXT.replace("312.5", "312,5"), "line 4, '312,5' has a comma"),
        (TEXT.replace(" 30 40 a.jpg east", " a.jpg"), "line 4, there are only 4"),
        (TEXT.replace("512040.5", "512 040.5"), "line 4, more than 5 numbers"),
        (TEXT.replace("512040.5", "inf"), "line 4, 'inf' is not a finite"),
        (TEXT.replace("11 21 b.jpg", "11 21 a.jpg"), "lines 2 and 3 mark one point twice"),
        (TEXT.replace("512040.5 ", "#REF!\t"), "spreadsheet's error"),
        ("local\n1 2 nan 4 5 a.jpg", "has a height"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(read, content, problem):
    with pytest.raises(InputError, match=rf"gcp_list\.txt: .*{problem}"):
        read(content)


def test_too_many_points_are_refused(read, monkeypatch):
    monkeypatch.setattr(control_file, "MAX_CONTROL_POINTS", 2)
    with pytest.raises(InputError, match="limit of 2 points"):
        read(TEXT)


@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 12),
    st.binary(max_size=6) | st.text('e9-.,;"\t\n #').map(str.encode),
)
def test_a_damaged_file_is_read_or_refused(read, start, cut, patch):
    try:
        control = read(TEXT[:start].encode() + patch + TEXT[start + cut :].encode())
    except InputError:
        return
    assert np.isfinite(control.positions[:, :2]).all() and np.isfinite(control.frame.origin).all()
    assert {mark.point for mark in control.marks} == set(range(len(control.names)))
