"""Colouring a model's points from its photos."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from resfm_cli.photos.formats import UnreadablePhoto, open_photo, read_file, reading, stored_size
from resfm_cli.photos.pixels import eight_bit, load
from resfm_cli.scene.arrays import Bytes, Floats, Ints, members_of, sum_by
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model

GREY = 128
_DETAIL_PX = 360  # A JPEG is decoded at the smallest scale that leaves its long side this long.


def color_points(model: Model, root: Path, threads: int) -> Model:
    """Give each point the mean colour of its observations; grey if none of its photos can be read."""
    seen = model.observations
    samples = np.zeros((len(seen.track), 4), np.uint8)  # Red, green, blue, and 1 once they are filled in.

    def sample(job: tuple[int, Ints]) -> None:
        image, members = job
        colors = _colors_at(root / model.album.names[image], model.album.camera_of(image), seen.xy[members])
        if colors is not None:
            samples[members, :3], samples[members, 3] = colors, 1

    with ThreadPoolExecutor(max(threads, 1)) as pool:
        list(pool.map(sample, members_of(seen.image)))
    sums = sum_by(seen.track, samples, len(model.points))
    means = np.where(sums[:, 3:] > 0, sums[:, :3] / np.maximum(sums[:, 3:], 1), GREY)
    return replace(model, colors=np.rint(means).astype(np.uint8))


def _colors_at(path: Path, camera: Camera, xy: Floats) -> Bytes | None:
    name = path.name
    try:
        with reading(name):
            image = open_photo(read_file(path, name), name)
            width, height = stored_size(image)
            if abs(width * camera.height / (height * camera.width) - 1) > 0.02:
                return None  # Cropped or turned since the model was made. A resize does no harm.
            scale = _DETAIL_PX / max(width, height)
            image, box = load(image, name, "RGB", (max(int(width * scale), 1), max(int(height * scale), 1)))
            pixels = np.asarray(eight_bit(image, "RGB"))
    except UnreadablePhoto:
        return None
    at = xy * (box[2] / camera.width, box[3] / camera.height)
    column, row = np.clip(at, 0, (image.width - 1, image.height - 1)).astype(np.intp).T
    return pixels[row, column]
