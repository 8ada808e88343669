"""Decoding a video with PyAV, as far as it can be decoded."""

from collections.abc import Iterator
from pathlib import Path
from typing import Self

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from resfm_cli.photos.formats import printable
from resfm_cli.scene.arrays import Bytes
from resfm_cli.scene.errors import InputError
from resfm_cli.scene.limits import MAX_PHOTO_PIXELS
from resfm_cli.scene.progress import Progress

_PREVIEW_SIDE = 640
# Real containers only: FFmpeg would also follow a playlist to other files or to the network.
_OPEN_OPTIONS = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,asf,mxf,ogg,h264,hevc",
    "protocol_whitelist": "file",
}


class VideoReader:
    def __init__(self, path: Path) -> None:
        self.decoded = 0
        self.damaged = False
        try:
            self._container = av.open(
                f"file:{path.absolute()}", container_options=_OPEN_OPTIONS, metadata_errors="ignore"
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
        stream.thread_type = "AUTO"
        self._stream = stream
        self._size = (0, 0)
        self._quarter_turns = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._container.close()

    @property
    def expected_frames(self) -> int | None:
        return self._stream.frames or None

    def previews(self, progress: Progress) -> Iterator[tuple[Bytes, tuple[int, av.VideoFrame]]]:
        """Each frame as a small grey picture, with its number and itself."""
        reformatter = VideoReformatter()  # One for all frames, since setting it up is slow.
        for frame in self._frames():
            if not self.decoded:
                self._take_shape(frame)
            scale = min(_PREVIEW_SIDE / max(self._size), 1.0)
            width, height = (max(round(side * scale), 16) for side in self._size)
            grey = reformatter.reformat(frame, width, height, "gray", interpolation="AREA").to_ndarray()
            self.decoded += 1
            progress.advance()
            yield np.ascontiguousarray(grey, np.uint8), (self.decoded - 1, frame)

    def upright(self, frame: av.VideoFrame) -> Image.Image:
        """The frame as a player shows it: with square pixels, and turned by the rotation tag."""
        rgb = frame.reformat(*self._size, "rgb24", interpolation="BICUBIC").to_ndarray()
        return Image.fromarray(rgb).rotate(90 * self._quarter_turns, expand=True)

    def _take_shape(self, frame: av.VideoFrame) -> None:
        """The first frame sets the shape of all, so that one camera fits them."""
        stretch = float(self._stream.sample_aspect_ratio or 1)
        self._size = (round(frame.width * (stretch if 0.25 <= stretch <= 4 else 1)), frame.height)
        self._quarter_turns = round(frame.rotation / 90) % 4

    def _frames(self) -> Iterator[av.VideoFrame]:
        packets, end_seconds = 0, 0.0
        try:
            for packet in self._container.demux(self._stream):
                if packet.size:
                    packets += 1
                    self.damaged |= packet.is_corrupt
                    end_seconds = max(end_seconds, float((packet.pts or 0) * (packet.time_base or 0)))
                    yield from self._decode(packet)
        except av.FFmpegError:
            self.damaged = True
        yield from self._decode(None)
        if self._stream.frames:
            self.damaged |= packets < 0.98 * self._stream.frames
        elif self._container.duration:
            self.damaged |= end_seconds < 0.9 * self._container.duration / av.time_base - 0.5

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            frames = self._stream.codec_context.decode(packet)
        except av.FFmpegError:
            self.damaged = True
            return []
        intact = [frame for frame in frames if not frame.is_corrupt]
        self.damaged |= len(intact) < len(frames)
        return intact
