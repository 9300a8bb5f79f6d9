"""From a user's table and column names to checked arrays."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from typing import Any, cast

import narwhals as nw
import numpy as np
import pandas as pd

from surrokit.core.errors import DataError, counted, listing, suggestion
from surrokit.core.types import Columns, Floats, Ints, Mask

_YES = {"1", "1.0", "true", "t", "yes", "y"}
_NO = {"0", "0.0", "false", "f", "no", "n"}


def column_names(columns: Columns | None, role: str) -> list[str]:
    """One name or several, as a list."""
    if columns is None:
        return []
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [columns]
    names = list(columns)
    if isinstance(columns, pd.Series | pd.DataFrame) or not all(map(np.isscalar, names)):
        raise DataError(f"{role} takes column names; got a {type(columns).__name__} of values.")
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise DataError(f"{role} names {listing(repeated.unique())} twice. Name each column once.")
    return names


def zero_or_one(label: object) -> float | None:
    """1 or 0 for a label that plainly means yes or no, and None for any other."""
    text = str(label).strip().lower()
    return 1.0 if text in _YES else 0.0 if text in _NO else None


def where(rows: Mask, index: pd.Index | None = None) -> str:
    """How many rows and which, for a message."""
    found = np.flatnonzero(rows) if index is None else index[rows]
    return f"{counted(rows.sum(), 'row')} (at {listing(found)})"


def missing_column(name: str, role: str, names: Iterable[Any]) -> DataError:
    hint = suggestion(name, names) or f"It has {listing(names, 12)}."
    return DataError(f"The table has no column {name!r}, given as {role}. {hint}")


class Table:
    """A pandas or Polars frame or an Arrow table, read a column at a time and never changed.

    `role` is everywhere the keyword that named the column, so that messages can point at it.
    """

    def __init__(self, data: Any, role: str = "data", allow_empty: bool = False) -> None:
        # A file's ambiguous column is a mistake only if it is used.
        self._unclear: dict[Any, DataError] = {}
        if isinstance(data, str | os.PathLike):
            from surrokit.files.reading import read_with_doubts

            data, self._unclear = read_with_doubts(data)
        if isinstance(data, pd.DataFrame):
            self._frame: Any = data
            self.index = data.index
        else:
            self._frame = nw.from_native(data, eager_only=True, pass_through=True)
            if not isinstance(self._frame, nw.DataFrame):
                raise DataError(
                    f"{role} must be a pandas or Polars DataFrame, an Arrow table or a file's "
                    f"path; got a {type(data).__name__}."
                )
            self.index = pd.RangeIndex(len(self._frame))
        self.names = pd.Index(self._frame.columns)
        if not len(self) and not allow_empty:
            raise DataError(f"{role} has no rows.")

    def __len__(self) -> int:
        return len(self.index)

    def where(self, rows: Mask) -> str:
        return where(rows, self.index)

    @property
    def geometry(self) -> tuple[str, object] | None:
        """The column of shapes and its CRS, if the frame or its file declares one."""
        if not isinstance(self._frame, pd.DataFrame):
            return None
        typed = [name for name, dtype in self._frame.dtypes.items() if dtype.name == "geometry"]
        if typed:
            active = getattr(type(self._frame), "crs", None) and self._frame.active_geometry_name
            name = active if active in typed else typed[0]
            return cast(str, name), self._frame[name].array.crs
        name, crs = self._frame.attrs.get("geoparquet", (None, None))
        return (name, crs) if name in self.names else None

    def raw(self, name: str, role: str) -> pd.Series:
        if not np.isscalar(name):
            raise DataError(f"{role} takes the name of one column; got a {type(name).__name__}.")
        if name not in self.names and list(self.index.names).count(name) == 1:
            return pd.Series(self.index.get_level_values(name), self.index)
        if name not in self.names:
            raise missing_column(name, role, self.names)
        if name in self._unclear:
            raise self._unclear[name]
        if not isinstance(self.names.get_loc(name), int):
            raise DataError(f"Several columns are named {name!r}, given as {role}. Rename them.")
        if isinstance(self._frame, pd.DataFrame):
            values = self._frame[name]
        else:
            column = self._frame.get_column(name)
            plain = column.dtype.is_numeric() and not column.null_count()
            exact = pd.Int64Dtype() if column.dtype == nw.Int64 else None  # floats would merge ids
            if isinstance(column.dtype, nw.Enum):
                exact = pd.CategoricalDtype(list(column.dtype.categories), ordered=True)
            values = (
                pd.Series(column.to_numpy()) if plain else pd.Series(column.to_list(), dtype=exact)
            )
        return values

    def column(self, name: str, role: str) -> pd.Series:
        """The column as it is, but that blank text counts as missing."""
        values = self.raw(name, role)
        if pd.api.types.is_numeric_dtype(values):
            return values
        if values.dtype.kind == "O" and is_nested(values):
            raise DataError(
                f"Column {name!r} ({role}) holds lists or arrays. Give it one value a row."
            )
        blank = [v for v in values.dropna().unique() if isinstance(v, str) and not v.strip()]
        return values.mask(values.isin(blank)) if blank else values

    def numbers(self, name: str, role: str, needed: Mask | bool = True) -> Floats:
        """Finite numbers, with NaN allowed only outside the `needed` rows."""
        column = self.column(name, role)
        if column.dtype.kind in "mMc":
            raise DataError(f"Column {name!r} ({role}) must hold numbers; it is {column.dtype}.")
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            text = (parsed.isna() & column.notna()).to_numpy()
            if text.any() and None not in map(zero_or_one, column.dropna().unique()):
                parsed = column.astype(object).map(zero_or_one).astype(float)
            elif text.any():
                raise DataError(
                    f"Column {name!r} ({role}) must hold numbers, but has "
                    f"{listing(column[text].unique())} in {self.where(text)}. Convert it first."
                )
            column = parsed
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if np.isinf(values).any():
            raise DataError(
                f"Column {name!r} ({role}) has infinite values in "
                f"{self.where(np.isinf(values))}. Correct them, or leave those rows out."
            )
        if needed is not False:
            self.refuse_missing(np.isnan(values) & needed, name, role)
        return values

    def matrix(self, columns: Columns, role: str, needed: Mask | bool = True) -> Floats:
        names = column_names(columns, role)
        values = np.empty((len(self), len(names)), order="F")
        for j, name in enumerate(names):
            values[:, j] = self.numbers(name, role, needed)
        return values

    def binary(self, name: str, role: str, needed: Mask | bool = True) -> Floats:
        """1 or 0, from numbers, booleans or yes/no text. Other labels are never guessed."""
        codes, labels = self.labels(name, role, needed)
        values = [zero_or_one(label) for label in labels]
        if None not in values:
            return np.array([*values, np.nan])[codes]
        if len(labels) > 2:
            raise DataError(
                f"Column {name!r} ({role}) must have two values (0/1, True/False or yes/no), but "
                f"has {len(labels):,}: {listing(labels)}. Recode it, and leave missing values "
                "empty."
            )
        raise DataError(
            f"Column {name!r} ({role}) holds {listing(labels)}, and surrokit does not guess which "
            f"means 1 (treated, or yes). Recode it as 0/1, True/False or yes/no, for example with "
            f"data[{name!r}].map({{...}})."
        )

    def labels(self, name: str, role: str, needed: Mask | bool = True) -> tuple[Ints, list[Any]]:
        """Codes from 0 (-1 where missing), and the sorted labels that they stand for."""
        column = self.column(name, role)
        codes, labels = factorize(column)
        infinite = [i for i, v in enumerate(labels) if isinstance(v, float) and math.isinf(v)]
        if infinite:
            raise DataError(
                f"Column {name!r} ({role}) has infinite values in "
                f"{self.where(np.isin(codes, infinite))}. Correct them, or leave those rows out."
            )
        self.refuse_missing((codes < 0) & needed, name, role)
        return codes, labels

    def refuse_missing(self, missing: Any, name: str, role: str) -> None:
        if missing.any():
            raise DataError(
                f"Column {name!r} ({role}) is missing in {self.where(missing)}. "
                "Fill in those values, or leave those rows out."
            )


def as_pandas(given: Any) -> Any:
    """A Polars or Arrow frame as pandas, so that its column names count. The rest as it is."""
    if isinstance(given, pd.DataFrame) or not isinstance(
        nw.from_native(given, pass_through=True), nw.DataFrame
    ):
        return given
    table = Table(given, allow_empty=True)
    return pd.DataFrame({name: table.raw(name, name) for name in table.names})


def is_nested(column: pd.Series) -> bool:
    return isinstance(next(iter(column.dropna()), None), list | dict | np.ndarray)


def factorize(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes and sorted labels, with whole numbers as ints whatever dtype held them."""
    if column.dtype.kind == "f":
        # Arrow and masked floats tell NaN from null; here both are missing.
        column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    codes, found = pd.factorize(column, sort=True)
    return codes, found.tolist() if column.dtype.kind in "iu" else list(map(_plain, found))


def combinations_of(codes: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The combinations of these columns of codes that occur, in order, and each row's."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        key = joint * (column.max() + 1) + column
        _, first, joint = np.unique(key, return_index=True, return_inverse=True)
    return np.column_stack([column[first] for column in codes]), joint


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    whole = isinstance(label, float) and label.is_integer()
    return int(label) if whole else label


def is_number(label: object) -> bool:
    return isinstance(label, numbers.Number)


def finite_matrix(
    values: Any, role: str, table: Table, needed: Mask | bool = True, gaps: bool = False
) -> Floats:
    """An array given beside the table, as numbers with one row for each of its rows. They are
    finite in the `needed` rows, but for NaN if `gaps` are allowed. A masked value is a gap."""
    if isinstance(values, pd.Series | pd.DataFrame):
        refuse_other_order(values.index, table.index, role)
    try:
        if isinstance(values, pd.Series | pd.DataFrame) and values.isna().any(axis=None):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if np.ma.is_masked(values):
            values = values.astype(np.result_type(values, np.float32)).filled(np.nan)
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype != np.float32:
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must hold numbers alone ({error}).") from error
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise DataError(f"{role} must have rows and columns; got an array of shape {array.shape}.")
    same_length(len(array), table, role)
    bad = (np.isinf(array) if gaps else ~np.isfinite(array)).any(axis=1) & needed
    if bad.any():
        kind = "infinite" if np.isinf(array[bad]).any() else "missing"
        raise DataError(
            f"{role} has {kind} values in {table.where(bad)}. "
            f"Correct them, or leave those rows out of both the table and {role}."
        )
    return array


def same_length(rows: int, table: Table, role: str) -> None:
    if rows != len(table):
        raise DataError(
            f"{role} has {counted(rows, 'row')} but the table has {len(table):,}. "
            "Give one for each row of the table, in the same order."
        )


def refuse_other_order(index: pd.Index, expected: pd.Index, role: str) -> None:
    if len(index) == len(expected) and not index.equals(expected) and index.isin(expected).all():
        raise DataError(
            f"{role} has the table's index in another order, so it is unclear which rows belong "
            f"together. Pass {role}.loc[data.index] to match by index, or {role}.to_numpy() to "
            "match by position."
        )
