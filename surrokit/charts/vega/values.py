"""Columns of any type as the values that JSON holds."""

import datetime
import math
import numbers
from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pandas as pd


def json_values(column: pd.Series) -> list[object]:
    """Missing and infinite values become null, dates the time on their own clock, durations
    seconds, and whatever is no number, list or mapping its text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.tolist()
    if column.dtype in (np.float32, np.float64):
        numeric = column.to_numpy()
        return np.where(np.isfinite(numeric), numeric.astype(object), np.array(None)).tolist()
    return [_plain(value) for value in column.astype(object).tolist()]


def _plain(value: object) -> object:
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Decimal):
        return _plain(float(value)) if value.is_finite() else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value] if value.ndim else _plain(value[()])
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    if pd.isna(value) is True:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value).tz_localize(None)
        return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    if isinstance(value, numbers.Real):
        return _plain(float(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
