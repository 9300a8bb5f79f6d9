"""Gaps in the signal, as clouds leave them: filling them, and whether they break stability.

A gap counts as its feature's mean. That is one rule for every unit, so the filled features are a
signal like any other, and stability holds for them if it holds for the gaps. But a unit with more
gaps looks less like its outcome. So where one sample or arm is cloudier than another for no reason
to do with the outcome, values are hidden in the others until all have lost as much.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy import stats

from surrokit.core.inputs.table import where
from surrokit.core.learning.folds import deal_within
from surrokit.core.matrices import cluster_sums
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.outcome import Outcome
from surrokit.remote.study import Study

# A handful of clusters can give no significant difference, but these are too large for luck.
_PLAIN_OVERALL, _PLAIN_IN_A_COLUMN = 0.5, 0.95
_SIZE, _LEAST_GAP, _LEAST_UNITS = (threshold("gaps-evened", k) for k in ("size", "gap", "units"))

Groups = dict[str, Mask]


def fill_gaps(features: Floats, study: Study, outcome: Outcome, learned: bool, seed: int) -> Floats:
    """The features with every gap filled, after evening the gaps out where that mends stability.
    Unless the representation is `learned` from them, hiding values would mend nothing."""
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
    groups = _groups(study, outcome)
    if difference := _difference(patterns, groups, study.stratum, study.cluster):
        if not learned or study.roles.covariates or _follows_outcome(patterns, study, outcome):
            cause = "covariates" if study.roles.covariates else "outcome"
            issue(caution("gaps-differ", difference=difference, cause=cause))
        else:
            missing = _even_out(patterns, groups, study, features, seed)[:, block]
            issue(caution("gaps-evened", difference=difference))
    means = np.where(missing, 0, features).sum(axis=0, dtype=float) / (~missing).sum(axis=0).clip(1)
    return np.where(missing, means.astype(features.dtype), features)


def check_image_gaps(shares: Floats, study: Study, outcome: Outcome) -> Iterator[Caution]:
    """Check whether groups differ in `shares`, the part of each image that is missing."""
    groups = _groups(study, outcome)
    if difference := _difference(shares[:, None], groups, study.stratum, study.cluster):
        yield caution("image-gaps-differ", difference=difference)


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


def _difference(gaps: Mask | Floats, groups: Groups, cell: Ints, cluster: Ints) -> str | None:
    """The clearest difference in gaps between any two groups, in words, or None.

    It looks within each cell and over all cells. It tests each column; their mean, which sees a
    slight difference that all share; and that mean's square, which sees gaps that come together.
    The last two get half of the test's size.
    """
    share = gaps.mean(axis=1)
    columns = np.column_stack([share, share**2, gaps])
    sizes = np.r_[0.25, 0.25, np.full(gaps.shape[1], 0.5 / gaps.shape[1])]
    plain = np.r_[_PLAIN_OVERALL, np.inf, np.full(gaps.shape[1], _PLAIN_IN_A_COLUMN)]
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
        ratios = np.abs(means[0] - means[1]) / np.clip(bars, _LEAST_GAP, plain)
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


def _follows_outcome(gaps: Mask, study: Study, outcome: Outcome) -> bool:
    """Whether the outcome itself makes gaps, as smoke or floods can. Then stability implies that
    the groups' gaps differ, and evening them out would break it."""
    rows = outcome.labelled
    high = outcome.observed[:, 0] > outcome.observed[rows, 0].mean()
    classes = np.where(len(outcome.group_names) > 1, outcome.group, high)
    by_class = {str(code): rows & (classes == code) for code in np.unique(classes[rows])}
    cell = 3 * study.stratum + np.where(study.experimental, study.arm, 2).astype(int)
    return _difference(gaps, by_class, cell, study.cluster) is not None


def _even_out(patterns: Mask, groups: Groups, study: Study, features: Floats, seed: int) -> Mask:
    """Add gaps, so that within a stratum all groups have the same."""
    cell = study.stratum * len(groups) + np.argmax(list(groups.values()), axis=0)
    # An order of the units that does not depend on the order of the rows.
    content = np.nan_to_num(features[:, :16], nan=-np.inf).T
    rank = deal_within(np.zeros_like(cell), len(cell), [*content, cell], seed)
    # A stream of its own: the seed's first shuffle made that order, and a repeat would undo it.
    rng = np.random.default_rng(seed).spawn(1)[0]
    evened = _top_up(patterns, cell, len(groups), rank, rng)
    if _difference(evened, groups, study.stratum, study.cluster) is None:
        return evened
    kinds: list[Mask] = []  # unions of groups whose gaps are alike
    for rows in sorted(groups.values(), key=np.sum, reverse=True):
        for kind in kinds:
            if not _difference(patterns, {"": kind, " ": rows}, study.stratum, study.cluster):
                kind |= rows
                break
        else:
            kinds.append(rows.copy())
    return _exchange(patterns, kinds, study.stratum, rank, rng)


def _top_up(patterns: Mask, cell: Ints, groups: int, rank: Ints, rng: np.random.Generator) -> Mask:
    """Bring each column up to its cloudiest group of some size. No way hides less."""
    evened = patterns.copy()
    sizes = np.bincount(cell, minlength=(cell.max() // groups + 1) * groups)
    for column in evened.T:
        shares = np.bincount(cell, column, len(sizes)) / sizes.clip(1) * (sizes >= _LEAST_UNITS)
        most = np.repeat(shares.reshape(-1, groups).max(axis=1), groups)
        order = np.lexsort((rng.permutation(len(cell))[rank], ~column, cell))
        place = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
        column[order] |= place < np.round(most * sizes)[cell[order]]
    return evened


def _exchange(
    patterns: Mask, kinds: list[Mask], stratum: Ints, rank: Ints, rng: np.random.Generator
) -> Mask:
    """Give each unit the gaps of a random unit of every other kind too. That hides more, and makes
    alike even which gaps come together."""
    evened, order = patterns.copy(), np.argsort(rank)
    for kind, code in product(kinds, np.unique(stratum)):
        here = stratum == code
        givers, takers = order[(here & kind)[order]], order[(here & ~kind)[order]]
        if len(givers):
            drawn = np.resize(rng.permutation(givers), len(takers))
            evened[takers] |= patterns[drawn[rng.permutation(len(takers))]]
    return evened
