"""The error for users' mistakes, its messages' pieces, and the checks of plain arguments."""

import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from surrokit.core.types import Columns, Labels

Option = TypeVar("Option", bound=str)
_PRIVATE = re.compile("\x02(.*?)\x03", re.S)


def private(text: str) -> str:
    """Mark the part of a message that is about single units, which files leave out by default."""
    return "\x02" + text.replace("\x02", "").replace("\x03", "") + "\x03"


def split_private(message: str) -> tuple[str, str]:
    """A message in full, and without its `private` parts."""
    return _PRIVATE.sub(r"\1", message), _PRIVATE.sub("", message)


class DataError(ValueError):
    """The data or the arguments cannot be used. The message says why, and what to change.

    It is a kind of ValueError.
    """

    __module__ = "surrokit"

    def __init__(self, message: str = "") -> None:
        message, self._without_units = split_private(message)
        super().__init__(message)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, for a message."""
    plain = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(item) for item in plain[:most])
    return shown + (f" and {len(plain) - most:,} more" if len(plain) > most else "")


def suggestion(name: object, names: Iterable[object]) -> str:
    """A sentence that offers the closest name, or nothing if none is close."""
    plain = {str(known).strip().lower(): known for known in names}
    close = difflib.get_close_matches(str(name).strip().lower(), list(plain), n=1)
    return f"Did you mean {plain[close[0]]!r}?" if close else ""


def tally(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def number(value: float) -> str:
    return f"{value:.4g}"


def missing_column(name: str, role: str, names: Iterable[object]) -> DataError:
    hint = suggestion(name, names) or f"It has {listing(names, 12)}."
    return DataError(f"The table has no column {name!r}, given as {role}. {hint}")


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


def one_of(name: str, value: object, allowed: Sequence[Option]) -> Option:
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{name} must be one of {listing(allowed, 20)}; got {value!r}.")
    return cast(Option, value)


def apply_changes(settings: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, Any]:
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
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"{role} names {listing(repeated)} twice. Name each column once.")
    return names


def as_list(labels: Labels) -> list[Any]:
    """None, one label, or several."""
    return [] if labels is None else list(cast(Any, labels)) if is_list_like(labels) else [labels]
