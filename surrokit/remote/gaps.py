"""Gaps in the signal, as clouds leave them: filling them, and whether they break stability.

A gap counts as its feature's mean. That is one rule for every unit, so the filled features are a
signal like any other, and stability holds for them if it holds for the gaps. But a unit with more
gaps looks less like its outcome. So where one sample or arm is cloudier than another for no
reason to do with the outcome, values are hidden in the others until all have lost as much.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from surrokit.core.errors import DataError, Notes, counted
from surrokit.core.folds import deal_within
from surrokit.core.influence import cluster_sums, count_clusters
from surrokit.core.table import where
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.outcome import Outcome
from surrokit.remote.study import Study

# The chance of a false alarm, over all features and groups together.
_SIZE = 0.01
# A smaller difference in the share of gaps moves an effect by less than that share of itself.
_LEAST_DIFFERENCE = 0.02


@dataclass(frozen=True)
class _Difference:
    """The clearest one: two groups, and the share of some features that each is missing."""

    groups: tuple[str, str]
    shares: tuple[float, float]

    def __str__(self) -> str:
        (first, second), (one, other) = self.groups, self.shares
        return f"{one:.0%} of the {first} and {other:.0%} of the {second}"


def filled(features: Floats, study: Study, outcome: Outcome, seed: int, notes: Notes) -> Floats:
    """The units' features without gaps. Those that have none come back as they are."""
    missing = np.isnan(features)
    if not missing.any():
        return features
    groups = _groups(study)
    _check_seen(missing, study, groups, notes)
    notes.add(
        f"The signal has gaps in {counted(missing.any(axis=1).sum(), 'unit')} "
        f"({missing.sum():,} of {missing.size:,} values). Every unit was kept, and each gap "
        "counts as its feature's mean."
    )
    # The bands of one date share their clouds, and are hidden together.
    patterns, block = _patterns(missing)
    difference = _difference(patterns * 1.0, groups, study)
    if difference is not None:
        found = f"The signal's gaps differ between the {_between(difference)}: in some features, "
        found += f"{difference} have no value. Clouds can break stability"
        if study.roles.covariates or _follows_outcome(patterns * 1.0, study, outcome):
            cause = "covariates" if study.roles.covariates else "outcome"
            notes.warn(
                f"{found}, and the interval does not allow for that. It holds only if the "
                f"{cause} can explain the difference. Use longer steps in time, or leave out "
                "the dates that differ."
            )
        else:
            content = np.nan_to_num(features[:, :16], nan=-np.inf).T
            missing = _evened(patterns, groups, study, list(content), seed)[:, block]
            notes.warn(
                f"{found}, so values were hidden at random until all groups lack as many. That "
                "costs precision, and is right only if the gaps fall regardless of what lies "
                "below. Longer steps in time leave fewer gaps."
            )
    means = np.where(missing, 0, features).sum(axis=0, dtype=float) / (~missing).sum(axis=0).clip(1)
    return np.where(missing, means.astype(features.dtype), features)


def note_image_gaps(shares: Floats, study: Study, notes: Notes) -> None:
    """`shares` is how much of each unit's image is missing."""
    if shares.any() and (difference := _difference(shares[:, None], _groups(study), study)):
        notes.warn(
            f"The images' gaps differ between the {_between(difference)}: {difference} are "
            "missing. Clouds or masks can break stability, and the interval does not allow for "
            "that. Use a composite over more dates."
        )


def _groups(study: Study) -> dict[str, Mask]:
    """Each unit is in one. Labelled units in the experiment count with their arm."""
    groups = {
        f"{name} units": study.experimental & (study.arm == value)
        for value, name in enumerate(study.roles.arm_names)
    }
    groups["labelled units"] = ~study.experimental
    return {name: rows for name, rows in groups.items() if rows.any()}


def _between(difference: _Difference) -> str:
    return "samples" if "labelled units" in difference.groups else "arms"


def _check_seen(missing: Mask, study: Study, groups: dict[str, Mask], notes: Notes) -> None:
    shared = np.all([~missing[rows].all(axis=0) for rows in groups.values()], axis=0)
    if not shared.any():
        raise DataError(
            f"No feature of rsv has values among each of the {' and the '.join(groups)}, so they "
            "cannot be compared. Check that the imagery covers all of them, in like steps of time."
        )
    if (blank := missing.sum(axis=1) == missing.shape[1]).any():
        notes.warn(
            f"rsv is missing altogether in {where(blank, study.index[study.used])}. Those units "
            "were kept, and add only noise. Check that they were matched to their imagery."
        )


def _patterns(missing: Mask) -> tuple[Mask, Ints]:
    """The distinct columns, in the order in which they first come; and each column's."""
    known: dict[bytes, int] = {}
    block = np.array([known.setdefault(c.tobytes(), len(known)) for c in np.packbits(missing, 0).T])
    return missing[:, np.unique(block, return_index=True)[1]], block


def _difference(gaps: Floats, groups: dict[str, Mask], study: Study) -> _Difference | None:
    """Within strata and with clusters, for each column and for their mean, which sees a slight
    difference that all share."""
    columns = np.column_stack([gaps.mean(axis=1), gaps])
    pairs = list(combinations(groups, 2))
    found, clearest = None, 0.0
    for pair in pairs:
        gap, influence = np.zeros(columns.shape[1]), np.zeros(columns.shape)
        for code in range(len(study.stratum_names)):
            sides = [groups[name] & (study.stratum == code) for name in pair]
            if all(map(np.any, sides)):
                share, pooled = np.mean(study.stratum == code), columns[sides[0] | sides[1]].mean(0)
                for rows, weight in zip(sides, (share, -share), strict=True):
                    gap += weight * columns[rows].mean(axis=0)
                    # About the pooled mean, or a small group without gaps would seem certain.
                    influence[rows] = weight * (columns[rows] - pooled) / rows.sum()
        errors = np.sqrt((cluster_sums(influence, study.cluster) ** 2).sum(axis=0))
        shares = np.r_[0.5, np.full(gaps.shape[1], 0.5 / gaps.shape[1])]
        bars = stats.norm.isf(_SIZE * shares / 2 / len(pairs)) * errors
        # With a handful of clusters no test can tell, and a difference this large is not luck.
        few = min(count_clusters(study.cluster[groups[name]]) for name in pair) < 10
        bars = np.clip(bars, _LEAST_DIFFERENCE, 0.5 if few else None)
        ratios = np.abs(gap) / bars
        if ratios.max() > max(clearest, 1):
            clearest, column = ratios.max(), columns[:, ratios.argmax()]
            found = _Difference(
                pair, (column[groups[pair[0]]].mean(), column[groups[pair[1]]].mean())
            )
    return found


def _follows_outcome(gaps: Floats, study: Study, outcome: Outcome) -> bool:
    """Whether the outcome itself makes gaps, as smoke or floods can. Then stability implies that
    the groups' gaps differ, and evening them out would break it."""
    rows = outcome.labelled & ~study.experimental
    rows = rows if 2 * rows.sum() >= outcome.labelled.sum() else outcome.labelled
    high = outcome.observed[:, 0] > outcome.observed[rows, 0].mean()
    classes = np.where(len(outcome.group_names) > 1, outcome.group, high)
    by_class = {str(code): rows & (classes == code) for code in np.unique(classes[rows])}
    return _difference(gaps, by_class, study) is not None


def _evened(
    patterns: Mask, groups: dict[str, Mask], study: Study, content: list[Floats], seed: int
) -> Mask:
    """With more gaps, so that within a stratum every group has the cloudiest one's share."""
    group = np.argmax(list(groups.values()), axis=0)
    cell = study.stratum * len(groups) + group
    # An order of the units that does not depend on the order of the rows.
    rank = deal_within(np.zeros_like(cell), len(cell), [*content, cell], seed)
    # A stream of its own: the seed's first shuffle made that order, and a repeat would undo it.
    rng, evened = np.random.default_rng(seed).spawn(1)[0], patterns.copy()
    sizes = np.bincount(cell, minlength=len(study.stratum_names) * len(groups))
    for column in evened.T:
        shares = np.bincount(cell, column, len(sizes)) / sizes.clip(1)
        most = np.repeat(shares.reshape(-1, len(groups)).max(axis=1), len(groups))
        order = np.lexsort((rng.permutation(len(cell))[rank], ~column, cell))
        place = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
        column[order] = place < np.round(most * sizes)[cell[order]]
    return evened
