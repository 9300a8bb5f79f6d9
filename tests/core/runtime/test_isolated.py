import multiprocessing
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import psutil
import pytest

from surrokit.core.runtime.isolated import AbortedError, run_isolated


def test_one_other_process_answers_every_call():
    other = run_isolated(os.getpid)
    with pytest.raises(ValueError, match="invalid literal"):
        run_isolated(partial(int, "x"))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run_isolated, [partial(abs, -n) for n in range(20)])) == [*range(20)]
    assert run_isolated(os.getpid) == other != os.getpid()


def test_an_abort_is_a_quiet_error_and_the_next_call_works(capfd):
    for _ in range(2):
        with pytest.raises(AbortedError, match="died"):
            run_isolated(os.abort)
    assert run_isolated(partial(abs, -1)) == 1
    assert not capfd.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="there a signal ends any process")
def test_an_interrupt_that_is_meant_for_a_fit_leaves_the_process_alive():
    other = run_isolated(os.getpid)
    psutil.Process(other).send_signal(signal.SIGINT)
    assert run_isolated(os.getpid) == other


@pytest.mark.slow
def test_the_users_parallel_work_has_other_processes():
    other = run_isolated(os.getpid)
    assert other not in joblib.Parallel(2)(joblib.delayed(os.getpid)() for _ in range(4))
    assert run_isolated(os.getpid) == other


@pytest.mark.slow
def test_a_daemon_process_is_told_that_it_can_start_none():
    pool = multiprocessing.get_context("spawn").Pool(1)
    with pool, pytest.raises(AbortedError, match="no process could be started"):
        pool.apply(run_isolated, [os.getpid])


@pytest.mark.slow
def test_a_process_of_the_users_still_ends():
    child = multiprocessing.get_context("spawn").Process(target=run_isolated, args=[os.getpid])
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
