"""How far the experiments move the surrogates, and inference that holds however little that is.

These are not in the papers, which assume that the first stage is strong enough.
"""

import numpy as np
from scipy import special

from surrokit.core.inference.quadratics import WHOLE_LINE, below_zero
from surrokit.core.matrices import smallest_root
from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.scatter import Scatter


def weakest(scatter: Scatter, among: list[int]) -> tuple[float, float, float]:
    """In the direction of these metrics that experiments move least: the variance of true effects
    over that of noise, its standard error, and the p-value for "none at all"."""
    block = np.ix_(among, among)
    root, vector = smallest_root(scatter.total[block], scatter.noise[block])
    v = np.zeros(len(scatter.columns))
    v[among] = vector
    error = float(np.sqrt(scatter.score_covariance(v[:, None], v, root)[0, 0]))
    # Under the null the spread is that of noise alone, which is `root` times smaller.
    p_value = special.chdtrc(freedom := 2 * (root / error) ** 2, freedom * root) if error else 0.0
    return float(root - 1), error, float(p_value)


def anderson_rubin(scatter: Scatter, beta: Floats) -> tuple[Floats, Floats, float]:
    """Anderson and Rubin's test on the jackknifed score [(T - N)(1, -beta)]_S: the score, its
    covariance, and the p-value from a chi-square with a degree of freedom for each surrogate.

    The variance is taken at the hypothesis, so the size does not depend on the first stage. And
    unlike the test on the residual's own variance, it does not reject because of direct effects.
    """
    g, left = np.array([1, *-beta]), np.eye(len(beta) + 1)[:, 1:]
    score, vcov = left.T @ (scatter.total - scatter.noise) @ g, scatter.score_covariance(left, g, 1)
    return score, vcov, float(special.chdtrc(len(beta), score @ np.linalg.solve(vcov, score)))


def robust_set(
    scatter: Scatter, position: int, critical: float, size: float
) -> tuple[tuple[float, float], ...]:
    """The weights of one surrogate that this test keeps, with the others partialled out."""
    matrix, chosen = scatter.total - scatter.noise, position + 1
    others = [j for j in range(1, len(matrix)) if j != chosen]
    y, x = np.eye(len(matrix))[[0, chosen]]
    if others:
        if weakest(scatter, others)[2] >= size:
            return WHOLE_LINE
        rest = matrix[np.ix_(others, others)]
        y[others], x[others] = -np.linalg.solve(rest, matrix[np.ix_(others, [0, chosen])]).T
    # The excess of the squared score over its bound is a quadratic in the weight b.
    step = float(np.sqrt((y @ scatter.total @ y) / (x @ scatter.total @ x))) or 1.0

    def excess(b: float) -> float:
        g = y - b * step * x
        return (x @ matrix @ g) ** 2 - critical**2 * scatter.score_covariance(x[:, None], g, 1)[
            0, 0
        ]

    below, at, above = excess(-1), excess(0), excess(1)
    pieces = below_zero((above + below) / 2 - at, (below - above) / 4, at)
    return tuple((low * step, high * step) for low, high in pieces)
