"""From a user's table, its column names and the arrays given beside it, to checked arrays."""

import math
import os
from contextlib import suppress
from typing import Any, cast

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inputs import suspects
from surrokit.core.inputs.cells import Doubts, Options
from surrokit.core.inputs.labels import factorize, mask_blanks, yes_no
from surrokit.core.inputs.reading import read_file
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import cautions_in, inherit
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.types import Columns, Floats, Frame, Ints, Mask, TableLike


def where(rows: Mask, index: pd.Index | None = None) -> str:
    """How many rows and which, for a message."""
    places = np.flatnonzero(rows) if index is None else index[rows]
    return tally(rows.sum(), "row") + errors.private(f" (at {listing(places)})")


class Table:
    """A pandas or Polars frame or an Arrow table, or a file. It is never changed, and each
    column is taken from it once, when first asked for.

    `role` is everywhere the keyword that named the column, so that messages can point at it.
    It also decides which values are suspect, unless the table is not to be `screened`.
    """

    def __init__(
        self, data: TableLike, role: str = "data", allow_empty: bool = False, screened: bool = True
    ) -> None:
        self._screened = screened
        # A file's ambiguous column is a mistake only if it is used.
        self._unclear: Doubts = {}
        self._columns: dict[str, pd.Series] = {}
        self._labels: dict[str, tuple[Ints, list[Any]]] = {}
        self._passed: set[tuple[str, str, int]] = set()  # so that a warning is given once
        if isinstance(data, str | os.PathLike):
            data, self._unclear = read_file(data, Options())
        inherit(cautions_in(data))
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
        if name not in self.names:
            if list(self.index.names).count(name) == 1:
                return pd.Series(self.index.get_level_values(name), self.index)
            raise errors.missing_column(name, role, self.names)
        if name in self._unclear:
            raise self._unclear[name]
        if not isinstance(self.names.get_loc(name), int):
            raise DataError(f"Several columns are named {name!r}, given as {role}. Rename them.")
        if isinstance(self._frame, pd.DataFrame):
            return self._frame[name]
        column = self._frame.get_column(name)
        if column.dtype.is_numeric() and not column.null_count():
            return pd.Series(column.to_numpy())
        # Floats would merge long identifiers.
        exact = {"Int64": pd.Int64Dtype(), "UInt64": pd.UInt64Dtype()}.get(str(column.dtype))
        if isinstance(column.dtype, nw.Enum):
            exact = pd.CategoricalDtype(list(column.dtype.categories), ordered=True)
        return pd.Series(column.to_list(), dtype=exact)

    def column(self, name: str, role: str) -> pd.Series:
        """The column as it is, but that blank text counts as missing."""
        if not np.isscalar(name) or name not in self._columns:
            values = self.raw(name, role)
            is_numeric = pd.api.types.is_numeric_dtype(values)
            if values.dtype.kind == "O" and is_nested(values):
                raise DataError(
                    f"Column {name!r} ({role}) holds lists or arrays. It must have one value in "
                    "each row."
                )
            self._columns[name] = values if is_numeric else mask_blanks(values)
        return self._columns[name]

    def numbers(
        self,
        name: str,
        role: str,
        needed: Mask | bool = True,
        gaps: bool = False,
        copy: bool = True,
    ) -> Floats:
        """Finite numbers, with NaN allowed only outside the `needed` rows, or anywhere if there may
        be `gaps`. A code for "missing" is refused in those rows, or in any if none is needed.
        Without `copy` they may be the user's own array, which must be neither changed nor kept."""
        column = self.column(name, role)
        if column.dtype.kind in "mMc":
            raise DataError(f"Column {name!r} ({role}) must hold numbers; it is {column.dtype}.")
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            text = (parsed.isna() & column.notna()).to_numpy()
            if text.any() and yes_no(column.dropna().unique()) is not None:
                return self.binary(name, role, needed)
            if text.any():
                raise DataError(
                    f"Column {name!r} ({role}) must hold numbers, but has "
                    f"{listing(column[text].unique())} in {self.where(text)}. Convert it first."
                )
            column = parsed
        if isinstance(column.dtype, np.dtype):
            values = column.to_numpy().astype(float, copy=copy)
        else:
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        low, high = values.min(initial=0), values.max(initial=0)
        if math.isnan(low):  # these pass over gaps, but are slower
            low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
        if math.isinf(low) or math.isinf(high):
            raise self._infinite_error(np.isinf(values), name, role)
        if needed is not False and not gaps:
            self.refuse_missing(np.isnan(values) & needed, name, role)
        if self._screened and suspects.may_hold_codes(low, high, role):
            used = values if isinstance(needed, bool) else values[needed]
            suspects.refuse_codes(used, name, role)
        return values

    def matrix(
        self, columns: Columns, role: str, needed: Mask | bool = True, gaps: bool = False
    ) -> Floats:
        names = errors.column_names(columns, role)
        values = np.empty((len(self), len(names)), order="F")
        for j, name in enumerate(names):
            values[:, j] = self.numbers(name, role, needed, gaps, copy=False)
        return values

    def binary(self, name: str, role: str, needed: Mask | bool = True) -> Floats:
        """1 or 0, from numbers, booleans or yes/no text. Other labels are never guessed."""
        codes, labels = self.labels(name, role, needed)
        if (values := yes_no(labels)) is not None:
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
        if name not in self._labels:
            codes, labels = factorize(column)
            if column.dtype.kind not in "iub":
                ends = [i for i, v in enumerate(labels) if isinstance(v, float) and math.isinf(v)]
                if ends:
                    raise self._infinite_error(np.isin(codes, ends), name, role)
            self._labels[name] = codes, labels
        codes, labels = self._labels[name]
        self.refuse_missing((codes < 0) & needed, name, role)
        if self._screened:
            self._screen(name, role, needed)
        return codes, labels

    def _screen(self, name: str, role: str, needed: Mask | bool) -> None:
        stated = self._frame.attrs if isinstance(self._frame, pd.DataFrame) else {}
        hidden = stated.get(suspects.LABELLED_CODES, {}).get(name)
        if not hidden and role not in suspects.GROUPING:
            return
        (codes, labels), dtype = self._labels[name], self.column(name, role).dtype
        # Rows of labelled units need no cluster, but those that have one are grouped by it.
        if not isinstance(needed, bool) and role != "cluster":
            labels = [labels[i] for i in np.unique(codes[needed])]
        if (name, role, len(labels)) in self._passed:
            return
        if hidden:
            suspects.screen_labelled_codes(labels, hidden, name, role)
        if role in suspects.GROUPING:
            if dtype.kind == "f":
                held = np.array(labels, getattr(dtype, "numpy_dtype", dtype))
                suspects.refuse_rounded_identifiers(held, name, role)
            suspects.screen_labels(labels, name, role)
        self._passed.add((name, role, len(labels)))

    def _infinite_error(self, rows: Mask, name: str, role: str) -> DataError:
        return DataError(
            f"Column {name!r} ({role}) has infinite values in {self.where(rows)}. Correct them, or "
            "leave those rows out."
        )

    def refuse_negative_weights(self, weights: Floats, used: Mask, name: str) -> None:
        if (negative := (weights < 0) & used).any():
            raise DataError(
                f"Column {name!r} (sample_weight) is negative in {self.where(negative)}. A weight "
                "is one over the unit's chance of being sampled."
            )

    def refuse_missing(self, missing: Mask, name: str, role: str) -> None:
        if missing.any():
            raise DataError(
                f"Column {name!r} ({role}) is missing in {self.where(missing)}. "
                "Fill in those values, or leave those rows out."
            )


def as_pandas(given: object) -> Any:
    """A Polars or Arrow frame as pandas, so that its column names count; a masked array with NaN
    for its gaps, as pandas has them. The rest as it is."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        return np.ma.filled(given.astype(float if given.dtype.kind in "biuf" else object), np.nan)
    if isinstance(given, pd.DataFrame) or not isinstance(
        nw.from_native(given, pass_through=True), nw.DataFrame
    ):
        return given
    table = Table(cast(Frame, given), allow_empty=True)
    return pd.DataFrame({name: table.raw(name, name) for name in table.names})


def is_nested(column: pd.Series) -> bool:
    return isinstance(next(iter(column.dropna()), None), list | dict | np.ndarray)


def finite_matrix(
    values: ArrayLike | pd.DataFrame,
    role: str,
    table: Table,
    needed: Mask | bool = True,
    gaps: bool = False,
) -> Floats:
    """An array given beside the table, as numbers with one row for each of its rows. They are
    finite in the `needed` rows, but for NaN if `gaps` are allowed. A masked value is a gap."""
    inherit(cautions_in(values))
    names = values.columns if isinstance(values, pd.DataFrame) else None
    if isinstance(values, pd.Series | pd.DataFrame):
        refuse_other_order(values.index, table.index, role)
    try:
        if isinstance(values, pd.Series | pd.DataFrame) and values.isna().any(axis=None):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
            values = np.ma.stack(values)
        if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
            values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype != np.float32:
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must hold only numbers ({error}).") from error
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise DataError(f"{role} must have rows and columns; got an array of shape {array.shape}.")
    same_length(len(array), table, role)
    low, high = np.fmin.reduce(array, initial=0), np.fmax.reduce(array, initial=0)
    if not gaps or np.isinf(low).any() or np.isinf(high).any():
        bad = (np.isinf(array) if gaps else ~np.isfinite(array)).any(axis=1) & needed
        if bad.any():
            kind = "infinite" if np.isinf(array[bad]).any() else "missing"
            raise DataError(
                f"{role} has {kind} values in {table.where(bad)}. "
                f"Correct them, or leave those rows out of both the table and {role}."
            )
    rows = slice(None) if isinstance(needed, bool) else needed
    for j, extremes in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        if suspects.may_hold_codes(*extremes, role):
            name = role if names is None else names[j]
            what = f"column {j} of {role}" if names is None else None
            suspects.refuse_codes(array[:, j][rows], name, role, what)
    return array


def same_length(rows: int, table: Table, role: str) -> None:
    if rows != len(table):
        raise DataError(
            f"{role} has {tally(rows, 'row')} but the table has {len(table):,}. "
            "Give one for each row of the table, in the same order."
        )


def refuse_other_order(index: pd.Index, expected: pd.Index, role: str) -> None:
    if len(index) == len(expected) and not index.equals(expected) and index.isin(expected).all():
        raise DataError(
            f"{role} has the table's index in another order, so it is unclear which rows belong "
            f"together. Pass {role}.loc[data.index] to match by index, or {role}.to_numpy() to "
            "match by position."
        )


def coordinates(
    table: Table,
    longitude: str,
    latitude: str,
    needed: Mask | bool = True,
    mend: str = "convert them to WGS 84",
) -> tuple[Floats, Floats]:
    """Two columns as longitudes and latitudes. `mend` is the advice if they are projected."""
    degrees = []
    ranges = (longitude, "longitude", -180, 360), (latitude, "latitude", -90, 90)
    for name, role, low, high in ranges:
        values = table.numbers(name, role, needed)
        if (wrong := (values < low) | (values > high)).any():
            raise DataError(
                f"Column {name!r} ({role}) must be in degrees from {low} to {high}, but has "
                f"{values[wrong][0]:g} among {table.where(wrong)}. Check that the two "
                f"columns are not swapped. If the coordinates are projected, {mend}."
            )
        degrees.append(values)
    return degrees[0], degrees[1]


def find_coordinates(table: Table) -> dict[str, Floats]:
    """Longitude and latitude for a map, if the table has them under their usual names."""
    names = {str(name).lower(): name for name in table.names}
    for east, north in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat")):
        if east in names and north in names:
            with suppress(DataError):  # nobody asked for these columns, so they may be anything
                degrees = coordinates(table, names[east], names[north], needed=False)
                return {"longitude": degrees[0], "latitude": degrees[1]}
    return {}
