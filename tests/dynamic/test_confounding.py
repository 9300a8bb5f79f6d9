"""Faults that a panel or a series shows are acted on, and clean data do not pay."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES
from benchmarks.stress.faults import dynamic as faults
from tests.dynamic.common import ignore_cautions, within_errors
from tests.helpers import assert_same

pytestmark = ignore_cautions


def fit(data, **options):
    return sk.dynamic_effects(data, **ROLES | options)


def covers(result, truth):
    table = result.tidy()
    return ((table["conf_low"] < truth) & (truth < table["conf_high"])).all()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("window", [None, 3])
def test_a_lasting_trait_is_controlled_for_in_a_long_panel(rng, window):
    data = faults.process(rng, 1000, 12, trait=1)
    options = {"covariates": "x", "baseline_periods": 1, "window": window}
    found, denied = fit(data, **options), fit(data, **options, fixed_effects=False)
    truth = 0.5 * 0.5 ** found.tidy()["lag"]
    assert within_errors(found, truth) and not within_errors(denied, truth)
    assert "lasting-trait" in found.codes and not denied.allowances


def test_a_short_panel_makes_room_for_a_trait_in_every_answer(rng, tmp_path):
    data = faults.process(rng, 2000, 4, trait=1)
    found = fit(data, covariates="x", baseline_periods=1)
    assert not within_errors(found, [0.125, 0.25, 0.5]) and covers(found, [0.125, 0.25, 0.5])
    loaded = sk.load(sk.save(found, tmp_path / "fit.surrokit", units=True))
    for result in (found, loaded):
        assert covers(result.by_outcome(), 0.5 * 0.5 ** result.by_outcome().tidy()["lag"])
        assert "lasting-trait" in result.policy_value(lambda s: 1.0 * (s["x"] > 0)).allowances


def test_a_trait_that_moves_the_outcome_alone_costs_nothing(rng):
    d = rng.normal(size=(8, 1000))
    data = panels.long(d=d, y=d + 2 * rng.normal(size=1000) + rng.normal(size=d.shape))
    assert_same(fit(data), fit(data, fixed_effects=False, baseline_periods=0))


@pytest.mark.parametrize("options", [{"lags": 2}, {"target": "total"}, {"window": 4}])
def test_an_unseen_past_widens_the_first_effects(rng, options):
    data = faults.process(rng, 3000, 4, carry=0.8)
    table = fit(data, covariates="x", **options).by_outcome()
    rows, truth = table.tidy(), 0.5 * 0.8 ** table.tidy()["lag"]
    first = rows["period"] == rows["period"].min()
    assert ((rows["conf_low"] < truth) & (truth < rows["conf_high"]))[first].all()
    assert not within_errors(table, truth)
    assert not fit(data, covariates="x", baseline_periods=0, **options).allowances


def test_a_clean_start_is_seen_in_the_first_period(rng):
    found = fit(panels.cohort(rng, 3000), covariates="x")
    assert found.codes == ("unseen-past",) and not found.allowances


def test_scattered_starts_are_compared_with_their_nearest_dates(rng):
    found, term, _ = faults.scattered_starts(rng, 2, units=600)
    row = found.tidy().loc[term]
    assert abs(row.estimate - 0.5) < 3 * row.std_error < 0.3


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_regions_that_are_treated_together_are_clusters(rng, gaps):
    region = np.arange(400) % 40
    d = 1.0 * (rng.random((4, 40)) < 0.5)[:, region]
    data = panels.long(d=d, y=d + rng.normal(size=(4, 40))[:, region] + rng.normal(size=d.shape))
    data = data.assign(area=region[data["unit"]], cost=2 * data["d"])[rng.random(1600) >= gaps]
    assert_same(fit(data, window=2), fit(data, window=2, cluster="area"))
    assert "clustered" not in fit(data, window=2, cluster=False).codes


def test_a_short_staggered_panel_has_static_fixed_effects_and_its_cohorts_are_no_clusters(rng):
    level, t = rng.normal(size=1000), np.arange(6)[:, None]
    start = np.where(level + rng.normal(size=1000) > 0, rng.integers(2, 6, 1000), 99)
    data = panels.long(d=1.0 * (t >= start), y=level + 0.1 * t + rng.normal(size=(6, 1000)))
    found = fit(data.assign(cohort=start[data["unit"]]), window=1, lags=0, fixed_effects=True)
    d, y = (data.pivot(index="t", columns="unit", values=name).to_numpy() for name in "dy")
    d = d - d.mean(axis=0) - d.mean(axis=1)[:, None] + d.mean()
    assert found.tidy()["estimate"].item() == pytest.approx((d * y).sum() / (d * d).sum())
    assert "clustered" not in found.codes


def test_a_static_fit_makes_room_for_feedback(rng):
    found = faults.reacting_in_a_static_fit(rng, 0.5)[0]
    assert covers(found, 0.5) and "fixed-effects" in found.allowances


@pytest.mark.parametrize(("mean", "kind"), [(10, None), (-10, None), (1, "cumulative")])
def test_a_running_total_is_not_summed_again(rng, mean, kind):
    d = rng.normal(size=(3, 500))
    parts = mean + d / 2 + rng.normal(size=d.shape)
    totals, own = (panels.long(d=d, y=y) for y in (parts.cumsum(axis=0), parts))
    assert_same(fit(totals, target="total", outcome_is=kind), fit(own, target="total"), 1e-6)
    final = fit(totals, outcome_is=kind)
    assert_same(final.by_outcome(cumulative=True), final.by_outcome())


@pytest.mark.parametrize(
    "shape",
    [
        lambda steps: 80 + steps.cumsum(axis=0),
        lambda steps: np.exp(steps[0] + 0.05 * steps.cumsum(axis=0)),
        lambda steps: steps.reshape(2, 3, -1).cumsum(axis=1).reshape(6, -1),
        lambda steps: (steps - 5).cumsum(axis=0),
    ],
    ids=["height", "revenue", "resets", "refunds"],
)
def test_an_outcome_that_may_be_a_running_total_is_summed_only_when_told(rng, shape):
    d = rng.normal(size=(6, 300))
    data = panels.long(d=d, y=shape(6 + d / 2 + rng.normal(size=d.shape)))
    with pytest.raises(sk.DataError, match="outcome_is='own'"):
        fit(data, target="total")
    unsure, told = fit(data), fit(data, outcome_is="own")
    assert_same(unsure, told)
    assert "running-total" in unsure.by_outcome(cumulative=True).allowances
    assert "running-total" not in fit(data, target="total", outcome_is="own").codes


@pytest.mark.parametrize("is_binary", [True, False])
def test_regions_with_a_path_each_are_clusters_whatever_their_name(rng, is_binary):
    group, d = np.arange(600) // 40, rng.normal(size=(6, 15))
    d = (1.0 * (d > 0) if is_binary else d)[:, group]
    data = panels.long(d=d, y=d + rng.normal(size=d.shape)).eval("k = unit // 40")
    assert_same(fit(data), fit(data, cluster="k"))


def test_a_steep_trend_is_no_running_total(rng):
    d = rng.normal(size=(3, 500))
    data = panels.long(d=d, y=20 * np.arange(1, 4)[:, None] + d + rng.normal(size=d.shape))
    assert "running-total" not in fit(data, target="total").codes


def test_a_series_running_total_is_not_summed_again(rng):
    data = panels.series(rng, 2000).assign(y=lambda f: (20 + f["y"]).cumsum())
    found = sk.series_effects(data, time="t", treatments="d", outcome="y", horizon=3)
    assert within_errors(found, [1, 1.5, 1.75]) and within_errors(found.discounted(), 1.75)
    assert within_errors(found.discounted(0.5), 1 + 0.25 + 0.0625)


@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize(
    "shape", [lambda t: t % 12 == 11, lambda t: np.sin(t / 5), lambda t: t > 300, np.sqrt]
)
def test_a_series_controls_for_the_calendar(rng, shape, overlap):
    t = np.arange(1001)
    moves = shape(t) / shape(t).std()
    d = moves + rng.normal(size=1001)
    data = pd.DataFrame({"t": t, "d": d, "y": 0.5 * d + 2 * moves + rng.normal(size=1001)})
    roles = {"time": "t", "treatments": "d", "outcome": "y", "horizon": 1, "overlap": overlap}
    assert within_errors(sk.series_effects(data, **roles), 0.5)
    assert not overlap or not within_errors(
        sk.series_effects(data, **roles, add_controls=False), 0.5
    )


def test_dropout_is_weighted_for_by_default(rng):
    data = panels.thinned(rng, panels.cohort(rng, 600))
    assert_same(fit(data, covariates="x"), fit(data, covariates="x", dropout="weight"))


def test_heterogeneity_that_changes_is_warned_of_and_a_blip_reads_each_period(rng):
    x, d = rng.normal(size=(2, 2000)), 1.0 * (rng.random((2, 2000)) < 0.5)
    data = panels.long(x=x, d=d, y=np.tile((d * x).sum(axis=0) + rng.normal(size=2000), (2, 1)))
    with pytest.warns(sk.SurrokitWarning, match="'x' .heterogeneity. changes over time"):
        frozen = fit(data, heterogeneity="x")
    assert "'x' as of the first period" in frozen.coefficients.title
    own = fit(data, covariates="x", blip=lambda s: {"d": s["d"], "dx": s["d"] * s["x"]})
    assert within_errors(own, [0, 1, 0, 1])


@pytest.mark.parametrize("policy", [6, lambda state: 6 + 0 * state["t"]])
def test_a_policy_beyond_the_data_allows_for_an_effect_that_levels_off(rng, policy):
    d = rng.uniform(0, 2, (2, 1000))
    found = fit(panels.long(d=d, y=d + rng.normal(size=d.shape)))
    assert covers(found.policy_value(policy), 2) and covers(found.policy_value(policy), 6)
    assert not found.policy_value(1.5).allowances
