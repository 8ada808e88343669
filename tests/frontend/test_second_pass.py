import numpy as np
import pytest

from resfm_cli.frontend.second_pass import _joined


def test_old_keypoints_keep_their_numbers_even_where_two_share_a_place():
    old = np.float32([[5, 1], [2, 2], [2, 2], [9, 9]])
    new = np.float32([[1, 5], [2, 2], [2, 2], [2, 2], [5, 1]])
    both, number = _joined(old, new)
    assert number.tolist() == [4, 1, 2, 5, 0]
    assert both.tolist() == [*old.tolist(), [1, 5], [2, 2]]


@pytest.mark.parametrize(("old", "new"), [(0, 3), (3, 0), (0, 0)])
def test_either_pass_may_have_found_no_keypoint(old, new):
    xy = np.float32([[1, 2], [3, 4], [5, 6]])
    both, number = _joined(xy[:old], xy[:new])
    assert both.tolist() == xy[: old + new].tolist() and number.tolist() == list(range(new))
