import numpy as np

from resfm_cli.scene.matches import Matches, PairMatches


def test_a_sample_is_spread_over_each_pair_that_is_asked_for():
    keypoints = [np.column_stack([np.full(9, image), np.arange(9)]).astype(np.float32) for image in range(3)]
    rows = np.column_stack([np.arange(9), 8 - np.arange(9)])
    pairs = [PairMatches(0, 1, rows), PairMatches(0, 2, rows[:1]), PairMatches(1, 2, rows[:2])]
    pair, here, there = Matches(keypoints, pairs).sampled(np.array([2, 0]), 3)
    assert pair.tolist() == [2, 2, 0, 0, 0]
    assert here.tolist() == [[1, 0], [1, 1], [0, 0], [0, 3], [0, 6]]
    assert there.tolist() == [[2, 8], [2, 7], [1, 8], [1, 5], [1, 2]]
