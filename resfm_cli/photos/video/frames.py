"""From a video to a folder of sharp frames with enough motion between them."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath

from resfm_cli.formats.telemetry import Telemetry
from resfm_cli.photos.formats import HEAD_BYTES, VIDEO_SUFFIXES, photo_format, printable
from resfm_cli.photos.video.frame_folder import FrameFolder, frame_folder
from resfm_cli.photos.video.options import MIN_FRAMES, VideoOptions
from resfm_cli.scene.frame_names import frame_name
from resfm_cli.util.arrays import spaced_indices
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import Progress

_REVISION = 2  # Raised when the same video would give other frames or notes, so that old ones are replaced.
_FEW_FRAMES = 12  # With fewer than this, a second pass takes frames that lie closer together.


@dataclass(frozen=True)
class VideoFrames:
    names: list[str]  # In the order of the video.
    notes: list[str]


def is_video(path: Path) -> bool:
    """Whether this is a file that is a video by its first bytes, or else by its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError:
        head = b""
    if photo_format(head):
        return False
    mp4 = head[4:8] == b"ftyp" and head[8:12] != b"crx "  # Canon's RAW files are MP4 inside.
    matroska, avi = head.startswith(b"\x1a\x45\xdf\xa3"), head[8:12] == b"AVI "
    return mp4 or matroska or avi or path.suffix.lower() in VIDEO_SUFFIXES


def extract_frames(video: Path, folder: Path, options: VideoOptions, progress: Progress) -> VideoFrames:
    """Write a lone video's chosen frames upright to `folder`, unless it holds them already."""
    with frame_folder(folder) as target:
        frames = extract_clip(video, target, "", options, progress)
        target.keep_only(frames.names)
    return frames


def extract_clip(
    video: Path,
    folder: FrameFolder,
    clip: str,
    options: VideoOptions,
    progress: Progress,
    *,
    instants: Sequence[str] = (),
) -> VideoFrames:
    """The same into the subfolder `clip`. With GPS, each frame has its position in its EXIF.

    `instants` are the frames to take, by file name, where another camera of a rig has chosen them.
    """
    # This loads FFmpeg, which `is_video` has no need of.
    from resfm_cli.photos.video.drone_gps import find_telemetry

    try:
        with video.open("rb") as file:
            key = hashlib.file_digest(file, "sha256").hexdigest() + json.dumps([_REVISION, asdict(options)])
    except OSError as error:
        raise InputError(f"{printable(video)} cannot be read ({error.strerror}); check the path") from error
    telemetry, gps_notes = find_telemetry(video)
    if telemetry:
        key += hashlib.sha256(telemetry.seconds.tobytes() + telemetry.fixes.tobytes()).hexdigest()
    if instants:
        key += hashlib.sha256("".join(instants).encode()).hexdigest()
    if finished := folder.finished(clip, key):
        names, notes = finished
    else:
        with folder.staging() as staging:
            frames = _extract(video, staging, telemetry, options, progress, instants=set(instants))
            names, notes = [str(PurePosixPath(clip, name)) for name in frames.names], frames.notes
            folder.publish(clip, key, names, notes)
    return VideoFrames(names, notes + gps_notes)


def _extract(
    video: Path,
    staging: Path,
    telemetry: Telemetry | None,
    options: VideoOptions,
    progress: Progress,
    *,
    instants: set[str],
) -> VideoFrames:
    from resfm_cli.photos.video.drone_gps import gps_exif
    from resfm_cli.photos.video.keyframes import choose_frames
    from resfm_cli.photos.video.spherical_tag import spherical_xmp
    from resfm_cli.photos.video.video_reader import VideoReader

    located = set()
    for motion in (options.motion, options.motion / 4):
        names = []
        with VideoReader(video) as reader:
            progress.start("video", reader.expected_frames)
            previews = reader.previews(progress)
            given = (each for _, each in previews if frame_name(each[0]) in instants)
            for index, frame in given if instants else choose_frames(previews, motion):
                names.append(frame_name(index))
                fix = telemetry.position_at(reader.seconds_at(index, frame)) if telemetry else None
                reader.upright(frame).save(
                    staging / names[-1],
                    quality=95,
                    exif=gps_exif(*fix) if fix else b"",
                    xmp=spherical_xmp(frame, video),
                )
                located.update([names[-1]] if fix else [])
        if instants or (
            len(names) >= min(_FEW_FRAMES, options.max_frames, reader.decoded / 2)
            and len(names) >= MIN_FRAMES
        ):
            break

    if reader.decoded < MIN_FRAMES:
        raise InputError(
            f"only {reader.decoded} frames of {printable(video)} can be decoded, and at least {MIN_FRAMES} "
            "are needed; copy it again, or convert it to H.264"
        )
    if instants and not names:
        raise InputError(f"{printable(video)} ends before the rig's first frame; copy it again")
    if len(names) < MIN_FRAMES and not instants:
        cause = "the camera stood still, so there is no parallax" if names else "the picture has no texture"
        raise ReconstructionError(
            f"in {printable(video)} {cause}; film a well-lit, textured subject while walking round it"
        )
    kept = [names[index] for index in spaced_indices(len(names), options.max_frames)]
    notes = [f"Kept {len(kept)} of the video's {reader.decoded} frames."]
    if len(kept) < len(names):
        notes.append(f"The motion calls for {len(names)} frames; raise max_frames if the model has gaps.")
    if telemetry and (without := len(set(kept) - located)):
        notes.append(f"The GPS record has no position for {without} of them.")
    if reader.damaged:
        notes.append(f"{printable(video.name)} is damaged or cut short; the frames that decode are used.")
    return VideoFrames(kept, notes)
