import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import surrokit as sk
from benchmarks.calibration.dynamic import index_of, seasonal, staggered_history
from tests.helpers import assert_same

PANEL = sk.datasets.dynamic_panel(600, 3, covariates=2)
ROLES = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}


def fit(data, **options):
    return sk.dynamic_effects(
        data, **ROLES | {"covariates": PANEL.covariates, "window": 3} | options
    )


def test_a_season_changes_nothing_in_windows():
    calm, seasons = (seasonal(PANEL.data, moved, 7, 0) for moved in ([], ["treatment", "outcome"]))
    assert_same(fit(seasons, learner="ols", folds=1), fit(calm, learner="ols", folds=1))


def test_dates_are_as_indicators_in_least_squares():
    data = seasonal(PANEL.data, ["treatment", "outcome"], 7, 0)
    start = data.groupby("unit")["period"].transform("min")
    aligned = data.assign(period=data["period"] - start, start=start.astype("category"))
    options = {"learner": "ols", "folds": 1}
    plain = fit(aligned, covariates=[*PANEL.covariates, "start"], window=None, **options).tidy()
    found = fit(data, **options).tidy()
    np.testing.assert_allclose(found["estimate"], plain["estimate"], rtol=1e-8)
    np.testing.assert_allclose(found["std_error"], plain["std_error"] * (600 / 593) ** 0.5, 1e-3)


@pytest.mark.parametrize(
    "options", [{"heterogeneity": "size"}, {"learner": "boosting", "folds": 2}]
)
def test_a_peak_season_is_no_effect_of_a_binary_treatment(options):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(2400), 8)
    treated = 1.0 * (rng.random(2400) < 0.2 + 0.6 * (period % 4 == 3))
    outcome = treated + 3 * (period % 4 == 3) + rng.normal(size=2400)
    data = pd.DataFrame(dict(zip(ROLES.values(), (unit, period, treated, outcome), strict=True)))
    last = fit(data.assign(size=unit % 5), covariates=[], window=2, **options).tidy().iloc[-1]
    assert abs(last.estimate - 1) < 3.5 * last.std_error < 0.5


def test_a_treatment_that_the_date_decides_is_refused_until_dates_are_pooled():
    data = seasonal(PANEL.data, [], 30, 0).assign(treatment=lambda f: np.sin(f["period"] ** 2))
    with pytest.raises(sk.DataError, match="pass date_effects=False"):
        fit(data, cluster=False)
    assert "within-dates" not in fit(data, cluster=False, date_effects=False).codes


def test_a_season_changes_nothing_in_a_long_term_effect():
    made, calm = staggered_history(0), sk.datasets.surrogate_history(horizon=2)
    calm.history["period"], calm.experiment["period"] = made.history.period, made.experiment.period
    found, plain = (
        index_of(one, learner="ols", folds=1).effect(one.experiment, treatments=one.new_treatments)
        for one in (made, calm)
    )
    assert_same(found, plain, 1e-7)


def one_period(dates, units=3000):
    """The effect is 1 + size / 2, and x confounds."""
    rng = np.random.default_rng(0)
    period = np.arange(units) % dates
    size, x = rng.normal(size=units), rng.normal(size=units) + rng.normal(size=dates)[period]
    treatment = x + rng.normal(size=units)
    outcome = (1 + size / 2) * treatment + 2 * x + rng.normal(size=units)
    columns = dict(zip(ROLES.values(), (range(units), period, treatment, outcome), strict=True))
    return pd.DataFrame(columns).assign(size=size, x=x)


def test_small_dates_do_not_shrink_heterogeneous_effects():
    found = fit(one_period(1000), covariates="x", window=1, heterogeneity="size").coefficients
    slope = found.tidy().iloc[1]
    assert abs(slope.estimate - 0.5) < 3.5 * slope.std_error < 0.15


def test_another_linear_learner_agrees_with_least_squares_on_small_dates():
    data, options = one_period(1000), {"covariates": "x", "window": 1}
    found = fit(data, **options, learner=LinearRegression())
    assert list(found.allowances) == ["non-linear"]
    other = found.tidy().iloc[0]
    ours = fit(data, **options, learner="ols").tidy().iloc[0]
    assert abs(other.estimate - ours.estimate) < ours.std_error / 4


def test_pairs_of_clusters_that_start_together_get_the_paired_standard_error():
    rng = np.random.default_rng(0)
    store = np.arange(600) // 10
    outcome = rng.normal(size=60)[store] + rng.normal(size=600)
    columns = dict(zip(ROLES.values(), (range(600), store // 2, store % 2, outcome), strict=True))
    found = fit(pd.DataFrame(columns).assign(s=store), covariates=[], window=1, cluster="s")
    gaps = np.diff(outcome.reshape(30, 2, 10).mean(axis=2))
    assert found.tidy()["std_error"].item() == pytest.approx(gaps.std(ddof=1) / 30**0.5, rel=0.01)
