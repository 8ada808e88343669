from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.matching.features import Features
from resfm_cli.matching.guided import spread_matches
from resfm_cli.matching.verification import verify_matches
from tests.matching.test_verification import OPTIONS, candidates, random_matches, true_errors_px, verify
from tests.support.stage_scenes import rendered

GUIDED = replace(OPTIONS, guided=True)


def guided(matches, features, camera, options=GUIDED):
    return verify_matches(matches, tuple(features[:2]), (camera, camera), options)


def test_a_few_matches_are_multiplied_with_hardly_a_false_one():
    truth, features = rendered()
    found, camera = candidates(*features[:2]), truth.photo_set.cameras[0]
    plain, grown = (each(found[::6], features, camera).keypoints for each in (verify, guided))
    errors_px = true_errors_px(truth, features, grown)
    assert np.sum(errors_px < 1) > 4 * len(plain) > 60 and np.mean(errors_px < 2) > 0.98
    assert all(len(set(side)) == len(grown) for side in grown.T)
    # A false match may lie on the line too, but is then not the one that the descriptors choose.
    _, here, there = np.intersect1d(grown[:, 0], found[:, 0], return_indices=True)
    assert np.mean(grown[here, 1] == found[there, 1]) > 0.97


def test_a_pair_that_only_guided_matches_hold_is_tentative():
    truth, features = rendered()
    seeds, camera = candidates(*features[:2])[::6], truth.photo_set.cameras[0]
    mixed = np.vstack([seeds, random_matches(features, 30)])
    found = guided(mixed, features, camera, replace(GUIDED, min_matches=len(seeds) + 15))
    assert not len(found.keypoints) and len(found.tentative) > 3 * len(seeds)


@pytest.mark.parametrize("count", [0, 40, 600])
def test_chance_matches_do_not_grow(count):
    truth, features = rendered()
    for seed in range(5):
        found = guided(random_matches(features, count, seed), features, truth.photo_set.cameras[0])
        assert not len(found.keypoints) and not len(found.tentative)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trouble", ["no other keypoint", "seeds at one place", "seeds on a line"])
def test_degenerate_seeds_are_kept(trouble):
    features = rendered()[1][:2]
    seeds = candidates(*features)[:10]
    if trouble == "no other keypoint":
        features = [
            Features(**{name: values[rows] for name, values in each.arrays().items()})
            for each, rows in zip(features, seeds.T, strict=True)
        ]
        seeds = np.arange(10).repeat(2).reshape(-1, 2)
    else:
        xy = features[0].xy.copy()
        xy[seeds[:, 0]] = 100 + np.arange(10)[:, None] * (trouble == "seeds on a line")
        features = [replace(features[0], xy=xy), features[1]]

    def sideways(here, there):
        return np.abs(features[0].xy[here, 1] - features[1].xy[there, 1])

    np.testing.assert_equal(spread_matches(seeds, features, sideways, 4, 400)[:10], seeds)
