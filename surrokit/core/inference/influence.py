"""Estimates with their influence rows, and least squares that gives them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrokit.core.matrices import cluster_sums, inverse, row_products
from surrokit.core.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some numbers estimated from the data, with what inference about them needs.

    `rows` has one row per unit, and its column sums approximate the errors of `values`. Leading
    axes of `values` beyond the last are bootstrap draws, or what a less biased estimator gives; the
    first is always the estimate itself.
    Arithmetic carries the rows along by the delta method.
    """

    values: Floats  # (draws, terms)
    rows: Floats  # (units, terms)

    @property
    def point(self) -> Floats:
        return self.values[0]

    def __getitem__(self, terms: int | np.integer | Sequence[int] | Ints) -> "Statistic":
        terms = [int(terms)] if isinstance(terms, int | np.integer) else terms
        return Statistic(self.values[:, terms], self.rows[:, terms])

    def __add__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.values + other.values, self.rows + other.rows)

    def __sub__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.values - other.values, self.rows - other.rows)

    def __mul__(self, other: "Statistic") -> "Statistic":
        rows = self.rows * other.point + other.rows * self.point
        return Statistic(self.values * other.values, rows)

    def __truediv__(self, other: "Statistic") -> "Statistic":
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.values / other.values
            return Statistic(values, (self.rows - other.rows * values[0]) / other.point)

    def __matmul__(self, matrix: Floats) -> "Statistic":
        return Statistic(self.values @ matrix, self.rows @ matrix)

    def shift(self, constant: Floats | float) -> "Statistic":
        return Statistic(self.values + constant, self.rows)


def stack(statistics: Sequence[Statistic]) -> Statistic:
    draws = max(len(s.values) for s in statistics)
    values = [np.broadcast_to(s.values, (draws, len(s.point))) for s in statistics]
    return Statistic(np.hstack(values), np.hstack([s.rows for s in statistics]))


def average(statistics: Sequence[Statistic]) -> Statistic:
    count = len(statistics)
    return Statistic(
        np.add.reduce([s.values for s in statistics]) / count,
        np.add.reduce([s.rows for s in statistics]) / count,
    )


def mean_of_rows(values: Floats, weights: Floats | None = None) -> Statistic:
    mean = np.average(values, axis=0, weights=weights, keepdims=True)
    shares = 1 / len(values) if weights is None else weights[:, None] / weights.sum()
    return Statistic(mean, (values - mean) * shares)


@dataclass(frozen=True, eq=False)
class Sampling:
    """How units are clustered and folded.

    `draws` has a row for each bootstrap draw, with the times that it drew each cluster. `weights`
    has each unit's weight, unless all count equally.
    """

    cluster: Ints
    fold: Ints
    draws: Floats | None = None
    weights: Floats | None = None

    def without_folds(self) -> "Sampling":
        return replace(self, fold=np.zeros_like(self.fold))

    def of(self, rows: Ints | Mask) -> Floats:
        """These rows' weights."""
        return np.ones(len(self.fold[rows])) if self.weights is None else self.weights[rows]

    def products(self, left: Floats, right: Floats, rows: Ints) -> Floats:
        """The weighted left'right in each draw, for arrays that hold just `rows`."""
        left = left if self.weights is None else left * self.weights[rows, None]
        if self.draws is None:
            return (left.T @ right)[None]
        each = row_products(left, right)
        by_cluster = cluster_sums(each, self.cluster[rows], self.draws.shape[1])
        return (self.draws @ by_cluster).reshape(-1, left.shape[1], right.shape[1])

    def shares(self, rows: Mask) -> Floats:
        """The weight of each of `rows` in their mean, in each draw."""
        times = np.ones((1, 1)) if self.draws is None else self.draws[:, self.cluster[rows]]
        drawn = times * self.of(rows)
        return drawn / drawn.sum(axis=1, keepdims=True).clip(1e-300)


class FoldRegression:
    """`targets` on `design` among `rows`. `coefficients` has shape (draws, design, targets).

    Folds are fitted apart because each has its own learned targets: pooling them would leak.
    They count equally, or by `shares`. `groups` numbers the sets of rows (arms, classes) that have
    an intercept of their own.
    """

    def __init__(
        self,
        design: Floats,
        targets: Floats,
        rows: Mask,
        sampling: Sampling,
        groups: Ints | None = None,
        shares: Floats | None = None,
    ) -> None:
        self._levers, self.residuals = np.zeros(design.shape), np.zeros(targets.shape)
        groups = np.zeros(len(rows), dtype=int) if groups is None else groups
        fits = []
        for units in _by_fold(rows, sampling.fold):
            z, y = design[units], targets[units]
            inverted = inverse(sampling.products(z, z, units))
            # Measured from one of their own values, constant targets give slopes of exactly zero.
            fit = inverted @ sampling.products(z, y - y[0], units)
            self.residuals[units] = y - y[0] - z @ fit[0]
            w = sampling.of(units)
            factor = _small_sample(sampling.cluster[units], groups[units], z, inverted[0], w)
            self._levers[units] = z @ inverted[0] * (factor * w)[:, None]
            fit[:, 0] += y[0]  # the design's first column is the intercept
            fits.append(fit)
        if shares is None:
            shares = np.full(len(fits), 1 / len(fits))
        self.coefficients: Floats = np.tensordot(shares, fits, axes=1)
        self._levers *= shares[sampling.fold, None]

    def influence(self, gradient: Floats) -> Floats:
        """Rows for terms whose derivatives by the coefficients are (terms, design, targets)."""
        terms, width, targets = gradient.shape
        along = self._levers @ gradient.transpose(1, 0, 2).reshape(width, -1)
        return np.einsum("itq,iq->it", along.reshape(-1, terms, targets), self.residuals)

    def coefficient(self, column: int) -> Statistic:
        """One design column's coefficient for each target."""
        return Statistic(self.coefficients[:, column], self._levers[:, [column]] * self.residuals)


def _by_fold(rows: Mask, fold: Ints) -> Iterator[Ints]:
    for v in range(fold.max() + 1):
        yield np.flatnonzero(rows & (fold == v))


def _small_sample(
    cluster: Ints, groups: Ints, design: Floats, inverted: Floats, weights: Floats
) -> Floats:
    """Each row's small-sample factor, since a cluster pulls the fit towards itself.

    For the mean of g like clusters it is sqrt(g / (g - 1)). With slopes, or where one cluster is
    much of its group, it goes by each cluster's own leverage.
    """
    factor, kinds = np.ones(len(cluster)), np.flatnonzero(np.bincount(groups))
    for group in kinds:
        rows = np.flatnonzero(groups == group)
        sizes = np.bincount(cluster[rows], weights[rows])
        count, share = int(np.count_nonzero(sizes)), sizes / sizes.sum()
        if design.shape[1] == len(kinds) and share.max() <= max(2 / count, 0.15):
            factor[rows] = np.sqrt(count / max(count - 1, 1))
            continue
        sums = cluster_sums(design[rows] * weights[rows, None], cluster[rows])
        leverage = ((sums @ inverted) * sums).sum(axis=1) / sizes.clip(1e-300)
        # What is left of a cluster's variance, if its units are independent or if they move as one.
        left = np.minimum(1 - leverage, (1 - share) ** 2 + share @ share - share**2)
        factor[rows] = left.clip(0.02)[cluster[rows]] ** -0.5
    return factor
