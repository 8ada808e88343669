import numpy as np
import pytest

from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import unit
from resfm_cli.util.native import pycolmap

PIXELS = np.random.default_rng(0).uniform(0, (640, 480), (200, 2))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("SIMPLE_PINHOLE", (500, 320, 240)),
        ("PINHOLE", (500, 520, 310, 250)),
        ("SIMPLE_RADIAL", (500, 320, 240, -0.15)),
        ("SIMPLE_RADIAL", (200, 320, 240, 3.0)),  # Too strong for our few steps at the corners.
        ("RADIAL", (500, 320, 240, -0.2, 0.06)),
    ],
)
def test_rays_and_pixels_are_colmap_s(model, params):
    ours, theirs = (
        Camera(model, 640, 480, params),
        pycolmap.Camera(model=model, width=640, height=480, params=params),
    )
    rays = unit(np.column_stack([theirs.cam_from_img(PIXELS), np.ones(len(PIXELS))]))
    assert ours.rays(PIXELS) == pytest.approx(rays, abs=1e-7)
    assert ours.project(3 * rays) == pytest.approx(theirs.img_from_cam(3 * rays), abs=1e-8)
    assert np.isnan(ours.project(-rays)).all()
