"""Checks of the arguments that users pass."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Columns, Labels


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def number_within(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        wanted = "a finite number" if low <= -1e300 else f"a number from {low:g} to {high:g}"
        raise DataError(f"{name} must be {wanted}; got {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: object, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{name} must be one of {listing(allowed, 20)}; got {value!r}.")
    return value


def changed(settings: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, Any]:
    unknown = [name for name in changes if name not in settings]
    if unknown:
        raise DataError(
            f"refit cannot change {listing(unknown)}; it can change {listing(settings, 12)}."
        )
    return {**settings, **changes}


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


def as_list(labels: Labels) -> list[Any]:
    """None, one label, or several."""
    return [] if labels is None else list(cast(Any, labels)) if is_list_like(labels) else [labels]
