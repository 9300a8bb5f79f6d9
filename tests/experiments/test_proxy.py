"""Proxy metrics against plain versions on dense matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import surrokit as sk
from surrokit.experiments.kclass_equations import K_CLASS
from surrokit.experiments.proxy_equations import held_out_slopes
from tests.experiments.dense import X, comparisons, dense, matrices
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:One experiment accounts")
ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}
PSI = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])


def plain_slopes(x, method, w=None):
    total, noise = matrices(x, method in ("total", "limlk"), w)
    if method in ("limlk", "tls"):
        vector = (
            linalg.eigh(total, noise) if method == "limlk" else linalg.eigh(total - noise, PSI)
        )[1][:, 0]
        return -vector[1:] / vector[0]
    matrix = total - (method != "naive") * noise
    return np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])


def fit(x=X, method="jackknife", **options):
    return sk.proxy_metric(
        x, **ROLES | options, method=method, tls_metric=PSI if method == "tls" else None
    )


METHODS = ["naive", "total", "jackknife", "limlk", "tls"]


@pytest.mark.parametrize("method", METHODS)
def test_slopes_and_held_out_slopes(method):
    found = fit(method=method)
    np.testing.assert_allclose(found.weights, plain_slopes(X, method), rtol=1e-8)
    predicted = found.backtest().predictions["predicted"]
    for left in (0, 17):
        held_out = plain_slopes(X.select(leave_out=left), method)
        expected = X.effects.loc[left, ["s1", "s2"]] @ held_out
        np.testing.assert_allclose(predicted[left], expected, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_are_the_jackknifes_to_first_order(method):
    many = sk.datasets.ab_tests(3000, 40_000, arms=2, unequal=0.3).experiments
    found = fit(many, method)
    held_out = held_out_slopes(comparisons(many), K_CLASS[method], True, PSI)
    np.testing.assert_allclose(
        found.tidy().std_error, held_out.std(axis=0) * np.sqrt(2999), rtol=0.01
    )


def test_stabilising_subtracts_less_and_says_so():
    weak = sk.datasets.ab_tests(200, 2000).experiments
    with pytest.warns(sk.SurrokitWarning, match="only weakly"):
        found = fit(weak)
    assert "weak-experiments" in found.codes
    total, noise = matrices(weak)
    k = linalg.eigvalsh(total[1:, 1:], noise[1:, 1:])[0] - 2 * np.sqrt(2 / 199)
    matrix = total - k * noise
    assert found.k == pytest.approx(k) and found.strength.p_value > 0.05
    np.testing.assert_allclose(found.weights, np.linalg.solve(matrix[1:, 1:], matrix[1:, 0]))
    assert not found.robust_interval(term="s2").bounded
    with pytest.warns(sk.SurrokitWarning, match="only weakly"):
        assert fit(weak, stabilize=False).k == 1


def test_the_robust_set_ends_where_the_robust_test_starts_to_reject():
    found = fit(surrogates="s1")
    for end in found.robust_interval(0.9).intervals[0]:
        assert found.robust_test({"s1": end}).tidy().p_value.item() == pytest.approx(0.1)


def test_the_direct_effects_statistic_is_a_generalised_least_squares_minimum():
    effects, c = dense(X)

    def statistic(p):
        g = np.array([1, *-p[1:]])
        residuals = effects @ g - p[0]
        return residuals @ np.linalg.solve(c @ g @ g, residuals)

    least = optimize.minimize(
        statistic, [0, -0.4, 0.04], method="Nelder-Mead", options={"xatol": 1e-8}
    ).fun
    assert fit().direct_effects_test().p_value == pytest.approx(
        stats.chi2.sf(least, 80 - 1 - 2), rel=1e-3
    )


def test_a_new_effect_has_both_sources_of_error_and_a_shared_control():
    found, new = (
        fit(),
        sk.datasets.ab_tests(2, 5000, arms=2, seed=1).experiments.select(metrics=["s2", "s1"]),
    )
    effects, c = dense(new)
    beta, vcov = found.weights[::-1].to_numpy(), found.vcov().iloc[::-1, ::-1].to_numpy()
    effect = found.effect(new)
    assert effect.terms[1] == "0: treated 2"
    np.testing.assert_allclose(effect.tidy().estimate, effects @ beta)
    np.testing.assert_allclose(
        effect.vcov(), c @ beta @ beta + effects @ vcov @ effects.T, rtol=1e-8
    )
    assert (effect.prediction_intervals().high >= effect.tidy().conf_high).all()
    typed = found.effect({"s1": 1, "s2": 0})
    np.testing.assert_allclose(typed.tidy().iloc[0], found.tidy().loc["s1"])
    assert (
        found.effect({"s1": 1, "s2": 0}, units_per_arm=100).vcov().iat[0, 0]
        > typed.vcov().iat[0, 0]
    )


@pytest.mark.filterwarnings("ignore:The experiments move")
def test_the_backtest_is_not_fooled_by_shared_noise():
    found = fit(sk.datasets.ab_tests(1000, 10_000).experiments).backtest()
    assert found.contrast({"naive": 1, "jackknife": -1}).tidy().conf_low.item() > 0
    assert 0.92 < found.coverage < 0.98


def test_refits_and_comparisons():
    found = fit()
    again = found.refit(leave_out=[0, 1], method="total")
    assert_same(again, fit(X.select(leave_out=[0, 1]), "total"))
    assert "Exploratory: 2 experiments" in again.notes[0]
    pd.testing.assert_frame_equal(found.compare().loc["limlk"], fit(method="limlk").tidy())


def with_metric(weights):
    """Tests with a further metric that is this mix of the others."""
    data = sk.datasets.weak_cells(120, 20, surrogates=2, strength=2, arms=2).data
    data["s3"] = data[list(X.metrics)] @ weights
    roles = {"experiment": "experiment", "arm": "cell", "control": 0}
    return sk.Experiments.from_units(data, **roles, metrics=[*X.metrics, "s3"])


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (
            lambda: fit(with_metric([0, 2, 0]), surrogates=["s1", "s2", "s3"]),
            "surrogates 's1', 's3' are collinear",
        ),
        (lambda: fit(with_metric([0, 0, 0]), surrogates=["s1", "s3"]), "'s3' does not vary"),
        (lambda: fit(with_metric([0, 1, 1]), "limlk", outcome="s3"), "not positive definite"),
        (lambda: fit(X.select([0, 1])), "too few experiments"),
        (lambda: fit(surrogates=["s1", "outcome"]), "one or more others"),
        (lambda: fit(surrogates="s9"), "no metric 's9'"),
        (lambda: fit(method="jive"), "method must be one of"),
        (lambda: fit(noise=-np.eye(3)), "not positive definite"),
        (lambda: fit(X.effects), "must be an sk.Experiments"),
        (lambda: fit().effect({"s1": 1}), "lack the surrogate 's2'"),
        (lambda: fit().effect(X.select(metrics="s1")), "no metric 's2'"),
        (lambda: fit().refit(metod="naive"), "cannot change 'metod'"),
    ],
)
def test_bad_input(call, said):
    with pytest.raises(sk.DataError, match=said):
        call()
