from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from resfm_cli.calibration.turns_in_model import misturned, undecided
from resfm_cli.context.runtime import Clock
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.frontend.stored_photos import other_turns, with_other_turns, with_settled_turns
from resfm_cli.geometry.poses import Poses
from resfm_cli.photos.calibration import turned_right, upside_down
from resfm_cli.scene.matches import Matches, PairMatches
from tests.support.lens_scenes import lens, observe, photos_with

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def turned_set(index, model="PINHOLE", *terms):
    """Cameras 0, 1 and 2 are as calibrated, turned right and turned left."""
    camera = lens(model, *terms, shift=(15.3, -12.1), source="intrinsics")
    right = turned_right(camera).choosing(turn_settled=False)
    return photos_with([camera, right, upside_down(right)], index)


def matches_of(model):
    seen = model.observations
    rows = [np.flatnonzero(seen.image == image) for image in range(len(model.photo_set))]
    pairs = []
    for first, second in combinations(range(len(rows)), 2):
        _, *shared = np.intersect1d(seen.track[rows[first]], seen.track[rows[second]], return_indices=True)
        pairs.append(PairMatches(first, second, np.column_stack(shared)))
    return Matches([seen.xy[each] for each in rows], [pair for pair in pairs if len(pair.keypoints) > 15])


def centres(photo_set):
    return np.array([photo_set.camera_of(image).principal_point for image in range(len(photo_set))])


@pytest.mark.parametrize("index", [[0, 1, 2, 0, 2, 2], [1, 1, 1, 2, 2, 2], [2] * 6])
def test_matches_show_which_way_each_photo_was_turned(index):
    truth, clock = observe(turned_set(index), per_photo=120), Clock(None)
    found = with_settled_turns(turned_set(np.minimum(index, 1)), matches_of(truth), clock)
    assert centres(found) == pytest.approx(centres(truth.photo_set)) and not clock.notes
    assert len(found.cameras) == len(set(index))


def test_a_motion_that_cannot_tell_is_named_and_keeps_the_start():
    sliding = Poses.from_centres(np.tile(np.eye(3), (4, 1, 1)), np.outer(np.arange(4), (0.5, 0, 0)))
    start, clock = turned_set([1] * 4), Clock(None)
    assert with_settled_turns(start, matches_of(observe(turned_set([2] * 4), sliding)), clock) is start
    assert "in doubt which way 4 photos" in clock.notes[0]


@pytest.mark.parametrize("wrong", [[], [1], [1, 2, 4, 5]])
@pytest.mark.parametrize("model", [("PINHOLE",), ("FULL_OPENCV", -0.1, 0.02, 0.002, 0.001, 0.01, 0.02)])
def test_a_model_shows_the_photos_that_were_given_the_wrong_turn(wrong, model):
    truth = observe(turned_set([0, 1, 2, 0, 2, 1], *model))
    believed = with_other_turns(truth.photo_set, np.isin(np.arange(6), wrong))
    bent = adjust_bundle(replace(truth, photo_set=believed), BundleOptions("TRIVIAL")).model
    assert np.flatnonzero(misturned(bent, other_turns(believed))).tolist() == wrong
    assert np.flatnonzero(undecided(bent, other_turns(believed))).tolist() == wrong
