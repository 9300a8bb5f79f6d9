"""Panels on which the plain recipe gives a narrow, wrong interval."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import surrokit as sk
from benchmarks.stress import worlds
from tests.dynamic.test_checks import ROLES, reacting, within_errors
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")


def test_windows_overlap_and_each_has_its_history():
    data = reacting(500, 8)
    for window, truth in ((1, [1]), (3, [0.64, 0.8, 1])):
        fit = sk.dynamic_effects(data, **ROLES, window=window)
        assert len(fit._model.panel) == 500 * (8 - window) and within_errors(fit, truth)
        assert_same(fit, sk.dynamic_effects(data, **ROLES, window=window, baseline_periods=1))


def test_dummies_for_units_are_left_out_and_the_interval_holds_the_fixed_effects_estimate():
    data, rng = reacting(40, 30), np.random.default_rng(1)
    trait = rng.normal(size=40)[data.unit]
    data = data.assign(d=rng.normal(size=len(data)) + trait, who=data.unit.astype("category"))
    data["y"] = data.d + 3 * trait + rng.normal(size=len(data))
    roles = ROLES | {"window": 1, "lags": 0}
    with pytest.warns(sk.SurrokitWarning, match="'who' marks single units"):
        row = sk.dynamic_effects(data, **roles, covariates="who").tidy().iloc[0]
    plain = sk.dynamic_effects(data, **roles).tidy().iloc[0]
    assert row.estimate == pytest.approx(plain.estimate) and row.conf_low < 1 < plain.conf_low


def curved_outcome(chance, rng):
    x = rng.normal(size=12_000)
    d = 1.0 * (rng.random(len(x)) < chance(x))
    y = 2 * x**2 + d * (1 + 2 * (x > 0.5)) + rng.normal(size=len(x))
    return pd.DataFrame({"unit": range(len(x)), "time": 1, "x": x, "d": d, "y": y})


@pytest.mark.parametrize("chance", [lambda x: 0.3, expit])
def test_a_blip_with_a_covariate_is_recovered(chance):
    fit = sk.dynamic_effects(
        curved_outcome(chance, np.random.default_rng(0)),
        **ROLES,
        covariates="x",
        blip=lambda s: pd.DataFrame({"all": s.d, "high": s.d * (s.x > 0.5)}),
    )
    assert within_errors(fit, [1, 2]) and not fit.notes


def test_a_blip_that_is_no_product_is_warned_of():
    data = reacting(300, 2).assign(x=np.random.default_rng(1).normal(size=600))
    fit = sk.dynamic_effects(data, **ROLES, covariates="x", blip=lambda s: np.sin(s.d * s.x))
    assert "tangled-features" in fit.codes


def test_one_control_finds_its_treatment_among_several_or_is_refused():
    data = reacting(300, 2).assign(offer=np.random.default_rng(1).integers(1, 4, 600))
    roles = ROLES | {"treatments": ["d", "offer"]}
    assert_same(
        sk.dynamic_effects(data, **roles, control=3),
        sk.dynamic_effects(data, **roles, control={"offer": 3}),
    )
    with pytest.raises(sk.DataError, match="control is 7, but none"):
        sk.dynamic_effects(data, **roles, control=7)


def test_as_many_controls_as_units_give_no_bound():
    fit = worlds.dynamic(0, controls=85)["last period"][0]
    for result in (fit, fit.cumulative(), fit.policy_value([1, 1], baseline=0)):
        assert np.isinf(result.tidy().conf_high).all()
    assert "unbounded" in fit.notes[fit.codes.index("many-controls")]


def test_clusters_do_not_pass_for_an_unseen_past():
    fits = [worlds.dynamic(seed, clusters=30)["last period"][0] for seed in range(40)]
    assert sum("unseen-past" in fit.codes for fit in fits) <= 2
