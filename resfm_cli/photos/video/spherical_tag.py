"""Carrying a video's 360° tag over to its frames."""

import struct
from pathlib import Path

import av

from resfm_cli.photos.formats import printable
from resfm_cli.util.errors import InputError

_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" '
    b'GPano:ProjectionType="equirectangular"/></rdf:RDF></x:xmpmeta>'
)
# By FFmpeg's AVSphericalProjection. Its later values are ordinary lenses.
_EQUIRECTANGULAR, _UNUSABLE = 0, {1: "a cube map", 2: "a part of a sphere", 3: "half a sphere"}


def spherical_xmp(frame: av.VideoFrame, video: Path) -> bytes:
    """Empty for an ordinary video."""
    projection = _kind(frame, "SPHERICAL")
    if projection is None or projection not in (_EQUIRECTANGULAR, *_UNUSABLE):
        return b""
    if what := _UNUSABLE.get(projection, "a stereo pair" if _kind(frame, "STEREO3D") else None):
        raise InputError(
            f"{printable(video)} is tagged as {what}; export it as equirectangular video for one eye, "
            "360° by 180°"
        )
    return _XMP


def _kind(frame: av.VideoFrame, name: str) -> int | None:
    """The first field of this side data."""
    try:
        data = frame.side_data.get(name)
    except ValueError:  # Older versions of PyAV give up on side data of a kind that they do not know.
        return None
    return None if data is None else struct.unpack_from("=i", bytes(data))[0]
