"""Faults that past tests can show, and what a fit does about each."""

from functools import partial
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import SplineTransformer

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


@pytest.mark.parametrize(
    "fit", [sk.proxy_metric, partial(sk.proxy_metric, method="reml"), sk.bridge]
)
@pytest.mark.parametrize("picked", [lambda z: z > 1.96, lambda z: z < 0, lambda z: abs(z) > 1.645])
def test_winners_are_refused_as_past_tests_but_not_as_new_ones(rng, fit, picked):
    seen = made.true_effects(rng, 1000) + made.noise(rng, 1000)
    winners = made.export(seen[picked(seen[:, 0])])
    with pytest.raises(sk.DataError, match=r"'y' pile up.*verified=True"):
        fit(winners, **ROLES)
    assert len(fit(made.export(seen), **ROLES).effect(winners).terms) == len(winners)
    with sk.monitor(warning=lambda _: None):
        assert fit(made.export(seen[picked(seen[:, 0])], verified=True), **ROLES).terms == ("s",)


def covers(fit, truth, term="s"):
    row = fit.tidy().loc[term]
    return -np.inf < row.conf_low < truth < row.conf_high < np.inf


def test_losers_that_are_partly_left_out_widen_the_intervals(rng):
    tests = made.winners(rng, 0.8, 3000)
    with pytest.warns(sk.SurrokitWarning, match="tests that lost"):
        proxy, bridge = sk.proxy_metric(tests, **ROLES), sk.bridge(tests, **ROLES)
        covariance = sk.effect_covariance(tests)
    assert not is_near(proxy, 0.4) and covers(proxy, 0.4) and covers(bridge, 0.4)
    assert covers(covariance, 0.45, "var[y]") and covers(proxy.decisions(), 0, "every test")


def test_a_platform_whose_treatments_mostly_work_is_left_alone(rng):
    seen = made.true_effects(rng, 300, mean=4) + made.noise(rng, 300)
    assert sk.proxy_metric(made.export(seen), **ROLES).codes == ("assumed-correlation",)


@pytest.mark.parametrize(
    "fit", [partial(sk.proxy_metric, method="limlk"), partial(sk.bridge, method="liml")]
)
def test_a_method_that_assumes_no_direct_effects_allows_for_those_that_it_sees(rng, fit):
    true, noise = made.true_effects(rng, 5000), made.noise(rng, 5000)
    with pytest.warns(sk.SurrokitWarning, match="some of it does not"):
        direct = fit(made.export(true + noise), **ROLES)
    assert not is_near(direct, 0.4) and covers(direct, 0.4)
    none = fit(made.export(true[:, 1:] * [0.4, 1] + noise), **ROLES)
    assert is_near(none, 0.4) and "biased-method" not in str(none.allowances)


def test_a_curve_is_unbounded_beyond_the_range_of_the_past_cells():
    past = sk.datasets.curved_cells()
    columns = {name: name for name in ("outcome", "cell", "experiment") if name in past.data}
    fit = sk.bridge(past.data, **columns, surrogates=past.surrogates, model=SplineTransformer())
    assert np.isfinite(fit.effect(past.new, control="control").tidy()["conf_high"]).all()
    far, name = past.new.copy(), past.surrogates[0]
    far[name] += 5 * far[name].std() * (far["cell"] != "control")
    with pytest.warns(sk.SurrokitWarning, match="beyond the range"):
        assert np.isinf(fit.effect(far, control="control").tidy()["conf_high"]).all()
        assert np.isinf(fit.effect(far).tidy()["conf_high"]).tolist() == [False, True]


def test_tests_that_were_stopped_early_get_reml_and_nothing_else(rng):
    tests = made.stopped(rng, 1)
    fit = sk.proxy_metric(tests, **ROLES)
    assert fit.method == "reml" and is_near(fit, 0.4) and "stopped early" in str(fit.notes)
    for call in (
        lambda: fit.refit(method="total"),
        fit.decisions,
        fit.backtest,
        lambda: sk.bridge(tests, **ROLES),
    ):
        with pytest.raises(sk.DataError, match="stopped early"):
            call()


def test_errors_that_are_a_little_too_wide_widen_the_interval(rng):
    seen = made.true_effects(rng, 2000) + made.noise(rng, 2000)
    assert "errors-off-scale" not in sk.proxy_metric(made.export(seen), **ROLES).codes
    with pytest.warns(sk.SurrokitWarning, match="errors-off-scale"):
        fit = sk.proxy_metric(made.export(seen, 1.2), **ROLES)
        ridge = sk.bridge(made.export(seen, 1.2), **ROLES, model="ridge")
    assert not is_near(fit, 0.4) and covers(fit, 0.4) and covers(ridge, 0.4)


@pytest.mark.parametrize(("units", "factor"), [(50, 50), (5000, 5000), (5000, 500)])
def test_variances_of_means_are_refused(rng, units, factor):
    with pytest.raises(sk.DataError, match="squared standard errors"):
        made.arms(rng, np.arange(50), variance=1 / factor, units=units)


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
    assert covers(fit.effect({"s": 2}), -0.2, "effect") and covers(
        fit.effect({"s": 0}), -1, "effect"
    )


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
    log["uses"] = np.where(log["arm"], rng.integers(30, size=len(log)), np.nan)
    assert not made.from_log(log.drop(columns="who")).notes
    dates = made.from_log(log.assign(date=pd.to_datetime(log["who"] % 12, unit="D")))
    assert "'date'" in dates.notes[0]
    assert "'who'" in made.from_log(log.assign(who=[UUID(int=i) for i in log["who"]])).notes[0]
    with pytest.raises(sk.DataError, match="'version' share their arm, but"):
        made.from_log(log.assign(version=3 * log["arm"] + log["day"] % 3))
    stores = made.from_log(log.assign(outlet=log["who"] % 12))
    assert "'outlet'" in stores.notes[0] and (stores.arms["count"] == 6).all()


def test_a_covariate_that_the_treatments_moved_is_not_adjusted_for():
    tests = experiments_of(units(60, 100))
    with pytest.warns(sk.SurrokitWarning, match="covariate-moved"):
        pd.testing.assert_frame_equal(tests.adjusted({"y": "s"}).effects, tests.effects[["y"]])
