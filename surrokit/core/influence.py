"""Estimates with their influence rows, and the covariance that the rows give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from surrokit.core.errors import Notes
from surrokit.core.types import Floats, Ints, Mask

FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some numbers estimated from the data, with what inference about them needs.

    `rows` has one row per unit, and its column sums approximate the errors of `values`. Leading
    axes of `values` beyond the last are bootstrap draws, the first of which is the data itself.
    Arithmetic carries the rows along by the delta method.
    """

    values: Floats  # (draws, terms)
    rows: Floats  # (units, terms)

    @property
    def point(self) -> Floats:
        return self.values[0]

    def __getitem__(self, terms: Any) -> "Statistic":
        terms = [terms] if isinstance(terms, int | np.integer) else terms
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

    def shifted(self, constant: Floats | float) -> "Statistic":
        return Statistic(self.values + constant, self.rows)


def stack(statistics: Sequence[Statistic]) -> Statistic:
    return Statistic(
        np.hstack([s.values for s in statistics]), np.hstack([s.rows for s in statistics])
    )


def average(statistics: Sequence[Statistic]) -> Statistic:
    count = len(statistics)
    return Statistic(
        np.add.reduce([s.values for s in statistics]) / count,
        np.add.reduce([s.rows for s in statistics]) / count,
    )


def cluster_sums(rows: Floats, cluster: Ints, size: int | None = None) -> Floats:
    """Rows added up within clusters, for `size` clusters numbered from 0."""
    count = len(cluster)
    size = int(cluster.max()) + 1 if size is None else size
    if 0 < rows.shape[1] <= 8:
        return np.stack([np.bincount(cluster, column, size) for column in rows.T], dtype=float).T
    members = sparse.csc_array((np.ones(count), cluster, np.arange(count + 1)), (size, count))
    return members @ rows


def centred(values: Floats, groups: Ints | None) -> Floats:
    """Less their group's mean. A column that the group decides becomes exactly zero."""
    if groups is None or not values.size:
        return values
    some = np.empty((groups.max() + 1, values.shape[1]))
    some[groups] = values
    shifted = values - some[groups]
    return shifted - (cluster_sums(shifted, groups) / np.bincount(groups)[:, None])[groups]


def count_clusters(cluster: Ints) -> int:
    return int(np.count_nonzero(np.bincount(cluster)))


def effective_clusters(cluster: Ints) -> float:
    return worth(np.bincount(cluster).astype(float))


def worth(sizes: Floats) -> float:
    """Their number; or, if they are very unequal, how many equal ones they are worth."""
    equal, count = sizes.sum() ** 2 / (sizes @ sizes), np.count_nonzero(sizes)
    return float(equal if equal < 0.6 * count else count)


def covariance(rows: Floats, cluster: Ints) -> Floats:
    """The sum of the clusters' outer products. The rows carry any small-sample factor."""
    sums = cluster_sums(rows, cluster)
    return sums.T @ sums


def welch_degrees(rows: Floats, cluster: Ints, groups: Iterable[Mask], means: int) -> Floats:
    """Satterthwaite's degrees of freedom for each term.

    A group's share of the variance is known only as well as its own clusters allow, less the
    `means` fitted inside it. This matters when a few clusters carry most of the variance.
    """
    total, spread = np.zeros((2, rows.shape[1]))
    for group in map(np.flatnonzero, groups):
        variance = (cluster_sums(rows[group], cluster[group]) ** 2).sum(axis=0)
        total += variance
        left = 1 - means / count_clusters(cluster[group])
        spread += variance**2 / max(left * effective_clusters(cluster[group]), 1)
    return np.divide(total**2, spread, out=np.full_like(total, np.inf), where=spread > 0)


def note_few_clusters(count: int, what: str, notes: Notes, enough: int = FEW_CLUSTERS) -> None:
    if count < enough:
        notes.warn(
            f"There are only {count} {what}. With fewer than {enough}, the standard error is "
            "itself uncertain, and the interval is only a rough guide."
        )


def note_cluster_sizes(cluster: Ints, what: str, notes: Notes) -> None:
    count, equal = count_clusters(cluster), effective_clusters(cluster)
    if equal < count and count >= FEW_CLUSTERS:
        count, what = int(equal), f"{what} in effect, as a few large ones outweigh the rest"
    note_few_clusters(count, what, notes)


def clustered(statistic: Statistic, cluster: Ints) -> tuple[Floats, Floats, int]:
    """Values, their covariance with the factor G / (G - 1), and G - 1 degrees of freedom."""
    count = count_clusters(cluster)
    return statistic.point, covariance(statistic.rows, cluster) * count / (count - 1), count - 1


def mean_of_rows(values: Floats) -> Statistic:
    mean = values.mean(axis=0, keepdims=True)
    return Statistic(mean, (values - mean) / len(values))
