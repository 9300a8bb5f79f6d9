"""How numbers are written, in every table, chart and view."""

import re
import textwrap
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

_SMALLEST_P = 0.001
# Terms whose standard errors differ by more powers of ten than this are not in the same units.
_SAME_UNITS = 3
_MOST_DECIMALS = 8
# The spaces in "p < 0.001", "F = 8.33" and "95% intervals".
_UNBROKEN = re.compile(r" (?=[<=] )|(?<= [<=]) |(?<=%) (?=interval)")


def _decimals(error: float) -> int | None:
    """The number of decimals that show two digits of the standard error."""
    if not 10.0 ** (1 - _MOST_DECIMALS) < error < np.inf:
        return None
    return max(1 - int(np.floor(np.log10(error))), 0)


def _format_number(value: float, decimals: int | None) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else "unbounded"
    return f"{value:z.3g}" if decimals is None else f"{value:z,.{decimals}f}"


def to_precision(value: float, error: float) -> str:
    """A number with as many decimals as show two digits of its standard error."""
    decimals = _decimals(error)
    return f"{value:.3g}" if decimals is None else f"{value:z,.{decimals}f}"


def _shared_decimals(known: list[int]) -> int:
    return max(int(np.ceil(np.median(known))), max(known) - 1)


def format_column(values: Iterable[float], errors: Iterable[float] | None = None) -> list[str]:
    """A column of numbers with the same decimals: two digits of the typical standard error, and at
    least one of the smallest. Without errors, three digits of the largest number."""
    numbers = np.array(list(values), dtype=float)
    each = [None] * len(numbers) if errors is None else [_decimals(error) for error in errors]
    known = [decimals for decimals in each if decimals is not None]
    if not known:
        shared = _decimals(np.abs(numbers[np.isfinite(numbers)]).max(initial=0) / 10)
    elif max(known) - min(known) > _SAME_UNITS:
        return [_format_number(*pair) for pair in zip(numbers, each, strict=True)]
    else:
        shared = _shared_decimals(known)
    # A number with no decimals of its own must not pass for zero.
    least = 0 if errors is None or shared is None else 10.0**-shared / 2
    return [
        _format_number(value, None if own is None and 0 < abs(value) < least else shared)
        for value, own in zip(numbers, each, strict=True)
    ]


def p_number(p_value: float) -> str:
    """A p-value for a table's column."""
    return f"<{_SMALLEST_P}" if p_value < _SMALLEST_P else _format_number(p_value, 3)


def p_text(p_value: float) -> str:
    """A p-value for a sentence."""
    return f"p < {_SMALLEST_P}" if p_value < _SMALLEST_P else f"p = {p_value:.2g}"


def f_text(f: float) -> str:
    """A first-stage F statistic, for a sentence."""
    return f"{f:,.2f}" if f < 100 else f"{f:,.0f}"


def wrap_paragraph(text: str, indent: str = "  ") -> str:
    """A paragraph for a terminal. No line ends inside a statistic."""
    lines = textwrap.fill(
        _UNBROKEN.sub("\0", text),
        96,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")


def is_unbounded(tidy: pd.DataFrame) -> pd.Series:
    """Which rows of `tidy()` lack an end on either side."""
    return np.isinf(tidy["conf_low"]) | np.isinf(tidy["conf_high"])


def precision_of(tidy: pd.DataFrame | pd.Series) -> Any:
    """The error that decides the decimals: the standard error, unless the interval is far wider.
    It is NaN for an unbounded interval."""
    length = tidy["conf_high"] - tidy["conf_low"]
    return np.where(np.isinf(length), np.nan, np.fmax(tidy["std_error"], length / 10))[()]


def format_table(tidy: pd.DataFrame) -> pd.DataFrame:
    """`tidy()` with its numbers as text. Beside an unbounded interval a standard error would pass
    for precision, so it is left out."""
    errors = tidy["std_error"].mask(is_unbounded(tidy))
    shown = tidy.assign(std_error=errors, estimate=tidy["estimate"].mask(np.isinf))
    names = "estimate", "std_error", "conf_low", "conf_high"
    columns = {name: format_column(shown[name], precision_of(tidy)) for name in names}
    if "p_value" in tidy:
        columns["p_value"] = [p_number(p) for p in tidy["p_value"]]
    for name in tidy.select_dtypes(float).columns.difference(list(columns)):
        columns[name] = _shortest(tidy[name])
    return tidy.assign(**columns)


def _shortest(column: pd.Series) -> list[str]:
    """Write labels such as sizes and years exactly, where a few decimals do that."""
    known = column.dropna()
    for decimals in range(5):
        if np.allclose(known, known.round(decimals), rtol=1e-12, atol=0):
            return [_format_number(value, decimals).replace(",", "") for value in column]
    return format_column(column)


def with_interval(row: pd.Series, beside: pd.DataFrame | None = None) -> str:
    """A row of `tidy()` for a sentence, as "0.14 (0.09 to 0.19)". It has the decimals of the table
    that it stands `beside`, unless those would hide its interval."""
    if not np.isfinite(row.conf_low):
        return f"{row.estimate:.3g}" + " (unbounded)" * bool(np.isinf(row.conf_low))
    numbers = row.estimate, row.conf_low, row.conf_high
    value, low, high = (to_precision(x, precision_of(row)) for x in numbers)
    errors = [] if beside is None else precision_of(beside)
    known = [decimals for decimals in map(_decimals, errors) if decimals is not None]
    if known and max(known) - min(known) <= _SAME_UNITS:
        alike = [_format_number(x, _shared_decimals(known)) for x in numbers]
        value, low, high = alike if alike[1] != alike[2] else (value, low, high)
    return f"{value} ({low} to {high})"


def range_labels(cuts: Iterable[float]) -> list[str]:
    """Names for the ranges that these cuts make. The ends are open, and the cuts are rounded as far
    as keeps them apart, so that no name gives away one unit's value."""
    edges = list(cuts)
    choices = ([f"{float(f'{cut:.{n}g}'):z,.12g}" for cut in edges] for n in range(3, 13))
    texts = next((one for one in choices if len({*one}) == len(edges)), list(map(repr, edges)))
    middle = [f"{low} to {high}" for low, high in pairwise(texts)]
    return [f"under {texts[0]}", *middle, f"{texts[-1]} and over"] if texts else ["any value"]
