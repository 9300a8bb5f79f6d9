"""Fits in the background, with progress and Cancel. Only the latest one can ever deliver."""

import contextvars
import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import ipywidgets as widgets
import traitlets

import surrokit as sk
from surrokit_widgets.view import View, paragraph

Result = TypeVar("Result")
_Job = tuple[Callable[[], None], threading.Event]


class _StoppedError(Exception):
    pass


class _Worker(threading.Thread):
    """A thread that waits for the next job. The allocator keeps what each thread has freed, so a
    new thread for every job would make the kernel grow."""

    _idle: "queue.LifoQueue[_Worker]" = queue.LifoQueue()

    def __init__(self) -> None:
        super().__init__(daemon=True)  # a long fit must not hold up the kernel's shutdown
        self._inbox: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self.start()

    @classmethod
    def give(cls, work: Callable[[], None]) -> threading.Event:
        """Never waits for another job. The event is set when this one has ended."""
        try:
            worker = cls._idle.get_nowait()
        except queue.Empty:
            worker = cls()
        worker.name = "surrokit-fit"
        worker._inbox.put((work, ended := threading.Event()))
        return ended

    def run(self) -> None:
        while True:
            work, ended = self._inbox.get()
            try:
                work()
                del work  # or an idle thread would keep its last view alive
                self.name = "surrokit-idle"
                self._idle.put(self)
            finally:
                ended.set()


class Runner(traitlets.HasTraits):
    """The state alone. A fit stops at its next step once it is cancelled or superseded."""

    running = traitlets.Bool(False)
    step = traitlets.Tuple(default_value=("", 0.0))  # what it is doing, and the share done

    def __init__(self, lock: "threading.RLock") -> None:
        super().__init__()
        self._lock = lock
        self._current: threading.Event | None = None
        self._ends: list[threading.Event] = []

    def start(
        self,
        fit: Callable[[], Result],
        done: Callable[[Result], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        with self._lock:
            self._stop()
            self._current = stop = threading.Event()
            self.step, self.running = ("Starting", 0.0), True
            # ipykernel 7.0 sends a widget's update only from a context that knows the cell.
            work = partial(contextvars.copy_context().run, self._run, fit, done, on_failure, stop)
            self._ends = [*(end for end in self._ends if not end.is_set()), _Worker.give(work)]

    def cancel(self) -> None:
        with self._lock:
            self._stop()
            self.running = False

    def wait(self, seconds: float | None = None) -> None:
        for end in self._ends:
            end.wait(seconds)

    def _stop(self) -> None:
        if self._current is not None:
            self._current.set()

    def _run(
        self,
        fit: Callable[[], Result],
        done: Callable[[Result], None],
        on_failure: Callable[[Exception], None],
        stop: threading.Event,
    ) -> None:
        def on_step(description: str, count: int, total: int) -> None:
            with self._lock:
                if stop.is_set():
                    raise _StoppedError
                self.step = description, round(count / max(total, 1), 2)

        with sk.monitor(progress=on_step, warning=lambda _: None):
            try:
                result = fit()
                with self._lock:
                    if not stop.is_set():
                        done(result)
            except Exception as error:  # noqa: BLE001 - a thread's traceback would reach nobody
                with self._lock:
                    if not stop.is_set():
                        on_failure(error)
        with self._lock:
            if not stop.is_set():
                self.running = False


class BackgroundView(View):
    """A view whose `controls` refit it in the background. `running` is true meanwhile."""

    running = traitlets.Bool(False)
    controls: dict[str, Any]

    def __init__(self, result: sk.Estimate | None, *kinds: type) -> None:
        super().__init__(result, *kinds)
        # One lock for both, so that a fit which is just finishing and a click cannot wait on each
        # other.
        self._runner = Runner(self._lock)
        self._bar = widgets.FloatProgress(max=1, layout={"width": "110px"})
        self._doing = widgets.HTML()
        button = widgets.Button(description="Cancel", layout={"width": "80px"})
        button.on_click(lambda _: self.cancel())
        # It takes up its room even while idle, so that nothing below it jumps.
        self._progress = widgets.HBox(
            [button, self._bar, self._doing],
            layout={"visibility": "hidden", "align_items": "center"},
        )
        self._runner.observe(self._show_progress, ["running", "step"])

    def cancel(self) -> None:
        """Stop the refit at its next step, and put the controls back."""
        self._runner.cancel()
        with self._reacting():
            self._restore()

    def wait(self, seconds: float | None = None) -> None:
        """Return once the refit has ended.

        Parameters
        ----------
        seconds : float, optional
            The longest time to wait. By default there is no limit.
        """
        self._runner.wait(seconds)

    def close(self) -> None:
        if hasattr(self, "_runner"):
            self._runner.cancel()
            self._runner.unobserve_all()
        super().close()

    def _refit(self) -> None:
        raise NotImplementedError

    def _value_in_force(self, name: str) -> Any:
        """The value that this control had for the result in view."""
        raise NotImplementedError

    def _refit_on_change(self) -> None:
        for control in self.controls.values():
            self._on(control, "value", self._refit)

    def _start(self, fit: Callable[[], Result], show: Callable[[Result], None]) -> None:
        def done(result: Result) -> None:
            with self._reacting():
                show(result)

        def on_failure(error: Exception) -> None:
            with self._reacting():
                self._restore()
                raise error

        self._runner.start(fit, done, on_failure)

    def _restore(self) -> None:
        for name, control in self.controls.items():
            control.value = self._value_in_force(name)

    def _show_progress(self, _: traitlets.Bunch) -> None:
        self.running, (doing, self._bar.value) = self._runner.running, self._runner.step
        self._progress.layout.visibility = "visible" if self.running else "hidden"
        self._doing.value = paragraph(doing, "label")
