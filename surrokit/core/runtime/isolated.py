"""Calling native code that may abort, in a process of its own that stays for the next call.

That process imports this module, so it must stay light.
"""

import os
import signal
import sys
from collections.abc import Callable
from functools import cache
from multiprocessing import current_process
from multiprocessing.util import Finalize
from typing import TypeVar

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

Result = TypeVar("Result")


class AbortedError(RuntimeError):
    """The process could not start, or died."""


def run_isolated(call: Callable[[], Result]) -> Result:
    """What `call` returns or raises in the other process. It must be fit to pickle."""
    if current_process().daemon:
        raise AbortedError("no process could be started from a daemon, such as a Pool's worker")
    try:
        future = _executor(os.getpid()).submit(call)
    except BrokenProcessPool:  # it died in an earlier call, or since
        _executor.cache_clear()
        return run_isolated(call)
    except OSError as error:
        _executor.cache_clear()
        raise AbortedError(f"no process could be started: {error}") from error
    try:
        return future.result()
    except BrokenProcessPool as error:
        raise AbortedError("its process died, most likely for lack of memory") from error


@cache
def _executor(owner: int) -> ProcessPoolExecutor:
    """An executor that neither a fork of this process nor the user's joblib work shares."""
    executor = ProcessPoolExecutor(1, initializer=_prepare_process)
    # Or a process of the user's that drew a chart would wait for this one for ever, as it ends.
    Finalize(None, executor.shutdown, exitpriority=100)
    return executor


def _prepare_process() -> None:
    """Ignore an interrupt that is meant for a fit, and abort without a trace or a core dump."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
