import warnings

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import surrokit as sk
from surrokit.core.runtime.extras import ignore_warnings
from surrokit.core.runtime.progress import threads_for


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_small_work_gets_one_thread_and_the_users_setting_comes_back():
    with threadpool_limits(2, "blas"):
        with threads_for(10**6, 1000):
            assert threads() == {2}
        first, second = threads_for(100, 5), threads_for(100, 5)
        first.__enter__(), second.__enter__()  # as two fits in two threads would
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        with pytest.raises(ZeroDivisionError), threads_for(100, 5):
            raise ZeroDivisionError
        assert threads() == {2}


def test_a_small_fit_runs_on_one_thread():
    panel, seen = sk.datasets.dynamic_panel(200, 2), set()
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    with threadpool_limits(2, "blas"), sk.monitor(progress=lambda *_: seen.update(threads())):
        sk.dynamic_effects(panel.data, **roles)
    assert seen == {1}


@pytest.mark.filterwarnings("error")
def test_blocks_that_overlap_stay_silent_and_leave_the_filters_as_they_were():
    before = list(warnings.filters)
    first, second = ignore_warnings(UserWarning), ignore_warnings(UserWarning)
    first.__enter__(), second.__enter__()  # as two fits in two threads would
    first.__exit__(None, None, None)
    warnings.warn("needless", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before
