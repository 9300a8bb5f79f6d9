"""Slopes of the outcome Y on the surrogates S, as one family: (T - kN)_SS beta = (T - kN)_SY.

In Bibaut, Chou, Ejdemyr and Kallus, k = 0 is the naive estimator (section 4.1); k = 1 the jackknife
(4.2) or, with pooled noise, total covariance (4.4); and the smallest root of (T, N) is LIMLK (4.3).
On cells they are 2SLS, the JIVE of Bibaut, Kallus, Ejdemyr and Zhao (equation 8), and LIML.

The papers assume a strong first stage. The measures of its strength here, and the tests and sets
that hold however weak it is, are not theirs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import eigh, null_space

from surrokit.core.matrices import collinear, effective_count, smallest_root
from surrokit.core.types import Floats, Ints
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter_equations import Scatter, stable_k


@dataclass(frozen=True)
class KClass:
    """A member of the family. A `k` of None is the smallest root of (T, N)."""

    k: float | None
    pooled: bool = False  # one noise matrix for all arms
    in_metric: bool = False  # total least squares: also less the smallest root in a given metric
    on_units: bool = False  # the regression on unit rows, which adds their spread within cells
    weighted: bool = False  # by the likelihood, so on a `WeightedScatter`

    @property
    def is_biased(self) -> bool:
        return self.k == 0

    @property
    def can_be_stabilised(self) -> bool:
        return self.k == 1 and not self.in_metric

    @property
    def needs_full_mediation(self) -> bool:
        return self.k is None or self.in_metric


K_CLASS = {
    "naive": KClass(0),
    "2sls": KClass(0),
    "ols": KClass(0, on_units=True),
    "jackknife": KClass(1),
    "jive": KClass(1),
    "total": KClass(1, pooled=True),
    "limlk": KClass(None, pooled=True),
    "liml": KClass(None, pooled=True),
    "tls": KClass(1, in_metric=True),
    "reml": KClass(1, weighted=True),
}


@dataclass(frozen=True, eq=False)
class Slopes:
    beta: Floats
    vcov: Floats
    k: float
    biases: Floats | None = None  # a row for each way in which a penalty may bias beta


def choose_k(t: Floats, n: Floats, method: KClass, stabilize: bool, freedom: int | Ints) -> Floats:
    """The method's k, for one pair of matrices or a stack of them."""
    if method.k is None:
        return smallest_root(t, n)[0]
    if stabilize and method.can_be_stabilised:
        return stable_k(t, n, freedom)
    return np.full(t.shape[:-2], float(method.k))


def tls_shift(matrix: Floats, metric: Floats | None) -> Floats:
    """The multiple of `metric` that total least squares also subtracts (section 2.3)."""
    if metric is None:
        return 0 * matrix
    return smallest_root(matrix, metric)[0][..., None, None] * metric


def regress(matrix: Floats) -> Floats:
    """beta = matrix_SS^-1 matrix_SY, with the outcome first."""
    return np.linalg.solve(matrix[..., 1:, 1:], matrix[..., 1:, :1])[..., 0]


def k_class_slopes(
    scatter: Scatter, method: KClass, stabilize: bool, metric: Floats | None = None
) -> Slopes:
    """The slopes, with the covariance of the score (T - kN)(1, -beta) through (T - kN)_SS^-1."""
    if method.on_units:
        return _unit_regression(scatter)
    scatter = scatter.pool_noise() if method.pooled else scatter
    t, n = scatter.total, scatter.noise
    k = float(choose_k(t, n, method, stabilize, scatter.freedom))
    root = tls_shift(scatter.true_covariance(k), metric)
    matrix = scatter.true_covariance(k) - root
    beta = regress(matrix)
    g, left = np.array([1, *-beta]), np.eye(len(matrix))[:, 1:]
    metric = n if method.k is None else metric
    if metric is not None:  # the root is estimated too
        left = left - np.outer(g, (metric @ g)[1:]) / (g @ metric @ g)
    left = left @ np.linalg.inv(matrix[1:, 1:])
    return Slopes(beta, scatter.score_covariance(left, g, k, left.T @ root @ g), k)


def _unit_regression(scatter: Scatter) -> Slopes:
    """Least squares on the units, within experiments: T plus the spread within cells."""
    units = scatter.arms.count.sum()
    scatter = replace(scatter, loads=(scatter.arms.count - 1) / units)
    matrix = scatter.total + scatter.noise
    beta, inverse = regress(matrix), np.linalg.inv(matrix[1:, 1:])
    g = np.array([1, *-beta])
    if scatter.by_cell:
        return Slopes(beta, inverse * (g @ matrix @ g) / (units - len(g)), np.nan)
    rows = scatter.rows(g, -1)[:, 1:] @ inverse
    return Slopes(beta, rows.T @ rows * len(rows) / (len(rows) - 1), np.nan)


class FirstStage(NamedTuple):
    f: float  # the variance of estimated effects over that of their noise
    error: float  # its standard error
    p_value: float  # for "no true effects at all"
    mix: Floats


class Instruments(Scatter):
    """A scatter whose experiments are instruments for the surrogates."""

    @cached_property
    def first_stage(self) -> FirstStage:
        """The first stage for the mix of the surrogates that experiments move least."""
        return self._weakest(np.eye(len(self.columns) - 1))

    def _weakest(self, mixes: Floats) -> FirstStage:
        """The same, among the combinations of the columns of `mixes`."""
        t, n = (mixes.T @ matrix[1:, 1:] @ mixes for matrix in (self.total, self.noise))
        root, vector = smallest_root(t, n)
        root = max(root, 0.0)
        v = np.r_[0, mixes @ vector]
        error = float(np.sqrt(self.score_covariance(v[:, None], v, root)[0, 0]))
        # Under the null the spread is that of noise alone, which is `root` times smaller.
        freedom = 2 * (root / error) ** 2 if error else 0
        p_value = special.chdtrc(freedom, freedom * root) if error else 0.0
        if root < 1:  # a weighted scatter's error need not shrink with its root
            p_value = np.fmax(p_value, special.chdtrc(1, 1))
        return FirstStage(float(root), error, float(p_value), v[1:])

    def f_with_concentration(self, wanted: float) -> float:
        """The first-stage F at which the weakest mix's true variance would be `wanted` standard
        errors of the noise in its estimate. The weights are ratios with that variance below the
        line, and are close to normal only if this concentration is large."""
        stage, of_noise_alone = self.first_stage, np.sqrt(2 / self.freedom)
        if not self.by_cell and stage.f > 1:  # unequal noise, or heavy tails, make it larger
            of_noise_alone = max(of_noise_alone, stage.error / stage.f)
        c = (wanted * of_noise_alone) ** 2
        return float(1 + c + np.sqrt(c**2 + c))

    def least_root_strength(self) -> tuple[float, float]:
        """How sharply the least root of (T, N) gives LIML's weights g_S / g_Y: the p-value for "the
        next root is no larger", and g_Y's squared t statistic, both under normality. The outcome
        helps to find the eigenvector g, so it can be sharp where the surrogates alone are weak."""
        roots, vectors = eigh(self.total, self.noise)
        count = min(self.freedom, effective_count(self.weights * self.point_loads.sum(axis=1)))
        gaps = count * (roots[1:] - roots[0]) ** 2 / (roots[1:] * max(roots[0], 1)).clip(1e-300)
        variance = max((vectors[0, 1:] ** 2 / gaps.clip(1e-300)).sum(), 1e-300)
        return float(special.chdtrc(2, gaps[0] / 4)), float(vectors[0, 0] ** 2 / variance)

    def possible_noise(self, z: float) -> float:
        """The largest multiple of N that T leaves room for, if that is `z` standard errors below 1;
        else 1. The least of m roots of noise is near (1 - sqrt(m / K))^2 (Marchenko and Pastur)."""
        if collinear(self.noise, range(len(self.columns))):
            return 1.0
        root, g = smallest_root(self.total, self.noise)
        if not 0 < root < 1:
            return 1.0
        count = 2 * root**2 / max(self.score_covariance(g[:, None], g, root)[0, 0], 1e-300)
        if not isinstance(self, WeightedScatter):
            count = min(count, effective_count(self.weights * self.point_loads.sum(axis=1)))
        count = min(count, self.freedom)
        roots = eigh(self.total, self.noise, eigvals_only=True)
        m = (roots < (1 + (np.sqrt(len(g)) + 1) / np.sqrt(count)) ** 2).sum()
        least = 1 - (np.sqrt(m) - 1 + z / np.sqrt(2)) / np.sqrt(max(count - len(g) + m, 1))
        return float(root) if np.sqrt(root) < least else 1.0

    def anderson_rubin(self, beta: Floats) -> tuple[Floats, Floats, float]:
        """Anderson and Rubin's test on the jackknifed score [(T - N)(1, -beta)]_S: the score, its
        covariance, and the p-value from a chi-square with a degree of freedom for each surrogate.

        The variance is taken at the hypothesis, so the size does not depend on the first stage. And
        unlike the test on the residual's own variance, it does not reject because of direct
        effects.
        """
        g, left = np.array([1, *-beta]), np.eye(len(beta) + 1)[:, 1:]
        score, vcov = left.T @ (self.total - self.noise) @ g, self.score_covariance(left, g, 1)
        return score, vcov, float(special.chdtrc(len(beta), score @ np.linalg.solve(vcov, score)))

    def others_p_value(self, x: Floats) -> float:
        """The p-value for: the experiments leave unmoved some change in the weights that keeps
        x'beta the same."""
        if len(x) == 1:
            return 0.0
        scale = np.sqrt(self.noise.diagonal()[1:])
        return self._weakest(null_space((x / scale)[None]) / scale[:, None]).p_value

    def anderson_rubin_set(self, x: Floats, noise: Floats) -> Floats:
        """The centre, variance, slope and curvature of that test's confidence set for x'beta. The
        other directions of beta are partialled out, so they must be identified. `noise` is the
        covariance of x's error."""
        matrix = self.total - self.noise
        beta, along = np.linalg.solve(matrix[1:, 1:], np.column_stack([matrix[1:, 0], x])).T
        left = np.r_[0, along][:, None]  # with this, the score at x'beta + d is -d

        def variance(d: float) -> float:
            moved = beta + d * along / (x @ along)
            return self.score_covariance(left, np.r_[1, -moved], 1)[0, 0] + moved @ noise @ moved

        step = np.sqrt(at := variance(0)) or 1.0
        below, above = variance(-step), variance(step)
        slope, curvature = (above - below) / (2 * step), (above + below - 2 * at) / (2 * step**2)
        return np.array([x @ beta, at, slope, curvature])
