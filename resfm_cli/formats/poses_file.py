"""Known poses, from a COLMAP model, a run's folder or a transforms.json."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from resfm_cli.formats.camera_checks import supported
from resfm_cli.formats.colmap.model_files import find_model, has_rig, read_model
from resfm_cli.formats.names import comparable_name
from resfm_cli.formats.transforms_file import FrameLens, read_transforms
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.util.errors import InputError
from resfm_cli.util.reading import reading, require

_MODEL_STEMS = ("cameras", "images", "points3D", "frames", "rigs")
_TRANSFORMS = "transforms.json"
_MOST_NAMESAKES = 2  # Enough to show an ambiguity, and no number of them makes the work quadratic.

Parts = tuple[str, ...]


@dataclass(frozen=True)
class PosesFile:
    path: Path  # The model's own folder, or the JSON file.
    names: list[str]
    poses: Poses
    lenses: Sequence[Camera | FrameLens | None]  # For each name.
    lost: Sequence[str] = ()  # Listed, but without a pose.
    has_rig: bool = False


def read_poses(path: Path) -> PosesFile:
    with reading(path, "poses file"):
        path.stat()
        if not path.is_dir():
            in_model = path.stem in _MODEL_STEMS and path.suffix in (".txt", ".bin")
            return _from_model(find_model(path.parent)[0]) if in_model else _from_transforms(path)
        try:
            folder = find_model(path)[0]
        except InputError:
            if (path / _TRANSFORMS).is_file():
                return _from_transforms(path / _TRANSFORMS)
            raise InputError(
                f"There are no poses in {path}. --poses needs a run's folder, a COLMAP model "
                f"(cameras and images, .bin or .txt) or a {_TRANSFORMS}."
            ) from None
    return _from_model(folder)


def _from_model(folder: Path) -> PosesFile:
    model = read_model(folder)
    with reading(folder, "model", "Give --poses another"):
        require(len(model.photo_set), "it holds no photo")
        cameras = [supported(model.photo_set.camera_of(image)) for image in range(len(model.photo_set))]
    return PosesFile(folder, model.photo_set.names, model.poses, cameras, has_rig=has_rig(folder))


def _from_transforms(path: Path) -> PosesFile:
    found = read_transforms(path)
    return PosesFile(path, found.names, found.poses, found.lenses, found.lost)


def pair_names(listed: Sequence[str], names: Sequence[str]) -> dict[int, int]:
    """For the photos among `names` that are `listed`, their place in that list.

    Other programs list a photo with more or fewer folders, or with another ending or none. The strictest
    rule that pairs any names holds for all, so that a new day2/1.jpg is never taken for a listed day1/1.jpg.
    """
    ours, theirs = [_parts(name) for name in names], [_parts(name) for name in listed]
    rules: list[tuple[Callable[[Parts], Parts], Callable[[Parts], Parts], bool]] = [
        (tuple, tuple, False),
        (tuple, tuple, True),
        (_stem, _folded, True),
        (_stem, _stem, True),
        (lambda parts: _stem(parts)[-1:], lambda parts: _folded(parts)[-1:], False),
        (lambda parts: _stem(parts)[-1:], lambda parts: _stem(parts)[-1:], False),
    ]
    for of_ours, of_theirs, by_tail in rules:
        if paired := _paired(list(map(of_ours, ours)), list(map(of_theirs, theirs)), by_tail):
            return paired
    return {}


def _paired(ours: list[Parts], theirs: list[Parts], by_tail: bool) -> dict[int, int]:
    """Equal names, or with `by_tail` those of which one ends the other. Neither may have a second partner."""
    links = {*_ending_in(ours, theirs, by_tail), *(link[::-1] for link in _ending_in(theirs, ours, by_tail))}
    # As when an earlier run's photos have moved into one of several folders.
    folder = {(one, other): ours[one][: -len(theirs[other])] for one, other in links}
    whole = [each for each, count in Counter(folder.values()).items() if each and count == len(theirs)]
    if len(whole) == 1:
        links = {link for link in links if folder[link] == whole[0]}
    partners = Counter(end for link in links for end in enumerate(link))
    return {one: other for one, other in sorted(links) if partners[0, one] == partners[1, other] == 1}


def _ending_in(names: list[Parts], ends: list[Parts], by_tail: bool) -> list[tuple[int, int]]:
    places: dict[Parts, list[int]] = defaultdict(list)
    for index, end in enumerate(ends):
        places[end].append(index)
    return [
        (index, place)
        for index, name in enumerate(names)
        for start in range(len(name) if by_tail else 1)
        for place in places.get(name[start:], [])[:_MOST_NAMESAKES]
    ]


def _parts(name: str) -> Parts:
    return tuple(part for part in comparable_name(name).split("/") if part not in ("", ".")) or ("",)


def _folded(parts: Parts) -> Parts:
    return tuple(part.casefold() for part in parts)


def _stem(parts: Parts) -> Parts:
    return _folded((*parts[:-1], parts[-1].rpartition(".")[0] or parts[-1]))
