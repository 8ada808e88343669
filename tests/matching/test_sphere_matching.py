import cv2
import numpy as np
import pytest

from resfm_cli.frontend.tasks import MatchJob, match
from resfm_cli.geometry.poses import from_rotation_vector
from resfm_cli.matching.features import detect_features, detect_panorama_features
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import length
from tests.support.pictures import speckles

SPHERE = Camera.panorama(640, 320)
FIELD = np.random.default_rng(0).normal(0, 22, (3, 40)).astype(np.float32)


def seen(camera, rotation, centre=(0, 0, 0)):
    """From inside a blotchy box."""
    xy = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1) + 0.5
    rays = camera.rays(xy.reshape(-1, 2)) @ rotation
    reach = np.min((np.copysign(1, rays) - centre) / (rays + 1e-12), axis=1, keepdims=True)
    waves = np.sin((centre + reach * rays).astype(np.float32) @ FIELD).sum(axis=1)
    return np.clip(128 + 12 * waves, 0, 255).astype(np.uint8).reshape(xy.shape[:2])


def features_of(grey, mask=None, size=(640, 320)):
    return detect_panorama_features(grey, mask, size, FeatureOptions())


@pytest.fixture(scope="module")
def level():
    return features_of(seen(SPHERE, np.eye(3)))


def test_a_spot_is_found_again_at_the_pole_and_across_the_seam(level):
    tilt = from_rotation_vector(np.array([np.pi / 2, 0, 0]))
    tilted = features_of(seen(SPHERE, tilt))
    pairs = cv2.BFMatcher(crossCheck=True).match(level.descriptors, tilted.descriptors)
    here, there = np.array([(each.queryIdx, each.trainIdx) for each in pairs]).T
    rays = SPHERE.rays(level.xy)
    right = length(rays[here] @ tilt.T - SPHERE.rays(tilted.xy[there])) * SPHERE.focal_px < 1
    found = np.isin(np.arange(len(level)), here[right])
    assert found[rays[:, 1] < -0.95].mean() > 0.6
    assert found[(np.abs(rays[:, 0]) < 0.06) & (rays[:, 2] < 0) & (rays[:, 1] < 0.8)].mean() > 0.4
    assert np.median(tilted.shape[there[right], 0] / level.shape[here[right], 0]) == pytest.approx(
        1, abs=0.05
    )


def test_the_photographer_and_what_is_masked_have_no_keypoints(level):
    assert 0.8 * 320 < level.xy[:, 1].max() < 150.5 / 180 * 320
    left = features_of(seen(SPHERE, np.eye(3)), np.tile(np.arange(640) < 320, (320, 1)), (1280, 640))
    assert len(left) > len(level) / 3 and 600 < left.xy[:, 0].max() < 650


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("flat", [False, True])
def test_matches_behind_the_camera_are_verified(level, flat, guided):
    rotation, centre = from_rotation_vector(np.array([0.1, 3.0, 0.2])), np.array([0.2, 0.05, 0.1])
    camera = Camera.centred("PINHOLE", 200, 160, 130, "guess") if flat else SPHERE
    grey = seen(camera, rotation, centre)
    other = detect_features(grey, None, (200, 160), FeatureOptions()) if flat else features_of(grey)
    job = MatchJob((0, 1), (SPHERE, camera.with_focal(240)), MatchOptions(guided=guided))
    here, there = match(job, [level, other])[0].keypoints.T
    first, second = SPHERE.rays(level.xy[here]), camera.rays(other.xy[there]) @ rotation
    point = first / np.abs(first).max(axis=1, keepdims=True) - centre
    misses_px = length(point / length(point)[:, None] - second) * SPHERE.focal_px
    assert np.count_nonzero(first[:, 2] < 0) > 40 and np.mean(misses_px < 2) > 0.9


@pytest.mark.parametrize("turn_px", [2, 200])
def test_a_photographer_with_more_matches_than_the_scene_does_not_choose_the_geometry(turn_px):
    features, rotation = [], from_rotation_vector(np.array([0, 1.0, 0]))
    for grey, shift in ((seen(SPHERE, np.eye(3)), 0), (seen(SPHERE, rotation, (0.1, 0, 0.1)), turn_px)):
        grey[:110], grey[150:] = 128, 128
        grey[180:270, 100 + shift : 300 + shift] = cv2.resize(speckles(), (200, 150))[:90]
        features.append(features_of(grey))
    here = match(MatchJob((0, 1), (SPHERE, SPHERE), MatchOptions()), features)[0].keypoints[:, 0]
    assert len(here) > 30 and np.mean(features[0].xy[here, 1] < 160) > 0.8
