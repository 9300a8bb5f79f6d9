"""The block-triangular solution against the paper's backward peeling."""

import numpy as np
import pytest

from surrokit.panels.equations import (
    BlipFeatures,
    Stage,
    date_inflation,
    few_cluster_correction,
    solve,
)

RNG = np.random.default_rng(0)
Y, T = RNG.normal(size=(3, 50, 2)), RNG.normal(size=(3, 3, 50, 2)) * [1, 30]


def peeled(w, outcome):
    """T[j, t] is period j's residual on period t's history."""
    psi = {}
    for t in (2, 1, 0):
        calibrated = Y[t, :, outcome] - sum(T[j, t] @ psi[j] for j in psi)
        psi[t] = np.linalg.solve(T[t, t].T * w @ T[t, t], T[t, t].T * w @ calibrated)
    return np.concatenate([psi[t] for t in range(3)])


@pytest.mark.parametrize("outcome", [0, 1])
def test_estimates_and_influence(outcome):
    stages = [Stage(Y[t], [], T[t, t], list(T[t + 1 :, t]), 1.5) for t in range(3)]
    psi, ones = solve(stages)[outcome], np.ones(50)
    np.testing.assert_allclose(psi.point, peeled(ones, outcome))
    slopes = [(peeled(ones + 1e-6 * unit, outcome) - psi.point) / 1e-6 for unit in np.eye(50)]
    np.testing.assert_allclose(psi.rows, 1.5 * np.array(slopes), atol=1e-6)


def test_a_blips_gap_is_its_features_less_those_under_the_policy():
    blip = BlipFeatures(np.array([[3.0]]), np.array([[1.0, 5]]), planned=1.0)
    assert blip.gap.tolist() == [[2, 10]]
    assert BlipFeatures(blip.dose, blip.basis).gap.tolist() == [[3, 15]]


def test_scores_make_up_for_a_clusters_part_in_its_dates_mean():
    dates, cluster = np.repeat([0, 1, 2], [6, 8, 2]), np.arange(16) // 2
    factor = date_inflation(dates, cluster, 3.0 * (-1) ** cluster[:, None])
    # Three clusters on a date, four, and one, which has nothing to be compared with.
    np.testing.assert_allclose(factor[:, 0] ** 2, np.repeat([3 / 2, 4 / 3, 1], [6, 8, 2]))
    assert date_inflation(None, cluster, factor) == 1


def test_few_clusters_get_the_jackknifes_factor_and_their_worth_as_degrees():
    doses, cluster = np.array([[2.0], [1], [1], [1], [1], [0]]), np.array([0, 1, 1, 2, 3, 3])
    shares = np.array([4, 2, 1, 1]) / 8
    factor, degrees = few_cluster_correction(doses, doses, cluster)
    np.testing.assert_allclose(factor[:, 0], 1 / (1 - shares[cluster]))
    assert degrees == pytest.approx(1 / (shares @ shares) - 1)
    assert few_cluster_correction(np.ones((21, 1)), np.ones((21, 1)), np.arange(21)) == (1, np.inf)
