import numpy as np
import pytest

from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.verdict.pairs import contradictions
from tests.support.output_scenes import model_of, ring

PHOTOS = 40
TEAR = [(19, 20), (18, 21), (17, 22)]


@pytest.mark.parametrize(
    ("torn", "area", "count", "doubted"),
    [(3, 0.9, 200, True), (2, 0.9, 200, False), (3, 0.4, 200, False), (3, 0.9, 50, False)],
)
def test_a_few_contradicted_pairs_are_a_tear_if_they_are_wide_and_strong(torn, area, count, doubted):
    """They are too small a share to count, and none is on the tree of the strongest pairs."""
    edges = [(first, second) for second in range(PHOTOS) for first in range(max(second - 5, 0), second)]
    contradicted = np.array([edge in TEAR[:torn] for edge in edges])
    counts = np.where(contradicted, count, 300)
    pairs = [PairMatches(*edge, np.zeros((each, 2), int)) for edge, each in zip(edges, counts, strict=True)]
    model, tree = model_of(ring(PHOTOS), np.zeros((1, 3))), np.flatnonzero(~contradicted)[: PHOTOS - 1]
    found = contradictions(model, Matches([], pairs), contradicted, tree, np.where(contradicted, area, 1))
    assert (found and (found[0], found[1].code)) == (("doubtful", "contradicted_pairs") if doubted else None)
