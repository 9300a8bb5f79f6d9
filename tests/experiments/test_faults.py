"""Faults that past tests can show, and what a fit does about each."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from benchmarks.stress.faults import experiments as made
from tests.experiments.simulated import ROLES, experiments_of, units

CELLS = {"cell": "arm", "experiment": "experiment"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def is_near(fit, truth, term="s"):
    row = fit.tidy().loc[term]
    return abs(row.estimate - truth) < 3 * row.std_error


@pytest.mark.parametrize("fit", [sk.proxy_metric, sk.bridge])
@pytest.mark.parametrize("picked", [lambda z: z > 1.96, lambda z: z < 0, lambda z: abs(z) > 1.645])
def test_winners_are_refused_as_past_tests_but_not_as_new_ones(rng, fit, picked):
    seen = made.true_effects(rng, 1000) + made.noise(rng, 1000)
    winners = made.export(seen[picked(seen[:, 0])])
    with pytest.raises(sk.DataError, match=r"'y' pile up.*verified=True"):
        fit(winners, **ROLES)
    assert len(fit(made.export(seen), **ROLES).effect(winners).terms) == len(winners)
    with sk.monitor(warning=lambda _: None):
        assert fit(made.export(seen[picked(seen[:, 0])], verified=True), **ROLES).terms == ("s",)


def test_tests_that_were_stopped_early_get_reml_and_nothing_else(rng):
    tests = made.stopped(rng, 1)
    fit = sk.proxy_metric(tests, **ROLES)
    assert fit.method == "reml" and is_near(fit, 0.4) and "stopped early" in str(fit.notes)
    for call in (
        lambda: fit.refit(method="total"),
        fit.decisions,
        lambda: sk.bridge(tests, **ROLES),
    ):
        with pytest.raises(sk.DataError, match="stopped early"):
            call()


def test_errors_that_are_a_little_too_wide_widen_the_interval(rng):
    seen = made.true_effects(rng, 2000) + made.noise(rng, 2000)
    assert "errors-off-scale" not in sk.proxy_metric(made.export(seen), **ROLES).codes
    with pytest.warns(sk.SurrokitWarning, match="errors-off-scale"):
        fit = sk.proxy_metric(made.export(seen, 1.2), **ROLES)
    assert not is_near(fit, 0.4) and fit.tidy().eval("conf_low < 0.4 < conf_high").item()


def test_variances_of_means_are_refused(rng):
    with pytest.raises(sk.DataError, match="squared standard errors"):
        made.arms(rng, np.arange(50), variance=1 / 5000)


@pytest.mark.parametrize("groups", [1, 40])
def test_copies_of_a_control_count_once(groups):
    rows = units(120, 50)
    control = rows[(rows["arm"] == 0) & (rows["test"] < groups)]
    treated = rows[rows["arm"] == 1]
    copies = [control.assign(test=control["test"] + t) for t in range(0, 120, groups)]
    copies = pd.concat([treated, *copies])
    once = pd.concat(
        [treated.assign(arm=treated["test"] + 1, test=treated["test"] % groups), control]
    )
    tests, roles = experiments_of(copies), ROLES | {"cell": "arm", "experiment": "test"}
    assert len(tests) == 120 and "Its noise is counted once" in tests.notes[0]
    expected = sk.bridge(once, **roles).tidy()
    for fit in (sk.bridge(copies, **roles), sk.bridge(tests, **ROLES)):
        pd.testing.assert_frame_equal(fit.tidy(), expected)
    for method in ("jackknife", "reml"):
        fit = sk.proxy_metric(tests, **ROLES, method=method)
        assert is_near(fit, 1)
        if groups > 1:
            merged = sk.proxy_metric(experiments_of(once), **ROLES, method=method)
            pd.testing.assert_frame_equal(fit.tidy(), merged.tidy(), rtol=1e-4)
            ours, theirs = (one.backtest().tidy().loc[method] for one in (fit, merged))
            pd.testing.assert_series_equal(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize("method", ["jackknife", "reml"])
@pytest.mark.parametrize("toll", [0, 1, -1])
def test_a_direct_effect_that_all_tests_share_is_predicted_and_found(rng, toll, method):
    fit = sk.proxy_metric(made.tolled(rng, toll), **ROLES, method=method)
    assert ("shared-direct-effect" in fit.codes) == bool(toll)
    assert is_near(fit.effect({"s": 2}), 0.8 - toll, "effect")
    test, predictions = fit.direct_effects_test(), fit.backtest().predictions
    assert is_near(test, -toll, "direct_mean") and ("share a" in test.conclusion) == bool(toll)
    assert abs(predictions.eval("observed - predicted").mean()) < 3 / len(predictions) ** 0.5


def test_a_bridge_allows_for_a_direct_effect_that_all_tests_share(rng):
    fit = sk.bridge(made.tolled(rng, 1), **ROLES)
    assert not is_near(fit, 0.4) and fit.tidy().eval("conf_low < 0.4 < conf_high").item()
    assert fit.effect({"s": 2}).prediction_intervals().eval("low < -0.2 < high").item()


def test_tests_that_all_move_the_surrogate_alike_are_not_said_to_leave_it_unmoved(rng):
    with pytest.warns(sk.SurrokitWarning, match="weak-experiments"):
        fit = sk.proxy_metric(made.export(made.noise(rng, 200) + np.array([7, 14])), **ROLES)
    assert "hardly differ" in fit.strength.conclusion and "sk.bridge" in fit.strength.conclusion


def test_a_bridge_averages_the_rows_of_a_unit_in_past_and_new_tests(rng):
    log = made.log(rng, 0.5, users=100)
    users = log.groupby(["experiment", "arm", "who"], as_index=False).mean()
    fit, expected = (sk.bridge(rows, **ROLES, **CELLS) for rows in (log, users))
    assert "grouped-rows" in fit.codes and "grouped-rows" not in expected.codes
    pd.testing.assert_frame_equal(fit.compare(), expected.compare())
    new = [
        expected.effect(rows.query("experiment == 0"), control=0).tidy() for rows in (log, users)
    ]
    pd.testing.assert_frame_equal(*new)
    with pytest.raises(sk.DataError, match="unit=False"):
        sk.bridge(log, **ROLES, **CELLS, folds=5)


def test_the_largest_groups_that_keep_to_an_arm_are_the_units(rng):
    log = made.log(rng, 1, tests=20)
    log = log.assign(label=log["arm"].map({0: "old", 1: "new"}), day=rng.integers(7, size=len(log)))
    assert not made.from_log(log.drop(columns="who")).notes
    stores = made.from_log(log.assign(outlet=log["who"] % 12))
    assert "'outlet'" in stores.notes[0] and (stores.arms["count"] == 6).all()


def test_a_covariate_that_the_treatments_moved_is_not_adjusted_for():
    tests = experiments_of(units(60, 100))
    with pytest.warns(sk.SurrokitWarning, match="covariate-moved"):
        pd.testing.assert_frame_equal(tests.adjusted({"y": "s"}).effects, tests.effects[["y"]])
