"""The shape of a linear learner's index: whether the history shows a curve, or any relation at all.

A curve is a set of further terms for the design W, so that the index stays linear in what it fits.
"""

from itertools import combinations

import numpy as np
from scipy.special import betaincc

from surrokit.core.matrices import cluster_sums, effective_clusters, standardize
from surrokit.core.runtime.cautions import threshold
from surrokit.core.types import Floats, Ints
from surrokit.panels.equations import Within

# The quantiles at which a curve may bend; and finer ones, if its p-value is below `_CLEAR`.
_PROBES, _CLEAR = (0, 0.15, 0.5, 0.85), 1e-8
_KNOTS = (0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999)
_ROWS_FOR_A_TERM = 15  # in all, and on either side of a knot
_ROWS_FOR_ROBUST = 100
_MOST_TERMS = 80  # of each kind
_TRIED_FIRST = 6  # if so many of the strongest features show nothing, the rest are not tested


def add_terms(design: Floats, terms: Floats | None) -> Floats:
    """The design, and max(W a, W b) W c for each of the `terms` (a, b, c)."""
    if terms is None:
        return design
    a, b, c = terms.transpose(1, 0, 2) @ design.T
    return np.hstack([design, (np.maximum(a, b) * c).T])


class Line:
    """Least squares of outcomes on a design, within dates and units. With one, it tests terms."""

    def __init__(self, design: Floats, outcome: Floats, within: Within, cluster: Ints) -> None:
        self._within, self._w = within, within.whiten(within.demean(design))
        self._inverse = np.linalg.pinv(self._w.T @ self._w, rcond=1e-11, hermitian=True)
        # With few clusters or rows, a robust test could find nothing.
        enough = effective_clusters(cluster) >= threshold("few-clusters", "in_all")
        self._cluster = cluster if enough and len(cluster) >= _ROWS_FOR_ROBUST else None
        self.slopes, self.residuals = self._fit(outcome - outcome[0])

    def _fit(self, values: Floats) -> tuple[Floats, Floats]:
        left = self._within.whiten(self._within.demean(values))
        slopes = self._inverse @ (self._w.T @ left)
        left = left - (slopes.T @ self._w.T).T
        squares = [np.einsum("ij,ij->j", x, x) for x in (left, values)]
        return slopes, left * (squares[0] > 1e-14 * squares[1])  # the rest is rounding

    def p_value(self, columns: Floats) -> float:
        """The score test that these columns add nothing."""
        if not columns.size:
            return 1.0
        x, y = self._fit(columns)[1], self.residuals[:, 0]
        if self._cluster is not None:
            x = cluster_sums(x * y[:, None], self._cluster)
            y = np.ones(len(x))
        slopes, _, rank, _ = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)
        count = len(x) - self._w.shape[1] * (self._cluster is None)
        share = min(y @ x @ slopes / (y @ y or 1), 1)
        if (dates := self._within.dates) is not None:  # their means took up some of the rows
            share *= 1 - dates.max() / len(dates)
        return float(betaincc(rank / 2, (count - rank) / 2, share)) if 0 < rank < count else 1.0


def _knots(x: Floats, quantiles: tuple[float, ...]) -> Floats:
    """Quantiles of the values above the least, which is often a crowd of zeros."""
    x = np.sort(x)
    above = x[np.searchsorted(x, x[0], "right") :]
    knots = np.unique(above[(len(above) * np.array(quantiles)).astype(int)] if len(above) else [])
    sides = np.searchsorted(x, knots), len(x) - np.searchsorted(x, knots, "right")
    return knots[np.minimum(*sides) >= _ROWS_FOR_A_TERM]


def _hinges(x: Floats) -> Floats:
    return np.maximum(x[None], _knots(x, _PROBES)[:, None]).T


def find_curves(
    design: Floats, a: Floats, count: int, within: Within, cluster: Ints
) -> Floats | None:
    """The terms that the outcome `a` calls for: bends in single features, then in their best
    linear combination, and then products with the `count` surrogates."""
    if (room := len(design) // _ROWS_FOR_A_TERM) < (width := design.shape[1]):
        return None
    line, axes = Line(design, a, within, cluster), np.eye(width)
    terms: list[tuple[Floats, Floats, Floats]] = []
    index = line.slopes[:, 0] / (np.std(design @ line.slopes) or 1)
    ranked = 1 + np.argsort(-np.abs(index[1:]))
    if count * (width - 2) > _TRIED_FIRST:
        pairs = [(index * (np.arange(width) <= count), axis) for axis in axes[ranked]]
    else:
        pairs = [(axes[i], axes[j]) for i, j in combinations(ranked, 2) if min(i, j) <= count]
    for tried in ([(u, None) for u in axes[ranked]], [(index, None)] * (width > 2), pairs):
        p, before, level = np.ones(len(tried)), len(terms), threshold("curved-index")
        for j, (u, v) in enumerate(tried):
            if j < _TRIED_FIRST or p.min() < level:
                x = design @ u
                p[j] = line.p_value(_hinges(x) if v is None else (x * (design @ v))[:, None])
        for j in np.argsort(p)[: (p * len(p) < level).sum()]:
            u, v = tried[j]
            knots = _knots(design @ u, _KNOTS if p[j] < _CLEAR else _PROBES)
            if len(terms) - before < min(room, _MOST_TERMS):
                terms += [(u, k * axes[0], axes[0]) for k in knots] if v is None else [(u, u, v)]
        if len(terms) > before:
            line = Line(add_terms(design, np.array(terms)), a, within, cluster)
    return np.array(terms) if terms else None


def is_predictive(controls: Line, surrogates: Floats, index: Floats | None) -> bool:
    """Whether the surrogates tell more of the outcome than the controls do: together, singly, in a
    curve, or through an `index` that was learned out of fold."""
    level = threshold("useless-surrogates")
    if any(controls.p_value(x) < level for x in (surrogates, index) if x is not None):
        return True
    singly = (columns for x in surrogates.T for columns in (x[:, None], np.c_[x, _hinges(x)]))
    return any(controls.p_value(columns) < level / (2 * surrogates.shape[1]) for columns in singly)


def arms_differ(surrogates: Floats, doses: Floats, cluster: Ints) -> float:
    """The p-value that no treatment goes with the last of each unit's rows of `surrogates`, given
    the earlier ones."""
    before = np.c_[np.ones(len(doses)), standardize(surrogates[:, :-1].reshape(len(doses), -1))]
    lines = (Line(before, dose[:, None], Within(), cluster) for dose in doses.T)
    return doses.shape[1] * min(line.p_value(standardize(surrogates[:, -1])) for line in lines)
