"""A long table as matrices, its trajectories, and what is known before each period's treatment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core import matrices
from surrokit.core.inputs.encoding import Control, Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import period_name
from surrokit.core.runtime.errors import DataError, column_names
from surrokit.core.types import Cluster, Columns, Floats, Ints, Label, Mask
from surrokit.panels.columns import encode, find_cluster, refuse_double_roles
from surrokit.panels.equations import Staying, Within
from surrokit.panels.timeline import Timeline, read_timeline


@dataclass(frozen=True, eq=False)
class Panel:
    """Trajectories of equal length, as arrays.

    `treatments`, `covariates` and `after` hold the rows of the user's table, in any order, and
    `rows` picks from them: a trajectory's `lags` earlier rows (-1 where there is none), then its
    periods. `after` is what is measured after the treatment, the outcome first.

    A column that is missing for every trajectory at some place is left out of the history there.
    """

    rows: Ints  # (trajectories, lags + periods)
    lags: int
    periods: list[Any]
    time: str
    treatments: Floats
    covariates: Floats
    after: Floats
    baseline: Floats  # the heterogeneity variables, one row for each trajectory
    encodings: dict[str, Encoding]  # by the name of the field that they made
    cluster: Ints
    dates: Ints | None = None  # see timeline.start_dates
    units: Ints | None = None  # each trajectory's, if they have fixed effects
    weights: Floats | None = None
    staying: Staying | None = None  # if the weights allow for drop-out
    further: Floats | None = None  # controls that are not lagged, a row for each of the table's

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, values: Floats, t: int) -> Floats:
        """Each trajectory's row of `values` in period t."""
        rows = self.rows[:, self.lags + t]
        if rows[0] >= 0 and (np.diff(rows) == 1).all():
            return values[rows[0] : rows[-1] + 1]
        return values.T.take(rows, axis=1).T  # they are stored by column

    @cached_property
    def within(self) -> Within:
        return Within(self.dates, self.units, self.weights)

    def when(self, t: int) -> str:
        return f" in period {period_name(self.periods[t])}"

    def treatment(self, t: int) -> Floats:
        return self.at(self.treatments, t)

    def outcome(self, t: int) -> Floats:
        return self.at(self.after, t)[:, 0]

    @property
    def outcome_name(self) -> str:
        return self.encodings["after"].names[0]

    @cached_property
    def dummies(self) -> Mask:
        """The covariates that are zero outside one cluster, if most clusters have one. Folds hold
        out whole clusters, so nothing can be learned about these, and they are no controls."""
        clusters, width = matrices.count_clusters(self.cluster), self.covariates.shape[1]
        if 2 * width < clusters:
            return np.zeros(width, dtype=bool)
        seen = matrices.cluster_sums(1.0 * (self.at(self.covariates, 0) != 0), self.cluster) > 0
        lone = seen.sum(axis=0) == 1
        return lone & (2 * seen[:, lone].any(axis=1).sum() >= clusters)

    @cached_property
    def fixed_groups(self) -> Ints | None:
        """The groups that those dummies mark, if each period's treatments vary within them."""
        if not self.dummies.any() or self.units is not None:
            return None
        marks = self.at(self.covariates, 0)[:, self.dummies] != 0
        groups = np.unique(marks.any(axis=1) + marks.argmax(axis=1), return_inverse=True)[1]
        doses = np.hstack([self.treatment(t) for t in range(len(self.periods))])
        varies = matrices.independent_columns(matrices.demean(doses, groups)).all()
        return groups if varies else None

    @cached_property
    def control_columns(self) -> Floats:
        return self.covariates[:, ~self.dummies] if self.dummies.any() else self.covariates

    @property
    def controls(self) -> int:
        """The most controls that any period has, lags included."""
        lagged = (self.rows[:, len(self.periods) - 1 : -1] >= 0).sum(axis=1).max()
        row = self.control_columns.shape[1] + self.treatments.shape[1] + self.after.shape[1]
        further = self.baseline.shape[1] + (0 if self.further is None else self.further.shape[1])
        return int(self.control_columns.shape[1] + further + lagged * row)

    def choices(self) -> dict[str, Any]:
        """For each treatment, its levels as a list, or the (low, high) of nearly all its values."""
        encoding, choices = self.encodings["treatments"], {}
        given = encoding.columns(self.treatments[self.rows[:, self.lags :].ravel()])
        for variable in encoding.variables:
            values = given[variable.name]
            levels = variable.levels or ((0, 1) if np.isin(values, (0, 1)).all() else None)
            usual = list(levels) if levels else tuple(np.quantile(values, [0.01, 0.99]).tolist())
            choices[variable.name] = usual
        return choices

    def history(self, t: int, most: int | None = None) -> Floats:
        """Z_t: the period's covariates, the baseline variables, and `lags` earlier rows, or at
        `most` that many."""
        now = [self.at(self.control_columns, t), self.baseline]
        now += [] if self.further is None else [self.at(self.further, t)]
        row, lags = (self.control_columns, self.treatments, self.after), range(1, self.lags + 1)
        earlier = [np.hstack([self.at(values, t - lag) for values in row]) for lag in lags]
        depth = (self.rows[:, t : t + self.lags] >= 0).sum(axis=1).clip(0, most)
        if not np.ptp(depth):
            return _drop_absent(matrices.join_columns([*now, *earlier[: depth[0]]]))
        # Windows with a longer past get regressions of their own, rather than made-up values.
        blocks = []
        for past in np.unique(depth):
            rows, parts = depth == past, [np.ones((len(self), 1)), *now, *earlier[:past]]
            known = _drop_absent(np.hstack(parts)[rows])
            known[:, 1:] -= known.mean(axis=0)[1:]
            blocks.append(np.zeros((len(self), known.shape[1])))
            blocks[-1][rows] = known
        return np.hstack(blocks)

    def state(self, t: int) -> pd.DataFrame:
        """Z_t under the user's names, for a policy or a blip. An earlier row's column x is x_lag1,
        x_lag2 and so on, and is missing where there is no such row."""
        columns: dict[str, Any] = {self.time: [self.periods[t]] * len(self)}
        columns |= self.encodings["baseline"].columns(self.baseline)
        columns |= self.encodings["covariates"].columns(self.at(self.covariates, t))
        for lag in range(1, self.lags + 1):
            exists = self.rows[:, self.lags + t - lag] >= 0
            for field in ("covariates", "treatments", "after"):
                row = self.at(getattr(self, field), t - lag)
                for name, values in self.encodings[field].columns(row, f"_lag{lag}").items():
                    columns[name] = np.where(exists, values, np.nan)
        return pd.DataFrame(columns)


def _drop_absent(matrix: Floats) -> Floats:
    missing = np.isnan(matrix[0])
    return matrix[:, ~missing] if missing.any() else matrix


def period_terms(doses: Sequence[str], periods: Sequence[Label]) -> tuple[list[str], pd.DataFrame]:
    """Names and labels for each dose in each period. Its lag runs from there to the last one."""
    cells = [(dose, p, len(periods) - 1 - t) for t, p in enumerate(periods) for dose in doses]
    labels = pd.DataFrame(cells, columns=["treatment", "period", "lag"])
    return [f"{dose}[{period_name(p)}]" for dose, p, _ in cells], labels


@dataclass(frozen=True, eq=False)
class LongTable:
    """A table's rows in time, and its columns as matrices under the names of a Panel's fields.
    Both have the rows by period, which keeps a period's together in memory."""

    table: Table
    order: Ints  # each row's place in the table
    time: str
    timeline: Timeline
    encodings: dict[str, Encoding]
    values: dict[str, Floats]

    def table_mask(self, rows: Mask | Ints) -> Mask:
        marked = np.zeros(len(self.order), dtype=bool)
        marked[self.order[rows]] = True
        return marked

    def find_cluster(self, cluster: Cluster, skip: Sequence[str]) -> str | None:
        """The user's column of clusters, or one whose units were treated together."""
        if cluster is not None:
            return None if cluster is False else cluster
        back, line = np.argsort(self.order, kind="stable"), self.timeline
        line = replace(line, unit=line.unit[back], period=line.period[back])
        return find_cluster(self.table, line, self.values["treatments"][back], skip)

    def older_row(self, lags: int) -> Floats:
        """For each row, the treatments and outcome just before its `lags`, or else their means."""
        values = np.hstack([self.values["treatments"], self.values["after"]])
        order, before, _ = self.timeline.runs(~np.isnan(values).any(axis=1))
        at, older = np.flatnonzero(before > lags), np.zeros(values.shape)
        dates = np.unique(self.timeline.period[order[at]], return_inverse=True)[1]
        if len(at):
            shared = dates if 2 * dates.max() < len(at) else 0 * dates
            older[order[at]] = matrices.demean(values[order[at - lags - 1]], shared)
        return older

    def panel(self, rows: Ints, lags: int, periods: list[Label], cluster: Ints) -> Panel:
        values, baseline = self.values, self.values["baseline"][rows[:, lags]]
        columns = values["treatments"], values["covariates"], values["after"], baseline
        return Panel(rows, lags, periods, self.time, *columns, self.encodings, cluster)


def read_long_table(
    table: Table, unit: str | None, time: str, outcome: str, control: Control, **named: Columns
) -> LongTable:
    """Read the `named` treatments, covariates and any heterogeneity. A series has no `unit`."""
    names = {role: column_names(columns, role) for role, columns in named.items()}
    if not (treatments := names.pop("treatments")):
        raise DataError("treatments must name at least one column.")
    timeline = read_timeline(table, unit, time)
    for role, controls in names.items():
        refuse_double_roles({"treatments": treatments, "outcome": [outcome], role: controls})
    encodings = {
        "treatments": encode(table, treatments, "treatments", control),
        "covariates": encode(table, names["covariates"], "covariates"),
        "baseline": encode(table, names.get("heterogeneity", []), "heterogeneity"),
        "after": encode(table, [outcome], "outcome"),
    }
    period = timeline.period.astype(np.min_scalar_type(len(timeline.periods)))
    order = np.argsort(period, kind="stable")
    values = {key: one.read(table, unit is None, order) for key, one in encodings.items()}
    timeline = replace(timeline, unit=timeline.unit[order], period=timeline.period[order])
    return LongTable(table, order, time, timeline, encodings, values)
