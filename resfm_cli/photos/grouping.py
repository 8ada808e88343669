"""Deciding which photos share a camera, and what each camera starts from."""

import difflib
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby

from resfm_cli.photos.calibration import Shot, assign_calibration, with_likeliest_size
from resfm_cli.photos.exif import Tags
from resfm_cli.photos.focal import exif_focal_px, guessed_focal_px, was_cropped, was_zoomed
from resfm_cli.photos.formats import printable
from resfm_cli.photos.headers import Header
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import CAMERA_MODELS, Camera, FocalSource
from resfm_cli.util.errors import InputError

__all__ = ["Grouping", "checked_camera_model", "group_calibrated", "group_photos"]

DEFAULT_MODEL = "SIMPLE_RADIAL"
_SEQUENCE_LENGTH = 8  # So many photos of one size in a row are no coincidence.


@dataclass(frozen=True)
class Grouping:
    cameras: list[Camera]
    camera_index: list[int]  # For each photo.
    notes: list[str]


def checked_camera_model(camera_model: str | None, focal_px: float | None, calibrated: bool) -> str:
    """Check the camera options against each other, and give the model's name as COLMAP spells it."""
    if calibrated and (focal_px is not None or camera_model is not None):
        option = "--focal" if focal_px is not None else "--camera-model"
        raise InputError(f"--intrinsics fixes the whole calibration, so {option} cannot apply; give only one")
    if focal_px is not None and not (math.isfinite(focal_px) and focal_px > 0):
        raise InputError(f"--focal is {focal_px:g}; give a positive focal length in pixels")
    model = DEFAULT_MODEL if camera_model is None else camera_model.strip().upper().replace("-", "_")
    if model not in CAMERA_MODELS:
        nearest = difflib.get_close_matches(model, CAMERA_MODELS, 1, 0.5)
        hint = f"did you mean {nearest[0]}? " if nearest else ""
        raise InputError(
            f"unknown --camera-model {camera_model!r}; {hint}the models are {', '.join(CAMERA_MODELS)}"
        )
    return model


def group_calibrated(headers: Sequence[Header], calibration: Sequence[Camera]) -> Grouping:
    """One fixed camera for each calibration and size of photo."""
    shots = [Shot(header.name, header.size, header.tags.orientation) for header in headers]
    cameras, notes = assign_calibration([with_likeliest_size(camera, shots) for camera in calibration], shots)
    index = {camera: number for number, camera in enumerate(dict.fromkeys(cameras))}
    return Grouping(list(index), [index[camera] for camera in cameras], notes)


def group_photos(headers: Sequence[Header], model: str, focal_px: float | None) -> Grouping:
    """A camera for each make, model, size and focal length."""
    alone = _of_unknown_origin(headers)
    lenses: dict[Hashable, list[Header]] = defaultdict(list)
    for header in headers:
        tags = header.tags
        setting = (_device(header), tags.focal_mm, tags.focal_35mm, tags.digital_zoom)
        lenses[header.name if header.name in alone else setting].append(header)

    settings = [members[0].tags for members in lenses.values()]
    cameras: list[Camera] = []
    index: dict[str, int] = {}
    distrusted: list[Header] = []
    for number, members in enumerate(lenses.values(), 1):
        first = members[0]
        focal, source = _starting_focal(first, settings, model, focal_px)
        if source == "guess" and (first.tags.focal_mm or first.tags.focal_35mm):
            distrusted += members
        sizes = list(dict.fromkeys(header.size for header in members))
        # Turning a photo swaps fx and fy, so only a single focal length can be shared.
        lens = f"lens-{number}" if len(sizes) > 1 and CAMERA_MODELS[model].focal_count == 1 else ""
        index.update((header.name, len(cameras) + sizes.index(header.size)) for header in members)
        cameras += [Camera.centred(model, *size, focal, source, lens) for size in sizes]

    notes = _distrust_notes(distrusted)
    if alone:
        notes.append(f"The photos seem to have many sources, so {len(alone)} without EXIF get a camera each.")
    if focal_px is not None and len({camera.long_side for camera in cameras}) > 1:
        notes.append(f"The photos differ in size, and all start from --focal {focal_px:g}.")
    return Grouping(cameras, [index[header.name] for header in headers], notes)


def _starting_focal(
    header: Header, others: Sequence[Tags], model: str, focal_px: float | None
) -> tuple[float, FocalSource]:
    if focal_px is None:
        tagged = exif_focal_px(header.tags, header.size, others)
        return (tagged, "exif") if tagged else (guessed_focal_px(header.size, "FISHEYE" in model), "guess")
    # Outside this range a lens sees over 170° or under half a degree. Most likely these are millimetres.
    if not 0.04 <= focal_px / max(header.size) <= 120:
        raise InputError(
            f"--focal {focal_px:g} cannot be right for {printable(header.name)}, which is {max(header.size)} "
            "pixels long; give it in pixels: millimetres × the photo's width / the sensor's width"
        )
    return focal_px, "flag"


def _device(header: Header) -> tuple[str, str, int, int]:
    return header.tags.make, header.tags.model, max(header.size), min(header.size)


def _of_unknown_origin(headers: Sequence[Header]) -> set[str]:
    """The photos that name no camera, in a collection so diverse that an equal size means nothing."""
    counts = Counter(map(_device, headers))
    rare = [count for count in counts.values() if count <= 2]
    if len(rare) < 4 or sum(rare) < 0.15 * len(headers):
        return set()
    sequences = {device for device, run in groupby(headers, _device) if len(list(run)) == counts[device]}
    return {
        header.name
        for header in headers
        if not (header.tags.make or header.tags.model)
        and not (_device(header) in sequences and counts[_device(header)] >= _SEQUENCE_LENGTH)
    }


def _distrust_notes(headers: Sequence[Header]) -> list[str]:
    names: dict[str, list[str]] = defaultdict(list)
    for header in headers:
        if was_cropped(header.tags, header.size):
            why = "stale after a crop"
        elif was_zoomed(header.tags):
            why = "uncertain because of digital zoom"
        else:
            why = "implausible, or for an unknown sensor"
        names[why].append(header.name)
    return [
        f"The EXIF focal length of {counted(len(group), 'photo')} is {why}, and is not used: {some(group)}."
        for why, group in names.items()
    ]
