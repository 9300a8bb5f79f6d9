"""A panel's columns by role: treatments, outcomes, clusters, sampling weights and folds."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.checks import check_folds, holds_codes
from surrokit.core.clusters import choose_cluster
from surrokit.core.inputs.encoding import Control, Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Folds, Splitter
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import combinations_of, demean
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, tally, whole_number
from surrokit.core.types import Cluster, Floats, Ints
from surrokit.panels.timeline import Timeline

# Groups that were treated together are sought in this many periods, and columns that change within
# units in this many units.
_PERIODS_COMPARED, _UNITS_SCREENED = 24, 200
_FEWEST_REGIONS = threshold("clustered", "fewest")


def refuse_double_roles(roles: dict[str, list[str]]) -> None:
    seen: dict[Any, str] = {}
    for role, names in roles.items():
        for name in filter(np.isscalar, names):
            if seen.setdefault(name, role) != role:
                raise DataError(
                    f"Column {name!r} is given as both {seen[name]} and {role}. Give it one role. "
                    "Its earlier values are already controlled for by lags."
                )


def encode(table: Table, names: list[str], role: str, control: Control = None) -> Encoding:
    """Encode columns for their role. Outcomes and surrogates must be numbers, or yes and no. A
    categorical treatment is compared with its `control` level."""
    encoding = Encoding.of(table, names, role, control)
    if role in ("covariates", "heterogeneity"):
        numbers = (v.name for v in encoding.variables if v.levels is None and not v.yes_no)
        if not (coded := [name for name in numbers if holds_codes(table, name, role)]):
            return encoding
        issue(caution("codes-as-groups", names=listing(coded), role=role))
        first = {name: table.labels(name, role, needed=False)[1][0] for name in coded}
        return Encoding.of(table, names, role, first)
    for variable in encoding.variables:
        name, levels = variable.name, variable.levels
        if levels is None:
            continue
        if role in ("outcome", "surrogates"):
            table.numbers(name, role, needed=False)
            raise DataError(f"Column {name!r} ({role}) must hold numbers, not categories.")
        elif role == "treatments":
            if len(levels) < 2:
                raise DataError(
                    f"The treatment {name!r} does not vary: it is always {levels[0]!r}."
                )
            issue(caution("control-level", name=name, level=levels[0]))
    return encoding


def trajectory_labels(table: Table, name: str, role: str, rows: Ints) -> tuple[Ints, list[Any]]:
    """Each trajectory's code in a column that must not change within it, and the codes' labels."""
    needed = np.zeros(len(table), dtype=bool)
    needed[rows] = True
    codes, labels = table.labels(name, role, needed)
    changes = (codes[rows] != codes[rows[:, :1]]).any(axis=1)
    if changes.any():
        raise DataError(
            f"Column {name!r} ({role}) changes within {tally(changes.sum(), 'unit')}, the first "
            f"starting at row {listing(table.index[rows[changes, 0]][:1])}. Give each unit one "
            "value."
        )
    present, position = np.unique(codes[rows[:, 0]], return_inverse=True)
    return position, [labels[i] for i in present]


def find_cluster(
    table: Table, timeline: Timeline, treatments: Floats, skip: Collection[str]
) -> str | None:
    """A column whose units share their path of treatments. Rows are in the table's order."""
    dose = treatments @ np.sqrt(np.arange(2, 2 + treatments.shape[1]))
    given, levels = pd.factorize(dose)
    if len(levels) == (known := given >= 0).sum():
        return None
    if len(timeline.periods) == 1:
        return choose_cluster(table, None, given, known, skip=skip)
    unit, period = timeline.unit, np.where(known, timeline.period, -1)
    dates, date = np.unique(period[known], return_inverse=True)
    variation = np.bincount(date, demean(dose[known, None], date)[:, 0] ** 2)
    busiest = dates[np.argsort(-variation, kind="stable")[:_PERIODS_COMPARED]]
    path, rows = np.zeros(len(timeline.units), dtype=int), period == busiest[0]
    for t in busiest:
        then = np.zeros_like(path)
        then[unit[period == t]] = 1 + given[period == t]
        if 2 * (kept := (path >= 0) & (then > 0)).sum() >= rows.sum():
            path = np.where(kept, combinations_of([path + 1, then])[1], -1)
    rows &= path[unit] >= 0
    screened = np.random.default_rng(0).choice(unit[rows], _UNITS_SCREENED)
    some = np.flatnonzero(np.isin(unit, screened))
    some = some[np.lexsort((timeline.period[some], unit[some]))]
    _, firsts, units = np.unique(unit[some], return_index=True, return_inverse=True)
    skip, paths, regions = {*skip}, path[unit[some]], set()
    for name in table.names:
        with suppress(DataError, TypeError):  # nobody asked for this column
            codes = 1 + pd.factorize(table.raw(name, "cluster").array[some])[0]
            if np.bincount(units, codes != codes[firsts][units]).clip(0, 1).mean() > 0.1:
                skip.add(name)
            elif len(combinations_of([codes, paths])[0]) == codes.max() >= _FEWEST_REGIONS:
                regions.add(name)
    found = choose_cluster(table, None, path[unit], rows, skip=skip)
    # Each region may have a path of its own, and so seem only to name an arm. Cohorts of adopters
    # and fixed doses do just that, but their treatments never fall.
    if found is None and regions and (np.diff(dose[some])[np.diff(units) == 0] < 0).any():
        arm, others = 1 * (dose > dose[rows].mean()), {*table.names, *table.index.names} - regions
        return choose_cluster(table, None, arm, rows, skip=skip | others)
    return found


def read_clusters(table: Table, unit: Ints, rows: Ints, cluster: Cluster) -> Ints:
    """Each trajectory's cluster, which by default is its `unit`."""
    if cluster is not None and cluster is not False:
        return trajectory_labels(table, cluster, "cluster", rows)[0]
    return np.unique(unit, return_inverse=True)[1]


def read_weights(table: Table, name: str, rows: Ints, noun: str) -> Floats:
    """Each trajectory's sampling weight. It is read from the first of its `rows`, since a later one
    may have been moved by the treatment."""
    needed = np.zeros(len(table), dtype=bool)
    needed[rows[:, 0]] = True
    column = table.numbers(name, "sample_weight", needed)
    table.refuse_negative_weights(column, needed, name)
    each = np.where(rows < 0, np.nan, column[rows])
    if (np.abs(each - each[:, :1]) > 0).any():
        issue(caution("first-period", "weights", noun=noun, warn=noun == "unit"))
    return each[:, 0]


def read_folds(
    table: Table,
    rows: Ints,
    cluster: Ints,
    content: Floats,
    folds: int | str | None,
    seed: int,
    learners: Mapping[str, Learner],
) -> Folds:
    """Draw a number of folds, or read a column of them. 1 or None fits in sample, which only least
    squares may."""
    splitter = Splitter(cluster, {"units": np.ones(len(cluster), dtype=bool)}, content.T)
    if isinstance(folds, str):
        split = splitter.from_labels(*trajectory_labels(table, folds, "folds", rows), seed)
    elif folds is None or whole_number("folds", folds, 1) == 1:
        split = splitter.from_labels(np.zeros_like(cluster), [0], seed)
    else:
        split = splitter.draw(folds, 1, seed)[0]
    if split.count == 1 and any(learner != "ols" for learner in learners.values()):
        raise DataError(
            "One fold means no cross-fitting, and only learner='ols' is valid without that. Use "
            "two or more folds."
        )
    issue(check_folds(split))
    return split
