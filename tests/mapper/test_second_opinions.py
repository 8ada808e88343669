"""The choice among solutions, with the solvers replaced by their outcomes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from resfm_cli.context.options import Options
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.second_opinions import best_solution
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.verdict.judgement import Judgement
from tests.support.lens_scenes import lens, observe
from tests.support.stage_scenes import all_matches, perturbed, with_focals


@cache
def truth():
    return observe(lens())


def outcome(verdict, support, degrees=0, explained=1.0, fragile=False):
    model = replace(truth(), poses=perturbed(truth().poses, degrees, 0))
    return Solution(model, np.arange(10), Judgement(verdict, [], support, explained, fragile), None)


@pytest.fixture
def choose(monkeypatch):
    def run(outcomes, start=1.0, source="pairs", retry=True):
        """The winner, which has its try's number for a classification; each try's photos; and the notes."""
        tried, notes = [], []

        def solve(mapper, photos, *_):
            tried.append(photos)
            found = outcomes[len(tried) - 1] if len(tried) <= len(outcomes) else None
            return found and replace(found, classification=len(tried))

        monkeypatch.setattr(GlobalMapper, "solve", solve)
        monkeypatch.setattr(GlobalMapper, "solve_incrementally", solve)
        photos = MatchedPhotos(with_focals(truth().photo_set, start, source), all_matches(truth()), None)
        return best_solution(photos, GlobalMapper(replace(Options(), retry=retry), None), notes), tried, notes

    return run


@pytest.mark.parametrize(
    ("outcomes", "winner"),
    [
        ([("good", 100), ("good", 200)], 1),
        ([("doubtful", 100), ("good", 95)], 2),
        ([("doubtful", 100), ("good", 50)], 1),
        ([("failed", 100), ("doubtful", 50)], 2),
        ([("doubtful", 100), ("doubtful", 100.5)], 1),
        ([("doubtful", 100), ("failed", 200), ("doubtful", 120)], 3),
    ],
)
def test_a_doubtful_scene_is_tried_again_and_the_best_is_kept(choose, outcomes, winner):
    best, _, notes = choose([outcome(*each) for each in outcomes])
    assert best.classification == winner and len(notes) == (winner > 1)


@pytest.mark.parametrize(("doubt", "tries"), [({}, 1), ({"explained": 0.9}, 3), ({"fragile": True}, 3)])
def test_a_good_model_is_checked_only_for_a_reason_and_until_it_is_confirmed(choose, doubt, tries):
    best, tried, _ = choose([outcome("good", 100, **doubt)] * 9)
    assert len(tried) == tries and best.judgement.verdict == "good"


def test_retries_can_be_turned_off(choose):
    assert len(choose([outcome("doubtful", 100), outcome("good", 100)], retry=False)[1]) == 1


def test_the_second_try_starts_from_the_focal_length_that_the_first_found(choose):
    first, second, *_ = choose([outcome("doubtful", 100), outcome("good", 100)], start=2.0)[1]
    assert second.photo_set.focal_px == pytest.approx(first.photo_set.focal_px / 2)


@pytest.mark.parametrize(("source", "varied"), [("pairs", True), ("flag", False), ("intrinsics", False)])
def test_other_focal_lengths_are_tried_unless_the_user_gave_one(choose, source, varied):
    tried = choose([outcome("doubtful", 100)], source=source)[1]
    assert {round(each.photo_set.focal_px[0]) for each in tried} == (
        {1000, 720, 1440, 2880} if varied else {1000}
    )


@pytest.mark.parametrize(("support", "codes"), [(99, ["solutions_disagree"]), (80, [])])
def test_another_model_that_fits_as_well_is_a_doubt(choose, support, codes):
    judgement = choose([outcome("good", 100, fragile=True), outcome("good", support, degrees=5)])[0].judgement
    assert [reason.code for reason in judgement.reasons] == codes
    assert judgement.verdict == ("doubtful" if codes else "good")


def test_a_later_way_may_be_the_first_to_give_a_model(choose):
    assert choose([])[0] is None
    assert choose([None, None, outcome("good", 100)])[0].classification == 3
