"""Work on threads overlaps with the caller's, and never outlives the call."""

import threading

import pytest

from lshindex.threads import in_order, meanwhile

PATIENCE = 60
"""In seconds. Only a failure waits so long."""


def test_threads_work_ahead_of_a_busy_consumer_as_far_as_they_may():
    reached, taken = threading.Event(), []
    tasks = (taken.append(task) or task for task in range(100))
    with in_order(lambda task: task == 21 and reached.set(), tasks, 2, ahead=20) as results:
        next(results), next(results)
        assert reached.wait(PATIENCE)
        assert taken[-1] == 21


def test_the_background_runs_while_the_caller_runs_the_foreground():
    both, threads = threading.Barrier(2, timeout=PATIENCE), []
    background = meanwhile(
        lambda: (both.wait(), threading.get_ident())[1], lambda: (both.wait(), threads.append(threading.get_ident())), 2
    )
    assert threads == [threading.get_ident()] != [background]


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_on_either_side_is_raised(workers):
    with pytest.raises(ZeroDivisionError):
        meanwhile(lambda: 1 / 0, list, workers)
    with pytest.raises(ZeroDivisionError):
        meanwhile(list, lambda: 1 / 0, workers)
