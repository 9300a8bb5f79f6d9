"""Parquet files, folders of them and Delta tables as Arrow data, to be loaded or streamed."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pandas as pd

from surrokit.core.inputs.cells import Doubts
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.core.types import Label

if TYPE_CHECKING:
    from pyarrow import DataType, Schema
    from pyarrow.dataset import Dataset

_DELTA_LOG = "_delta_log"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def read_parquet(path: Path) -> tuple[pd.DataFrame, Doubts]:
    arrow = require("pyarrow", "files")
    pd.io.parquet.get_engine("pyarrow")  # which teaches Arrow pandas' periods and intervals
    from pyarrow import parquet

    doubts, partitions = Doubts(), list[str]()
    try:
        if not path.is_dir():
            table = parquet.ParquetFile(path).read()
        elif root := delta_root(path):
            table = arrow.table(DeltaScan(root, path))
        else:
            source, doubts, partitions = folder_dataset(path)
            table = source.to_table()
        frame = table.to_pandas()
    except DataError:
        raise
    except (arrow.ArrowException, ValueError) as error:
        raise DataError(f"it is damaged, cut short or not Parquet ({error})") from error
    frame = frame.reset_index(drop=not any(n and n not in frame for n in frame.index.names))
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    for name, column in zip(table.column_names, table.columns, strict=True):
        # Beside a null, whole numbers come as floats, which would merge long identifiers.
        has_gaps = column.type in exact and column.null_count and name in frame
        if has_gaps and frame[name].astype(float).abs().max() >= 2**53:
            frame[name] = column.to_pandas(types_mapper=exact.get).array
    frame = frame.astype(dict.fromkeys(partitions, "category")) if partitions else frame
    if geo := json.loads((table.schema.metadata or {}).get(b"geo", "{}")):
        name = geo.get("primary_column")
        crs = geo.get("columns", {}).get(name, {}).get("crs", "EPSG:4326")
        frame.attrs["geoparquet"] = [name, crs]
    return frame.assign(**dict.fromkeys(map(str, doubts))) if doubts else frame, doubts


def delta_root(folder: Path) -> Path | None:
    """The Delta table that this folder is, or is a partition of."""
    folder = folder.resolve()
    return next((p for p in (folder, *folder.parents) if (p / _DELTA_LOG).is_dir()), None)


class DeltaScan:
    """A Delta table's current rows, as an Arrow stream that can be read many times.

    Given no `columns`, it has them all, and the rows come in the same order each time.
    """

    def __init__(self, root: Path, folder: Path, columns: list[str] | None = None) -> None:
        self._columns, self._library = columns, require("deltalake", "files")
        try:
            self._table = self._library.DeltaTable(root)
        except self._library.exceptions.DeltaError as error:
            raise DataError(f"its Delta log cannot be followed ({error}).") from error
        self.names = [field.name for field in self._table.schema().fields]
        parts = folder.resolve().relative_to(root).parts
        keys = _partition_keys(parts)
        if len(keys) < len(parts) or set(keys) - set(self._table.metadata().partition_columns):
            raise DataError(f"it lies inside a Delta table. Pass that folder: {str(root)!r}.")
        self._predicate = " and ".join(
            quote(name) + (" is null" if value is None else " = " + quote(value, "'"))
            for name, value in keys.items()
        )

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        order = None if self._columns else {"datafusion.execution.target_partitions": 1}
        try:
            rows = self._table.scan(self._columns, self._predicate or None, session_config=order)
        except self._library.exceptions.DeltaError as error:
            raise DataError(f"deltalake cannot read this Delta table ({error}).") from error
        return rows.__arrow_c_stream__(requested_schema)


def quote(text: str, mark: str = '"') -> str:
    """A name in SQL, or with the `mark` "'" a value."""
    return mark + text.replace(mark, 2 * mark) + mark


def folder_dataset(folder: Path) -> tuple["Dataset", Doubts, list[str]]:
    """The dataset; the error for each column left out because its types do not mix; and the
    columns that come from the names of folders such as day=3."""
    arrow = require("pyarrow", "files")
    from pyarrow import dataset, fs, parquet

    files = sorted(_list_files(folder := folder.resolve()))
    if not files:
        raise DataError("the folder holds no Parquet file.")
    try:
        schema, doubts = _common_schema([parquet.read_schema(file) for file in files], files)
    except arrow.ArrowException as error:
        raise DataError(f"a file in it is damaged, cut short or not Parquet ({error})") from error
    keys = [_partition_keys(file.relative_to(folder).parts[:-1]) for file in files]
    names = [n for n in dict.fromkeys(n for key in keys for n in key) if n not in schema.names]
    conditions = [dataset.scalar(True)] * len(files)
    for name in names:
        values = arrow.array(_partition_values([key.get(name) for key in keys]))
        schema, field = schema.append(arrow.field(name, values.type)), dataset.field(name)
        conditions = [
            condition & (field == value if value.is_valid else field.is_null())
            for condition, value in zip(conditions, values, strict=True)
        ]
    source = dataset.FileSystemDataset.from_paths(
        list(map(str, files)), schema, dataset.ParquetFileFormat(), fs.LocalFileSystem(), conditions
    )
    return source, doubts, names


def _list_files(folder: Path) -> Iterator[Path]:
    """The Parquet files, but for writers' drafts and records, whose names start with _ or a dot."""
    for place, folders, names in os.walk(folder, followlinks=True):
        here = Path(place)
        if _DELTA_LOG in folders:
            raise DataError(f"it has a Delta table inside it. Pass that folder: {place!r}.")
        if ".hoodie" in folders or any(here.glob("metadata/*.metadata.json")):
            raise DataError(
                "it is an Iceberg or Hudi table, whose files include old versions. Read it with "
                "its own library or with Spark, and pass the frame."
            )
        folders[:] = [n for n in folders if n[0] not in "._" or (n[0] == "_" and "=" in n)]
        files = (here / name for name in names if name[0] not in "._")
        yield from (file for file in files if file.suffix == ".parquet" or is_parquet(file))


def _partition_keys(folders: tuple[str, ...]) -> dict[str, str | None]:
    """The values that the names of folders such as day=3 give."""
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {name: None if text == _NULL_PARTITION else unquote(text) for name, text in pairs}


def _partition_values(texts: list[str | None]) -> list[Label]:
    """The values as whole numbers, unless that would make 007 and 7 one experiment."""
    whole = all(text is None or re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts)
    return [int(text) if whole and text else text for text in texts]


def _common_schema(schemas: list["Schema"], files: list[Path]) -> tuple["Schema", Doubts]:
    """Each column in a type that holds its values from every file."""
    import pyarrow as pa

    seen: dict[str, dict[DataType, str]] = defaultdict(dict)
    for schema, file in zip(schemas, files, strict=True):
        for field in schema:
            seen[field.name].setdefault(field.type, file.name)
    fields, doubts = [], Doubts()
    for name, types in seen.items():
        try:
            fields.append(pa.field(name, _widest_type(list(types))))
        except pa.ArrowException:
            found = listing(f"{kind} in {file}" for kind, file in types.items())
            doubts[name] = DataError(
                f"Column {name!r} has types that do not mix: {found}. Write it in one type."
            )
    metadata = dict(schemas[0].metadata or {})
    if b"pandas" in metadata:  # or pandas would go back to the first file's types
        stated = json.loads(metadata[b"pandas"])
        kept = {name for name, types in seen.items() if len(types) == 1}
        indices = stated["index_columns"]
        stated["index_columns"] = [i for i in indices if isinstance(i, str) and i in kept]
        stated["columns"] = [c for c in stated["columns"] if c.get("field_name") in kept]
        metadata[b"pandas"] = json.dumps(stated).encode()
    return pa.schema(fields, metadata), doubts


def _widest_type(types: list["DataType"]) -> "DataType":
    import pyarrow as pa

    types = [kind for kind in types if not pa.types.is_null(kind)] or types
    if len(types) > 1 and not all(map(pa.types.is_dictionary, types)):
        types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    if len(set(types)) == 1:
        return types[0]
    rest = [kind for kind in types if not (pa.types.is_integer(kind) or pa.types.is_boolean(kind))]
    if rest and all(pa.types.is_floating(kind) or pa.types.is_decimal(kind) for kind in rest):
        return pa.float64()
    if rest and all(kind in (pa.string(), pa.large_string(), pa.string_view()) for kind in rest):
        return pa.large_string()
    if not rest:
        types = [pa.int8() if pa.types.is_boolean(kind) else kind for kind in types]
    schemas = [pa.schema([("column", kind)]) for kind in types]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
