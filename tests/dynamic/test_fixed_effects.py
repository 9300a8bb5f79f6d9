import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES
from surrokit.panels.equations import Within
from tests.helpers import assert_same

DATA = panels.countries(np.random.default_rng(0), 40, 24, gaps=0.04).reset_index(drop=True)
EXACT = {"learner": "ols", "folds": 1}


def fit(data=DATA, **options):
    with sk.monitor(ignore=["windows", "fixed-effects"]):
        return sk.dynamic_effects(data, **ROLES | {"window": 2, "fixed_effects": True} | options)


def plain(data, pieces):
    """Two regressions on dummies, the later period's first. Returns the effects at lags 1 and 0."""
    wide = data.set_index(["unit", "t"])
    steps = {
        k: wide.rename(lambda t, k=k: t - k, level="t").add_suffix(str(k + 1)) for k in (-1, 0, 1)
    }
    rows = pd.concat(steps.values(), axis=1).dropna().sort_index().reset_index()
    place, size = rows.groupby("unit").cumcount(), rows.groupby("unit")["t"].transform("size")
    piece = rows["unit"] * pieces + (place + 0.5) * pieces // size
    dummies = np.hstack([pd.get_dummies(piece), pd.get_dummies(rows["t"])])
    root = np.sqrt(rows[["w1"]].to_numpy()) if "w1" in rows else 1

    def slope(y, columns):
        x = np.hstack([rows[columns], dummies]).astype(float)
        return np.linalg.lstsq(x * root, y.to_numpy()[:, None] * root)[0][0, 0]

    now = slope(rows["y2"], ["d2", "d1", "y1"])
    return np.array([slope(rows["y2"] - now * rows["d2"], ["d1", "d0", "y0"]), now])


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_least_squares_on_dummies_and_the_half_panel_jackknife(weighted):
    data = DATA.assign(w=np.random.default_rng(1).uniform(1, 4, len(DATA))) if weighted else DATA
    found = fit(data, **EXACT, sample_weight="w" if weighted else None)
    whole, halves = plain(data, 1), plain(data, 2)
    np.testing.assert_allclose(found.uncorrected.tidy()["estimate"], whole, rtol=1e-8)
    np.testing.assert_allclose(found.tidy()["estimate"], 2 * whole - halves, rtol=1e-8)


def test_the_democracy_references(real_data):
    roles = {"unit": "country", "time": "year", "treatments": "democracy", "outcome": "gdp"}
    given = {"lags": 4, "baseline_periods": 4, "window": 1} | roles | EXACT
    years, both = (fit(sk.datasets.democracy(), **given, fixed_effects=on) for on in (None, True))
    assert years.uncorrected is None and both.sample.startswith("6,234 windows")
    for found, (estimate, error) in (
        (years, (1.478413, 0.600)),
        (both.uncorrected, (1.401873, 0.574)),
    ):
        row = found.tidy().iloc[0]
        assert row.estimate == pytest.approx(estimate, abs=1e-6)
        assert row.std_error == pytest.approx(error, rel=0.01)  # ours has small-sample factors


def test_the_published_estimate_of_acemoglu_and_others(real_data):
    data = sk.datasets.democracy().rename(
        columns={"country": "unit", "year": "t", "democracy": "d", "gdp": "y"}
    )
    data = data.join(data.groupby("unit")["y"].shift([1, 2, 3, 4]))
    found = fit(
        data, window=1, lags=0, covariates=["y_1", "y_2", "y_3", "y_4"], **EXACT
    ).uncorrected
    assert found.tidy().iloc[0, :2].tolist() == pytest.approx([0.787, 0.226], abs=0.002)


def test_levels_of_units_and_dates_row_order_and_labels_change_nothing():
    moved = DATA.assign(
        y=DATA["y"] + 50 * np.sin(DATA["unit"]) + DATA["t"] ** 2, d=DATA["d"] + DATA["unit"]
    )
    moved = moved.assign(unit=moved["unit"].map("u{}".format)).sample(frac=1, random_state=0)
    assert_same(fit(moved, **EXACT), fit(**EXACT), 1e-7)
    assert_same(fit(DATA.sample(frac=1, random_state=0)), fit())


def test_controls_that_the_fixed_effects_decide_change_nothing():
    data = DATA.assign(age=DATA["t"] + DATA["unit"] / 7, name=DATA["unit"].astype("category"))
    assert_same(fit(data, covariates=["age", "name"], **EXACT), fit(**EXACT), 1e-7)


def test_a_fixed_trait_misleads_without_them():
    data = panels.countries(np.random.default_rng(0), 200)
    without, within = (fit(data, fixed_effects=on).tidy().iloc[-1] for on in (False, True))
    assert without.conf_low > 1.1 and within.conf_low < 1 < within.conf_high


def test_intervals_are_widened_where_the_jackknife_overshoots():
    data = panels.countries(np.random.default_rng(0), 4000, 14, persistence=0.9)
    found = fit(data, window=3, learner="ols")
    row = found.tidy().iloc[0]
    assert row.estimate - 0.81 > 0.04 and row.conf_low < 0.81 and "is short" in str(found.notes)


def test_follow_up_questions_are_corrected_too():
    found = fit()
    np.testing.assert_allclose(
        found.by_outcome().tidy()["estimate"].iloc[1:], found.tidy()["estimate"]
    )
    value = found.policy_value(1, baseline=0).tidy().loc["difference", "estimate"]
    assert value == pytest.approx(found.tidy()["estimate"].sum())
    last = fit(**EXACT)
    assert last.static().tidy()["estimate"].iloc[-1] == pytest.approx(plain(DATA, 1)[1])
    with pytest.raises(sk.DataError, match="only a fixed schedule"):
        found.policy_value(lambda state: state["y_lag1"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"window": None}, "needs a window"),
        (DATA[DATA["t"] < 8], {}, "too short for fixed_effects.*takes 9"),
        (DATA, {"window": 8}, "too short for fixed_effects.*takes 24"),
        (DATA.assign(d=DATA["unit"] % 2), {"lags": 0}, "change over time within units"),
        (DATA, {"effect_learner": "lasso"}, "only for effect_learner='linear'"),
        (DATA, {"fixed_effects": "unit"}, "True or False"),
    ],
)
def test_what_cannot_be_corrected_is_refused(data, options, message):
    with pytest.raises(sk.DataError, match=message):
        fit(data, **options)


def test_one_common_start_at_the_cut_is_refused():
    data = panels.countries(np.random.default_rng(0), 40, 20)
    data["d"] = 1.0 * ((data["unit"] < 20) & (data["t"] >= 10))
    with pytest.raises(sk.DataError, match="cuts fall elsewhere"):
        fit(data, window=1, lags=0)


def test_groups_that_share_no_date_are_centred_exactly():
    units, dates = np.repeat(range(6), 3), np.r_[np.tile([0, 1, 2], 3), np.tile([3, 4, 5], 3)]
    values, dummies = (
        np.random.default_rng(0).normal(size=(18, 2)),
        np.c_[np.eye(6)[units], np.eye(6)[dates]],
    )
    expected = values - dummies @ np.linalg.lstsq(dummies, values)[0]
    np.testing.assert_allclose(Within(dates, units).demean(values), expected, atol=1e-12)


def test_staggered_adoption_is_unbiased_with_heterogeneity():
    data = panels.countries(np.random.default_rng(0), 1500, sticky="for good")
    varying = fit(data.assign(z=np.sin(data["unit"])), heterogeneity="z").tidy()
    assert (
        (varying["estimate"] - fit(data).tidy()["estimate"]).abs() < 0.2 * varying["std_error"]
    ).all()


def test_a_flexible_learner_keeps_least_squares_in_its_intervals():
    data = panels.countries(np.random.default_rng(0), 60, sticky="for good")
    trees = fit(data, window=1, learner=DecisionTreeRegressor(min_samples_leaf=10), folds=2)
    row, line = trees.tidy().iloc[0], fit(data, window=1, **EXACT).tidy().iloc[0]
    assert row.conf_low < line.conf_low and row.conf_high > line.conf_high
    assert row.std_error == pytest.approx(line.std_error, rel=0.05)
    assert "widened to cover the least-squares" in " ".join(trees.notes)
