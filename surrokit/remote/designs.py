"""The design of a study: its arms and periods, its blocks and weights, and a buffer between arms.

A design never sees the signal. It is handed each arm's mean, however that was measured, and
combines them into named terms. A new design is a record in `DESIGNS`, and a public function.

Blocks act as weights. Block b has the weight N_bd in arm d, and counts P_b in the effect. Giving
its units in arm d the factor P_b / N_bd makes the arms alike in their blocks, so that a plain
contrast is one within them.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from surrokit.core.distances import chord_kilometres, on_sphere
from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic, average, stack
from surrokit.core.inputs.table import Table, coordinates
from surrokit.core.matrices import (
    cluster_sums,
    combinations_of,
    count_clusters,
    independent_columns,
    inverse,
)
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, number_within
from surrokit.core.types import Floats, Ints, Mask, TableLike

# The control arm's mean, then each treated arm's.
Arms: TypeAlias = Sequence[Statistic]
# A kind of term, its estimate, its arm, and its period if it has one.
Quantity: TypeAlias = tuple[str, Statistic, int, int | None]
# From a matrix, its rows and the sampling, to its products with an outcome in each draw.
Products: TypeAlias = Callable[[Floats, Ints, Sampling], Floats]
BlockWeights: TypeAlias = Literal["size", "fixed_effects"]

# A mean is adjusted for the baseline if it has this many units for each regressor.
_PER_REGRESSOR = 10


@dataclass(frozen=True)
class Term:
    kind: str  # "ate", "mean_treated", "relevance", ...
    labels: tuple[str, ...] = ()  # the quantity first, and the stratum or subgroup last
    stratum: int | None = None

    @property
    def name(self) -> str:
        labels = ", ".join(filter(None, self.labels))
        return f"{self.kind}[{labels}]" if labels else self.kind

    def divides_by(self, other: "Term") -> bool:
        """Whether this term is a ratio with `other` below the line."""
        if other.kind == "take_up":
            return self.kind == "late" and self.labels[1:] == other.labels[1:]
        in_scope = self.stratum in (None, other.stratum)
        return other.kind == "relevance" and self.kind != "take_up" and in_scope


@dataclass(frozen=True, eq=False)
class NamedTerms:
    terms: list[Term]
    statistic: Statistic

    def only(self, keep: Callable[[Term], bool]) -> "NamedTerms":
        kept = [i for i, term in enumerate(self.terms) if keep(term)]
        return NamedTerms([self.terms[i] for i in kept], self.statistic[kept])


def join_terms(parts: Sequence[NamedTerms]) -> NamedTerms:
    terms = [term for part in parts for term in part.terms]
    return NamedTerms(terms, stack([part.statistic for part in parts]))


def average_terms(repeats: Sequence[NamedTerms]) -> NamedTerms:
    return NamedTerms(repeats[0].terms, average([named.statistic for named in repeats]))


@dataclass(frozen=True)
class Design:
    """What a design estimates, and on which assumption.

    `quantities` takes the arms' means of the outcome in each period, and then those of the
    treatment if it is `instrumented`. It gives the effect first.
    """

    title: str
    assumption: str
    quantities: Callable[[Sequence[Arms]], list[Quantity]]
    periods: tuple[str, ...] = ("",)
    of_treated: bool = False  # whether the effect is an average over the treated alone
    instrumented: bool = False
    arm_names: tuple[str, ...] = ("untreated", "treated")


def _contrasts(arms: Arms) -> Arms:
    """Each treated arm less the control."""
    return [mean - arms[0] for mean in arms[1:]]


def _by_arm(kind: str, treated: Iterable[Statistic], period: int | None = None) -> list[Quantity]:
    return [(kind, statistic, d, period) for d, statistic in enumerate(treated, 1)]


def _average_effect(means: Sequence[Arms]) -> list[Quantity]:
    """Theorem 1: theta = mu(1) - mu(0)."""
    return _by_arm("ate", _contrasts(means[0])) + _levels(means)


def _effect_on_compliers(means: Sequence[Arms]) -> list[Quantity]:
    """Section J.1: the instrument's effect on the outcome, over its effect on the treatment."""
    itt, take_up = map(_contrasts, means)
    late = map(operator.truediv, itt, take_up)
    return _by_arm("late", late) + _by_arm("itt", itt) + _by_arm("take_up", take_up)


def _effect_on_the_treated(means: Sequence[Arms]) -> list[Quantity]:
    """Section J.2: the arms' difference after, less any difference before."""
    *before, after = map(_contrasts, means)
    return _by_arm("att", map(operator.sub, after, *before) if before else after) + _levels(means)


def _levels(means: Sequence[Arms]) -> list[Quantity]:
    levels = []
    for period, (control, *treated) in enumerate(means):
        levels += [*_by_arm("mean_treated", treated, period), ("mean_control", control, 0, period)]
    return levels


DESIGNS = {
    "ate": Design("Average effect", "the treatment was randomised", _average_effect),
    "late": Design(
        "Effect on compliers",
        "the instrument was randomised, acts only through the treatment and deters nobody",
        _effect_on_compliers,
        instrumented=True,
        arm_names=("unencouraged", "encouraged"),
    ),
    "att": Design(
        "Effect on the treated",
        "both arms would have followed parallel trends",
        _effect_on_the_treated,
        periods=("before", "after"),
        of_treated=True,
    ),
}
# Each kind of term in words, for displays.
MEANINGS = {
    "ate": "Effect of {treatment} on {outcome}",
    "late": "Effect of {treatment} on {outcome}, for compliers",
    "att": "Effect of {treatment} on {outcome}, for the treated",
    "itt": "Effect of {instrument} on {outcome}",
    "take_up": "Effect of {instrument} on {treatment}",
    "mean_treated": "Mean {outcome}, with {treatment}",
    "mean_control": "Mean {outcome}, without {treatment}",
}


class ArmMean:
    """The mean that a `population` would have in the arm of these `rows`, as weights on those.

    In each stratum the arm is fitted on `levels`, which start with a constant, and on the
    `baseline`. The fit is then averaged over the population.
    """

    def __init__(
        self,
        rows: Mask,
        population: Mask,
        stratum: Ints,
        levels: Floats,
        baseline: Floats,
        sampling: Sampling,
    ) -> None:
        self._sampling, self._cells, ones = sampling, [], levels[:, :1]
        self.weights, self.is_known = np.zeros(len(rows)), population.any()
        size = sampling.products(ones[population], ones[population], np.flatnonzero(population))
        self._shares = population * sampling.of(np.arange(len(rows))) / size[0, 0].clip(1e-300)
        for code in np.unique(stratum[population]):
            own, here = rows & (stratum == code), population & (stratum == code)
            x, at = np.hstack([levels, baseline]), np.flatnonzero(own)
            x = x if len(at) >= _PER_REGRESSOR * x.shape[1] else levels
            x = x[:, np.r_[True, independent_columns(x[own | here, 1:])]]
            target = sampling.products(ones[here], x[here], np.flatnonzero(here)) / size
            lever = target @ inverse(sampling.products(x[at], x[at], at))
            self.weights[at] = sampling.of(at) * (x[at] @ lever[0, 0])
            self.is_known &= np.isfinite(lever[0]).all() & (
                count_clusters(sampling.cluster[at]) > 1
            )
            self._cells.append((own, here, x, target[0, 0], lever))

    def of(self, y: Floats, products: Products | None = None) -> Statistic:
        """The mean of each column of y, or NaN if the arm is too small. Where y itself changes in
        bootstrap draws, `products` stands in for the sampling's."""
        if not self.is_known:
            return Statistic(np.full((1, y.shape[1]), np.nan), np.full(y.shape, np.nan))
        # Measured from one of its own values, a constant has exactly its mean.
        first = 0 * y[:1] if products else y[[self._cells[0][0].argmax()]]
        values, (rows, fitted), sampling = first, np.zeros((2, *y.shape)), self._sampling
        for own, here, x, target, lever in self._cells:
            at = np.flatnonzero(own)
            sums = (
                products(x[at], at, sampling)
                if products
                else sampling.products(x[at], y[at] - first, at)
            )
            values = values + (lever @ sums)[:, 0]
            fit = FoldRegression(x, y, own, replace(sampling, draws=None))
            rows += fit.influence(target[:, None] * np.eye(y.shape[1])[:, None])
            fitted[here] = x[here] @ fit.coefficients[0]
        if len(self._cells) > 1 or len(target) > 1:  # the noise of having drawn the population
            rows += self._shares[:, None] * (fitted - values[0])
        return Statistic(values, rows)


def read_weights(table: Table, name: str, experimental: Mask, labelled: Mask) -> Floats:
    """The sampling weights. If all labelled units from elsewhere lack one, they count equally."""
    weights, outside = table.numbers(name, "sample_weight", experimental), labelled & ~experimental
    if np.isnan(weights[outside]).all():
        weights[outside] = 1
    table.refuse_missing(np.isnan(weights) & outside, name, "sample_weight")
    table.refuse_negative_weights(weights, experimental | labelled, name)
    for rows, sample in ((experimental, "experiment"), (labelled, "labelled units")):
        if not weights[rows].any():
            raise DataError(f"Column {name!r} (sample_weight) is zero throughout the {sample}.")
    return weights


def normalise_weights(weights: Floats, experimental: Mask) -> Floats:
    """Scale to a mean of one, both in the experiment and outside it, since two surveys' weights
    have no common scale."""
    sample = experimental * 1
    return weights / (np.bincount(sample, weights) / np.bincount(sample).clip(1))[sample]


# Each way to average over blocks maps their arms' shares p to dP_b / dN_bd. As P_b grows in
# proportion to the block, these also give P_b itself.
AVERAGING: dict[BlockWeights, Callable[[Floats], Floats]] = {
    # P_b = N_b, which gives the average effect.
    "size": np.ones_like,
    # P_b = N_b p (1 - p), as in a regression with the blocks' dummies (the paper's Table 2).
    "fixed_effects": lambda p: (1 - p) ** 2,
}


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each unit: its `cell` Kb + d for K arms, its shares of N_bd and of P_b, and a
    small-sample factor.

    The cell is -1 outside the experiment, and where the block as a whole serves as a cluster.
    `cluster` keeps the clusters as they were given.
    """

    count: int
    cluster: Ints
    cell: Ints
    of_cell: Floats
    of_block: Floats
    factor: Floats

    def correct_influence(self, rows: Floats, arms: int) -> Floats:
        """Correct influence rows that took the factors P_b / N_bd as known, when they were counted.

        Each arm's rows lose their cell's mean. What is left of a block's total is its own effect's
        distance from the average, which goes to its units by their part in P_b.
        """
        inside = self.cell >= 0
        cell, out = self.cell[inside], rows.copy()
        totals = cluster_sums(rows[inside], cell, arms * self.count)
        left = rows[inside] - self.of_cell[inside, None] * totals[cell]
        own = totals.reshape(self.count, arms, -1).sum(axis=1)[cell // arms]
        out[inside] = self.factor[inside, None] * left + self.of_block[inside, None] * own
        return out


def read_blocks(
    table: Table, blocks: list[str], strata: list[str], arm: Floats, experimental: Mask
) -> Ints:
    """Each experimental row's block, cut by the strata; -1 if it lacks an arm, and elsewhere."""
    codes = [table.labels(name, "blocks", experimental)[0] for name in blocks]
    codes += [table.labels(name, "strata", experimental)[0] for name in strata]
    inside = combinations_of([column[experimental] for column in codes])[1]
    held, count = combinations_of([inside, arm[experimental].astype(int)])[0], np.nanmax(arm) + 1
    if not (mixed := np.bincount(held[:, 0]) == count).any():
        raise DataError(
            f"No block of {listing(blocks)} holds {'both' if count == 2 else 'all'} arms. Blocks "
            "are the groups within which the treatment was drawn. Pass groups that were treated "
            "as one as cluster."
        )
    block = np.full(len(arm), -1)
    block[experimental] = np.where(mixed, np.cumsum(mixed) - 1, -1)[inside]
    return block


def weigh_blocks(
    block: Ints, arm: Floats, cluster: Ints, weights: Floats, averaging: BlockWeights
) -> tuple[Blocks, Floats, Ints]:
    """The blocks, the units' weights, and their clusters, in which each thin block has become one.

    A block is thin if an arm of it is one cluster, as in matched pairs. Such an arm shows no
    variance, which must then come from the differences between blocks.
    """
    inside = block >= 0
    b, d, g, w = block[inside], arm[inside].astype(int), cluster[inside], weights[inside]
    if (k := d.max() + 1) > 2 and averaging != "size":
        raise DataError("With several arms, blocks count by their size. Leave block_weights out.")
    n = np.bincount(k * b + d, w).reshape(-1, k)
    slopes = AVERAGING[averaging](n / n.sum(axis=1, keepdims=True))
    p, of_cell = (slopes * n).sum(axis=1)[b], w / n[b, d]
    # A cluster pulls its cell's mean towards itself. The block's own term gives some of that back.
    pieces, piece = combinations_of([k * b + d, g])
    leverage = np.bincount(piece, of_cell)[piece]
    clusters = np.bincount(combinations_of([b, g])[0][:, 0])[b]
    factor = np.sqrt((1 - 1 / clusters) / (1 - leverage.clip(0, 0.9)))
    thin = np.bincount(pieces[:, 0]).reshape(-1, k).min(axis=1)[b] < 2
    issue(caution("blocks", averaging + "_thin" * bool(thin.any())))

    weights, cell, shares = weights.copy(), np.full(len(block), -1), np.zeros((3, len(block)))
    weights[inside], cell[inside] = p * of_cell, np.where(thin, -1, k * b + d)
    shares[:, inside] = of_cell, w * slopes[b, d] / p, factor
    whole = np.where(inside & (cell < 0), len(cell) + block, np.arange(len(cell)))
    return Blocks(len(n), cluster, cell, *shares), weights, merge_groups(cluster, whole)


def merge_groups(first: Ints, second: Ints) -> Ints:
    """The smallest groups that split neither the `first` groups nor the `second`."""
    count = first.max() + 1
    links = sparse.coo_array(
        (np.ones(len(first)), (first, count + second)), (count + second.max() + 1,) * 2
    )
    return np.unique(connected_components(links, directed=False)[1][first], return_inverse=True)[1]


def near_opposite_arm(
    data: TableLike,
    *,
    treatment: str,
    radius_km: float,
    longitude: str = "longitude",
    latitude: str = "latitude",
) -> Mask:
    """Which units lie near a unit of the other arm, and so may be exposed to spillovers.

    Leave those units out to make a buffer between the arms. If spillovers reach no further than the
    radius, the units that remain show the effect on them of treating everyone. Unless half of all
    units are treated, the smaller arm remains mostly where it has few neighbours, and there is a
    warning.

    Parameters
    ----------
    data : table or path
        One row for each unit.
    treatment : str
        The column of the treatment, as 0/1, booleans or yes/no. Units without a treatment are
        ignored.
    radius_km : float
        How far spillovers reach along the ground, in kilometres.
    longitude, latitude : str
        The columns of coordinates, in degrees.

    Returns
    -------
    array of bool
        For each row, whether it is within the radius of the other arm.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959, Corollary I.2.

    Examples
    --------
    >>> import surrokit as sk
    >>> import pandas as pd
    >>> farms = pd.DataFrame({"paid": [1, 0, 1, 0], "longitude": [0, 0.01, 1, 2], "latitude": 0})
    >>> sk.near_opposite_arm(farms, treatment="paid", radius_km=2).tolist()
    [True, True, False, False]
    """
    table = Table(data)
    radius = number_within("radius_km", radius_km, 0, 20_040)
    arm = table.binary(treatment, "treatment", needed=False)
    places = on_sphere(*coordinates(table, longitude, latitude, ~np.isnan(arm)))
    near = np.zeros(len(arm), dtype=bool)
    for own, other in ((arm == 0, arm == 1), (arm == 1, arm == 0)):
        if own.any() and other.any():
            near[own] = chord_kilometres(KDTree(places[other]).query(places[own])[0]) <= radius
    if near.any():
        share, (control, treated) = np.nanmean(arm), (near[arm == d].mean() for d in (0, 1))
        if min(abs(share - 0.5), abs(treated - control)) > threshold("uneven-buffer"):
            issue(caution("uneven-buffer", treated=treated, control=control, share=share))
    return near
