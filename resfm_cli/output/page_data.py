"""What the page draws, cut down to a size that a browser opens at once."""

import base64
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from resfm_cli.output.frame import natural_frame
from resfm_cli.output.frame_facts import frame_facts
from resfm_cli.output.photo_paths import photo_path
from resfm_cli.output.report import Report
from resfm_cli.output.report_file import as_json
from resfm_cli.output.thumbnails import MOST_THUMBNAILS, Thumbnails, as_shown, small_thumbnail, thumbnail
from resfm_cli.photos.previews import DETAIL_PX, Preview, read_preview
from resfm_cli.scene.known_poses import has_known_poses
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, length, spaced_indices

# Base64 adds a third to these. With the thumbnails and plotly's 4.8 MB, 200 photos stay under 10 MB.
MOST_POINTS = 80_000  # 9 bytes each.
SAMPLE_BYTES = 80_000
MATRIX_CELLS = 256
_SAMPLES, _SAMPLE_SIDE, _SAMPLE_MARKS = 3, 640, 1500


@dataclass(frozen=True)
class Evidence:
    """What a run found on its way, as far as it got."""

    models: list[Model]  # As in the report.
    photo_set: PhotoSet | None
    pairs: Ints  # (pairs, 3): first, second, verified matches. The photos index `photo_set`.
    classified: Tracks | None  # What the network read. `image` indexes `photo_set`.
    removed: Bools | None  # Which of those it classified as outliers.
    ignored: Bools | None = None  # (photos, rows, columns): the cells that do not move with the scene.
    thumbnails: Thumbnails = field(default_factory=dict)  # Those that are made already.


NO_EVIDENCE = Evidence([], None, np.zeros((0, 3), np.int64), None, None)


def page_data(report: Report, evidence: Evidence, threads: int) -> dict[str, Any]:
    total = max(sum(len(model.points) for model in evidence.models), 1)
    folder = Path(report.images) if report.images else None
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        samples = [pool.submit(_sample, evidence, image, folder) for image in _sample_photos(evidence)]
        thumbnails = _thumbnails(report, evidence, folder, pool)
        return {
            "report": as_json(report),
            "frames": [frame_facts(model.frame) for model in report.models],
            "clouds": [_cloud(model, MOST_POINTS * len(model.points) // total) for model in evidence.models],
            "errors": _histogram(evidence.models),
            "matrix": _matrix(evidence),
            "samples": [sample for future in samples if (sample := future.result())],
            "thumbnails": thumbnails,
        }


def _packed(values: Floats, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _fixed_point(shares: Floats) -> str:
    return _packed(np.rint(np.clip(np.nan_to_num(shares), 0, 1) * 65535), "<u2")


def _cloud(model: Model, most: int) -> dict[str, Any]:
    """Points and cameras around the origin, scaled so that the bulk of them is within one unit."""
    if has_known_poses(model.photo_set):  # The viewer needs z up, and a given frame may have any axis there.
        model = natural_frame(model)[0]
    chosen = spaced_indices(len(model.points), most)
    points, centres = model.points[chosen], model.poses.centres
    bulk = np.vstack([np.percentile(part, [4, 96], axis=0) for part in (points, centres) if len(part)])
    middle = (bulk.min(axis=0) + bulk.max(axis=0)) / 2
    radius = max(float(length(np.ptp(bulk, axis=0))) / 2, 1e-12)
    points, centres = (points - middle) / radius, (centres - middle) / radius
    reach = max(3.0, float(np.abs(centres).max()) + 0.5)
    near = np.abs(points).max(axis=1) < reach
    colors = np.full((len(chosen), 3), 190) if model.colors is None else model.colors[chosen]
    half_view = np.array([np.divide((c.width, c.height), c.focal_xy) / 2 for c in model.photo_set.cameras])
    half_view[[camera.spherical for camera in model.photo_set.cameras]] = 0  # Drawn as a globe.
    views = [
        centres,
        model.poses.rotation.reshape(-1, 9),
        np.minimum(half_view, 1.5)[model.photo_set.camera_index],
    ]
    return {
        "reach": reach,
        "points": _fixed_point((points[near] / reach + 1) / 2),
        "colors": _packed(colors[near], "u1"),
        "names": model.photo_set.names,
        "cameras": _packed(np.column_stack(views), "<f4"),
    }


def _histogram(models: list[Model]) -> dict[str, Any] | None:
    errors = np.concatenate([np.empty(0), *(model.errors_px for model in models)])
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return None
    median, largest = np.percentile(errors[spaced_indices(len(errors), 100_000)], [50, 99.5])
    counts, edges = np.histogram(errors, 48, (0, max(largest, 0.01)))
    return {"counts": counts.tolist(), "step": float(edges[1]), "median": float(median)}


def _matrix(evidence: Evidence) -> dict[str, Any] | None:
    """Verified matches by pair. With many photos, a cell is the best pair between two runs of them."""
    if evidence.photo_set is None or not len(evidence.pairs):
        return None
    step = -(-len(evidence.photo_set) // MATRIX_CELLS)
    names = evidence.photo_set.names[::step]
    first, second, matches = np.asarray(evidence.pairs, np.int64).T
    cells = np.zeros((len(names), len(names)), np.int64)
    np.maximum.at(cells, (first // step, second // step), np.minimum(matches, 65535))
    return {"names": names, "step": step, "cells": _packed(np.maximum(cells, cells.T), "<u2")}


def _thumbnails(
    report: Report, evidence: Evidence, folder: Path | None, pool: ThreadPoolExecutor
) -> list[Any]:
    """Pairs of name and picture. Skipped files have none, and a copy uses its original's."""
    photo_sets = [model.photo_set for model in evidence.models] + (
        [evidence.photo_set] if evidence.photo_set else []
    )
    photos = list({photo.name: photo for photo_set in photo_sets for photo in photo_set.photos}.values())
    if folder is None or not photos:
        return []
    unplaced = {photo.name for photo in report.photos if photo.model is None}
    wanted = [photo for photo in photos if photo.name in unplaced][: MOST_THUMBNAILS // 2]
    others = [photo for photo in photos if photo.name not in unplaced]
    wanted += [others[index] for index in spaced_indices(len(others), MOST_THUMBNAILS - len(wanted))]

    def make(photo: Photo) -> tuple[str, str | None]:
        if made := evidence.thumbnails.get((photo.name, photo.orientation)):
            return photo.name, made
        preview = _preview(folder, photo)
        return photo.name, small_thumbnail(preview, photo.orientation, len(wanted)) if preview else None

    return [pair for pair in pool.map(make, wanted) if pair[1]]


def _preview(folder: Path | None, photo: Photo, side: int = DETAIL_PX) -> Preview | None:
    """None when the file cannot be read: the page is written whatever became of the photos."""
    path = photo_path(folder, photo.name) if folder else None
    return read_preview(path, photo.tone, side) if path else None


def _sample_photos(evidence: Evidence) -> list[int]:
    """The photo that lost the most observations, and others spread over the photo set."""
    if evidence.classified is None or evidence.removed is None or not len(evidence.classified):
        # A run that failed, or did without the network, has still promised to show what it ignored.
        marked = np.flatnonzero([] if evidence.ignored is None else evidence.ignored.any(axis=(1, 2)))
        return marked[spaced_indices(len(marked), _SAMPLES)].tolist()
    image = evidence.classified.image
    read = np.flatnonzero(np.bincount(image))
    worst = int(np.argmax(np.bincount(image, evidence.removed)[read]))
    return [int(read[(worst + step) % len(read)]) for step in spaced_indices(len(read), _SAMPLES)]


def _sample(evidence: Evidence, image: int, folder: Path | None) -> dict[str, Any] | None:
    if evidence.photo_set is None:
        return None
    read, removed = evidence.classified, evidence.removed
    if read is None or removed is None:
        read, removed = Tracks(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2))), np.zeros(0, bool)
    photo, camera = evidence.photo_set.photos[image], evidence.photo_set.camera_of(image)
    preview = _preview(folder, photo, _SAMPLE_SIDE)
    picture = thumbnail(preview, photo.orientation, _SAMPLE_SIDE, SAMPLE_BYTES) if preview else None
    rows = np.flatnonzero(read.image == image)
    drawn = rows[spaced_indices(len(rows), _SAMPLE_MARKS)]
    marks = as_shown(read.xy[drawn] / (camera.width, camera.height), photo.orientation)
    ignored = np.zeros((1, 1), bool) if evidence.ignored is None else evidence.ignored[image]
    cells = (np.argwhere(ignored)[:, ::-1] + 0.5) / len(ignored)
    return {
        "cells": len(ignored),
        "ignoredCells": _fixed_point(as_shown(cells, photo.orientation)),
        "name": photo.name,
        "picture": picture,
        "aspect": (camera.width / camera.height) ** (-1 if photo.orientation >= 5 else 1),
        "read": len(rows),
        "removed": int(removed[rows].sum()),
        "keptMarks": _fixed_point(marks[~removed[drawn]]),
        "removedMarks": _fixed_point(marks[removed[drawn]]),
    }
