"""The names of a video's frames: `frame_000012.jpg`, or `a/frame_000012.jpg` for one clip of several."""

import re

_FRAME = re.compile(r"(?:(.+)/)?frame_[0-9]{6,}\.jpg")


def frame_name(index: int) -> str:
    return f"frame_{index:06d}.jpg"


def clip_of(name: str) -> str | None:
    """The folder of a frame, which is "" for a lone video's. None if this is not a frame's name."""
    found = _FRAME.fullmatch(name)
    return found and (found[1] or "")
