"""Each lab's caption holds over its sliders' range, on axes that stay put."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surrokit as sk
import surrokit_widgets as sw
from surrokit_widgets.labs import _verdict
from tests.helpers import assert_same
from tests.widgets.reading import layouts, reproduced, rows

LABS = [sw.SatelliteLab, sw.ProxyLab, sw.BridgeLab, sw.DynamicLab, sw.SurrogateLab]


@pytest.fixture(autouse=True)
def quiet():
    with sk.monitor(warning=lambda _: None):
        yield


def sweep(kind, rivals, **steps):
    """The first term by each method, at the ends of every slider and at these steps between."""
    knobs = {n: steps.get(n, (k.options[0], k.options[-1])) for n, k in kind._knobs.items()}
    found = {}
    for values in product(*knobs.values()):
        result, truth = kind._lesson(*values, seed=0)
        for name, fit in rivals(result).items():
            table = fit.tidy()
            row = table.iloc[0]
            found[name, *values] = {
                "estimate": row.estimate,
                "mean": table["estimate"].mean(),
                "width": row.conf_high - row.conf_low,
                "error": row.estimate - truth[result.terms[0]],
                "std_error": row.std_error,
            }
    return pd.DataFrame(
        found.values(), pd.MultiIndex.from_tuples(found, names=["", *knobs])
    ).sort_index()


def rises(column, knob):
    """At every step of this slider, wherever the others stand."""
    return (column.unstack(knob).diff(axis=1).iloc[:, 1:] > 0).all(axis=None)


def around_the_truth(table):
    """By Bonferroni, a sound method fails this in one sample of 100."""
    bounded = table[np.isfinite(table["width"])]
    most = stats.norm.isf(0.005 / len(bounded)) * bounded["std_error"]
    return len(bounded) > 3 and (bounded["error"].abs() < most).all()


@pytest.mark.slow
def test_common_practice_slides_to_zero_and_stays_sure_while_surrokit_widens():
    found = sweep(
        sw.SatelliteLab,
        lambda fit: {"ours": fit, "usual": fit.common_practice},
        quality=sw.SatelliteLab._knobs["quality"].options,
    )
    ours, usual = found.loc["ours"], found.loc["usual"]
    slides = usual["estimate"].unstack("farms")
    # A tenth more cloud hides only 30 of 300 farms, so there the slide shows over three steps.
    assert (slides[2400].diff().dropna() < 0).all() and (slides[300].diff(3).dropna() < 0).all()
    assert (slides.loc[0].abs() < 0.01).all() and (slides.loc[1] < -0.12).all()
    assert rises(-usual["width"].drop(0), "farms") and rises(
        usual["width"].loc[[0.1, 1]], "quality"
    )
    assert around_the_truth(ours) and rises(-ours["width"].loc[[0, 0.2, 0.5, 1]], "quality")


def test_the_naive_slope_moves_to_the_noise_correlation_while_the_corrected_ones_widen():
    found = sweep(
        sw.ProxyLab,
        lambda fit: {
            method: fit.refit(method=method) for method in ("naive", "jackknife", "limlk")
        },
        units=sw.ProxyLab._knobs["units"].options,
        correlation=(-0.9, 0, 0.9),
    )
    naive = found.loc["naive"]
    assert rises((naive["estimate"] - naive.index.get_level_values(1)).abs(), "units")
    assert (
        naive.loc[(1000, 0.9), "estimate"] > 0 and (naive.loc[200_000, "error"].abs() < 0.02).all()
    )
    for method in ("jackknife", "limlk"):
        assert around_the_truth(found.loc[method]) and rises(-found.loc[method, "width"], "units")


def test_ols_says_that_clicks_help_and_2sls_errs_less_in_larger_cells():
    found = sweep(
        sw.BridgeLab,
        lambda fit: {m: fit.refit(method=m) for m in ("ols", "2sls", "jive", "liml")},
        confounding=(0, 0.5, 1.5, 2, 4),
        units=(50, 100, 200, 400),
    )
    ols = found.loc["ols", "estimate"]
    assert ((ols > 0) == (ols.index.get_level_values("confounding") > 1)).all()
    assert rises(-found.loc["2sls", "error"].loc[1.5:], "units")
    for method in ("jive", "liml"):
        assert around_the_truth(found.loc[method]) and rises(
            found.loc[method, "width"], "confounding"
        )


def test_the_static_regression_rises_with_autocorrelation_and_falls_with_confounding():
    found = sweep(
        sw.DynamicLab,
        lambda fit: {"ours": fit, "static": fit.static()},
        autocorrelation=(0, 0.3, 0.6, 0.9),
        confounding=(0, 0.5, 1),
    )
    static = found.loc["static", "mean"]
    assert rises(static, "autocorrelation")
    assert rises(-static, "confounding") and around_the_truth(found.loc["ours"])


def test_the_unadjusted_index_overshoots_ever_further_while_the_adjusted_one_stays():
    found = sweep(
        sw.SurrogateLab,
        lambda fit: {"ours": fit, "usual": fit.unadjusted},
        autocorrelation=(0, 0.2, 0.4, 0.6, 0.8),
    )
    usual, ours = found.loc["usual", "error"], found.loc["ours"]
    assert (usual > 0).all() and rises(usual, "autocorrelation") and around_the_truth(ours)
    assert (
        ours["estimate"].groupby("units").std() < ours["width"].groupby("units").min() / 4
    ).all()


def test_the_verdict_says_what_this_sample_shows():
    result = sw.ProxyLab._lesson(1000, 0.9, seed=0)[0]
    ours, naive = result.weights["s1"], result.refit(method="naive")
    said = _verdict({"A": result, "B": naive}, {"s1": ours})
    assert said == "In this sample, A covers the truth, and B misses the truth."
    said = _verdict({"A": result, "B": naive}, dict(naive.weights))
    assert "A misses" in said and "B covers" in said and "one time in 20" in said


@pytest.mark.slow
@pytest.mark.parametrize("kind", LABS)
def test_a_lab_keeps_its_axes_and_its_estimates_on_them_and_its_code_reproduces_it(kind):
    lab = kind()
    first, before = lab.result, layouts(lab)
    for ends in product(*[(0, -1)] * len(lab.controls)):
        settings = {n: k.options[end] for (n, k), end in zip(lab._knobs.items(), ends, strict=True)}
        with lab._reacting():
            lab._show(settings | {"seed": 0}, kind._lesson(**settings, seed=0))
        assert not lab.error and layouts(lab) == before
        for chart in lab.charts.values():
            if "intervals" in chart._rows:
                assert rows(chart, "intervals").query("bounded")["dot"].notna().all()
    name, slider = next(iter(lab.controls.items()))
    slider.index += 1
    lab.wait()
    assert not lab.error and lab.result is not first and lab.selection[name] == slider.value
    assert_same(reproduced(lab)["result"], lab.result)
    lab.close()
