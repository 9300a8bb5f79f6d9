"""Callaway and Sant'Anna's event study, as weights on the outcome.

Each treated unit's change since the period before its adoption is set against the controls' mean
change between the same two periods. A unit counts wherever it is seen in both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import as_dates
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.timeline import Timeline, read_timeline
from surrokit.remote.linear_design import LinearDesign, leave_out, refuse_many_terms, rows_in_use

Controls: TypeAlias = Literal["never", "not_yet"]


@dataclass(frozen=True, eq=False)
class _Cell:
    """One cohort in one period: the rows of it and its controls, `now` and `before` adoption."""

    since: int
    now: Ints
    before: Ints
    treated: Mask


def event_design(
    table: Table,
    unit: str,
    time: str,
    first_treated: str,
    rows: Mask | None = None,
    weights: Floats | None = None,
    controls: Controls | None = None,
    window: tuple[int, int] | None = None,
) -> LinearDesign:
    """The effect at each time since adoption, and "att", their mean from adoption on.

    `controls` are by default the never treated, if there are any. `window` holds the first and the
    last time to report. The design is clustered by unit, and allows only coarser clusters.
    """
    line, at = read_timeline(table, unit, time), rows_in_use(table, rows, weights)
    start, periods = _adoption(table, line, time, first_treated, at), len(line.periods)
    at = leave_out(table, at, start[line.unit[at]] == 0, "always_treated", repr(first_treated))
    has_never = (start[line.unit[at]] == periods).any()
    if controls is None and not has_never:
        issue(caution("design-changed", "not_yet", name=first_treated))
    controls = controls or ("never" if has_never else "not_yet")
    not_yet = one_of("controls", controls, get_args(Controls)) == "not_yet"
    low, high = _read_window(window, periods)

    def cells() -> Iterator[_Cell]:
        for g in np.unique(start[(start > 0) & (start < periods)]):
            for t in range(max(g + low, 0), min(g + high + 1, periods)):
                untreated = start > (max(t, g - 1) if not_yet else periods - 1)
                used = ((start == g) | untreated) & (grid[t] >= 0) & (grid[g - 1] >= 0)
                treated = start[used] == g
                if t != g - 1 and treated.any() and not treated.all():
                    yield _Cell(t - g, grid[t, used], grid[g - 1, used], treated)

    grid = np.full((periods, len(start)), -1)
    grid[line.period[at], line.unit[at]] = np.arange(len(at))
    weight = np.ones(len(at)) if weights is None else weights[at]
    compared, sizes = np.zeros(len(at), dtype=bool), dict[int, float]()
    for cell in cells():
        compared[cell.now] = compared[cell.before] = True
        sizes[cell.since] = sizes.get(cell.since, 0) + weight[cell.before[cell.treated]].sum()
    since = np.array(sorted(sizes))
    if not (since >= 0).any():
        raise DataError(
            f"No unit is seen both just before the time in {first_treated!r} and after it, beside "
            f"{'an untreated' if not_yet else 'a never treated'} unit. That column must hold each "
            f"unit's first treated time, as in {time!r}, and be empty for the never treated."
            + " Or pass controls='not_yet'."
            * (not not_yet)
        )
    if window is None:
        leave_out(table, at, ~compared, "not_compared")
    at, weight = at[compared], weight[compared]
    grid[:] = -1
    grid[line.period[at], line.unit[at]] = np.arange(len(at))
    refuse_many_terms(len(at), len(since), "Pass a window, such as (-5, 5).")
    column, after = {e: j + 1 for j, e in enumerate(since)}, (since >= 0) / (since >= 0).sum()

    def contrasts() -> Iterator[tuple[_Cell, int, Floats]]:
        for cell in cells():
            own = weight[cell.before]
            balance = np.where(cell.treated, 1, -(own @ cell.treated) / (own @ ~cell.treated))
            yield cell, column[cell.since], own * balance / sizes[cell.since]

    matrix = np.zeros((len(at), len(since) + 1), order="F")
    for cell, j, contrast in contrasts():
        matrix[cell.now, j] += contrast
        matrix[cell.before, j] -= contrast
    matrix[:, 0] = matrix[:, 1:] @ after

    def solve(y: Floats) -> tuple[Floats, Floats]:
        values, influence = y @ matrix, np.zeros_like(matrix)
        for cell, j, contrast in contrasts():
            change = y[cell.now] - y[cell.before]
            trend = np.average(change, weights=contrast * ~cell.treated)
            # Measured from the mean over cohorts, the treated carry the noise of their shares too.
            influence[cell.now, j] += contrast * (change - trend - cell.treated * values[j])
        influence[:, 0] = influence[:, 1:] @ after
        return values, influence

    terms = ("att", *(f"att[{e}]" for e in since))
    labels = pd.DataFrame({"event_time": pd.array([None, *since], dtype="Int64")})
    treated = (line.period[at] >= start[line.unit[at]])[:, None] * 1.0
    return LinearDesign(terms, at, matrix, solve, treated, 1, labels, clusters=(line.unit[at],))


def _read_window(window: tuple[int, int] | None, periods: int) -> tuple[int, int]:
    ends = np.asarray((-periods, periods) if window is None else window)
    if ends.shape != (2,) or ends.dtype.kind != "i" or not ends[0] <= 0 <= ends[1]:
        raise DataError(f"window must be two whole numbers around 0, as (-3, 5); got {window!r}.")
    return ends[0], ends[1]


def _adoption(table: Table, line: Timeline, time: str, name: str, at: Ints) -> Ints:
    """Each unit's first treated period. For the never treated it is the number of periods."""
    codes, given = pd.factorize(table.column(name, "first_treated").array[at])
    given, times = pd.Series(given), pd.Series(line.periods)
    numbers, clock = (pd.to_numeric(v.astype(str), errors="coerce") for v in (given, times))
    zero_is_a_time = clock.min() <= 0 and (numbers == 0).any()
    if zero_is_a_time and (codes >= 0).all() and not np.isinf(numbers).any():
        raise DataError(
            f"Column {name!r} (first_treated) holds 0, which may mean never, but is also within "
            f"the times of {time!r}. Leave it empty for units that are never treated."
        )
    dated = ~np.isinf(numbers) & ((numbers != 0) | zero_is_a_time)
    given, period = given[dated], np.full(len(given) + 1, len(times))
    if given.isin(times).all():
        found = pd.Index(times).get_indexer(given)
    elif clock.notna().all() and numbers[dated].notna().all():
        found = np.searchsorted(clock, numbers[dated])
    else:
        ends = as_dates(times, f"Column {time!r} (time)", last=True)
        if ends.is_month_start.all():  # a year or a month that goes by its first day
            ends += pd.offsets.YearEnd() if ends.is_year_start.all() else pd.offsets.MonthEnd()
        found = ends.searchsorted(as_dates(given, f"Column {name!r} (first_treated)").normalize())
    period[np.flatnonzero(dated)] = found
    start = np.full(len(line.units), len(times))
    start[line.unit[at]] = period[codes]
    if (varies := start[line.unit[at]] != period[codes]).any():
        units = line.names(np.bincount(line.unit[at][varies], minlength=len(start)) > 0)
        raise DataError(
            f"Column {name!r} (first_treated) changes over time in {units}. Give each unit's first "
            f"treated time, such as {listing(line.periods[-1:])}, in every one of its rows."
        )
    return start
