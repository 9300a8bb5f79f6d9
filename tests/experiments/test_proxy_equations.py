"""The backtest's errors and the direct-effects test's small-sample correction."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import surrokit as sk
from surrokit.experiments import proxy_equations as equations
from tests.experiments.dense import X, comparisons, dense

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}


@pytest.mark.parametrize("method", ["jackknife", "total"])
def test_the_backtest_is_a_refit_without_each_experiment(method):
    tests = sk.datasets.ab_tests(12, 20_000, arms=2, unequal=0.3).experiments
    proxy, (effects, c) = sk.proxy_metric(tests, **ROLES, method=method), dense(tests)
    refits = [proxy.refit(leave_out=k) for k in range(12)]
    assert min(refit.k for refit in refits) < 1  # so stabilising is checked too
    g = np.repeat([[1, *-refit.weights] for refit in refits], 2, axis=0)
    errors = (g * effects).sum(axis=1) ** 2 - np.einsum("ki,kkij,kj->k", g, c, g)
    row, by_experiment = proxy.backtest().tidy().loc[method], errors.reshape(12, 2).mean(axis=1)
    assert [row.estimate, row.std_error] == pytest.approx([errors.mean(), stats.sem(by_experiment)])


def test_with_small_arms_each_term_counts_as_a_squared_t():
    data = sk.datasets.weak_cells(60, 8, surrogates=2, strength=2, confounding=1, arms=3).data
    roles = {"experiment": "experiment", "arm": "cell", "control": 0, "metrics": X.metrics}
    tests = sk.Experiments.from_units(data, **roles)
    effects, c = dense(tests)

    def statistic(p):
        g = np.array([1, *-p[1:]])
        return (effects @ g - p[0]) @ np.linalg.solve(c @ g @ g, effects @ g - p[0])

    best = optimize.minimize(statistic, [0, 0, 0], method="Nelder-Mead", options={"xatol": 1e-9})
    g = np.array([1, *-best.x[1:]])
    treated, control = (tests._arms.covariances[rows] @ g @ g for rows in tests._pairs)
    term = stats.f(1, 7 * (treated + control) ** 2 / (treated**2 + control**2))
    mean, variance = 37 * term.mean().mean(), 37 * term.var().mean()
    expected = stats.gamma(mean**2 / variance, scale=variance / mean).sf(best.fun)
    p_value = sk.proxy_metric(tests, **ROLES).direct_effects_test().p_value
    assert p_value == pytest.approx(expected, rel=1e-4)


def test_tiny_arms_count_as_five_degrees_of_freedom():
    scatter = comparisons()
    tiny = replace(scatter, arms=replace(scatter.arms, freedom=np.ones(len(scatter.arms))))
    statistic, freedom, p_value = equations.overidentification(tiny)
    mean, variance = freedom * np.array(stats.f(1, 5).stats())
    expected = stats.gamma(mean**2 / variance, scale=variance / mean).sf(statistic)
    assert p_value == pytest.approx(expected)
