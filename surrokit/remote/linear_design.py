"""A design as weights on the outcome, whatever stands in for it; and the simplest one, a mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from surrokit.core.checks import FEW_CLUSTERS, FEW_IN_A_GROUP
from surrokit.core.inference.dependence import Dependence
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.record import Allowance, Findings, Inference, critical_value
from surrokit.core.inference.robust import RobustSet
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of, count_clusters, nests
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names, flag, listing
from surrokit.core.types import Columns, Floats, Ints, Mask

_MOST_WEIGHTS = 2e8
# Lee, McCrary, Moreira and Porter: only above the second F does the usual interval always cover.
_WEAK, _STRONG = threshold("weak-signal"), 104.7


@dataclass(frozen=True, eq=False)
class FirstStage:
    """An endogenous regressor's fit on orthonormal instruments, after the other regressors."""

    term: int
    coefficients: Statistic
    reduced_form: Callable[[Floats], Statistic]  # the same fit, of any outcome
    slopes: Floats  # how each term moves with the endogenous one


@dataclass(frozen=True, eq=False)
class LinearDesign:
    """Terms that are estimated by `weights`' y. Every array has a row for each of `rows`, which are
    positions in the table. `solve` gives y's estimates and its bare influence rows."""

    terms: tuple[str, ...]
    rows: Ints
    weights: Floats  # (rows, terms)
    solve: Callable[[Floats], tuple[Floats, Floats]]
    regressors: Floats  # what the weights vary with, apart from the fixed effects
    parameters: int
    labels: pd.DataFrame | None = None  # more columns for tidy()
    fixed_effects: tuple[Ints, ...] = ()
    clusters: tuple[Ints, ...] = ()
    first_stage: FirstStage | None = None
    outcome: Floats | None = None  # a formula's left side, unless that is the remote variable
    encoding: Any = None  # what a formula's transforms have learned, such as a spline's knots

    def clustered(self, *clusters: Ints) -> Self:
        """The design whose small-sample factor is for these clusters, one-way or two-way."""
        return replace(self, clusters=clusters)

    @cached_property
    def spent(self) -> int:
        """The parameters, counted as by pyfixest: without fixed effects that nest in clusters."""
        free = [f for f in self.fixed_effects if not any(nests(f, c) for c in self.clusters)]
        return self.parameters + bool(self.fixed_effects) + sum(count_clusters(f) - 1 for f in free)

    @cached_property
    def degrees(self) -> int:
        counts = [count_clusters(cluster) - 1 for cluster in self.clusters]
        return min(counts, default=len(self.rows) - self.spent)

    @property
    def _factor(self) -> float:
        """The small-sample factor, but for G / (G - 1), which the dependence applies."""
        return (len(self.rows) - 1) / max(len(self.rows) - self.spent, 1)

    def fit(self, y: Floats) -> Statistic:
        values, rows = self.solve(y)
        return Statistic(values[None], rows * np.sqrt(self._factor))

    def first_stage_f(self, dependence: Dependence) -> float | None:
        """Montiel Olea and Pflueger's effective F. With one instrument it is the robust F."""
        if self.first_stage is None:
            return None
        pi = self.first_stage.coefficients
        noise = np.trace(dependence.covariance(pi.rows)) * self._factor
        noise *= (len(self.rows) - self.spent) / (len(self.rows) - self.spent - len(pi.point) + 1)
        return float(pi.point @ pi.point / noise) if noise > 0 else np.inf

    def check(self, record: Inference, y: Floats, dependence: Dependence) -> Findings:
        """Check for weak instruments, and for terms that rest on a few rows or clusters.

        `record` has the design's terms for `y`, with any robust set so far. `dependence` is that of
        the design's rows.
        """
        yield from self._check_support(record)
        if self.first_stage is not None:
            yield from self._check_instruments(self.first_stage, record, y, dependence)

    def _check_support(self, record: Inference) -> Findings:
        codes = min(self.clusters, key=count_clusters, default=None)
        count = len(self.rows) if codes is None else count_clusters(codes)
        effective, degrees = np.array([_support(w, codes) for w in self.weights.T]).T
        few = effective < np.clip(count / 8, FEW_IN_A_GROUP, FEW_CLUSTERS)
        lost, degrees = few & (degrees < 0.5), degrees.clip(0.5)
        ratio = critical_value(0.95, degrees) / critical_value(0.95, record.degrees)
        excess = (ratio**2 * effective / degrees * (count - 1) / count - 1).clip(0)
        biases = np.diag(np.where(few & ~lost, np.sqrt(excess) * record.std_errors, 0))[few]
        what = "rows" if codes is None else "clusters"
        yield Allowance("few-clusters", f"terms that rest on a few {what}", biases, lost)
        if (fewest := effective < FEW_IN_A_GROUP).any():
            what += f" in effect behind {listing(np.array(self.terms)[fewest], 3)}"
            most = round(effective[fewest].max())
            yield caution("few-clusters", count=most, what=what, enough=FEW_IN_A_GROUP)

    def _check_instruments(
        self, stage: FirstStage, record: Inference, y: Floats, dependence: Dependence
    ) -> Findings:
        """Anderson and Rubin's set, where the first stage is not beyond doubt. Several instruments
        count as their best combination, less the noise that this shares with the outcome."""
        f, pi, beta = self.first_stage_f(dependence) or 0.0, stage.coefficients, stage.term
        count, size = len(pi.point), pi.point @ pi.point
        if f > _STRONG:
            return
        errors = stage.reduced_form(y).rows - record.values[beta] * pi.rows
        joint = dependence.covariance(np.hstack([pi.rows, errors])) * self._factor / size
        extra = 1 - 1 / count
        strength = max(1 - extra / f, 1e-6) if f else 1e-6
        bias = extra * np.trace(joint[:count, count:]) / strength
        rows = np.column_stack([pi.rows @ pi.point / size, self.solve(y)[1]])
        divisor = dependence.covariance(rows)[0] * self._factor
        own = record.robust or RobustSet.of("", "", record.values, record.std_errors**2)
        slope, curvature = own.slope - 2 * divisor[1:], own.curvature + divisor[0]
        d, scale = -bias * stage.slopes, (2 - strength) / strength**2
        parts = own.variance + slope * d + curvature * d**2, slope + 2 * curvature * d, curvature
        name, reason = "weak-instrument", "a first stage that is not known for certain"
        yield RobustSet(name, reason, own.centre + d, *(scale * part for part in parts))
        if f < _WEAK:
            yield caution(name, terms=listing([self.terms[beta]]), bar=_WEAK)


def _support(weights: Floats, cluster: Ints | None) -> tuple[float, float]:
    """How many equal clusters a term's weights are worth, and the degrees of freedom that are left
    once a mean is fitted on each side of the contrast."""
    squares = weights**2 / (weights @ weights)
    shares = squares if cluster is None else np.bincount(cluster, squares)
    effective, positive = 1 / float(shares @ shares), float(squares @ (weights > 0))
    return effective, effective - 1 / (positive**2 + (1 - positive) ** 2)


def leave_out(table: Table, rows: Ints, lost: Mask, why: str, names: str = "") -> Ints:
    """The rows that are not `lost`. The user is told of those that are."""
    if lost.all():
        told = caution("rows-left-out", why, rows="every row", names=names)
        raise DataError(f"Nothing is left to estimate from. {told}")
    if lost.any():
        which = table.where(np.bincount(rows[lost], minlength=len(table)) > 0)
        issue(caution("rows-left-out", why, rows=which, names=names))
    return rows[~lost]


def rows_in_use(table: Table, rows: Mask | None, weights: Floats | None) -> Ints:
    """The positions of `rows`, or of all, but for those whose weight is zero."""
    used = np.ones(len(table), dtype=bool) if rows is None else rows
    if weights is not None and (zero := used & (weights == 0)).any():
        issue(caution("zero-weights", rows=table.where(zero)))
        used = used & ~zero
    if used.sum() < 2:
        raise DataError(f"An estimate needs at least two rows, but there are {used.sum()}.")
    return np.flatnonzero(used)


def refuse_many_terms(rows: int, terms: int, mend: str) -> None:
    if rows * terms > _MOST_WEIGHTS or terms > 2000:
        raise DataError(f"There would be {terms:,} terms for {rows:,} rows, too many. {mend}")


def mean_design(
    table: Table,
    rows: Mask | None = None,
    weights: Floats | None = None,
    by: Columns | None = None,
    total: bool = False,
) -> LinearDesign:
    """The mean or the total of `rows`, in each group of `by`. `weights` has a value for each row of
    the table: a sampling weight, or for a total also an area."""
    at, names = rows_in_use(table, rows, weights), column_names(by, "by")
    group, terms = 0 * at, ["total" if flag("total", total) else "mean"]
    if names:
        read = [table.labels(name, "by", needed=False) for name in names]
        missing = np.any([codes[at] < 0 for codes, _ in read], axis=0)
        at = leave_out(table, at, missing, "missing", names=listing(names))
        cells, group = combinations_of([codes[at] for codes, _ in read])
        refuse_many_terms(len(at), len(cells), "Give as by a column with fewer groups.")
        levels = [[f"{n}={read[j][1][cell[j]]}" for j, n in enumerate(names)] for cell in cells]
        terms = [f"{terms[0]}[{', '.join(one)}]" for one in levels]
    weight = np.ones(len(at)) if weights is None else weights[at]
    sizes, members = np.bincount(group, weight), group[:, None] == np.arange(len(terms))
    shares = members * (weight if total else weight / sizes[group])[:, None]

    def solve(y: Floats) -> tuple[Floats, Floats]:
        means = np.bincount(group, weight * y) / sizes
        return y @ shares, shares * (y - means[group])[:, None]

    return LinearDesign(tuple(terms), at, shares, solve, members[:, 1:] * 1.0, len(terms))
