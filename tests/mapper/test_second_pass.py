"""Which generous pairs are admitted, and what becomes of the verdict."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from resfm_cli.context.options import Options
from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.mapper.admission import with_admitted
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.second_pass import better_mapping, despite, weak_parts
from resfm_cli.mapper.solution import Mapping, Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.reasons import Reason
from resfm_cli.verdict.judgement import Judgement
from tests.support.lens_scenes import lens, observe
from tests.support.stage_scenes import all_matches, perturbed

pytestmark = pytest.mark.usefixtures("one_blas_thread")

MAPPER = GlobalMapper(Options(), None)


@cache
def truth():
    return observe(lens())


def scene(keep=lambda pair: True):
    matches = all_matches(truth())
    return MatchedPhotos(truth().photo_set, Matches(matches.keypoints, [*filter(keep, matches.pairs)]), None)


def mapping(images=range(10), *codes, poses=None, explained=1.0):
    images, seen = np.array(images), truth().observations
    seen = seen.take(np.isin(seen.image, images))
    model = replace(
        truth(),
        photo_set=truth().photo_set.subset(images),
        poses=(truth().poses if poses is None else poses).take(images),
        observations=replace(seen, image=np.searchsorted(images, seen.image)),
    )
    reasons = [Reason(code, "", "") for code in codes]
    judgement = Judgement("doubtful" if codes else "good", reasons, 100, explained)
    return Mapping([Solution(model, images, judgement, None)], np.zeros(0, int), [])


def said(found):
    judgement = found.solutions[0].judgement
    return judgement.verdict, [reason.code for reason in judgement.reasons]


def is_admitted(first, tentative):
    """The pair of photos 8 and 9, which the first pass missed."""
    before = scene(lambda pair: pair[:2] != (8, 9))
    after = with_admitted(before, scene().matches, {(8, 9)} if tentative else set(), first, MAPPER)
    return [8, 9] in after.matches.edges.tolist()


def test_a_tentative_pair_needs_a_model_that_holds_both_photos():
    assert is_admitted(mapping(), tentative=True)
    assert not is_admitted(mapping(range(9)), tentative=True)
    assert is_admitted(mapping(range(9)), tentative=False)


@pytest.mark.parametrize("tentative", [False, True])
def test_a_new_pair_against_the_models_rotations_is_refused(tentative):
    rotation = truth().poses.rotation.copy()
    rotation[9] = from_rotation_vector(np.radians([0, 0, 20.0])) @ rotation[9]
    assert not is_admitted(mapping(poses=Poses.from_centres(rotation, truth().poses.centres)), tentative)


def test_more_matches_are_wanted_for_lost_photos_and_loose_models_only():
    assert weak_parts(scene(), mapping()) is None
    assert weak_parts(scene(), mapping(range(9), "look_alikes")) is None
    assert weak_parts(scene(), mapping(range(9))).tolist() == [0] * 9 + [1]
    assert weak_parts(scene(), mapping(range(10), "scale_jump")).tolist() == list(range(10))


@pytest.mark.parametrize(
    ("code", "stands"), [("contradicted_pairs", True), ("look_alikes", True), ("weak_link", False)]
)
def test_a_folds_doubt_survives_and_a_weak_links_does_not(code, stands):
    better = better_mapping(mapping(), mapping(range(9), code), scene(), MAPPER)
    assert said(better) == (("doubtful", [code]) if stands else ("good", []))


def test_an_unfolded_model_loses_the_folds_doubt():
    folded = mapping(range(9), "contradicted_pairs", poses=perturbed(truth().poses, 20, 0))
    assert said(better_mapping(mapping(), folded, scene(), MAPPER)) == ("good", [])


def test_photos_gained_by_disputed_matches_are_doubted():
    better = better_mapping(mapping(explained=0.95), mapping(range(9)), scene(), MAPPER)
    assert said(better) == ("doubtful", ["contradicted_pairs"])


def test_a_good_model_is_not_given_up_for_another_or_a_doubtful_one():
    for new in (mapping(poses=perturbed(truth().poses, 5, 0)), mapping(range(10), "weak_link")):
        assert better_mapping(new, mapping(range(9)), scene(), MAPPER) is None


@pytest.mark.parametrize(
    ("fragile", "placed", "turn_deg", "codes", "verdict"),
    [
        (True, 10, 40, [], "doubtful"),
        (True, 7, 0, [], "doubtful"),
        (True, 9, 0, [], "good"),
        (True, 7, 40, ["weak_link"], "good"),
        (False, 7, 40, [], "good"),
    ],
)
def test_a_thin_model_is_doubted_if_more_matches_move_or_shed_photos(
    fragile, placed, turn_deg, codes, verdict
):
    (first,) = mapping().solutions
    kept = replace(mapping(), solutions=[replace(first, judgement=replace(first.judgement, fragile=fragile))])
    refused = mapping(range(placed), *codes, poses=perturbed(truth().poses, turn_deg, 0))
    assert said(despite(kept, refused))[0] == verdict


def test_a_doubtful_model_of_far_more_photos_wins_if_it_bears_the_good_one_out():
    assert (
        said(better_mapping(mapping(range(10), "weak_link"), mapping(range(6)), scene(), MAPPER))[0]
        == "doubtful"
    )


def test_a_model_of_photos_that_the_first_pass_never_matched_does_not_win():
    first_pass = scene(lambda pair: pair.second < 4)
    assert better_mapping(mapping(range(4, 10)), mapping(range(4)), first_pass, MAPPER) is None


@pytest.mark.parametrize(("share", "verdict"), [(0.005, "good"), (0.015, "doubtful")])
def test_guided_matches_lift_a_doubt_only_by_a_margin(share, verdict):
    (new,) = mapping().solutions
    sure = replace(new.judgement, uncertainty=Uncertainty(*np.full((4, 10), share)))
    generous = replace(mapping(), solutions=[replace(new, judgement=sure)])
    assert (
        said(better_mapping(generous, mapping(range(10), "uncertain_poses"), scene(), MAPPER))[0] == verdict
    )


@pytest.mark.parametrize(
    ("photos", "moved", "reasons"),
    [(10, 0, []), (10, 1, ["solutions_disagree"]), (9, 0, []), (9, 3, ["solutions_disagree"])],
)
def test_a_weak_link_is_mended_only_if_the_photos_stay_where_they_were(photos, moved, reasons):
    weak = mapping(range(photos), "weak_link", poses=perturbed(truth().poses, 0, moved))
    assert said(better_mapping(mapping(), weak, scene(), MAPPER))[1] == reasons


def test_an_unplaced_photo_gets_no_pair_that_turns_it_otherwise_than_its_strongest_do():
    """Photo 9's pair with photo 0 is really one with photo 3, as if the two looked alike."""
    true = scene().matches
    twin = next(pair for pair in true.pairs if pair[:2] == (3, 9)).keypoints[::2]
    keypoints = [np.vstack([true.keypoints[0], true.keypoints[3]]), *true.keypoints[1:]]
    false = PairMatches(0, 9, twin + np.array([len(true.keypoints[0]), 0]))
    generous = Matches(keypoints, [false if pair[:2] == (0, 9) else pair for pair in true.pairs])
    after = with_admitted(scene(lambda pair: pair.second != 9), generous, set(), mapping(range(9)), MAPPER)
    partners = {pair.first for pair in after.matches.pairs if pair.second == 9}
    assert 0 not in partners and {7, 8} <= partners


@pytest.mark.parametrize(
    ("points_across", "bridges", "half_false", "admitted"),
    [
        (10, [(4, 6), (5, 6)], False, True),
        (10, [(4, 6), (5, 6)], True, False),
        (10, [(5, 6)], False, False),
        (10_000, [(4, 6), (5, 6)], False, False),
    ],
)
def test_two_pairs_that_agree_overrule_a_model_only_across_a_weak_link(
    points_across, bridges, half_false, admitted
):
    """The last four photos have swung by 25°."""
    rotation = truth().poses.rotation.copy()
    rotation[6:] = rotation[6:] @ from_rotation_vector(np.radians([0, 25.0, 0]))
    first = mapping(poses=Poses.from_centres(rotation, truth().poses.centres))
    (solution,), seen = first.solutions, truth().observations
    kept = (seen.track < points_across) | ((seen.image >= 6) == (seen.track % 2 == 0))
    swung = replace(solution, model=replace(solution.model, observations=seen.take(kept)))

    def within_a_side(pair):
        return (pair.first >= 6) == (pair.second >= 6)

    generous = scene(lambda pair: within_a_side(pair) or pair[:2] in bridges).matches
    for pair in generous.pairs:
        if half_false and not within_a_side(pair):
            pair.keypoints[::2, 1] = np.roll(pair.keypoints[::2, 1], 1)
    after = with_admitted(scene(within_a_side), generous, set(), replace(first, solutions=[swung]), MAPPER)
    assert [pair[:2] for pair in after.matches.pairs if not within_a_side(pair)] == bridges * admitted
