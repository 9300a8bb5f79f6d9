"""A long table as a Panel. Gaps are never padded: the user chooses what to do about them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrokit.core.encoding import Encoding
from surrokit.core.errors import DataError, Notes, counted, listing, whole_number
from surrokit.core.folds import Folds, Splitter
from surrokit.core.table import Table
from surrokit.core.types import Floats, Ints, Mask
from surrokit.dynamic.dates import start_dates
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.timeline import Timeline, read_timeline

DROPPING = (
    "drop_incomplete=True keeps the complete units, which assumes that dropping out has nothing to "
    "do with treatments or outcomes"
)


@dataclass(frozen=True)
class Roles:
    unit: str | None
    time: str
    treatments: list[str]
    outcome: str
    covariates: list[str]
    heterogeneity: list[str]
    control: Any
    cluster: str | None = None

    def check(self) -> None:
        if not self.treatments:
            raise DataError("treatments must name at least one column.")
        for role, names in (("covariates", self.covariates), ("heterogeneity", self.heterogeneity)):
            refuse_overlap({"treatments": self.treatments, "outcome": [self.outcome], role: names})


def refuse_overlap(roles: dict[str, list[str]]) -> None:
    seen: dict[Any, str] = {}
    for role, names in roles.items():
        for name in filter(np.isscalar, names):
            if seen.setdefault(name, role) != role:
                raise DataError(
                    f"Column {name!r} is given as both {seen[name]} and {role}. Give it one role; "
                    "earlier rows are controlled for by lags."
                )


def read_columns(
    table: Table, roles: Roles, notes: Notes
) -> tuple[dict[str, Encoding], dict[str, Floats]]:
    roles.check()
    encodings = {
        "treatments": Encoding.of(table, roles.treatments, "treatments", notes, roles.control),
        "covariates": Encoding.of(table, roles.covariates, "covariates", notes),
        "baseline": Encoding.of(table, roles.heterogeneity, "heterogeneity", notes),
        "after": measured(table, [roles.outcome], "outcome"),
    }
    note_references(encodings["treatments"], notes)
    return encodings, {field: encoding.read(table) for field, encoding in encodings.items()}


def measured(table: Table, names: list[str], role: str) -> Encoding:
    """Columns that must be numbers, or yes and no."""
    encoding = Encoding.of(table, names, role, Notes())
    for variable in encoding.variables:
        if variable.levels is not None:
            table.numbers(variable.name, role, needed=False)
            raise DataError(f"Column {variable.name!r} ({role}) must hold numbers, not categories.")
    return encoding


def note_references(treatments: Encoding, notes: Notes) -> None:
    for variable in treatments.variables:
        if variable.levels is not None and len(variable.levels) < 2:
            raise DataError(
                f"The treatment {variable.name!r} does not vary: it is always "
                f"{variable.levels[0]!r}."
            )
        if variable.levels is not None:
            notes.add(
                f"The levels of {variable.name!r} are compared with {variable.levels[0]!r}, which "
                "counts as no treatment. Choose another with control."
            )


def read_panel(
    table: Table,
    roles: Roles,
    lags: int,
    skip: int,
    total: bool,
    drop: bool,
    window: int | None,
    notes: Notes,
) -> Panel:
    """The first `skip` periods serve only as history."""
    timeline = read_timeline(table, roles.unit, roles.time, notes)
    if skip >= len(timeline.periods):
        raise DataError(
            f"baseline_periods={skip} leaves none of the {len(timeline.periods)} periods."
        )
    encodings, values = read_columns(table, roles, notes)
    final_only = not total and _is_final_only(values["after"][:, 0], timeline, roles, window, notes)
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
            f"{table.where(cells[:, column])}, of {timeline.names(units)}. {_choices()}"
        )
    rows = _trajectories(timeline, usable, lags, skip, drop, window, notes)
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
        start_dates(timeline.period[first], given, "windows", notes),
    )


def _choices() -> str:
    return (
        f"Choose: {DROPPING}; or window=k uses every stretch of k consecutive periods, which also "
        "assumes that effects depend on the lag and not on the date."
    )


def _is_final_only(
    outcome: Floats, timeline: Timeline, roles: Roles, window: int | None, notes: Notes
) -> bool:
    """Whether the outcome was measured once, at the end. Its copies on earlier rows must never be
    controlled for, or every effect would come out as a precise zero."""
    known = ~np.isnan(outcome)
    earlier = timeline.period < len(timeline.periods) - 1
    some = np.zeros(len(timeline.units))
    some[timeline.unit[known]] = outcome[known]
    differs = (
        np.bincount(timeline.unit[known], outcome[known] != some[timeline.unit[known]], len(some))
        > 0
    )
    # A few stray units are slips. But an outcome of few values, such as churn, may just be sticky.
    slips = differs.mean() < 0.05 and len(np.unique(some[~differs])) > 10
    repeated = np.bincount(timeline.unit, known).max() > 1 and (slips or not differs.any())
    if not repeated and (known & earlier).any():
        return False
    if window is not None and len(timeline.periods) > 1:
        raise DataError(f"window needs {roles.outcome!r} (outcome) measured in every period.")
    if repeated and differs.sum() > 2:
        notes.warn(
            f"{roles.outcome!r} differs only within {timeline.names(differs)}, so it is taken as "
            "measured once, at the end, and its earlier rows are not controlled for. If it is each "
            "period's own and seldom changes, that biases the effects: add its previous value as a "
            "covariate."
        )
    elif repeated:
        notes.add(
            f"{roles.outcome!r} is the same in all rows of a unit, so it is taken as measured "
            "once, at the end."
            + (f" It differs only within {timeline.names(differs)}." if differs.any() else "")
        )
    return True


def _trajectories(
    timeline: Timeline,
    usable: Mask,
    lags: int,
    skip: int,
    drop: bool,
    window: int | None,
    notes: Notes,
) -> Ints:
    order, before, ahead = timeline.runs(usable)
    length = len(timeline.periods) - skip if window is None else whole_number("window", window, 1)
    starts = np.flatnonzero((before >= skip) & ((before - skip) % length == 0) & (ahead >= length))
    left_out = np.bincount(timeline.unit[order[starts]], minlength=len(timeline.units)) == 0
    if window is None and left_out.any() and not drop:
        raise DataError(
            f"Some of the {length + skip} periods are missing (a gap, a late start or drop-out) "
            f"for {timeline.names(left_out)}. {_choices()}"
        )
    if not len(starts):
        raise DataError(
            f"No unit has {length + skip} complete periods in a row; the most is "
            f"{ahead.max(initial=0)}. Pass a window no longer than that."
        )
    unused = len(usable) - len(starts) * length - int((before < skip).sum())
    if window is not None:
        (notes.warn if unused else notes.add)(
            f"Cut into {counted(len(starts), 'window')} of {length} periods, leaving out "
            f"{counted(unused, 'row')}. This assumes that effects depend on the lag and not on the "
            "date, and that gaps and drop-out have nothing to do with treatments or outcomes."
        )
    elif left_out.any():
        notes.warn(
            f"Left out {timeline.names(left_out)} with incomplete periods. The estimates are "
            "biased if dropping out depends on treatments or outcomes."
        )
    return stretches(order, before, starts, lags, length)


def stretches(order: Ints, before: Ints, starts: Ints, lags: int, length: int) -> Ints:
    """From each start: its `lags` earlier rows, or -1 for those that do not exist, then
    `length`."""
    steps = np.arange(-lags, length)
    return np.where(-steps <= before[starts, None], order[(starts[:, None] + steps).clip(0)], -1)


def per_trajectory(table: Table, name: str, role: str, rows: Ints) -> tuple[Ints, list[Any]]:
    """A column of labels that must not change within a unit."""
    needed = np.zeros(len(table), dtype=bool)
    needed[rows] = True
    codes, labels = table.labels(name, role, needed)
    changes = (codes[rows] != codes[rows[:, :1]]).any(axis=1)
    if changes.any():
        raise DataError(
            f"Column {name!r} ({role}) changes within {counted(changes.sum(), 'unit')}, the first "
            f"starting at row {listing(table.index[rows[changes, 0]][:1])}. Give each unit one "
            "value."
        )
    present, own = np.unique(codes[rows[:, 0]], return_inverse=True)
    return own, [labels[i] for i in present]


def clusters(table: Table, unit: Ints, rows: Ints, cluster: str | None) -> Ints:
    if cluster is not None:
        return per_trajectory(table, cluster, "cluster", rows)[0]
    return np.unique(unit[rows[:, 0]], return_inverse=True)[1]


def read_folds(
    table: Table,
    rows: Ints,
    cluster: Ints,
    content: Floats,
    folds: Any,
    seed: int,
    notes: Notes,
    learners: Any,
) -> Folds:
    """`folds` is a number or a column; 1 or None fits in sample, which only least squares may."""
    splitter = Splitter(cluster, {"units": np.ones(len(cluster), dtype=bool)}, content.T)
    if isinstance(folds, str):
        found = splitter.given(*per_trajectory(table, folds, "folds", rows), seed)
    elif folds is None or whole_number("folds", folds, 1) == 1:
        found = splitter.given(np.zeros_like(cluster), [0], seed)
    else:
        found = splitter.draw(folds, 1, seed, notes)[0]
    if found.count == 1 and any(learner != "ols" for learner in learners.values()):
        raise DataError("One fold means no cross-fitting, which only learner='ols' can do without.")
    return found
