from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image, ImageFilter

from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.video import VideoOptions, extract_frames, is_video
from resfm_cli.scene.errors import InputError, ReconstructionError
from resfm_cli.scene.progress import SILENT, Progress
from tests.pictures import encoded, texture, write

WALL = texture(0, (640, 128), 5)
COARSE = VideoOptions(motion=0.06)


def pan(offsets):
    return [WALL.crop((offset, 0, offset + 192, 128)) for offset in offsets]


def encode(path, images, codec="libx264", pixels="yuv420p", times=None, rotation=0, stretch=1, **options):
    with av.open(str(path), "w", container_options=options) as container:
        quiet = {"x265-params": "log-level=none"} if codec == "libx265" else {}
        stream = container.add_stream(codec, 30, options={"crf": "18", "preset": "ultrafast", **quiet})
        stream.width, stream.height, stream.pix_fmt = *images[0].size, pixels
        stream.codec_context.sample_aspect_ratio = Fraction(stretch)
        if rotation:
            stream.set_display_rotation(rotation)
        for image, time in zip(images, times or range(len(images)), strict=True):
            frame = av.VideoFrame.from_image(image)
            frame.pts, frame.time_base = time, Fraction(1, 30)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def kept(video, options=COARSE):
    names = extract_frames(video, video.with_suffix(".frames"), options, SILENT).names
    return [int(name[6:12]) for name in names]


def first_frame(video):
    return Image.open(video.with_suffix(".frames") / f"frame_{kept(video)[0]:06d}.jpg")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("video") / "a: clip.mp4", pan(range(0, 200, 5)))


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
        ({"rotation": -90}, lambda image: image.transpose(Image.Transpose.ROTATE_270)),
        ({"rotation": 180}, lambda image: image.transpose(Image.Transpose.ROTATE_180)),
        ({"codec": "libx265", "pixels": "yuv420p10le"}, lambda image: image),
        ({"stretch": Fraction(4, 3)}, lambda image: image.resize((256, 128))),
    ],
    ids=["upright", "upside down", "10-bit HEVC", "wide pixels"],
)
def test_frames_look_as_in_a_player(settings, shown, tmp_path):
    images = pan(range(0, 80, 20))
    frame, expected = first_frame(encode(tmp_path / "a.mov", images, **settings)), shown(images[0])
    assert frame.size == expected.size
    assert np.abs(np.asarray(frame.convert("L"), float) - np.asarray(expected.convert("L"))).mean() < 6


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
    album = scan_folder(tmp_path).album
    assert album.names == frames.names and len(album.cameras) == 1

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
