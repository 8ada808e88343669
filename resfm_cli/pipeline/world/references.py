"""What the user has measured, read and checked before the work that it would otherwise waste."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from resfm_cli.estimators.control_similarity import MIN_POINTS, spans_a_plane
from resfm_cli.formats.control_file import WHAT, GroundControl, Mark, read_control
from resfm_cli.formats.names import comparable_name
from resfm_cli.frontend.sources import Request, Source
from resfm_cli.photos.finding import has_photo_suffix, list_files
from resfm_cli.photos.video.frames import is_video
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Ints
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import Progress
from resfm_cli.util.reading import quoted, reading, require

_MARKER_SIZES_M = (1e-4, 20.0)
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    comparable_name,
    lambda name: comparable_name(unquote(name)).casefold().removeprefix("./"),
    lambda name: comparable_name(unquote(name)).casefold().rpartition("/")[2],
    lambda name: comparable_name(unquote(name)).casefold().rpartition("/")[2].rsplit(".", 1)[0],
)


@dataclass(frozen=True)
class References:
    control: GroundControl | None = None
    marker_size_m: float | None = None

    @staticmethod
    def read(control: Path | None, marker_size_m: float | None, *, poses: bool = False) -> "References":
        """`poses` says whether --poses was given."""
        if poses and (control or marker_size_m is not None):
            flag = "--control" if control else "--marker-size"
            raise InputError(
                f"--poses keeps its own frame and scale, which {flag} would change. Leave one out."
            )
        low, high = _MARKER_SIZES_M
        if marker_size_m is not None and not low <= marker_size_m <= high:
            raise InputError(
                f"--marker-size is the black square's side in metres, from {low:g} to {high:g}, "
                f"not {marker_size_m:g}. For 150 mm, give 0.15."
            )
        survey = read_control(control) if control else None
        if survey:
            _check_layout(survey, survey.marks, "")
        return References(survey, marker_size_m)

    def check_request(self, request: Request, out: Path) -> None:
        """Before the matching. The frames of videos have no names by then."""
        if self.control and request.kind() == "photos":
            names = list_files(request.path, [out]).names
            photos = list(filter(has_photo_suffix, names))
            if photos and not any(is_video(request.path / name) for name in set(names) - set(photos)):
                _check_names(self.control, photos)

    def check_source(self, source: Source, progress: Progress) -> None:
        """Before the mapping."""
        if self.marker_size_m and not source.folder:
            raise InputError(
                "--marker-size looks for markers in the photos. Name their folder with --images."
            )
        if not self.control:
            return
        names, owners = all_names(source.photo_set)
        if lost := _check_names(self.control, names):
            progress.note(
                f"{len(lost)} mark(s) of {self.control.path} name no usable photo, or several, such as "
                f"{quoted(lost[0].photo)} in line {lost[0].line}. They are ignored."
            )
        with reading(
            self.control.path, WHAT, "Give pixel_x, then pixel_y, in these very photos, not resized ones"
        ):
            for mark, index in zip(self.control.marks, photo_of(self.control.marks, names), strict=True):
                if index >= 0:
                    _check_inside(mark, source.photo_set, owners[index])


def all_names(photo_set: PhotoSet) -> tuple[list[str], list[int]]:
    """The names of the photos and of their copies, and the photo that each belongs to."""
    pairs = [
        (name, image) for image, photo in enumerate(photo_set.photos) for name in (photo.name, *photo.copies)
    ]
    return [name for name, _ in pairs], [image for _, image in pairs]


def photo_of(marks: Sequence[Mark], names: Sequence[str]) -> Ints:
    """Each mark's place in `names`, or -1. Case, folder and suffix may differ while one photo is meant."""
    found = np.full(len(marks), -1)
    for spelling in _SPELLINGS:
        keys = [spelling(name) for name in names]
        uses = Counter(keys)
        index = {key: place for place, key in enumerate(keys) if uses[key] == 1}
        for row in np.flatnonzero(found < 0).tolist():
            found[row] = index.get(spelling(marks[row].photo), -1)
    return found


def _check_names(control: GroundControl, names: Sequence[str]) -> list[Mark]:
    """Returns the marks that match no photo."""
    known = photo_of(control.marks, names) >= 0
    lost = [mark for mark, found in zip(control.marks, known, strict=True) if not found]
    if lost:
        kept = [mark for mark, found in zip(control.marks, known, strict=True) if found]
        example = f"{quoted(lost[0].photo)} in line {lost[0].line}"
        _check_layout(
            control, kept, f"{len(lost)} marks, such as {example}, name none of the photos, or several, so "
        )
    return lost


def _check_layout(control: GroundControl, marks: Sequence[Mark], cause: str) -> None:
    positions = control.positions[sorted({mark.point for mark in marks})]
    count = int(np.isfinite(positions[:, 2]).sum())
    which = " with a height" if count < len(positions) else ""
    remedy = f"Give {MIN_POINTS} or more that are not in a line; best are five, at the corners and the middle"
    with reading(control.path, WHAT, "Name the photos as the input does" if cause else remedy):
        require(count >= MIN_POINTS, f"{cause}it has too few points{which}, only {count}")
        require(
            spans_a_plane(positions),
            f"{cause}its points{which} lie in a line, which the model could turn about",
        )


def _check_inside(mark: Mark, photo_set: PhotoSet, image: int) -> None:
    camera = photo_set.camera_of(image)
    sizes = [(camera.width, camera.height)]
    if photo_set.photos[image].orientation >= 5:  # It may have been marked as it is shown.
        sizes.append((camera.height, camera.width))
    require(
        any(all(-1 <= at <= side + 1 for at, side in zip(mark.xy, size, strict=True)) for size in sizes),
        f"line {mark.line} marks ({mark.xy[0]:g}, {mark.xy[1]:g}), outside the "
        f"{camera.width}×{camera.height} pixels of {quoted(mark.photo)}",
    )
