import threading
import weakref

import numpy as np
import pytest

from resfm_cli.util.parallel import on_spare_cores, side_by_side, spare_cores


def test_helpers_work_beside_the_caller_and_results_keep_their_order():
    meeting = threading.Barrier(3, timeout=20)

    def task(number):
        meeting.wait()
        return number

    with spare_cores(2):
        assert on_spare_cores(task, range(9)) == list(range(9))


@pytest.mark.parametrize("place", [0, 1])
def test_a_long_task_gets_the_helpers_that_have_run_out_of_work(place):
    meeting = threading.Barrier(3, timeout=20)
    calls = [list, list]
    calls.insert(place, lambda: on_spare_cores(lambda _: meeting.wait(), range(3)))
    with spare_cores(3):
        assert sorted(side_by_side(*calls)[place]) == [0, 1, 2]


def test_tasks_within_tasks_end_however_few_the_helpers():
    def leaves(depth):
        return sum(on_spare_cores(leaves, [depth - 1] * 3)) if depth else 1

    with spare_cores(1):
        assert leaves(5) == 3**5


def test_what_a_call_used_is_freed_while_the_helpers_are_still_busy():
    meeting = threading.Barrier(2, timeout=20)

    def task(_):
        meeting.wait()
        table = np.ones(4)
        arrays = [weakref.ref(each) for each in (table, *on_spare_cores(table.repeat, [1, 2]))]
        del table
        freed = [each() is None for each in arrays]
        meeting.wait()
        return freed

    with spare_cores(1):
        assert on_spare_cores(task, range(2)) == [[True] * 3] * 2


@pytest.mark.parametrize("helpers", [0, 3])
def test_a_failure_reaches_the_caller(helpers):
    with spare_cores(helpers), pytest.raises(ZeroDivisionError):
        on_spare_cores(lambda number: 1 / (number - 5), range(9))
