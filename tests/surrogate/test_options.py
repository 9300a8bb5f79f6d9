"""Every stretch, fixed effects, sampling weights and drop-out."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES
from tests.helpers import assert_same

RNG = np.random.default_rng(0)
LONG = panels.customers(RNG, 60, 24, traits=1)
SHORT, TRIAL = (
    panels.customers(RNG, 500, periods, new=periods == 2).assign(w=lambda d: 1 + d["unit"] % 3)
    for periods in (4, 2)
)
EXACT = {"learner": "ols", "folds": 1, "fixed_effects": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(stretches of the history|lie outside|short for|lasting trait)"
)


def index(history, **options):
    return sk.surrogate_index(history, **ROLES | {"surrogates": "s", "horizon": 3} | options)


def stretches(history):
    """Each complete stretch as a unit of its own."""
    cuts = [history[history["t"].between(t, t + 3)].assign(start=t) for t in range(21)]
    rows = pd.concat(cuts).assign(
        source=lambda d: d["unit"], unit=lambda d: 100 * d["unit"] + d["start"]
    )
    return rows[rows.groupby("unit")["t"].transform("size") == 4]


def test_overlap_keeps_every_usable_stretch():
    gapped = LONG.drop(index=LONG.index[::17])
    found, by_hand = (
        index(gapped, overlap=True, **EXACT),
        index(stretches(gapped), cluster="source", **EXACT),
    )
    assert_same(*(one.effect(TRIAL, treatments="d", cluster=False) for one in (found, by_hand)))


def test_fixed_effects_are_least_squares_on_dummies_and_the_jackknife():
    wide = stretches(LONG).assign(step=lambda d: d["t"] - d["start"])
    wide = wide.pivot(index=["source", "start"], columns="step", values=["s", "y"])
    unit, start = (wide.index.get_level_values(i).to_numpy() for i in (0, 1))

    def slopes(groups):
        x = np.hstack([wide["s"][[1, 0]], pd.get_dummies(groups), pd.get_dummies(start)])
        return np.linalg.lstsq(x.astype(float), wide["y"][[1, 2, 3]].sum(axis=1))[0][:2]

    weights = 2 * slopes(unit) - slopes(2 * unit + (start >= 10))
    fitted = index(LONG, treatments=(), fixed_effects=True)
    expected = TRIAL.pivot(index="unit", columns="t", values="s")[[1, 0]] @ weights
    np.testing.assert_allclose(np.diff(fitted.predict(TRIAL)), np.diff(expected), atol=1e-8)


def test_a_fixed_trait_misleads_without_fixed_effects():
    history = panels.customers(np.random.default_rng(0), 200, 30, traits=1)
    pooled, within, doubted = (
        index(history, fixed_effects=on).effect(TRIAL, treatments="d").tidy().iloc[0]
        for on in (False, True, None)
    )
    assert pooled.conf_low > 1.75 and within.conf_low < 1.75 < within.conf_high
    assert doubted.estimate == pooled.estimate and doubted.conf_low < 1.75


@pytest.mark.parametrize("method", ["orthogonal", "index", "score"])
def test_whole_weights_are_copies_of_units(method):
    def copied(data):
        rows = data.loc[data.index.repeat(data["w"])]
        return rows.assign(
            source=rows["unit"], unit=3 * rows["unit"] + rows.groupby(["unit", "t"]).cumcount()
        )

    given = {"treatments": "d", "method": method}
    a = index(SHORT, sample_weight="w", **EXACT).effect(TRIAL, **given, sample_weight="w").tidy()
    b = index(copied(SHORT), cluster="source", **EXACT).effect(copied(TRIAL), **given).tidy()
    np.testing.assert_allclose(a["estimate"], b["estimate"], rtol=1e-8)
    np.testing.assert_allclose(a["std_error"], b["std_error"], rtol=0.01)


def test_any_learner_takes_the_weights():
    """Half the history's units weigh next to nothing, and for them the surrogate means nothing."""
    history = panels.customers(np.random.default_rng(0), 3000, 4)
    odd = history["unit"] % 2
    history = history.assign(w=1e-3**odd, y=history["y"] * (1 - odd))
    for learner in ("ridge", LinearRegression()):
        fitted = index(history, sample_weight="w", learner=learner)
        row = fitted.effect(TRIAL, treatments="d").tidy().iloc[0]
        assert 1.75 / 2 < row.conf_low < 1.75 < row.conf_high


@pytest.mark.filterwarnings("ignore:Left out of the history")
def test_dropout_weights_restore_the_history():
    """Those whose surrogate jumps in the second period tend to leave before the third."""
    rng = np.random.default_rng(0)
    history = panels.customers(rng, 30_000, 4)
    s = history.pivot(index="unit", columns="t", values="s")
    leaves = rng.random(len(s)) < 1 / (1 + np.exp(1 - s[2] + s[1] / 2 + s[1]))
    thinned = history[~(history["unit"].map(leaves) & (history["t"] == 3))]
    whole, weighted, complete = (
        index(data, learner="ols", **options)
        .effect(TRIAL, treatments="d")
        .tidy()["estimate"]
        .iloc[0]
        for data, options in [
            (history, {}),
            (thinned, {"dropout": "weight"}),
            (thinned, {"drop_incomplete": True}),
        ]
    )
    assert abs(weighted - whole) < 0.3 * abs(complete - whole)


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (LONG, {"fixed_effects": True, "horizon": None}, "need unit, time and horizon"),
        (SHORT, {"fixed_effects": True}, "too short for fixed_effects"),
        (LONG, {"fixed_effects": True, "learner": "forest"}, "index is linear"),
        (LONG.assign(s=LONG["unit"]), {"fixed_effects": True}, "does not change over time"),
        (LONG.assign(y=LONG["unit"]), {"overlap": True}, "each period's own"),
        (LONG.assign(y=LONG["y"].where(LONG["t"] == 23)), {"overlap": True}, "each period's own"),
        (SHORT, {"dropout": "weights"}, "None or 'weight'"),
        (SHORT.assign(w=-1), {"sample_weight": "w"}, "is negative"),
    ],
)
def test_bad_options_are_refused(history, options, message):
    with pytest.raises(sk.DataError, match=message):
        index(history, **options)


def test_leaving_an_experiment_may_depend_on_the_arm_times_a_covariate():
    rng = np.random.default_rng(0)
    x, d = rng.standard_normal(100_000), rng.integers(2, size=100_000)
    trial = pd.DataFrame({"x": x, "d": d, "s": d * (1 + x) + rng.standard_normal(len(x))})
    fitted = sk.surrogate_index(
        trial.assign(y=trial["s"]), outcome="y", surrogates="s", covariates="x"
    )
    stays = rng.random(len(x)) < 1 / (1 + np.exp(0.5 * d - 1.5 - d * x))
    thinned = trial.assign(s=trial["s"].where(stays))
    row = fitted.effect(thinned, treatments="d", dropout="weight").tidy().iloc[0]
    assert abs(row.estimate - 1) < 3 * row.std_error < 0.04


def test_leaving_an_arm_without_a_treated_row_does_not_bias_its_effect():
    rng = np.random.default_rng(0)
    trial = panels.customers(rng, 10_000, 2, new=True)
    poor = trial.groupby("unit")["s"].transform("first") < 0
    leaves = (trial["d"] > 0) & poor & (rng.random(len(trial)) < 0.6)
    fitted = index(SHORT)
    found = fitted.effect(trial[~leaves], treatments="d", dropout="weight")
    assert any("have no treated row" in note for note in found.notes)
    whole = fitted.effect(trial, treatments="d").tidy().iloc[0]
    assert abs(found.tidy()["estimate"].item() - whole.estimate) < whole.std_error
