"""A large text file as a DuckDB relation, by the rules of the whole-file reader.

DuckDB only cuts lines into cells. What the cells mean is decided by `grid` and `cells`, and a file
that holds anything which they alone can judge is not streamed.
"""

import gzip
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from surrokit.core.inputs.files import cells, grid
from surrokit.core.inputs.labels import NO, YES, yes_no
from surrokit.core.inputs.missing import MISSING, means_missing
from surrokit.core.runtime.errors import DataError, missing_column
from surrokit.core.runtime.monitoring import monitor

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

_HEAD_BYTES = 2_000_000
_WHOLE = r"[+-]?\d+"
_DECIMAL = r"[+-]?(\d+[{0}]?\d*|[{0}]\d+)([eE][+-]?\d+)?"


class Untidy(Exception):
    """Why the file cannot be streamed."""


class _Rule(NamedTuple):
    """A metric in SQL."""

    cell: str
    is_plain: str  # whether the cell can be read in only one way
    number: str


def streamed(
    connection: "DuckDBPyConnection", path: Path, keys: list[str], metrics: list[str]
) -> "DuckDBPyRelation":
    """The columns of labels named in `keys`, and the `metrics` as numbers."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    sample, layout = _head(path, packed)
    roles = dict(zip(keys, ["experiment", "arm"], strict=True)) | dict.fromkeys(metrics, "metrics")
    for name, role in roles.items():
        if name not in layout.names and name not in sample:
            raise missing_column(name, role, sample.columns)
        if layout.names.count(name) != 1:
            raise Untidy(f"its header does not name {name!r} once")
    style = cells.Style(
        cells.shown_decimal(sample), None, None, frozenset(), layout.separator != ";"
    )
    text = _rows(connection, path, packed, layout)
    cell = {name: f"c{layout.names.index(name)}" for name in roles}
    rules = {name: _rule(cell[name], sample[name], style) for name in metrics}
    written = _surveyed(text, [cell[name] for name in keys], rules)
    # DuckDB would take the file for the smaller side of these joins, and hold all of it in memory.
    connection.execute("set disabled_optimizers = 'join_order,build_side_probe_side'")
    for j, name in enumerate(keys):
        labels = connection.from_df(_labels(written[j], name, style).add_suffix(str(j)))
        text = text.join(labels, f"coalesce({cell[name]}, '') = written{j}")
    chosen = [f"label{j} as {_quoted(name)}" for j, name in enumerate(keys)]
    chosen += [f"{rule.number} as {_quoted(name)}" for name, rule in rules.items()]
    return text.project(", ".join(chosen))


def _rows(
    connection: "DuckDBPyConnection", path: Path, packed: bool, layout: grid.Layout
) -> "DuckDBPyRelation":
    """The cells below the header, as text."""
    import duckdb

    def after(lines: int) -> "DuckDBPyRelation":
        return connection.read_csv(
            literal(path),
            auto_detect=False,
            header=False,
            skiprows=lines,
            sep=layout.separator,
            quotechar='"',
            escapechar='"',
            compression="gzip" if packed else "none",
            columns={f"c{j}": "VARCHAR" for j in range(len(layout.names))},
        )

    if layout.skipped == 1:
        return after(1)
    # Releases of DuckDB differ in whether a title's empty or quoted line ends count as lines.
    for lines in reversed(range(layout.skipped)):
        with suppress(duckdb.Error):
            for row in after(lines).limit(1).fetchall():
                if grid.column_titles([cell or "" for cell in row]) == layout.names:
                    return after(lines + 1)
    raise Untidy("its header cannot be told from the lines above it")


def _surveyed(text: "DuckDBPyRelation", keys: list[str], rules: dict[str, _Rule]) -> pd.DataFrame:
    """The pairs of labels as they are written, from one pass that also vouches for every row."""
    # A row with both its labels is no remark, so a gap in it is refused without loading the file.
    labelled = " and ".join(f"trim({key}) != ''" for key in keys)
    gaps = ", ".join(f"'{spelling}'" for spelling in sorted(MISSING))
    odd = {
        f"column {name!r}": f"case when {plain} then null "
        f"when {labelled} and lower(trim(coalesce({cell}, ''))) in ({gaps}) then null "
        f"else coalesce({cell}, '') end"
        for name, (cell, plain, _) in rules.items()
    }
    if "c0" not in keys:  # whose labels are judged later
        total = f"regexp_full_match(c0, '(?i) *{grid.TOTAL}')"
        odd["its first column"] = f"case when {total} then c0 end"
    groups, examples = ", ".join(keys), ", ".join(f"min({cell})" for cell in odd.values())
    found = pd.DataFrame(text.aggregate(f"{groups}, {examples}", groups).fetchall(), dtype=object)
    if not len(found):
        raise Untidy("it has no rows")
    for j, what in enumerate(odd, len(keys)):
        if found[j].notna().any():
            raise Untidy(f"{what} holds {found[j].dropna().iloc[0]!r}")
    return found


def literal(path: Path) -> str:
    """DuckDB reads these characters as wildcards."""
    return "".join(f"[{c}]" if c in "*?[" else c for c in str(path.resolve()))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _head(path: Path, packed: bool) -> tuple[pd.DataFrame, grid.Layout]:
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            lines = file.read(_HEAD_BYTES)
        lines = lines[: lines.rfind(b"\n") + 1]
        while lines.count(b'"') % 2:  # it ends inside a quoted cell
            lines = lines[: lines.rfind(b"\n", 0, lines.rfind(b'"')) + 1]
        if b"\0" in lines:
            raise Untidy("it is not UTF-8")
        with monitor(warning=lambda _: None):
            return grid.text_grid(lines.decode("utf-8-sig"), None, None)
    except (UnicodeDecodeError, DataError, OSError, EOFError, zlib.error) as error:
        raise Untidy(f"its first lines are not a plain table in UTF-8: {error}") from error


def _rule(cell: str, sample: pd.Series, style: cells.Style) -> _Rule:
    seen = [] if sample.dtype.kind == "f" else [c for c in sample.unique() if not means_missing(c)]
    # After first rows of only 0 and 1, later ones may hold any number.
    if yes_no(seen) and not all(map(cells.looks_numeric, seen)):
        yes, no = (f"lower(trim({cell})) in {tuple(sorted(words))}" for words in (YES, NO))
        return _Rule(cell, f"{yes} or {no}", f"case when {yes} then 1 when {no} then 0 end")
    mark = "." if sample.dtype.kind == "f" else style.decimal
    mark = mark or ("." if style.point_is_usual else None)
    pattern = _DECIMAL.format(mark) if mark else _WHOLE
    number = f"replace({cell}, ',', '.')" if mark == "," else cell
    return _Rule(
        cell, f"regexp_full_match({cell}, ' *{pattern} *')", f"try_cast({number} as double)"
    )


def _labels(found: pd.Series, name: str, style: cells.Style) -> pd.DataFrame:
    written = pd.Series(found.fillna("").unique(), dtype=object, name=name)
    trimmed = written.map(cells.trimmed).astype(object)
    if (odd := trimmed.str.contains('["\r]') | trimmed.str.fullmatch(grid.TOTAL, case=False)).any():
        raise Untidy(f"column {name!r} holds {trimmed[odd].iloc[0]!r}")
    labels = cells.converted(trimmed, style)
    if isinstance(labels.dtype, pd.StringDtype):  # which DuckDB 1.3 does not know
        labels = labels.astype(object)
    return pd.DataFrame({"written": written, "label": labels})
