import numpy as np
import pytest

from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.verdict.pairs import contradictions, unsupported_photos
from tests.support.output_scenes import model_of, ring

PHOTOS = 40
EDGES = [(first, second) for second in range(PHOTOS) for first in range(max(second - 5, 0), second)]
TEAR = [(19, 21), (18, 21), (17, 22)]


def matches_of(edges, counts):
    pairs = [PairMatches(*edge, np.zeros((each, 2), int)) for edge, each in zip(edges, counts, strict=True)]
    return Matches([], pairs)


def doubt_of(false_pairs, area, count):
    contradicted = np.array([edge in false_pairs for edge in EDGES])
    matches, coverage = matches_of(EDGES, np.where(contradicted, count, 300)), np.where(contradicted, area, 1)
    model, tree = model_of(ring(PHOTOS), np.zeros((1, 3))), np.flatnonzero(~contradicted)[: PHOTOS - 1]
    found = contradictions(model, matches, contradicted, tree, coverage, outvoted=np.zeros(0, int))
    return found and (found.verdict, found.reason.code)


@pytest.mark.parametrize(
    ("torn", "area", "count", "doubted"),
    [(3, 0.9, 200, True), (2, 0.9, 200, False), (3, 0.4, 200, False), (3, 0.9, 50, False)],
)
def test_a_few_contradicted_pairs_are_a_tear_if_they_are_wide_and_strong(torn, area, count, doubted):
    """They are too small a share to count, and none is on the tree of the strongest pairs."""
    assert doubt_of(TEAR[:torn], area, count) == (("doubtful", "contradicted_pairs") if doubted else None)


@pytest.mark.parametrize(("area", "doubted"), [(0.9, True), (0.4, False)])
def test_one_wide_pair_is_a_tear_if_its_photos_follow_one_another(area, doubted):
    assert bool(doubt_of([(19, 20)], area, 200)) == doubted


@pytest.mark.parametrize(("steps", "area", "doubted"), [((4, 5), 0.27, False), ((5,), 0.72, True)])
def test_of_equal_contradicted_areas_that_in_narrow_pairs_counts_for_less(steps, area, doubted):
    false_pairs = [(first, second) for first, second in EDGES if second - first in steps]
    false_area = area * len(false_pairs)
    assert false_area / (false_area + len(EDGES) - len(false_pairs)) == pytest.approx(0.144, abs=0.002)
    assert doubt_of(false_pairs, area, 200) == (("doubtful", "contradicted_pairs") if doubted else None)


@pytest.mark.parametrize(
    ("typical_px", "last_px", "doubted"),
    [(0.4, (2.1, 3.0), True), (0.4, (2.1, 0.5), False), (0.2, (1.2, 1.2), False), (1.0, (2.1, 3.0), False)],
)
def test_a_photo_that_fits_none_of_its_pairs_as_others_do_is_named(typical_px, last_px, doubted):
    edges = [(image, image + 1) for image in range(11)] + [(9, 11)]
    model, errors_px = model_of(ring(12), np.zeros((1, 3))), np.array([typical_px] * 10 + [*last_px])
    found = unsupported_photos(model, matches_of(edges, [300] * 12), errors_px)
    assert bool(found) == doubted
    assert not found or (
        found.reason.code == "weak_link" and model.photo_set.names[11] in found.reason.message
    )
