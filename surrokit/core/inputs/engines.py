"""Tables that stay in their own engine or file, because they may be larger than memory.

A large text file is streamed by DuckDB, which only cuts lines into cells. What the cells mean is
decided as for a small file, and a file that holds anything which SQL cannot judge is loaded whole.
"""

import gzip
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from surrokit.core.inputs import cells, sheets
from surrokit.core.inputs.labels import MISSING, NO, YES, means_missing, yes_no
from surrokit.core.inputs.parquet import DeltaScan, delta_root, folder_dataset, is_parquet, quote
from surrokit.core.inputs.suspects import TAIL, refuse_counted_codes
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import collect
from surrokit.core.runtime.errors import DataError, listing, missing_column
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import LIMITS
from surrokit.core.types import Frame, TableLike

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection as Connection, DuckDBPyRelation as Relation

_STREAMED_BYTES = 100_000_000
# A column with fewer distinct values is counted in one pass.
_FEW_VALUES = 10_000
_NUMBER = r"^[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$"
_HEAD_BYTES = 2_000_000
_WHOLE = r"[+-]?\d+"
_DECIMAL = r"[+-]?(\d+[{0}]?\d*|[{0}]\d+)([eE][+-]?\d+)?"


class _UntidyError(Exception):
    """Why the file cannot be streamed."""


class _Rule(NamedTuple):
    """A metric in SQL."""

    cell: str
    is_plain: str  # whether the cell can be read in only one way
    number: str


@contextmanager
def open_table(data: TableLike, keys: list[str], metrics: list[str]) -> Iterator[Frame | Table]:
    """The data as an engine's frame, or as a Table if it is a file that is loaded whole. `keys`
    names the experiment and the arm."""
    if not isinstance(data, str | os.PathLike):
        with _explain_errors("data"):
            yield data
        return
    path = Path(data).expanduser()
    if not path.exists():
        raise DataError(f"There is no file or folder {str(path)!r}.")
    if path.is_file() and not is_parquet(path):
        size = path.stat().st_size * (5 if path.suffix.lower() == ".gz" else 1)
        # Only plain or gzipped text can be streamed.
        if size < _STREAMED_BYTES or path.suffix.lower() not in (".csv", ".tsv", ".txt", ".gz"):
            yield Table(path)
            return
    roles = dict(zip(keys, ["experiment", "arm"], strict=True)) | dict.fromkeys(metrics, "metrics")
    with require("duckdb", "files").connect() as connection, _explain_errors(repr(str(path))):
        if path.is_dir():
            yield _open_folder(connection, path, roles)
        elif is_parquet(path):
            yield connection.read_parquet(_escape_wildcards(path), hive_partitioning=False)
        else:
            yield _open_text(connection, path, roles)


@contextmanager
def _explain_errors(what: str) -> Iterator[None]:
    """Turn DuckDB's errors into DataErrors. They come late, when it is asked for a result."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, getattr(sys.modules.get("duckdb"), "Error", ())):
            raise
        raise DataError(f"Cannot read {what}: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    return " ".join(str(error).split("\n\n")[0].split())[:400]


def _open_folder(connection: "Connection", path: Path, roles: dict[str, str]) -> Frame:
    try:
        if root := delta_root(path):
            source = DeltaScan(root, path, DeltaScan(root, path).names)
            absent = [name for name in roles if name not in source.names]
            doubts: cells.Doubts = {n: missing_column(n, roles[n], source.names) for n in absent}
        else:
            source, doubts, _ = folder_dataset(path)
    except (OSError, DataError) as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from error
    for name in roles:
        if name in doubts:
            raise doubts[name]
    return connection.from_arrow(source)


def _open_text(connection: "Connection", path: Path, roles: dict[str, str]) -> Frame | Table:
    import duckdb

    try:
        return _stream_text(connection, path, roles)
    except (_UntidyError, duckdb.Error) as error:
        if path.stat().st_size > LIMITS["bytes in a table's file"]:
            raise DataError(
                f"Cannot read {str(path)!r}: it is too large to load, and cannot be streamed, as "
                f"{_reason(error)}. Correct that, or convert the file to Parquet."
            ) from error
    return Table(path)


def to_pandas(frame: nw.DataFrame | nw.LazyFrame) -> pd.DataFrame:
    """The frame as pandas, without needing pyarrow for the way there."""
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    table = Table(eager.to_native(), allow_empty=True)
    return pd.DataFrame({name: table.column(name, name) for name in table.names})


def text_as_numbers(
    frame: nw.DataFrame | nw.LazyFrame, column: nw.Expr, name: str, role: str
) -> nw.Expr:
    """A column of digits, or of yes and no, read as `Table.numbers` reads it."""
    text = column.cast(nw.String).str.strip_chars().str.to_lowercase()
    filled, cell = ~text.is_null() & (text != ""), nw.col("cell")
    cells = frame.filter(filled).select(text.alias("cell"))
    if not len(to_pandas(cells.filter(~cell.is_in([*YES, *NO])).head(1))):
        return nw.when(filled).then(text.is_in([*YES]).cast(nw.Float64))
    odd = to_pandas(cells.filter(~cell.str.contains(_NUMBER)).head(1))["cell"]
    if len(odd):
        raise DataError(
            f"Column {name!r} ({role}) must hold numbers, but has {listing(odd)}. Convert it first."
        )
    return nw.when(filled).then(text)


def refuse_codes_in(frame: nw.DataFrame | nw.LazyFrame, column: str, name: str, role: str) -> None:
    """Refuse codes for missing. Only the counts of the values at either end leave the engine."""
    counted = frame.group_by(column).agg(nw.len().alias("rows"))
    both = to_pandas(counted.sort(column).head(_FEW_VALUES))
    if len(both) == _FEW_VALUES:
        both = pd.concat([both, to_pandas(counted.sort(column, descending=True).head(TAIL))])
    distinct, first = np.unique(both[column].to_numpy(float), return_index=True)
    refuse_counted_codes(distinct, both["rows"].to_numpy(int)[first], name, role)


def _stream_text(connection: "Connection", path: Path, roles: dict[str, str]) -> "Relation":
    """The table, with the metrics as numbers, and the columns that have no role as text."""
    keys = [name for name, role in roles.items() if role != "metrics"]
    metrics = [name for name in roles if name not in keys]
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    sample, layout = _read_head(path, packed)
    for name, role in roles.items():
        if name not in layout.names and name not in sample:
            raise missing_column(name, role, sample.columns)
        if layout.names.count(name) != 1:
            raise _UntidyError(f"its header does not name {name!r} once")
    options = cells.Options(separator=layout.separator).with_decimal_of(sample)
    text = _read_cells(connection, path, packed, layout)
    cell = {name: f"c{layout.names.index(name)}" for name in roles}
    rules = {name: _metric_rule(cell[name], sample[name], options) for name in metrics}
    written = _scan_labels(text, [cell[name] for name in keys], rules)
    # DuckDB would take the file for the smaller side of these joins, and hold all of it in memory.
    connection.execute("set disabled_optimizers = 'join_order,build_side_probe_side'")
    for j, name in enumerate(keys):
        labels = connection.from_df(_parse_labels(written[j], name, options).add_suffix(str(j)))
        text = text.join(labels, f"coalesce({cell[name]}, '') = written{j}")
    chosen = [f"label{j} as {quote(name)}" for j, name in enumerate(keys)]
    chosen += [f"{rule.number} as {quote(name)}" for name, rule in rules.items()]
    others = [n for n in layout.names if n and n not in roles and layout.names.count(n) == 1]
    chosen += [f"nullif(trim(c{layout.names.index(n)}), '') as {quote(n)}" for n in others]
    return text.project(", ".join(chosen))


def _read_cells(
    connection: "Connection", path: Path, packed: bool, layout: sheets.Layout
) -> "Relation":
    """The cells below the header, as text."""
    import duckdb

    def after(lines: int) -> "Relation":
        return connection.read_csv(
            _escape_wildcards(path),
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
                if sheets.column_titles([cell or "" for cell in row]) == layout.names:
                    return after(lines + 1)
    raise _UntidyError("its header cannot be told from the lines above it")


def _scan_labels(text: "Relation", keys: list[str], rules: dict[str, _Rule]) -> pd.DataFrame:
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
        total = f"regexp_full_match(c0, '(?i) *{sheets.TOTAL}')"
        odd["its first column"] = f"case when {total} then c0 end"
    groups, examples = ", ".join(keys), ", ".join(f"min({cell})" for cell in odd.values())
    found = pd.DataFrame(text.aggregate(f"{groups}, {examples}", groups).fetchall(), dtype=object)
    if not len(found):
        raise _UntidyError("it has no rows")
    for j, what in enumerate(odd, len(keys)):
        if found[j].notna().any():
            raise _UntidyError(f"{what} holds {found[j].dropna().iloc[0]!r}")
    return found


def _escape_wildcards(path: Path) -> str:
    """The path as DuckDB takes it, which reads *, ? and [ as wildcards."""
    return "".join(f"[{c}]" if c in "*?[" else c for c in str(path.resolve()))


def _read_head(path: Path, packed: bool) -> tuple[pd.DataFrame, sheets.Layout]:
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            lines = file.read(_HEAD_BYTES)
        lines = lines[: lines.rfind(b"\n") + 1]
        while lines.count(b'"') % 2:  # it ends inside a quoted cell
            lines = lines[: lines.rfind(b"\n", 0, lines.rfind(b'"')) + 1]
        if b"\0" in lines:
            raise _UntidyError("it is not UTF-8")
        with collect(quiet=True):
            return sheets.text_grid(lines.decode("utf-8-sig"), None, None)
    except (UnicodeDecodeError, DataError, OSError, EOFError, zlib.error) as error:
        raise _UntidyError(f"its first lines are not a plain table in UTF-8: {error}") from error


def _metric_rule(cell: str, sample: pd.Series, options: cells.Options) -> _Rule:
    seen = [] if sample.dtype.kind == "f" else [c for c in sample.unique() if not means_missing(c)]
    # After first rows of only 0 and 1, later ones may hold any number.
    if yes_no(seen) and not all(map(cells.looks_numeric, seen)):
        yes, no = (f"lower(trim({cell})) in {tuple(sorted(words))}" for words in (YES, NO))
        return _Rule(cell, f"{yes} or {no}", f"case when {yes} then 1 when {no} then 0 end")
    mark = "." if sample.dtype.kind == "f" else options.decimal
    mark = mark or ("." if options.point_is_usual else None)
    pattern = _DECIMAL.format(mark) if mark else _WHOLE
    number = f"replace({cell}, ',', '.')" if mark == "," else cell
    is_plain = f"regexp_full_match({cell}, ' *{pattern} *')"
    return _Rule(cell, is_plain, f"try_cast({number} as double)")


def _parse_labels(found: pd.Series, name: str, options: cells.Options) -> pd.DataFrame:
    written = pd.Series(found.fillna("").unique(), dtype=object, name=name)
    trimmed = written.map(cells.trim).astype(object)
    odd = trimmed.str.contains('["\r]') | trimmed.str.fullmatch(sheets.TOTAL, case=False)
    if odd.any():
        raise _UntidyError(f"column {name!r} holds {trimmed[odd].iloc[0]!r}")
    labels = cells.parse_column(trimmed, options)
    if isinstance(labels.dtype, pd.StringDtype):  # which DuckDB 1.3 does not know
        labels = labels.astype(object)
    return pd.DataFrame({"written": written, "label": labels})
