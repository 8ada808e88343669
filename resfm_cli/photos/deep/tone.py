"""From deep or linear values to 8 bits, by one curve for a whole set, so that a surface keeps its colour."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from resfm_cli.photos.deep.values import deep_values, depth_of
from resfm_cli.photos.finding import lies_within
from resfm_cli.photos.formats import UnreadablePhoto, open_photo, photo_format, read_file, reading
from resfm_cli.photos.wording import counted
from resfm_cli.scene.photo import PhotoSet, ToneCurve
from resfm_cli.util.arrays import Bytes, spaced_indices
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import SILENT, Progress

_MEASURED_PHOTOS, _MEASURED_PIXELS = 24, 100_000
_DEPTHS = (8, 10, 12, 14, 16)  # Sensors' values are often saved unscaled in 16 bits.
_FULL_RANGE = ToneCurve(2.0**16)
_MIDDLE_GREY = 0.18
_DARKEST_DISPLAY_MEDIAN = 0.02
_MOST_WHITE = 64.0  # After the gain. Beyond it the curve hardly changes.
_FAR_OFF = 16  # A photo that is this many times darker or brighter than its set has little left to match.
_PNG_DEPTH_BYTE = 24


class _Levels(NamedTuple):
    median: float
    bright: float  # The peak; of linear light, what lies below the few brightest pixels, such as the sun's.


def with_tone_curves(
    photo_set: PhotoSet, root: Path, threads: int = 1, progress: Progress = SILENT
) -> PhotoSet:
    """Give the deep photos of each kind one curve. It moves in steps, so one more photo seldom changes it."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for name in photo_set.names:
        if lies_within(root, name) and (depth := _depth(root / name)):
            kinds[depth].append(name)
    curves: dict[str, ToneCurve] = {}
    for depth, names in kinds.items():
        paths = [root / names[index] for index in spaced_indices(len(names), _MEASURED_PHOTOS)]
        levels: list[_Levels] = []
        for found in filter(None, in_threads(_measure, paths, threads)):
            levels.append(found)
            if depth in ("grey", "colour") and _curve([found], depth) == _FULL_RANGE:
                break
        if levels:
            curves |= dict.fromkeys(names, curve := _curve(levels, depth))
            _tell(curve, len(names), progress)
    if not curves:
        return photo_set
    return replace(
        photo_set, photos=tuple(replace(each, tone=curves.get(each.name)) for each in photo_set.photos)
    )


def toned(values: np.ndarray, depth: str, curve: ToneCurve | None, rescue: bool = False) -> Bytes:
    """Without a curve, by the photo's own. With `rescue`, also if the set's would leave it black or white."""
    if values.dtype.kind != "u":
        values = np.clip(np.nan_to_num(values, posinf=1e30 if depth == "linear" else 0.0), 0, None)
    if curve is None or rescue:
        own = _curve([_levels(values, depth)], depth)
        if curve is None or _is_far_off(own, curve):
            curve = own
    if curve == _FULL_RANGE and values.dtype == np.uint16:
        return (values >> 8).astype(np.uint8)
    if curve.gain is not None:
        return _displayed(values, curve.gain, curve.white)
    scale = np.float32(255 if curve.white == 1 else 256 / curve.white)
    scaled = values * scale
    return np.minimum(scaled, 255, out=scaled).astype(np.uint8)


def _is_far_off(own: ToneCurve, shared: ToneCurve) -> bool:
    if own.gain and shared.gain:
        return not 1 / _FAR_OFF < own.gain / shared.gain < _FAR_OFF
    return not 1 / _FAR_OFF < own.white / shared.white <= 1


def _displayed(light: np.ndarray, gain: float, white: float) -> Bytes:
    """y = x·(1 + x/w²) / (1 + x) (Reinhard et al. 2002), which is y = x for w = 1; then sRGB's gamma."""
    # A table over all half floats costs one look-up a value.
    x = np.arange(np.float16(white).view(np.uint16) + 1, dtype=np.uint16).view(np.float16).astype(float)
    y = np.minimum(x * (1 + x / white**2) / (1 + x), 1)
    table = np.rint(255 * np.where(y < 0.0031308, 12.92 * y, 1.055 * y ** (1 / 2.4) - 0.055)).astype(np.uint8)
    exposed = (np.minimum(light, white / gain) * gain).astype(np.float16)
    return table.take(np.abs(exposed).view(np.uint16), mode="clip")


def _depth(path: Path) -> str:
    try:
        with reading(path.name):
            if not path.is_file():
                return ""
            with path.open("rb") as file:
                head = file.read(_PNG_DEPTH_BYTE + 1)
            kind = photo_format(head)
            may_be_deep = head[-1] == 16 if kind == "PNG" else kind in ("TIFF", "PPM", "JPEG2000", "EXR")
            return depth_of(open_photo(read_file(path, path.name), path.name)) if may_be_deep else ""
    except UnreadablePhoto:
        return ""  # Whoever needs its pixels says what is wrong with it.


def _measure(path: Path) -> _Levels | None:
    try:
        with reading(path.name):
            image = open_photo(read_file(path, path.name), path.name)
            depth, (values, opaque) = depth_of(image), deep_values(image, path.name)
            return _levels(values if opaque is None else values * opaque[..., None], depth)
    except UnreadablePhoto:
        return None


def _levels(values: np.ndarray, depth: str) -> _Levels:
    if depth != "linear":
        return _Levels(0.0, float(values.max(initial=0, where=np.isfinite(values))))
    step = max(math.isqrt(values[..., 0].size // _MEASURED_PIXELS), 1)
    sample = values[::step, ::step]
    lit = sample[np.isfinite(sample) & (sample > 0)]  # A render's empty background says nothing.
    return _Levels(*np.quantile(lit, [0.5, 0.995]).tolist()) if len(lit) else _Levels(0.0, 0.0)


def _curve(levels: Sequence[_Levels], depth: str) -> ToneCurve:
    if depth != "linear":
        peak = max(each.bright for each in levels)
        if depth == "float" and peak < 2:
            return ToneCurve(1.0)
        return ToneCurve(next((2.0**bits for bits in _DEPTHS if peak < 2**bits), peak * 1.001))
    lit = [each for each in levels if each.median > 1e-20]
    median, bright = np.median(lit, axis=0).tolist() if lit else (_MIDDLE_GREY, 1.0)
    if median >= _DARKEST_DISPLAY_MEDIAN and 0.25 < bright <= 1.01:  # Already exposed for a display.
        return ToneCurve(1.0, 1.0)
    gain = _in_half_stops(max(_MIDDLE_GREY / median, 1 / bright))
    return ToneCurve(min(max(_in_half_stops(gain * bright), 1.0), _MOST_WHITE), gain)


def _in_half_stops(value: float) -> float:
    return 2 ** (round(2 * math.log2(value)) / 2)


def _tell(curve: ToneCurve, count: int, progress: Progress) -> None:
    photos = counted(count, "photo")
    if curve.gain is not None:
        progress.note(
            f"The linear light of {photos} gets one tone curve, at {math.log2(curve.gain):+g} stops."
        )
    elif 1 < curve.white < _FULL_RANGE.white:
        progress.note(f"The values of {photos} stay below {curve.white:g}, which is taken as white.")
