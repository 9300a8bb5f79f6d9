"""Gaps in the signal, as clouds leave them: filling them, and whether they break stability.

A gap counts as its feature's mean. That is one rule for every unit, so the filled features are a
signal like any other, and stability holds for them if it holds for the gaps. But a unit with more
gaps looks less like its outcome. So where one sample or arm is cloudier than another, beyond what
the outcome and the covariates explain, values or pixels are hidden until all have lost as much.
"""

from itertools import combinations, product

import numpy as np
from scipy import stats

from surrokit.core.inputs.table import where
from surrokit.core.learning.folds import deal_within
from surrokit.core.matrices import cluster_sums, demean, standardize
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Floats, Ints, Mask, Transformer
from surrokit.remote.outcome import Outcome
from surrokit.remote.signals import Signal, embed
from surrokit.remote.study import Study

# A handful of clusters can give no significant difference, but these are too large for luck.
_PLAIN_OVERALL, _PLAIN_IN_A_COLUMN = 0.5, 0.95
_SIZE, _LEAST_GAP, _LEAST_UNITS = (threshold("gaps-evened", k) for k in ("size", "gap", "units"))

Groups = dict[str, Mask]
Embedding = tuple[Transformer | None, bool, int]  # the last arguments of `embed`


def fill_gaps(features: Floats, study: Study, outcome: Outcome, learned: bool, seed: int) -> Floats:
    """The features with every gap filled, after evening the gaps out where they differ."""
    missing = np.isnan(features)
    if np.any([missing[rows].all(axis=0) for rows in (*study.arms, outcome.labelled)], 0).all():
        raise DataError(
            "No feature of rsv has values in both arms and among the labelled units, so those "
            "groups cannot be compared. Check that the imagery covers all of them, over the same "
            "periods."
        )
    if (blank := missing.sum(axis=1) == missing.shape[1]).any():
        issue(caution("units-without-signal", rows=where(blank, study.index[study.used])))
    units = tally(missing.any(axis=1).sum(), "unit")
    issue(caution("gaps-filled", units=units, count=missing.sum(), total=missing.size))
    # The bands of one date share their clouds, and are hidden together.
    patterns, block = _distinct_patterns(missing)
    if (gaps := _Gaps(patterns, features, study, outcome, seed)).need_evening(learned):
        evened = gaps.top_up(patterns)
        if not gaps.explained.any() and gaps.difference(_columns(evened), gaps.groups):
            evened = np.logical_or.reduce(patterns[gaps.draw_donors()], axis=1)
        missing = evened[:, block]
    return _fill(features, missing)


def even_image_gaps(
    signal: Signal, study: Study, outcome: Outcome, learned: bool, how: Embedding
) -> Signal:
    """The signal, with its images' gaps evened out if they differ."""
    if signal.gaps is None or signal.features is None or not signal.gaps[study.used].any():
        return signal
    from surrokit.images.sources.collection import Occluded

    gaps = _Gaps(signal.gaps[study.used], signal.features[study.used], study, outcome, how[2])
    if not gaps.need_evening(learned):
        return signal
    rows = np.flatnonzero(study.used)
    donors = dict(zip(rows, rows[gaps.draw_donors()], strict=True))
    return embed(Signal(images=Occluded(signal.images, donors)), study.used, *how)


def find_unseen(signal: Signal, study: Study, outcome: Outcome) -> Mask:
    """The rows to leave out for their empty images. Where the outcome empties images, that would
    select on it, so they all stay, as gaps."""
    empty = signal.is_empty(study.used)
    if empty.any() and _follow_outcome(empty[study.used, None], study, outcome, study.stratum):
        return np.zeros_like(empty)
    return empty


def _fill(features: Floats, missing: Mask) -> Floats:
    means = np.where(missing, 0, features).sum(axis=0, dtype=float) / (~missing).sum(axis=0).clip(1)
    return np.where(missing, means.astype(features.dtype), features)


class _Gaps:
    """The groups' gaps, which are compared within cells, and less what the outcome explains."""

    def __init__(
        self, gaps: Mask | Floats, features: Floats, study: Study, outcome: Outcome, seed: int
    ) -> None:
        self.groups, self.cluster = _groups(study, outcome), study.cluster
        group, columns = np.argmax(list(self.groups.values()), axis=0), _columns(gaps)
        self.cell = _cells(columns[:, 0], study, outcome, group)
        self.part = self.cell * len(self.groups) + group
        self.explained: Floats = np.zeros((1, columns.shape[1]))
        if _follow_outcome(gaps, study, outcome, self.cell):
            self.explained = _explain(columns, features, outcome, self.part)
        self.columns = columns - self.explained
        # An order of the units that does not depend on the order of the rows.
        content = [*np.nan_to_num(features[:, :16], nan=-np.inf).T, self.part]
        self.rank = deal_within(np.zeros_like(group), len(group), content, seed)
        # A stream of its own: the seed's first shuffle made that order, and a repeat would undo it.
        self.rng = np.random.default_rng(seed).spawn(1)[0]

    def difference(self, columns: Floats, groups: Groups, least: float = _LEAST_GAP) -> str | None:
        return _difference(columns, groups, self.cell, self.cluster, least)

    def need_evening(self, learned: bool) -> bool:
        """Whether they differ. Hiding values mends only predictions that are `learned` here."""
        least = _LEAST_GAP if learned else threshold("gaps-evened", "refused")
        difference = self.difference(self.columns, self.groups, least)
        if difference and not learned:
            raise DataError(
                f"The signal's {difference}. Leave out predictions and representation, so that the "
                "gaps can be evened out. If yours were not made from these values, leave out rsv."
            )
        if difference:
            issue(caution("gaps-evened", difference=difference))
        return bool(difference)

    def top_up(self, patterns: Mask) -> Mask:
        """Bring each column up to its cell's cloudiest group of some size. No way hides less."""
        evened, part, groups = patterns.copy(), self.part, len(self.groups)
        sizes = np.bincount(part, minlength=(self.cell.max() + 1) * groups)
        for column, explained in zip(evened.T, self.explained.T[2:], strict=True):
            clear, net = (np.bincount(part, ~column + more, len(sizes)) for more in (0, explained))
            rates = (net / sizes.clip(1)).clip(1e-9)
            least = np.where(sizes >= _LEAST_UNITS, rates, np.inf).reshape(-1, groups).min(axis=1)
            kept = clear * np.minimum(np.repeat(least, groups) / rates, 1)
            order = np.lexsort((self.rng.permutation(len(part))[self.rank], ~column, part))
            place = np.arange(len(part)) - np.searchsorted(part[order], part[order])
            column[order] |= place < np.round(sizes - kept)[part[order]]
        return evened

    def draw_donors(self) -> Ints:
        """For each unit, itself and a random unit of every kind whose gaps are unlike its own.
        Taking all their gaps hides more than a top-up, but evens out which gaps come together."""
        kinds: list[Mask] = []  # unions of groups
        for rows in sorted(self.groups.values(), key=np.sum, reverse=True):
            for kind in kinds:
                if not self.difference(self.columns, {"": kind, " ": rows}):
                    kind |= rows
                    break
            else:
                kinds.append(rows.copy())
        donors, order = np.c_[: len(self.cell)].repeat(len(kinds), axis=1), np.argsort(self.rank)
        for (k, kind), code in product(enumerate(kinds), np.unique(self.cell)):
            givers, takers = (order[((self.cell == code) & side)[order]] for side in (kind, ~kind))
            if len(givers):
                drawn = np.resize(self.rng.permutation(givers), len(takers))
                donors[takers, k] = self.rng.permutation(drawn)
        return donors


def _distinct_patterns(missing: Mask) -> tuple[Mask, Ints]:
    """The distinct columns, in the order in which they first come; and each column's."""
    known: dict[bytes, int] = {}
    block = np.array([known.setdefault(c.tobytes(), len(known)) for c in np.packbits(missing, 0).T])
    return missing[:, np.unique(block, return_index=True)[1]], block


def _groups(study: Study, outcome: Outcome) -> Groups:
    """The groups whose gaps are compared. Each unit is in one."""
    groups = {}
    for name, arm in zip(study.roles.design.arm_names, study.arms, strict=True):
        groups[f"{name} units"] = arm & ~outcome.labelled
        groups[f"{name} units that were surveyed"] = arm & outcome.labelled
    groups["labelled units outside the experiment"] = ~study.experimental
    return {name: rows for name, rows in groups.items() if rows.any()}


def _cells(share: Floats, study: Study, outcome: Outcome, group: Ints) -> Ints:
    """The strata, cut into bands of the `share` of gaps that the covariates predict."""
    if not study.roles.covariates:
        return study.stratum
    count = np.clip(min(map(np.sum, (*study.arms, outcome.labelled))) // (4 * _LEAST_UNITS), 2, 6)
    index = study.slopes @ np.linalg.lstsq(demean(study.slopes, group), share)[0]
    return study.stratum * count + (stats.rankdata(index, "min") - 1) * count // len(index)


def _columns(gaps: Mask | Floats) -> Floats:
    """What is compared: the mean of the columns, which sees a slight difference that all share;
    its square, which sees gaps that come together; and each column."""
    return np.column_stack([share := gaps.mean(axis=1), share**2, gaps])


def _difference(
    columns: Floats, groups: Groups, cell: Ints, cluster: Ints, least: float = _LEAST_GAP
) -> str | None:
    """The clearest difference in `_columns` between any two groups, in words, or None. It looks
    within each cell and over all cells."""
    count = columns.shape[1] - 2
    sizes = np.r_[0.25, 0.25, np.full(count, 0.5 / count)]
    plain = np.r_[_PLAIN_OVERALL, np.inf, np.full(count, _PLAIN_IN_A_COLUMN)]
    cells = [cell == code for code in np.unique(cell)]
    scopes = [cells] + [[one] for one in cells] * (len(cells) > 1)
    tests = list(product(combinations(groups, 2), scopes))
    difference, clearest = None, 1.0
    for pair, scope in tests:
        parts = [[groups[name] & inside for name in pair] for inside in scope]
        parts = [sides for sides in parts if all(map(np.any, sides))]
        if not parts or np.sum(parts, axis=(0, 2)).min() < _LEAST_UNITS:
            continue
        means, errors = _compare(columns, parts, cluster)
        bars = stats.norm.isf(_SIZE * sizes / 2 / len(tests)) * errors
        ratios = np.abs(means[0] - means[1]) / np.clip(bars, least, plain)
        if ratios.max() > clearest:
            clearest, ratios[1] = ratios.max(), 0
            difference = _describe(pair, means[:, ratios.argmax()] if ratios.max() > 1 else None)
    return difference


def _describe(pair: tuple[str, ...], shares: Floats | None) -> str:
    """Two groups' difference in words. Without `shares` they miss as much, but in one group the
    gaps come together in fewer units."""
    first, second = pair
    between = "arms" if first.split()[1:] == second.split()[1:] else "samples"
    how = f"they are spread differently over the {first} and the {second}"
    if shares is not None:
        how = (
            f"in some features, {shares[0]:.0%} of the values are missing among the {first}, "
            f"against {shares[1]:.0%} among the {second}"
        )
    return (
        f"gaps differ between the {between}: {how}. Such gaps, as from clouds, can make the "
        "same outcome look different in two groups"
    )


def _compare(columns: Floats, parts: list[list[Mask]], cluster: Ints) -> tuple[Floats, Floats]:
    """Two sides' means over the same mix of cells, and their difference's standard errors."""
    means, total = np.zeros((2, columns.shape[1])), np.sum(parts)
    influence, members = [], []
    for sides in parts:
        weight, pooled = np.sum(sides) / total, columns[sides[0] | sides[1]].mean(axis=0)
        for k, rows in enumerate(sides):
            means[k] += weight * columns[rows].mean(axis=0)
            # About the pooled mean, or a small group without gaps would seem certain.
            influence.append((-1) ** k * weight * (columns[rows] - pooled) / rows.sum())
            members.append(cluster[rows])
    sums = cluster_sums(np.vstack(influence), np.concatenate(members))
    return means, np.sqrt((sums**2).sum(axis=0))


def _follow_outcome(gaps: Mask | Floats, study: Study, outcome: Outcome, cell: Ints) -> bool:
    """Whether the outcome itself makes gaps, as smoke or floods can. Then stability implies that
    the groups' gaps differ."""
    rows = outcome.labelled
    high = outcome.observed[:, 0] > outcome.observed[rows, 0].mean()
    classes = np.where(len(outcome.group_names) > 1, outcome.group, high)
    by_class = {str(code): rows & (classes == code) for code in np.unique(classes[rows])}
    arms = len(study.arms) + 1
    cell = (arms + 1) * cell + np.where(study.experimental, study.arm, arms).astype(int)
    return _difference(_columns(gaps), by_class, cell, study.cluster) is not None


def _explain(columns: Floats, features: Floats, outcome: Outcome, part: Ints) -> Floats:
    """What the outcome explains of the columns, in any unit: their regression on a linear score of
    the features, with the labels as its instruments. No unit's label enters its own score."""
    rows, x = outcome.labelled, standardize(_fill(features, np.isnan(features)))
    labels = standardize(demean(outcome.basis[rows], np.unique(part[rows], return_inverse=True)[1]))
    score = x @ (x[rows].T @ labels)
    score[rows] -= (x[rows] ** 2).sum(axis=1, keepdims=True) * labels
    return score @ np.linalg.lstsq(labels.T @ score[rows], labels.T @ columns[rows], 0.02)[0]
