import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from resfm_cli.formats.telemetry import parse_srt, telemetry_of
from resfm_cli.util.reading import FormatError
from resfm_cli.util.text import decode_text

KEYED = "[iso: 100] [latitude: {north}] [longitude: {east}] [rel_alt: {up} abs_alt: {altitude}] </font>"
# Each with whether it gives the altitude, or only the height above the take-off point.
LAYOUTS = [
    (f'<font size="28">FrameCnt: 1, DiffTime: 33ms\n2024-05-01 10:00:00.000\n{KEYED}', True),
    ("[focal_len : 240] [latitude : {north}] [longtitude : {east}] [altitude: {altitude}] </font>", True),
    ("F/2.8, SS 320, ISO 100, GPS ({east}, {north}, 19), D 24.26m, H {up}m, H.S 2.10m/s, V.S 0.00m/s", False),
    ("F/5.6, RTK ({east}, {north}, 15), HOME (1.5, 2.5, -57.98m), D 8.70m, H {up}m, H.S 0.00m/s", False),
    ("HOME(1.5,2.5) 2017.08.05 14:11:51\nGPS({east},{north},16) BAROMETER:{up}\nISO:100 Fnum:2.2", False),
    ("2022.06.21 16:06:17\nGPS({north},{east},0.0M) BAROMETER:{up}M", False),
    ("GPS({north},{east},{altitude}M)", True),
]


def srt(bodies, seconds=1.0):
    def time(index):
        return f"00:00:{index * seconds:06.3f}".replace(".", ",")

    return "".join(f"{i + 1}\n{time(i)} --> {time(i + 1)}\n{body}\n\n" for i, body in enumerate(bodies))


def flight(layout=KEYED, north=-20.25, east=49.5, count=4):
    return [
        layout.format(north=round(north + i / 1000, 6), east=east, up=30.5 + i, altitude=430.5 + i)
        for i in range(count)
    ]


def read(text):
    return telemetry_of(parse_srt(decode_text(text if isinstance(text, bytes) else text.encode())))


@pytest.mark.parametrize("east", [49.5, -122.25])
@pytest.mark.parametrize(("layout", "absolute"), LAYOUTS)
def test_each_layout_gives_the_position_between_its_fixes(layout, absolute, east):
    telemetry = read(srt(flight(layout, east=east)))
    assert telemetry.position_at(1.5) == pytest.approx((-20.2485, east, 432 if absolute else 32), abs=1e-7)
    assert telemetry.above_take_off != absolute and not telemetry.unreadable_cues


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: "WEBVTT\n\n" + text.replace(",", "."),
        lambda text: text.replace(".", ","),
        lambda text: text.replace("\n\n", "\n").upper(),
    ],
)
def test_it_may_be_saved_in_other_ways(saved):
    assert read(saved(srt(flight()))).position_at(2) == pytest.approx((-20.248, 49.5, 432.5), abs=1e-7)


@pytest.mark.parametrize("layout", [layout for layout, _ in LAYOUTS])
def test_a_file_cut_anywhere_never_gives_a_wrong_number(layout):
    text = srt(flight(layout))
    whole = read(text).fixes
    for end in range(text.rindex("-->"), len(text)):
        fixes = read(text[:end]).fixes
        assert ((fixes == whole[: len(fixes)]) | (fixes != fixes)).all()


def test_no_position_is_made_up_where_the_drone_had_none():
    bodies = flight(count=9)
    bodies[0] = KEYED.format(north="0.000000", east="0.000000", up=0, altitude=0)
    bodies[3:6] = ["GPS (n/a, n/a, 0), H 3.0m", "[latitude: 4#.1]", "[latitude: 95.0] [longitude: 8.0]"]
    telemetry = read(srt(bodies))
    assert [second for second in range(10) if telemetry.position_at(second)] == [1, 2, 6, 7, 8]
    assert telemetry.unreadable_cues == 2


def test_a_flight_may_cross_the_180th_meridian_and_lack_heights():
    north, east, height = read(srt(["GPS(179.9999,-16.5,12)", "GPS(-179.9997,-16.5,12)"])).position_at(0.5)
    assert (north, east) == pytest.approx((-16.5, -179.9999), abs=1e-7) and math.isnan(height)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "empty"),
        ("latitude,longitude\n1,2\n", "no subtitles"),
        (srt(["GPS(0.0,0.0,0)"] * 3), "no GPS fix"),
        (srt([*flight(count=1), "GPS(8.", "GPS(1e9,2,3)"]), "2 of its 3 entries are damaged"),
        (srt(flight()) * 2, "backwards"),
    ],
)
def test_what_is_of_no_use_says_why(text, problem):
    with pytest.raises(FormatError, match=problem):
        read(text)


def test_dialogue_is_no_telemetry():
    assert read(srt(["Is the GPS on?", "At this latitude it is cold."])) is None


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(LAYOUTS),
    st.lists(
        st.tuples(st.integers(0, 600), st.binary(max_size=4) | st.sampled_from([b"9" * 400, b"-", b"\n"]))
    ),
)
def test_any_damage_gives_a_place_on_earth_or_a_format_error(layout, edits):
    data = bytearray(srt(flight(layout[0])).encode())
    for at, new in edits:
        data[at : at + 1] = new
    with suppress(FormatError):
        if (telemetry := read(bytes(data))) and (position := telemetry.position_at(1.5)):
            assert abs(position[0]) <= 90 and abs(position[1]) <= 180 and not math.isinf(position[2])
