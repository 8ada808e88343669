from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.estimators import triangulation
from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.util.arrays import length
from tests.support.stage_scenes import generated, seen_through

ALONG_X = np.array([1.0, 0, 0])


def in_a_row(views, points):
    """Cameras one unit apart that all see these points, without noise."""
    camera = Camera.centred("PINHOLE", 1000, 1000, 500, "intrinsics")
    photo_set = PhotoSet(tuple(Photo(str(image), 0) for image in range(views)), (camera,))
    poses = Poses.from_centres(np.tile(np.eye(3), (views, 1, 1)), np.arange(views)[:, None] * ALONG_X)
    tracks = Tracks(np.tile(np.arange(views), len(points)), np.arange(len(points)).repeat(views), None)
    return seen_through(Model(photo_set, poses, np.array(points, float), tracks), photo_set)


def test_two_rays_give_their_point_and_angle():
    truth = in_a_row(2, [(0.5, 0, 10), (0.5, 0, 1000)])
    found = triangulate(truth.photo_set, truth.poses, truth.observations, 4.0)
    assert found.points == pytest.approx(truth.points, rel=1e-4, abs=1e-6) and found.inlier.all()
    assert found.angle_deg == pytest.approx(2 * np.degrees(np.arctan([0.05, 0.0005])), rel=1e-3)


@pytest.mark.parametrize("second", [(600, 500), (500, 500), (400, 560)], ids=["behind", "parallel", "skew"])
def test_rays_that_do_not_meet_give_no_usable_point(second):
    truth = in_a_row(2, [(0, 0, 10)])
    tracks = replace(truth.observations, xy=np.array([(500, 500), second], float))
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0)
    assert not found.inlier.any() and np.isfinite(found.points).all() and found.angle_deg[0] == 0


@pytest.mark.parametrize(("views", "outliers"), [(3, 1), (4, 1), (5, 2), (6, 2), (9, 3), (12, 4), (30, 9)])
def test_outliers_anywhere_in_a_track_are_outvoted(views, outliers):
    rng = np.random.default_rng(0)
    truth = in_a_row(views, rng.uniform((0, -2, 20), (views, 2, 30), (200, 3)))
    wrong = rng.permuted(np.tile(np.arange(views) < outliers, (200, 1)), axis=1).ravel()
    misses = rng.uniform(30, 200, (len(wrong), 2)) * rng.choice([-1, 1], (len(wrong), 2))
    tracks = replace(truth.observations, xy=truth.observations.xy + wrong[:, None] * misses)
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0)
    assert np.mean(length(found.points - truth.points) < 0.01) >= 0.98
    assert np.mean(found.inlier == ~wrong) > 0.98


def test_untrusted_rays_have_no_say_but_get_an_error():
    truth = in_a_row(5, [(2, 0, 10), (1, 1, 10)])
    seen = truth.observations
    trusted = (seen.image < 2) & (seen.track == 0)
    tracks = replace(seen, xy=seen.xy + ~trusted[:, None] * np.array([0, 30]))
    found = triangulate(truth.photo_set, truth.poses, tracks, 4.0, trusted)
    assert found.errors_px[:5] == pytest.approx([0, 0, 30, 30, 30], abs=1e-4)
    assert np.array_equal(found.inlier, trusted)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_triangulation_fits_generated_scenes_as_well_as_their_true_points(layout):
    truth = generated(layout).truth
    found = triangulate(truth.photo_set, truth.poses, truth.observations, 4.0)
    assert found.inlier.mean() > 0.99 and found.errors_px[found.inlier].mean() < truth.errors_px.mean()


def test_triangulation_in_blocks_equals_the_whole(monkeypatch):
    scene, truth = generated(outliers=0.15)
    whole = triangulate(truth.photo_set, truth.poses, scene.tracks, 4.0)
    monkeypatch.setattr(triangulation, "_BLOCK_ROWS", 97)
    assert triangulate(truth.photo_set, truth.poses, scene.tracks, 4.0).points == pytest.approx(whole.points)


def test_no_tracks_give_no_points():
    truth = generated().truth
    assert triangulate(truth.photo_set, truth.poses, truth.observations.take(slice(0)), 4.0).points.shape == (
        0,
        3,
    )
