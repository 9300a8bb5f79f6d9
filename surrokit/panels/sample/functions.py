"""What users' own policies, blips and feature maps return, as checked arrays."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.labels import yes_no
from surrokit.core.inputs.table import Table, as_pandas
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Frame

FrameFunction: TypeAlias = Callable[[pd.DataFrame], Any]
# One value, one for each row, a matrix, or a mapping from treatments to those.
Treatments: TypeAlias = ArrayLike | Frame | Mapping[str, ArrayLike]


def call_on(frame: pd.DataFrame, function: FrameFunction, role: str) -> Any:
    try:
        return function(frame)
    except KeyError as error:
        raise DataError(
            f"{role} asked for {error}, which is not known before the treatment. It can read "
            f"{listing(frame.columns, 20)}."
        ) from error
    except (AttributeError, TypeError, ValueError) as error:
        raise DataError(
            f"{role} failed ({type(error).__name__}: {error}). It gets all units at once, as a "
            f"frame with the columns {listing(frame.columns, 20)}, where yes and no are 1.0 and "
            "0.0."
        ) from error


def feature_matrix(
    raw: ArrayLike | Frame | Mapping[str, ArrayLike], rows: int, role: str
) -> tuple[Floats, list[str]]:
    """What a user's function returned, as numbers with names."""
    raw = pd.DataFrame(dict(raw)) if isinstance(raw, Mapping) else raw
    raw = raw.to_frame() if isinstance(raw, pd.Series) and raw.name is not None else raw
    try:
        values = np.asarray(raw.toarray() if hasattr(raw, "toarray") else raw, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must return numbers ({error}).") from error
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != rows:
        raise DataError(
            f"{role} must return one row for each of the {rows:,} it is given; got shape "
            f"{values.shape}."
        )
    if not np.isfinite(values).all():
        raise DataError(
            f"{role} returned missing or infinite values. In a panel, lagged columns are missing "
            "where there is no earlier row: fill them with fillna."
        )
    names = getattr(raw, "columns", [f"feature {j + 1}" for j in range(values.shape[1])])
    return values, [str(name) for name in names]


def as_treatments(given: Treatments, encoding: Encoding, rows: int, noun: str) -> Floats:
    names = encoding.names
    if given is None:
        raise DataError(f"The policy gave None. It must give a value of {listing(names)}.")
    if isinstance(given, str) and not any(
        yes_no([given]) is not None if v.yes_no else given in (v.levels or ())
        for v in encoding.variables
    ):
        raise DataError(f"{given!r} is no value of {listing(names)}. For no treatment, pass 0.")
    if isinstance(given := as_pandas(given), pd.DataFrame):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        values = np.asarray(given, dtype=object)
        if values.ndim == 2 and values.shape[1] == len(names):
            given = dict(zip(names, values.T, strict=True))
        elif values.ndim == 0 or (values.ndim == 1 and len(names) == 1):
            # A plain 0 means no treatment, even where the levels are named.
            given = {} if not values.ndim and given == 0 else dict.fromkeys(names, given)
        else:
            raise DataError(
                f"A policy for {listing(names)} needs a value of each for every {noun}: a dict of "
                f"lists, or {rows:,} rows of {len(names)} columns. Got shape {values.shape}."
            )
    strays = [name for name in given if name not in names]
    if strays:
        raise DataError(
            f"The policy sets {listing(strays)}, but the treatments are {listing(names)}."
        )
    columns = encoding.columns(np.zeros((rows, len(encoding.labels))))
    for name, value in given.items():
        if np.ndim(value) and np.shape(value) != (rows,):
            raise DataError(
                f"The policy needs one value of {name!r} for each of the {rows:,} {noun}s; "
                f"got {np.size(value):,}."
            )
        if np.any(pd.isna(value)):
            raise DataError(
                f"The policy gave no value of {name!r} for some {noun}s. If it reads an earlier "
                "row, that is missing in the first period: use fillna."
            )
        columns[name] = np.array(value, dtype=object) if np.ndim(value) else [value] * rows
    return encoding.read(Table(pd.DataFrame(columns).infer_objects()), complete=True)
