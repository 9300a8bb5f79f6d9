"""Unit rows to arm summaries, inside whichever engine holds them. Only sums reach Python."""

from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.dtypes import DType

from surrokit.core.inputs.engines import open_table, refuse_codes_in, text_as_numbers, to_pandas
from surrokit.core.inputs.suspects import may_hold_codes
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of
from surrokit.core.runtime.errors import DataError, missing_column
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Cluster, Frame, TableLike
from surrokit.experiments.arms import Arms
from surrokit.experiments.grouping import KEYS, as_frame, find_unit, other_columns

# An eager engine holds every product column at once, so it gets this many numbers at a time.
_NUMBERS_AT_ONCE = 20_000_000
# Beyond this ratio of squared mean to variance, sums of products keep too few digits.
_CANCELLING = 1e6
_Frame: TypeAlias = nw.DataFrame | nw.LazyFrame


def arms_from_units(
    data: TableLike, experiment: str, arm: str, metrics: list[str], unit: Cluster
) -> Arms:
    if len({*map(repr, [experiment, arm, unit, *metrics])}) < len(metrics) + 3:
        raise DataError("experiment, arm, unit and metrics must all be different columns.")
    with open_table(data, [experiment, arm], metrics) as native:
        frame, others = _select_columns(native, experiment, arm, metrics, unit)
        key = find_unit(frame, others) if unit is None else next(iter(others), None)
        frame = frame.drop([name for name in others if name != key])
        names = [f"m{j}" for j in range(len(metrics))]
        head = to_pandas(frame.head(1000))
        if not len(head):
            raise DataError("data has no rows.")
        shift = head[names].replace([np.inf, -np.inf], np.nan).median().fillna(0).to_numpy(float)
        # A Table has looked for codes already. Elsewhere the extremes come with the sums.
        is_table = isinstance(native, pd.DataFrame | Table)
        unseen = {} if is_table else dict(zip(names, metrics, strict=True))
        shifted = frame.with_columns(
            *(nw.col(n).alias(f"{end}{n}") for n in unseen for end in ("min", "max")),
            *(nw.col(n) - float(c) for n, c in zip(names, shift, strict=True)),
        )
        if key is not None:
            shifted = _average_units(shifted, key, others[key], names, [*unseen])
        sums = _sums(shifted, names, [*unseen])
        if sums["rows"].sum() < (1 if key else len(head)) or (
            unseen and not len(to_pandas(frame.head(1)))
        ):
            raise DataError(
                "data is a stream that can be read only once. Read it into a table or a file first."
            )
        arms = _arms(sums, metrics, (experiment, arm))
        for n, metric in unseen.items():
            if may_hold_codes(sums[f"min{n}"].min(), sums[f"max{n}"].max(), "metrics"):
                refuse_codes_in(frame, n, metric, "metrics")
        # An arm in which a metric never varies is common, and needs no second pass if its level
        # is like the other arms' spread.
        typical = np.maximum(arms.variances, np.median(arms.variances, axis=0))
        if (arms.means**2 > _CANCELLING * typical).any():
            centres = shifted.group_by(KEYS).agg(nw.col(n).mean().alias(f"c{n}") for n in names)
            deviations = (nw.col(n) - nw.col(f"c{n}") for n in names)
            centred = shifted.join(centres, on=KEYS).select(*KEYS, *deviations)
            again = _arms(_sums(centred, names, []), metrics, (experiment, arm))
            arms.covariances[:] = again.covariances
        arms.means[:] += shift
        return arms


def _average_units(frame: _Frame, key: str, unit: str, names: list[str], ranged: list[str]) -> Any:
    """A row for each unit of an arm. A metric that is missing in any of its rows is missing."""
    if len(to_pandas(frame.select(key).filter(nw.col(key).is_null()).head(1))):
        raise DataError(
            f"Column {unit!r} (unit) is missing in some rows. Fill it in or leave those out, or "
            "pass unit=False if each row was randomised by itself."
        )
    counts = (nw.col(n).count().alias(f"n{n}") for n in names)
    totals = nw.len().alias("rows"), *counts, nw.col(names).mean(), *_extremes(ranged)
    whole = (nw.when(nw.col(f"n{n}") == nw.col("rows")).then(nw.col(n)).alias(n) for n in names)
    return frame.group_by(*KEYS, key).agg(*totals).with_columns(*whole)


def _extremes(names: list[str]) -> list[nw.Expr]:
    return [end for n in names for end in (nw.col(f"min{n}").min(), nw.col(f"max{n}").max())]


def _select_columns(
    native: Frame | Table, experiment: str, arm: str, metrics: list[str], unit: Cluster
) -> tuple[Any, dict[str, str]]:
    """The columns in use under names of our own, with the metrics as doubles. Also our names for
    the unit's column, or for all that could be it, with the user's."""
    roles = {experiment: "experiment", arm: "arm"} | dict.fromkeys(metrics, "metrics")
    named = [] if unit is None or unit is False else [unit]
    if isinstance(native, pd.DataFrame | Table):
        table = native if isinstance(native, Table) else Table(native)
        keys = {"experiment": experiment, "arm": arm}
        columns = {role: table.column(name, role).array for role, name in keys.items()}
        for j, name in enumerate(metrics):
            columns[f"m{j}"] = table.numbers(name, "metrics")
        rest = {name: table.column(name, "unit").array for name in named}
        return as_frame(columns, other_columns(table, roles) if unit is None else rest)
    frame = nw.from_native(native, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "data must be a pandas, Polars, Arrow, DuckDB, Dask or Spark DataFrame, or the path of "
            f"a Parquet or CSV file; got a {type(native).__name__}."
        )
    schema = frame.collect_schema()
    named = [name for name in schema if name not in roles] if unit is None else named
    others, roles = {f"x{j}": n for j, n in enumerate(named)}, roles | dict.fromkeys(named, "unit")
    for name, role in roles.items():
        if name not in schema:
            raise missing_column(name, role, list(schema))
    # Spark reads a dot in a name as a path into a structure, unless the name is quoted.
    spark = frame.implementation.is_spark_like()
    used = [nw.col("`" + name.replace("`", "``") + "`" if spark else name) for name in roles]
    pairs = zip(metrics, used[2:], strict=False)
    numeric = [_as_numbers(frame, column, name, schema[name]) for name, column in pairs]
    doubles = [column.cast(nw.Float64).alias(f"m{j}") for j, column in enumerate(numeric)]
    labels = zip([*KEYS, *others], used[:2] + used[2 + len(metrics) :], strict=True)
    return frame.select(*(column.alias(ours) for ours, column in labels), *doubles), others


def _as_numbers(frame: _Frame, column: nw.Expr, name: str, kind: DType) -> nw.Expr:
    if kind == nw.Boolean:
        # DuckDB would push a plain cast into its CSV parser, which cannot read True as a number.
        return column & column
    if kind in (nw.String, nw.Categorical, nw.Enum):
        return text_as_numbers(frame, column, name, "metrics")
    if not kind.is_numeric():
        raise DataError(f"Column {name!r} (metrics) must hold numbers; it is {kind}.")
    return column


def _sums(frame: _Frame, names: list[str], ranged: list[str]) -> pd.DataFrame:
    products = {a + b: nw.col(a) * nw.col(b) for a, b in combinations_with_replacement(names, 2)}
    totals = [
        nw.len().alias("rows"),
        *(nw.col(name).count().alias(f"n{name}") for name in names),
        *(nw.col(name).sum() for name in [*names, *products]),
        *_extremes(ranged),
    ]
    pieces = [frame]
    if isinstance(frame, nw.DataFrame):
        size = max(_NUMBERS_AT_ONCE // len(totals), 1)
        pieces = [frame[start : start + size] for start in range(0, len(frame), size)]
    parts = [
        to_pandas(piece.with_columns(**products).group_by(KEYS).agg(totals))
        for piece in progress(pieces, "Summarising arms")
    ]
    return pd.concat(parts, ignore_index=True)


def _arms(sums: pd.DataFrame, metrics: list[str], keys: tuple[str, str]) -> Arms:
    """The arms from their sums. An arm may have a row from each piece of the data."""
    for key, name in zip(KEYS, keys, strict=True):
        if sums[key].isna().any():
            lost = int(sums.loc[sums[key].isna(), "rows"].sum())
            raise DataError(
                f"Column {name!r} ({key}) is missing in {lost:,} rows. Leave those out."
            )
    table, width = Table(sums[KEYS].set_axis(list(keys), axis=1)), len(metrics)
    (experiment, experiments), (arm, labels) = map(table.labels, keys, KEYS)
    pairs, group = combinations_of([experiment, arm])

    def total(name: str) -> np.ndarray:
        return np.bincount(group, sums[name].to_numpy(float, na_value=np.nan))

    count = total("rows")
    means = np.column_stack([total(f"m{j}") for j in range(width)]) / count[:, None]
    covariances = np.empty((len(count), width, width))
    named = [labels[i] for i in pairs[:, 1]]
    arms = Arms(metrics, experiments, pairs[:, 0], named, count, means, covariances, count - 1)
    for j, name in enumerate(metrics):
        bad = (total(f"nm{j}") < count) | ~np.isfinite(means[:, j])
        if bad.any():
            kind = "infinite" if np.isinf(means[bad, j]).any() else "missing"
            raise DataError(
                f"Column {name!r} (metrics) has {kind} values in the arms {arms.names(bad)}. "
                "Fill them in, or leave those rows out."
            )
    for i, j in combinations_with_replacement(range(width), 2):
        spread = (total(f"m{i}m{j}") - count * means[:, i] * means[:, j]) / np.maximum(count - 1, 1)
        covariances[:, i, j] = covariances[:, j, i] = spread.clip(0) if i == j else spread
    return arms
