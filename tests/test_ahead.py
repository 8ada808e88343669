import threading
from contextlib import closing

import pytest

from resfm_cli.scene.ahead import Ahead


def test_a_planned_call_runs_once_on_another_thread_after_it_is_begun():
    calls, made = [], threading.Event()

    def double(number):
        calls.append((number, threading.current_thread() is threading.main_thread()))
        made.set()
        return 2 * number

    with closing(Ahead(1)) as ahead:
        ahead.plan(double, 4)
        assert not calls
        ahead.begin()
        assert made.wait(60)
        assert (ahead.call(double, 4), ahead.call(double, 5)) == (8, 10)
    assert calls == [(4, False), (5, True)]


def test_a_call_that_still_waits_its_turn_is_made_at_once():
    release = threading.Event()
    with closing(Ahead(1)) as ahead:
        ahead.plan(release.wait, 60)
        ahead.begin()
        ahead.plan(threading.get_ident)
        ahead.begin()
        assert ahead.call(threading.get_ident) == threading.get_ident()
        release.set()


@pytest.mark.parametrize("threads", [0, 1])
def test_an_error_reaches_the_caller(threads):
    with closing(Ahead(threads)) as ahead:
        ahead.plan(int, "one")
        ahead.begin()
        with pytest.raises(ValueError, match="one"):
            ahead.call(int, "one")
