"""The penalised bridge and its level, written out with generalised eigenvectors and groupby."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from surrokit.experiments import bridge_equations as equations
from surrokit.experiments.scatter_equations import Scatter
from tests.experiments.dense import cells

DATA, SCATTER = cells(150, strength=0.15)


def plain_ridge(scatter, penalty, scale=1):
    matrix = scale * (scatter.total - scatter.noise)
    spectrum, axes = linalg.eigh(matrix[1:, 1:], SCATTER.noise[1:, 1:])
    return axes @ (axes.T @ matrix[1:, 0] / (spectrum.clip(0) + penalty)), spectrum.clip(0), axes


def test_the_risk_is_half_the_residuals_true_variance_less_a_constant():
    matrix, g = SCATTER.total - SCATTER.noise, np.array([1, -0.5, 2])
    risk = equations.cross_fold_risk(-g[None, 1:], SCATTER)
    assert risk == pytest.approx((g @ matrix @ g - matrix[0, 0]) / 2)


@pytest.mark.parametrize("least", [0.002, 0.02, 0.2])
def test_the_penalty_has_the_least_held_out_risk(least):
    first = SCATTER.arm_cluster < 12
    small, large = (
        Scatter.of_cells(SCATTER.arms.take(r), SCATTER.columns) for r in (first, ~first)
    )
    splits = [(small, large), (large, small)]

    def risk(penalty):
        total = 0
        for training, held in splits:
            g = np.r_[
                1, -plain_ridge(training, penalty, SCATTER.loads.sum() / training.loads.sum())[0]
            ]
            total += held.arms.count.sum() * g @ (held.total - held.noise) @ g
        return total

    grid = least * np.sqrt(2 / 100) * 10 ** np.arange(0, 4.6, 0.25)
    chosen = equations.choose_penalty(
        SCATTER, splits, equations.whitener(SCATTER.noise[1:, 1:]), least
    )
    assert chosen == pytest.approx(min(grid, key=risk))


@pytest.mark.parametrize("penalty", [0.05, 2])
def test_ridge_weights_carry_sampling_error_and_an_allowance_for_bias(penalty):
    whiten, error = equations.whitener(SCATTER.noise[1:, 1:]), np.sqrt(2 / 100)
    slopes = equations.ridge_slopes(SCATTER, whiten, penalty)
    biases = slopes.biases
    beta, spectrum, axes = plain_ridge(SCATTER, penalty)
    np.testing.assert_allclose(slopes.beta, beta)
    assert slopes.k == 1
    matrix, g = SCATTER.total - SCATTER.noise, np.r_[1, -beta]
    bread = axes @ np.diag(1 / (spectrum + penalty)) @ axes.T
    meat = SCATTER.score_covariance(np.eye(3)[:, 1:], g, 1, (matrix @ g)[1:])
    lost = penalty / (spectrum + penalty)
    typical = (np.linalg.solve(axes, beta) ** 2).sum() / ((1 - lost) ** 2).sum()
    sizes = np.maximum(typical, (axes.T @ matrix[1:, 0] / spectrum.clip(2 * error)) ** 2)
    np.testing.assert_allclose(slopes.vcov, bread @ meat @ bread)
    np.testing.assert_allclose(biases.T @ biases, axes @ np.diag(sizes * lost**2) @ axes.T)


def test_a_new_experiments_level_varies_as_past_baselines_do():
    data, scatter = cells(6, baselines=3)
    g = np.array([1, -0.5, 2])
    residual = data[["outcome", "s1", "s2"]] @ g
    by_cell = residual.groupby([data["experiment"], data["cell"]])
    unit = ((residual - by_cell.transform("mean")) ** 2).sum() / (len(data) - 6)
    tests = residual.groupby(data["experiment"])
    between = tests.mean().var() - (unit / tests.size()).mean()
    expected = unit / len(data) + between * (1 + ((tests.size() / len(data)) ** 2).sum())
    assert equations.level_variance(scatter, g) == pytest.approx(expected) and between > 0


def test_a_days_shock_is_its_cells_weighted_mean():
    days = pd.DataFrame({"cell": [0, 0, 1, 1], "day": [0, 1, 0, 1], "count": [1.0, 2, 3, 2]})
    calm, seen = equations.remove_shocks(
        np.array([[4.0], [1], [0], [-3]]), *days[["count", "cell", "day"]].to_numpy(int).T
    )
    assert calm[:, 0].tolist() == [3, 2, -1, -2] and seen.tolist() == [0.625, 0.375]
