"""Values and averages, with influence checked as the derivative by each unit's weight."""

import numpy as np

from surrokit.core.inference.influence import mean_of_rows
from surrokit.panels.equations import average_effects, discount_weights, policy_value

RNG = np.random.default_rng(0)
Y, Q, DRAWS = RNG.normal(size=(40, 1)), RNG.normal(1, size=(40, 4)), RNG.normal(2, size=(40, 4))


def assert_is(statistic, plain):
    np.testing.assert_allclose(statistic.point, plain(np.full(40, 1 / 40)))
    moved = [plain((1 + 1e-6 * unit) / (40 + 1e-6)) for unit in np.eye(40)]
    np.testing.assert_allclose(statistic.rows, (moved - statistic.point) / 1e-6, atol=1e-7)


def test_a_policys_value():
    assert_is(policy_value(Y, Q, mean_of_rows(DRAWS)), lambda w: w @ Y - w @ Q @ (w @ DRAWS))


def test_average_effects():
    basis = np.column_stack([np.ones(40), Y - Y.mean()])
    averages = average_effects(basis, mean_of_rows(DRAWS))
    assert_is(averages, lambda w: (w @ DRAWS).reshape(2, 2) @ (w @ basis))


def test_discounting():
    weights = discount_weights(np.array([0, 1, 0, 1]), np.array([0, 0, 2, 2]), 0.5)
    assert weights.tolist() == [[1, 0, 0.25, 0], [0, 1, 0, 0.25]]
