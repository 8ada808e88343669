"""Colouring a model's points from its photos."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from resfm_cli.photos.previews import Preview
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo
from resfm_cli.util.arrays import Bytes, Floats, Ints, group_indices, sum_by
from resfm_cli.util.parallel import ParallelMap

GREY = 128


def color_points(
    model: Model, preview_of: Callable[[Photo], Preview | None], parallel_map: ParallelMap = map
) -> Model:
    """Give each point the mean colour of its observations; grey if none of its photos can be read."""
    seen = model.observations
    samples = np.zeros((len(seen.track), 4), np.uint8)  # Red, green, blue, and 1 once they are filled in.

    def sample(job: tuple[int, Ints]) -> None:
        image, members = job
        preview = preview_of(model.photo_set.photos[image])
        colors = preview and _colors_at(preview, model.photo_set.camera_of(image), seen.xy.take(members, 0))
        if colors is not None:
            samples[members, :3], samples[members, 3] = colors, 1

    list(parallel_map(sample, group_indices(seen.image)))
    sums = sum_by(seen.track, samples, len(model.points))
    means = np.where(sums[:, 3:] > 0, sums[:, :3] / np.maximum(sums[:, 3:], 1), GREY)
    return replace(model, colors=np.rint(means).astype(np.uint8))


def _colors_at(preview: Preview, camera: Camera, xy: Floats) -> Bytes | None:
    if abs(preview.aspect * camera.height / camera.width - 1) > 0.02:
        return None  # Cropped or rotated since the model was made. A resize does no harm.
    height, width, _ = preview.pixels.shape
    at = xy * np.divide(preview.size, (camera.width, camera.height))
    column, row = np.clip(at, 0, (width - 1, height - 1)).astype(np.intp).T
    return preview.pixels.reshape(-1, 3).take(row * width + column, 0)
