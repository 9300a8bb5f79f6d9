"""Each place's range of dates, and the steps into which it is cut."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table, refuse_other_order, same_length
from surrokit.core.inputs.times import as_dates
from surrokit.core.runtime.errors import DataError, missing_column
from surrokit.core.types import Ints

When: TypeAlias = str | int | datetime.date | np.datetime64 | pd.Series | None
Every: TypeAlias = str | datetime.timedelta | np.timedelta64 | pd.DateOffset | None

_DAYS = {"d": 1, "day": 1, "w": 7, "week": 7}
_MONTHS = {"m": 1, "ms": 1, "me": 1, "mo": 1, "month": 1, "q": 3, "qs": 3, "qe": 3, "quarter": 3}
_MONTHS |= {"y": 12, "ys": 12, "ye": 12, "year": 12}


def steps_of(
    table: Table, times: pd.Index, every: Every, start: When, end: When, long: bool = False
) -> tuple[Ints, np.ndarray]:
    """For each place and date its step, or -1 outside the place's range; and for each place and
    step its first day, or NaT. In a `long` table, the places' steps need not line up."""
    if not isinstance(times, pd.DatetimeIndex):
        if long or start is not None or end is not None or every not in (None, "date"):
            raise DataError(
                "start, end, every and long need dates, and this imagery has none. Give them with "
                "sk.images.cube(..., dates=...)."
            )
        steps = np.arange(len(times)) * (every == "date")
        undated = np.full((len(table), steps[-1] + 1), None, "M8[D]")
        return np.broadcast_to(steps, (len(table), len(times))), undated
    days = _days(times.tz_localize(None))
    months, length = (0, 0) if every in (None, "date") else _length(every)
    first = _days(_read_dates(table, start, "start", times.min()))
    last = _days(_read_dates(table, end, "end", times.max()))
    if start is None and months:  # calendar months, quarters or years
        month = first.astype("M8[M]")
        first = (month - month.astype(int) % np.gcd(months, 12)).astype("M8[D]")
    if (backwards := last < first).any() and start is not None and end is not None:
        raise DataError(f"end comes before start in {table.where(backwards)}. Swap them.")
    # Many places share a range, so the work is done once for each.
    ranges, span = np.unique(np.c_[first, last].astype(int), axis=0, return_inverse=True)
    first, last = ranges.T.astype("M8[D]")[:, :, None]
    inside = (days >= first) & (days <= last)
    if not inside.any():
        raise DataError(
            f"No image falls between start and end. The imagery runs from {times.min():%Y-%m-%d} "
            f"to {times.max():%Y-%m-%d}."
        )
    if every == "date":
        order = np.argsort(times, kind="stable")
        steps = (np.cumsum(inside[:, order], axis=1) - 1)[:, np.argsort(order)]
        if not long and np.ptp(inside.sum(axis=1)[inside.any(axis=1)]):
            since = (days - np.maximum(first, days.min())).astype(int)
            by_step = pd.Series(since[inside]).groupby(steps[inside])
            apart = (by_step.max() - by_step.min()).max()
            if apart >= np.median(np.diff(np.unique(days)).astype(int)):
                raise DataError(
                    f"With every='date', one column would hold images up to {apart} days apart in "
                    "the places' own ranges. Pass a length of time, such as every='month'."
                )
        starts = np.full((len(steps), steps.max() + 1), None, "M8[s]")
        row, image = np.nonzero(inside)
        starts[row, steps[inside]] = times.tz_localize(None).to_numpy()[image]
    elif every is None:
        steps, starts = np.zeros(inside.shape, int), first
    else:
        # From one 1 September to the next is twelve months, not twelve and a day.
        spare = (months or length > 1) and end is not None
        final = _count_steps(first, np.maximum(last - int(spare), first), months, length)
        steps = np.minimum(_count_steps(first, days, months, length), final)
        k = np.arange(final.max() + 1)
        starts = _due(first, first.astype("M8[M]") + k * months) + k * length
        starts[k > final] = None
    return np.where(inside, steps, -1).astype(np.int32)[span], starts[span]


def _days(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy().astype("M8[D]")


def _length(every: Every) -> tuple[int, int]:
    """A step's length: in months, or else in days."""
    every = pd.Timedelta(every) if isinstance(every, np.timedelta64) else every
    if isinstance(every, pd.offsets.BaseOffset):
        parts = [f"{n * every.n} {unit}" for unit, n in every.kwds.items()]
        every = " ".join(parts) if type(every) is pd.DateOffset else every.freqstr.split("-")[0]
    if isinstance(every, datetime.timedelta) and every.days and not every.seconds:
        every = f"{every.days}D"
    text = every.strip().lower() if isinstance(every, str) else ""
    if match := re.fullmatch(r"([1-9]\d*)? ?([a-z]+)", text):
        count, unit = int(match[1] or 1), match[2]
        if unit not in _MONTHS:
            unit = unit.replace("daily", "day").removesuffix("s").removesuffix("ly")
        if unit in _DAYS or unit in _MONTHS:
            return count * _MONTHS.get(unit, 0), count * _DAYS.get(unit, 0)
    raise DataError(
        "every must be a length of time, such as '16 days', '2 weeks', 'month' or 'year'; or "
        f"'date', for each of the imagery's dates; got {every!r}."
    )


def _count_steps(first: np.ndarray, days: np.ndarray, months: int, length: int) -> Ints:
    """How many whole steps lie between each first day and each day."""
    if not months:
        return (days - first).astype(int) // length
    start, month = first.astype("M8[M]"), days.astype("M8[M]")
    return ((month - start).astype(int) - (days < _due(first, month))) // months


def _due(first: np.ndarray, month: np.ndarray) -> np.ndarray:
    """The day of `first` in another month. The 31st falls on the last day of a shorter one."""
    return np.minimum(month + (first - first.astype("M8[M]")), (month + 1).astype("M8[D]") - 1)


def _read_dates(table: Table, when: When, role: str, default: pd.Timestamp) -> pd.DatetimeIndex:
    what = role
    if isinstance(when, str) and when in table.names:
        values, what = table.column(when, role), f"Column {when!r} ({role})"
    elif isinstance(when, str) and not re.search(r"\d{4}|\d[-/.]\d", when):
        raise missing_column(when, role, table.names)
    elif np.ndim(when):  # type: ignore[arg-type]
        if isinstance(when, pd.Series):
            refuse_other_order(when.index, table.index, role)
        values = pd.Series(when)
        same_length(len(values), table, role)
    else:
        values = pd.Series([default if when is None else when] * len(table))
    dates = as_dates(values, what, last=role == "end")
    if dates.hasnans:
        raise DataError(
            f"{what} is missing in {table.where(dates.isna())}. Fill in those dates, or leave "
            "those rows out."
        )
    return dates
