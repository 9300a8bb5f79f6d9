"""Which rows of a long table follow each other, and on which dates trajectories start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.groups import centred
from surrokit.core.inputs.dates import is_uneven
from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import has_named_order, sortable_times
from surrokit.core.matrices import independent_columns
from surrokit.core.runtime.errors import DataError, counted, listing, private
from surrokit.core.types import Floats, Ints, Mask

# With more dates than this for each trajectory, most would have nobody to be compared with.
_MOST_DATES = 0.75


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's unit and period. The periods are the distinct times, in order."""

    unit: Ints
    units: list[Any]
    period: Ints
    periods: list[Any]
    uneven: bool  # in their spacing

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

    def taken(self, order: Ints) -> "Timeline":
        return replace(self, unit=self.unit[order], period=self.period[order])

    def around(self, first: Ints, lags: int, length: int) -> Ints:
        """For each of these rows, its unit's rows from `lags` periods earlier until `length` later,
        with -1 where there is none."""
        key = self.unit * (len(self.periods) + lags + length) + self.period
        order, wanted = np.argsort(key), key[first, None] + np.arange(-lags, length)
        found = order[np.searchsorted(key, wanted, sorter=order).clip(0, len(key) - 1)]
        return np.where(key[found] == wanted, found, -1)

    def names(self, units: Mask) -> str:
        which = listing(self.units[u] for u in np.flatnonzero(units))
        return counted(units.sum(), "unit") + private(f" ({which})")


def read_timeline(table: Table, unit: str | None, time: str) -> Timeline:
    codes, units = (
        (np.zeros(len(table), dtype=int), [None]) if unit is None else table.labels(unit, "unit")
    )
    period, periods, uneven = _periods(table, time, lone=unit is None)
    key = codes * len(periods) + period
    twice = np.flatnonzero(pd.Series(key).duplicated())
    if len(twice):
        pairs = [
            periods[period[i]] if unit is None else (units[codes[i]], periods[period[i]])
            for i in twice
        ]
        raise DataError(
            f"Some rows have a duplicated {'time' if unit is None else 'unit and time'}: "
            f"{listing(dict.fromkeys(pairs))}. Keep one row for each."
        )
    return Timeline(codes, units, period, periods, uneven)


def _periods(table: Table, time: str, lone: bool) -> tuple[Ints, list[Any], bool]:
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


def stretches(order: Ints, before: Ints, starts: Ints, lags: int, length: int) -> Ints:
    """From each start: its `lags` earlier rows, or -1 for those that do not exist, then
    `length`."""
    steps = np.arange(-lags, length)
    return np.where(-steps <= before[starts, None], order[(starts[:, None] + steps).clip(0)], -1)


def start_dates(starts: Ints, needed: Sequence[Floats]) -> Ints | None:
    """The starts, numbered from 0, if each of the `needed` matrices still varies in full within
    them; else None.

    Trajectories are compared only with those that start on their date. Otherwise a season, a trend
    or a ramp-up that moves both treatment and outcome passes for an effect.
    """
    distinct, dates = np.unique(starts, return_inverse=True)
    if not 1 < len(distinct) <= _MOST_DATES * len(dates):
        return None
    return None if any(_decided(values, dates) for values in needed) else dates


def _decided(values: Floats, dates: Ints) -> bool:
    return bool(
        independent_columns(centred(values, dates)).sum() < independent_columns(values).sum()
    )
