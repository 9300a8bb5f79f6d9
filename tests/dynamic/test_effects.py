import numpy as np
import pandas as pd
import pyarrow
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import surrokit as sk
from benchmarks.stress import worlds
from tests.dynamic.common import DATA, REACTING, fit, ignore_cautions, reacting, within_errors
from tests.helpers import assert_same


@pytest.fixture(scope="module")
def result():
    return fit()


def test_lags_are_the_earlier_rows_as_covariates():
    earlier = (
        DATA.groupby("unit")[["x1", "x2", "treatment", "outcome"]]
        .shift()
        .fillna(0)
        .add_suffix("_1")
    )
    by_hand = fit(
        DATA.join(earlier), covariates=["x1", "x2", *earlier], lags=0, learner="ols", folds="fold"
    )
    assert_same(fit(learner="ols", folds="fold"), by_hand)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2023-12-31", "2024-01-31", "2024-02-29"]),
        ["2023-12-31", "2024-01-07", "2024-01-14"],
        ["9", "10", "11"],
        [202311, 202312, 202401],
        pd.period_range("2024Q3", periods=3, freq="Q"),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
)
def test_time_comes_in_many_forms_and_keeps_its_names(result, times):
    found = fit(DATA.assign(period=pd.Series(times).iloc[DATA["period"] - 1].array)).tidy()
    np.testing.assert_allclose(found["estimate"], result.tidy()["estimate"])
    assert found["period"].tolist() == list(times) and found["lag"].tolist() == [2, 1, 0]


def test_the_table_holds_each_shorter_panels_effects_and_sums_to_the_total():
    table = fit(folds="fold").by_outcome().tidy()
    for end in (2, 3):
        shorter = fit(DATA[DATA["period"] <= end], folds="fold").tidy()
        np.testing.assert_allclose(
            table[table["outcome_period"] == end].iloc[:, :2], shorter.iloc[:, :2]
        )
    total = fit(target="total", folds="fold")
    sums = total.by_outcome(cumulative=True).tidy().query("outcome_period == 3")
    np.testing.assert_allclose(sums.iloc[:, :2], total.tidy().iloc[:, :2])
    assert within_errors(total, [2.0, 1.6, 0.8])


def test_categories_and_yes_no_equal_their_indicators():
    data = sk.datasets.dynamic_panel(800, 2, covariates=2, treatments=2, binary=True).data
    data = data.assign(
        fold=data["unit"] % 5, treatment_2=data["treatment_2"] * (1 - data["treatment_1"])
    )
    offer = np.select(
        [data["treatment_1"] == 1, data["treatment_2"] == 1], ["call", "mail"], "none"
    )
    named = fit(data.assign(offer=offer), treatments="offer", folds="fold")
    plain = fit(data, treatments=["treatment_1", "treatment_2"], folds="fold")
    assert named.terms[:2] == ("offer=call[1]", "offer=mail[1]") and "'none'" in named.notes[0]
    np.testing.assert_allclose(named.tidy()["estimate"], plain.tidy()["estimate"])
    assert_same(named.policy_value(["mail", "none"]), plain.policy_value({"treatment_2": [1, 0]}))
    assert within_errors(
        named.policy_value(lambda s: np.where(s["x1"] < 0, "call", "none"), "observed").contrast(
            {"baseline": 1}
        ),
        data["outcome"][1::2].mean(),
    )
    worded = data.assign(treatment_1=data["treatment_1"].map({1: "yes", 0: "no"}))
    assert_same(fit(worded, treatments=["treatment_1", "treatment_2"], folds="fold"), plain)
    classified = fit(data, treatments="treatment_1", learner={"treatment": LogisticRegression()})
    assert within_errors(classified, fit(data, treatments="treatment_1").tidy()["estimate"])


def test_clusters_widen_the_interval_of_copied_units(result):
    copies = pd.concat(
        [DATA.assign(village=DATA["unit"], unit=DATA["unit"] + 1000 * i) for i in range(4)]
    )
    assert_same(fit(copies, cluster="village", folds="fold"), fit(folds="fold"))


def test_effects_at_given_values_and_by_subgroup():
    found = fit(heterogeneity="size")
    at, line = (
        found.effects_at({"size": [0, 1]}).tidy()["estimate"],
        found.coefficients.tidy()["estimate"],
    )
    np.testing.assert_allclose(
        at.to_numpy().reshape(3, 2), line.to_numpy().reshape(3, 2).cumsum(axis=1)
    )
    groups = found.by_subgroup().tidy()
    np.testing.assert_allclose(
        groups.groupby("period")["estimate"].mean(), found.tidy()["estimate"]
    )


def test_each_static_regression_is_wrong_somewhere():
    panel = sk.datasets.dynamic_panel(covariates=2)
    table = fit(panel.data).compare()
    errors = (table["estimate"] - np.tile(list(panel.truth.values()), 5)).abs() / table["std_error"]
    worst = errors.groupby("method").max()
    assert worst.pop("dynamic") < 3.5 < worst.min()


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (pd.concat([DATA, DATA[4:5]]), {}, r"duplicated unit and time: \(1, 2\)"),
        (DATA.drop(index=[4, 7]), {}, r"2 units \(1, 2\).*drop_incomplete=True.*assumes.*window=k"),
        (
            DATA.assign(treatment=DATA["treatment"] * (DATA["period"] != 2)),
            {},
            "'treatment' does not vary in period 2",
        ),
        (
            DATA.assign(treatment=DATA["unit"] % 2),
            {},
            "does not vary in period 2 once the controls",
        ),
        (
            DATA.assign(twice=2 * DATA["treatment"]),
            {"treatments": ["treatment", "twice"]},
            "'treatment', 'twice' are collinear",
        ),
        (
            DATA.assign(period=DATA["period"].map({1: "Jan", 2: "Feb", 3: "Mar"})),
            {},
            "order is unclear",
        ),
        (DATA, {"covariates": ["x1", "outcome"]}, "both outcome and covariates"),
        (DATA, {"cluster": "period"}, "changes within 600 units"),
        (DATA, {"window": 4}, "No unit has 4 complete periods"),
        (DATA, {"target": "sum"}, "target must be"),
        (DATA, {"folds": 1}, "only learner='ols'"),
        (DATA, {"effect_learner": "forest"}, "name some"),
        (DATA.assign(one=1), {"heterogeneity": "one"}, "constant or collinear"),
        (DATA, {"blip": lambda f: f["treatment"] * f["outcome_lag1"]}, "fillna"),
    ],
)
def test_bad_input(data, options, said):
    with pytest.raises(sk.DataError, match=said):
        fit(data, **options)


def test_a_binary_treatment_with_a_curved_propensity_has_unbiased_heterogeneous_effects():
    rng = np.random.default_rng(0)
    h = rng.normal(size=8000)
    d = (rng.random(8000) < expit(-1.5 + 1.5 * h)).astype(float)
    frame = pd.DataFrame(
        {"unit": range(8000), "time": 1, "h": h, "d": d, "y": (1 + h) * d + rng.normal(size=8000)}
    )
    assert within_errors(
        sk.dynamic_effects(frame, **REACTING, heterogeneity="h").coefficients, [1, 1]
    )


def test_a_handful_of_treated_units_warns():
    frame = reacting(600, 1).assign(d=lambda f: (f["unit"] < 3) * 1.0)
    with pytest.warns(sk.SurrokitWarning, match="rests on about 3 units"):
        sk.dynamic_effects(frame, **REACTING)


def test_text_in_digits_is_read_as_numbers_with_a_warning():
    frame = reacting(600, 2).assign(code=lambda f: f["unit"] % 12)
    frame[["d", "y"]] += np.outer(np.sin(frame["code"]) * frame["time"], [1, 4])

    def fit(codes):
        return sk.dynamic_effects(
            frame.assign(code=codes), **REACTING, covariates="code", baseline_periods=1
        )

    assert within_errors(fit(frame["code"].astype("category")), 1)
    assert not within_errors(fit(frame["code"]), 1)
    assert within_errors(fit(frame["code"].map("{:03}".format)), 1)
    with pytest.raises(sk.DataError, match=r"digits stored as text.*astype"):
        fit(frame["code"].map(str))


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        ("store = unit * (unit < 40) + 40 * (unit >= 40)", {"cluster": "store"}, "in effect"),
        ("d = d", {"covariates": list(range(30))}, "62 controls"),
    ],
)
def test_thin_evidence_warns(change, options, said):
    frame = reacting(300, 2).eval(change)
    frame = frame.join(pd.DataFrame(np.random.default_rng(1).normal(size=(600, 30))))
    with sk.monitor(warning=lambda _: None):
        assert said in " ".join(sk.dynamic_effects(frame, **REACTING, **options).notes)


def test_an_untreated_subgroup_and_a_leaked_outcome_are_refused():
    frame = reacting(300, 2).eval("early = unit < 100")
    with pytest.raises(sk.DataError, match="In some group"):
        sk.dynamic_effects(frame.eval("d = d * (unit > 99)"), **REACTING, heterogeneity="early")
    with pytest.raises(sk.DataError, match="predict 'y' perfectly"):
        sk.dynamic_effects(frame.eval("z = 2 * y"), **REACTING, covariates="z", learner="ols")


def test_text_in_digits_is_refused_in_arrow_columns_too_but_yes_and_no_are_not():
    data = sk.datasets.dynamic_panel(200, 2).data
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    roles |= {"baseline_periods": 0, "fixed_effects": False}
    codes = (100 + data["unit"] % 3).astype(str).astype(pd.ArrowDtype(pyarrow.string()))
    with pytest.raises(sk.DataError, match="digits stored as text"):
        sk.dynamic_effects(data.assign(code=codes), **roles, covariates="code")
    answers = np.array(["0", "1", " 1"])[data["unit"] % 3]
    assert not sk.dynamic_effects(
        data.assign(code=answers), **roles, covariates="code", lags=0
    ).notes


@ignore_cautions
def test_dummies_for_units_are_left_out_and_the_interval_holds_the_fixed_effects_estimate():
    data, rng = reacting(40, 30), np.random.default_rng(1)
    trait = rng.normal(size=40)[data.unit]
    data = data.assign(d=rng.normal(size=len(data)) + trait, who=data.unit.astype("category"))
    data["y"] = data.d + 3 * trait + rng.normal(size=len(data))
    roles = REACTING | {"window": 1, "lags": 0, "fixed_effects": False}
    with pytest.warns(sk.SurrokitWarning, match="'who' marks single units"):
        row = sk.dynamic_effects(data, **roles, covariates="who").tidy().iloc[0]
    plain = sk.dynamic_effects(data, **roles).tidy().iloc[0]
    assert row.estimate == pytest.approx(plain.estimate) and row.conf_low < 1 < plain.conf_low


@ignore_cautions
def test_one_control_finds_its_treatment_among_several_or_is_refused():
    data = reacting(300, 2).assign(offer=np.random.default_rng(1).integers(1, 4, 600))
    roles = REACTING | {"treatments": ["d", "offer"]}
    assert_same(
        sk.dynamic_effects(data, **roles, control=3),
        sk.dynamic_effects(data, **roles, control={"offer": 3}),
    )
    with pytest.raises(sk.DataError, match="control is 7, but none"):
        sk.dynamic_effects(data, **roles, control=7)


@ignore_cautions
def test_as_many_controls_as_units_give_no_bound():
    found = worlds.dynamic(0, controls=85)["last period"][0]
    for result in (found, found.cumulative(), found.policy_value([1, 1], baseline=0)):
        assert np.isinf(result.tidy().conf_high).all()
    assert "unbounded" in found.notes[found.codes.index("many-controls")]
