"""Colouring a model's points from its photos."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from resfm_cli.photos.formats import UnreadablePhoto, open_photo, read_file, reading, stored_size
from resfm_cli.photos.pixels import in_mode, load
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet, ToneCurve
from resfm_cli.util.arrays import Bytes, Floats, Ints, group_indices, sum_by
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.prefetch import NO_PREFETCH, Prefetcher

GREY = 128
_DETAIL_PX = 360  # A JPEG is decoded at the smallest scale that leaves its long side this long.


class _Preview(NamedTuple):
    pixels: Bytes
    size: tuple[float, float]  # How much of them the photo fills.
    aspect: float

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes


def plan_colors(photo_set: PhotoSet, root: Path, prefetcher: Prefetcher) -> None:
    for photo in photo_set.photos:
        prefetcher.plan(_preview, root / photo.name, photo.tone)


def color_points(
    model: Model, root: Path, parallel_map: ParallelMap = map, prefetcher: Prefetcher = NO_PREFETCH
) -> Model:
    """Give each point the mean colour of its observations; grey if none of its photos can be read."""
    seen = model.observations
    samples = np.zeros((len(seen.track), 4), np.uint8)  # Red, green, blue, and 1 once they are filled in.

    def sample(job: tuple[int, Ints]) -> None:
        image, members = job
        photo = model.photo_set.photos[image]
        preview = prefetcher.call(_preview, root / photo.name, photo.tone)
        colors = preview and _colors_at(preview, model.photo_set.camera_of(image), seen.xy.take(members, 0))
        if colors is not None:
            samples[members, :3], samples[members, 3] = colors, 1

    list(parallel_map(sample, group_indices(seen.image)))
    sums = sum_by(seen.track, samples, len(model.points))
    means = np.where(sums[:, 3:] > 0, sums[:, :3] / np.maximum(sums[:, 3:], 1), GREY)
    return replace(model, colors=np.rint(means).astype(np.uint8))


def _colors_at(preview: _Preview, camera: Camera, xy: Floats) -> Bytes | None:
    if abs(preview.aspect * camera.height / camera.width - 1) > 0.02:
        return None  # Cropped or rotated since the model was made. A resize does no harm.
    height, width, _ = preview.pixels.shape
    at = xy * np.divide(preview.size, (camera.width, camera.height))
    column, row = np.clip(at, 0, (width - 1, height - 1)).astype(np.intp).T
    return preview.pixels.reshape(-1, 3).take(row * width + column, 0)


def _preview(path: Path, tone: ToneCurve | None) -> _Preview | None:
    name = path.name
    try:
        with reading(name):
            image = open_photo(read_file(path, name), name)
            width, height = stored_size(image)
            scale = _DETAIL_PX / max(width, height)
            at_least = max(int(width * scale), 1), max(int(height * scale), 1)
            image, box = load(image, name, "RGB", at_least, tone)
            return _Preview(np.asarray(in_mode(image, "RGB")), box[2:], width / height)
    except UnreadablePhoto:
        return None
