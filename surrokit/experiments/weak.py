"""How far the experiments move the surrogates, and inference that holds however little that is."""

import numpy as np
from scipy import special

from surrokit.core.confidence_set import WHOLE_LINE, ConfidenceSet, below_zero
from surrokit.core.diagnostic import SIZE, Diagnostic, p_text
from surrokit.core.estimate import critical_value, estimate_fields, new_estimate
from surrokit.core.types import Floats
from surrokit.experiments.roots import smallest_root
from surrokit.experiments.system import System


def weakest(system: System, among: list[int]) -> tuple[float, float, float]:
    """In the direction of these metrics that experiments move least: the variance of true effects
    over that of noise, its standard error, and the p-value for "none at all"."""
    block = np.ix_(among, among)
    root, vector = smallest_root(system.total[block], system.noise[block])
    v = np.zeros(len(system.columns))
    v[among] = vector
    error = float(np.sqrt(system.score_covariance(v[:, None], v, root)[0, 0]))
    # Under the null the spread is that of noise alone, which is `root` times smaller.
    p_value = special.chdtrc(freedom := 2 * (root / error) ** 2, freedom * root) if error else 0.0
    return float(root - 1), error, float(p_value)


def strength(system: System, sample: str) -> Diagnostic:
    ratio, error, p_value = weakest(system, list(range(1, len(system.columns))))
    measured = f"first-stage F = {ratio + 1:.3g}, where noise alone gives 1; {p_text(p_value)}"
    if p_value >= SIZE:
        conclusion = (
            f"Some mix of the surrogates moves no more than noise would ({measured}). Its weight "
            "is not pinned down: report robust_interval(), or use fewer surrogates."
        )
    elif ratio < 3 * error:
        conclusion = (
            f"The experiments move the surrogates only weakly ({measured}). The usual intervals "
            "may be too narrow; report robust_interval() too."
        )
    else:
        conclusion = f"The experiments move the surrogates clearly ({measured})."
    title = (
        "Strength: true effects' variance over the noise's, for the least moved mix of surrogates"
    )
    estimate = new_estimate(["signal_to_noise"], ratio, error**2, system.degrees, title, sample)
    return Diagnostic(**estimate_fields(estimate), p_value=p_value, conclusion=conclusion)


def robust_test(system: System, beta: Floats, sample: str) -> Diagnostic:
    """Anderson and Rubin's test on the jackknifed moments [(T - N)(1, -beta)]_S.

    Their variance is taken at the hypothesis, so the size does not depend on the first stage. And
    unlike the test on the residual's own variance, it does not reject because of direct effects.
    """
    g, left = np.array([1, *-beta]), np.eye(len(beta) + 1)[:, 1:]
    score, vcov = left.T @ (system.total - system.noise) @ g, system.score_covariance(left, g, 1)
    p_value = float(special.chdtrc(len(beta), score @ np.linalg.solve(vcov, score)))
    verdict = "reject" if p_value < SIZE else "do not reject"
    title = "Robust test: each surrogate's covariance with what these weights leave unexplained"
    estimate = new_estimate(map(str, system.names[1:]), score, vcov, system.degrees, title, sample)
    conclusion = f"The data {verdict} these weights ({p_text(p_value)})."
    return Diagnostic(**estimate_fields(estimate), p_value=p_value, conclusion=conclusion)


def robust_set(system: System, position: int, level: float) -> ConfidenceSet:
    """The weights of one surrogate that the robust test keeps, with the others partialled out."""
    critical = critical_value(level, system.degrees)
    matrix, own = system.total - system.noise, position + 1
    others = [j for j in range(1, len(matrix)) if j != own]
    y, x = np.eye(len(matrix))[[0, own]]
    if others:
        if weakest(system, others)[2] >= 1 - level:
            return ConfidenceSet(WHOLE_LINE, level)
        rest = matrix[np.ix_(others, others)]
        y[others], x[others] = -np.linalg.solve(rest, matrix[np.ix_(others, [0, own])]).T
    # The excess of the squared score over its bound is a quadratic in the weight b.
    step = np.sqrt((y @ system.total @ y) / (x @ system.total @ x)) or 1.0

    def excess(b: float) -> float:
        g = y - b * step * x
        return (x @ matrix @ g) ** 2 - critical**2 * system.score_covariance(x[:, None], g, 1)[0, 0]

    below, at, above = excess(-1), excess(0), excess(1)
    pieces = below_zero((above + below) / 2 - at, (below - above) / 4, at)
    return ConfidenceSet(
        tuple((low * float(step), high * float(step)) for low, high in pieces), level
    )
