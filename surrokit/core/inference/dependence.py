"""How units depend on each other, which turns influence rows into a covariance and its degrees of
freedom, and says how to resample."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn, Protocol, Self

import numpy as np

from surrokit.core.matrices import cluster_sums, combinations_of, count_clusters, effective_clusters
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats, Ints, Mask

_NUMBERS_PER_BATCH = 4_000_000
# With more bootstrap draws lost than this leaves, the rest are no longer a fair sample of them.
_LEAST_USABLE = 0.8


class Dependence(Protocol):
    """`rows` has a row for each unit and a column for each term."""

    def covariance(self, rows: Floats) -> Floats: ...

    def degrees(self, rows: Floats) -> Floats | float: ...


def satterthwaite(parts: Iterable[tuple[Floats, Floats | float]]) -> Floats:
    """The degrees of freedom of a sum of independent variances, from each with its own."""
    pairs = list(parts)
    total = np.asarray(sum(variance for variance, _ in pairs), dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.asarray(sum((variance / total) ** 2 / degrees for variance, degrees in pairs))
        return np.where(spread > 0, 1 / spread, np.inf)


@dataclass(frozen=True, eq=False)
class Clustered:
    """Clusters that are independent of each other. Independent units are clusters of one. Folds and
    bootstrap draws keep each cluster whole."""

    cluster: Ints
    # The most degrees of freedom, where the fit has spent some that the rows do not show.
    most: float = np.inf
    # Whether the rows already allow for each cluster's leverage, in place of G / (G - 1).
    corrected: bool = False
    # Sets of units, such as arms, each with `means` fitted inside it. A group's share of the
    # variance is known only as well as its own clusters allow, which matters if they are few.
    groups: Sequence[Mask] = ()
    means: int = 1
    weights: Floats | None = None

    @property
    def count(self) -> int:
        return count_clusters(self.cluster)

    def over(self, plain: "Clustered") -> Self:
        """This kind of dependence, with the clusters, groups and corrections of a plain one."""
        return replace(self, **vars(plain))

    def of_terms(self, terms: Sequence[int] | Ints | slice = slice(None)) -> Self:
        """The dependence for rows whose columns are these terms of the design."""
        return self

    def covariance(self, rows: Floats) -> Floats:
        sums = cluster_sums(rows, self.cluster)
        return sums.T @ sums * (1 if self.corrected else self.count / (self.count - 1))

    def std_errors(self, rows: Floats) -> Floats:
        return np.sqrt(self.covariance(rows).diagonal())

    def degrees(self, rows: Floats) -> Floats | float:
        """One less than the number of clusters, or Satterthwaite's over the groups."""
        if not self.groups:
            return min(self.count - 1, self.most)
        parts = (self._part(rows, np.flatnonzero(group)) for group in self.groups)
        return np.fmin(satterthwaite(parts), self.most)

    def _part(self, rows: Floats, group: Ints) -> tuple[Floats, float]:
        """A group's variance, with its degrees of freedom."""
        cluster = self.cluster[group]
        left = 1 - self.means / count_clusters(cluster)
        count = effective_clusters(cluster, None if self.weights is None else self.weights[group])
        return (cluster_sums(rows[group], cluster) ** 2).sum(axis=0), max(left * count, 1)

    def bootstrap(
        self, statistic: Callable[[Floats], Floats], numbers_per_draw: int, draws: int, seed: int
    ) -> tuple[Floats, int]:
        """The covariance over draws of clusters, and the number of draws that gave no estimate.

        `statistic` maps the times that each draw (row) holds each cluster to that draw's values.
        Its first row is always the data itself.
        """
        rng, clusters = np.random.default_rng(seed), int(self.cluster.max()) + 1
        size = max(_NUMBERS_PER_BATCH // max(numbers_per_draw, clusters), 1)
        batches = []
        for start in progress(range(0, draws, size), "Bootstrapping"):
            count = min(size, draws - start)
            drawn = rng.integers(clusters, size=(count, clusters))
            drawn += clusters * np.arange(count)[:, None]
            times = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
            batches.append(statistic(np.vstack([np.ones(clusters), times]))[1:])
        values = np.vstack(batches)
        usable = np.isfinite(values).all(axis=1)
        if usable.mean() < _LEAST_USABLE:
            raise DataError(
                f"There are too few clusters for the bootstrap: {1 - usable.mean():.0%} of its "
                "draws give no estimate, mostly because a fold loses a whole arm or outcome class. "
                "Use the interval from tidy(), or fit with fewer folds."
            )
        return np.atleast_2d(np.cov(values[usable], rowvar=False)), int((~usable).sum())


class Linked(Clustered):
    """Clusters that depend on each other too, so that none can be drawn by itself."""

    def bootstrap(self, *_: object, **__: object) -> NoReturn:
        raise DataError(
            "The bootstrap draws whole clusters, so it cannot allow for spatial errors or two-way "
            "clusters. Use the interval from tidy(), or pass one column as cluster."
        )


def with_variances(covariance: Floats, variances: Floats) -> Floats:
    """The matrix with this diagonal, and correlations under which no sum has a negative variance.
    It is unchanged if it has both already."""
    scale = np.outer(*[np.sqrt(variances.clip(0))] * 2)
    correlation = np.divide(covariance, scale, out=np.zeros(scale.shape), where=scale > 0)
    np.fill_diagonal(correlation, 1)
    spectrum, axes = np.linalg.eigh(np.nan_to_num(correlation))
    correlation = (axes * np.abs(spectrum)) @ axes.T
    return correlation * scale / np.sqrt(np.outer(*[correlation.diagonal()] * 2))


@dataclass(frozen=True, eq=False)
class TwoWay(Linked):
    """Units that share a `cluster` or a `second` one may be correlated (Cameron, Gelbach and
    Miller). A variance that is not positive gives way to the larger of the one-way variances."""

    second: Ints = field(kw_only=True)
    fewest: int = field(kw_only=True)  # the study's clusters, in the way that has fewer

    def covariance(self, rows: Floats) -> Floats:
        ways = self.cluster, self.second, combinations_of([self.cluster, self.second])[1]
        one, other, both = (Clustered(way, corrected=True).covariance(rows) for way in ways)
        total = one + other - both
        larger = np.maximum(one, other).diagonal()
        variances = np.where(total.diagonal() > 0, total.diagonal(), larger)
        factor = self.fewest / (self.fewest - 1) * (1 - self.corrected / self.count)
        return factor * with_variances(total, variances)

    def degrees(self, rows: Floats) -> Floats | float:
        return np.fmin(super().degrees(rows), self.fewest - 1)


@dataclass(frozen=True, eq=False)
class Serial:
    """Rows in order of time that are correlated. The covariance is the equal-weighted cosine HAC
    estimator of Lazarus, Lewis, Stock and Watson, with a degree of freedom for each frequency."""

    most: float = np.inf

    def covariance(self, rows: Floats) -> Floats:
        from scipy.fft import dct

        count = _frequencies(rows)
        lowest = dct(rows, axis=0, norm="ortho")[1 : count + 1]
        return lowest.T @ lowest * len(rows) / count

    def degrees(self, rows: Floats) -> float:
        return min(_frequencies(rows), self.most)


def _frequencies(rows: Floats) -> int:
    return max(int(0.4 * len(rows) ** (2 / 3)), 2)
