from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.adjustment.pnp import solve_pnp
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.bundle.projection import tangent_views, terms_of
from resfm_cli.estimators.relative_pose import fit_relative_pose
from resfm_cli.geometry.poses import Poses, angle_deg, from_quaternion, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import unit
from resfm_cli.util.native import pycolmap
from tests.support.output_scenes import model_of
from tests.support.projections import projected

SPHERE = Camera.panorama(2000, 1000)
RNG = np.random.default_rng(0)
POSES = Poses.from_centres(from_quaternion(RNG.normal(size=(4, 4))), RNG.normal(size=(4, 3)))
POINTS = unit(RNG.normal(size=(120, 3))) * RNG.uniform(4, 9, (120, 1))
AWKWARD = np.array(
    [[1e-4, 0.1, -1], [-1e-4, 0.1, -1], [1e-4, -1, 0], [0, 1, 1e-4]]
)  # The seam and the poles.


def test_the_camera_is_colmaps():
    native = pycolmap.Camera(model="EQUIRECTANGULAR", width=2000, height=1000, params=SPHERE.params)
    xy = SPHERE.project(POINTS)
    assert xy == pytest.approx(native.img_from_cam(POINTS))
    assert SPHERE.rays(xy) == pytest.approx(unit(POINTS))


def test_errors_are_angles_at_the_seam_and_the_poles():
    turned = AWKWARD @ from_rotation_vector(np.array([0, 1e-3, 1e-3]))
    angles = np.linalg.norm(unit(turned) - unit(AWKWARD), axis=1)
    xy = SPHERE.project(AWKWARD)
    errors = np.linalg.norm(SPHERE.residuals_px(turned, xy), axis=1)
    assert errors == pytest.approx(angles * 2000 / (2 * np.pi), rel=1e-4)
    assert np.isnan(SPHERE.residuals_px(-AWKWARD, xy)).all()


def test_the_adjusters_residuals_and_derivatives_hold_beside_an_ordinary_camera():
    cameras = (SPHERE, Camera("SIMPLE_RADIAL", 640, 480, (500, 320, 240, -0.1)))
    photo_set, image = PhotoSet((Photo("a", 0), Photo("b", 1)), cameras), np.array([0, 0, 0, 0, 1])
    points = np.vstack([AWKWARD, [0.3, 0.2, 1]])
    xy = photo_set.project(image, points + RNG.normal(0, 0.01, points.shape))
    views, terms = (
        tangent_views(photo_set, Tracks(image, np.arange(5), xy)),
        np.array([*map(terms_of, cameras)]),
    )

    def at(moved):
        return projected(terms, np.zeros(2, bool), image, moved, views)

    expected = np.vstack(
        [cameras[0].residuals_px(points[:4], xy[:4]), cameras[1].residuals_px(points[4:], xy[4:])]
    )
    assert at(points).xy - xy == pytest.approx(expected)
    numeric = np.stack([(at(points + step).xy - at(points - step).xy) / 2e-6 for step in 1e-6 * np.eye(3)], 2)
    assert at(points).by_point == pytest.approx(numeric, abs=1e-4)


def test_adjustment_brings_back_points_that_crossed_the_seam():
    behind = POSES.centres[0] + 5 * AWKWARD @ POSES.rotation[0]
    truth = model_of(POSES, np.vstack([POINTS, behind]), SPHERE)
    turns = from_rotation_vector(np.random.default_rng(1).normal(0, 0.02, (4, 3)))
    rough = replace(truth, poses=Poses.from_centres(turns @ POSES.rotation, POSES.centres))
    found = adjust_bundle(rough, BundleOptions(iterations=50, tolerance=1e-9)).model
    assert rough.errors_px.mean() > 5 and found.errors_px.max() < 1e-3
    assert found.photo_set.cameras == (SPHERE,)


@pytest.mark.parametrize("start_error", [None, 0.03])
def test_poses_come_from_what_is_behind_the_cameras(start_error):
    local = [POSES.to_camera(np.full(len(POINTS), image), POINTS) for image in (0, 1)]
    behind = (local[0][:, 2] < 0) | (local[1][:, 2] < 0)
    xy = [SPHERE.project(each[behind]) for each in local]
    xy[1][:10] = xy[1][10:20]
    photo_set, true = (
        PhotoSet((Photo("a", 0), Photo("b", 0)), (SPHERE,)),
        POSES.rotation[1] @ POSES.rotation[0].T,
    )
    start = start_error and from_rotation_vector(np.array([start_error, 0, 0])) @ true
    pair = PairMatches(0, 1, np.arange(behind.sum()).repeat(2).reshape(-1, 2))
    pose = fit_relative_pose(photo_set, Matches(xy, []), pair, 2.0, start)
    assert angle_deg(pose.rotation @ true.T) < 0.01
    assert pose.baseline == pytest.approx(
        unit(POSES.rotation[0] @ (POSES.centres[1] - POSES.centres[0])), abs=1e-3
    )
    placed = solve_pnp(photo_set, 1, xy[1], POINTS[behind], 15, 0)
    assert placed.cam_from_world[:, 3] == pytest.approx(POSES.translation[1], abs=1e-3)
