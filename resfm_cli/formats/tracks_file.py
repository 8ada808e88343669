"""The tracks file: a versioned .npz of plain arrays, described in docs/formats.md."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from resfm_cli.formats.npz import Npz
from resfm_cli.formats.tracks_photos import photo_set_arrays, photo_set_from_matrix, read_photo_set
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.util.arrays import Bools, Ints
from resfm_cli.util.atomic import replacing_file
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_OBSERVATIONS
from resfm_cli.util.reading import FormatError, quoted, reading, require

VERSION = 1
_MAX_PIXEL = 1e6


def write_tracks(scene: TrackedScene, path: Path) -> None:
    tracks = scene.tracks
    arrays: dict[str, Any] = {
        "version": np.array(VERSION, np.int32),
        "image": tracks.image.astype(np.int32),
        "track": tracks.track.astype(np.int32),
        "xy": tracks.xy,
        **photo_set_arrays(scene.photo_set),
    }
    if scene.folder is not None:
        arrays["folder"] = np.array(str(scene.folder.absolute()))
    if scene.outlier is not None:
        arrays["outlier"] = scene.outlier
        arrays["labelled"] = np.ones(len(tracks), bool) if scene.labelled is None else scene.labelled
    # Through a file object, because numpy would add ".npz" to another name.
    with replacing_file(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_tracks(path: Path) -> TrackedScene:
    """Rows come back sorted by track, and tracks numbered without gaps."""
    with reading(path, "tracks file", "Correct it, or make it again with `resfm tracks`"):
        with closing(Npz(path)) as file:
            _check_version(file, path)
            tracks = _read_observations(file)
            photo_set = read_photo_set(file) if "camera" in file else photo_set_from_matrix(file, tracks)
            outlier, labelled = _read_labels(file, len(tracks))
            folder = str(file.load("folder", "text")) if "folder" in file else ""
        require("\0" not in folder, "`folder` is not a path")
        require(np.all(tracks.image < len(photo_set)), f"`image` goes past the {len(photo_set)} photos")
        in_order = (tracks.track[1:] >= tracks.track[:-1]).all()
        order = np.ones(len(tracks), bool) if in_order else np.argsort(tracks.track, kind="stable")
        ordered, numbers = tracks.take(order).renumbered()
        _check_one_view_each(ordered, numbers, photo_set.names)
    if outlier is not None and labelled is not None:
        outlier, labelled = outlier[order], labelled[order]
    return TrackedScene(photo_set, ordered, path.parent / folder if folder else None, outlier, labelled)


def _check_version(file: Npz, path: Path) -> None:
    version = int(file.load("version", "whole numbers")) if "version" in file else 1
    if version > VERSION:
        raise InputError(
            f"The tracks file {path} has version {version}, and this resfm reads up to {VERSION}. "
            "Upgrade resfm."
        )
    require(version >= 1, f"there is no version {version}")


def _read_observations(file: Npz) -> Tracks:
    rows = file.rows("image", MAX_OBSERVATIONS)
    image, track = (file.load(name, "whole numbers", rows).astype(np.int64) for name in ("image", "track"))
    require(np.all(image >= 0) and np.all(track >= 0), "`image` and `track` must not be negative")
    xy = file.load("xy", "numbers", rows, 2)
    require(np.isfinite(xy).all(), "`xy` has values that are not finite")
    require(np.all(np.abs(xy) <= np.float64(_MAX_PIXEL)), "`xy` has values far outside any photo")
    return Tracks(image, track, xy if xy.dtype == np.float32 else xy.astype(np.float64, copy=False))


def _read_labels(file: Npz, rows: int) -> tuple[Bools, Bools] | tuple[None, None]:
    def flags(name: str) -> Bools:
        values = file.load(name, "booleans", rows)
        require(np.all((values == 0) | (values == 1)), f"`{name}` must hold only 0 and 1")
        return values != 0

    if "outlier" not in file:
        require("labelled" not in file, "it has `labelled` but no `outlier`")
        return None, None
    return flags("outlier"), flags("labelled") if "labelled" in file else np.ones(rows, bool)


def _check_one_view_each(tracks: Tracks, numbers: Ints, names: list[str]) -> None:
    views = np.sort(tracks.track * len(names) + tracks.image)
    repeated = views[1:][views[1:] == views[:-1]]
    if len(repeated):
        track, image = divmod(int(repeated[0]), len(names))
        raise FormatError(f"track {numbers[track]} has two observations in the photo {quoted(names[image])}")
