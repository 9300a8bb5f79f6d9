"""Covariances against plain versions on dense matrices."""

import numpy as np
import pytest
from scipy import stats

import surrokit as sk
from surrokit.experiments.scatter_equations import nearest_valid
from tests.experiments.dense import X, dense, matrices

pytestmark = pytest.mark.filterwarnings("ignore:One experiment accounts")


@pytest.mark.parametrize(("method", "k"), [("naive", 0), ("total", 1), ("jackknife", 1)])
@pytest.mark.parametrize("weights", ["equal", "size"])
def test_the_covariance(method, k, weights):
    n = X.arms["count"].unstack()
    sizes = (1 / (1 / n.iloc[:, 1:]).add(1 / n["control"], axis=0)).to_numpy().ravel()
    total, noise = matrices(X, method == "total", sizes if weights == "size" else None)
    found = sk.effect_covariance(X, method=method, weights=weights)
    np.testing.assert_allclose(found.matrix, total - k * noise, rtol=1e-9)
    np.testing.assert_allclose(found.noise_share, np.diag(noise) / np.diag(total))
    assert found.tidy().at["cov[outcome, s2]", "estimate"] == pytest.approx(
        found.matrix.at["s2", "outcome"]
    )


def test_shrinking_brings_effects_closer_to_the_truth():
    tests = sk.datasets.ab_tests(direct_effects=True)
    found = sk.effect_covariance(tests.experiments)
    errors = [((e - tests.effects) ** 2).mean() for e in (found.shrunken(), found.effects)]
    assert (errors[0] < 0.6 * errors[1])[["s1", "s2"]].all()
    prior, mean = found.matrix.to_numpy(), found.effects.mean()
    own = dense(tests.experiments.select([0]))[1][0, 0]
    expected = mean + prior @ np.linalg.solve(prior + own, found.effects.iloc[0] - mean)
    np.testing.assert_allclose(found.shrunken().iloc[0], expected)


def test_an_indefinite_matrix_is_reported_as_it_is():
    with pytest.warns(sk.SurrokitWarning, match="errors-off-scale"):
        found = sk.effect_covariance(X, method="jackknife", noise=np.diag([0.01, 10, 1000]))
    assert found.matrix.at["s2", "s2"] < 0 and "indefinite" in found.codes
    assert (
        np.isnan(found.correlation.at["s2", "s1"])
        and abs(found.correlation.at["outcome", "s1"]) <= 1
    )


@pytest.mark.slow
def test_the_standard_errors_come_from_each_experiments_own_part():
    tests = sk.datasets.ab_tests(400, 300_000).experiments
    effects, c = dense(tests)
    parts = (effects - effects.mean(axis=0)) ** 2 - (1 - 1 / 400) * np.einsum("kkii->ki", c)
    table = sk.effect_covariance(tests).tidy().iloc[:3]
    np.testing.assert_allclose(table.std_error, parts.std(axis=0, ddof=1) / np.sqrt(400))


def test_with_few_experiments_the_intervals_are_skewed():
    tests = sk.datasets.ab_tests(40, 300_000).experiments
    (effects, c), short = dense(tests), 1 - 1 / 40
    z, noise = effects - effects.mean(axis=0), np.einsum("kkij->kij", c)
    true = z.T @ z / 39 - noise.mean(axis=0)
    most = np.sqrt(np.outer(*[true.diagonal()] * 2))
    table, t = sk.effect_covariance(tests).tidy(), stats.t(39).ppf(0.975)
    pairs = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
    for (i, j), row in zip(pairs, table.itertuples(), strict=True):
        s = true.clip(-most, most) + noise
        second = (s[:, i, i] * s[:, j, j] + s[:, i, j] ** 2).mean() / 39
        third = (6 * s[:, i, j] * s[:, i, i] * s[:, j, j] + 2 * s[:, i, j] ** 3).mean() / 39**2
        parts = z[:, i] * z[:, j] - short * noise[:, i, j]
        parts = (parts - parts.mean()) / 40
        seen = (parts**2).sum() / short**3
        normal, shown = third / second, (parts**3).sum() / seen
        shown += 3 * np.sign(shown) * max(abs(shown) - abs(normal), 0)
        ends = [
            np.roots([1, -(t**2) * v1, -(t**2) * max(second, seen)]) for v1 in (normal / 2, shown)
        ]
        expected = true[i, j] + np.min(ends), true[i, j] + np.max(ends)
        np.testing.assert_allclose([row.conf_low, row.conf_high], expected, rtol=1e-6)


def test_the_nearest_valid_matrix_loses_its_negative_direction_in_any_units():
    units = np.outer([1, 100], [1, 100])
    nearest = nearest_valid(np.array([[1, 2], [2, 1]]) * units, 4 * np.eye(2) * units)
    np.testing.assert_allclose(nearest, 1.5 * units)
