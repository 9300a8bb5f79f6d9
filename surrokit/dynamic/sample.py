"""A long table as a Panel. Gaps are never padded: the user chooses what to do about them."""

from dataclasses import dataclass

import numpy as np

from surrokit.core.inputs.encoding import Control, Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.arguments import number_within, whole_number
from surrokit.core.runtime.errors import DataError, counted
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.sample.columns import (
    DROPPING,
    clusters,
    measured,
    refuse_overlap,
    treatment_encoding,
)
from surrokit.panels.sample.dates import start_dates
from surrokit.panels.sample.panel import Panel
from surrokit.panels.sample.timeline import Timeline, stretches
from surrokit.panels.sample.variation import check_variation

# For the burn-in of a series, and for the rest of it.
_LEAST_BLOCKS = 10
_CHOICES = (
    f"Choose: {DROPPING}; or window=k uses every stretch of k consecutive periods, which also "
    "assumes that effects depend on the lag and not on the date."
)


@dataclass(frozen=True)
class Roles:
    unit: str | None
    time: str
    treatments: list[str]
    outcome: str
    covariates: list[str]
    heterogeneity: list[str]
    control: Control
    cluster: str | None = None

    def check(self) -> None:
        if not self.treatments:
            raise DataError("treatments must name at least one column.")
        for role, names in (("covariates", self.covariates), ("heterogeneity", self.heterogeneity)):
            refuse_overlap({"treatments": self.treatments, "outcome": [self.outcome], role: names})


@dataclass(frozen=True, eq=False)
class PanelColumns:
    """The table's columns as matrices, by the name of the Panel's field that they go into."""

    encodings: dict[str, Encoding]
    values: dict[str, Floats]

    @property
    def controls(self) -> list[Encoding]:
        return [self.encodings["covariates"], self.encodings["baseline"]]


def read_columns(table: Table, roles: Roles, complete: bool = False) -> PanelColumns:
    roles.check()
    encodings = {
        "treatments": treatment_encoding(table, roles.treatments, roles.control),
        "covariates": Encoding.of(table, roles.covariates, "covariates"),
        "baseline": Encoding.of(table, roles.heterogeneity, "heterogeneity"),
        "after": measured(table, [roles.outcome], "outcome"),
    }
    values = {field: encoding.read(table, complete) for field, encoding in encodings.items()}
    return PanelColumns(encodings, values)


def read_panel(
    table: Table,
    roles: Roles,
    timeline: Timeline,
    columns: PanelColumns,
    lags: int,
    skip: int,
    total: bool,
    final_only: bool,
    drop: bool,
    window: int | None,
) -> tuple[Panel, int]:
    """The first `skip` periods serve only as history. Also returns the number of unused rows."""
    if skip >= len(timeline.periods):
        raise DataError(
            f"baseline_periods={skip} leaves none of the {len(timeline.periods)} periods."
        )
    encodings, values = columns.encodings, columns.values
    last = timeline.period == len(timeline.periods) - 1
    if final_only:
        values["after"][~last] = np.nan
    missing = {
        "treatments": np.isnan(values["treatments"]),
        "covariates": np.isnan(values["covariates"]),
        "after": np.isnan(values["after"]) & (last | (not final_only))[:, None],
    }
    usable = ~np.any([cells.any(axis=1) for cells in missing.values()], axis=0)
    if total and not last.all() and missing["after"][~last].all():
        raise DataError(
            f"{roles.outcome!r} (outcome) is known only in the last period, so it has no total. "
            "Use target='final'."
        )
    if not usable.all() and not drop and window is None:
        field, cells = next((field, cells) for field, cells in missing.items() if cells.any())
        column = int(cells.any(axis=0).argmax())
        units = np.bincount(timeline.unit, cells[:, column]) > 0
        raise DataError(
            f"Column {encodings[field].sources[column]!r} ({encodings[field].role}) is missing in "
            f"{table.where(cells[:, column])}, of {timeline.names(units)}. {_CHOICES}"
        )
    rows, unused = _trajectories(timeline, usable, lags, skip, drop, window)
    first = rows[:, lags]
    baseline = values["baseline"][first]
    for name, column in zip(encodings["baseline"].sources, baseline.T, strict=True):
        table.refuse_missing(
            np.isin(np.arange(len(table)), first[np.isnan(column)]), name, "heterogeneity"
        )
    given = [values["treatments"][column] for column in rows[:, lags:].T if window is not None]
    return Panel(
        rows,
        lags,
        timeline.periods[skip:] if window is None else list(range(1, window + 1)),
        roles.time,
        values["treatments"],
        values["covariates"],
        values["after"],
        baseline,
        encodings,
        clusters(table, timeline.unit, rows[:, lags:], roles.cluster),
        start_dates(timeline.period[first], given),
    ), unused


def _trajectories(
    timeline: Timeline,
    usable: Mask,
    lags: int,
    skip: int,
    drop: bool,
    window: int | None,
) -> tuple[Ints, int]:
    order, before, ahead = timeline.runs(usable)
    length = len(timeline.periods) - skip if window is None else whole_number("window", window, 1)
    starts = np.flatnonzero((before >= skip) & ((before - skip) % length == 0) & (ahead >= length))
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
    unused = len(usable) - len(starts) * length - int((before < skip).sum())
    return stretches(order, before, starts, lags, length), unused


def read_blocks(
    timeline: Timeline, columns: PanelColumns, time: str, lags: int, horizon: int, burn_in: float
) -> tuple[Panel, int]:
    """One series as blocks of `horizon` periods, and the number of them in the burn-in."""
    length, values = len(timeline.period), columns.values
    order, before, _ = timeline.runs(np.ones(length, dtype=bool))
    starts = np.arange(length - horizon, lags - 1, -horizon)[::-1]
    training = round(number_within("burn_in", burn_in, 0.05, 0.95) * len(starts))
    if min(training, len(starts) - training) < _LEAST_BLOCKS:
        raise DataError(
            f"The series is too short: {length:,} periods make {counted(len(starts), 'block')} "
            f"of {horizon}, and the burn-in and the rest need {_LEAST_BLOCKS} each. Use a shorter "
            "horizon."
        )
    panel = Panel(
        stretches(order, before, starts, lags, horizon),
        lags,
        list(range(1, horizon + 1)),
        time,
        values["treatments"],
        values["covariates"],
        values["after"],
        np.empty((len(starts), 0)),
        columns.encodings,
        np.arange(len(starts)),
    )
    for t in range(horizon):
        check_variation(
            panel.treatment(t)[training:],
            columns.encodings["treatments"].labels,
            f" at step {t + 1} of the blocks after the burn-in",
            advice="If it stops early, cut the series there or shorten burn_in. If it "
            "follows the calendar, choose a horizon that is out of step with it.",
        )
    return panel, training
