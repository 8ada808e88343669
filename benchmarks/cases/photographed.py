"""Cases made from the training scenes' photos, by choosing some and seeing them through another lens.

Their reference is resfm's own model of the full, unaltered scene, since COLMAP is too slow here. It shows
agreement, not truth: enough to tell right from wrong, but not to compare tenths of a degree.
References stay in runs/references/, so that later versions of resfm are measured against the same ones.
"""

import json
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from benchmarks.cases.files import Capture, draw_exif_factor
from benchmarks.cases.lenses import Lens, border_rays, draw_lens, warp_map, weighted_choice
from benchmarks.harness.process import measure
from benchmarks.harness.scenes import RUNS, TRAIN
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bytes, Ints

# Scenes of one camera whose model is complete, and turns by at most about 0.5° when the principal point is
# freed. Those with more photos weigh more in the draw.
_SCENES: dict[str, float] = {
    "kitchen": 2,
    "copr-beach": 3,
    "palm-desert": 2,
    "water-tower": 2,
    "fern": 2,
    "flower": 2,
    "aloe": 1.5,
    "drinking-fountain": 1.5,
    "relief": 1,
    "triceratops": 1,
    "golden-statue": 1,
    "courtyard": 0.5,
}
# The kitchen's photos are far apart and in no order, so no stretch of them is easy.
_EASY_SCENES = {scene: weight for scene, weight in _SCENES.items() if scene != "kitchen"}
_LENSES: dict[str, float] = {
    "plain": 3,
    "long-crop": 3,
    "off-centre": 3,
    "barrel": 2,
    "fisheye": 1.5,
    "non-square": 1.5,
    "zoom-stretch": 1.5,
    "zoom-folders": 1.5,
}
_MIN_PHOTOS, _MAX_PHOTOS = 8, 20
_REFERENCE_SEEDS = 4
_LONG_SIDES_PX = (480, 560, 640, 720)


def photographed_capture(easy: bool, rng: Generator) -> Capture:
    scene = weighted_choice(_EASY_SCENES if easy else _SCENES, rng)
    reference = reference_of(scene)
    source = reference.photo_set.cameras[0]
    path, images = _chosen_photos(reference.photo_set, easy, rng)
    kind = "plain" if easy else weighted_choice(_LENSES, rng)
    lens = draw_lens(kind, len(images), source.distortion[0], rng)
    scale = min(int(rng.choice(_LONG_SIDES_PX[2:] if easy else _LONG_SIDES_PX)) / source.long_side, 1)
    size = round(source.width * scale), round(source.height * scale)
    crop = rng.uniform(1.4, 2.2) if kind == "long-crop" else 1.0
    photo_set = _filled_photo_set(lens, size, source.focal_px * scale * crop, source)
    names = [reference.photo_set.names[image] for image in images]
    pictures = partial(_pictures, [TRAIN / scene / "images" / name for name in names], source, photo_set)
    exif_factor, details = draw_exif_factor(easy, lens, rng), {"source": "photographed", "originals": names}
    return Capture(
        scene, path, lens, photo_set, reference.poses.take(images), pictures, exif_factor, None, details
    )


@cache
def reference_of(scene: str) -> Model:
    out = RUNS / "references" / scene
    command = [sys.executable, "-m", "resfm_cli", "reconstruct", TRAIN / scene / "images", out]
    if model := _stored_reference(out):
        return model
    for seed in range(_REFERENCE_SEEDS):  # A photo that hangs on a few points is placed at some seeds only.
        measure([*command, "--seed", seed], out.with_suffix(".log"))
        if model := _stored_reference(out):
            return model
    raise SystemExit(f"{out} is no reference: that takes a good model of all photos, with one camera.")


def _stored_reference(out: Path) -> Model | None:
    if not (out / "report.json").exists():
        return None
    report = json.loads((out / "report.json").read_text())
    if report["verdict"] != "good" or report["registered"] != report["photo_count"]:
        return None
    model = read_model(out)
    return model if len(model.photo_set.cameras) == 1 else None


def _chosen_photos(photo_set: PhotoSet, easy: bool, rng: Generator) -> tuple[str, Ints]:
    order = np.argsort(photo_set.names)
    total = len(order)
    if not easy and total >= 1.5 * _MIN_PHOTOS and rng.random() < 0.55:
        count = int(rng.integers(_MIN_PHOTOS, min(total / 1.5, _MAX_PHOTOS), endpoint=True))
        return "thinned", order[((np.arange(count) + rng.random()) * total / count).astype(int)]
    count = min(int(rng.integers(12 if easy else _MIN_PHOTOS, _MAX_PHOTOS, endpoint=True)), total)
    first = rng.integers(total - count, endpoint=True)
    return "whole" if count == total else "arc", order[first : first + count]


def _filled_photo_set(lens: Lens, size: tuple[int, int], focal_px: float, source: Camera) -> PhotoSet:
    """Lengthens the lens until it sees nothing beyond the original, as black borders would be features."""
    half = np.array([source.width, source.height]) / 2
    while True:
        photo_set = lens.photo_set(size, focal_px)
        if np.all(np.abs(source.project(border_rays(photo_set.cameras[0])) - half) <= half + 1):
            return photo_set
        focal_px *= 1.02


def _pictures(files: list[Path], source: Camera, photo_set: PhotoSet) -> Iterator[Bytes]:
    maps = [warp_map(source, camera) for camera in photo_set.cameras]
    for image, file in enumerate(files):
        picture = cv2.imread(str(file), cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION)
        shrinking = source.focal_px / photo_set.camera_of(image).focal_px
        if shrinking > 1.1:  # Remapping does not filter.
            picture = cv2.GaussianBlur(picture, (0, 0), 0.45 * np.sqrt(shrinking**2 - 1))
        lens_map = maps[photo_set.photos[image].camera]
        yield cv2.remap(picture, lens_map, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
