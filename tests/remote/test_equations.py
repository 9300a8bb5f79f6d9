"""The formulas against the paper's definitions, on a signal of few values, where the exact
predictions are frequencies."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from surrokit.core.inference.influence import Sampling
from surrokit.remote import equations as paper

N = 900
ONE, EVERYONE = np.ones((N, 1)), np.ones(N, bool)


def world(classes):
    rng = np.random.default_rng(0)
    e, d = rng.random(N) < 0.6, 1.0 * (rng.random(N) < 0.4)
    y = rng.binomial(classes - 1, 0.35 + 0.2 * d * e)
    return e, d, y, y + rng.integers(3, size=N)


def given(r, values, among=EVERYONE):
    return pd.DataFrame(1.0 * values[among]).groupby(r[among]).mean().loc[r].to_numpy()


def variation(group, first, inside):
    return (group & inside) / np.mean(group & inside) - (first & inside) / np.mean(first & inside)


@pytest.mark.parametrize("classes", [2, 3])
def test_step_2_gives_the_conditional_moments_that_define_it(classes):
    e, d, y, r = world(classes)
    p_e = given(r, e)[:, 0]
    pred = paper.Predictions(given(r, np.eye(classes)[y], ~e), given(r, d, e)[:, 0], p_e, 1 - p_e)
    count = paper.count_marginals(d, e, y, ~e)
    delta_e = variation(d == 1, d == 0, e)
    delta_o = np.column_stack([variation(y == k, y == 0, ~e) for k in range(1, classes)])
    theta = np.linalg.lstsq(given(r, delta_o), given(r, delta_e)[:, 0])[0]
    np.testing.assert_allclose(paper.initial_estimate(pred, count), theta)
    sigma2 = given(r, (delta_e - delta_o @ theta) ** 2)
    np.testing.assert_allclose(paper.representation(theta, pred, count), given(r, delta_o) / sigma2)


@pytest.mark.parametrize("theta", [-1.0, 1.0])
def test_an_initial_estimate_beyond_any_share_counts_as_the_largest(theta):
    e, d, y, _ = world(2)
    pred = paper.Predictions(np.tile([0.3, 0.7], (N, 1)), *np.full((3, N), 0.5))
    count = paper.count_marginals(d, e, y, ~e)
    at, beyond = (paper.residual_variance(np.array([k * theta]), pred, count) for k in (1, 5))
    np.testing.assert_array_equal(at, beyond)


def link_of(h, y, rows):
    b, sampling = np.eye(y.max() + 1)[y, 1:], Sampling(np.arange(rows.sum()), 0 * y[rows])
    return b, paper.labelled_link(h[rows], b[rows], ONE[rows], ONE[rows], y[rows], sampling)


def test_step_3_is_the_ratio_of_corollary_1():
    e, d, y, r = world(2)
    h = np.sqrt(r)[:, None]
    link = link_of(h, y, ~e)[1]
    (implied,) = paper.implied_basis(
        h, ONE, link.coefficients[:, :1], 1 / paper.response(link, ONE)
    )
    assert implied[e & (d == 1)].mean() - implied[e & (d == 0)].mean() == pytest.approx(
        (variation(d == 1, d == 0, e) @ h) / (variation(y == 1, y == 0, ~e) @ h)
    )


@pytest.mark.parametrize(("sign", "k"), [(1, 2), (-1, 2), (1, 3)])
def test_strength_is_the_least_canonical_correlation_signed_like_the_determinant(sign, k):
    _, _, y, r = world(k + 1)
    others = [3 * (y == j) + np.sin(j * np.arange(N)) for j in range(1, k)]
    h = np.column_stack([sign * r, *others])
    b, link = link_of(h, y, EVERYONE)
    least = np.cos(linalg.subspace_angles(h - h.mean(axis=0), b - b.mean(axis=0))).min()
    expected = least * np.sign(np.linalg.det(np.cov(h.T, b.T)[:k, k:]))
    assert paper.strength(link, slice(1, None), h, b).point == pytest.approx(expected)
