from dataclasses import replace

import cv2
import numpy as np
import pytest

from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.matching.features import detect_features
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.matching.search.neighbours import Searcher, choose_kernel, stored_layout
from resfm_cli.matching.verification import verify_matches
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import length, unit
from tests.support.stage_scenes import rendered

OPTIONS = MatchOptions()


def candidates(first, second):
    searcher, stored = Searcher(first, OPTIONS), stored_layout(second, OPTIONS)
    return searcher.match(stored, choose_kernel()(searcher.queries, stored))


def true_errors_px(truth, features, matches):
    camera, poses = truth.photo_set.cameras[0], truth.poses
    rays = [camera.rays(features[side].xy[matches[:, side]]) @ poses.rotation[side] for side in (0, 1)]
    return ray_errors(*rays, unit(poses.centres[1] - poses.centres[0])) * camera.focal_px


def verify(matches, features, camera):
    return verify_matches(matches, tuple(features[:2]), (camera, camera), OPTIONS)


def random_matches(features, count, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.permutation(len(each))[:count] for each in features[:2]])


@pytest.mark.parametrize("camera_model", ["PINHOLE", "OPENCV_FISHEYE"])
def test_true_matches_pass_and_as_many_false_ones_do_not(camera_model):
    truth, features = rendered() if camera_model == "PINHOLE" else rendered(2, camera_model=camera_model)
    found = candidates(*features[:2])
    mixed = np.random.default_rng(1).permutation(np.vstack([found, random_matches(features, len(found))]))
    kept = verify(mixed, features, truth.photo_set.cameras[0]).keypoints
    errors_px = true_errors_px(truth, features, kept)
    assert np.sum(errors_px < 1) > 0.95 * np.sum(true_errors_px(truth, features, found) < 1) > 50
    assert np.mean(errors_px < 2 * OPTIONS.max_error_px) > 0.93


@pytest.mark.parametrize("count", [0, 14, 40, 160, 600])
def test_chance_matches_fail(count):
    truth, features = rendered()
    for seed in range(10):
        verified = verify(random_matches(features, count, seed), features, truth.photo_set.cameras[0])
        assert verified.keypoints.shape == (0, 2)


def test_the_same_picture_twice_is_still_and_not_verified():
    truth, (features, *_) = rendered()
    matches = candidates(features, features)
    verified = verify(matches, [features, features], truth.photo_set.cameras[0])
    assert verified.still == len(matches) > 100 and not len(verified.keypoints)


def test_a_watermark_with_more_matches_than_the_scene_is_ignored():
    truth, (first, second, *_) = rendered()
    scene = candidates(first, second)[::3]
    free = [np.setdiff1d(np.arange(len(each)), scene[:, side]) for side, each in enumerate((first, second))]
    mark = np.column_stack([keypoints[: 2 * len(scene)] for keypoints in free])
    xy, shape = second.xy.copy(), second.shape.copy()
    xy[mark[:, 1]], shape[mark[:, 1]] = first.xy[mark[:, 0]], first.shape[mark[:, 0]]
    marked = [first, replace(second, xy=xy, shape=shape)]
    verified = verify(np.vstack([scene, mark]), marked, truth.photo_set.cameras[0])
    assert verified.still >= len(mark) and len(verified.keypoints) > 0.8 * len(scene)
    assert not np.isin(verified.keypoints[:, 0], mark[:, 0]).any()


@pytest.mark.parametrize(("degrees", "zoom"), [(50, 1), (-90, 1), (180, 1), (20, 2)])
def test_a_turned_or_nearer_photo_is_verified(degrees, zoom):
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(200, 200)), (0, 0), 2)
    picture = np.clip(128 + 45 * noise / noise.std(), 0, 255).astype(np.uint8)
    warp = cv2.getRotationMatrix2D((97, 104), degrees, zoom)
    features = [
        detect_features(each, None, (200, 200), FeatureOptions())
        for each in (picture, cv2.warpAffine(picture, warp, (200, 200)))
    ]
    found = candidates(*features)
    kept = verify(found, features, Camera.centred("PINHOLE", 200, 200, 200, "guess")).keypoints
    expected = (features[0].xy[kept[:, 0]] - 0.5) @ warp[:, :2].T + warp[:, 2] + 0.5
    assert np.sum(length(features[1].xy[kept[:, 1]] - expected) < 1.5) > 0.7 * len(found) > 30


def test_thresholds_grow_with_large_photos():
    truth, features = rendered()
    matches, counts = candidates(*features[:2]), []
    for factor in (4, 40):
        enlarged = [replace(each, xy=each.xy * np.float32(factor)) for each in features[:2]]
        camera = Camera.centred("PINHOLE", 400 * factor, 300 * factor, 360 * factor, "guess")
        counts.append(len(verify(matches, enlarged, camera).keypoints))
    assert counts[0] > 0.8 * np.sum(true_errors_px(truth, features, matches) < 1)
    assert counts[1] == pytest.approx(counts[0], rel=0.03)
