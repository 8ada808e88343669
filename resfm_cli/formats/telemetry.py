"""A drone's positions, from the subtitles that DJI writes with a clip. A cue has one of these layouts:

[latitude: 47.1] [longitude: 8.2] [rel_alt: 30.0 abs_alt: 450.0]    or [longtitude : …], [altitude: …]
GPS (8.2, 47.1, 18), D 24.3m, H 30.0m                               longitude, latitude, satellites
HOME(8.2,47.1) … GPS(8.2,47.1,18) BAROMETER:30.0                    the same
GPS(47.1,8.2,0.0M) BAROMETER:30.0M                                  latitude first, told by the M
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from resfm_cli.util.arrays import Floats
from resfm_cli.util.reading import require

_LONGEST_CUE = 2000  # Characters. DJI's have up to about 700.
_MAX_GAP_SECONDS = 2.5  # The slowest layouts give a fix each second.
_MAX_HEIGHT_M = 20_000

_TIME = r"(\d{1,3}):(\d\d?):(\d\d?)(?:[,.](\d{1,6}))?"  # Some drones count to 00:00:60.
_TIMING = re.compile(rf"^[ \t]*{_TIME}[ \t]*-->[ \t]*{_TIME}.*$", re.MULTILINE)
_POINTED = r"([-+]?\d+(?:\.\d+)?)"
# Something must follow a number, or it may be what is left of a longer one in a file that was cut short.
_VALUE = r"\s*(?:[:=(]\s*)?([-+]?\d+(?:[.,]\d+)?)(?=[\]\s)m]|,\s)"
_LATITUDE = re.compile(rf"\blat(?:itude)?{_VALUE}")
_LONGITUDE = re.compile(rf"\blon(?:gt?itude)?{_VALUE}")
_TUPLE = re.compile(rf"\b(?:gps|rtk)\s*\(\s*{_POINTED}\s*,\s*{_POINTED}\s*(?:,\s*{_POINTED}\s*(m\s*)?)?\)")
_CLAIM = re.compile(r"\blatitude\s*:|\b(?:gps|rtk)\s*\(")
_NO_FIX = re.compile(r"\b(?:latitude\s*:|(?:gps|rtk)\s*\()\s*n/a")
_ALTITUDE = re.compile(rf"\b(?:abs_alt|altitude){_VALUE}")
_HEIGHT = re.compile(rf"\b(?:rel_alt|barometer|hb?){_VALUE}")  # Above the take-off point.


class Cue(NamedTuple):
    start_seconds: float
    end_seconds: float
    text: str


@dataclass(frozen=True)
class Telemetry:
    seconds: Floats  # Of each fix, rising.
    fixes: Floats  # Degrees north, degrees east (without a jump at 180°), and metres or NaN.
    end_seconds: float
    above_take_off: bool  # The heights are not altitudes.
    unreadable_cues: int

    def position_at(self, seconds: float) -> tuple[float, float, float] | None:
        """Between the fixes before and after. None where the drone had no fix."""
        after = int(np.searchsorted(self.seconds, seconds))
        near = self.seconds[max(after - 1, 0) : after + 1]
        between = len(near) == 2 and near[1] - near[0] <= _MAX_GAP_SECONDS
        # Beyond its fixes the drone flies on, so the nearest one is right only for a moment.
        if not (between or np.abs(near - seconds).min() <= 0.1):
            return None
        north, east, height = (float(np.interp(seconds, self.seconds, each)) for each in self.fixes.T)
        return north, (east + 180) % 360 - 180, height


def parse_srt(text: str) -> list[Cue]:
    """SubRip's cues. Only the lines with their times are relied on, not their numbers or blank lines."""
    timings = list(_TIMING.finditer(text))
    require(timings, "it holds no subtitles" if text.strip() else "it is empty")
    ends = [each.start() for each in timings[1:]] + [len(text)]
    return [
        Cue(_seconds(*each.groups()[:4]), _seconds(*each.groups()[4:]), text[each.end() : end])
        for each, end in zip(timings, ends, strict=True)
    ]


def telemetry_of(cues: Sequence[Cue]) -> Telemetry | None:
    """None for subtitles that are about something else. Raises FormatError for those of no use."""
    rows, unreadable, without_fix = [], 0, 0
    for cue in cues:
        text = cue.text[:_LONGEST_CUE].lower().replace("−", "-")
        row = _fix(text)
        if (row and row[:2] == (0, 0)) or _NO_FIX.search(text):
            without_fix += 1
        elif row:
            rows.append((cue.start_seconds, *row))
        else:
            unreadable += bool(_CLAIM.search(text))
    if not (rows or unreadable or without_fix):
        return None
    require(unreadable <= len(rows), f"{unreadable} of its {len(cues)} entries are damaged")
    require(rows, "the drone had no GPS fix")
    table = np.array(rows)
    require(np.all(np.diff(table[:, 0]) >= 0), "its times run backwards")
    # One kind of height for the whole clip, or it would jump by the altitude of the ground.
    known = np.isfinite(table[:, 3:]).mean(axis=0) > 0.5
    above_take_off = bool(known[1] and not known[0])
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    fixes = np.column_stack([table[:, 1], np.unwrap(table[:, 2], period=360), table[:, 3 + above_take_off]])
    return Telemetry(table[:, 0], fixes, cues[-1].end_seconds, above_take_off, unreadable)


def _seconds(hours: str, minutes: str, seconds: str, fraction: str | None) -> float:
    return 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction or 0}")


def _fix(text: str) -> tuple[float, float, float, float] | None:
    """Degrees north and east, the altitude, and the height above the take-off point."""
    altitude, height = _value(_ALTITUDE, text), _value(_HEIGHT, text)
    if found := _TUPLE.search(text):
        east, north = float(found[1]), float(found[2])
        if (found[4] and abs(east) <= 90) or abs(north) > 90:
            north, east = east, north
        if found[4] and math.isnan(height):  # Beside a barometer's height, this one may stay at 0.
            altitude = float(found[3])
    else:
        north, east = _value(_LATITUDE, text), _value(_LONGITUDE, text)
    sound = abs(north) <= 90 and abs(east) <= 180
    absurd = abs(altitude) > _MAX_HEIGHT_M or abs(height) > _MAX_HEIGHT_M
    return (north, east, altitude, height) if sound and not absurd else None


def _value(pattern: re.Pattern[str], text: str) -> float:
    found = pattern.search(text)
    return float(found[1].replace(",", ".")) if found else math.nan
