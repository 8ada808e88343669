"""Small rendered scenes that one plain pass of matching gets wrong, with their true poses in `gt/`."""

from dataclasses import replace

import cv2
import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.synthetic.raster import Face, Rasteriser
from resfm_cli.synthetic.rendering import _write_truth
from tests.support.output_scenes import looking, model_of, ring
from tests.support.rig_scenes import with_each

STEREO_BASELINE = 0.4
CAMERA = Camera.centred("PINHOLE", 320, 240, 288, "intrinsics")


def blobs(seed, across=24, down=24):
    coarse = np.random.default_rng(seed).integers(0, 256, (down, across, 1), np.uint8).repeat(3, axis=2)
    return cv2.resize(coarse, None, fx=8, fy=8, interpolation=cv2.INTER_CUBIC)


def _face(origin, across, down, texture):
    return Face(*(np.array(each, float) for each in (origin, across, down)), texture)


def _tower(seeds, radius=1.2, height=2.0):
    """A wall for each seed. Walls of one seed are the same to the pixel."""
    angle = 2 * np.pi * np.arange(len(seeds) + 1) / len(seeds)
    top = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.full(len(angle), height / 2)])
    return [
        _face(start, end - start, (0, 0, -height), blobs(seed, 120 // len(seeds), 32))
        for start, end, seed in zip(top, top[1:], seeds, strict=False)
    ]


def _render(folder, faces, poses, backdrop=None, names=None):
    rasteriser, truth = Rasteriser(CAMERA), model_of(poses, np.zeros((0, 3)), CAMERA)
    rng, (height, width, _) = np.random.default_rng(0), rasteriser.sky.shape
    if names:
        truth = replace(truth, photo_set=with_each(truth.photo_set, name=names))
    for name, rotation, centre in zip(truth.photo_set.names, poses.rotation, poses.centres, strict=True):
        if backdrop is not None:
            rasteriser.sky = np.roll(cv2.resize(backdrop, (width, height)), rng.integers(-2, 3, 2), (0, 1))
        (folder / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(folder / "images" / name), rasteriser.draw(faces, rotation, centre))
    _write_truth(folder, truth)
    return folder


def turntable(folder, photos=12):
    """The tower covers the middle of each photo, and the room stays to within a pixel."""
    return _render(folder, _tower(range(10)), ring(photos, 4.2, 1.0, 10 * photos), blobs(99, 56, 42))


def stereo_orbit(folder, frames=5):
    left = ring(frames, 4.2, 1.0, 14 * frames)
    rotation, shift = (
        np.vstack([left.rotation] * 2),
        np.outer(np.arange(2).repeat(frames), (STEREO_BASELINE, 0, 0)),
    )
    names = [f"{side}/{frame}.png" for side in ("left", "right") for frame in range(frames)]
    return _render(
        folder, _tower(range(10)), Poses(rotation, np.vstack([left.translation] * 2) - shift), names=names
    )


def forward_walk(folder, photos=10):
    """Down a corridor, whose far end hardly moves in the photos."""
    faces = [
        _face((-2, 0, 2), (0, 14, 0), (0, 0, -4), blobs(1, 56, 24)),
        _face((2, 14, 2), (0, -14, 0), (0, 0, -4), blobs(2, 56, 24)),
        _face((-2, 14, -2), (4, 0, 0), (0, -14, 0), blobs(3, 24, 56)),
        _face((-2, 14, 2), (4, 0, 0), (0, 0, -4), blobs(4, 16, 16)),
    ]
    centres = np.outer(np.arange(photos), (0, 0.35, 0)) + np.random.default_rng(0).normal(
        0, 0.03, (photos, 3)
    )
    return _render(folder, faces, looking(centres, (0, 1, 0)))


def twin_sides(folder, walls, photos=16):
    """A walk round a tower, whose walls of one number are exact duplicates."""
    return _render(folder, _tower(walls), ring(photos, 4.0, 1.0))


def retouch(path, change):
    cv2.imwrite(str(path), np.clip(change(cv2.imread(str(path)).astype(np.float32)), 0, 255).astype(np.uint8))


def fade(path, contrast=0.035):
    retouch(path, lambda picture: 128 + contrast * (picture - picture.mean()))
