"""Models that contradict no pair, and yet are not to be trusted."""

from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.geometry.poses import Similarity, from_rotation_vector
from resfm_cli.scene.matches import Matches
from resfm_cli.verdict.agreement import agree, disagreement
from resfm_cli.verdict.judgement import judge
from resfm_cli.verdict.support_score import three_view_support
from tests.support.lens_scenes import (
    believing,
    hinged,
    keeping,
    lens,
    observe,
    photos_with,
    shifted,
    survey,
    tagged,
    wander,
)
from tests.support.output_scenes import looking, ring
from tests.support.stage_scenes import all_matches, perturbed

pytestmark = pytest.mark.usefixtures("one_blas_thread")

KNOWN = lens(source="intrinsics")


def codes(model, matches=None):
    judgement = judge(model, matches or all_matches(model))
    assert judgement.verdict == ("doubtful" if judgement.reasons else "good")
    assert all(reason.message and reason.remedy for reason in judgement.reasons)
    return [reason.code for reason in judgement.reasons]


def adjusted(model):
    return adjust_bundle(model, BundleOptions()).model


def sliding(camera):
    """Without a turn, no photo says anything of the focal length."""
    return observe(camera, looking(wander().centres, (0, 1, 0)))


@pytest.mark.parametrize("camera", [KNOWN, lens(), lens().choosing(prior_focal_px=1000), lens("FOV", 0.5)])
def test_a_clean_scene_raises_no_doubt(camera):
    truth = observe(camera)
    assert codes(adjusted(tagged(truth, 20 * truth.poses.centres))) == []


def test_parts_that_share_no_point_of_three_views_have_an_open_scale():
    centres = np.outer(np.arange(12), (0.6, 0, 0))
    truth = observe(KNOWN, looking(centres, (0, 1, 0)), per_photo=80, views=3)
    seen = truth.observations
    right = np.bincount(seen.track, seen.image >= 6)
    crossing = ((right > 0) & (right < seen.lengths))[seen.track]
    assert codes(truth) == []
    assert codes(keeping(truth, ~crossing | np.isin(seen.image, (5, 6))), all_matches(truth)) == [
        "uncertain_poses"
    ]


def test_a_focal_length_that_the_motion_leaves_open_is_doubted_unless_it_is_known():
    assert codes(sliding(lens())) == ["uncertain_lens"]
    assert codes(sliding(KNOWN)) == codes(sliding(lens().choosing(prior_focal_px=1000))) == []


@pytest.mark.parametrize(("focal", "expected"), [(1000, []), (12_000, ["uncertain_lens"])])
def test_a_focal_length_that_ran_off_is_doubted_though_the_poses_are_sure(focal, expected):
    depths = np.array([57, 63]) * focal / 1000
    assert codes(observe(lens(focal=focal), survey(4, step=12), depths=depths)) == expected


def test_a_wrong_tag_is_a_doubt_only_where_the_photos_cannot_overrule_it():
    camera = lens().choosing(prior_focal_px=1500)
    assert "focal_disagrees" in codes(sliding(camera))
    assert codes(observe(camera)) == []


def test_a_lens_that_was_held_wrong_leaves_a_pattern():
    truth = observe(lens("RADIAL", -0.06, 0.15), per_photo=100, noise=0.1)
    seen = truth.observations.xy
    assert codes(truth) == []
    ripple = 4 * np.sin(seen / 100) * (np.abs(seen[:, :1] - 600) > 400)
    assert codes(
        adjusted(
            believing(shifted(truth, ripple), replace(truth.photo_set.cameras[0], focal_source="intrinsics"))
        )
    ) == ["lens_misfit"]


def test_frames_that_wobble_each_in_its_own_way_are_unsteady():
    truth = observe(KNOWN, wander(24), per_photo=60, noise=0.1)
    seen, rng = truth.observations, np.random.default_rng(0)
    wobble = rng.normal(0, 3, (24, 2))[seen.image] * np.maximum(seen.xy[:, 1:] / 225 - 3, 0) ** 0.3
    assert codes(adjusted(shifted(truth, wobble))) == ["unsteady_frames"]


@pytest.mark.parametrize(
    ("sag_m", "noise_m", "expected"), [(0, 3, []), (3, 0.5, []), (25, 0.5, ["gps_bend"])]
)
def test_a_bend_against_the_fixes_is_doubted_and_their_noise_is_not(sag_m, noise_m, expected):
    truth = observe(KNOWN, survey(5, step=20), depths=(50, 70))
    enu = truth.poses.centres + np.random.default_rng(0).normal(0, noise_m, (25, 3))
    enu[:, 2] += sag_m * ((truth.poses.centres[:, :2] / 40 - 1) ** 2).mean(axis=1)
    assert codes(tagged(truth, enu)) == expected


def test_neighbours_that_share_less_than_further_views_are_look_alikes():
    truth = observe(KNOWN, ring(12, radius=7, sweep_deg=90), views=8)
    matches = all_matches(truth)
    pairs = [
        pair._replace(keypoints=pair.keypoints[::5]) if pair.second - pair.first == 1 else pair
        for pair in matches.pairs
    ]
    assert codes(truth) == [] and codes(truth, Matches(matches.keypoints, pairs)) == ["look_alikes"]


def test_solutions_agree_in_any_frame_and_over_the_photos_that_both_have():
    truth, some = observe(KNOWN), np.arange(2, 9)
    moved = truth.transformed(Similarity(3.0, from_rotation_vector(np.ones(3)), np.ones(3)))
    part = replace(moved, photo_set=moved.photo_set.subset(some), poses=moved.poses.take(some))
    assert disagreement(truth, []) is disagreement(truth, [moved, part]) is None
    turned, slid = (replace(truth, poses=perturbed(truth.poses, *by)) for by in ((3, 0), (0, 0.1)))
    assert not agree(truth, turned) and not agree(truth, slid)
    verdict, reason = disagreement(truth, [moved, turned])
    assert (verdict, reason.code) == ("doubtful", "solutions_disagree")


def test_support_counts_the_equations_beyond_those_that_fix_a_point():
    assert three_view_support(observe(KNOWN, views=2, noise=0)) == 0
    exact = observe(KNOWN, views=3, noise=0)
    assert three_view_support(exact) == pytest.approx(3 * np.sum(exact.observations.lengths == 3))
    assert three_view_support(shifted(exact, (0.7, 0))) == pytest.approx(three_view_support(exact) / 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trouble", ["one point", "all behind", "NaN"])
def test_a_degenerate_model_is_not_good(trouble):
    truth = observe(lens(), wander(3))
    model = {
        "one point": keeping(truth, truth.observations.track == 0),
        "all behind": replace(truth, points=-truth.points),
        "NaN": replace(truth, points=truth.points * np.nan),
    }[trouble]
    assert judge(model, all_matches(truth)).verdict != "good"


@pytest.mark.parametrize(("across", "weak"), [(4, True), (30, False)])
def test_a_scale_that_a_few_points_pass_across_one_photo_is_doubted(across, weak):
    assert ("weak_link" in codes(hinged(across))) == weak


def test_a_zoom_is_doubted_while_moving_straight_ahead_and_not_while_turning():
    zooming = photos_with([lens(focal=900), lens(focal=1100)], np.arange(10) // 5)
    ahead = looking(np.outer(np.arange(10), (0, 0.2, 0)), (0, 1, 0))
    assert codes(observe(zooming, ahead, per_photo=150)) == ["uncertain_lens"]
    assert codes(observe(zooming)) == []
