"""A scatter of noisy points as two matrices: T, its total covariance, and N, the noise's part.

The points are comparisons with a control (for covariances and proxy metrics) or cell means (for
bridges). Everything linear is a function of T and N, and of each cluster's share of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erfcx

from surrokit.core.matrices import cluster_sums, collinear, effective_count, smallest_root
from surrokit.core.types import Floats, Ints

# With fewer independent clusters than this, a bridge's variance comes from within its cells.
_ENOUGH_CLUSTERS = 40
# A sample shows only a part of the skewness of heavy tails. What it shows beyond the normal's is
# added this many times more.
_UNSEEN = 3


class ArmMoments:
    """The arms' arrays, and what follows from them alone. `Arms` says what they hold."""

    experiment: Ints
    count: Floats
    means: Floats
    covariances: Floats
    freedom: Floats
    correlation_errors: Floats | None
    source: Ints | None

    def __len__(self) -> int:
        return len(self.count)

    @property
    def variances(self) -> Floats:
        """Each arm's variance of each metric across units."""
        return np.einsum("aii->ai", self.covariances)

    @cached_property
    def original(self) -> Ints:
        """Each arm's own position, or that of its fullest copy."""
        if self.source is None:
            return np.arange(len(self))
        order = np.lexsort([np.isnan(self.means).sum(axis=1), self.source])
        return order[np.searchsorted(self.source[order], self.source)]

    @cached_property
    def joined(self) -> Ints:
        """Each arm's experiment, if those that share a control count as one."""
        first, copies = np.arange(self.experiment.max() + 1), self.original != np.arange(len(self))
        first[self.experiment[copies]] = self.experiment[self.original[copies]]
        return np.unique(first, return_inverse=True)[1][self.experiment]

    def errors(self, treated: Ints, control: Ints) -> Floats:
        """The standard errors of these comparisons, and NaN for a metric that one lacks."""
        variances = self.variances / self.count[:, None] + 0 * self.means
        return np.sqrt(variances[treated] + variances[control])

    def z(self, treated: Ints, control: Ints) -> Floats:
        """Each effect over its standard error."""
        errors = self.errors(treated, control)
        return (self.means[treated] - self.means[control]) / np.where(errors > 0, errors, np.nan)


@dataclass(frozen=True, eq=False)
class Scatter:
    """T = sum of weights z z' over the centred `points`; N = sum of `loads` S over the arms.

    A point's own noise is `point_loads` times the S of its `point_arms`. `columns` picks the
    metrics, so that the arms' matrices need no copy.
    """

    arms: ArmMoments
    columns: Ints
    points: Floats
    centre: Floats
    weights: Floats
    point_arms: Ints  # (points, arms behind each)
    point_loads: Floats
    loads: Floats
    arm_cluster: Ints
    freedom: int  # of T
    by_cell: bool = False  # variances from within cells, rather than from the clusters' rows
    shares: Floats | None = None  # if pooled: each arm's share of the one matrix that all then use

    @classmethod
    def of_comparisons(
        cls, arms: ArmMoments, columns: Ints, treated: Ints, control: Ints, by_size: bool
    ) -> Self:
        """Treated arms against their controls. Arms that share a control share its noise.

        T is section 4.1's naive covariance in Bibaut, Chou, Ejdemyr and Kallus, and N the noise
        that their jackknife (4.2) subtracts, here taken within arms.
        """
        pairs = np.column_stack([treated, arms.original[control]])
        weights = 1 / (1 / arms.count[pairs]).sum(axis=1) if by_size else np.ones(len(pairs))
        weights /= weights.sum()
        effects = (arms.means[treated] - arms.means[control])[:, columns]
        centre, loads = weights @ effects, comparison_loads(arms, pairs, weights)
        # Centring removes the noise of a control that all of them share.
        rest = arms.joined if arms.joined.any() else arms.experiment, len(pairs) - 1
        return cls(arms, columns, effects - centre, centre, weights, pairs, *loads, *rest)

    @classmethod
    def of_cells(cls, arms: ArmMoments, columns: Ints) -> Self:
        """Cell means about their experiment's, weighted by size. With one experiment, cells are the
        clusters. T - N holds the products across folds of Bibaut, Kallus, Ejdemyr and Zhao."""
        units, sizes = arms.count.sum(), np.bincount(arms.experiment, arms.count)
        means = arms.means[:, columns]
        centre = arms.count @ (means - means[0]) / units + means[0]
        sums = cluster_sums((means - centre) * arms.count[:, None], arms.experiment)
        points = means - centre - (sums / sizes[:, None])[arms.experiment]
        rest = 1 - arms.count / sizes[arms.experiment]
        cells, freedom = np.arange(len(arms))[:, None], len(arms) - len(sizes)
        cluster = arms.experiment if len(sizes) > 1 else cells[:, 0]
        loads = (rest / arms.count)[:, None], rest / units, cluster
        few = cluster.max() + 1 < _ENOUGH_CLUSTERS
        return cls(arms, columns, points, centre, arms.count / units, cells, *loads, freedom, few)

    @cached_property
    def cluster(self) -> Ints:
        return self.arm_cluster[self.point_arms[:, 0]]

    @property
    def of_means(self) -> bool:
        """Whether the points are cells' means, rather than comparisons."""
        return self.point_arms.shape[1] == 1

    @property
    def clusters(self) -> int:
        return int(self.arm_cluster.max()) + 1

    @cached_property
    def cluster_weights(self) -> Floats:
        return np.bincount(self.cluster, self.weights).astype(float)

    @property
    def most_degrees(self) -> float:
        """The degrees of freedom that clusters of these weights are worth."""
        weights = self.cluster_weights
        if effective_count(weights) < np.count_nonzero(weights):
            # Shares of the variance. Noise shrinks with size, but direct effects do not.
            weights = weights / len(weights) + weights**2 * (self.dispersion - 1)
        return max(effective_count(weights) - 1, 1)

    @property
    def residual_freedom(self) -> int:
        """T's degrees of freedom that the weights leave over."""
        return self.freedom - len(self.columns) + 1

    @cached_property
    def _residual_variances(self) -> tuple[float, float]:
        """The points' variance about the fitted plane, and the noise's part in it."""
        total, noise = self.total, self.noise
        tied = (collinear(m[1:, 1:], range(1, len(m))) for m in (total, noise))
        if self.residual_freedom < 1 or any(tied):
            return 0.0, 0.0
        matrix = total - stable_k(total, noise, self.freedom) * noise
        g = np.r_[1, -np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])]
        return float(g @ total @ g * self.freedom / self.residual_freedom), float(g @ noise @ g)

    @property
    def dispersion(self) -> float:
        """How many times their noise the cells scatter about the fitted plane, or 1 if less.
        Direct effects push it up, and a variance from within cells would miss them."""
        seen, noise = self._residual_variances
        return seen / noise if seen > noise > 0 else 1.0

    @property
    def error_load(self) -> float:
        """What T gains if each cell's mean gets an independent error of variance 1."""
        return float(self.loads @ self.arms.count)

    @cached_property
    def total(self) -> Floats:
        return (self.points.T * self.weights) @ self.points

    @cached_property
    def noise(self) -> Floats:
        return self._sum_of(self.loads if self.shares is None else self.shares * self.loads.sum())

    @property
    def naive_covariance(self) -> Floats:
        """The covariance of the points, noise and all."""
        return self.total

    def true_covariance(self, k: float) -> Floats:
        """The estimate of the true points' covariance, with this share of the noise removed."""
        return self.total - k * self.noise

    @cached_property
    def noise_errors(self) -> Floats:
        """Independent errors of N, each of one standard deviation, from learned correlations."""
        errors, columns = self.arms.correlation_errors, self.columns
        if errors is None:
            return np.zeros((0, len(columns), len(columns)))
        spreads = np.sqrt(self.arms.variances[:, columns])
        return errors[:, columns[:, None], columns] * ((spreads.T * self.loads) @ spreads)

    def _sum_of(self, loads: Floats) -> Floats:
        every = self.arms.covariances
        summed = (loads @ every.reshape(len(every), -1)).reshape(every.shape[1:])
        return summed[np.ix_(self.columns, self.columns)]

    def pool_noise(self) -> Self:
        """The same points, with one unit's covariance matrix pooled over all arms."""
        freedom = self.arms.freedom if np.isfinite(self.arms.freedom).all() else self.arms.count
        return replace(self, shares=freedom / freedom.sum())

    def unit_noise(self) -> Floats:
        """One unit's covariance matrix, pooled over the arms."""
        return self.pool_noise().noise / self.loads.sum()

    def point_noise(self) -> Floats:
        if self.shares is not None:
            return self.point_loads.sum(axis=1)[:, None, None] * self.unit_noise()
        return np.einsum("ka,kaij->kij", self.point_loads, self.arm_noise()[self.point_arms])

    def point_covariances(self) -> Floats:
        """Lambda + C for each point, whose own noise is C. Each entry of Lambda is made possible by
        itself, so that other metrics do not change it."""
        noise = self.point_noise()
        true = self.total / (1 - self.weights @ self.weights) - np.tensordot(self.weights, noise, 1)
        spread = np.sqrt(true.diagonal().clip(0))
        return true.clip(-np.outer(spread, spread), np.outer(spread, spread)) + noise

    def entry_cumulants(self, i: Ints, j: Ints) -> tuple[Floats, Floats, float]:
        """For these entries, if true effects are normal: their variance, and their third cumulant
        over their second. Last, the factor 1 - 1 / K by which T falls short."""
        short = float(1 - self.weights @ self.weights)
        second, third = self._cumulants(i, j, self.weights[:, None])
        return second / short, third / short**2 / (second / short).clip(1e-300), short

    def _cumulants(self, i: Ints, j: Ints, weights: Floats) -> tuple[Floats, Floats]:
        each = self.point_covariances()
        product, cross = each[:, i, i] * each[:, j, j], each[:, i, j]
        third = (weights**3 * 2 * cross * (3 * product + cross**2)).sum(axis=0)
        return (weights**2 * (product + cross**2)).sum(axis=0), third

    def arm_noise(self) -> Floats:
        """S for each arm."""
        return np.ascontiguousarray(self.arms.covariances[:, self.columns[:, None], self.columns])

    def arm_noise_times(self, g: Floats) -> Floats:
        """S g for each arm."""
        every, padded = self.arms.covariances, np.zeros(self.arms.means.shape[1])
        padded[self.columns] = g
        return (every.reshape(-1, len(padded)) @ padded).reshape(len(every), -1)[:, self.columns]

    def rows(self, g: Floats, k: float) -> Floats:
        """(T_e - k N_e) g for each cluster e."""
        each = self.points * (self.weights * (self.points @ g))[:, None]
        total = cluster_sums(each, self.cluster)
        return total - k * self._noise_rows(self.arm_noise_times(g), self.noise @ g) if k else total

    def entry_influence(self, k: float, i: Ints, j: Ints) -> Floats:
        """Each cluster's influence on these entries of T - kN."""
        each = self.points[:, i] * self.points[:, j] * self.weights[:, None]
        noise = self._noise_rows(self.arm_noise()[:, i, j], self.noise[i, j])
        mean = np.outer(self.cluster_weights, (self.total - k * self.noise)[i, j])
        return cluster_sums(each, self.cluster) - k * noise - mean

    def _noise_rows(self, of_arms: Floats, of_noise: Floats) -> Floats:
        if self.shares is None:
            return cluster_sums(of_arms * self.loads[:, None], self.arm_cluster)
        # An arm both uses the pooled matrix and adds to its error.
        pooled = of_noise / self.loads.sum()
        errors = (of_arms - pooled) * (self.shares * self.loads.sum())[:, None]
        return cluster_sums(np.outer(self.loads, pooled) + errors, self.arm_cluster)

    @cached_property
    def leverage(self) -> Floats:
        """Each cluster's pull on a regression on all metrics but the first, with its intercept."""
        z = np.nan_to_num(self.points[:, 1:])
        each = self.weights * ((z @ scaled_inverse((z.T * self.weights) @ z)) * z).sum(axis=1)
        return np.bincount(self.cluster, each + self.weights / self.weights.sum()).astype(float)

    def true_variance(self, g: Floats) -> tuple[float, float]:
        """g'(T - N) g, the variance of g' times the true points; and that estimate's variance."""
        raw = float(g @ (self.total - self.noise) @ g)
        return raw, float(self.score_covariance(g[:, None], g, 1, np.array([raw]))[0, 0])

    def direct_variance(self, g: Floats) -> float:
        """`true_variance` as a prediction should allow for it. That is noisy, and may be negative.
        This is its mean given that the truth is not, under a flat prior."""
        raw, variance = self.true_variance(g)
        if not (error := np.sqrt(variance)) > 0:
            return max(raw, 0)
        return max(raw + error * np.sqrt(2 / np.pi) / erfcx(-raw / error / np.sqrt(2)), 0)

    def mean_variance(self, g: Floats) -> float:
        """The variance of g' times the centre of the comparisons."""
        direct, weights = self.direct_variance(g), self.mean_weights(g)
        used = np.bincount(self.point_arms.ravel(), weights.repeat(2), len(self.arms))
        noise = used**2 @ (self.arm_noise_times(g) @ g / self.arms.count)
        return float(noise + direct * (np.bincount(self.cluster, weights) ** 2).sum())

    def mean_weights(self, g: Floats) -> Floats:
        return self.weights

    def score_covariance(
        self, left: Floats, g: Floats, k: float, offset: Floats | None = None
    ) -> Floats:
        """The covariance of left'(T - k N) g. `offset` is its mean, where that is not zero."""
        learned = k * self.noise_errors @ g @ left
        if self.by_cell:
            spread, count = self.arm_noise_times(g), self.arms.count
            z, skew = self.points @ left, spread @ left
            seen, noise = self._residual_variances
            direct = g[0] ** 2 * max(seen - noise, 0) / self.error_load  # however large a cell is
            variance = self.weights**2 * (spread @ g / count + direct)
            of_noise = (skew.T * self.loads * self.weights / count) @ skew
            return (z.T * variance) @ z + of_noise + learned.T @ learned
        rows = self.rows(g, k) @ left
        if offset is not None:
            rows -= np.outer(self.cluster_weights, offset)
        # Residuals are too small where a cluster pulls the fit towards itself.
        rows /= np.sqrt(1 - self.leverage.clip(0, 0.9))[:, None]
        return rows.T @ rows + learned.T @ learned


def sums_by(terms: Floats, group: Ints) -> Floats:
    """`cluster_sums`, for terms of any shape."""
    return cluster_sums(terms.reshape(len(terms), -1), group).reshape(-1, *terms.shape[1:])


def scaled_inverse(matrices: Floats) -> Floats:
    """Generalised inverses of covariance matrices, whatever their units."""
    scale = _scales(matrices)
    return np.linalg.pinv(matrices / scale, 1e-10, hermitian=True) / scale


def comparison_loads(arms: ArmMoments, pairs: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """A scatter's `point_loads` and `loads`, for comparisons of these weights."""
    used = np.bincount(pairs.ravel(), weights.repeat(2), len(arms))
    return 1 / arms.count[pairs], (used - used**2) / arms.count


def stable_k(total: Floats, noise: Floats, freedom: int | Ints) -> Floats:
    """The share of noise to subtract: 1, or two standard errors short of the k at which the
    surrogates' T - kN is singular."""
    strength = smallest_root(total[..., 1:, 1:], noise[..., 1:, 1:])[0]
    return np.clip(strength - 2 * np.sqrt(2 / freedom), 0, 1)


def skewed_sets(
    scatter: Scatter, k: float, i: Ints, j: Ints, influence: Floats, critical: Floats
) -> tuple[Floats, Floats, Floats]:
    """The centre, variance and slope of robust sets for these entries. This is not in the paper.

    A sample that misses the tails gives both a small variance and a small standard error. So the
    variance of the estimate is at least that under normality, and grows with the hypothesis at the
    rate of its third cumulant over its second. Half of the normal rate gives almost the chi-square
    interval. At the `critical` value the set also holds that of the sample's own rate. Its centre
    undoes the 1 / K by which T falls short.
    """
    second, normal, short = scatter.entry_cumulants(i, j)
    seen = (influence**2).sum(axis=0) * len(influence) / (len(influence) - 1) / short**2
    shown = (influence**3).sum(axis=0) / seen.clip(1e-300)
    variance = np.maximum(second, seen) + ((k * scatter.noise_errors[:, i, j]) ** 2).sum(axis=0)
    shown = shown + _UNSEEN * np.sign(shown) * (np.abs(shown) - np.abs(normal)).clip(0)
    middles = critical**2 * np.array([normal / 2, shown]) / 2
    reach = np.sqrt(middles**2 + critical**2 * variance)
    low, high = (middles - reach).min(axis=0), (middles + reach).max(axis=0)
    values = (scatter.total - k * scatter.noise)[i, j]
    return values / short, -low * high / critical**2, (low + high) / critical**2


def positive_part(matrices: Floats) -> Floats:
    spectrum, axes = np.linalg.eigh(matrices)
    return (axes * spectrum.clip(0)[..., None, :]) @ axes.swapaxes(-1, -2)


def nearest_valid(matrix: Floats, total: Floats) -> Floats:
    """The nearest positive semidefinite matrix, scaled first so that units do not matter."""
    return positive_part(matrix / _scales(total)) * _scales(total)


def shrink(effects: Floats, prior: Floats, noise: Floats) -> Floats:
    """Lambda (Lambda + C)^-1 x for each centred effect x, whose own noise is C. The inverse
    is over the metrics that it has."""
    present = ~np.isnan(effects)
    precision = scaled_inverse((prior + noise) * present[:, :, None] * present[:, None, :])
    return np.einsum("kij,kj->ki", precision, np.nan_to_num(effects)) @ prior


def correlations_of(matrices: Floats) -> Floats:
    return matrices / _scales(matrices)


def _scales(matrices: Floats) -> Floats:
    """The products of the standard deviations, with 1 in place of any that is zero."""
    spread = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1).clip(0))
    spread = np.where(spread > 0, spread, 1)
    return spread[..., :, None] * spread[..., None, :]
