"""Which rows make a trajectory: all of a unit's periods, or every window of a few.

Gaps are never padded: the user chooses what to do about them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from surrokit.core.matrices import join_columns
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, tally, whole_number
from surrokit.core.types import Ints, Mask
from surrokit.panels.columns import find_copies, read_clusters, read_weights
from surrokit.panels.dropout import DROPPING, Attrition, count_steps
from surrokit.panels.fixed_effects import fixed_effect_units
from surrokit.panels.panel import LongTable, Panel
from surrokit.panels.timeline import Timeline, period_parts, start_dates

_CHOICES = (
    f"{DROPPING} Or pass window=k to use every stretch of k consecutive periods. That makes the "
    "same assumption, and also assumes that effects depend on the lag and not on the date."
)


class Span(NamedTuple):
    """Which rows make a trajectory. The first `skip` periods serve only as history."""

    lags: int
    skip: int
    window: int | None
    drop: bool
    dropout: bool
    fixed_effects: bool
    date_effects: bool


def read_panel(
    long: LongTable, span: Span, cluster: str | None, weight: str | None, total: bool
) -> tuple[Panel, Attrition | None]:
    """The complete trajectories; and if drop-out is to be weighted for, all that began."""
    table, timeline, values = long.table, long.timeline, long.values
    lags, skip, window, count = span.lags, span.skip, span.window, len(timeline.periods)
    final_only = not total and _is_final_only(long, window)
    if skip >= count:
        raise DataError(f"baseline_periods={skip} leaves none of the {count} periods.")
    if span.fixed_effects and window is None:
        raise DataError(
            "fixed_effects compares each unit with itself at other dates, so it needs a window: "
            "window=1 for the effect in the same period, window=k for those up to k - 1 later."
        )
    own = None if final_only else period_parts(values["after"][:, 0], timeline)
    if own is not None:
        issue(caution("running-total", name=long.encodings["after"].names[0]))
        if total:
            values["after"][:, 0] = own
    present = _check_gaps(long, span, total, final_only)
    rows, unused = _find_complete(timeline, np.all(present, axis=0), span)
    reached = np.full(len(rows), 3 * rows.shape[1])
    if span.dropout:
        leavers, steps = _find_leavers(timeline, present, rows, span)
        rows, reached = np.vstack([rows, leavers]), np.r_[reached, steps]
    left_out = np.bincount(timeline.unit[rows[:, lags]], minlength=len(timeline.units)) == 0
    in_table = np.where(rows < 0, -1, long.order[rows])
    noun = "unit" if window is None else "window"
    kept, weights = read_weights(table, weight, in_table, lags, noun)
    rows, reached = rows[kept], reached[kept]
    complete, first = reached == 3 * rows.shape[1], rows[:, lags]
    if not complete.any():
        raise DataError(f"Column {weight!r} (sample_weight) is zero for every complete unit.")
    for name, column in zip(long.encodings["baseline"].sources, values["baseline"].T, strict=True):
        table.refuse_missing(long.table_mask(first[np.isnan(column[first])]), name, "heterogeneity")
    labelled = long.order[np.where(complete[:, None], rows[:, lags:], first[:, None])]
    groups, attrition = read_clusters(table, timeline.unit[first], labelled, cluster), None
    if span.dropout:
        before = join_columns([values["covariates"], values["baseline"]])
        parts, starts = [before, values["treatments"], values["after"]], timeline.period[first]
        attrition = Attrition(rows, parts, reached, lags + 1, starts, groups, weights)
        rows, first = rows[complete], first[complete]
        groups = np.unique(groups[complete], return_inverse=True)[1]
    periods = timeline.periods[skip:] if window is None else list(range(1, window + 1))
    static, units = window == 1 and not lags, None
    if span.fixed_effects:
        units = fixed_effect_units(timeline.unit[first], len(periods), static)
    issue(_check_left_out(timeline, span, len(rows), unused, left_out))
    given = [values["treatments"][column] for column in rows[:, lags:].T if window is not None]
    dates = None
    if span.date_effects:
        clock = timeline.clock[timeline.period[first]]
        dates = start_dates(clock, given, "windows", groups, "pass date_effects=False")
    weights = None if weights is None else weights[complete]
    panel = long.panel(rows, lags, periods, groups)
    issue(_check_heterogeneity(long, rows[:, lags:]))
    # The last parts of a running total are known only with one more of its values.
    further = long.older_row(lags)[:, -1:] if own is not None and lags and not total else None
    return replace(panel, dates=dates, units=units, weights=weights, further=further), attrition


def _check_heterogeneity(long: LongTable, rows: Ints) -> Iterator[Caution]:
    """Check that the heterogeneity variables keep the value of a trajectory's first period."""
    values = long.values["baseline"][rows]
    changes = np.array((np.abs(values - values[:, :1]) > 0).any(axis=(0, 1)))
    for name in dict.fromkeys(compress(long.encodings["baseline"].sources, changes)):
        yield caution("first-period", "heterogeneity", name=name, warn=True)


def _check_gaps(long: LongTable, span: Span, total: bool, final_only: bool) -> list[Mask]:
    """Which rows have their covariates, their treatments, and their outcome if it is needed. A gap
    is refused, unless the user has chosen what to do about it."""
    timeline, encodings, values = long.timeline, long.encodings, long.values
    last = timeline.period == len(timeline.periods) - 1
    if final_only:
        values["after"][~last] = np.nan
    before = {field: values[field] for field in ("treatments", "covariates")}
    missing = {field: np.isnan(x @ np.ones(x.shape[1])) for field, x in before.items()}
    missing["after"] = np.isnan(values["after"][:, 0]) & (last | (not final_only))
    if total and not last.all() and missing["after"][~last].all():
        raise DataError(
            f"{encodings['after'].names[0]!r} (outcome) is known only in the last period, so it "
            "has no total. Use target='final'."
        )
    field = next((field for field, rows in missing.items() if rows.any()), None)
    if field and not (span.drop or span.dropout) and span.window is None:
        cells = np.isnan(values[field]) & missing[field][:, None]
        column = int(cells.any(axis=0).argmax())
        units = np.bincount(timeline.unit, cells[:, column]) > 0
        raise DataError(
            f"Column {encodings[field].sources[column]!r} ({encodings[field].role}) is missing in "
            f"{long.table.where(long.table_mask(cells[:, column]))}, of {timeline.names(units)}. "
            f"{_CHOICES}"
        )
    return [~missing[field] for field in ("covariates", "treatments", "after")]


def _find_leavers(
    timeline: Timeline, present: list[Mask], complete: Ints, span: Span
) -> tuple[Ints, Ints]:
    """The trajectories that began as complete ones did and had time to finish, but did not. Also
    the steps that each took."""
    lags, length = span.lags, complete.shape[1] - span.lags
    order, before, _ = timeline.runs(present[0] & present[1] & present[2])
    following, past = timeline.rows_around(order, 0, 2)[:, 1], np.zeros_like(timeline.unit, int)
    past[following[following >= 0]] = before[following >= 0] + 1
    seen = past[complete[:, lags]]
    began = present[0] & present[1] & (timeline.period + length <= len(timeline.periods))
    began &= (past >= span.skip) & (past <= seen.max())
    began &= np.isin(past.clip(0, lags), seen.clip(0, lags))
    began[complete[:, lags]] = False
    first = np.flatnonzero(began)
    rows, steps = timeline.rows_around(first, lags, length), np.arange(-lags, length)
    rows[-steps > past[first, None]] = -1
    return rows, count_steps([(steps < 0) | (has[rows] & (rows >= 0)) for has in present])


def _find_complete(timeline: Timeline, usable: Mask, span: Span) -> tuple[Ints, int]:
    """The rows of each complete trajectory, with -1 for earlier ones that do not exist. Also the
    number of rows that none uses."""
    lags, skip, drop, window = span.lags, span.skip, span.drop or span.dropout, span.window
    order, before, ahead = timeline.runs(usable)
    length = len(timeline.periods) - skip if window is None else whole_number("window", window, 1)
    starts = np.flatnonzero((before >= skip) & (ahead >= length))
    # A window without its earlier rows is confounded by them. It is left out, unless most units
    # have no other.
    units, full = timeline.unit[order[starts]], before[starts] >= lags
    if window is not None and 2 * len(np.unique(units[full])) > len(np.unique(units)):
        starts = starts[full]
    left_out = np.bincount(timeline.unit[order[starts]], minlength=len(timeline.units)) == 0
    if window is None and left_out.any() and not drop:
        raise DataError(
            f"Some of the {length + skip} periods are missing (a gap, a late start or drop-out) "
            f"for {timeline.names(left_out)}. {_CHOICES}"
        )
    if not len(starts):
        raise DataError(
            f"No unit has {length + skip} complete periods in a row; the most is "
            f"{ahead.max(initial=0)}. Pass a window no longer than that."
        )
    steps = np.arange(-lags, length)
    rows = np.where(-steps <= before[starts, None], order[(starts[:, None] + steps).clip(0)], -1)
    unused = np.ones(len(usable), dtype=bool)
    unused[rows[rows >= 0]] = unused[order[before < skip]] = False
    return rows, int(unused.sum())


def _check_left_out(
    timeline: Timeline, span: Span, used: int, unused: int, units: Mask
) -> Iterator[Caution]:
    """Say how many rows no window uses, or which `units` have no trajectory."""
    if span.window is not None:
        counts = {"windows": tally(used, "window"), "periods": tally(span.window, "period")}
        kind, warn = ("weighted_panel", False) if span.dropout else ("panel", unused > 0)
        yield caution("windows", kind, **counts, rows=tally(unused, "row"), warn=warn)
    elif units.any():
        kind = "late" if span.dropout else "panel"
        yield caution("incomplete-units", kind, what="panel", units=timeline.names(units))


def _is_final_only(long: LongTable, window: int | None) -> bool:
    """Whether the outcome was measured once, at the end. Its copies on earlier rows must never be
    controlled for, or every effect would come out as a precise zero."""
    outcome, timeline = long.values["after"][:, 0], long.timeline
    (name,), known = long.encodings["after"].names, ~np.isnan(outcome)
    is_copied, varies = find_copies(outcome, timeline.unit)
    repeated = is_copied and np.bincount(timeline.unit, known).max() > 1
    if not repeated and (known & (timeline.period < len(timeline.periods) - 1)).any():
        return False
    if window is not None and len(timeline.periods) > 1:
        raise DataError(f"window needs {name!r} (outcome) measured in every period.")
    if repeated and varies.sum() > threshold("outcome-seldom-changes", "slips"):
        issue(caution("outcome-seldom-changes", "panel", name=name, units=timeline.names(varies)))
    elif repeated:
        kind = "slips" if varies.any() else "panel"
        issue(caution("outcome-copied", kind, name=name, units=timeline.names(varies)))
    return True
