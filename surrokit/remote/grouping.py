"""What a table shows of its layout once a design is named: labels from elsewhere, a panel, and
groups that share a regressor, a signal or their labelling."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.checks import FEW_CLUSTERS
from surrokit.core.clusters import choose_cluster, column_codes, names_a_place
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import count_clusters, nests
from surrokit.core.runtime.cautions import caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Ints, Mask
from surrokit.remote.measuring import Measurement
from surrokit.remote.regression import Formula, cross_codes

_TIMES = re.compile("year|quarter|month|period|wave|round", re.IGNORECASE)
_SCREENED, _LEAST_GROUPS = 20_000, threshold("shared-signals", "groups")


def regroup(measured: Measurement, assigned: Sequence[str], formula: Formula | None) -> Measurement:
    """The measurement as the design's fixed effects and its `assigned` columns show it."""
    table, roles, study, unit = measured.table, measured.roles, measured.study, measured.roles.unit
    inside = everyone = measured.in_table(study.experimental) > 0
    for name in assigned if formula and roles.experimental is None else ():
        gaps = inside & table.column(name, "formula").isna().to_numpy()
        if gaps.any() and study.is_labelled[gaps[study.used]].all():
            issue(caution("stand-in", "elsewhere", count=gaps.sum(), name=name))
            inside = inside & ~gaps
    effects = [name for names in formula.fixed_effects for name in names] if formula else []
    codes = {name: table.labels(name, "fixed effect", False)[0] + 1 for name in effects}
    times = [name for name in (*effects, *table.names) if _TIMES.fullmatch(str(name))]
    time = roles.time or [*times, *sorted(codes, key=lambda n: codes[n].max())[:-1], None][0]
    period = column_codes(table, time, np.arange(len(table))) + 1 if time else 0 * inside
    for name, code in codes.items() if time and roles.clusters is not False else ():
        fits = not unit and (not roles.cluster or nests(code[study.used], study.cluster))
        if fits and cross_codes([code[inside], period[inside]]).max() + 1 == inside.sum():
            issue(caution("stand-in", "panel", unit=(unit := name), time=time))
            roles = replace(roles, cluster=roles.cluster or unit)
            if (code * period)[study.used].all():  # labels from elsewhere may have neither
                roles = replace(roles, unit=unit, time=time)
    units, found = None if unit is None else table.labels(unit, "unit", False)[0] + 1, []
    # Unrounded values repeat only if they were copied, as a village's dose or score is to its rows.
    given = measured.settings.sources[0].rsv
    given = [given] if isinstance(given, str) else given[:1] if isinstance(given, list) else []
    marks = {n for n in (*assigned, *given) if isinstance(n, str) and _is_unrounded(table, n)}

    def search(what: str, values: Any, rows: Mask, asks: bool = False, wide: bool = False) -> None:
        """Look in places and fixed effects, or if `wide` anywhere. It `asks` about few groups."""
        skip = {n for n in table.names if not (wide or names_a_place(n) or n in codes)}
        skip |= {*measured.skip, *assigned, unit} - marks
        with suppress(*[DataError] * (not asks)), collect(quiet=True) as said:
            if name := choose_cluster(table, None, values, rows, units, skip, what):
                count = column_codes(table, name, np.flatnonzero(inside)).max()
                found.append((name == time, count, name, said))

    if roles.clusters is None:
        is_first = True
        for name in assigned:
            path = values = table.column(name, "formula").factorize()[0] + 1
            if units is not None:  # a unit's mean stands for its path
                path = 1 + pd.Series(values).groupby(units).transform("mean").factorize()[0]
            spread = pd.Series(values[inside]).groupby(period[inside]).std(ddof=0)
            asks, is_first = is_first and spread.any(), is_first and not spread.any()
            what = f"the {'value' if nests(path, values) else 'path'} of {name!r}"
            search(what, path, inside & (path > 0), asks, True)
            if len(spread) > 1:
                search(f"{name!r} at one time", values, inside & (period == spread.idxmax()), asks)
        if roles.chances:
            search("being labelled", measured.in_table(measured.is_surveyed), inside)
        if (groups := shared_signal(measured)) is not None:
            search("the signal", measured.in_table(groups), inside & (period == period[inside][0]))
    if found:  # the coarsest, but time only if there is no other
        *_, name, said = min(found, key=lambda one: one[:2])
        issue(said)
        roles = replace(roles, cluster=name)
    if roles is measured.roles and inside is everyone:
        return measured
    return Measurement(table, roles, measured.settings, measured.signals, everyone & ~inside)


def _is_unrounded(table: Table, name: str) -> bool:
    if name not in table.names or (column := table.column(name, "formula")).dtype.kind != "f":
        return False
    values = column.iloc[:_SCREENED].dropna().unique()
    return len(values) >= FEW_CLUSTERS and np.mean(np.abs(values - values.round(3)) > 1e-6) > 0.9


def shared_signal(measured: Measurement) -> Ints | None:
    """The clusters or places whose rows have one signal at a time, as a village's households do."""
    x, table, rows = measured.signal.features, measured.table, np.flatnonzero(measured.study.used)
    if x is None or len(np.unique(x[:_SCREENED, 0])) > 0.998 * len(x[:_SCREENED]):
        return None
    signal = cross_codes([pd.factorize(column)[0] + 1 for column in x.T[:: x.shape[1] // 8 + 1]])
    places = [column_codes(table, name, rows) for name in table.names if names_a_place(name)]
    for codes in sorted([measured.study.cluster, *places], key=np.max):
        codes = np.where(codes < 0, len(rows) + np.arange(len(rows)), codes)
        codes = cross_codes([codes, 0 * codes if measured.period is None else measured.period])
        if _LEAST_GROUPS <= count_clusters(codes) < len(rows) / 1.1 and nests(codes, signal):
            return codes
    return None
