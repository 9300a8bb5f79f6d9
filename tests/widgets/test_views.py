import altair as alt
import ipywidgets
import numpy as np
import pandas as pd
import pytest

import surrokit as sk
import surrokit_widgets as sw
from surrokit_widgets import bundle


@pytest.fixture(scope="module")
def result():
    trial = sk.datasets.farmland(300, 300, quality=1, size=24)
    embedder = sk.images.Mosaiks(64)
    return sk.remote_effect(
        trial.data, treatment="paid", outcome="burned", rsv=trial.rsv, embedder=embedder
    )


def test_a_brush_picks_units_everywhere_and_replaces_the_last(result):
    view, units = sw.explore(result), result.units
    view.charts["outcome"].selection = {"brush": {"low": [0.8, 1]}}
    assert view.selection == np.flatnonzero(units["predicted_outcome"] >= 0.8).tolist()
    assert len(view.charts["map"]._rows["chosen"]["columns"]["x"]) == len(view.selection)
    assert view._gallery.value.count("<img") == 16
    view.charts["map"].selection = {"brush": {"x": [75.7, 80], "y": [40, 20]}}
    assert view.selection == list(range(300, 600)) and view.charts["outcome"].selection == {}
    view.charts["map"].selection = {}
    assert view.selection is None and not view.error


def test_an_error_in_a_callback_shows_in_the_view(result):
    view = sw.explore(result)
    view.charts["map"].selection = {"brush": {"<b>": []}}
    assert "KeyError" in view._failure.value


def test_a_result_without_its_units_says_why_none_can_be_picked(result, tmp_path):
    view = sw.explore(sk.load(sk.save(result, tmp_path / "result")))
    view.selection = [0]
    assert "units=True" in view.error


def test_closing_frees_every_widget(result):
    bundle.Bundle.shared()
    before = set(ipywidgets.widgets.widget._instances)
    sw.explore(result).close()
    left = set(ipywidgets.widgets.widget._instances) - before
    assert [type(ipywidgets.widgets.widget._instances[key]).__name__ for key in left] in (
        [],
        ["Layout"],
    )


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


def test_the_script_is_built_once_and_sent_once(result, monkeypatch):
    first = sw.explore(result.relevance)
    monkeypatch.setattr(bundle.engine, "isolated", None)
    assert sw.explore(result.relevance)._bundle == first._bundle
    ipywidgets.Widget.close_all()
    assert sw.explore(result.relevance)._bundle != first._bundle
    assert "vegaEmbed" in bundle.Bundle.shared().source
