"""How tables write labels: yes and no, numbers in text, missing values, and the control's name."""

import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Ints, Label, Mask

YES = {"1", "1.0", "true", "t", "yes", "y"}
NO = {"0", "0.0", "false", "f", "no", "n"}
_MEANS_NOTHING = ("none", "control", "untreated", "no treatment", "nothing", "baseline", "placebo")
# These mean "missing" in any column; the others only where the rest is numbers, dates or yes/no.
ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"}
_SIGNS_FOR_MISSING = {".", "..", "-", "--", "\u2013", "\u2014", "?"}
_FORMULA_ERRORS = {"#div/0!", "#value!", "#num!", "#null!"}
MISSING = ALWAYS_MISSING | _SIGNS_FOR_MISSING | _FORMULA_ERRORS | {"none", "nil", "missing", "n.a."}


def spelling(label: Label) -> str:
    """What two labels share if they differ only in case or outer spaces."""
    return str(label).strip().lower()


def yes_no(labels: Iterable[Label]) -> list[float] | None:
    """1 or 0 for each label if all plainly mean yes or no, and otherwise None."""
    values = []
    for text in map(spelling, labels):
        if text not in YES and text not in NO:
            return None
        values.append(float(text in YES))
    return values


def is_number(label: object) -> bool:
    return isinstance(label, numbers.Number)


def factorize(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes and sorted labels, with whole numbers as ints whatever dtype held them."""
    if column.dtype.kind == "f":
        # Arrow and masked floats tell NaN from null; here both are missing.
        column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    codes, labels = pd.factorize(column, sort=True)
    return codes, labels.tolist() if column.dtype.kind in "iu" else list(map(_python_value, labels))


def _python_value(label: object) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def numbers_in(labels: Sequence[Label]) -> pd.Series:
    """The number that each label is or spells, and NaN for any other."""
    return pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")


def as_numbers(labels: list[Any]) -> list[Any]:
    """The labels as numbers if all are text that spells one, and otherwise as they are."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    spelt = numbers_in(labels)
    return spelt.tolist() if np.isfinite(spelt.to_numpy(float)).all() else labels


def usual_control(levels: Sequence[Label]) -> Label:
    """The level whose name means no treatment, or else the first."""
    return next((level for level in levels if spelling(level) in _MEANS_NOTHING), levels[0])


def is_control(labels: Sequence[Label], control: Label) -> Mask:
    """Which labels are the control. Text that spells it counts too, as a file may hold 0 as
    text."""
    if not np.isscalar(control):
        raise DataError(f"control must be the control arm's label; got {control!r}.")
    equal = np.array([label == control for label in labels])
    return equal if equal.any() else np.array([str(label) == str(control) for label in labels])


def means_missing(cell: str) -> bool:
    """Whether the cell is a gap, in a column whose other cells are numbers, dates or yes/no."""
    return cell.lower() in MISSING


def mask_blanks(column: pd.Series) -> pd.Series:
    blank = [v for v in column.dropna().unique() if isinstance(v, str) and not v.strip()]
    return column.mask(column.isin(blank)) if blank else column


def mask_codes(column: pd.Series, codes: Collection[str]) -> pd.Series:
    """Make the `codes` missing. A number counts however it was written: -99, -99.0 or -99,00."""
    coded = column.isin([*codes, *numbers_in([*codes]).dropna()])
    if column.dtype.kind in "iu" and coded.any() and column.abs().max() > 2**53:
        column = column.convert_dtypes()  # floats would merge identifiers
    return column.mask(coded)
