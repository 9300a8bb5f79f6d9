"""Which rows of a long table follow each other, and on which dates trajectories start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import has_named_order, is_uneven, sortable_times
from surrokit.core.matrices import combinations_of, demean, independent_columns
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, private, tally
from surrokit.core.types import Floats, Ints, Mask

# With fewer units on a date, a non-linear learner takes the date's level for its controls'.
_SMALL_DATE = 10


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's unit and period. The periods are the distinct times, in order."""

    unit: Ints
    units: list[Any] | pd.Index
    period: Ints
    periods: list[Any]
    clock: Floats  # each period's time, as a number

    def runs(self, usable: Mask) -> tuple[Ints, Ints, Ints]:
        """The usable rows by unit and period; and for each, how many come directly before it and
        how many from it on, without a gap."""
        order = np.flatnonzero(usable)
        key = self.unit[order] * (len(self.periods) + 1) + self.period[order]
        sorting = np.argsort(key, kind="stable")
        run = np.cumsum(np.diff(key[sorting], prepend=-2) != 1) - 1
        sizes = np.bincount(run)
        before = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[run]
        return order[sorting], before, sizes[run] - before

    def rows_around(self, first: Ints, lags: int, length: int) -> Ints:
        """For each of these rows, its unit's rows from `lags` periods earlier until `length` later,
        with -1 where there is none."""
        key = self.unit * (len(self.periods) + lags + length) + self.period
        order, wanted = np.argsort(key), key[first, None] + np.arange(-lags, length)
        found = order[np.searchsorted(key, wanted, sorter=order).clip(0, len(key) - 1)]
        return np.where(key[found] == wanted, found, -1)

    def earlier_sums(self, values: Floats, skipped: int = 0) -> tuple[Floats, Ints]:
        """For each row, the sum of its unit's known earlier values but for the `skipped` latest, as
        deviations from their mean; and their number."""
        order = self.runs(~np.isnan(values))[0]
        sizes, known = np.bincount(self.unit[order]), values[order] - np.nanmean(values)
        first, total = (sizes.cumsum() - sizes)[self.unit[order]], known.cumsum() - known
        sums, counts = np.zeros(len(values)), np.zeros(len(values), dtype=int)
        counts[order] = (np.arange(len(order)) - first - skipped).clip(0)
        sums[order] = total[first + counts[order]] - total[first]
        return sums, counts

    def names(self, units: Mask) -> str:
        """How many units these are and which, for a message."""
        which = listing(self.units[u] for u in np.flatnonzero(units))
        return tally(units.sum(), "unit") + private(f" ({which})")


def read_timeline(table: Table, unit: str | None, time: str | None) -> Timeline:
    """Number each row's unit and period. A series has no `unit`, and a cross-section no `time`."""
    lone = np.zeros(len(table), dtype=int), [None]
    if time is None:
        return Timeline(np.arange(len(table)), table.index, *lone, np.zeros(1))
    codes, units = lone if unit is None else table.labels(unit, "unit")
    period, periods, clock, uneven = _periods(table, time, lone=unit is None)
    key = codes * len(periods) + period
    if len(twice := np.flatnonzero(pd.Series(key).duplicated())):
        times = [periods[t] for t in period[twice]]
        pairs = times if unit is None else zip([units[u] for u in codes[twice]], times, strict=True)
        raise DataError(
            f"Some rows have a duplicated {'time' if unit is None else 'unit and time'}: "
            f"{listing(dict.fromkeys(pairs))}. Keep one row for each."
        )
    if uneven:
        issue(caution("uneven-times", time=time))
    return Timeline(codes, units, period, periods, clock)


def _periods(table: Table, time: str, lone: bool) -> tuple[Ints, list[Any], Floats, bool]:
    """Each row's period, the periods in order, their times, and whether those are uneven."""
    codes, labels = table.labels(time, "time")
    if has_named_order(table.column(time, "time"), labels, time):
        return codes, labels, np.arange(float(len(labels))), False
    values = sortable_times(labels, time)
    if values.has_duplicates:
        raise DataError(f"Column {time!r} (time) spells one time in two ways. Make them alike.")
    order = values.argsort()
    uneven = is_uneven(values[order])
    if uneven and lone and not isinstance(values, pd.DatetimeIndex):
        last = labels[order[np.diff(values[order]).argmax()]]
        raise DataError(
            f"The series has a gap after {last!r} in {time!r}, which would misalign the lags. Use "
            "the longest stretch without one; or, if nothing is missing, number the periods 1, 2, "
            "3, ..."
        )
    clock = np.asarray(getattr(values, "asi8", values), dtype=float)[order]
    return np.argsort(order)[codes], [labels[i] for i in order], clock, uneven


def start_dates(
    starts: Ints | Floats,
    needed: Sequence[Floats],
    what: str,
    cluster: Ints | None = None,
    pooling: str = "number each unit's periods from 1",
) -> Ints | None:
    """The groups of trajectories that start together, numbered from 0; None if all do. Each of the
    `needed` matrices must vary within them. `pooling` is how a user says that dates do not matter.

    Trajectories are compared only within these groups. Otherwise a season, a trend or a ramp-up
    that moves both treatment and outcome passes for an effect. Where most clusters have a date to
    themselves, the closest dates are joined.
    """
    distinct, dates = np.unique(starts, return_inverse=True)
    if (count := len(distinct)) == 1:
        return None
    pieces = len(dates) if cluster is None else len(combinations_of([dates, cluster])[0])
    if (excess := count - max(int(threshold("within-dates") * pieces), 1)) > 0:
        place = np.arange(count - 1)  # equal gaps are closed in pairs, and not in one long run
        closest = np.lexsort((place % 4, place % 2, np.diff(distinct)))[:excess]
        dates = np.r_[0, np.cumsum(~np.isin(place, closest))][dates]
    ranks = ([independent_columns(v).sum() for v in (x, demean(x, dates))] for x in needed)
    if any(within < whole for whole, within in ranks):
        raise DataError(
            f"The {what} start on {count:,} dates, and the date decides a treatment or a "
            "surrogate. Its effect cannot be told from a season, a trend or a common shock. Leave "
            "that column out, or give each date's means to series_effects. If nothing else changes "
            f"with the date, {pooling}."
        )
    kind = "nearest" if excess > 0 else "same"
    issue(caution("within-dates", kind, what=what, count=count, pooling=pooling))
    return dates


def has_small_dates(dates: Ints | None) -> bool:
    """Whether too few units share a date for a non-linear learner."""
    return dates is not None and bool(np.median(np.bincount(dates)[dates]) < _SMALL_DATE)
