"""What other solutions of one scene add to a verdict."""

from dataclasses import replace

from resfm_cli.scene.reasons import Reason
from resfm_cli.verdict.agreement import unconfirmed
from resfm_cli.verdict.judgement import Judgement, with_doubts_of
from tests.support.stage_scenes import generated, perturbed

GOOD = Judgement("good", [])
FOLDED = Judgement("doubtful", [Reason("contradicted_pairs", "Torn.", "Look.")])
LOOSE = Judgement("doubtful", [Reason("weak_link", "Thin.", "Add.")])


def test_a_sign_of_a_fold_outlasts_one_lucky_try():
    assert with_doubts_of(GOOD, [FOLDED, FOLDED, GOOD]) == FOLDED
    assert with_doubts_of(FOLDED, [FOLDED]) == FOLDED


def test_an_unlucky_try_or_a_looser_one_leaves_a_model_good():
    assert with_doubts_of(GOOD, [FOLDED, GOOD, GOOD]) == with_doubts_of(GOOD, [LOOSE]) == GOOD


def test_only_a_like_model_confirms():
    truth = generated().truth
    near, far = (replace(truth, poses=perturbed(truth.poses, degrees, 0.001)) for degrees in (0.1, 5))
    assert unconfirmed(truth, [far, near]) is None
    assert unconfirmed(truth, [far, far]).reason.code == "solutions_disagree"
