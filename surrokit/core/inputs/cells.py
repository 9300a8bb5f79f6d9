"""Cells of text as numbers, dates, booleans or labels, without guessing where it matters."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, Self

import numpy as np
import pandas as pd

from surrokit.core.inputs.labels import ALWAYS_MISSING, means_missing, yes_no
from surrokit.core.inputs.times import parse_dates
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, missing_column
from surrokit.core.types import Label, Mask

DecimalMark = Literal[".", ","]
# For each column that can be read in two ways, the error to raise if it is used.
Doubts = dict[Label, DataError]

_SPACES = " \t\n\u00a0\u202f\u2009\u200b\ufeff"
_ASCII_FORMS = {0x2212: "-"} | {0xFEE0 + ord(sign): sign for sign in "+,-.0123456789"}
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})(\{decimal}\d*)?"
        rf"|\{decimal}\d+)(e[+-]?\d+)?|[+-]?inf(inity)?",
        re.I,
    )
    for decimal, group in ((".", r"[,' \u00a0\u202f\u2019]"), (",", r"[.' \u00a0\u202f\u2019]"))
}
# A workbook's own numbers are written like this, and are the same under any decimal mark.
EXACT = "{:.17e}"
_EXACT = re.compile(r"-?\d\.\d{17}e[+-]\d+")


@dataclass(frozen=True)
class Options:
    """How a file writes things: the keywords of `sk.read_table`. None is "not known"."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    dayfirst: bool | None = None
    yearfirst: bool | None = None
    missing: frozenset[str] = frozenset()
    text: Sequence[str] = ()

    @property
    def point_is_usual(self) -> bool:
        """Whether "1.234" may be taken at face value when nothing else in the file tells."""
        return self.separator != ";"

    def with_decimal_of(self, written: pd.DataFrame) -> Self:
        """Fill in the decimal mark. A column that can be read in one way speaks for the others."""
        shown = (
            {"."} if c.dtype.kind == "f" else possible_marks(c.unique()[:2000])
            for _, c in written.items()
        )
        marks = {self.decimal} if self.decimal else {min(s) for s in shown if len(s) == 1}
        return replace(self, decimal=marks.pop() if len(marks) == 1 else None)


def trim(cell: str) -> str:
    return cell.strip(_SPACES)


def cell_as_text(cell: str) -> str:
    """The cell as text, with a workbook's number as the sheet shows it."""
    return repr(float(cell)) if _EXACT.fullmatch(cell) else cell


def _plain_number(cell: str) -> str:
    """The cell with ASCII digits and signs, and a ledger's "2.25-" as "-2.25"."""
    cell = cell if cell.isascii() else cell.translate(_ASCII_FORMS)
    return "-" + cell[:-1] if cell.endswith("-") and re.search(r"[.,]\d+-$", cell) else cell


def _marks(cell: str) -> set[str]:
    """The decimal marks under which this is a number."""
    if _EXACT.fullmatch(cell):
        return {".", ","}
    plain = _plain_number(cell)
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(plain)}


def looks_numeric(cell: str) -> bool:
    return bool(_marks(trim(cell)))


def possible_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks under which all of these are numbers."""
    possible = {".", ","}
    for cell in cells:
        if not means_missing(cell) and not (possible := possible & _marks(cell)):
            break
    return possible


def parse_columns(written: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Doubts]:
    """Give each column its type. One that can be read in two ways stays text."""
    for name in options.text:
        if name not in written:
            raise missing_column(name, "text", written.columns)
    options, columns, doubts = options.with_decimal_of(written), [], Doubts()
    for name, column in written.items():
        if name in options.text:
            as_text = column.map(lambda cell: cell_as_text(str(cell)), na_action="ignore")
            column = as_text.mask(column == "")
        elif column.dtype.kind != "f":
            try:
                column = parse_column(column, options)
            except DataError as doubt:
                doubts[name] = doubt
        columns.append(column)
    frame = pd.concat(columns, axis=1)
    return frame.dropna(how="all").reset_index(drop=True) if len(columns) > 1 else frame, doubts


def parse_column(column: pd.Series, options: Options) -> pd.Series:
    """The cells in their type. Raises a DataError if they can be read in two ways."""
    codes, distinct = pd.factorize(column)
    cells = list(distinct)
    absent = np.array([c in options.missing or means_missing(c) for c in cells], dtype=bool)
    present = list(compress(cells, ~absent))
    values = _parse_numbers(present, options, column.name)
    if values is None and all(cell.lower() in ("true", "false") for cell in present):
        values = pd.Series([cell.lower() == "true" for cell in present])
    if values is None:
        what = f"Column {column.name!r}"
        values = parse_dates(present, options.dayfirst, what, options.yearfirst)
    if values is None:
        if yes_no(present) is None:
            others = ["" if c in options.missing else c for c in cells]
            absent = _missing_labels(others, column.name)
        values = pd.Series([cell_as_text(cell) for cell in compress(cells, ~absent)])
    if absent.any() and values.dtype.kind in "bi":
        exact = values.dtype.kind == "b" or values.abs().max() >= 2**53
        values = values.convert_dtypes() if exact else values.astype(float)
    position = np.where(absent, -1, np.cumsum(~absent) - 1)[codes]
    return values.reindex(position).set_axis(column.index).rename(column.name)


def _missing_labels(cells: list[str], name: Label) -> Mask:
    """Which cells of a column of labels are missing. "NA" may be Namibia."""
    codes = [cell for cell in cells if re.fullmatch("[A-Z]{2,5}", cell)]
    is_code = "NA" in codes and len(codes) > 2 and len(codes) >= len(cells) - 1 and "" not in codes
    if is_code:
        issue(caution("na-kept", name=name))
    return np.array([c.lower() in ALWAYS_MISSING and not (is_code and c == "NA") for c in cells])


def _parse_numbers(cells: list[str], options: Options, name: Label) -> pd.Series | None:
    if all(re.fullmatch(r"[+-]?\d+", cell) for cell in cells):
        if any(re.match(r"0\d|.?\d{19}", cell) for cell in cells):
            return None  # an identifier: its zeros and all its digits matter
        return pd.Series([int(cell) for cell in cells], dtype="int64" if cells else float)
    possible = possible_marks(cells)
    if not possible or _are_numbered_labels(cells, name):
        return None
    mark = options.decimal if options.decimal in possible else min(possible)
    doubtful = [cell for cell in cells if re.search("[.,]", cell) and not _EXACT.fullmatch(cell)]
    if len(possible) == 2 and options.decimal is None and doubtful:
        if "," in doubtful[0] or not options.point_is_usual:
            raise DataError(
                f"Column {name!r} has numbers like {doubtful[0]!r}, where the mark could be a "
                "decimal point or a thousands separator. Give the decimal point with "
                "sk.read_table(path, decimal='.') or decimal=','."
            )
        mark = "."
    others = re.compile(rf"[^\d\w+\-\{mark}]")
    plain = [c if _EXACT.fullmatch(c) else others.sub("", _plain_number(c)) for c in cells]
    return pd.Series([float(cell.replace(",", ".")) for cell in plain])


def _are_numbered_labels(cells: list[str], name: Label) -> bool:
    """Whether these are labels such as 1.1 to 1.12, where numbers would merge 1.1 and 1.10."""
    if not all(re.fullmatch(r"\d+\.(0|[1-9]\d*)", cell) for cell in cells):
        return False
    merged = sorted(set(cells) & {cell + "0" for cell in cells})
    if merged:
        issue(caution("numbered-labels", name=name, short=merged[0][:-1], long=merged[0]))
    return bool(merged)
