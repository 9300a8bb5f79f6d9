"""Which rows of a long table follow each other, and on which dates trajectories start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import has_named_order, is_uneven, sortable_times
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import demean, independent_columns
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, private, tally
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.nuisance import all_linear


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's unit and period. The periods are the distinct times, in order."""

    unit: Ints
    units: list[Any]
    period: Ints
    periods: list[Any]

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

    def names(self, units: Mask) -> str:
        """How many units these are and which, for a message."""
        which = listing(self.units[u] for u in np.flatnonzero(units))
        return tally(units.sum(), "unit") + private(f" ({which})")


def read_timeline(table: Table, unit: str | None, time: str) -> Timeline:
    """Number each row's unit and period. A single series has no `unit`."""
    lone = np.zeros(len(table), dtype=int), [None]
    codes, units = lone if unit is None else table.labels(unit, "unit")
    period, periods, uneven = _periods(table, time, lone=unit is None)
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
    return Timeline(codes, units, period, periods)


def _periods(table: Table, time: str, lone: bool) -> tuple[Ints, list[Any], bool]:
    """Each row's period, the periods in order, and whether they are unevenly spaced."""
    codes, labels = table.labels(time, "time")
    if has_named_order(table.column(time, "time"), labels, time):
        return codes, labels, False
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
    return np.argsort(order)[codes], [labels[i] for i in order], uneven


def start_dates(starts: Ints, needed: Sequence[Floats], what: str) -> Ints | None:
    """The starts, numbered from 0, if each of the `needed` matrices still varies in full within
    them; else None.

    Trajectories are compared only with those that start on their date. Otherwise a season, a trend
    or a ramp-up that moves both treatment and outcome passes for an effect.
    """
    distinct, dates = np.unique(starts, return_inverse=True)
    if (count := len(distinct)) == 1:
        return None
    too_many = count > threshold("dates-pooled") * len(dates)
    if too_many or any(_is_determined(x, dates) for x in needed):
        issue(caution("dates-pooled", what=what, count=count))
        return None
    issue(caution("within-dates", what=what, count=count))
    return dates


def _is_determined(values: Floats, dates: Ints) -> bool:
    """Whether the date decides some combination of these columns."""
    rank = independent_columns(values).sum()
    return bool(independent_columns(demean(values, dates)).sum() < rank)


def check_date_sizes(dates: Ints | None, learners: dict[str, Learner]) -> Iterator[Caution]:
    """Check that enough units share a date for a non-linear learner."""
    if dates is None or all_linear(learners):
        return
    if (size := np.median(np.bincount(dates)[dates])) < threshold("small-dates"):
        yield caution("small-dates", size=size)
