"""Progress bars, and the one way that work is spread over workers and threads."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial
from typing import TypeVar

import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which must be found too)
from threadpoolctl import ThreadpoolController

from surrokit.core.runtime.cautions import on_step

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 1.5
MOST_THREADS = 8
# Held for all work on a GPU, because Apple's MPS aborts the process when threads share it.
GPU_LOCK = threading.RLock()


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Iterate, with a bar once the work has taken long enough to deserve one."""
    total = len(items) if isinstance(items, Sized) else total
    if (listener := on_step.get()) is not None:
        listener(description, 0, total or 0)
        for done, item in enumerate(items, 1):
            yield item
            listener(description, done, total or 0)
        return
    # In a notebook even a hidden bar is ten widgets, which stay open. So quick work makes none.
    rest, quiet_until = iter(items), time.monotonic() + _QUIET_SECONDS
    for done, item in enumerate(rest, 1):
        yield item
        if time.monotonic() > quiet_until:
            from tqdm.auto import tqdm

            with tqdm(rest, description, total, leave=False, mininterval=0.5, initial=done) as bar:
                yield from bar
            return


def run_all(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    threads: int = 1,
    on_gpu: bool = False,
) -> Iterator[Result]:
    """`task` of each item, in order, by the workers that `joblib.parallel_config` has set.

    Without such a setting it uses `threads`: one by default, because BLAS, torch and the forests
    already use every core. Tasks `on_gpu` run one at a time in each process.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    if on_gpu:
        task, threads = partial(_alone, task), 1
    if effective_n_jobs(None) == 1:
        return in_threads(task, items, description, threads)
    # In rounds, so that progress shows and an interruption leaves no work running behind it.
    size = 4 * effective_n_jobs(None)

    def results() -> Iterator[Result]:
        for start in range(0, len(items), size):
            # Bound to the task, an item is sent again if its worker is lost. As an argument, Dask
            # would keep the only copy on that worker.
            calls = (delayed(partial(task, item))() for item in items[start : start + size])
            yield from Parallel(prefer="threads")(calls)

    return progress(results(), description, len(items))


def _alone(task: Callable[[Item], Result], item: Item) -> Result:
    with GPU_LOCK:
        return task(item)


def in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], description: str, threads: int = 0
) -> Iterator[Result]:
    """`task` of each item, in order, in this process, whatever joblib has been told.

    There is a thread for each core unless you say otherwise, and they run only a little ahead.
    """
    from joblib import cpu_count

    threads = threads or min(cpu_count(), MOST_THREADS)

    def results() -> Iterator[Result]:
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[Result]] = deque()
            try:
                for item in items:
                    waiting.append(pool.submit(copy_context().run, task, item))
                    if len(waiting) > 2 * threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    serial = min(threads, len(items)) <= 1
    return progress(map(task, items) if serial else results(), description, len(items))


# Multiplications in a Gram matrix. One thread does this many in about a tenth of a second.
_SMALL = 2e9

# The limit belongs to the process, so the last of the fits that overlap in time lifts it.
_lock, _limit, _holders = threading.Lock(), ExitStack(), [0]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(rows: int, columns: int) -> Iterator[None]:
    """Hold BLAS to one thread for work on a matrix of this shape, unless it is a large one."""
    if rows * columns**2 > _SMALL:
        yield
        return
    with _lock:
        if not _holders[0]:
            _limit.enter_context(_blas().limit(limits=1))
        _holders[0] += 1
    try:
        yield
    finally:
        with _lock:
            _holders[0] -= 1
            if not _holders[0]:
                _limit.close()
