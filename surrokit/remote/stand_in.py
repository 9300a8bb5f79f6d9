"""A stand-in for the outcome, to which any design may apply its weights.

A design estimates w'Y. Its stand-in comes from stability (`StandIn`) or from labels that were drawn
with known chances (`impute`). Either way, the labelled units add influence rows of their own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from surrokit.core.inference.dependence import Dependence, satterthwaite
from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic, stack
from surrokit.core.inference.record import Inference
from surrokit.core.matrices import (
    cluster_sums,
    demean,
    independent_columns,
    inverse,
    row_products,
    standardize,
)
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote import equations as paper
from surrokit.remote.outcome import Outcome

# The link is learned from changes if this many units' labels change unlike most.
_LEAST_CHANGES = 10


class Parts(NamedTuple):
    """An estimate, as the design's fit to a stand-in plus what the labelled units add."""

    design: Statistic
    labels: Statistic

    @classmethod
    def of(cls, design: Statistic, rows: Floats) -> "Parts":
        return cls(design, Statistic(0 * design.values, rows))

    @property
    def total(self) -> Statistic:
        return self.design + self.labels

    def record(self, dependence: Dependence, cluster: Ints) -> Inference:
        """The labels' share of the variance has fewer degrees of freedom if a few clusters make it:
        3 (sum r^2)^2 / sum r^4 - 2 is about their number where the rows r are normal."""
        record = Inference.from_rows(self.total, dependence)
        squares = cluster_sums(self.labels.rows, cluster) ** 2
        own = squares.sum(axis=0)
        count = 3 / ((squares / own.clip(1e-300)) ** 2).sum(axis=0).clip(1e-300) - 2
        count = np.minimum(count, np.count_nonzero(squares, axis=0) - 1).clip(1)
        rest = (record.std_errors**2 - own).clip(0)
        degrees = satterthwaite([(own, count), (rest, record.degrees)])
        return Inference.of(record.values, record.vcov, np.fmin(degrees, record.degrees))


def _with_intercept(columns: Floats, rows: Ints) -> Floats:
    """A constant, and those of the columns that vary independently in these rows."""
    return np.column_stack([np.ones(len(columns)), columns[:, independent_columns(columns[rows])]])


def spread_rows(rows: Floats, at: Ints, count: int) -> Floats:
    everywhere = np.zeros((count, rows.shape[1]), order="F")  # sums down columns are then quick
    everywhere[at] = rows
    return everywhere


class Link:
    """E(H | Y, z) = z'c + M(x) B(Y) among the `known` rows, and the B that H implies in every row.

    With `unit`, c and M come from the changes within units. `part` maps a column to what this link
    answers for: all of it, or its units' means, or its changes.
    """

    def __init__(
        self,
        h: Floats,
        b: Floats,
        z: Floats,
        x: Floats,
        group: Ints,
        known: Ints,
        sampling: Sampling,
        part: Callable[[Floats], Floats],
        unit: Ints | None = None,
    ) -> None:
        self.known, self.part = known, part
        seen = [demean(one[known], unit, sampling.weights) for one in (h, b, z)]
        kept = independent_columns(seen[2])
        z, levels = (np.column_stack([np.ones(len(one)), one[:, kept]]) for one in (z, seen[2]))
        groups = None if kept.any() or unit is not None else group[known]
        link = paper.labelled_link(seen[0], seen[1], levels, x[known], groups, sampling)
        self.regression = link
        self.is_determined = kept.all() and np.isfinite(link.coefficients[0]).all()
        left = seen[0] - levels @ np.linalg.lstsq(levels, seen[0])[0]
        if (left.std(axis=0) <= 1e-9 * np.abs(h[known]).max(axis=0)).any():
            # H is constant in each fold, as for a useless signal, so M and its error are rounding.
            link.coefficients[:, z.shape[1] :], link.residuals[:] = 0, 0
        at = slice(z.shape[1], z.shape[1] + b.shape[1])
        self.strength, m = paper.strength(link, at, *seen[:2]), paper.response(link, x)
        self._h, self._z, self._c = h, z, link.coefficients[:, : z.shape[1]]
        self.response, self._inverses = m[0], inverse(m)
        self.implied = np.nan_to_num(paper.implied_basis(h, z, self._c[:1], self._inverses[:1])[0])
        self._design = np.hstack([z, row_products(x, self.implied)])

    def products(self, left: Floats, at: Ints, sampling: Sampling) -> Floats:
        """left' implied among the rows `at`, in each draw. A constant M can be applied last."""
        h, z = self._h[at], self._z[at]
        if len(self.response) == 1:
            h, z = (sampling.products(left, one, np.arange(len(at))) for one in (h, z))
            return paper.implied_basis(h, z, self._c, self._inverses)
        times = 1 if sampling.draws is None else sampling.draws[:, sampling.cluster, None]
        implied = paper.implied_basis(h, z, self._c, self._inverses[:, at])
        return (left.T * sampling.of(np.arange(len(at)))) @ (times * implied)

    def influence(self, weights: Floats, loadings: Floats) -> Floats:
        """The known rows' influence on weights' (implied @ loadings)."""
        weights, by_h = self.part(weights), np.nan_to_num(self._inverses[0]) @ loadings
        gradient = np.stack([weights.T @ (self._design * one[:, None]) for one in by_h.T], axis=-1)
        return -self.regression.influence(gradient)


class StandIn:
    """Y* = M^-1 (H - c), whose mean given Y is Y wherever the signal is stable.

    Each stratum has a link, with an intercept for each fold and a slope on each of the `controls`.
    Where a panel's units are labelled twice, their changes have a link of their own, since a signal
    can rank units well and still miss how they change. M may vary with `slopes`, a constant and a
    series in the covariates; its strength is taken where that series is zero.
    """

    def __init__(
        self,
        h: Floats,
        outcome: Outcome,
        sampling: Sampling,
        stratum: Ints,
        controls: Floats,
        unit: Ints | None = None,
        slopes: Floats | None = None,
    ) -> None:
        self.outcome, self.cluster, self._loadings = (
            outcome,
            sampling.cluster,
            outcome.loadings()[None],
        )
        if outcome.kind == "bins":  # a bin's value is its labelled mean, with an error of its own
            of_bins = outcome.regressors, outcome.observed, outcome.labelled
            self._bins = FoldRegression(*of_bins, sampling.without_folds(), outcome.group)
            self._loadings = self._bins.coefficients
        self.loadings, x = self._loadings[0], np.ones((len(h), 1)) if slopes is None else slopes
        self.links: dict[tuple[int, bool], Link] = {}  # by stratum, and whether it is of changes
        self._rows = [np.flatnonzero(stratum == code) for code in range(stratum.max() + 1)]
        self._stratum, self.implied = stratum, np.zeros(h.shape)
        folds = sampling.fold[:, None] == np.arange(1, sampling.fold.max() + 1)
        z, weights = np.hstack([folds, controls]), sampling.of(np.arange(len(h)))
        for code, at in enumerate(self._rows):
            arrays = h[at], outcome.basis[at], z[at], x[at], outcome.group[at]
            known = np.flatnonzero(outcome.labelled[at])
            among = Sampling(self.cluster[at[known]], 0 * known, sampling.draws, weights[at[known]])
            own = None if unit is None else np.unique(unit[at], return_inverse=True)[1]
            seen = None if own is None else np.unique(own[known], return_inverse=True)[1]
            if (
                own is None
                or seen is None
                or not _has_changes(arrays[1][known], arrays[2][known], seen)
            ):
                self.links[code, False] = Link(*arrays, known, among, np.asarray)
                continue
            changes = partial(demean, groups=own)
            self.links[code, False] = Link(*arrays, known, among, partial(_unit_means, own))
            self.links[code, True] = Link(*arrays, known, among, changes, seen)
        for (code, _), link in self.links.items():
            self.implied[self._rows[code]] += link.part(link.implied)
        self.values = self.loadings[0] + self.implied @ self.loadings[1:]

    def products(self, left: Floats, at: Ints, sampling: Sampling) -> Floats:
        """left' values in each bootstrap draw, among the rows `at` of one stratum, outside a panel.
        It is NaN where M has no inverse."""
        code, ones = self._stratum[at[0]], np.ones((len(at), 1))
        among = Sampling(self.cluster[at], 0 * at, sampling.draws, sampling.of(at))
        implied = self.links[code, False].products(
            left, np.searchsorted(self._rows[code], at), among
        )
        return np.dstack([sampling.products(left, ones, at), implied]) @ self._loadings

    def influence(self, weights: Floats, quantity: int) -> Floats:
        """The labelled units' influence on weights' values[:, quantity]."""
        rows, outcome = np.zeros_like(weights), self.outcome
        for (code, _), link in self.links.items():
            at = self._rows[code]
            rows[at[link.known]] += link.influence(weights[at], self.loadings[1:, quantity])
        if outcome.kind == "bins":
            shares = weights.T @ np.c_[np.ones(len(weights)), self.implied]
            rows += self._bins.influence(shares[..., None] * np.eye(len(self.loadings.T))[quantity])
        return rows

    def strengths(self) -> Statistic:
        """How far each link's M is from zero."""
        parts = []
        for (code, _), link in self.links.items():
            rows = spread_rows(link.strength.rows, self._rows[code][link.known], len(self.cluster))
            parts.append(Statistic(link.strength.values, rows))
        return stack(parts)

    def divides(self, weights: Floats) -> Mask:
        """For each link (row), the terms that rest on it."""
        if len(self.links) == 1:
            return np.atleast_2d(weights.any(axis=0))
        parts = (link.part(weights[self._rows[code]]) for (code, _), link in self.links.items())
        return np.array([(w**2).sum(axis=0) > 1e-9 * (weights**2).sum(axis=0) for w in parts])


def _unit_means(unit: Ints, values: Floats) -> Floats:
    return values - demean(values, unit)


def _has_changes(b: Floats, z: Floats, unit: Ints) -> bool:
    """Whether enough units' labels change, and other than all together."""
    change, shared = demean(b, unit), demean(z, unit)
    changed = (cluster_sums(change**2, unit) > 0).sum(axis=0).min() >= _LEAST_CHANGES
    return bool(changed and independent_columns(np.hstack([shared, change]))[z.shape[1] :].all())


def impute(
    weights: Floats, y: Floats, predictors: Floats, chance: Floats, seen: Mask, cluster: Ints
) -> tuple[Floats, Floats]:
    """The stand-in from labels with a known `chance`, and their influence on weights' stand-in.

    It is the fit p of y on the predictors and the design's own weights, among the `seen` rows
    weighted by 1 / chance. The correction of p + seen (y - p) / chance sums to zero, so this is
    the prediction-powered estimate. A row that was sure to be labelled keeps its y.
    """
    unsure = (chance < 1) & weights.any(axis=1)
    if not len(at := np.flatnonzero(seen & unsure)):
        return np.where(seen, y, y[seen].mean()), np.zeros(weights.shape)
    x = _with_intercept(standardize(np.hstack([weights, predictors])), at)
    sampling = Sampling(cluster[at], 0 * at, weights=1 / chance[at])
    fit = FoldRegression(x[at], y[at, None], seen[at], sampling)
    rows = fit.influence(((weights * unsure[:, None]).T @ x)[..., None])
    fitted = x @ fit.coefficients[0, :, 0]
    return np.where(seen & (chance == 1), y, fitted), spread_rows(rows, at, len(y))


def best_step(start: Statistic, step: Statistic, cluster: Ints) -> Floats:
    """For each term, the multiple of `step` with which `start` plus that step varies least."""
    r, g = (cluster_sums(one.rows, cluster) for one in (start, step))
    squares = (g**2).sum(axis=0)
    return -(r * g).sum(axis=0) / np.where(squares > 1e-18 * (r**2).sum(axis=0), squares, np.inf)
