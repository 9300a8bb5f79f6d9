"""The parts of the formulas that the plain version does not reach."""

import numpy as np
from scipy import stats
from sklearn.linear_model import Ridge

from surrokit.core.inference.dependence import Clustered
from surrokit.panels.equations import Within
from surrokit.surrogate.equations import LinearHistory, LongTerm, balance_residuals

RNG = np.random.default_rng(0)
X, T, A = RNG.normal(size=(40, 29)), RNG.normal(size=(40, 1)), RNG.normal(3, size=(40, 1))
W, FOLD = np.column_stack([np.ones(40), X[:, :2]]), np.arange(40) % 4


def test_balancing_is_exact_with_few_controls_and_ridge_with_many():
    np.testing.assert_allclose(W.T @ balance_residuals(T, X[:, :2], Within()), 0, atol=1e-10)
    x = stats.zscore(X)
    shrunk = Ridge(alpha=30 - 0.4 * 40).fit(x, T[:, 0]).predict(x)
    np.testing.assert_allclose(balance_residuals(T, X, Within())[:, 0], T[:, 0] - shrunk)


def history(fold=FOLD, inflation=1.0):
    outcome, nothing = LongTerm([1], A, X[:, :0], [None]), np.zeros((fold.max() + 1, 3, 1))
    fitted = LinearHistory.of(
        W, outcome, nothing, fold, inflation, Within(), lambda rows: Clustered(rows).covariance
    )[0]
    return fitted.correction(W + 1, T, np.arange(40))


def test_the_score_form_allows_for_leverage_being_larger_out_of_fold():
    expected = 0
    for v in range(4):
        test, train = W[v == FOLD], W[v != FOLD]
        inverse = np.linalg.inv(train.T @ train / 30)
        q = test @ inverse @ (W + 1).T @ T / 40
        excess = np.mean([w @ inverse @ w for w in test]) / 3
        expected += q.T @ (A - A.mean())[v == FOLD] / excess
    np.testing.assert_allclose(history().score, expected)
    in_sample = W @ np.linalg.solve(W.T @ W, (W + 1).T @ T)
    np.testing.assert_allclose(history(0 * FOLD).score, in_sample.T @ (A - A.mean()))


def test_inflating_the_scores_inflates_the_variance():
    np.testing.assert_allclose(history(inflation=3.0).covariance, 9 * history().covariance)
