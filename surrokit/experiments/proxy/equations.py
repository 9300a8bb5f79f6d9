"""A proxy metric's weights without each experiment, and the statistic for direct effects.

The weights themselves are in `moments.equations.kclass`. Bibaut, Chou, Ejdemyr and Kallus leave the
test for direct effects open; it is an overidentification test of their section 3.1.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize, special

from surrokit.core.groups import cluster_sums
from surrokit.core.inference.influence import covariance
from surrokit.core.matrices import smallest_root
from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.kclass import KClass, choose_k, regress, root_in
from surrokit.experiments.moments.equations.scatter import Scatter


def held_out_slopes(
    scatter: Scatter, method: KClass, stabilize: bool, metric: Floats | None
) -> Floats:
    """The weights without each experiment in turn, by taking its terms out of the sums."""
    arms, width = scatter.arms, len(scatter.columns)
    s = scatter.arm_noise().reshape(len(arms), -1)

    def without(terms: Floats, cluster: np.ndarray) -> Floats:
        sums = cluster_sums(terms.reshape(len(terms), -1), cluster)
        return sums.sum(axis=0) - sums

    z, w = scatter.points, scatter.weights[:, None]
    left = without(w, scatter.cluster)
    mean = without(w * z, scatter.cluster) / left
    total = without((w * z)[:, :, None] * z[:, None, :], scatter.cluster) / left
    total = total.reshape(-1, width, width) - mean[:, :, None] * mean[:, None, :]

    used = np.bincount(scatter.point_arms.ravel(), np.repeat(scatter.weights, 2), len(arms))[
        :, None
    ]
    shares = scatter.pooled().shares if method.pooled else None

    def noise_sum(terms: Floats) -> Floats:
        each = terms / arms.count[:, None]
        return (
            without(used * each, arms.experiment) - without(used**2 * each, arms.experiment) / left
        ) / left

    if shares is None:
        noise = noise_sum(s)
    else:
        pooled = without(shares[:, None] * s, arms.experiment) / without(shares, arms.experiment)
        noise = noise_sum(np.ones((len(arms), 1))) * pooled
    noise = noise.reshape(total.shape)
    k = choose_k(total, noise, method, stabilize, scatter.freedom - np.bincount(scatter.cluster))
    matrix = total - k[:, None, None] * noise
    return regress(matrix - root_in(matrix, metric if method.in_metric else None))


def held_out_errors(scatter: Scatter, beta: Floats) -> tuple[Floats, Floats]:
    """For each point, by how much the weights without its experiment miss its effect on the
    outcome; and the variance that its own noise gives that miss."""
    g = np.column_stack([np.ones(len(beta)), -beta])[scatter.cluster]
    missed = (g * (scatter.points + scatter.centre)).sum(axis=1)
    return missed, np.einsum("ki,kij,kj->k", g, scatter.point_noise(), g)


def true_squared_errors(
    scatter: Scatter, errors: Iterable[tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """Each method's mean squared miss less its noise, and the covariance of those means."""
    each = np.column_stack([missed**2 - noise for missed, noise in errors])
    means, count = scatter.weights @ each, scatter.clusters
    influence = (each - means) * scatter.weights[:, None]
    return means, covariance(influence, scatter.cluster) * count / (count - 1)


def overidentification(scatter: Scatter) -> tuple[float, int, float]:
    """The least sum of squared residuals about any plane, each over its noise; its degrees of
    freedom; and its p-value. Without direct effects, the residuals are noise alone."""
    surrogates, pooled = len(scatter.columns) - 1, scatter.pooled()
    freedom = scatter.freedom - surrogates
    # The statistic is the same at every multiple of g, so search around the LIMLK direction in
    # coordinates in which the noise is white.
    start = smallest_root(pooled.total, pooled.noise)[1]
    root = np.linalg.cholesky(pooled.noise)
    across = np.linalg.solve(root.T, np.linalg.svd((root.T @ start)[None])[2][1:].T)

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = _statistic(scatter, start + across @ step)
        return value / freedom, across.T @ gradient / freedom

    best = optimize.minimize(objective, np.zeros(surrogates), jac=True, method="BFGS")
    mean, variance = _squared_t(scatter, start + across @ best.x)
    statistic, scale = best.fun * freedom, variance / (2 * mean)
    return statistic, freedom, float(special.chdtrc(freedom * mean / scale, statistic / scale))


def _variances(scatter: Scatter, g: Floats) -> tuple[Floats, Floats]:
    """For each arm's mean: C g, and the variance g'C g."""
    spread = scatter.arm_noise_times(g) / scatter.arms.count[:, None]
    variances = spread @ g
    return spread, np.maximum(variances, 1e-9 * variances.mean())


def _statistic(scatter: Scatter, g: Floats) -> tuple[float, Floats]:
    """Generalised least squares of the residuals on a constant, and its gradient in g."""
    (treated, control), (spread, variances) = scatter.point_arms.T, _variances(scatter, g)
    precision = 1 / variances[treated]

    def weighted(r: Floats) -> Floats:
        """The inverse covariance times r, by Sherman and Morrison for each shared control."""
        pulled, held = (np.bincount(control, x, len(variances)) for x in (r * precision, precision))
        return precision * (r - (pulled / (1 / variances + held))[control])

    residuals, ones = scatter.points @ g, weighted(np.ones(len(treated)))
    residuals = residuals - ones @ residuals / ones.sum()
    u = weighted(residuals)
    by_arm = np.bincount(treated, u, len(variances)) + np.bincount(control, u, len(variances))
    return float(residuals @ u), 2 * (u @ scatter.points - by_arm**2 @ spread)


def _squared_t(scatter: Scatter, g: Floats) -> tuple[float, float]:
    """The mean and variance of a term. Small arms estimate their own noise, so a term is a
    squared t, not a chi-square; over thousands of terms that would add up to a false alarm."""
    v = _variances(scatter, g)[1][scatter.point_arms]
    unsure = (v**2 / scatter.arms.freedom[scatter.point_arms]).sum(axis=1) / v.sum(axis=1) ** 2
    x = np.minimum(unsure, 1 / 5)  # one over Welch's degrees of freedom
    return float(np.mean(1 / (1 - 2 * x))), float(
        np.mean(2 * (1 - x) / (1 - 2 * x) ** 2 / (1 - 4 * x))
    )
