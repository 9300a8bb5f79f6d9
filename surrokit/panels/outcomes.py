"""What an outcome's rows hold: each period's own value, a running total, or one measurement."""

from typing import Literal, TypeAlias

import numpy as np

from surrokit.core.inference.estimate import Estimate, with_findings
from surrokit.core.inference.record import Allowance
from surrokit.core.matrices import demean
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.timeline import Timeline

OutcomeKind: TypeAlias = Literal["own", "cumulative", "once"]


def find_copies(outcome: Floats, unit: Ints, name: str, is_whole: bool = True) -> Mask | None:
    """If the outcome is one value for each unit, copied to its rows, the few units with a slip.
    Unless these rows are the `whole` of the units', copies prove nothing and are refused."""
    known, one_value = ~np.isnan(outcome), np.zeros(unit.max() + 1)
    one_value[unit[known]] = outcome[known]
    varies = np.bincount(unit, known & (outcome != one_value[unit])) > 0
    limit = threshold("outcome-copied")
    if varies.mean() >= limit["share"] or np.bincount(unit, known).max() < 2:
        return None
    if len(np.unique(one_value[~varies])) <= (limit["values"] if varies.any() else 1):
        return None
    if varies.sum() > limit["slips"] or not is_whole:
        raise DataError(
            f"{name!r} (outcome) is the same in the rows that are used of all or nearly all units. "
            "If it was measured once and copied to each row, pass outcome_is='once'. If it is each "
            "period's own value, pass outcome_is='own'."
        )
    return varies


def period_parts(
    outcome: Floats, timeline: Timeline, name: str, kind: OutcomeKind | None, is_summed: bool
) -> Floats | None:
    """Each row's own part of the outcome, if that is a running total; else None. A unit's first
    value is its own part, and the part after a gap is unknown."""
    if kind in ("own", "once"):
        return None
    order, before, _ = timeline.runs(~np.isnan(outcome))
    level, is_first = outcome[order], np.diff(timeline.unit[order], prepend=-1) != 0
    steps = np.where(before > 0, np.diff(level, prepend=0), np.where(is_first, level, np.nan))
    found = kind or _guess_kind(level, steps, before, timeline.period[order])
    if found == "unclear" and is_summed:
        raise DataError(
            f"{name!r} (outcome) mostly moves one way, so it may be a running total, which must "
            "not be summed again. If it is one, pass outcome_is='cumulative'; or if it ever "
            "resets, give each period's part instead. If it is each period's own value, as a "
            "price or a population is, pass outcome_is='own'."
        )
    if found != "own":
        issue(caution("running-total", found, name=name, warn=is_summed and not kind))
    if found != "cumulative":
        return None
    parts = np.full(len(outcome), np.nan)
    parts[order] = steps
    return parts


def _guess_kind(level: Floats, steps: Floats, before: Ints, period: Ints) -> str:
    """Tell "own" from "cumulative", or else say "unclear". Prices and heights rise too, so a total
    must hardly ever fall, begin with one step's worth, and not grow at each unit's own pace."""
    limit, sign = threshold("running-total"), np.sign(np.sign(steps[before > 0]).sum())
    rises, falls = ((before > 0) & (way * steps > 0) for way in (sign, -sign))
    share = rises.sum() / max(rises.sum() + falls.sum(), 1)
    if rises.sum() < limit["steps"] or share < limit["mostly"] or len(np.unique(level)) <= 2:
        return "own"
    later, first = np.flatnonzero(before >= min(before.max(), 2)), steps[before == 0]
    dates = np.unique(period[later], return_inverse=True)[1]
    earlier = np.column_stack([steps[later], steps[later - 1], level[later - 1]])
    now, last, held = demean(np.nan_to_num(earlier), dates * (dates.max() < len(dates) / 2)).T
    # Noise about a trend is half undone in the next step, and a period's part is not.
    chance, undone = 1 / np.sqrt(len(now)), -(now @ last) / (last @ last or 1)
    usual = np.array([steps[later].mean(), steps[before == 1].mean()])
    leeway = limit["start"] * np.abs(usual) + 3.5 * now.std() / np.sqrt(len(first))
    from_zero = (np.abs(np.nanmean(first) - usual) < leeway).all()
    stays = undone < limit["undone"] + chance
    if share >= limit["always"] and (stays or (from_zero and undone < limit["trend"])):
        is_growth = now @ last > limit["steady"] * np.sqrt((now @ now) * (last @ last))
        return "cumulative" if from_zero and stays and not is_growth else "unclear"
    # A total with refunds never drifts back, and one that resets falls far, to one step's worth.
    lasts = stays and now @ held > -min(3 * chance, 0.1) * held @ held
    far = 1.5 * abs(steps[rises].mean()) * falls.sum()
    resets = np.abs(level[falls]).sum() < far < abs(steps[falls].sum())
    return "unclear" if resets or (from_zero and lasts) else "own"


def choose_sum(summed: Estimate, if_cumulative: Estimate) -> Estimate:
    """A sum over periods, given also as it is for a running total. Where the fit could not tell
    which the outcome is, the interval allows for both."""
    if caution("running-total", "unclear") not in summed.notes:
        return if_cumulative if "running-total" in summed.codes else summed
    gap = if_cumulative._inference.values - summed._inference.values
    return with_findings(summed, [Allowance.of("running-total", "a running total", gap)])
