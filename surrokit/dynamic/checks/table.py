"""Cautions about how the table was read: its outcome, and the rows that were left out."""

import numpy as np

from surrokit.core.runtime.errors import DataError, counted
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Floats
from surrokit.panels.checks import Copies, note_start_dates
from surrokit.panels.sample.panel import Panel
from surrokit.panels.sample.timeline import Timeline

# One or two stray units are surely slips. More may be an outcome that seldom changes.
_SURE_SLIPS = 2


def is_final_only(
    outcome: Floats, timeline: Timeline, name: str, window: int | None, notes: Notes
) -> bool:
    """Whether the outcome was measured once, at the end. Its copies on earlier rows must never be
    controlled for, or every effect would come out as a precise zero."""
    known, copies = ~np.isnan(outcome), Copies.of(outcome, timeline.unit)
    repeated = copies.suspected and np.bincount(timeline.unit, known).max() > 1
    if not repeated and (known & (timeline.period < len(timeline.periods) - 1)).any():
        return False
    if window is not None and len(timeline.periods) > 1:
        raise DataError(f"window needs {name!r} (outcome) measured in every period.")
    if repeated and copies.varies.sum() > _SURE_SLIPS:
        notes.warn(
            "outcome-seldom-changes",
            f"{name!r} differs only within {timeline.names(copies.varies)}, so it is taken as "
            "measured once, at the end, and its earlier rows are not controlled for. If it is each "
            "period's own and seldom changes, that biases the effects: add its previous value as a "
            "covariate.",
        )
    elif repeated:
        slips = f" It differs only within {timeline.names(copies.varies)}."
        notes.add(
            "outcome-copied",
            f"{name!r} is the same in all rows of a unit, so it is taken as measured once, at the "
            f"end.{slips if copies.varies.any() else ''}",
        )
    return True


def note_trajectories(
    panel: Panel, timeline: Timeline, window: int | None, unused: int, notes: Notes
) -> None:
    first = panel.rows[:, panel.lags]
    left_out = np.bincount(timeline.unit[first], minlength=len(timeline.units)) == 0
    if window is not None:
        notes.add(
            "windows",
            f"Cut into {counted(len(panel), 'window')} of {window} periods, leaving out "
            f"{counted(unused, 'row')}. This assumes that effects depend on the lag and not on the "
            "date, and that gaps and drop-out have nothing to do with treatments or outcomes.",
            warn=unused > 0,
        )
    elif left_out.any():
        notes.warn(
            "incomplete-units",
            f"Left out {timeline.names(left_out)} with incomplete periods. The estimates are "
            "biased if dropping out depends on treatments or outcomes.",
        )
    note_start_dates(timeline.period[first], panel.dates, "windows", notes)
