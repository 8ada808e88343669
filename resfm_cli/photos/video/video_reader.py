"""Decoding a video with PyAV, as far as it can be decoded."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import av
from av.video.reformatter import VideoReformatter
from PIL import Image

from resfm_cli.formats.telemetry import Cue
from resfm_cli.photos.formats import printable
from resfm_cli.photos.video.video_colors import grey_pixels, rgb_pixels
from resfm_cli.util.arrays import Bytes
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_PHOTO_PIXELS, MAX_SUBTITLE_BYTES
from resfm_cli.util.progress import Progress
from resfm_cli.util.reading import require

_PREVIEW_SIDE = 640
# Real containers only: FFmpeg would also follow a playlist to other files or to the network.
_OPEN_OPTIONS = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,asf,mxf,ogg,h264,hevc",
    "protocol_whitelist": "file",
}
# Before version 19, PyAV fails on tags that are not UTF-8 unless told not to. Later ones lack the option.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
)


class VideoReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.decoded = 0
        self.damaged = False
        try:
            self._container = av.open(
                f"file:{path.absolute()}", "r", container_options=_OPEN_OPTIONS, **_LENIENT_TAGS
            )
        except av.FFmpegError as error:
            raise InputError(
                f"{printable(path)} is not a readable video, or was cut short before its index; "
                "copy it again, or repair it with a tool such as untrunc"
            ) from error
        stream = self._container.streams.best("video")
        if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
            self._container.close()
            raise InputError(f"{printable(path)} has no picture that can be decoded; convert it to H.264")
        stream.codec_context.options = {"max_pixels": str(MAX_PHOTO_PIXELS)}
        stream.codec_context.thread_type = "AUTO"
        self._stream = stream
        self._size = (0, 0)
        self._transposes: list[Image.Transpose] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._container.close()

    @property
    def expected_frames(self) -> int | None:
        stream, seconds = self._stream, self._edited_seconds()
        if seconds and stream.average_rate:
            return min(stream.frames, round(seconds * float(stream.average_rate))) or None
        return stream.frames or None

    @property
    def seconds(self) -> float | None:
        return self._edited_seconds() or (self._container.duration or 0) / av.time_base or None

    def seconds_at(self, index: int, frame: av.VideoFrame) -> float:
        """When a player shows this frame. A bare H.264 stream has no times, only a rate."""
        if frame.pts is None:
            return index / float(self._stream.average_rate or 30)
        return (frame.pts - (self._stream.start_time or 0)) * float(self._stream.time_base or 0)

    def subtitles(self) -> list[Cue]:
        """Of the first subtitle stream, as far as it can be read. This uses the reader up."""
        cues, size = [], 0
        first_seconds = (self._stream.start_time or 0) * float(self._stream.time_base or 0)
        for stream in self._container.streams.subtitles[:1]:
            with suppress(av.FFmpegError):
                for packet in self._container.demux(stream):
                    size += packet.size
                    require(size <= MAX_SUBTITLE_BYTES, f"it is over {MAX_SUBTITLE_BYTES:,} bytes long")
                    if packet.pts is not None and packet.size > 2:
                        tick = float(packet.time_base or 0)
                        start = packet.pts * tick - first_seconds
                        # In an MP4 the text follows two bytes with its length.
                        text = bytes(packet)[2 * self._is_mp4() :].decode(errors="replace")
                        cues.append(Cue(start, start + (packet.duration or 0) * tick, f"{text}\n"))
        return cues

    def previews(self, progress: Progress) -> Iterator[tuple[Bytes, tuple[int, av.VideoFrame]]]:
        """Each frame as a small grey picture, with its number and itself."""
        reformatter = VideoReformatter()  # One for all frames, since setting it up is slow.
        for frame in self._frames():
            if not self.decoded:
                self._take_shape(frame)
            scale = min(_PREVIEW_SIDE / max(self._size), 1.0)
            width, height = (max(round(side * scale), 16) for side in self._size)
            with self._converting(frame):
                grey = grey_pixels(frame, (width, height), reformatter)
            self.decoded += 1
            progress.advance()
            yield grey, (self.decoded - 1, frame)

    def upright(self, frame: av.VideoFrame) -> Image.Image:
        """The frame as a player shows it: with square pixels, and rotated or mirrored as it is tagged."""
        with self._converting(frame):
            image = Image.fromarray(rgb_pixels(frame, self._size, VideoReformatter()))
        for method in self._transposes:
            image = image.transpose(method)
        return image

    @contextmanager
    def _converting(self, frame: av.VideoFrame) -> Iterator[None]:
        """Many of FFmpeg's errors are OSErrors, and would pass for trouble with the disk."""
        try:
            yield
        except av.FFmpegError as error:
            raise InputError(
                f"the {frame.format.name} frames of {printable(self._path)} cannot be turned into RGB "
                f"({error.strerror}); convert it to H.264"
            ) from error

    def _take_shape(self, frame: av.VideoFrame) -> None:
        """The first frame sets the shape of all, so that one camera fits them."""
        stretch = float(self._stream.sample_aspect_ratio or 1)
        self._size = (round(frame.width * (stretch if 0.25 <= stretch <= 4 else 1)), frame.height)
        self._transposes = _display_transposes(frame)

    def _frames(self) -> Iterator[av.VideoFrame]:
        packets, end_seconds = 0, 0.0
        try:
            for packet in self._container.demux(self._stream):
                if packet.size:
                    packets += 1
                    self.damaged |= packet.is_corrupt
                    end = (packet.pts or 0) + (packet.duration or 0)
                    end_seconds = max(end_seconds, end * float(packet.time_base or 0))
                    yield from self._decode(packet)
        except av.FFmpegError:
            self.damaged = True
        yield from self._decode(None)
        if self._stream.frames:
            # A trimmed file counts the frames that it hides too, so there it is enough to reach the end.
            seconds = self._edited_seconds()
            reached_end = seconds is not None and end_seconds >= 0.98 * seconds
            self.damaged |= packets < 0.98 * self._stream.frames and not reached_end
        elif self._container.duration:
            self.damaged |= end_seconds < 0.9 * self._container.duration / av.time_base - 0.5

    def _edited_seconds(self) -> float | None:
        """How long an MP4 or MOV plays, by its edit list. An AVI's duration shrinks when it is cut short."""
        if not self._is_mp4():
            return None
        return (self._stream.duration or 0) * float(self._stream.time_base or 0) or None

    def _is_mp4(self) -> bool:
        return "mov" in self._container.format.name.split(",")

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            frames = self._stream.codec_context.decode(packet)
        except av.FFmpegError:
            self.damaged = True
            return []
        intact = [frame for frame in frames if not frame.is_corrupt]
        self.damaged |= len(intact) < len(frames)
        return intact


def _display_transposes(frame: av.VideoFrame) -> list[Image.Transpose]:
    """The display matrix, to the nearest quarter turn. It shows (x, y) at (ax + cy, bx + dy)."""
    try:
        matrix = frame.side_data.get("DISPLAYMATRIX")
    except ValueError:  # Older versions of PyAV give up on side data of a kind that they do not know.
        return [Image.Transpose.ROTATE_90] * (round(frame.rotation / 90) % 4)
    if matrix is None:
        return []
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))
    sideways = abs(b) + abs(c) > abs(a) + abs(d)
    across, down = (c, b) if sideways else (a, d)
    needed = {
        Image.Transpose.TRANSPOSE: sideways,
        Image.Transpose.FLIP_LEFT_RIGHT: across < 0,
        Image.Transpose.FLIP_TOP_BOTTOM: down < 0,
    }
    return [method for method, is_needed in needed.items() if is_needed]
