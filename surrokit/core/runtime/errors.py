"""The error for users' mistakes, and the pieces that its messages are made of."""

import difflib
from collections.abc import Iterable

import numpy as np


class DataError(ValueError):
    """The data or arguments cannot be used. The message says why, and how to mend them."""

    __module__ = "surrokit"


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


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def number(value: float) -> str:
    return f"{value:.4g}"


def missing_column(name: str, role: str, names: Iterable[object]) -> DataError:
    hint = suggestion(name, names) or f"It has {listing(names, 12)}."
    return DataError(f"The table has no column {name!r}, given as {role}. {hint}")
