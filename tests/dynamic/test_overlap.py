import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import surrokit as sk
from benchmarks import panels
from tests.helpers import assert_same

DATA = panels.series(np.random.default_rng(0))


def fit(data=DATA, **options):
    roles = {"time": "t", "treatments": "d", "outcome": "y", "horizon": 4, "overlap": True}
    return sk.series_effects(data, **roles | options)


def test_it_is_a_local_projection_with_later_treatments_taken_out():
    known = sm.add_constant(pd.concat([DATA["d"], DATA[["d", "y"]].shift([1, 2])], axis=1))
    effects, errors = [], []
    for lag in range(4):
        later = sum(effects[lag - j] * DATA["d"].shift(-j) for j in range(1, lag + 1))
        line = sm.OLS(DATA["y"].shift(-lag) - later, known, missing="drop").fit(cov_type="HC2")
        effects.append(line.params["d"])
        errors.append(line.bse["d"])
    found = fit(lags=2).tidy()
    np.testing.assert_allclose(found["estimate"], effects, rtol=1e-9)
    # Later lags also carry the error of the effects that were taken out.
    assert found["std_error"].iloc[0] == pytest.approx(errors[0], rel=0.005)


def test_the_horizon_row_order_and_units_change_nothing():
    np.testing.assert_allclose(fit(horizon=8).tidy()["estimate"][:4], fit().tidy()["estimate"])
    other = DATA.assign(d=1e4 * DATA["d"] + 5, y=1e4 * DATA["y"] - 1e7).sample(
        frac=1, random_state=0
    )
    assert_same(fit(other), fit())


def test_the_last_quarters_barely_move_the_fiscal_multipliers(real_data):
    data = pd.read_csv(real_data / "fiscal.csv").reset_index()
    roles = {
        "time": "index",
        "treatments": "Gov",
        "outcome": "GDP",
        "lags": 4,
        "add_controls": False,
    }
    whole, *shorter = (fit(data[: len(data) - k], **roles).tidy() for k in range(3))
    for table in shorter:
        assert ((table["estimate"] - whole["estimate"]).abs() < 0.25 * whole["std_error"]).all()


def test_a_winter_treatment_is_fitted_and_its_season_noticed():
    data = panels.series(np.random.default_rng(0), 612, winter=True)
    with pytest.raises(sk.DataError, match="pass overlap=True"):
        fit(data, horizon=12, overlap=False)
    row = (found := fit(data, horizon=12)).tidy().iloc[0]
    assert row.conf_low < 1 < row.conf_high and "correlation over time" in found.notes[0]
    by_month = data.assign(month=(data["t"] % 12).astype("category"))
    assert not fit(by_month, horizon=12, covariates="month").notes


def test_blocks_are_less_precise():
    blocks = fit(horizon=2, overlap=False)
    assert (fit(horizon=2).tidy()["std_error"] < 0.7 * blocks.tidy()["std_error"]).all()


def test_a_flexible_learner_follows_a_curve_and_a_trend():
    rng = np.random.default_rng(0)
    x, t = rng.uniform(-2, 2, 1500), np.arange(1500)
    d = x**2 + t / 100 + rng.standard_normal(1500)
    data = pd.DataFrame(
        {"t": t, "trend": t, "x": x, "d": d, "y": d + x**2 + t / 50 + rng.standard_normal(1500)}
    )
    line, trees = (
        fit(data, horizon=1, lags=0, covariates=["x", "trend"], learner=learner).tidy().iloc[0]
        for learner in ("ols", "boosting")
    )
    assert line.conf_low > 1.3 and abs(trees.estimate - 1) < 3 * trees.std_error


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[:20], {}, "too short.*takes 25"),
        (DATA, {"burn_in": 0.3}, "no burn_in"),
        (DATA, {"overlap": "yes"}, "True or False"),
        (DATA.assign(d=1.0 * (DATA["t"] > 246)), {}, "does not vary"),
        (DATA.assign(d=1.0 * (DATA["t"] == 100)), {}, "on one date"),
        (DATA, {"lags": 90}, "180 controls"),
        (DATA.assign(y=2.0), {}, "does not vary"),
        (DATA, {"horizon": 24, "learner": "lasso"}, "gaps between folds"),
    ],
)
def test_bad_series_are_refused(data, options, message):
    with pytest.raises(sk.DataError, match=message):
        fit(data, **options)
