"""Each tutorial's time and memory on one core, as a student would run it (Linux).

It needs nothing that `binder/` does not install.
"""

import os
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import nbformat
import pandas as pd
import psutil
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
_SAMPLE_EVERY = 0.05


class Watch(threading.Thread):
    """Follows the kernel and what it starts, since charts are drawn in a process of their own."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.done, self.peak_bytes = threading.Event(), 0
        self.cpu_seconds: dict[psutil.Process, float] = {}

    def run(self) -> None:
        while not self.done.wait(_SAMPLE_EVERY):
            resident = 0
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    resident += process.memory_info().rss
                    self.cpu_seconds[process] = sum(process.cpu_times()[:2])
            self.peak_bytes = max(self.peak_bytes, resident)


def measure(path: Path) -> dict[str, str]:
    notebook, watch = nbformat.read(path, as_version=4), Watch()
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, store_widget_state=False, resources={"metadata": {"path": folder}}
        )
        started = time.perf_counter()
        watch.start()
        client.execute()
        elapsed = time.perf_counter() - started
    watch.done.set()
    watch.join()
    return {
        "Tutorial": f"`{path.name}`",
        "Time": f"{elapsed:.0f} s",
        "CPU time": f"{sum(watch.cpu_seconds.values()):.0f} s",
        "Peak memory": f"{watch.peak_bytes / 1e9:.2f} GB",
    }


def tutorials(_: float) -> pd.DataFrame:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # the kernels inherit it
    try:
        paths = sorted(NOTEBOOKS.glob("*.ipynb"), key=lambda path: (path.name[1] != "_", path))
        return pd.DataFrame([measure(path) for path in paths])
    finally:
        os.sched_setaffinity(0, cores)
