import threading

import pytest

from resfm_cli.util.parallel import on_spare_cores, spare_cores


def test_helpers_work_beside_the_caller_and_results_keep_their_order():
    meeting = threading.Barrier(3, timeout=20)

    def task(number):
        meeting.wait()
        return number

    with spare_cores(2):
        assert on_spare_cores(task, range(9)) == list(range(9))


def test_a_task_that_asks_for_cores_runs_its_own_tasks_itself():
    def task(_):
        return set(on_spare_cores(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}

    with spare_cores(2):
        assert all(on_spare_cores(task, range(6)))


@pytest.mark.parametrize("helpers", [0, 3])
def test_a_failure_reaches_the_caller(helpers):
    with spare_cores(helpers), pytest.raises(ZeroDivisionError):
        on_spare_cores(lambda number: 1 / (number - 5), range(9))
