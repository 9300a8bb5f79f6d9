import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import surrokit as sk
from tests.dynamic.common import DATA, REACTING, fit, ignore_cautions, reacting, within_errors
from tests.helpers import assert_same


def test_a_blip_may_depend_on_the_state():
    last = DATA["period"] == 3
    data = DATA.assign(outcome=DATA["outcome"] + last * DATA["treatment"] * DATA["x1"])

    def blip(frame):
        return {"plain": frame["treatment"] + 7, "by x1": frame["treatment"] * frame["x1"]}

    found = fit(data, blip=blip)
    assert found.terms[-2:] == ("plain[3]", "by x1[3]")
    assert within_errors(found.contrast({"by x1[3]": 1}), 1)
    only = fit(blip=lambda frame: frame["treatment"], learner="ols")
    assert_same(only.policy_value([1, 2, 0]), fit(learner="ols").policy_value([1, 2, 0]))


def test_the_blips_of_a_two_stage_study_are_recovered(real_data):
    """DTRreg's example, in which both are A (1 + X). In this draw the first stage's slope lies two
    standard errors high: g-estimation with the true propensity model gives 1.48 (0.21). So the four
    are tested jointly."""
    wide = pd.read_csv(real_data / "two_stage.csv").reset_index()
    data = pd.wide_to_long(wide, ["X", "A"], i="index", j="stage").reset_index()
    roles = {"unit": "index", "time": "stage", "treatments": "A", "outcome": "Y", "covariates": "X"}
    found = sk.dynamic_effects(data, **roles, blip=lambda d: {"A": d["A"], "AX": d["A"] * d["X"]})
    bands = found.joint_bands()
    assert len(bands) == 4 and ((bands["conf_low"] < 1) & (bands["conf_high"] > 1)).all()


def test_a_blip_can_read_an_earlier_row_after_a_baseline_period():
    def blip(state):
        return {"d": state["d"], "both": state["d"] * state["d_lag1"].fillna(0)}

    with pytest.raises(sk.DataError, match="baseline_periods"):
        sk.dynamic_effects(reacting(500, 3), **REACTING, blip=blip)
    found = sk.dynamic_effects(reacting(2000, 3), **REACTING, blip=blip, baseline_periods=1)
    assert within_errors(found, [0.8, 0, 1, 0])


def test_a_blip_whose_features_come_and_go_is_refused():
    frame = reacting(100, 2).assign(d=lambda f: f["d"].round().clip(0, 2))
    with pytest.raises(sk.DataError, match="same features"):
        sk.dynamic_effects(
            frame, **REACTING, blip=lambda f: pd.get_dummies(f["d"], drop_first=True)
        )


def curved_outcome(chance, rng):
    x = rng.normal(size=12_000)
    d = 1.0 * (rng.random(len(x)) < chance(x))
    y = 2 * x**2 + d * (1 + 2 * (x > 0.5)) + rng.normal(size=len(x))
    return pd.DataFrame({"unit": range(len(x)), "time": 1, "x": x, "d": d, "y": y})


@ignore_cautions
@pytest.mark.parametrize("chance", [lambda x: 0.3, expit])
def test_a_blip_with_a_covariate_is_recovered(chance):
    found = sk.dynamic_effects(
        curved_outcome(chance, np.random.default_rng(0)),
        **REACTING,
        covariates="x",
        blip=lambda s: pd.DataFrame({"all": s.d, "high": s.d * (s.x > 0.5)}),
    )
    assert within_errors(found, [1, 2]) and not found.notes


@ignore_cautions
def test_a_blip_that_is_no_product_is_refused_with_a_linear_learner():
    data = reacting(300, 2).assign(x=np.random.default_rng(1).normal(size=600))
    with pytest.raises(sk.DataError, match="flexible learner"):
        sk.dynamic_effects(data, **REACTING, covariates="x", blip=lambda s: np.sin(s.d * s.x))
