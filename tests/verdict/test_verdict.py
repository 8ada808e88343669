from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.geometry.poses import Poses, Similarity, from_rotation_vector
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.util.arrays import apply, length, unit
from resfm_cli.util.progress import SILENT
from resfm_cli.verdict.judgement import judge
from tests.support.stage_scenes import all_matches, generated, perturbed, seen_through, worst_errors

pytestmark = pytest.mark.usefixtures("one_blas_thread")

PHOTOS = 16
EVERY = np.ones(PHOTOS, bool)
SCENES = [(layout, seed) for layout in LAYOUTS for seed in (0, 1)]


def truth_of(layout="ring", seed=0):
    return generated(layout, PHOTOS, seed=seed).truth


def codes(judgement):
    return {reason.code for reason in judgement.reasons}


def halves(truth):
    """The photos of one half along the cameras' longest axis, and the other half's nearest photo."""
    centres = truth.poses.centres - truth.poses.centres.mean(axis=0)
    order = np.argsort(centres @ np.linalg.svd(centres)[2][0])
    return np.isin(np.arange(PHOTOS), order[PHOTOS // 2 :]), order[PHOTOS // 2 - 1]


def with_a_half_moved(truth, scale, degrees):
    """Each half has its own points and fits them, and the photo at the hinge sees the points of both."""
    (moved, hinge), seen = halves(truth), truth.observations
    pivot = truth.poses.centres[hinge]
    turn = from_rotation_vector(np.radians(degrees) * truth.poses.rotation[hinge, 1])
    other = truth.transformed(Similarity(scale, turn, pivot - scale * turn @ pivot))
    poses = Poses(
        np.where(moved[:, None, None], other.poses.rotation, truth.poses.rotation),
        np.where(moved[:, None], other.poses.translation, truth.poses.translation),
    )
    here, there = (
        np.flatnonzero(side[seen.image]) for side in (~moved, moved | (np.arange(PHOTOS) == hinge))
    )
    rows, track = np.append(here, there), np.append(seen.track[here], seen.track[there] + len(truth.points))
    tracks = Tracks(seen.image[rows], track, seen.xy[rows])
    model = Model(truth.photo_set, poses, np.vstack([truth.points, other.points]), tracks)
    # After a turn, those are the false matches that hold a real fold together.
    false = ((tracks.image == hinge) & (track >= len(truth.points)) & (degrees != 0))[:, None]
    tracks = replace(
        tracks, xy=np.where(false, seen_through(model, truth.photo_set).observations.xy, tracks.xy)
    )
    return Registration(truth.photo_set, poses, EVERY).with_points(
        tracks, model.points, np.isfinite(tracks.xy[:, 0])
    )


def mirrored(truth):
    """Near and far change places, which a distant camera cannot tell."""
    middle, mirror = np.median(truth.points, axis=0), np.diag([1.0, 1, -1])
    to_middle = truth.poses.to_camera(np.arange(PHOTOS), np.tile(middle, (PHOTOS, 1)))
    sight = unit(to_middle)
    rotation = (np.eye(3) - 2 * sight[:, :, None] * sight[:, None]) @ truth.poses.rotation @ mirror
    poses = Poses(rotation, to_middle - apply(rotation, middle @ mirror))
    model = replace(truth, poses=poses, points=truth.points @ mirror)
    whole = Registration(truth.photo_set, poses, EVERY)
    return whole.with_points(truth.observations, model.points, np.isfinite(model.errors_px))


BREAKS = {
    "folded": lambda truth: with_a_half_moved(truth, 1, 30),
    "bent": lambda truth: with_a_half_moved(truth, 1, 8),
    "two scales": lambda truth: with_a_half_moved(truth, 1.5, 0),
    "half the scale": lambda truth: with_a_half_moved(truth, 0.5, 0),
    "mirrored": mirrored,
}


def is_wrong(poses, truth):
    degrees, share = worst_errors(poses, truth)
    return degrees > 2 or share > 0.05


@pytest.mark.parametrize(("layout", "seed"), SCENES)
def test_a_correct_model_is_good(layout, seed):
    truth = truth_of(layout, seed)
    matches = all_matches(truth)
    for model in (
        truth,
        adjust_bundle(replace(truth, poses=perturbed(truth.poses, 0.1, 0.001)), BundleOptions()).model,
    ):
        judgement = judge(model, matches)
        assert (judgement.verdict, judgement.reasons) == ("good", [])
        assert judgement.explained_share == 1


@pytest.mark.parametrize("name", BREAKS)
@pytest.mark.parametrize(("layout", "seed"), SCENES)
def test_a_broken_model_is_never_good(layout, seed, name):
    truth = truth_of(layout, seed)
    broken, matches = BREAKS[name](truth), all_matches(truth)
    judgement = judge(broken, matches)
    assert judgement.verdict != "good"
    assert judgement.reasons and all(reason.message and reason.remedy for reason in judgement.reasons)
    adjusted = adjust_bundle(broken, BundleOptions(loss_scale_px=2.0)).model
    assert judge(adjusted, matches).verdict != "good" or not is_wrong(adjusted.poses, truth.poses)


@pytest.mark.parametrize("name", ["folded", "two scales", "mirrored"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_the_rounds_make_of_a_broken_model_is_right_or_not_good(layout, name):
    truth, rounds = truth_of(layout), Refinement(AdjustmentOptions(), 0, SILENT)
    broken = BREAKS[name](truth)
    registration = rounds.polish(Registration(truth.photo_set, broken.poses, EVERY), broken)
    registration, model = rounds.finish(rounds.tighten(registration, truth.observations), truth.observations)
    images = np.flatnonzero(registration.placed)
    verdict = judge(model, all_matches(truth).among(images)).verdict
    assert verdict != "good" or not is_wrong(model.poses, truth.poses.take(images))


def test_a_fold_names_photos_and_explains_fewer_matches():
    truth = truth_of()
    judgement = judge(BREAKS["folded"](truth), all_matches(truth))
    assert "contradicted_pairs" in codes(judgement) and ".jpg" in judgement.reasons[0].message
    assert judgement.explained_share < 0.9


def test_random_poses_fail():
    truth = truth_of()
    assert (
        judge(replace(truth, poses=perturbed(truth.poses, 20, 0.3)), all_matches(truth)).verdict == "failed"
    )


def test_a_change_of_scale_that_every_pair_fits_is_found():
    truth = truth_of("facade")
    (moved, hinge), matches = halves(truth), all_matches(truth)
    pairs = [pair for pair in matches.pairs if moved[pair.first] == moved[pair.second] or hinge in pair[:2]]
    judgement = judge(BREAKS["two scales"](truth), Matches(matches.keypoints, pairs))
    assert codes(judgement) == {"scale_jump", "uncertain_poses", "weak_link"}
    assert truth.photo_set.names[hinge] in judgement.reasons[0].message


def test_a_few_weak_false_pairs_do_not_count_against_a_correct_model():
    truth = truth_of()
    matches = all_matches(truth)
    pairs = [*matches.pairs]
    for index in np.argsort(matches.counts)[:4]:
        here, there = pairs[index].keypoints.T
        pairs[index] = pairs[index]._replace(keypoints=np.column_stack([here, there[::-1]]))
    judgement = judge(truth, Matches(matches.keypoints, pairs))
    assert judgement.verdict == "good" and judgement.explained_share < 1


def test_halves_tied_by_a_few_points_are_doubtful():
    truth = truth_of()
    seen, moved = truth.observations, halves(truth)[0]
    inside = np.bincount(seen.track, moved[seen.image])
    dropped = np.flatnonzero((inside > 0) & (inside < seen.lengths))[5:]
    whole = Registration(truth.photo_set, truth.poses, EVERY)
    judgement = judge(
        whole.with_points(seen, truth.points, ~np.isin(seen.track, dropped)), all_matches(truth)
    )
    assert judgement.verdict == "doubtful" and codes(judgement) == {"weak_link", "uncertain_poses"}


def test_cameras_close_together_are_doubtful():
    truth = truth_of("facade")
    centres = truth.poses.centres - truth.poses.centres.mean(axis=0)
    distance = np.median(length(truth.points - truth.poses.centres.mean(axis=0)))
    centres = truth.poses.centres[8] + centres * 0.005 * distance / length(centres).max()
    rotation = np.tile(truth.poses.rotation[8], (PHOTOS, 1, 1))
    model = seen_through(replace(truth, poses=Poses.from_centres(rotation, centres)), truth.photo_set)
    whole = Registration(model.photo_set, model.poses, EVERY)
    model = whole.with_points(model.observations, model.points, np.isfinite(model.errors_px))
    judgement = judge(model, all_matches(model))
    assert judgement.verdict == "doubtful" and codes(judgement) == {"low_parallax"}


def test_a_model_without_points_or_pairs_fails():
    truth = truth_of()
    matches = all_matches(truth)
    empty = replace(truth, points=truth.points[:0], observations=truth.observations.take(slice(0)))
    assert judge(empty, matches).verdict == judge(truth, Matches(matches.keypoints, [])).verdict == "failed"


def test_wrong_matches_at_one_photo_are_no_scale_jump_while_points_tie_the_rest():
    truth = truth_of("facade")
    (moved, hinge), matches = halves(truth), all_matches(truth)
    pairs = [pair for pair in matches.pairs if moved[pair.first] == moved[pair.second] or hinge in pair[:2]]
    tied = replace(BREAKS["two scales"](truth), observations=truth.observations, points=truth.points)
    assert "scale_jump" not in codes(judge(tied, Matches(matches.keypoints, pairs)))
