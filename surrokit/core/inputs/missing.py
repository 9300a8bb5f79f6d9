"""How people write that a value is missing."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.labels import is_number, numbers_in, spelling, yes_no
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.notes import warn
from surrokit.core.types import Label, Mask

# These mean "missing" in any column; the others only where the rest is numbers, dates or yes/no.
_ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"}
_MISSING = _ALWAYS_MISSING | {
    ".",
    "..",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "none",
    "nil",
    "missing",
    "n.a.",
    "#div/0!",
    "#value!",
    "#num!",
    "#null!",
}
# Codes that may also be real, so they are refused where they look out of place, and never decoded.
_MISSING_NUMBERS = {8, 9, 77, 88, 98, 99, 777, 888, 998, 999, 9998, 9999, 99999}
_MISSING_TEXT = {"na", "n/a", "nan", "null", ".", "-", "-99", "-999"}


def means_missing(cell: str) -> bool:
    """In a column whose other cells are numbers, dates or yes/no."""
    return cell.lower() in _MISSING


def missing_labels(cells: list[str], name: Label) -> Mask:
    """In a file's column of text, where "NA" may be Namibia."""
    codes = [cell for cell in cells if re.fullmatch("[A-Z]{2,5}", cell)]
    is_code = "NA" in codes and len(codes) > 2 and len(codes) >= len(cells) - 1 and "" not in codes
    if is_code:
        warn(
            "na-kept",
            f"In column {name!r}, 'NA' stands among codes like it, and was kept as one. If it "
            "means missing, pass missing=['NA'] to sk.read_table.",
        )
    return np.array(
        [c.lower() in _ALWAYS_MISSING and not (is_code and c == "NA") for c in cells], dtype=bool
    )


def without_blanks(column: pd.Series) -> pd.Series:
    blank = [v for v in column.dropna().unique() if isinstance(v, str) and not v.strip()]
    return column.mask(column.isin(blank)) if blank else column


def without_codes(column: pd.Series, codes: Collection[str]) -> pd.Series:
    """A code that is a number is missing however it was written: -99, -99.0 or -99,00."""
    return column.mask(column.isin([*codes, *numbers_in([*codes]).dropna()]))


def refuse_missing_codes(distinct: list[Any], name: str, role: str) -> None:
    """A code for "missing" would otherwise pass for a value of its own."""
    if all(map(is_number, distinct)):
        rest = [value for value in distinct if abs(value) not in _MISSING_NUMBERS]
        reach = 4 * np.ptp(rest) if len(rest) > 1 else np.inf
        codes = [v for v in distinct if rest and not min(rest) - reach <= v <= max(rest) + reach]
    else:
        answers = {value for label in distinct for value in yes_no([label]) or ()}
        words = _MISSING_TEXT | ({"none"} if answers == {0, 1} else set())
        codes = [label for label in distinct if spelling(label) in words]
    if codes:
        raise DataError(
            f"In column {name!r} ({role}), {listing(codes)} looks like a code for a missing "
            "value. Leave those values empty, or recode them if they are real."
        )
