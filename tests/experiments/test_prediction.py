import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surrokit as sk
from tests.experiments.simulated import ROLES, experiments_of, units

PAST, NEW = units(60, 100), units(2, 50, seed=1)


def from_effects(share, tests=2000):
    """Direct effects have a standard deviation of 0.03."""
    rng, sizes = (
        np.random.default_rng(0),
        {"n_treated": 1e6 * share, "n_control": 1e6 * (1 - share)},
    )
    true = rng.normal(size=(tests, 2)) @ [[0.05, 0.05], [0, 0.03]]
    noise = rng.normal(0, np.sqrt(sum(1 / n for n in sizes.values())), true.shape)
    frame = pd.DataFrame(true + noise, columns=["s", "y"]).reset_index()
    return sk.Experiments.from_effects(
        frame, experiment="index", metrics=["s", "y"], **sizes, noise=np.eye(2)
    )


def degrees(estimate):
    row = estimate.tidy().iloc[0]
    return stats.t.ppf(0.975, np.arange(1, 100)) - (row.conf_high - row.estimate) / row.std_error


@pytest.mark.parametrize("share", [0.5, 0.05])
@pytest.mark.parametrize("fit", [sk.bridge, sk.proxy_metric])
def test_prediction_intervals_reach_as_far_as_direct_effects_whatever_the_split(fit, share):
    reach = fit(from_effects(share), **ROLES).effect({"s": 0}).prediction_intervals()["high"].item()
    assert reach == pytest.approx(1.96 * 0.03, rel=3.5 / np.sqrt(2 * 2000))


def test_a_bridge_on_effects_alone_claims_no_level():
    fit = sk.bridge(from_effects(0.5, 100), **ROLES)
    with pytest.warns(sk.SurrokitWarning, match="effects alone"):
        assert "unknown constant" in fit.effect(NEW).title
    with pytest.warns(sk.SurrokitWarning, match="effects alone"):
        fit.predict(NEW)
    assert np.isfinite(fit.effect(NEW, cell="arm", control=0).tidy()["conf_high"]).all()


def test_a_bridge_on_summaries_compares_new_arms_within_their_tests():
    fit, arms = sk.bridge(experiments_of(PAST), **ROLES), {"cell": "arm", "control": 0}
    within = fit.effect(NEW, **arms, experiment="test").tidy()
    assert within.index.tolist() == ["0", "1"]
    named_arms = NEW.assign(arm=NEW["arm"] * (1 + NEW["test"])).rename(columns={"test": "wave"})
    for new in (NEW, NEW.rename(columns={"test": "experiment_id"}), named_arms):
        assert fit.effect(new, **arms).tidy().equals(within)
    assert fit.effect(NEW.rename(columns={"test": "country"}), **arms).terms == ("1",)
    assert fit.effect(NEW[NEW["test"] == 0], **arms).terms == ("1",)


def test_few_folds_or_few_baselines_leave_few_degrees_of_freedom():
    fit = sk.bridge(PAST, **ROLES, cell="arm", experiment="test")
    halves = pd.DataFrame({"arm": [0, 0, 1, 1], "s": [0, 1, 0, 1], "n": 500})
    assert np.abs(degrees(fit.effect(halves, control=0, count="n"))).argmin() + 1 == 2
    three = units(3, 5000).eval("y = y + 10 * test")
    with sk.monitor(warning=lambda _: None):
        fit = sk.bridge(three, **ROLES, cell="arm", experiment="test")
    assert np.abs(degrees(fit.effect(NEW[["s"]]))).argmin() + 1 == 2
