"""A proxy metric's weights without each experiment, what shipping on them earns, and the statistic
for direct effects.

The weights themselves are in `kclass_equations`. Bibaut, Chou, Ejdemyr and Kallus leave the
test for direct effects open; it is an overidentification test of their section 3.1.
"""

from dataclasses import dataclass
from functools import cache
from itertools import count as counting, islice
from math import isqrt

import numpy as np
from scipy import optimize, special

from surrokit.core.matrices import smallest_root
from surrokit.core.types import Floats, Ints
from surrokit.experiments.kclass_equations import KClass, choose_k, regress, tls_shift
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter_equations import Scatter, positive_part, stable_k, sums_by

# Enough to give the variance of a rule's gain to within a few percent.
_SIMULATED_TESTS = 4096


def held_out_slopes(
    scatter: Scatter, method: KClass, stabilize: bool, metric: Floats | None
) -> Floats:
    """The weights without each experiment in turn, by taking its terms out of the sums."""
    if isinstance(scatter, WeightedScatter):
        return _held_out_reml_slopes(scatter, stabilize)
    arms, cluster, s = scatter.arms, scatter.arm_cluster, scatter.arm_noise()

    def without(terms: Floats, cluster: Ints) -> Floats:
        sums = sums_by(terms, cluster)
        return sums.sum(axis=0) - sums

    z, w = scatter.points[:, :, None], scatter.weights[:, None, None]
    left = without(w, scatter.cluster)
    mean = without(w * z, scatter.cluster) / left
    total = without(w * z * z.swapaxes(1, 2), scatter.cluster) / left - mean * mean.swapaxes(1, 2)
    used = np.bincount(scatter.point_arms.ravel(), w.repeat(2), len(arms))[:, None, None]

    def noise_sum(terms: Floats | float) -> Floats:
        each = terms / arms.count[:, None, None]
        first, second = (without(used**power * each, cluster) for power in (1, 2))
        return (first - second / left) / left

    noise: Floats = noise_sum(s)
    if method.pooled and (shares := scatter.pool_noise().shares) is not None:
        shares = shares[:, None, None]
        noise = noise_sum(1) * without(shares * s, cluster) / without(shares, cluster)
    k = choose_k(total, noise, method, stabilize, scatter.freedom - np.bincount(scatter.cluster))
    matrix = total - k[:, None, None] * noise
    return regress(matrix - tls_shift(matrix, metric if method.in_metric else None))


def _held_out_reml_slopes(scatter: WeightedScatter, stabilize: bool) -> Floats:
    """One scoring step from the fit, in place of a new fit without each experiment."""
    steps = scatter.influence / (1 - scatter.leverage.clip(0, 0.9))[:, None, None]
    matrices = scatter.unconstrained - steps
    noise, root = scatter.noise, np.linalg.cholesky(scatter.fitted + scatter.noise)
    k = stable_k(matrices + noise, noise, scatter.freedom) if stabilize else np.ones(len(matrices))
    whiten = np.linalg.inv(root)
    valid = root @ positive_part(whiten @ matrices @ whiten.T) @ root.T
    return regress(valid + (1 - k).clip(1e-9)[:, None, None] * noise)


def held_out_errors(scatter: Scatter, beta: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """For each point, by how much the plane through `origin` with the weights fitted without it
    misses its effect on the outcome; and the variance that its own noise gives that miss."""
    g = np.column_stack([np.ones(len(beta)), -beta])[scatter.cluster]
    missed = (g * (scatter.points + scatter.centre - origin)).sum(axis=1)
    return missed, np.einsum("ki,kij,kj->k", g, scatter.point_noise(), g)


@dataclass(frozen=True, eq=False)
class Launches:
    """For each point under one rule: its chance of being `shipped`, an unbiased estimate of the
    `gain`, the gain that its own estimate `claimed`, and the gain's `slopes` in the correlations of
    the outcome's noise with each metric's."""

    shipped: Floats
    gain: Floats
    claimed: Floats
    slopes: Floats


def launches(x: Floats, noise: Floats, w: Floats, sign: float, c: float, folds: int) -> Launches:
    """What a rule earns that ships effects x, whose noise is C, if w'x > c s, where s^2 = w'C w.
    The gain is `sign` times the effect on the outcome.

    With e ~ N(0, C) and tau^2 = 1 / (folds - 1), x + tau e and x - e / tau are independent, like
    the means of all folds but one and of that one. The first decides and the second is counted.
    With u = (w'x - c s sqrt(1 + tau^2)) / (tau s), the mean over e of what is counted is

        x_Y Phi(u) - (C w)_Y phi(u) / (tau s).
    """
    w, tau = np.broadcast_to(w, x.shape), (folds - 1) ** -0.5
    cw = np.einsum("kij,kj->ki", noise, w)
    s = np.sqrt(np.einsum("ki,ki->k", cw, w).clip(1e-300))
    u = ((np.einsum("ki,ki->k", w, x) / s).clip(-1e3, 1e3) - c * np.sqrt(1 + tau**2)) / tau
    shipped, curse = special.ndtr(u), sign * np.exp(-(u**2) / 2) / (np.sqrt(2 * np.pi) * tau * s)
    spreads, claimed = np.sqrt(np.einsum("kii->ki", noise)), sign * x[:, 0] * shipped
    slopes = -(curse * spreads[:, 0]) @ (spreads * w) / len(x)
    return Launches(shipped, claimed - cw[:, 0] * curse, claimed, slopes)


def simulate_tests(
    centre: Floats, true: Floats, noise: Floats, signs: Floats
) -> tuple[Floats, Floats, Floats]:
    """Further tests with normal true effects and the noise of these, spread evenly rather than
    drawn at random: their estimates, their noise and their weights. Noisy ones come more often,
    and weigh less. With `signs`, a metric that is turned round gets the same tests."""
    variances = np.einsum("kii->ki", true + noise)
    order = np.lexsort(variances.T.astype(np.float32)[::-1])
    chance = variances[order, 0] / variances[:, 0].sum()
    even = _richtmyer_points(len(centre) + 1)
    place = np.searchsorted(np.cumsum(chance)[:-1], even[:, 0])
    roots = np.linalg.cholesky(true + noise + 1e-9 * np.diag(variances.mean(axis=0)))
    chosen = order[place]
    x = centre + np.einsum("kij,kj->ki", roots[chosen], special.ndtri(even[:, 1:]) * signs)
    return x, noise[chosen], 1 / chance[place] / (1 / chance[place]).sum()


@cache
def _richtmyer_points(dimensions: int) -> Floats:
    """Richtmyer's low-discrepancy sequence in the unit cube: multiples of the primes' roots."""
    primes = (n for n in counting(2) if all(n % d for d in range(2, isqrt(n) + 1)))
    roots = np.sqrt(list(islice(primes, dimensions)))
    return (0.5 + np.outer(np.arange(1, _SIMULATED_TESTS + 1), roots)) % 1


def overidentification(scatter: Scatter) -> tuple[float, int, float]:
    """The least sum of squared residuals about any plane, each over its noise; its degrees of
    freedom; and its p-value. Without direct effects, the residuals are noise alone."""
    surrogates, pooled = len(scatter.columns) - 1, scatter.pool_noise()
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
    g = start + across @ best.x
    mean, variance = _term_moments(scatter, g)
    # A learned correlation's error scales every term alike, so it does not average out.
    errors = scatter.noise_errors @ g @ g / (g @ scatter.noise @ g)
    variance += freedom * mean**2 * (errors**2).sum()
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

    def solve(r: Floats) -> Floats:
        """The inverse covariance times r, by Sherman and Morrison for each shared control."""
        pulled, held = (np.bincount(control, x, len(variances)) for x in (r * precision, precision))
        return precision * (r - (pulled / (1 / variances + held))[control])

    residuals, ones = scatter.points @ g, solve(np.ones(len(treated)))
    residuals = residuals - ones @ residuals / ones.sum()
    u = solve(residuals)
    by_arm = np.bincount(treated, u, len(variances)) + np.bincount(control, u, len(variances))
    return float(residuals @ u), 2 * (u @ scatter.points - by_arm**2 @ spread)


def _term_moments(scatter: Scatter, g: Floats) -> tuple[float, float]:
    """The mean and variance of a term. Small arms estimate their own noise, so a term is a
    squared t, not a chi-square; over thousands of terms that would add up to a false alarm."""
    v = _variances(scatter, g)[1][scatter.point_arms]
    unsure = (v**2 / scatter.arms.freedom[scatter.point_arms]).sum(axis=1) / v.sum(axis=1) ** 2
    x = np.minimum(unsure, 1 / 5)  # one over Welch's degrees of freedom
    means, variances = 1 / (1 - 2 * x), 2 * (1 - x) / (1 - 2 * x) ** 2 / (1 - 4 * x)
    return float(means.mean()), float(variances.mean())
