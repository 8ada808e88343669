"""Converting a video's frames, including those whose colour matrix FFmpeg's scaler refuses."""

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from resfm_cli.util.arrays import Bytes

# Matrix coefficients, numbered as in ITU-T H.273.
_BT709, _YCGCO, _BT2020 = 1, 8, 9
_SCALABLE = {0, _BT709, 2, 4, 5, 6, 7, _BT2020}
_FULL_RANGE = 2
_YCGCO_TO_RGB = np.array([[1, 1, 1], [-1, 1, -1], [1, 0, -1]], np.float32)


def grey_pixels(frame: av.VideoFrame, size: tuple[int, int], reformatter: VideoReformatter) -> Bytes:
    return _converted(frame, size, "gray", "AREA", reformatter)


def rgb_pixels(frame: av.VideoFrame, size: tuple[int, int], reformatter: VideoReformatter) -> Bytes:
    if frame.colorspace != _YCGCO or frame.format.is_rgb:
        return _converted(frame, size, "rgb24", "BICUBIC", reformatter)
    # A change between these two formats would change the range.
    pixels = "yuvj444p" if frame.format.name.startswith("yuvj") else "yuv444p"
    planes = _converted(frame, size, pixels, "BICUBIC", reformatter).transpose(1, 2, 0).astype(np.float32)
    if frame.color_range == _FULL_RANGE:
        planes -= (0, 128, 128)
    else:
        planes -= (16, 128, 128)
        planes *= (255 / 219, 255 / 224, 255 / 224)
    return (planes @ _YCGCO_TO_RGB).round().clip(0, 255).astype(np.uint8)


def _converted(
    frame: av.VideoFrame, size: tuple[int, int], pixels: str, method: str, reformatter: VideoReformatter
) -> Bytes:
    matrix = frame.colorspace
    if matrix not in _SCALABLE:
        # The first plane is still brightness, so a common matrix gets only the hues wrong.
        frame.colorspace = _BT2020 if matrix > _BT2020 else _BT709
    try:
        # Planes keep their range, which versions of PyAV would otherwise treat differently.
        levels = frame.color_range if pixels.startswith("yuv") else None
        converted = reformatter.reformat(
            frame, *size, pixels, interpolation=method, src_color_range=levels, dst_color_range=levels
        )
        return np.ascontiguousarray(converted.to_ndarray(), np.uint8)
    finally:
        frame.colorspace = matrix
