"""A scatter's variances and degrees of freedom, against sums written out cell by cell."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

import surrokit as sk
from surrokit.experiments.kclass_equations import K_CLASS, k_class_slopes
from tests.experiments.dense import X, cells, comparisons, dense, matrices

G, SURROGATES = np.array([1, 0.3, -0.2]), np.eye(3)[:, 1:]


def about_the_plane(scatter):
    """The residuals' variance on K - d degrees of freedom, and the noise's part in it."""
    t, n, freedom = scatter.total, scatter.noise, scatter.freedom
    k = np.clip(linalg.eigvalsh(t[1:, 1:], n[1:, 1:])[0] - 2 * np.sqrt(2 / freedom), 0, 1)
    g = np.r_[1, -np.linalg.solve((t - k * n)[1:, 1:], (t - k * n)[1:, 0])]
    return g @ t @ g * freedom / (freedom - 2), g @ n @ g


@pytest.mark.parametrize("direct", [0, 2])
def test_with_few_experiments_the_variance_comes_from_within_cells(direct):
    data, scatter = cells(18, direct)
    arms, units = scatter.arms, len(data)
    seen, noise = about_the_plane(scatter)
    assert scatter.by_cell and scatter.freedom == 18 - 6
    assert scatter.dispersion == pytest.approx(max(seen / noise, 1))
    rest = 1 - arms.count / np.bincount(arms.experiment, arms.count)[arms.experiment]
    bypass = max(seen - noise, 0) * units / (rest @ arms.count)
    expected = sum(
        n * np.outer(z, z) * 9 * (G @ s @ G + n * bypass) + 9 * r * np.outer(s @ G, s @ G)
        for n, z, s, r in zip(arms.count, scatter.points, arms.covariances, rest, strict=True)
    )
    np.testing.assert_allclose(scatter.score_covariance(np.eye(3), 3 * G, 1), expected / units**2)
    np.testing.assert_allclose(
        scatter.point_noise(), arms.covariances * (rest / arms.count)[:, None, None]
    )
    extra = 1 - 1 / scatter.dispersion
    assert scatter.degrees == pytest.approx(min(units - 18, 10 / max(extra, 1e-9) ** 2))


def plain_leverage(scatter):
    z = np.column_stack([np.ones(len(scatter.points)), scatter.points[:, 1:]])
    hat = np.diag(z @ np.linalg.solve(z.T * scatter.weights @ z, z.T * scatter.weights))
    return np.bincount(scatter.cluster, hat)


@pytest.mark.parametrize("pooled", [False, True])
def test_with_many_each_experiment_gives_a_row_enlarged_for_its_leverage(pooled):
    scatter = comparisons(by_size=True)
    scatter = scatter.pool_noise() if pooled else scatter
    np.testing.assert_allclose(scatter.leverage, plain_leverage(scatter))

    def score(w):
        """With each experiment's points, noise and share of the pooled matrix weighted by w."""
        of_arms, shares = w[scatter.arm_cluster], scatter.shares
        shares = None if shares is None else shares * of_arms / (shares @ of_arms)
        weights, loads = scatter.weights * w[scatter.cluster], scatter.loads * of_arms
        moved = replace(scatter, weights=weights, loads=loads, shares=shares)
        return (moved.total - 0.7 * moved.noise) @ G

    rows = np.array([score(1 + 1e-6 * e) - score(1 - 1e-6 * e) for e in np.eye(40)]) / 2e-6
    entries = scatter.entry_influence(0.7, *np.indices((3, 3)).reshape(2, -1)).reshape(40, 3, 3)
    centred = rows - np.outer(scatter.cluster_weights, score(np.ones(40)))
    np.testing.assert_allclose(entries @ G, centred, atol=1e-11)
    mean = np.array([1e-4, 2e-4, 0])
    rows -= np.outer(np.bincount(scatter.cluster, scatter.weights), mean)
    expected = rows.T / (1 - plain_leverage(scatter)) @ rows
    np.testing.assert_allclose(scatter.score_covariance(np.eye(3), G, 0.7, mean), expected, 1e-6)


def test_a_points_noise_is_that_of_its_two_arms():
    for scatter, pooled in ((comparisons(), False), (comparisons().pool_noise(), True)):
        np.testing.assert_allclose(
            scatter.point_noise(), np.einsum("kkij->kij", dense(X, pooled)[1])
        )


def test_degrees_of_freedom_count_the_experiments_or_what_unequal_ones_are_worth():
    assert comparisons().degrees == 39
    tests = sk.datasets.ab_tests(40, 300_000, direct_effects=True, unequal=1.5).experiments
    scatter = comparisons(tests, by_size=True)
    shares = scatter.weights / 40 + scatter.weights**2 * (scatter.dispersion - 1)
    assert scatter.degrees == pytest.approx(shares.sum() ** 2 / (shares @ shares) - 1)


def test_the_direct_variance_is_the_mean_of_a_normal_cut_at_zero():
    scatter, g = comparisons(), np.array([1, 0.4, -0.04])
    raw = g @ np.subtract(*matrices(X)) @ g
    error = np.sqrt(scatter.score_covariance(g[:, None], g, 1, np.array([raw])).item())
    expected = stats.truncnorm(-raw / error, np.inf, raw, error).mean()
    assert scatter.direct_variance(g) == pytest.approx(expected) and expected > 1.1 * raw


@pytest.mark.parametrize("count", [18, 150])
def test_ols_is_the_regression_on_units_within_experiments(count):
    data, scatter = cells(count)
    values = data[["outcome", "s1", "s2"]]
    y, *x = (values - values.groupby(data["experiment"]).transform("mean")).to_numpy().T
    x, slopes = np.transpose(x), k_class_slopes(scatter, K_CLASS["ols"], True)
    error, bread = y - x @ slopes.beta, np.linalg.inv(x.T @ x)
    np.testing.assert_allclose(x.T @ error, 0, atol=1e-8)
    sums = np.array([np.bincount(data["experiment"], column * error) for column in x.T])
    clustered = bread @ sums @ sums.T @ bread * 50 / 49
    expected = bread * (error @ error) / (len(y) - 3) if count == 18 else clustered
    np.testing.assert_allclose(slopes.vcov, expected)


def test_the_first_stage_is_the_least_root_against_a_scaled_chi_square():
    weak = sk.datasets.ab_tests(40, 10_000).experiments
    scatter, (t, n) = comparisons(weak), matrices(weak)
    roots, vectors = linalg.eigh(t[1:, 1:], n[1:, 1:])
    v = np.r_[0, vectors[:, 0]]
    error = np.sqrt(scatter.score_covariance(v[:, None], v, roots[0]).item())
    shape = (roots[0] / error) ** 2  # of a gamma with mean 1, and the relative error found
    expected = roots[0], error, stats.gamma(shape, scale=1 / shape).sf(roots[0])
    assert scatter.first_stage[:3] == pytest.approx(expected)


def test_the_robust_test_and_set():
    scatter, matrix = comparisons(), np.subtract(*matrices(X))
    score, vcov = (matrix @ G)[1:], scatter.score_covariance(SURROGATES, G, 1)
    found = scatter.anderson_rubin(-G[1:])
    np.testing.assert_allclose(found[0], score)
    assert found[2] == pytest.approx(stats.chi2(2).sf(score @ np.linalg.solve(vcov, score)))
    x = np.array([0, -matrix[1, 2] / matrix[1, 1], 1])
    fit = sk.proxy_metric(X, outcome="outcome", surrogates=["s1", "s2"], method="jackknife")
    for end in fit.robust_interval(1 - 2 * stats.t(39).sf(2.5), term="s2").intervals[0]:
        g = np.array([1, -(matrix[1, 0] - end * matrix[1, 2]) / matrix[1, 1], -end])
        error = np.sqrt(scatter.score_covariance(x[:, None], g, 1).item())
        assert abs(x @ matrix @ g) / error == pytest.approx(2.5)


def test_cells_are_centred_on_the_units_mean_and_forty_experiments_are_enough():
    data, scatter = cells(18, baselines=1)
    np.testing.assert_allclose(scatter.centre, data[list(X.metrics)].mean())
    assert [cells(3 * count)[1].by_cell for count in (39, 40)] == [True, False]
