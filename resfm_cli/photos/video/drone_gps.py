"""A clip's GPS: found in the .SRT beside it or in its subtitle stream, and written into its frames' EXIF."""

import math
from contextlib import suppress
from pathlib import Path

from PIL import Image
from PIL.ExifTags import GPS, IFD
from PIL.TiffImagePlugin import IFDRational

from resfm_cli.formats.telemetry import Cue, Telemetry, parse_srt, telemetry_of
from resfm_cli.photos.formats import printable
from resfm_cli.photos.video.video_reader import VideoReader
from resfm_cli.photos.wording import counted
from resfm_cli.util.limits import MAX_SUBTITLE_BYTES
from resfm_cli.util.reading import FormatError, require
from resfm_cli.util.text import decode_text

_SPARE_SECONDS = 2.0  # The last cue may outlast its clip by about a second.


def find_telemetry(video: Path) -> tuple[Telemetry | None, list[str]]:
    """With notes on where it is from, and on what could not be used. Bad subtitles never stop a run."""
    notes: list[str] = []
    with VideoReader(video) as reader:
        for file in (*_files_beside(video), None):
            source = printable(file.name if file else f"the subtitle stream of {video.name}")
            try:
                telemetry = telemetry_of(_read_srt(file) if file else reader.subtitles())
                require(telemetry or not file, "it holds no GPS positions in a layout of DJI's")
                if telemetry:
                    _check_length(telemetry, reader.seconds)
                    return telemetry, [*notes, _described(telemetry, source)]
            except FormatError as error:
                notes.append(f"Ignored {source}: {error}.")
    return None, notes


def gps_exif(north: float, east: float, height_m: float) -> Image.Exif:
    exif = Image.Exif()
    tags: dict[int, object] = {
        GPS.GPSVersionID: bytes([2, 3, 0, 0]),
        GPS.GPSLatitudeRef: "S" if north < 0 else "N",
        GPS.GPSLatitude: _sexagesimal(north),
        GPS.GPSLongitudeRef: "W" if east < 0 else "E",
        GPS.GPSLongitude: _sexagesimal(east),
    }
    if math.isfinite(height_m):
        tags[GPS.GPSAltitudeRef] = bytes([height_m < 0])
        tags[GPS.GPSAltitude] = IFDRational(round(abs(height_m) * 1000), 1000)
    exif[IFD.GPSInfo] = tags
    return exif


def _sexagesimal(degrees: float) -> tuple[IFDRational, ...]:
    minutes, microseconds = divmod(round(abs(degrees) * 3600e6), 60_000_000)
    return IFDRational(minutes // 60), IFDRational(minutes % 60), IFDRational(microseconds, 1_000_000)


def _files_beside(video: Path) -> list[Path]:
    """`a.srt` or `a.mp4.srt`, in any letter case."""
    wanted = {f"{base}.srt".casefold() for base in (video.stem, video.name)}
    with suppress(OSError):
        found = [path for path in video.parent.iterdir() if path.name.casefold() in wanted and path.is_file()]
        return sorted(found, key=lambda path: (path.stem != video.name, path.stem != video.stem, path.name))
    return []


def _read_srt(file: Path) -> list[Cue]:
    try:
        too_large = f"it is larger than the limit of {MAX_SUBTITLE_BYTES:,} bytes"
        require(file.stat().st_size <= MAX_SUBTITLE_BYTES, too_large)
        return parse_srt(decode_text(file.read_bytes()))
    except OSError as error:
        raise FormatError(f"it cannot be read ({error.strerror})") from error


def _check_length(telemetry: Telemetry, clip_seconds: float | None) -> None:
    """Subtitles do not say where a clip was trimmed, and a wrong start would misplace every frame."""
    if clip_seconds and telemetry.end_seconds > clip_seconds + _SPARE_SECONDS:
        raise FormatError(
            f"it lasts {telemetry.end_seconds:.0f} s and the video {clip_seconds:.0f} s, so it belongs to "
            "another cut; use the video as the drone wrote it"
        )


def _described(telemetry: Telemetry, source: str) -> str:
    heights = ", with heights above the take-off point" if telemetry.above_take_off else ""
    damage = telemetry.unreadable_cues
    ignored = f"; it is damaged, and {counted(damage, 'position')} could not be read" if damage else ""
    return f"GPS is read from {source}{heights}{ignored}."
