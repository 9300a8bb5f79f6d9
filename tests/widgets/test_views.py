import contextvars
import doctest
import gc
import inspect
import re
import threading
import weakref

import altair as alt
import ipywidgets
import numpy as np
import pandas as pd
import pytest

import surrokit_widgets as sw
from surrokit_widgets import bundle
from surrokit_widgets.background import Runner


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize("name", [name for name in sw.__all__ if name != "explore"])
def test_a_class_describes_every_argument_and_its_example_runs(name):
    kind = getattr(sw, name)
    text = inspect.cleandoc(kind.__doc__)
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S))
    described = re.findall(r"^(\w[\w, ]*) : .*\n +\S", sections.get("Parameters", ""), re.M)
    arguments = {*inspect.signature(kind.__init__).parameters} - {"self"}
    assert arguments == {*re.findall(r"\w+", " ".join(described))} and "Attributes" in sections
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert bool(example.examples) == bool(arguments)
    assert not doctest.DocTestRunner().run(example).failed


def test_background_work_keeps_the_context_in_which_ipykernel_7_0_notes_the_cell():
    cell, seen, runner = contextvars.ContextVar("cell"), [], Runner(threading.RLock())
    cell.set("mine")
    runner.start(cell.get, seen.append, seen.append)
    runner.wait()
    assert seen == ["mine"]


def test_jobs_in_turn_share_a_thread_and_none_waits_for_another():
    gate, threads = threading.Event(), []
    held = Runner(threading.RLock())
    held.start(lambda: gate.wait(60), threads.append, threads.append)
    for _ in range(3):
        runner = Runner(threading.RLock())
        runner.start(threading.current_thread, threads.append, threads.append)
        runner.wait()
    assert held.running and threads == threads[:1] * 3
    gate.set()
    held.wait()
    assert not held.running


def test_an_idle_thread_keeps_nothing_of_its_last_job():
    runner = Runner(threading.RLock())
    runner.start(list, id, id)
    runner.wait()
    gone, runner = weakref.ref(runner), None
    gc.collect()
    assert gone() is None


def test_a_chart_takes_many_rows_and_keeps_its_spec_when_they_change():
    def scatter(n):
        frame = pd.DataFrame({"x": [np.nan, *range(n)]})
        return (
            alt.Chart(frame).mark_point().encode(x="x").add_params(alt.selection_interval("brush"))
        )

    chart = sw.Chart(scatter(6000))
    chart.selection, spec = {"brush": {"x": [1, 2]}}, chart._content["spec"]
    chart.show(scatter(2))
    assert (
        chart._content["spec"] == spec
        and chart.selection
        and chart._content["selections"] == ["brush"]
    )
    assert chart._content["tables"]["surrokit_0"]["columns"] == {"x": [None, 0, 1]}


def test_the_script_is_built_once_and_sent_once(monkeypatch):
    chart = alt.Chart(pd.DataFrame({"x": [1]})).mark_point()
    first = sw.Chart(chart)
    monkeypatch.setattr(bundle.rendering, "run_isolated", None)
    assert sw.Chart(chart)._bundle == first._bundle
    ipywidgets.Widget.close_all()
    assert sw.Chart(chart)._bundle != first._bundle
    assert "vegaEmbed" in bundle.Bundle.shared().source
