"""Series in the continuous covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from surrokit.core.groups import cluster_sums, count_clusters
from surrokit.core.matrices import independent_columns, natural_spline, row_products, standardize
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask

_KNOTS = (0.05, 0.35, 0.65, 0.95)
_FINE_KNOTS = (0.025, 0.18, 0.34, 0.5, 0.66, 0.82, 0.975)
_MOST_INTERACTED, _MOST_IN_A_LINK, _MOST_CHECKED_TERMS = 6, 3, 120
# Independent values that a fold's arm or class needs for each term of a series.
PER_TERM = 8


@dataclass(frozen=True, eq=False)
class Series:
    """Each has a constant first. The arms' means are fitted on `levels`, the link's intercept c(x)
    on its first `link_terms` columns, and the link's slope M(x) on `slopes`."""

    levels: Floats
    link_terms: int
    slopes: Floats
    most_folds: int
    values: Floats  # the covariates themselves
    linear: bool  # whether the data allowed no curve at all
    rarest: str  # the arm or class with the fewest independent values, and their number
    size: int


def covariate_series(
    covariates: Floats,
    names: list[str],
    cluster: Ints,
    arms: Mapping[str, Mask],
    classes: Mapping[str, Mask],
) -> Series:
    """Levels are lines, then natural cubic splines, then products of pairs, as far as the data
    allow. Confounding enters through the arms, so few labelled units must not hold theirs back.

    M(x) is inverted at every unit, so it gets quadratics in the ranks, which cannot run off in the
    tails; or lines, where data are short.
    """
    redundant = np.array(names, dtype=object)[~independent_columns(covariates)]
    if len(redundant):
        raise DataError(
            f"The covariate {listing(redundant)} is constant, or a linear combination of those "
            "before it. Leave it out."
        )
    x = standardize(_within_fences(covariates))
    parts = [x, _bends(x, _KNOTS), *([_products(x)] if len(names) <= _MOST_INTERACTED else [])]
    nested = [_with_constant(np.hstack(parts[: i + 1])) for i in range(len(parts))]
    widths = [series.shape[1] for series in nested]
    rarest, size = _rarest(x, cluster, {**arms, **classes})
    in_arm = _rarest(x, cluster, arms)[1]

    few = len(names) <= _MOST_IN_A_LINK
    richest = widths[-1 if few else 1]
    curved = size >= 2 * PER_TERM * richest
    link = richest if curved else widths[0]
    # Two folds are a small price for splines, but the many products of many covariates must fit
    # in the usual five.
    needs = [0, 1.25, 2 if few else 5]
    terms = max(w for w, n in zip(widths, needs, strict=False) if in_arm >= n * PER_TERM * w)
    ranks = rankdata(covariates, axis=0) / (len(covariates) + 1) - 0.5
    levels = _supported(nested[-1][:, :terms], link, arms)
    return Series(
        levels,
        link,
        _with_constant(np.hstack([ranks, ranks**2]) if curved else ranks),
        max(min(size // (PER_TERM * link), in_arm // (PER_TERM * levels.shape[1])), 2),
        covariates,
        terms == widths[0] and not curved,
        rarest,
        size,
    )


def richer_series(covariates: Floats, cluster: Ints, arms: Mapping[str, Mask]) -> Floats:
    """The richest series that the arms can bear without folds, to check the fit's own against."""
    x = standardize(_within_fences(covariates))
    most = min(_rarest(x, cluster, arms)[1] // 5, _MOST_CHECKED_TERMS)
    count, bends = x.shape[1], _bends(x, _KNOTS)
    if 1 + count + bends.shape[1] > most:
        return _with_constant(x)
    parts = [x, bends]
    splines = [natural_spline(column, _KNOTS) for column in x.T]
    pairs = count * (count - 1) // 2
    further = [
        (pairs, lambda: _products(x)),
        (5 * count, lambda: _bends(x, _FINE_KNOTS)),
        (9 * pairs, lambda: _crossed(splines)),
    ]
    for width, make in further:
        if width and 1 + sum(part.shape[1] for part in parts) + width <= most:
            parts.append(make())
    return _with_constant(np.hstack(parts))


def _supported(levels: Floats, first: int, arms: Mapping[str, Mask]) -> Floats:
    """Without the columns after the `first` that rest on a few units of some arm, such as the
    product of two rare dummies. A fold or a bootstrap draw would lose them."""
    kept = np.ones(levels.shape[1], dtype=bool)
    for rows in arms.values():
        base, rest = levels[rows, :first], levels[rows, first:]
        squares = (rest - base @ np.linalg.lstsq(base, rest)[0]) ** 2
        total = squares.sum(axis=0)
        kept[first:] &= (total > 1e-9) & (total**2 > 5 * PER_TERM * (squares**2).sum(axis=0))
    return levels[:, kept]


def _rarest(x: Floats, cluster: Ints, groups: Mapping[str, Mask]) -> tuple[str, int]:
    # A covariate that hardly varies within clusters has only as many values as there are clusters.
    between = cluster_sums(x, cluster) ** 2 / np.bincount(cluster)[:, None]
    shared = (between.sum(axis=0) / len(cluster) > 0.5).any()
    sizes = {
        name: count_clusters(cluster[rows]) if shared else int(rows.sum())
        for name, rows in groups.items()
    }
    return min(sizes.items(), key=lambda item: item[1])


def _bends(x: Floats, knots: tuple[float, ...]) -> Floats:
    return np.hstack([natural_spline(column, knots)[:, 1:] for column in x.T])


def _products(x: Floats) -> Floats:
    return _crossed([column[:, None] for column in x.T])


def _crossed(blocks: list[Floats]) -> Floats:
    """Each column of a block times each column of every other."""
    pairs = [row_products(a, b) for a, b in combinations(blocks, 2)]
    return np.hstack([blocks[0][:, :0], *pairs])


def _with_constant(columns: Floats) -> Floats:
    return np.column_stack(
        [np.ones(len(columns)), standardize(columns[:, independent_columns(columns)])]
    )


def _within_fences(covariates: Floats) -> Floats:
    """Far outliers are pulled in, or one unit would decide a fold's regression."""
    low, high = np.quantile(covariates, [0.05, 0.95], axis=0)
    reach = np.where(high > low, high - low, np.inf)
    return covariates.clip(low - reach, high + reach)
