"""Biases widen intervals by name, and stay out of the standard errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")

SHORT = panels.countries(np.random.default_rng(0), 50, 14, 0.9)
NOISE = pd.DataFrame(np.random.default_rng(1).normal(size=(len(SHORT), 30))).add_prefix("z")
DATA = SHORT.join(NOISE).assign(who=SHORT["unit"].astype("category"))


def fit(**options):
    return sk.dynamic_effects(DATA, **ROLES, window=2, **{"fixed_effects": False} | options)


def widening(result):
    """Each interval's length over that which its standard error and 50 units imply."""
    table = result.tidy()
    return (table.conf_high - table.estimate) / table.std_error / stats.t.ppf(0.975, 49)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, set()),
        ({"fixed_effects": None}, {"lasting-trait"}),
        ({"fixed_effects": True}, {"fixed-effects"}),
        ({"covariates": list(NOISE)}, {"many-controls"}),
        ({"covariates": "who"}, {"unit-dummies"}),
        ({"covariates": list(NOISE), "fixed_effects": True}, {"many-controls", "fixed-effects"}),
        (
            {"learner": DecisionTreeRegressor(max_depth=2), "fixed_effects": True},
            {"non-linear", "fixed-effects"},
        ),
    ],
)
def test_each_bias_is_named_in_every_answer(options, names):
    found = fit(**options)
    for answer in (found, found.cumulative(), found.by_outcome(), found.policy_value(1, 0)):
        assert set(answer.allowances) == names
        assert (widening(answer).max() > 1 + 1e-9) == bool(names)
    assert not found.static().allowances


def test_the_interval_for_many_controls_adds_the_distance_to_least_squares():
    ridge = fit(covariates=list(NOISE))
    ols = fit(covariates=list(NOISE), learner="ols", folds=1).tidy()
    distance = (ridge.tidy().estimate - ols.estimate) / ridge.tidy().std_error
    np.testing.assert_allclose(widening(ridge), np.hypot(1, distance))


def test_allowances_are_saved(tmp_path):
    found = fit(fixed_effects=True)
    loaded = sk.load(sk.save(found, tmp_path / "fit.surrokit"))
    assert loaded.allowances == found.allowances
    assert_same(loaded.policy_value(1, 0), found.policy_value(1, 0))


def test_every_answer_keeps_the_cautions_from_reading(tmp_path):
    text = DATA.assign(place="Málaga").to_csv(index=False)
    (tmp_path / "panel.csv").write_bytes(text.encode("cp1252"))
    found = sk.dynamic_effects(tmp_path / "panel.csv", **ROLES, window=2, fixed_effects=True)
    for answer in (found, found.by_outcome(), found.policy_value(1)):
        assert {"guessed-encoding", "windows", "fixed-effects"} <= {*answer.codes}
    for biased in (found.uncorrected, found.static()):
        assert "guessed-encoding" in biased.codes and "fixed-effects" not in biased.codes
