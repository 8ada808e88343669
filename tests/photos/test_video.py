import errno
import io
import os
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image, ImageFilter

from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.video.frames import VideoOptions, extract_frames, is_video
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import SILENT, Progress
from tests.support.pictures import encoded, texture, write

WALL = texture(0, (640, 128), 5)
COARSE = VideoOptions(motion=0.06)
TURN = Image.Transpose

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:resfm_cli")


def pan(offsets):
    return [WALL.crop((offset, 0, offset + 192, 128)) for offset in offsets]


def encode(path, images, codec="libx264", pixels="yuv420p", *, times=None, stretch=1, x264="", **options):
    with av.open(str(path), "w", container_options=options) as container:
        extra = {"x265-params": "log-level=none"} if codec == "libx265" else {"x264-params": x264}
        stream = container.add_stream(codec, 30, options={"crf": "18", "preset": "ultrafast", **extra})
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = images[0].width, images[0].height, pixels
        encoder.sample_aspect_ratio = Fraction(stretch)
        for image, time in zip(images, times or range(len(images)), strict=True):
            frame = image if isinstance(image, av.VideoFrame) else av.VideoFrame.from_image(image)
            frame.pts, frame.time_base = time, Fraction(1, 30)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def patch_box(video, box, offset, *numbers):
    """Overwrite 32-bit fields in a MOV's box, counting bytes from the end of its name."""
    data = bytearray(video.read_bytes())
    struct.pack_into(f">{len(numbers)}i", data, data.index(box, data.index(b"moov")) + 4 + offset, *numbers)
    return write(video, data)


def difference(frame, expected, mode="L"):
    assert frame.size == expected.size
    return np.abs(np.asarray(frame.convert(mode), float) - np.asarray(expected.convert(mode))).mean()


def kept(video, options=COARSE):
    names = extract_frames(video, video.with_suffix(".frames"), options, SILENT).names
    return [int(name[6:12]) for name in names]


def first_frame(video):
    return Image.open(video.with_suffix(".frames") / f"frame_{kept(video)[0]:06d}.jpg")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return encode(
        tmp_path_factory.mktemp("video") / ("a clip.mp4" if os.name == "nt" else "a: clip.mp4"),
        pan(range(0, 200, 5)),
    )


def test_videos_are_told_by_content_then_by_name(clip, tmp_path):
    assert is_video(clip) and is_video(write(tmp_path / "download", clip.read_bytes()))
    assert is_video(write(tmp_path / "empty.MOV", b""))
    assert not is_video(write(tmp_path / "photo.mp4", encoded(texture(), "HEIF")))
    assert not is_video(tmp_path) and not is_video(tmp_path / "absent.mp4")


def test_frames_are_spaced_by_motion_whatever_the_frame_rate(tmp_path):
    offsets = [*range(0, 100, 2), *[100] * 30, *range(100, 200, 5)]
    times = np.cumsum(np.random.default_rng(0).integers(1, 9, len(offsets))).tolist()
    steps = np.diff([offsets[index] for index in kept(encode(tmp_path / "a.mkv", pan(offsets), times=times))])
    assert steps.min() >= 5 and steps.max() <= 20 and steps.sum() > 175


def test_blurred_and_blank_frames_are_passed_over(tmp_path):
    images = pan(range(0, 160, 2))
    images = [
        each if i % 3 == 1 else each.filter(ImageFilter.BoxBlur((2, 0))) for i, each in enumerate(images)
    ]
    indices = kept(encode(tmp_path / "a.mp4", [Image.new("RGB", (192, 128))] * 3 + images))
    assert len(indices) >= 12 and all(index > 3 and index % 3 == 1 for index in indices)


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({"codec": "libx265", "pixels": "yuv420p10le"}, lambda image: image),
        ({"stretch": Fraction(4, 3)}, lambda image: image.resize((256, 128))),
    ],
    ids=["10-bit HEVC", "wide pixels"],
)
def test_frames_look_as_in_a_player(settings, shown, tmp_path):
    images = pan(range(0, 80, 20))
    assert difference(first_frame(encode(tmp_path / "a.mov", images, **settings)), shown(images[0])) < 6


@pytest.mark.parametrize(
    ("matrix", "turn"),
    [
        ((0, 1, -1, 0), TURN.ROTATE_270),
        ((-1, 0, 0, -1), TURN.ROTATE_180),
        ((0, -1, 1, 0), TURN.ROTATE_90),
        ((-1, 0, 0, 1), TURN.FLIP_LEFT_RIGHT),
        ((1, 0, 0, -1), TURN.FLIP_TOP_BOTTOM),
        ((0, 1, 1, 0), TURN.TRANSPOSE),
        ((0, -1, -1, 0), TURN.TRANSVERSE),
        ((0, 0, 0, 0), None),
    ],
)
def test_the_display_matrix_turns_and_mirrors(matrix, turn, tmp_path):
    images = pan(range(0, 80, 20))
    a, b, c, d = (each << 16 for each in matrix)
    video = patch_box(encode(tmp_path / "a.mov", images), b"tkhd", 40, a, b, 0, c, d)
    assert difference(first_frame(video), images[0] if turn is None else images[0].transpose(turn)) < 6


@pytest.mark.parametrize("full_range", [False, True])
def test_a_ycgco_clip_keeps_its_colours(full_range, tmp_path):
    def ycgco(image):
        planes = np.asarray(image) @ np.array([[1, 2, 1], [-1, 2, -1], [2, 0, -2]]).T / 4
        scale, black = (1, 0) if full_range else (np.array([219, 224, 224]) / 255, 16)
        planes = (planes * scale + (black, 128, 128)).round().clip(0, 255).astype(np.uint8)
        return av.VideoFrame.from_ndarray(planes.transpose(2, 0, 1).copy(), "yuv444p")

    images, tags = pan(range(0, 80, 20)), f"colormatrix=YCgCo:fullrange={'on' if full_range else 'off'}"
    video = encode(tmp_path / "a.mp4", list(map(ycgco, images)), pixels="yuv444p", x264=tags)
    assert difference(first_frame(video), Image.open(io.BytesIO(encoded(images[0]))), "RGB") < 4


@pytest.mark.parametrize("matrix", ["YCgCo", "bt2020c", "smpte2085", "chroma-derived-nc", "ICtCp", "GBR"])
def test_rare_colour_matrices_give_frames(matrix, tmp_path):
    images = [each.convert("L").convert("RGB") for each in pan(range(0, 80, 20))]
    video = encode(tmp_path / "a.mp4", images, x264=f"colormatrix={matrix}")
    assert difference(first_frame(video), images[0]) < 6


def test_a_failed_conversion_blames_the_video_and_not_the_disk(clip, tmp_path, monkeypatch):
    class Refusing:
        def reformat(self, *_, **__):
            raise av.error.OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr("resfm_cli.photos.video.video_reader.VideoReformatter", Refusing)
    with pytest.raises(InputError, match=r"yuv420p.*convert it to H\.264"):
        extract_frames(clip, tmp_path, COARSE, SILENT)


def test_metadata_that_is_not_utf_8_is_no_obstacle(tmp_path):
    video = encode(tmp_path / "a.mov", pan(range(0, 80, 20)))
    assert b"VideoHandler" in video.read_bytes()
    assert len(kept(write(video, video.read_bytes().replace(b"VideoHandler", b"Vid\xe9oHandler")))) == 4


@pytest.mark.parametrize(("first", "count"), [(0, 30), (25, 30), (50, 30)])
def test_a_trimmed_mov_is_whole_until_it_is_cut_short(first, count, tmp_path):
    """Trimming without encoding again keeps every frame, and an edit list says which to show."""
    video = encode(tmp_path / "a.mov", pan(range(0, 400, 5)), x264="keyint=10", movflags="faststart")
    with av.open(str(video)) as container:
        ticks = round(1 / (30 * container.streams.video[0].time_base))
        middle = list(container.demux())[first + count // 2].pos
    patch_box(video, b"elst", 8, count * 1000 // 30, first * ticks)
    (note,) = extract_frames(video, tmp_path / "whole", COARSE, SILENT).notes
    assert f"the video's {count} frames" in note
    write(video, video.read_bytes()[:middle])
    assert "cut short" in extract_frames(video, tmp_path / "cut", COARSE, SILENT).notes[-1]


@pytest.mark.parametrize(("name", "options"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", {})])
def test_a_file_cut_short_gives_what_it_holds(name, options, tmp_path):
    video = encode(tmp_path / name, pan(range(0, 400, 5)), **options)
    assert len(extract_frames(video, tmp_path / "whole", COARSE, SILENT).notes) == 1
    video.write_bytes(video.read_bytes()[: video.stat().st_size // 2])
    frames = extract_frames(video, tmp_path / "cut", COARSE, SILENT)
    assert 8 <= len(frames.names) <= 20 and "cut short" in frames.notes[-1]


def test_unusable_videos_say_why_and_leave_earlier_frames(clip, tmp_path):
    folder = tmp_path / "frames"
    extract_frames(clip, folder, COARSE, SILENT)
    before = contents(folder)
    for video, error, message in [
        (
            write(tmp_path / "no index.mp4", clip.read_bytes()[:5000]),
            InputError,
            "cut short before its index",
        ),
        (
            write(tmp_path / "list.mp4", b"ffconcat version 1.0\nfile still.mp4\n"),
            InputError,
            "not a readable",
        ),
        (tmp_path / "absent.mp4", InputError, "cannot be read"),
        (encode(tmp_path / "short.mp4", pan([0, 20])), InputError, "only 2 frames"),
        (encode(tmp_path / "still.mp4", pan([0] * 9)), ReconstructionError, "stood still"),
        (encode(tmp_path / "dark.mp4", [Image.new("RGB", (64, 64))] * 9), ReconstructionError, "no texture"),
    ]:
        with pytest.raises(error, match=message):
            extract_frames(video, folder, COARSE, SILENT)
    assert contents(folder) == before


def test_a_slow_clip_gets_closer_frames_and_a_long_one_is_thinned(clip, tmp_path):
    assert len(kept(encode(tmp_path / "slow.mp4", pan(range(24))))) >= 6
    thinned = kept(clip, VideoOptions(max_frames=5))
    assert len(thinned) == 5 and thinned[-1] > 25


def test_finished_work_is_kept_and_stale_frames_are_removed(clip, tmp_path):
    class Forbidden(Progress):
        def start(self, stage, total=None):
            pytest.fail("the video was decoded again")

    extract_frames(clip, tmp_path, VideoOptions(motion=0.01), SILENT)
    frames = extract_frames(clip, tmp_path, COARSE, SILENT)
    assert extract_frames(clip, tmp_path, COARSE, Forbidden()) == frames
    photo_set = scan_folder(tmp_path).photo_set
    assert photo_set.names == frames.names and len(photo_set.cameras) == 1

    before = contents(tmp_path)
    (tmp_path / frames.names[1]).unlink()
    write(tmp_path / ".resfm-frames.json", b'{"names": 3')
    assert extract_frames(clip, tmp_path, COARSE, SILENT) == frames and contents(tmp_path) == before


def test_an_extraction_stopped_halfway_can_be_run_again(clip, tmp_path, monkeypatch):
    def interrupt(path):
        raise KeyboardInterrupt

    extract_frames(clip, tmp_path / "a", VideoOptions(motion=0.01), SILENT)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "unlink", interrupt)
        extract_frames(clip, tmp_path / "a", COARSE, SILENT)
    for name in "ab":
        extract_frames(clip, tmp_path / name, COARSE, SILENT)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


@pytest.mark.parametrize("name", ["holiday.jpg", "frame_000000.jpg"])
def test_frames_never_mix_with_foreign_files(name, clip, tmp_path):
    write(tmp_path / name, b"the user's")
    with pytest.raises(InputError, match=f"did not write.*{name}"):
        extract_frames(clip, tmp_path, COARSE, SILENT)
    assert contents(tmp_path) == {name: b"the user's"}


def test_photos_that_are_far_apart_already_are_nearly_all_kept(bench, tmp_path):
    images = [Image.open(path).reduce(2) for path in sorted((bench / "fox/images").iterdir())]
    assert len(kept(encode(tmp_path / "fox.mp4", images), VideoOptions())) >= 42
