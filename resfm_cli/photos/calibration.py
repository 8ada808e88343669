"""Giving each photo its camera of a known calibration: by size, and then by subfolder."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from resfm_cli.photos.finding import natural_order
from resfm_cli.photos.formats import printable
from resfm_cli.photos.wording import some
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.errors import InputError

# Where in `Camera.distortion` the terms lie that turn with the photo, as a vector's x and y.
_DIRECTED_TERMS = {"OPENCV": [(3, 2)], "FULL_OPENCV": [(3, 2)], "THIN_PRISM_FISHEYE": [(3, 2), (6, 7)]}
_SHOWN_TURNED_RIGHT, _SHOWN_TURNED_LEFT = 6, 8  # EXIF orientations.
_BY_FOLDER = "The cameras of --intrinsics, in order of id, went to the subfolders in order of name."

_Size = tuple[int, int]


class Shot(NamedTuple):
    name: str
    size: _Size  # As stored.
    orientation: int = 1

    def __str__(self) -> str:
        return f"{printable(self.name)} ({self.size[0]}×{self.size[1]})"


def assign_calibration(
    calibration: Sequence[Camera], shots: Sequence[Shot]
) -> tuple[list[Camera], list[str]]:
    """A camera for each shot, and notes. Where it matters how one was turned, `turn_settled` is false."""
    numbers, by_folder = _choose(calibration, shots)
    examples = {(number, shot.size): shot for number, shot in zip(numbers, shots, strict=True)}
    # A camera stores all of its photos the same way up, so those that have a tag speak for the others.
    tags = Counter((number, shot.size, shot.orientation) for number, shot in zip(numbers, shots, strict=True))
    fitted = {}
    for (number, size), shot in examples.items():
        left = tags[number, size, _SHOWN_TURNED_RIGHT] > tags[number, size, _SHOWN_TURNED_LEFT]
        camera = _fitted(_sized(calibration[number], shot), size, left)
        fitted[number, size] = camera.choosing(_BY_FOLDER) if number in by_folder.values() else camera
    cameras = [fitted[number, shot.size] for number, shot in zip(numbers, shots, strict=True)]
    return cameras, _notes(calibration, by_folder, list(fitted))


def fit_calibration(calibration: Sequence[Camera], width: int, height: int, name: str) -> Camera:
    """The calibration of a single photo."""
    return assign_calibration(calibration, [Shot(name, (width, height))])[0][0]


def with_likeliest_size(camera: Camera, shots: Sequence[Shot]) -> Camera:
    """Give a camera without a size that of the photo whose centre is nearest to its principal point."""
    cx, cy = camera.principal_point
    nearest = min(shots, key=lambda shot: math.dist((2 * cx, 2 * cy), shot.size))
    # Perhaps every photo is turned.
    turned = not is_near_centre(camera, nearest.size) and is_near_centre(camera, nearest.size[::-1])
    return _sized(camera, nearest._replace(size=nearest.size[::-1]) if turned else nearest)


def is_near_centre(camera: Camera, size: _Size) -> bool:
    return all(abs(at / side - 0.5) <= 0.16 for at, side in zip(camera.principal_point, size, strict=True))


def turned_right(camera: Camera) -> Camera:
    """The camera of the same photos, turned clockwise by 90°."""
    (cx, cy), terms = camera.principal_point, list(camera.distortion)
    for x, y in _DIRECTED_TERMS.get(camera.model, ()):
        terms[x], terms[y] = 0.0 - terms[y], terms[x]
    focals = camera.params[: CAMERA_MODELS[camera.model].focal_count][::-1]
    params = (*focals, camera.height - cy, cx, *terms)
    return replace(camera, width=camera.height, height=camera.width, params=params)


def upside_down(camera: Camera) -> Camera:
    return turned_right(turned_right(camera))


def _choose(calibration: Sequence[Camera], shots: Sequence[Shot]) -> tuple[list[int], dict[str, int]]:
    """The number of each shot's camera, and that of each subfolder where size does not decide."""
    fitting: dict[_Size, tuple[int, ...]] = {}
    rivals: dict[tuple[int, ...], list[Shot]] = defaultdict(list)
    for shot in shots:
        fitting[shot.size] = fitting.get(shot.size) or _fitting(calibration, shot)
        rivals[fitting[shot.size]].append(shot)
    chosen = {shot.name: fitting[shot.size][0] for shot in shots}
    by_folder: dict[str, int] = {}
    for numbers, members in rivals.items():
        if len({calibration[number] for number in numbers}) == 1:
            continue
        # Failing that, all of the cameras and all of the folders: some photos may have been resized.
        dealt = _dealt(members, numbers) or _dealt(shots, range(len(calibration)))
        for shot in members:
            folder, number = dealt.get(shot.name, ("", -1))
            if number not in numbers:
                raise InputError(
                    f"--intrinsics has {len(numbers)} cameras that fit {shot}, so the choice is ambiguous; "
                    "give each camera one subfolder of photos, or keep one camera for each photo size"
                )
            chosen[shot.name] = by_folder[folder] = number
    return [chosen[shot.name] for shot in shots], by_folder


def _fitting(calibration: Sequence[Camera], shot: Shot) -> tuple[int, ...]:
    """Which cameras fit best: of the photo's size, else of its shape, else the same when turned."""
    cameras = [_sized(camera, shot) for camera in calibration]
    for size in (shot.size, shot.size[::-1]):
        exact = [number for number, camera in enumerate(cameras) if (camera.width, camera.height) == size]
        if fitting := exact or [
            number for number, camera in enumerate(cameras) if _same_aspect(camera, size)
        ]:
            return tuple(fitting)
    sizes = ", ".join(sorted({f"{camera.width}×{camera.height}" for camera in cameras})[:5])
    raise InputError(
        f"--intrinsics is for photos of {sizes}, and {shot} has another aspect ratio; "
        "add a camera of that size, or leave out --intrinsics"
    )


def _dealt(shots: Sequence[Shot], numbers: Sequence[int]) -> dict[str, tuple[str, int]]:
    """Each photo's folder and number, at the depth that has a folder for each number. Empty if none has."""
    paths = {shot.name: shot.name.split("/")[:-1] for shot in shots}
    for depth in range(1, max(map(len, paths.values())) + 1) if all(paths.values()) else ():
        folder_of = {name: "/".join(path[:depth]) + "/" for name, path in paths.items()}
        if len(folders := sorted(set(folder_of.values()), key=natural_order)) == len(numbers):
            number_of = dict(zip(folders, numbers, strict=True))
            return {name: (folder, number_of[folder]) for name, folder in folder_of.items()}
    return {}


def _notes(
    calibration: Sequence[Camera], by_folder: dict[str, int], used: list[tuple[int, _Size]]
) -> list[str]:
    notes = []
    if by_folder:
        given = [
            f"{folder} has {calibration[by_folder[folder]].focal_px:.1f} px"
            for folder in sorted(by_folder, key=natural_order)
        ]
        notes.append(f"{_BY_FOLDER} Their focal lengths: {some(given, 8)}.")
    changed = [
        f"{width}×{height}"
        for number, (width, height) in used
        if (calibration[number].width, calibration[number].height) not in ((width, height), (0, 0))
    ]
    if changed:
        notes.append(
            f"The calibration was scaled or turned to fit the photos of {some([*dict.fromkeys(changed)])}."
        )
    return notes


def _sized(camera: Camera, shot: Shot) -> Camera:
    if camera.width and camera.height:
        return camera
    if not is_near_centre(camera, shot.size):
        cx, cy = camera.principal_point
        raise InputError(
            f"the matrix of --intrinsics has its principal point at ({cx:g}, {cy:g}), far from the centre of "
            f"{shot}, so it seems made for another size; give a cameras.txt, which states the size"
        )
    return replace(camera, width=shot.size[0], height=shot.size[1])


def _same_aspect(camera: Camera, size: _Size) -> bool:
    rounding = 1.5 / min(*size, camera.width, camera.height)
    return abs(size[0] / camera.width * camera.height / size[1] - 1) <= rounding


def _fitted(camera: Camera, size: _Size, left: bool) -> Camera:
    if camera.spherical:
        return Camera.panorama(*size)
    if not _same_aspect(camera, size):
        camera = upside_down(turned_right(camera)) if left else turned_right(camera)
        camera = _centred(camera) if _is_symmetric(camera) else camera.choosing(turn_settled=False)
    x, y = size[0] / camera.width, size[1] / camera.height
    (fx, fy), (cx, cy) = camera.focal_xy, camera.principal_point
    focals = (fx * x, fy * y) if CAMERA_MODELS[camera.model].focal_count == 2 else (fx * (x + y) / 2,)
    return replace(
        camera, width=size[0], height=size[1], params=(*focals, cx * x, cy * y, *camera.distortion)
    )


def _is_symmetric(camera: Camera) -> bool:
    """Whether it is nearly the same upside down."""
    offset = math.dist(camera.principal_point, (camera.width / 2, camera.height / 2))
    directed = [
        camera.distortion[term] for vector in _DIRECTED_TERMS.get(camera.model, ()) for term in vector
    ]
    return offset <= max(1.0, 1e-3 * camera.long_side) and all(abs(term) <= 1e-4 for term in directed)


def _centred(camera: Camera) -> Camera:
    focals = camera.params[: CAMERA_MODELS[camera.model].focal_count]
    return replace(camera, params=(*focals, camera.width / 2, camera.height / 2, *camera.distortion))
