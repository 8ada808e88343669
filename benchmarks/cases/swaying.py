"""Rendered photos of which a fifth shows something that travels with the camera, and sways."""

from pathlib import Path

import cv2
import numpy as np

from resfm_cli.synthetic.rendering import CameraPath, render_scene


def render_swaying(
    folder: Path,
    photos: int = 24,
    size: tuple[int, int] = (640, 480),
    path: CameraPath = "ring",
    seed: int = 0,
) -> None:
    truth, (width, height) = render_scene(folder, photos=photos, size=size, path=path, seed=seed), size
    rng = np.random.default_rng(seed)
    blobs = rng.integers(0, 256, (height // 7, width // 7, 3), np.uint8)
    thing = np.dstack(
        [cv2.resize(blobs, size, interpolation=cv2.INTER_CUBIC), np.zeros((height, width), np.uint8)]
    )
    thing[height * 4 // 5 :, :, 3] = 255
    for name in truth.photo_set.names:
        sway = cv2.getRotationMatrix2D((width / 2, height), rng.normal(0, 1.5), 1.0)
        sway[:, 2] += rng.normal(0, 0.012 * width, 2)
        moved = cv2.warpAffine(thing, sway, size, borderMode=cv2.BORDER_REPLICATE)
        file = folder / "images" / name
        picture = cv2.imdecode(np.frombuffer(file.read_bytes(), np.uint8), cv2.IMREAD_COLOR)
        file.write_bytes(
            cv2.imencode(".jpg", np.where(moved[..., 3:] > 127, moved[..., :3], picture))[1].tobytes()
        )
