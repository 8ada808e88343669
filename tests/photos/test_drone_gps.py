import io
import math

import av
import pytest

from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.video import drone_gps
from resfm_cli.photos.video.frames import extract_frames
from resfm_cli.util.progress import SILENT
from tests.formats.test_telemetry import flight, srt
from tests.photos.test_video import COARSE, encode, pan
from tests.support.pictures import write

FRAMES = 5
RECORD = srt(flight(east=-122.25, count=FRAMES), 0.2)


@pytest.fixture
def clip(tmp_path):
    """A frame each 0.2 s."""
    return encode(tmp_path / "DJI_0001.MP4", pan(range(0, 20 * FRAMES, 20)), times=range(0, 6 * FRAMES, 6))


def located(video):
    """Each frame's position as a photo's is read, and the notes."""
    notes = extract_frames(video, video.parent / "frames", COARSE, SILENT).notes
    return [photo.gps for photo in scan_folder(video.parent / "frames").photo_set.photos], " ".join(notes)


def assert_on_the_flight(fixes):
    assert fixes == [pytest.approx((-20.25 + i / 1000, -122.25, 430.5 + i), abs=1e-7) for i in range(FRAMES)]


def with_subtitle_stream(path):
    with av.open(io.BytesIO(RECORD.encode()), format="srt") as subtitles, av.open(str(path), "w") as video:
        pictures = video.add_stream("libx264", 5, width=192, height=128, options={"preset": "ultrafast"})
        text = video.add_stream_from_template(subtitles.streams[0])
        for image, packet in zip(pan(range(0, 20 * FRAMES, 20)), subtitles.demux(), strict=False):
            packet.stream = text
            video.mux([*pictures.encode(av.VideoFrame.from_image(image)), packet])
        video.mux(pictures.encode())
    return path


@pytest.mark.parametrize("name", ["DJI_0001.SRT", "dji_0001.srt", "DJI_0001.MP4.srt"])
def test_frames_get_their_positions_from_the_file_beside_the_clip(name, clip):
    assert located(clip)[0] == [None] * FRAMES
    write(clip.with_name(name), RECORD.encode())
    fixes, notes = located(clip)
    assert_on_the_flight(fixes)
    assert f"GPS is read from {name}." in notes


def test_positions_go_by_time_and_not_by_count(tmp_path):
    video = encode(tmp_path / "a.mp4", pan(range(0, 80, 20)), times=[30, 33, 45, 54])
    write(tmp_path / "a.srt", RECORD.encode())
    assert [fix[2] for fix in located(video)[0]] == pytest.approx([430.5, 431, 433, 434.5])


def test_the_subtitle_stream_stands_in_for_a_damaged_file(tmp_path):
    video = with_subtitle_stream(tmp_path / "b.mkv")
    write(tmp_path / "b.srt", b"\xff\0\0\0" * 50)
    fixes, notes = located(video)
    assert_on_the_flight(fixes)
    assert "Ignored b.srt: it is not text" in notes and "from the subtitle stream of b.mkv" in notes


@pytest.mark.parametrize(
    ("text", "problem"),
    [("", "empty"), (srt(["Hello."]), "no GPS positions"), (srt(flight(count=30)), "another cut")],
)
def test_a_file_of_no_use_is_named_and_ignored(text, problem, clip):
    write(clip.with_suffix(".SRT"), text.encode())
    fixes, notes = located(clip)
    assert fixes == [None] * FRAMES and "Ignored DJI_0001.SRT: " in notes and problem in notes


def test_a_huge_file_is_not_read(clip, monkeypatch):
    monkeypatch.setattr(drone_gps, "MAX_SUBTITLE_BYTES", 100)
    write(clip.with_suffix(".SRT"), RECORD.encode())
    assert "larger than the limit" in located(clip)[1]


def test_a_file_cut_short_places_the_frames_that_it_reaches(clip):
    write(clip.with_suffix(".SRT"), RECORD[: RECORD.index("-20.247") + 4].encode())
    fixes, notes = located(clip)
    assert [fix is not None for fix in fixes] == [True] * 3 + [False] * 2
    assert "no position for 2 of them" in notes and "DJI_0001.SRT; it is damaged" in notes


@pytest.mark.parametrize("height", [-12.5, math.nan])
def test_heights_may_be_below_the_take_off_point_or_unknown(height, clip):
    write(clip.with_suffix(".SRT"), srt([f"GPS (8.999999, 47.5, 18), H {height}m"] * 2).encode())
    assert located(clip)[0][1] == pytest.approx((47.5, 8.999999, height), abs=1e-9, nan_ok=True)
