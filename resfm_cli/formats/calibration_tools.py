"""The cameras in what calibration tools write: OpenCV's files, ROS's camera_info and Kalibr's camchain.

All three put the first pixel's centre at (0, 0), and COLMAP puts it at (0.5, 0.5). OpenCV leaves the names
of the keys to the program that calls it, so those of its samples and tutorials are all known here.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from resfm_cli.formats.camera_checks import camera_from_matrix, checked_camera
from resfm_cli.formats.file_storage import numbers_of
from resfm_cli.scene.camera import Camera
from resfm_cli.util.reading import FormatError, quoted, require

# Each role's keys, in lower case and without punctuation.
_KEYS = {
    "matrix": r"(?:camera|cam|intrinsics?|calibration)(?:matrix|mat|mtx)|(?:camera)?intrinsics?|mtx|k|m|cm",
    "distortion": r"(?:camera|lens)?dist(?:or[st]ion)?(?:co?eff?[a-z]*?|param[a-z]*?|matrix|vector|s)?|d|dc",
    "lens": r"dist(?:ortion)?(?:model|type)",
    "projection": r"(?:camera)?(?:model|type)",
    "fisheye": r"(?:is|use|calibrateuse)?fisheye(?:model)?",
    "size": r"(?:camera|image|img|frame)?(?:resolution|size)|dim",
    "width": r"(?:image|img|frame)?width|w",
    "height": r"(?:image|img|frame)?height|h",
    "roi": r"roi",
}
_WHICH = r"(?:cam|camera)?\d{1,4}|left|right|l|r"  # As in M1, cameraMatrixL and left_K.
_PATTERNS = {role: re.compile(rf"({_WHICH})?(?:{keys})({_WHICH})?") for role, keys in _KEYS.items()}
_MARKUP = re.compile(r'\s*+(?:<|%YAML|[\s[]*+\{\s*+(?:"|//))')
_KEY = re.compile(r"""(?:^|[{,])[ \t-]*+["']?(\w{1,40})["']?[ \t]*+:""", re.MULTILINE)

_BROWN = ("plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "opencv")
_KANNALA_BRANDT = (
    "equidistant",
    "equi",
    "fisheye",
    "opencvfisheye",
    "kannalabrandt",
    "kannalabrandt4",
    "kb4",
)
_OTHER_PROJECTIONS = ("omni", "ds", "doublesphere", "eucm", "ucm", "mei", "scaramuzza")
_MAX_TANGENTIAL = 0.005  # A lens that is centred this badly is rare, and a fisheye's k3 this small is not.
_MAX_PLAIN_RADIUS = 1.1  # From the principal point to a corner, in focal lengths.


class _Entry(NamedTuple):
    key: str  # As the file spells it.
    value: Any

    def numbers(self, *counts: int) -> list[float]:
        try:
            numbers = numbers_of(self.value)
        except FormatError as error:
            raise FormatError(f"in {quoted(self.key)}, {error}") from None
        expected = " or ".join(map(str, counts))
        require(len(numbers) in counts, f"{quoted(self.key)} holds {len(numbers)} numbers, not {expected}")
        return numbers


_Entries = dict[str, _Entry]  # By role.


def is_document(text: str) -> bool:
    """Whether this is more than a matrix with a label."""
    if _MARKUP.match(text):
        return True
    keys = set(_KEY.findall(text[:100_000]))
    roles = {role for key in keys if (role := _role(key)[0])}
    return "matrix" in roles and (len(roles) > 1 or bool(keys & {"data", "cam0"}))


def cameras_of_document(document: Any) -> list[Camera]:
    cameras = [_camera(entries) for entries in _find_cameras(document, {}, 0)]
    require(cameras, "it has no `camera_matrix`, `K` or `intrinsics`")
    return cameras


def _plain(name: object) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


def _by_number(name: str) -> str:
    """A sort key that puts cam2 before cam10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(9), name.lower())


def _role(key: str) -> tuple[str, str]:
    """What a key holds, and of which camera."""
    for role, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(_plain(key[:60])):
            return role, re.sub(r"^cam(era)?|(?<=^[lr]).*", "", found[1] or found[2] or "")
    return "", ""


def _find_cameras(node: Any, inherited: _Entries, depth: int) -> Iterator[_Entries]:
    """In the order of their names. What is said beside several cameras, such as a size, holds for each."""
    require(depth <= 20, "it is nested too deeply")
    if isinstance(node, list):
        for item in node:
            yield from _find_cameras(item, inherited, depth + 1)
    if not isinstance(node, dict):
        return
    by_camera: dict[str, _Entries] = defaultdict(dict)
    others = {}
    for key, value in ((str(key), value) for key, value in node.items()):
        role, which = _role(key)
        if role == "matrix" and not _is_array(value):
            role = ""
        if not role or (role in ("width", "height") and _is_array(value)):  # H is also a homography.
            others[key] = value
        elif (first := by_camera[which].setdefault(role, _Entry(key, value))).value != value:
            require(role == "projection", f"{quoted(first.key)} and {quoted(key)} disagree")
    shared = inherited | by_camera.get("", {})
    named = sorted((which for which, found in by_camera.items() if "matrix" in found), key=_by_number)
    if named:
        _refuse_lost_distortion(
            others, [found for which, found in by_camera.items() if which and which not in named]
        )
        yield from (shared | by_camera[which] for which in named)
    else:
        for key in sorted(others, key=_by_number):
            yield from _find_cameras(others[key], shared, depth + 1)


def _is_array(value: Any) -> bool:
    if isinstance(value, dict):
        return "data" in value
    return isinstance(value, list) or (isinstance(value, str) and len(value.split()) > 3)


def _refuse_lost_distortion(others: dict[str, Any], without_matrix: list[_Entries]) -> None:
    lost = [
        key
        for key, value in others.items()
        if value and re.search("dist[oc]|coef|^[kp][1-6]$|^xi$", _plain(key))
    ]
    lost = [key for key in lost if not re.search("undist|fix|zero|assume|std|dev|err", _plain(key))]
    lost += [found["distortion"].key for found in without_matrix if "distortion" in found]
    if lost:
        raise FormatError(
            f"{quoted(lost[0])} seems to be a distortion, in a form that is not known; list k1, k2, p1, p2 "
            "and k3 as `distortion_coefficients`, beside their `camera_matrix`"
        )


def _camera(entries: _Entries) -> Camera:
    projection = _plain(entries["projection"].value) if "projection" in entries else ""
    require(
        projection not in _OTHER_PROJECTIONS,
        f"its camera model {quoted(projection)} is not read; calibrate as pinhole-equi or pinhole-radtan",
    )
    values = entries["matrix"].numbers(9, 4)
    if len(values) == 4:
        fx, fy, cx, cy = values
        values = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    fx, fy, cx, cy = camera_from_matrix(np.reshape(values, (3, 3))).params
    left, top, width, height = _window(entries)
    model, terms = _lens(entries, projection, math.hypot(cx / fx, cy / fy))
    camera = checked_camera(model, width or 1, height or 1, (fx, fy, cx + 0.5 - left, cy + 0.5 - top, *terms))
    return camera if width and height else replace(camera, width=0, height=0)


def _window(entries: _Entries) -> list[int]:
    """Left, top, width and height of the photos, in the calibrated picture. A size of 0 is unknown."""
    roi = entries["roi"].value if "roi" in entries else None
    if (
        isinstance(roi, dict) and roi.get("width") and "x_offset" in roi
    ):  # ROS: a part of the sensor was read.
        window = _Entry("roi", [roi.get(key) for key in ("x_offset", "y_offset", "width", "height")]).numbers(
            4
        )
    elif "width" in entries and "height" in entries:
        window = [0, 0, *entries["width"].numbers(1), *entries["height"].numbers(1)]
    else:
        window = [0, 0, *(entries["size"].numbers(2) if "size" in entries else (0, 0))]
    require(all(each == int(each) for each in window), f"its size is {window[2]:g} × {window[3]:g} pixels")
    return [int(each) for each in window]


def _lens(entries: _Entries, projection: str, radius: float) -> tuple[str, list[float]]:
    """COLMAP's simplest model that is exactly this lens, and its terms."""
    name = _plain(entries["lens"].value or "") if "lens" in entries else ""
    if "fisheye" in entries:
        name = name or ("fisheye" if re.match("1|true|yes", _plain(entries["fisheye"].value)) else "radtan")
    if projection in _KANNALA_BRANDT or (not name and projection in _BROWN):
        name = projection
    given = entries.get("distortion", _Entry("distortion_coefficients", []))
    if name in _KANNALA_BRANDT:
        terms = given.numbers(4, 5)  # Some ROS drivers always send five.
        require(not any(terms[4:]), f"{quoted(given.key)} holds 5 numbers, and a fisheye has 4")
        return "OPENCV_FISHEYE", terms[:4]
    if name == "fov":
        return "FOV", given.numbers(1)
    require(name in ("", "none", *_BROWN), f"its distortion model {quoted(name)} is not known")
    terms = given.numbers(0, 4, 5, 8, 12, 14)
    if not any(terms):
        return "PINHOLE", []
    if (
        len(terms) == 4
        and not name
        and (radius > _MAX_PLAIN_RADIUS or max(map(abs, terms[2:])) > _MAX_TANGENTIAL)
    ):
        raise FormatError(
            f"the 4 numbers of {quoted(given.key)} may be a fisheye's, or k1, k2, p1 and p2; add the key "
            "`distortion_model`, as `fisheye` or `radtan`"
        )
    require(not any(terms[8:]), "it has thin-prism or tilt terms, which are not read; calibrate without them")
    return ("FULL_OPENCV", [*terms, 0, 0, 0][:8]) if any(terms[4:]) else ("OPENCV", terms[:4])
