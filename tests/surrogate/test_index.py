import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures

import surrokit as sk
from benchmarks.calibration.dynamic import index_of
from tests.helpers import assert_same

MADE = sk.datasets.surrogate_history(800, 600, horizon=3, surrogates=3)
S, NEW = MADE.surrogates, MADE.new_treatments
ROLES = {
    "outcome": "outcome",
    "surrogates": S,
    "unit": "unit",
    "time": "period",
    "treatments": MADE.treatments,
}


@pytest.fixture(scope="module")
def index():
    return index_of(MADE)


@pytest.mark.parametrize(("quarters", "effect"), [(6, 0.079514), (12, 0.078739)])
def test_gain(real_data, quarters, effect):
    people = sk.datasets.gain()
    riverside = people[people["site"] == "Riverside"]
    assert riverside.groupby("treatment")["employment"].mean().diff().iloc[1] == pytest.approx(
        0.062004, abs=5e-7
    )
    surrogates = [f"emp{q + 1}" for q in range(quarters)]
    index = sk.surrogate_index(
        people.drop(riverside.index),
        outcome="employment",
        surrogates=surrogates,
        learner="ols",
        folds=1,
    )
    for method in ("orthogonal", "index", "score"):
        found = index.effect(riverside, treatments="treatment", method=method)
        assert found.tidy().at["treatment", "estimate"] == pytest.approx(effect, abs=5e-7)


def plain(past, new):
    """Every step by weighted least squares in sample, with weights on both samples' units."""

    def wide(data, columns, period):
        return data.loc[data["period"] == period, columns].to_numpy()

    def regress(x, y, w):
        x = np.column_stack([np.ones(len(x)), x])
        return np.linalg.solve(x.T * w @ x, x.T * w @ y)

    def residual(x, y, w):
        return y - np.column_stack([np.ones(len(x)), x]) @ regress(x, y, w)

    h, e, old = MADE.history, MADE.experiment, MADE.treatments
    rest = np.zeros(800)
    for t in (3, 2):
        rest = rest + wide(h, "outcome", t)
        z = wide(h, [*old, "outcome", *S], t - 1)
        own = residual(z, wide(h, old, t), past)
        rest = rest - wide(h, old, t) @ np.linalg.solve(own.T * past @ own, own.T * past @ rest)
    beta = regress(np.hstack([wide(h, S, 1), wide(h, S, 0)]), rest + wide(h, "outcome", 1), past)
    g = np.hstack([wide(e, S, 1), wide(e, S, 0)]) @ beta[1:]
    return regress(np.hstack([wide(e, NEW, 1), wide(e, S, 0)]), g, new)[1]


@pytest.mark.slow
def test_the_estimate_and_both_parts_of_its_variance_equal_a_plain_version():
    found = index_of(MADE, learner="ols", folds=1).effect(MADE.experiment, treatments=NEW)
    ones = [np.ones(800), np.ones(600)]
    assert found.tidy().at["new_1", "estimate"] == pytest.approx(plain(*ones), abs=1e-9)
    # The sum of squared derivatives by the units' weights, estimated from 120 random directions.
    variance = found.tidy().at["new_1", "std_error"] ** 2 * found.variance_parts.loc["new_1"]
    rng = np.random.default_rng(0)
    for i, part in enumerate(["history", "experiment"]):
        slopes = []
        for _ in range(120):
            moved = [w + 1e-5 * rng.choice([-1, 1], len(w)) * (j == i) for j, w in enumerate(ones)]
            slopes.append((plain(*moved) - found.tidy().at["new_1", "estimate"]) / 1e-5)
        assert variance[part] == pytest.approx(np.mean(np.square(slopes)), rel=3 * np.sqrt(2 / 120))


def test_a_linear_index_keeps_no_rows_and_serves_many_experiments(index, tmp_path):
    assert sk.load(sk.save(index, tmp_path / "index.surrokit")).surrogates == index.surrogates
    first = index.effect(MADE.experiment, treatments=NEW)
    index.effect(MADE.experiment[:400], treatments="new_2")
    assert_same(index.effect(MADE.experiment, treatments=NEW), first, 0)
    assert index.predict(MADE.experiment).shape == (600,)


def test_each_horizon_is_the_shorter_index_and_unadjusted_the_plain_one():
    line = {"learner": "ols", "folds": 1}  # or each would choose its own curve
    effect = index_of(MADE, **line).effect(MADE.experiment, treatments=NEW)
    shorter = index_of(MADE, horizon=2, overlap=False, **line)
    shorter = shorter.effect(MADE.experiment, treatments=NEW)
    table = effect.by_horizon().tidy().query("horizon == 2 and adjusted")
    np.testing.assert_allclose(table.iloc[:, :2], shorter.tidy().iloc[:, :2])
    without = index_of(MADE, treatments=(), **line).effect(MADE.experiment, treatments=NEW)
    assert_same(effect.unadjusted, without)
    assert without.unadjusted is None and "name them as treatments" in without.notes[0]


def test_the_unadjusted_effect_keeps_the_cautions_about_its_data(index):
    with pytest.warns(sk.SurrokitWarning, match="incomplete-units"):
        effect = index.effect(MADE.experiment.iloc[:-1], treatments=NEW, drop_incomplete=True)
    assert effect.unadjusted.codes == (*effect.codes, "unadjusted")


def test_a_general_learner_agrees_with_the_linear_path(index):
    general = index_of(MADE, learner=LinearRegression())
    found, expected = (i.effect(MADE.experiment, treatments=NEW).tidy() for i in (general, index))
    assert (np.abs(found.estimate - expected.estimate) < 0.5 * expected.std_error).all()
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.25)
    score = general.effect(MADE.experiment, treatments=NEW, method="score")
    assert score.tidy().conf_low.isna().all() and "no interval" in score.notes[-1]


def test_the_index_form_warns_when_shrinkage_moves_it():
    made = sk.datasets.surrogate_history(horizon=2, surrogates=60)
    with pytest.warns(sk.SurrokitWarning, match="shrinks"):
        index_of(made).effect(made.experiment, treatments=made.new_treatments, method="index")


def cross_section(n, seed, curve=0.0):
    rng = np.random.default_rng(seed)
    x, dose = rng.standard_normal(n), rng.uniform(0, 2, n)
    s = x + dose + curve * dose**2 * (1 + x) + rng.standard_normal(n)
    return pd.DataFrame(
        {
            "x": x,
            "dose": dose,
            "s": s,
            "y": 2 * s - x + rng.standard_normal(n),
            "region": rng.choice(list("abc"), n),
        }
    )


def test_feature_maps_and_the_effect_between_two_levels():
    index = sk.surrogate_index(
        cross_section(4000, 0, 0.3), outcome="y", surrogates="s", covariates=["x", "region"]
    )
    new = cross_section(4000, 1, 0.3).drop(columns="y")

    def features(frame):
        return {
            "dose": frame["dose"],
            "square": frame["dose"] ** 2,
            "square by x": frame["dose"] ** 2 * frame["x"],
        }

    for mapping in (features, PolynomialFeatures(2)):
        found = index.effect(new, treatments="dose", features=mapping)
        row = found.between(1, 2).tidy().loc["effect"]
        assert abs(row.estimate - 2 * (1 + 0.3 * 3)) < 3.5 * row.std_error
    assert found.terms == ("dose", "dose^2")
    plain_effect = index.effect(new, treatments="dose")
    np.testing.assert_allclose(
        plain_effect.between(0, 3).tidy().iloc[0, :4], 3 * plain_effect.tidy().iloc[0, :4]
    )


def test_surrogates_outside_the_historys_warn(index):
    with pytest.warns(sk.SurrokitWarning, match=r"outside the history's \('s2'\)"):
        found = index.effect(MADE.experiment.assign(s2=MADE.experiment["s2"] + 4), treatments=NEW)
    assert "extrapolates" in found.notes[-1]


def test_incomplete_units_may_be_left_out():
    history = MADE.history
    with pytest.warns(sk.SurrokitWarning, match=r"1 unit \(1\)"):
        dropped = sk.surrogate_index(history.drop(index=6), **ROLES, drop_incomplete=True)
    assert_same(dropped, sk.surrogate_index(history[history["unit"] != 1], **ROLES))


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (
            lambda i: i.effect(MADE.experiment.drop(columns="s2"), treatments=NEW),
            "no column 's2', which is a surrogate",
        ),
        (
            lambda i: i.effect(MADE.experiment.query("period == 1"), treatments=NEW),
            "1 baseline row",
        ),
        (
            lambda i: i.effect(MADE.experiment.assign(new_1=1), treatments=NEW),
            "'new_1' does not vary",
        ),
        (lambda i: i.effect(MADE.experiment.eval("new_2 = -new_1"), treatments=NEW), "collinear"),
        (lambda i: i.effect(MADE.experiment, treatments="s1"), "both treatments and surrogates"),
        (lambda i: i.effect(MADE.experiment, treatments=NEW, method="dml"), "method must be"),
        (
            lambda i: sk.surrogate_index(MADE.history.drop(index=6), **ROLES),
            r"1 unit \(1\).*drop_incomplete",
        ),
        (
            lambda i: sk.surrogate_index(pd.concat([MADE.history] * 2), **ROLES),
            "duplicated unit and time",
        ),
        (lambda i: sk.surrogate_index(MADE.history, **ROLES, horizon=9), "the longest has 4"),
        (
            lambda i: sk.surrogate_index(MADE.history, **ROLES | {"time": None}),
            "both unit and time",
        ),
        (
            lambda i: sk.surrogate_index(MADE.history, outcome="outcome", surrogates=S, horizon=2),
            "need unit and time",
        ),
    ],
)
def test_bad_input(index, call, said):
    with pytest.raises(sk.DataError, match=said):
        call(index)
