import cv2
import numpy as np
import pytest

from resfm_cli.geometry.poses import angle_deg, cross_matrix
from resfm_cli.synthetic.raster import Face, Rasteriser
from resfm_cli.synthetic.rendering import render_scene
from resfm_cli.util.errors import InputError
from resfm_cli.util.native import pycolmap

SMALL = (320, 240)


def features(path):
    sift = cv2.SIFT_create(enable_precise_upscale=True)
    keypoints, descriptors = sift.detectAndCompute(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), None)
    return np.array([keypoint.pt for keypoint in keypoints]).reshape(-1, 2) + 0.5, descriptors


def matched(first_path, second_path):
    (first, these), (second, those) = features(first_path), features(second_path)
    pairs = cv2.BFMatcher().knnMatch(these, those, k=2)
    good = [best for best, other in pairs if best.distance < 0.7 * other.distance]
    return first[[match.queryIdx for match in good]], second[[match.trainIdx for match in good]]


def epipolar_errors_px(folder, model):
    camera, (rotation, other) = model.photo_set.cameras[0], model.poses.rotation[:2]
    first, second = matched(*(folder / "images" / name for name in model.photo_set.names[:2]))
    baseline = cross_matrix(model.poses.centres[1] - model.poses.centres[0])
    planes = camera.rays(first) @ rotation @ baseline
    sines = np.sum(planes * (camera.rays(second) @ other), axis=1) / np.linalg.norm(planes, axis=1)
    return np.abs(sines) * camera.focal_px


@pytest.mark.parametrize(
    ("path", "camera_model"),
    [("arc", "PINHOLE"), ("survey", "PINHOLE"), ("arc", "SIMPLE_RADIAL"), ("arc", "OPENCV_FISHEYE")],
)
def test_matches_obey_the_true_geometry(tmp_path, path, camera_model):
    model = render_scene(tmp_path, photos=2, size=SMALL, path=path, camera_model=camera_model)
    errors = epipolar_errors_px(tmp_path, model)
    assert len(errors) > 100
    assert np.median(errors) < 0.15
    assert any(model.photo_set.cameras[0].distortion) == (camera_model != "PINHOLE")


@pytest.mark.parametrize("camera_model", ["PINHOLE", "SIMPLE_RADIAL", "OPENCV_FISHEYE"])
def test_a_spot_is_drawn_where_it_projects_unless_hidden(tmp_path, camera_model):
    model = render_scene(tmp_path, photos=1, size=(160, 120), camera_model=camera_model, textured=False)
    camera, texture = model.photo_set.cameras[0], np.zeros((200, 200, 3), np.uint8)
    texture[108:112, 128:132] = 255
    across, down = np.array([20.0, 0, 0]), np.array([0, 20.0, 0])
    wall = Face(np.array([-10.0, -10, 8]), across, down, texture)
    screen = Face(np.array([-10.0, -10, 7]), across, down, texture * 0)

    def draw(*faces):
        return Rasteriser(camera).draw(faces, np.eye(3), np.zeros(3))[..., 0].astype(float)

    picture = draw(wall)
    centroid = (np.indices(picture.shape) * picture).sum(axis=(1, 2))[::-1] / picture.sum() + 0.5
    assert centroid == pytest.approx(camera.project(np.array([[3.0, 1, 8]]))[0], abs=0.05)
    assert not draw(wall, screen).any()
    assert not draw(screen, wall).any()


def test_colmap_reads_the_true_poses(tmp_path):
    model = render_scene(tmp_path, photos=4, size=(64, 48), path="ring", textured=False)
    stored = pycolmap.Reconstruction(tmp_path / "gt")
    centres = {image.name: image.projection_center() for image in stored.images.values()}
    assert sorted(centres) == sorted(path.name for path in (tmp_path / "images").iterdir())
    assert np.allclose([centres[name] for name in model.photo_set.names], model.poses.centres)
    assert tuple(stored.cameras[1].params) == model.photo_set.cameras[0].params
    assert (tmp_path / "cameras.txt").read_text() == (tmp_path / "gt" / "cameras.txt").read_text()


@pytest.mark.parametrize(("path", "turns"), [("panorama", True), ("still", False)])
def test_paths_without_parallax(tmp_path, path, turns):
    poses = render_scene(tmp_path, photos=2, size=SMALL, path=path).poses
    first, second = sorted((tmp_path / "images").iterdir())
    assert np.allclose(*poses.centres)
    assert (angle_deg(poses.rotation[0] @ poses.rotation[1].T) > 1) == turns
    assert first.read_bytes() != second.read_bytes()
    assert len(matched(first, second)[0]) > 100


def test_the_seed_decides_the_town(tmp_path):
    for name, seed in (("a", 1), ("again", 1), ("b", 2)):
        render_scene(tmp_path / name, photos=1, size=SMALL, path="still", seed=seed)
    a, again, b = (tmp_path / name / "images" / "0000.jpg" for name in ("a", "again", "b"))
    assert a.read_bytes() == again.read_bytes()
    assert len(matched(a, b)[0]) < 15


def test_bare_walls_have_few_features(tmp_path):
    render_scene(tmp_path, photos=1, size=SMALL, textured=False)
    assert len(features(tmp_path / "images" / "0000.jpg")[0]) < 30


@pytest.mark.parametrize("bad", [{"photos": 0}, {"size": (0, 9)}, {"path": "up"}, {"camera_model": "EYE"}])
def test_bad_requests_write_nothing(tmp_path, bad):
    with pytest.raises(InputError):
        render_scene(tmp_path, **bad)
    assert not list(tmp_path.iterdir())
