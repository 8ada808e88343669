from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from resfm_cli.context.options import Options
from resfm_cli.mapper import retries
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.verdict.judgement import Judgement
from tests.support.stage_scenes import all_matches, generated, with_focals


def best_of(monkeypatch, outcomes, start=1.0, retry=True):
    """Which try wins, and the groups that were tried, when the tries end in these verdicts and matches."""
    truth, tried = generated().truth, []

    def solve(mapper, group):
        verdict, explained = outcomes[min(len(tried), len(outcomes) - 1)]
        tried.append(group)
        judgement = Judgement(verdict, [], explained)
        return SimpleNamespace(number=len(tried), model=truth, images=np.arange(10), judgement=judgement)

    monkeypatch.setattr(GlobalMapper, "solve", solve)
    group = MatchedPhotos(with_focals(truth.photo_set, start, "pairs"), all_matches(truth), None)
    return retries.best_solution(group, GlobalMapper(replace(Options(), retry=retry), None), []).number, tried


@pytest.mark.parametrize(
    ("outcomes", "winner"),
    [
        ([("good", 100), ("good", 200)], 1),
        ([("doubtful", 100), ("good", 95)], 2),
        ([("doubtful", 100), ("good", 50)], 1),
        ([("failed", 100), ("doubtful", 50)], 2),
        ([("doubtful", 100), ("failed", 200), ("doubtful", 120)], 3),
    ],
)
def test_a_doubtful_scene_is_tried_again_and_the_best_is_kept(monkeypatch, outcomes, winner):
    assert best_of(monkeypatch, outcomes)[0] == winner


def test_retries_can_be_turned_off(monkeypatch):
    assert len(best_of(monkeypatch, [("doubtful", 100), ("good", 100)], retry=False)[1]) == 1


def test_the_second_try_starts_from_the_focal_length_that_the_first_found(monkeypatch):
    _, (first, second) = best_of(monkeypatch, [("doubtful", 100), ("good", 100)], start=2.0)
    assert second.photo_set.focal_px == pytest.approx(first.photo_set.focal_px / 2)
