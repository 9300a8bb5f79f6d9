"""Each view's state, the code that reproduces it, and its charts' rows, without a browser."""

import re

import numpy as np
import pytest

import surrokit as sk
import surrokit_widgets as sw
from surrokit_widgets import lessons
from tests.helpers import assert_same
from tests.widgets.reading import layouts, markup, reproduced, rows

ODD = 'a.b[0] "<img src=x>" $\'\\'


@pytest.fixture(scope="module")
def proxy():
    cells = sk.datasets.weak_cells(200, 30, surrogates=2, strength=1, confounding=1, arms=2).data
    tests = sk.Experiments.from_units(
        cells.rename(columns={"s1": ODD}),
        experiment="experiment",
        arm="cell",
        control=0,
        metrics=["outcome", ODD, "s2"],
    )
    return sk.proxy_metric(tests, outcome="outcome", surrogates=[ODD, "s2"])


def test_the_covariance_view_refits_and_its_code_reproduces_it(proxy):
    view = sw.explore(proxy)
    view.selection, view.surrogates = [0, 1, 2], [ODD]
    view.controls["noise_correlation"].value = 0.3
    view.new_test.inputs[ODD].value = 0.5
    view._code_button.value = True
    assert not view.error and view.fit.terms == (ODD,)
    assert "Exploratory" in markup(view) and "<img" not in markup(view)
    names = reproduced(view, proxy)
    assert_same(names["shown"], view.result)
    assert_same(names["new_effect"], view.new_test.effect)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("kind", ["proxy", "covariance", "experiments", "bridge"])
@pytest.mark.filterwarnings("ignore:Some combination")  # what a brush leaves varies too little
def test_a_brush_is_exported_as_a_short_rule(proxy, kind, whiten):
    given = {"proxy": proxy, "covariance": proxy.covariance, "experiments": proxy.experiments}
    result = lessons.bridge(2, 50, seed=0)[0] if kind == "bridge" else given[kind]
    view = sw.explore(result)
    view.whiten = whiten
    points = rows(view.charts["scatter"], "points")
    sides = {axis: (points[axis].quantile([0.3, 0.8]) + 1e-5 / 3).tolist() for axis in "xy"}
    view.charts["scatter"].selection = {"brush": sides}
    left_out = view.selection
    view.whiten = not whiten
    assert not view.error and len(left_out) > 15 and view.selection == left_out
    assert "between" in view.code and not re.search(r"\d{9}|\d+, \d+, \d+", view.code)
    names = {"result": result, "experiments": result}
    exec(view.code, names)
    assert_same(names["shown"], view.result)


def test_the_noise_slider_names_its_pair_and_its_chart_moves_that_pair_alone(proxy):
    view = sw.explore(proxy)
    view.pair = "s2", "outcome"
    before = layouts(view)
    view.controls["noise_correlation"].value = 0.3
    assert "Noise correlation of s2 and outcome" in markup(view) and layouts(view) == before
    view._tabs.selected_index = 2
    curve = rows(view.charts["noise"], "curve").query("noise_correlation == 0.3")
    assert curve["estimate"].tolist() == pytest.approx(view.fit.weights.tolist())
    drawn = sk.plot(proxy, "sensitivity", pair=view.pair).to_dict()["datasets"].popitem()[1]
    at_slider = [row["estimate"] for row in drawn if row["noise_correlation"] == 0.3]
    assert at_slider == pytest.approx(view.fit.weights.tolist())


def test_every_weight_has_its_number(proxy):
    drawn = rows(sw.explore(proxy).charts["weights"], "intervals").query("bounded")
    assert np.allclose(drawn["label"].astype(float), drawn["estimate"], atol=0.005)
    assert drawn["label"].str.split(".").str[1].str.len().nunique() == 1


def test_whitened_noise_is_round_on_the_screen():
    view = sw.explore(sk.datasets.ab_tests(200).experiments)
    view.whiten = True
    spec = view.charts["scatter"]._content["spec"]["vconcat"][0]
    outlines = rows(view.charts["scatter"], "outlines").groupby("shape")
    across, up = (
        outlines[axis].agg(np.ptp)
        * spec[side]
        / np.ptp(spec["layer"][0]["encoding"][axis]["scale"]["domain"])
        for axis, side in (("x", "width"), ("y", "height"))
    )
    assert np.allclose(across, up, rtol=0.05) and across.min() > 9


def test_a_failed_refit_keeps_the_last_good_result(proxy):
    view = sw.explore(proxy)
    view.selection = [0]
    good = view.result
    view.selection = list(range(100))
    assert view.error and view.result is good and view.selection == [0]
    view.selection = []
    assert not view.error
    assert_same(view.result, proxy)


@pytest.mark.filterwarnings("ignore:Some combination")  # what a brush leaves varies too little
def test_bridges_and_covariances_share_the_view(proxy):
    cells = sk.datasets.surrogate_paradox().data
    bridge = sk.bridge(
        cells, outcome="outcome", surrogates="clicks", cell="cell", experiment="experiment"
    )
    for result in (bridge, proxy.covariance):
        view = sw.explore(result)
        view.selection, view.whiten = [3], True
        assert isinstance(view, sw.CovarianceView) and not view.error
        assert_same(reproduced(view, result)["shown"], view.result)


@pytest.mark.slow
def test_the_dynamic_view_values_a_schedule_and_its_code_reproduces_it():
    panel = sk.datasets.dynamic_panel(500, 3, covariates=2).data.rename(columns={"treatment": ODD})
    result = sk.dynamic_effects(
        panel,
        unit="unit",
        time="period",
        treatments=ODD,
        outcome="outcome",
        covariates=["x1", "x2"],
        heterogeneity="size",
    )
    view = sw.explore(result)
    view.controls[ODD, 1].value, view.selection = 1.0, (ODD, 2)
    assert not view.error and view.schedule == {ODD: [0, 1, 0]} and "<img" not in markup(view)
    assert set(rows(view.charts["table"], "cells").query("chosen")["row"]) == {"2"}
    before = layouts(view)
    view.controls[ODD, 0].value = 1.2999999999999994
    assert "[1.3, 1.0, 0.0]" in view.code and layouts(view) == before
    names = reproduced(view, result)
    assert_same(names["policy"], view.policy)
    assert list(names["response"]["outcome_period"]) == [2, 3]
    for kind in ("effects", "table", "cumulative", "subgroups", "static"):
        assert sk.plot(result, kind).to_dict()


@pytest.fixture(scope="module")
def long_term():
    return lessons.surrogate(0.5, 500, seed=0)[0]


def test_the_long_term_view_follows_its_horizon(long_term):
    result = long_term
    view = sw.explore(result)
    view.controls["horizon"].value = 2
    assert set(reproduced(view, result)["shown"]["horizon"]) == {2}
    view.selection = 99
    assert "horizons" in view.error


def test_the_long_term_view_keeps_its_axes_and_rings_the_horizon(long_term):
    view = sw.explore(long_term)
    before = layouts(view)
    view.selection = 3
    assert layouts(view) == before
    assert rows(view.charts["horizon"], "curves").query("chosen")["x"].tolist() == ["3", "3"]


def test_the_sensitivity_view_reads_off_the_effect_at_each_size(long_term):
    result = long_term.sensitivity()
    view = sw.explore(result)
    assert view.selection == {"bypass": 0} and "is significant" in markup(view)
    before, table = layouts(view), result.tidy()
    beyond = table[(table["conf_low"] < 0) & (table["conf_high"] > 0)].iloc[0]
    view.selection = {"bypass": beyond["size"]}
    assert "could be zero" in markup(view) and layouts(view) == before
    assert rows(view.charts["bypass"], "sizes").query("chosen")["size"].item() == beyond["size"]
    assert reproduced(view, result)["shown"].index.tolist() == [beyond.name]
    view.selection = {"bypass": 0.123}
    assert "must be one of" in view.error and view.selection == {"bypass": beyond["size"]}


@pytest.fixture(scope="module")
def gappy():
    return sk.datasets.ab_results(80).experiments


@pytest.mark.parametrize("kind", ["proxy", "experiments"])
def test_reml_fits_with_missing_metrics_are_explored_like_any_other(gappy, kind):
    with sk.monitor(warning=lambda _: None):
        roles = {"outcome": "outcome", "surrogates": ["s1", "s2"], "method": "reml"}
        result = gappy if kind == "experiments" else sk.proxy_metric(gappy, **roles)
        view = sw.explore(result)
        both = len(gappy.effects[["s1", "outcome"]].dropna())
        assert len(rows(view.charts["scatter"], "points")) == both < len(gappy.effects)
        assert "REML" in set(rows(view.charts["scatter"], "lines")["method"])
        view.charts["scatter"].selection = {"brush": {"x": [0.02, 9], "y": [-9, 9]}}
        view.new_test.inputs["s1"].value = 0.1
        view.whiten, view._tabs.selected_index = True, 1
        assert not view.error and view.selection and view.fit.method == "reml"
        names = {"result": result, "experiments": result}
        exec(view.code, names)
    assert_same(names["shown"], view.result)
    assert_same(names["new_effect"], view.new_test.effect)


@pytest.mark.parametrize("method", ["jackknife", "reml"])
def test_no_corrected_slope_is_drawn_until_a_noise_correlation_is_assumed(method):
    table = sk.datasets.ab_results(80, missing=0).data
    roles = {name: name for name in ("experiment", "arm", "metric", "effect", "std_error")}
    with sk.monitor(warning=lambda _: None):
        tests = sk.Experiments.from_results(table, **roles)
        view = sw.explore(sk.effect_covariance(tests, method=method))
    assert {*rows(view.charts["scatter"], "lines")["method"]} == {"naive"}
    assert "Move the slider" in markup(view)
    view.controls["noise_correlation"].value = 0.3
    assert len({*rows(view.charts["scatter"], "lines")["method"]}) == 3 and not view.error
    view.close()


def test_only_a_remote_effects_view_takes_options(proxy):
    with pytest.raises(sk.DataError, match="remote effect takes places"):
        sw.explore(proxy, places=[])


def test_the_decisions_view_values_the_rules_again_at_each_threshold(proxy):
    with sk.monitor(warning=lambda _: None):
        first, expected = proxy.decisions(), proxy.decisions(1.0)
        view = sw.explore(first)
        before = layouts(view)
        view.controls["threshold"].value = 1.0
        assert_same(reproduced(view, first)["shown"], expected)
    gains = rows(view.charts["gains"], "intervals").groupby("method")["estimate"].agg(list)
    assert gains["True gain"] == expected.tidy()["estimate"].tolist()
    assert gains["Face value"] == expected.tidy()["face_value"].tolist()
    assert layouts(view) == before and "Exploratory" in markup(view) and "<img" not in markup(view)
    view.selection = np.nan
    assert "threshold" in view.error and view.selection == 1


@pytest.mark.parametrize("option", [{"fixed_effects": True}, {"sample_weight": "weight"}])
def test_panels_with_fixed_effects_or_weights_are_explored_like_any_other(option):
    panel = sk.datasets.dynamic_panel(100, 24, covariates=2).data
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    with sk.monitor(warning=lambda _: None):
        result = sk.dynamic_effects(
            panel.assign(weight=1 + panel["unit"] % 3), **roles, covariates="x1", window=3, **option
        )
        view = sw.explore(result)
        assert not view.error
        view.controls["treatment", 2].value = 1.0
        gain = view.policy.tidy().at["difference", "estimate"]
        assert not view.error and gain == pytest.approx(result.tidy()["estimate"].iloc[2])
        assert_same(reproduced(view, result)["policy"], view.policy)
