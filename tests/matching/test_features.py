import cv2
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from resfm_cli.matching.features import detect_features
from resfm_cli.matching.options import FeatureOptions
from resfm_cli.matching.root_sift import DESCRIPTOR_MAX, DESCRIPTOR_NORM, root_sift
from resfm_cli.util.arrays import length
from tests.support.pictures import speckles
from tests.support.stage_scenes import features_of

SIZE = (320, 240)
SIFTS = ("arrays", "opencv")


def spots(width, height):
    """A picture of round spots, and their centres when the first pixel's is (0.5, 0.5)."""
    grid = np.stack(np.meshgrid(np.linspace(0.15, 0.85, 4), np.linspace(0.2, 0.8, 3)), axis=-1).reshape(-1, 2)
    centres = grid * (width, height) + np.random.default_rng(0).uniform(-3, 3, grid.shape)
    across, down = (
        np.exp(-0.5 * ((np.arange(side) + 0.5 - centres[:, [axis]]) / (width / 100)) ** 2)
        for axis, side in enumerate((width, height))
    )
    return np.rint(30 + 200 * down.T @ across).astype(np.uint8), centres


@pytest.mark.parametrize(
    ("size", "suffix"),
    [
        ((320, 240), "png"),
        ((640, 480), "png"),
        ((1003, 701), "png"),
        ((1280, 960), "jpg"),
        ((1283, 957), "jpg"),
    ],
)
@pytest.mark.parametrize("sift", SIFTS)
def test_keypoints_are_in_stored_pixels_whose_first_centre_is_at_a_half(tmp_path, size, suffix, sift):
    picture, centres = spots(*size)
    path = tmp_path / f"spots.{suffix}"
    cv2.imwrite(str(path), picture)
    features = features_of(path, max_side_px=320, sift=sift)
    nearest = length(features.xy - centres[:, None]).argmin(axis=1)
    offsets, reduction = features.xy[nearest] - centres, size[0] / 320
    assert np.abs(offsets.mean(axis=0)).max() < 0.06 * reduction
    assert length(offsets).max() < 0.25 * reduction
    assert features.shape[nearest, 0] == pytest.approx(2 * size[0] / 100, rel=0.25)


def test_descriptors_are_root_sift_within_seven_bits():
    descriptors = detect_features(speckles(), None, SIZE, FeatureOptions()).descriptors
    assert descriptors.dtype == np.uint8 and len(descriptors) > 300
    assert length(descriptors.astype(float)) == pytest.approx(DESCRIPTOR_NORM, rel=0.03)
    spike, nothing = root_sift(np.vstack([255 * np.eye(128)[:1], np.zeros((1, 128))]))
    assert spike.max() == DESCRIPTOR_MAX and not nothing.any()


def test_a_limit_keeps_that_many_of_the_same_features():
    every = detect_features(speckles(), None, SIZE, FeatureOptions())
    few = detect_features(speckles(), None, SIZE, FeatureOptions(max_features=100))
    assert len(few) == 100
    assert set(map(tuple, few.xy)) < set(map(tuple, every.xy))


def test_a_mask_does_not_use_up_the_limit():
    mask = np.zeros(SIZE[::-1], bool)
    mask[:, :120] = True
    features = detect_features(speckles(), mask, SIZE, FeatureOptions(max_features=100))
    assert 80 <= len(features) <= 100 and features.xy[:, 0].max() < 121


@pytest.mark.parametrize("sift", SIFTS)
def test_a_mask_over_the_busiest_part_leaves_the_features_of_the_rest(sift):
    picture, mask = speckles(), np.ones(SIZE[::-1], bool)
    picture[:, 100:] = picture[:, 100:] // 2 + 64
    mask[:, :100] = False
    assert len(detect_features(picture, mask, SIZE, FeatureOptions())) > 200
    assert len(detect_features(picture, mask, SIZE, FeatureOptions(sift, max_features=100))) >= 80


@pytest.mark.parametrize(
    ("picture", "mask"),
    [
        (np.full(SIZE[::-1], 90, np.uint8), None),
        (speckles(), np.zeros(SIZE[::-1], bool)),
        (speckles()[:1, :40], None),
    ],
    ids=["blank", "all masked", "one row"],
)
def test_nothing_to_detect_gives_empty_arrays(picture, mask):
    features = detect_features(picture, mask, picture.shape[::-1], FeatureOptions())
    assert features.xy.shape == (0, 2) and features.descriptors.shape == (0, 128)


@pytest.mark.parametrize(
    ("tiles", "options"),
    [(1, FeatureOptions(max_features=200)), (2, FeatureOptions())],
    ids=["limited", "enough for BLAS to use threads"],
)
def test_features_do_not_depend_on_the_libraries_threads(tiles, options):
    picture = np.tile(speckles(), (tiles, tiles))
    before, found = cv2.getNumThreads(), []
    try:
        for threads in (1, 3):
            cv2.setNumThreads(threads)
            with threadpool_limits(threads):
                found.append(detect_features(picture, None, picture.shape[::-1], options).arrays())
    finally:
        cv2.setNumThreads(before)
    np.testing.assert_equal(*found)


def test_our_sift_finds_and_describes_what_opencvs_does():
    ours, theirs = (detect_features(speckles(), None, SIZE, FeatureOptions(sift=kind)) for kind in SIFTS)
    distances = cdist(ours.descriptors, theirs.descriptors)
    nearest = distances.argmin(axis=1)
    offset = ours.xy - theirs.xy[nearest]
    same = np.linalg.norm(offset, axis=1) < 1
    assert same.mean() > 0.5
    assert np.abs(np.median(offset[same], axis=0)).max() < 0.03
    assert np.median(ours.shape[same] / theirs.shape[nearest[same]], axis=0) == pytest.approx(1, abs=0.05)


def test_affine_views_match_a_surface_that_is_seen_aslant():
    wall = cv2.GaussianBlur(np.random.default_rng(0).normal(128, 300, (240, 640)), (0, 0), 3)
    wall = wall.clip(0, 255).astype(np.uint8)
    aslant = cv2.resize(wall, (224, 240), interpolation=cv2.INTER_AREA)

    def right_matches(affine_views):
        options = FeatureOptions(affine_views=affine_views)
        first, second = (detect_features(each, None, each.shape[::-1], options) for each in (wall, aslant))
        nearest = cdist(second.descriptors, first.descriptors).argmin(axis=1)
        return np.count_nonzero(length(first.xy[nearest] * (224 / 640, 1) - second.xy) < 1.5)

    assert right_matches(True) > max(3 * right_matches(False), 50)


def test_affine_views_keep_out_of_the_mask():
    picture, mask = spots(*SIZE)[0], np.ones(SIZE[::-1], bool)
    mask[:, 160:] = False
    plain, found = (
        detect_features(picture, mask, SIZE, FeatureOptions(affine_views=each)) for each in (False, True)
    )
    assert len(found) > len(plain) and found.xy[:, 0].max() < 161
