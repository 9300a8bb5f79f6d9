import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.dynamic.common import DATA, PANEL, REACTING, fit, reacting, within_errors
from tests.helpers import assert_same


@pytest.fixture(scope="module")
def result():
    return fit()


def test_schedules_in_any_form_and_their_differences(result):
    value = result.policy_value([1, 1, 1], baseline=0)
    np.testing.assert_allclose(
        value.tidy().loc["difference"], result.cumulative().tidy().iloc[0, :5].astype(float)
    )
    frame = pd.DataFrame({"treatment": [-1, 0, 2]}, index=[3, 2, 1])
    for same in ({"treatment": [2, 0, -1]}, np.array([[2], [0], [-1]]), frame):
        assert_same(result.policy_value(same), result.policy_value([2, 0, -1]))
    final = DATA.loc[DATA["period"] == 3, "outcome"]
    np.testing.assert_allclose(
        result.policy_value("observed").tidy().iloc[0, :2], [final.mean(), final.sem()]
    )


def test_a_function_that_ignores_the_state_is_a_schedule():
    found = fit(learner="ols", heterogeneity="size")
    assert_same(
        found.policy_value(lambda state: state["period"] - 1, "observed"),
        found.policy_value([0, 1, 2], "observed"),
    )


@pytest.mark.parametrize("target", ["final", "total"])
def test_a_linear_policy_matches_rolling_the_simulator_forward(target):
    def policy(state):
        return 1 - 0.5 * state["x1"]

    found = fit(target=target, heterogeneity="size").policy_value(policy, flexible=False)
    assert within_errors(found, PANEL.policy_value(policy, target=target, units=100_000))


@pytest.mark.slow
def test_a_threshold_rule_needs_the_flexible_blip():
    def policy(state):
        return 2.5 * (state["x1"] + state["x2"] > 2)

    panel = sk.datasets.dynamic_panel(40_000, 2, covariates=2, confounding=0, autocorrelation=0)
    found, truth = fit(panel.data), panel.policy_value(policy)
    assert within_errors(found.policy_value(policy), truth)
    assert not within_errors(found.policy_value(policy, flexible=False), truth)
    with pytest.warns(sk.SurrokitWarning, match="policy lies beyond"):
        found.policy_value(lambda state: 2 * policy(state))


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        ([1, 2], "each of the 3 periods"),
        ({"tretment": 1}, "sets 'tretment'"),
        ([1, np.nan, 0], "missing"),
        (lambda state: state["outcome"], "not known before the treatment"),
        (lambda state: [1, 2], "each of the 600 units"),
    ],
)
def test_bad_policies(result, policy, said):
    with pytest.raises(sk.DataError, match=said):
        result.policy_value(policy)


def test_policies_are_aligned_range_checked_and_explained():
    found = sk.dynamic_effects(reacting(500, 3), **REACTING, baseline_periods=0)
    backwards = pd.Series([0, 0, 1], index=[2, 1, 0])
    assert found.policy_value({"d": backwards}).tidy().equals(found.policy_value([1, 0, 0]).tidy())

    def rule(state):
        return -0.5 * state["y_lag1"].fillna(0)

    shuffled = found.policy_value(lambda state: rule(state).sort_values(), flexible=False)
    assert shuffled.tidy().equals(found.policy_value(rule, flexible=False).tidy())
    with pytest.warns(sk.SurrokitWarning, match="lies beyond"):
        found.policy_value(50)
    with pytest.raises(sk.DataError, match="all units at once"):
        found.policy_value(lambda state: 1 if state["y_lag1"] > 0 else 0)
    with pytest.raises(sk.DataError, match="use fillna"):
        found.policy_value(lambda state: 1 - state["d_lag1"])
    with pytest.raises(sk.DataError, match="pass 0"):
        found.policy_value("never")


@pytest.mark.parametrize("when", [1, 2, 3])
def test_a_rule_that_acts_in_one_period_alone_gets_a_flexible_blip(when):
    found = sk.dynamic_effects(reacting(300, 5), **REACTING, baseline_periods=0)

    def rule(state):
        return 1.0 * ((state["time"] == when) & (state["y_lag1"] < 0))

    flexible, stiff = (found.policy_value(rule, flexible=f).tidy() for f in (True, False))
    assert not flexible.equals(stiff)
