"""Tables that stay in their own engine or file, because they may be larger than memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import narwhals as nw
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.types import TableLike

_STREAMED_BYTES = 100_000_000


@contextmanager
def opened(data: TableLike, keys: list[str], metrics: list[str]) -> Iterator[Any]:
    if not isinstance(data, str | os.PathLike):
        yield data
        return
    path = Path(data).expanduser()
    if not path.exists():
        raise DataError(f"There is no file or folder {str(path)!r}.")
    if path.is_file() and not _is_parquet(path):
        size = path.stat().st_size * (5 if path.suffix.lower() == ".gz" else 1)
        # Only plain or gzipped text can be streamed, and only our own reader copes with untidy
        # files.
        if size < _STREAMED_BYTES or path.suffix.lower() not in (".csv", ".tsv", ".txt", ".gz"):
            yield Table(path)
            return
    duckdb = require("duckdb", "files")
    # DuckDB reads these characters as wildcards.
    literal = "".join(f"[{c}]" if c in "*?[" else c for c in str(path.resolve()))
    try:
        with duckdb.connect() as connection:
            if path.is_dir():
                yield connection.read_parquet(f"{literal}/**/*.parquet", hive_partitioning=True)
            elif _is_parquet(path):
                yield connection.read_parquet(literal)
            else:
                # Labels stay text, or "007" and "7" would be one experiment.
                sniffed = connection.read_csv(literal, header=True)
                guessed = zip(sniffed.columns, map(str, sniffed.types), strict=True)
                # And a metric whose first rows are whole numbers may have fractions later.
                types = {
                    name: "VARCHAR" if name in keys else "DOUBLE"
                    for name, kind in guessed
                    if name in keys or (name in metrics and kind.upper() != "BOOLEAN")
                }
                yield connection.read_csv(literal, header=True, dtype=types)
    except duckdb.Error as error:
        reason = " ".join(str(error).split("\n\n")[0].split())[:400]
        raise DataError(f"Cannot read {str(path)!r}: {reason}") from error


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def collected(frame: nw.DataFrame | nw.LazyFrame) -> pd.DataFrame:
    """As pandas, without needing pyarrow for the way there."""
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    table = Table(eager.to_native(), allow_empty=True)
    return pd.DataFrame({name: table.column(name, name) for name in table.names})
