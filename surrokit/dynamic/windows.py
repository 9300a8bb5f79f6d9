"""Which rows make a trajectory: all of a unit's periods, or every window of a few.

Gaps are never padded: the user chooses what to do about them.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from surrokit.core.matrices import join_columns
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, whole_number
from surrokit.core.types import Ints, Mask
from surrokit.panels.dropout import DROPPING, Attrition, Reading, check_left_out, count_steps, weigh
from surrokit.panels.fixed_effects import fixed_effect_units
from surrokit.panels.outcomes import OutcomeKind, find_copies, period_parts
from surrokit.panels.panel import LongTable, Panel
from surrokit.panels.timeline import Timeline, start_dates

_CHOICES = (
    f"{DROPPING} Or pass window=k to use every stretch of k consecutive periods. That makes the "
    "same assumption, and also assumes that effects depend on the lag and not on the date."
)


class Span(NamedTuple):
    """Which rows make a trajectory. The first `skip` periods serve only as history."""

    lags: int
    skip: int
    window: int | None
    total: bool
    fixed_effects: bool
    date_effects: bool


def read_panel(long: LongTable, span: Span, how: Reading) -> Panel:
    """The complete trajectories, with their clusters and weights."""
    table, timeline, values = long.table, long.timeline, long.values
    lags, skip, window, count = span.lags, span.skip, span.window, len(timeline.periods)
    (outcome,), final_only = (
        long.encodings["after"].names,
        _is_final_only(long, span, how.outcome_is),
    )
    if skip >= count:
        raise DataError(f"baseline_periods={skip} leaves none of the {count} periods.")
    if span.fixed_effects and window is None:
        raise DataError(
            "fixed_effects compares each unit with itself at other dates, so it needs a window: "
            "window=1 for the effect in the same period, window=k for those up to k - 1 later."
        )
    kind = "once" if final_only else how.outcome_is
    own = period_parts(values["after"][:, 0], timeline, outcome, kind, span.total)
    if own is not None and span.total:
        values["after"][:, 0] = own
    present = _check_gaps(long, how.allows_gaps, final_only)
    rows, history = _find_complete(timeline, np.all(present, axis=0), span, how.allows_gaps)
    reached, before = np.full(len(rows), 3 * rows.shape[1]), values["covariates"]
    if how.dropout:
        leavers, steps = _find_leavers(timeline, present, rows, span)
        rows, reached = np.vstack([rows, leavers]), np.r_[reached, steps]
        before = join_columns([before, values["baseline"]])
    starts, parts = rows[:, lags], [before, values["treatments"], values["after"]]
    for name, column in zip(long.encodings["baseline"].sources, values["baseline"].T, strict=True):
        missing = long.table_mask(starts[np.isnan(column[starts])])
        table.refuse_missing(missing, name, "heterogeneity")
    began = Attrition(rows, parts, reached, timeline.period, lags, lags + 1)
    rows, groups, weights, staying = weigh(table, timeline, began, how, long.order)
    first = rows[:, lags]
    periods = timeline.periods[skip:] if window is None else list(range(1, window + 1))
    static, units = window == 1 and not lags, None
    if span.fixed_effects:
        units = fixed_effect_units(timeline.unit[first], len(periods), static)
    issue(check_left_out(timeline, how, began, rows, history))
    given = [values["treatments"][column] for column in rows[:, lags:].T if window is not None]
    dates = None
    if span.date_effects:
        clock = timeline.clock[timeline.period[first]]
        dates = start_dates(clock, given, "windows", groups, "pass date_effects=False")
    panel = long.panel(rows, lags, periods, groups)
    changes = (np.abs(values["baseline"][rows[:, lags:]] - panel.baseline[:, None]) > 0).any((0, 1))
    for name in compress(long.encodings["baseline"].sources, np.array(changes)):
        issue(caution("first-period", "heterogeneity", name=name, warn=True))
    # The last parts of a running total are known only with one more of its values.
    further = long.older_row(lags)[:, -1:] if own is not None and lags and not span.total else None
    panel = replace(panel, dates=dates, units=units, further=further)
    return replace(panel, weights=weights, staying=staying)


def _check_gaps(long: LongTable, allowed: bool, final_only: bool) -> list[Mask]:
    """Which rows have their covariates, their treatments, and their outcome if it is needed. A gap
    is refused, unless the user has chosen what to do about it."""
    timeline, encodings, values = long.timeline, long.encodings, long.values
    last = timeline.period == len(timeline.periods) - 1
    if final_only:
        values["after"][~last] = np.nan
    before = {field: values[field] for field in ("treatments", "covariates")}
    missing = {field: np.isnan(x @ np.ones(x.shape[1])) for field, x in before.items()}
    missing["after"] = np.isnan(values["after"][:, 0]) & (last | (not final_only))
    field = next((field for field, rows in missing.items() if rows.any()), None)
    if field and not allowed:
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


def _find_complete(timeline: Timeline, usable: Mask, span: Span, drop: bool) -> tuple[Ints, Ints]:
    """The rows of each complete trajectory, with -1 for earlier ones that do not exist. Also the
    rows that serve only as history."""
    lags, skip, window = span.lags, span.skip, span.window
    order, before, ahead = timeline.runs(usable)
    length = len(timeline.periods) - skip if window is None else whole_number("window", window, 1)
    starts = np.flatnonzero((before >= skip) & (ahead >= length))
    # A window without its earlier rows is confounded by them. It is left out, unless most units
    # have no other.
    units, full = timeline.unit[order[starts]], before[starts] >= lags
    if window is not None and 2 * len(np.unique(units[full])) > len(np.unique(units)):
        starts = starts[full]
    left_out = np.bincount(timeline.unit[order[starts]], minlength=len(timeline.units)) == 0
    if left_out.any() and not drop:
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
    return rows, order[before < skip]


def _is_final_only(long: LongTable, span: Span, kind: OutcomeKind | None) -> bool:
    """Whether the outcome was measured once, at the end. Its copies on earlier rows must never be
    controlled for, or every effect would come out as a precise zero."""
    outcome, timeline = long.values["after"][:, 0], long.timeline
    (name,), earlier = long.encodings["after"].names, timeline.period < len(timeline.periods) - 1
    slips = None if kind else find_copies(outcome, timeline.unit, name)
    once = kind == "once" or slips is not None or np.isnan(outcome[earlier]).all()
    if once and earlier.any() and (span.total or span.window is not None):
        raise DataError(
            f"{name!r} (outcome) is known only in the last period, or copied from it, so it has no "
            "total, and a window needs it measured in every period. Use target='final' and no "
            "window. If it is each period's own value, pass outcome_is='own'."
        )
    if slips is not None:
        variant = "slips" if slips.any() else "panel"
        issue(caution("outcome-copied", variant, name=name, units=timeline.names(slips)))
    return bool(once)
