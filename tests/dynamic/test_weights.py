"""Sampling weights, and weights for drop-out."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES
from tests.helpers import assert_same

RNG = np.random.default_rng(0)
FULL = panels.cohort(RNG, 600).assign(
    w=lambda d: 1 + d["unit"] % 3, size=lambda d: np.sin(d["unit"])
)
THINNED = panels.thinned(RNG, FULL)
EXACT = {"learner": "ols", "folds": 1}


def fit(data=FULL, **options):
    return sk.dynamic_effects(data, **ROLES | {"covariates": "x"} | options)


def copied(data):
    rows = data.loc[data.index.repeat(data["w"])]
    return rows.assign(
        source=rows["unit"], unit=rows["unit"] * 3 + rows.groupby(["unit", "t"]).cumcount()
    )


@pytest.mark.parametrize(
    "options",
    [EXACT, {"learner": "ridge"}, {"learner": LinearRegression()}, EXACT | {"window": 2}],
)
def test_whole_weights_are_copies_of_units(options):
    data = FULL.assign(fold=FULL["unit"] % 5)
    options = {"heterogeneity": "size", "folds": "fold", "target": "total"} | options
    weighted, repeated = (
        fit(data, sample_weight="w", **options),
        fit(copied(data), cluster="source", **options),
    )
    # Platt's curve is drawn towards a constant by the number of rows, which copies change.
    tolerance = 0.01 if options["learner"] == "ridge" else 1e-8
    for ask in (
        lambda r: r,
        lambda r: r.policy_value(1),
        lambda r: r.coefficients,
        lambda r: r.static(),
    ):
        a, b = ask(weighted).tidy(), ask(repeated).tidy()
        np.testing.assert_allclose(a["estimate"], b["estimate"], atol=tolerance)
        np.testing.assert_allclose(a["std_error"], b["std_error"], rtol=0.02)


def test_the_scale_of_weights_and_the_order_of_rows_change_nothing():
    other = FULL.assign(w=1e6 * FULL["w"]).sample(frac=1, random_state=0)
    assert_same(fit(other, sample_weight="w"), fit(sample_weight="w"))
    assert_same(fit(FULL.assign(w=7), sample_weight="w"), fit())
    shuffled = THINNED.assign(unit=-THINNED["unit"], y=10 * THINNED["y"]).sample(
        frac=1, random_state=0
    )
    a, b = (fit(data, dropout="weight", **EXACT).tidy() for data in (shuffled, THINNED))
    np.testing.assert_allclose(a.iloc[:, :4], 10 * b.iloc[:, :4], rtol=1e-7)


def test_units_of_weight_zero_are_left_out_with_a_note():
    found = fit(FULL.assign(w=FULL["w"] - 1), sample_weight="w")
    assert_same(found, fit(FULL.assign(w=FULL["w"] - 1).query("w > 0"), sample_weight="w"))
    assert "Left out 200 units whose weight is zero." in found.notes


def test_a_weight_that_changes_is_read_from_the_first_period():
    with pytest.warns(sk.SurrokitWarning, match="changes over time"):
        found = fit(FULL.assign(w=FULL["w"] + FULL["t"] * FULL["d"]), sample_weight="w")
    assert_same(found, fit(sample_weight="w"))


@pytest.mark.parametrize(
    "learner", ["lasso", "boosting", KNeighborsRegressor(40), sk.Neural(epochs=10)]
)
@pytest.mark.slow
def test_every_learner_takes_the_weights(learner):
    rng = np.random.default_rng(0)
    data = panels.surveyed(rng, panels.cohort(rng, 3000, periods=1))
    row = fit(data, sample_weight="w", learner=learner, folds=2).tidy().iloc[0]
    assert abs(row.estimate - 1) < 3 * row.std_error < fit(data).tidy()["estimate"].iloc[0] - 1


def test_dropout_weights_are_those_of_a_logistic_regression_with_their_error():
    rng = np.random.default_rng(1)
    data = panels.cohort(rng, 3000, periods=1)
    stays = rng.random(len(data)) < 1 / (1 + np.exp(-1 - data["x"] + data["d"]))
    data = data.assign(y=data["y"].where(stays))
    past = data[["x", "d"]].assign(both=data["x"] * data["d"])
    data["w"] = 1 / LogisticRegression(C=np.inf).fit(past, stays).predict_proba(past)[:, 1]
    found, known = (
        fit(data, dropout="weight", **EXACT),
        fit(data[stays], sample_weight="w", **EXACT),
    )
    a, b = (one.policy_value("observed").tidy().iloc[0] for one in (found, known))
    assert a.estimate == pytest.approx(b.estimate, abs=1e-3)
    # Estimated weights restore the leavers' x and d, which is more precise than known ones.
    slopes = np.c_[np.ones(len(data)), past] * (1 - 1 / data[["w"]].to_numpy())
    rows = (data["w"] * (data["y"] - b.estimate)).fillna(0) / data.loc[stays, "w"].sum()
    scores = np.c_[np.ones(len(data)), past] * (stays - 1 / data["w"]).to_numpy()[:, None]
    information = (np.c_[np.ones(len(data)), past].T / data["w"].to_numpy()) @ slopes
    rows -= scores @ np.linalg.solve(information, slopes.T @ rows)
    assert a.std_error == pytest.approx(np.linalg.norm(rows), rel=0.005)
    assert a.std_error < 0.95 * b.std_error


def test_empty_rows_are_absent_rows_and_a_full_panel_needs_no_weights():
    padded = THINNED.set_index(["unit", "t"]).reindex(FULL.set_index(["unit", "t"]).index)
    assert_same(fit(padded.reset_index(), dropout="weight"), fit(THINNED, dropout="weight"))
    assert_same(fit(dropout="weight"), fit())


def test_late_starters_are_left_out_and_the_end_of_the_data_is_no_dropout():
    late = THINNED[(THINNED["unit"] > 9) | (THINNED["t"] > 0)]
    with pytest.warns(sk.SurrokitWarning, match="not there at the start"):
        assert_same(fit(late, dropout="weight"), fit(THINNED.query("unit > 9"), dropout="weight"))
    staggered = FULL.assign(t=FULL["t"] + FULL["unit"] % 4)
    assert_same(fit(staggered, window=3, dropout="weight"), fit(staggered, window=3))


def test_weights_for_windows_undo_dropout():
    rng = np.random.default_rng(0)
    data = panels.thinned(rng, panels.cohort(rng, 40_000, periods=4), selection=2)
    options = {"window": 2, "target": "total", "learner": "ols", "baseline_periods": 1}
    with sk.monitor(ignore=["windows"]):
        weighted, complete = (
            fit(data, **options, drop_incomplete=d).tidy().iloc[0] for d in (False, True)
        )
    assert abs(weighted.estimate - 1.5) < 3 * weighted.std_error and complete.conf_low > 1.6


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FULL.assign(w=FULL["w"] - 2), {"sample_weight": "w"}, "is negative"),
        (FULL.assign(w=0), {"sample_weight": "w"}, "zero for every unit"),
        (
            FULL.assign(w=FULL["w"].mask(FULL.index == 5)),
            {"sample_weight": "w"},
            "missing in 1 row",
        ),
        (FULL, {"sample_weight": pd.Series(1, FULL.index)}, "name of one column"),
        (THINNED, {"dropout": True}, "None or 'weight'"),
        (THINNED, {"dropout": "weight", "drop_incomplete": True}, "not both"),
        (THINNED.iloc[1:], {}, "dropout='weight' to let"),
        (
            FULL[FULL.groupby("unit")["y"].transform("first").gt(-1) | (FULL["t"] == 0)],
            {"dropout": "weight"},
            "all but sure to leave",
        ),
    ],
)
def test_bad_weights_are_refused(data, options, message):
    with pytest.raises(sk.DataError, match=message):
        fit(data, **options)
