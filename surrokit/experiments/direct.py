"""The test for direct effects: do the surrogates explain all of the effects on the outcome?"""

import numpy as np
from scipy import optimize, special

from surrokit.core.diagnostic import SIZE, Diagnostic, p_text
from surrokit.core.errors import DataError
from surrokit.core.estimate import estimate_fields, new_estimate
from surrokit.core.regression import collinear
from surrokit.core.types import Floats
from surrokit.experiments.roots import smallest_root
from surrokit.experiments.system import System
from surrokit.experiments.weak import weakest


def direct_effects_test(system: System, beta: Floats, sample: str) -> Diagnostic:
    """Without direct effects, some line leaves residuals that are noise alone."""
    freedom = system.freedom - len(beta)
    pooled = system.pooled()
    if collinear(pooled.noise, system.names):
        raise DataError("The outcome has no noise apart from the surrogates', so there is no test.")
    # The statistic is the same at every multiple of g, so search around the LIMLK direction in
    # coordinates in which the noise is white.
    start = smallest_root(pooled.total, pooled.noise)[1]
    root = np.linalg.cholesky(pooled.noise)
    across = np.linalg.solve(root.T, np.linalg.svd((root.T @ start)[None])[2][1:].T)

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = _statistic(system, start + across @ step)
        return value / freedom, across.T @ gradient / freedom

    best = optimize.minimize(objective, np.zeros(len(beta)), jac=True, method="BFGS")
    mean, variance = _squared_t(system, start + across @ best.x)
    scale = variance / (2 * mean)
    p_value = float(special.chdtrc(freedom * mean / scale, best.fun * freedom / scale))

    evidence = (
        f"chi-square {best.fun * freedom:,.1f} on {freedom:,} degrees of freedom, {p_text(p_value)}"
    )
    if p_value < SIZE:
        conclusion = (
            f"Treatments move the outcome in ways that the surrogates do not explain ({evidence}). "
            "Avoid limlk, and read predicted effects with their prediction_intervals()."
        )
    else:
        conclusion = f"No sign of effects that bypass the surrogates ({evidence})."
        if weakest(system, list(range(1, len(beta) + 1)))[2] >= SIZE:
            conclusion += " But the surrogates move so little that the test could hardly find any."
    g = np.array([1, *-beta])
    direct = g @ (system.total - system.noise) @ g
    vcov = system.score_covariance(g[:, None], g, 1, np.array([direct]))
    title = "Direct effects: the variance of true effects that the surrogates leave unexplained"
    estimate = new_estimate(["direct_variance"], direct, vcov, system.degrees, title, sample)
    return Diagnostic(**estimate_fields(estimate), p_value=p_value, conclusion=conclusion)


def _variances(system: System, g: Floats) -> tuple[Floats, Floats]:
    """For each arm's mean: C g, and the variance g'C g."""
    spread = system.arm_noise_times(g) / system.arms.count[:, None]
    variances = spread @ g
    return spread, np.maximum(variances, 1e-9 * variances.mean())


def _statistic(system: System, g: Floats) -> tuple[float, Floats]:
    """Generalised least squares of the residuals on a constant, and its gradient in g."""
    (treated, control), (spread, variances) = system.point_arms.T, _variances(system, g)
    precision = 1 / variances[treated]

    def weighted(r: Floats) -> Floats:
        """The inverse covariance times r, by Sherman and Morrison for each shared control."""
        pulled, held = (np.bincount(control, x, len(variances)) for x in (r * precision, precision))
        return precision * (r - (pulled / (1 / variances + held))[control])

    residuals, ones = system.points @ g, weighted(np.ones(len(treated)))
    residuals = residuals - ones @ residuals / ones.sum()
    u = weighted(residuals)
    by_arm = np.bincount(treated, u, len(variances)) + np.bincount(control, u, len(variances))
    return float(residuals @ u), 2 * (u @ system.points - by_arm**2 @ spread)


def _squared_t(system: System, g: Floats) -> tuple[float, float]:
    """The mean and variance of a term. Small arms estimate their own noise, so a term is a
    squared t, not a chi-square; over thousands of terms that would add up to a false alarm."""
    own = _variances(system, g)[1][system.point_arms]
    unsure = (own**2 / system.arms.freedom[system.point_arms]).sum(axis=1) / own.sum(axis=1) ** 2
    x = np.minimum(unsure, 1 / 5)  # one over Welch's degrees of freedom
    return float(np.mean(1 / (1 - 2 * x))), float(
        np.mean(2 * (1 - x) / (1 - 2 * x) ** 2 / (1 - 4 * x))
    )
