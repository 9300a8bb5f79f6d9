"""Finding the rows that belong together: those of one randomised unit, or of one new test."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from surrokit.core.inputs.engines import to_pandas
from surrokit.core.inputs.labels import is_control
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Label

KEYS = ["experiment", "arm"]
# The first rows rule most columns out. The values in fewer are then followed through the table.
_SCREENED, _FOLLOWED = 10_000, 2000
_LABELS = nw.String, nw.Categorical, nw.Enum, nw.Date, nw.Datetime, nw.Binary


def other_columns(table: Table, used: Collection[object]) -> dict[str, Any]:
    """The columns that have no role, and can be read."""
    found: dict[str, Any] = {}
    for name in (*table.names, *table.index.names):
        with suppress(DataError):
            found |= {} if name in (*used, None) else {name: table.raw(name, "unit").array}
    return found


def as_frame(columns: dict[str, Any], rest: dict[str, Any]) -> tuple[Any, dict[str, str]]:
    """A frame that has the `rest` too, under names of our own; and the user's names for those."""
    others = {f"x{j}": name for j, name in enumerate(rest)}
    columns = columns | {ours: rest[name] for ours, name in others.items()}
    return nw.from_native(pd.DataFrame(columns, copy=False)), others


def find_unit(frame: Any, others: Mapping[str, str]) -> str | None:
    """The column of the largest groups that were assigned as wholes, such as users or stores.

    `frame` is narwhals's, with the `KEYS`, and `others` has the user's names for its other columns.
    """
    schema = frame.collect_schema()
    labels = _LABELS + (nw.Object,) * frame.implementation.is_pandas()
    if not (names := [n for n in others if schema[n].is_numeric() or schema[n] in labels]):
        return None
    head = frame.select(*KEYS, *names).head(_SCREENED)
    head = head.collect() if isinstance(head, nw.LazyFrame) else head
    found = {name: _groups_per_arm(frame, name) for name in names if _may_be_unit(head, name)}
    if (chosen := min(found, key=found.__getitem__, default="")) == "" or np.isinf(found[chosen]):
        return None
    if found[chosen] < threshold("grouped-rows", "fewest"):  # it may only describe the treatment
        raise DataError(
            f"Rows with the same {others[chosen]!r} share their arm, but an arm has few of its "
            "values. Pass what was randomised as unit, or unit=False if each row was."
        )
    issue(caution("grouped-rows", "unit", name=others[chosen]))
    return chosen


def _may_be_unit(head: Any, name: str) -> bool:
    if head.schema[name].is_float() and (head[name].round() != head[name]).sum() > len(head) / 2:
        return False
    with suppress(DataError, TypeError):  # nobody asked for this column, so it may hold anything
        seen = to_pandas(head.select(*KEYS, name)).dropna()
        rows = seen.groupby(["experiment", name], observed=True).size()
        return len(seen.drop_duplicates()) - len(rows) <= (rows > 1).sum() / 4
    return False


def _groups_per_arm(frame: Any, name: str) -> float:
    """How many of the column's groups fill an arm, if they keep to one beyond chance; else inf."""
    bar, some = threshold("grouped-rows"), frame.select(name).head(_FOLLOWED).drop_nulls().unique()
    followed = frame.select(*KEYS, name).join(some, on=name).group_by(*KEYS, name)
    parts = to_pandas(followed.agg(nw.len().alias("rows"))).dropna()
    if not (parts["rows"] > 1).any():
        return np.inf
    sizes = to_pandas(frame.group_by(KEYS).agg(nw.len().alias("size"))).dropna()
    sizes["share"] = sizes["size"] / _totals(sizes, "size", "experiment")
    parts = parts.assign(total=_totals(parts, "rows", "experiment", name)).merge(sizes)
    main = parts.sort_values("rows").drop_duplicates(["experiment", name], keep="last")
    main = main[main["total"] > 1]
    rows, total, size, share = main[["rows", "total", "size", "share"]].to_numpy(float).T
    whole, chance = rows >= bar["whole"] * total, (share ** (rows - 1)).clip(1e-300)
    naming = rows[rows > 0.9 * size].sum() > rows.sum() / 5  # one group in each arm just names it
    naming |= parts["arm"].nunique() < min(sizes["arm"].nunique(), 2)  # only one arm has it
    agree = (~whole).sum() <= (1 - bar["agreement"]) * (1 - chance).sum()
    assigned = agree and not naming and chance[whole].prod() < bar["chance"]
    return size.sum() / total.sum() if assigned else np.inf


def _totals(table: pd.DataFrame, column: str, *keys: str) -> pd.Series:
    return table.groupby([*keys], observed=True)[column].transform("sum")


def find_tests(table: Table, cell: str, control: Label, known: str | None) -> str | None:
    """The column of several tests among new rows: the one `known` from the past tests, or else one
    whose every value has a control, and is named as a test or has treated arms of its own."""
    arm, labels = table.labels(cell, "cell")
    untreated, others = is_control(labels, control)[arm], other_columns(table, [cell])
    for name in sorted(others, key=lambda name: name != known):
        with suppress(TypeError):
            test, values = pd.factorize(others[name])
            if len(values) < 2 or (name != known and 4 * len(values) > len(table)):
                continue
            pairs = np.unique((test * len(labels) + arm)[~untreated])
            own = len(pairs) == len(np.unique(arm[~untreated]))
            own |= bool(re.search(r"(?i)(^|_)(test|exp|experiment)(_?(id|name|key))?$", str(name)))
            if name == known or (own and {*test[untreated]} == {*(pairs // len(labels))}):
                issue(caution("grouped-rows", "tests", name=name))
                return name
    return None
