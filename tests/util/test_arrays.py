import numpy as np
import pytest

from resfm_cli.util.arrays import rank_within, smallest_within


@pytest.mark.parametrize("count", [1, 7, 400, 20_000])
def test_the_smallest_of_each_group_are_those_of_the_lowest_ranks(count):
    rng = np.random.default_rng(count)
    group = 2 * rng.geometric(0.4, 20_000)  # Some are empty, some large and some tiny.
    key = 1.0 + rng.permutation(len(group))
    assert np.array_equal(smallest_within(group, key, count), rank_within(group, key) < count)
