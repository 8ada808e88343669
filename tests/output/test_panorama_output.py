import numpy as np
import pytest
from PIL import Image

from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.output.exports import export_model
from resfm_cli.output.exports.photographer import HEIGHT, WIDTH, photographer_cells
from resfm_cli.output.vertical import find_vertical
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import unit
from tests.support.output_scenes import model_of, ring
from tests.support.pictures import texture

SPHERE = Camera.panorama(400, 200)
POINTS = 9 * unit(np.random.default_rng(0).normal(size=(60, 3)))
AHEAD = Poses.from_centres(np.tile(np.eye(3), (20, 1, 1)), np.outer(np.arange(20), [0, 0, 1.0]))


def pixel_centres(camera):
    return np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T + 0.5


def test_each_view_shows_what_its_pose_looks_at(tmp_path):
    def colours(camera, rotation):
        return (128 + 120 * np.sin(9 * camera.rays(pixel_centres(camera)) @ rotation)).reshape(
            camera.height, -1, 3
        )

    model, dest = model_of(ring(3, radius=1), POINTS, SPHERE), tmp_path / "export"
    (photos := tmp_path / "photos").mkdir()
    for name, rotation in zip(model.photo_set.names, model.poses.rotation, strict=True):
        Image.fromarray(np.rint(colours(SPHERE, rotation)).astype(np.uint8)).save(photos / name)
    assert export_model(model, photos, None, dest, "splat").photos == 18
    cut = read_model(dest)
    (pinhole,) = cut.photo_set.cameras
    assert (pinhole.model, pinhole.params) == ("PINHOLE", (64, 64, 64, 64))
    assert len(cut.observations) == 180 and cut.errors_px.max() < 1e-3
    for name, rotation in zip(cut.photo_set.names, cut.poses.rotation, strict=True):
        rgba = np.asarray(Image.open(dest / "images" / name))
        assert np.abs(rgba[..., :3] - colours(pinhole, rotation)).mean() < 0.8
        hidden = np.pi * np.tan(np.radians(30)) ** 2 / 4 * ("_down" in name)
        assert np.mean(rgba[..., 3] == 0) == pytest.approx(hidden, abs=0.02)


def test_a_steady_outline_is_the_photographer_unless_the_model_has_points_in_it():
    greys = [np.array(texture(seed, (400, 200), 12).convert("L")) for seed in range(20)]
    xy = np.random.default_rng(0).uniform(0, (400, 165), (20_000, 2))
    alone = photographer_cells(greys, SPHERE, AHEAD, xy[:0])
    assert alone.mean() == pytest.approx(1 / 6, abs=0.01)
    for grey in greys:
        grey[130:, 170:230] = 10
    assert not photographer_cells(greys, SPHERE, AHEAD, xy)[: 140 * HEIGHT // 200].any()
    around = (xy[:, 1] < 125) | (np.abs(xy[:, 0] - 200) > 35)
    cells = photographer_cells(greys, SPHERE, AHEAD, xy[around])
    assert cells[130 * HEIGHT // 200 :, 170 * WIDTH // 400 : 230 * WIDTH // 400].all() and cells.mean() < 0.23


def test_the_bare_floor_of_a_corridor_is_no_photographer():
    x, y, _ = SPHERE.rays(pixel_centres(SPHERE)).T
    grey = np.where(y > 0.8 * np.abs(x), 60, 200).astype(np.uint8).reshape(200, 400)
    assert photographer_cells([grey] * 20, SPHERE, AHEAD, np.zeros((0, 2))).mean() < 0.18


@pytest.mark.parametrize(("sweep_deg", "slant"), [(90, 0.4), (360, 0.4), (0, 0)])
def test_up_is_the_axis_that_panoramas_turn_about(sweep_deg, slant):
    rotation = (
        from_rotation_vector(np.array([slant, 0, 0])) @ ring(12, height=0, sweep_deg=sweep_deg).rotation
    )
    stairs = np.outer(np.arange(12), [0, 1, 0.7])
    up = find_vertical(model_of(Poses.from_centres(rotation, stairs), POINTS, SPHERE)).up
    assert np.degrees(np.arccos(min(up[2], 1))) < 2.5
