"""A large text file as a DuckDB relation, by the rules of the whole-file reader.

DuckDB only cuts lines into cells. What the cells mean is decided by `grid` and `cells`, and a file
that holds anything which they alone can judge is not streamed.
"""

import gzip
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from surrokit.core.inputs.files import cells, grid
from surrokit.core.inputs.labels import NO, YES, yes_no
from surrokit.core.runtime.errors import DataError, missing_column
from surrokit.core.runtime.monitoring import monitor

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

_HEAD_BYTES = 2_000_000
_WHOLE = r"[+-]?\d+"
_DECIMAL = r"[+-]?(\d+[{0}]?\d*|[{0}]\d+)([eE][+-]?\d+)?"


class Untidy(Exception):
    """Why the file cannot be streamed."""


def streamed(
    connection: "DuckDBPyConnection", path: Path, keys: list[str], metrics: list[str]
) -> "DuckDBPyRelation":
    """The columns of labels named in `keys`, and the `metrics` as numbers."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    sample, layout = _head(path, packed)
    for name, role in zip(
        [*keys, *metrics], ["experiment", "arm"] + ["metrics"] * len(metrics), strict=True
    ):
        if name not in layout.names and name not in sample:
            raise missing_column(name, role, sample.columns)
        if layout.names.count(name) != 1:
            raise Untidy(f"its header does not name {name!r} once")
    style = cells.Style(
        cells.shown_decimal(sample), None, None, frozenset(), layout.separator != ";"
    )
    text = connection.read_csv(
        literal(path),
        auto_detect=False,
        header=False,
        skiprows=layout.skipped,
        sep=layout.separator,
        quotechar='"',
        escapechar='"',
        compression="gzip" if packed else "none",
        columns={f"c{j}": "VARCHAR" for j in range(len(layout.names))},
    )
    cell = {name: f"c{layout.names.index(name)}" for name in [*keys, *metrics]}
    rules = {name: _rule(f"trim({cell[name]})", sample[name], style) for name in metrics}
    tests = {f"column {name!r}": (cell[name], test) for name, (test, _) in rules.items()}
    tests["its first column"] = (
        "c0",
        rf"not regexp_full_match(coalesce(trim(c0), ''), '(?i){grid.TOTAL}')",
    )
    groups = ", ".join(cell[name] for name in keys)
    odd = ", ".join(
        f"min(coalesce({c}, '')) filter (({test}) is not true)" for c, test in tests.values()
    )
    found = pd.DataFrame(text.aggregate(f"{groups}, {odd}", groups).fetchall(), dtype=object)
    if not len(found):
        raise Untidy("it has no rows")
    for j, what in enumerate(tests, len(keys)):
        if found[j].notna().any():
            raise Untidy(f"{what} holds {found[j].dropna().iloc[0]!r}")
    chosen = []
    for j, name in enumerate(keys):
        labels = connection.from_df(_labels(found[j], name, style).add_suffix(str(j)))
        text = text.join(labels, f"coalesce({cell[name]}, '') = written{j}")
        chosen.append(f"label{j} as {_quoted(name)}")
    chosen += [f"{number} as {_quoted(name)}" for name, (_, number) in rules.items()]
    return text.project(", ".join(chosen))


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


def _rule(cell: str, sample: pd.Series, style: cells.Style) -> tuple[str, str]:
    """In SQL: whether a cell is plainly a number, and that number."""
    if sample.dtype.kind != "f" and yes_no(sample.unique()) is not None:
        yes, no = (f"lower({cell}) in {tuple(sorted(words))}" for words in (YES, NO))
        return f"{yes} or {no}", f"({yes})::double"
    mark = "." if sample.dtype.kind == "f" else style.decimal
    mark = mark or ("." if style.point_is_usual else None)
    pattern = _DECIMAL.format(mark) if mark else _WHOLE
    number = f"replace({cell}, ',', '.')" if mark == "," else cell
    return f"regexp_full_match({cell}, '{pattern}')", f"{number}::double"


def _labels(found: pd.Series, name: str, style: cells.Style) -> pd.DataFrame:
    written = pd.Series(found.fillna("").unique(), dtype=object, name=name)
    trimmed = written.map(cells.trimmed).astype(object)
    if (odd := trimmed.str.contains('["\r]') | trimmed.str.fullmatch(grid.TOTAL, case=False)).any():
        raise Untidy(f"column {name!r} holds {trimmed[odd].iloc[0]!r}")
    return pd.DataFrame({"written": written, "label": cells.converted(trimmed, style)})
