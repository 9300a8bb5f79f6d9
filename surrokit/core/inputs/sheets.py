"""Delimited text and workbooks: finding the table's separator, its header, and where it ends."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import charset_normalizer
import numpy as np
import pandas as pd

from surrokit.core.inputs.cells import (
    EXACT,
    Doubts,
    Options,
    cell_as_text,
    looks_numeric,
    parse_columns,
    trim,
)
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.extras import require

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLED_ROWS = 200
TOTAL = r"(?:grand )?(?:totals?|sum)\W*"
# From pandas 3.1 on this is the default, and asking for it is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    skipped: int  # the lines above the first row, with the header's


def read_text(content: bytes, options: Options) -> tuple[pd.DataFrame, Doubts]:
    grid, layout = text_grid(decode(content, options.encoding), options.separator, options.header)
    return parse_columns(grid, replace(options, separator=layout.separator))


def decode(content: bytes, encoding: str | None = None) -> str:
    """Bytes as text, in the user's `encoding`, or else in Unicode or Windows-1252."""
    try:
        text = content.decode(encoding) if encoding else _decode_unnamed(content)
    except LookupError as error:
        raise DataError(f"there is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        reason = f"it is not {encoding} throughout ({error.reason})"
        raise DataError(f"{reason}. Check encoding=.") from error
    if "\0" in text.rstrip("\0"):
        raise DataError("it is not text, nor an Excel, Stata or Parquet file.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _decode_unnamed(content: bytes) -> str:
    # Among more candidates the library misreads short tables: "a,b\n1,\u22121.5" in UTF-8 as
    # Windows-1252, and some in Windows-1252 as UTF-16. With a higher threshold it refuses fewer
    # sound files, but reads Cyrillic as Windows-1252 and damaged text as UTF-16.
    is_wide = b"\0" in content.rstrip(b"\0")
    if not is_wide:
        with suppress(UnicodeDecodeError):
            return content.decode()
    candidates = _WIDE_ENCODINGS if is_wide else ["cp1252"]
    match = charset_normalizer.from_bytes(content, cp_isolation=candidates).best()
    if match is None:
        raise DataError(
            "it is not text, or its encoding is unclear. Pass encoding= to sk.read_table, such as "
            "'cp1252', 'cp1250', 'cp1251', 'shift_jis' or 'utf-16-le'."
        )
    text = str(match)
    if not is_wide and (accent := re.search(r"[^\0-\x7f].{0,12}", text)):
        above = text[: accent.start()].split("\n")
        issue(caution("guessed-encoding", line=len(above), word=above[-1][-12:] + accent[0]))
    return text


def text_grid(text: str, separator: str | None, header: int | None) -> tuple[pd.DataFrame, Layout]:
    """Cells under their header, as text or as numbers that are plainly so; and where they lie."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to say it
        separator, text = separator or declared[1], "\n" + text[declared.end() :]
    separator = separator or _find_separator(text)
    if len(separator) != 1:
        raise DataError(f"separator must be one character; got {separator!r}.")
    reader, ends, sample = _rows(text, separator), [0], []
    try:
        for row in islice(reader, _SAMPLED_ROWS + (header or 0)):
            sample.append(row)
            ends.append(reader.line_num)
        top = _header_row(sample, header)
        names = column_titles(sample[top])
        body = text.split("\n", ends[top + 1])[-1] if text.count("\n") >= ends[top + 1] else ""
        width = _check_widths(body, separator, len(names), ends[top + 1])
    except csv.Error as error:
        raise DataError(f"a quotation mark is not closed ({error}).") from error
    try:
        grid = _read_cells(body, separator, width)
    except pd.errors.ParserError as error:
        reason = f"a quotation mark is not closed, or the file is cut short ({error})."
        raise DataError(reason) from error
    return _tidy_grid(grid, names), Layout(separator, names, ends[top + 1])


def _read_cells(body: str, separator: str, width: int) -> pd.DataFrame:
    shape = {"sep": separator, "header": None, "names": range(width)}
    read: Any = partial(pd.read_csv, **shape, skipinitialspace=True, low_memory=False)
    grid = read(io.StringIO(body), keep_default_na=False, na_values=[""], **_EXACT_FLOATS)
    # Only numbers with four decimals or more cannot be an identifier or hold a thousands mark.
    plain = [j for j, c in grid.items() if c.dtype.kind == "f" and not c.round(3).equals(c)]
    if len(plain) == width:
        return grid
    doubtful = [j for j in grid if j not in plain] if plain else None
    as_text = read(io.StringIO(body), dtype=object, na_filter=False, usecols=doubtful)
    return pd.concat([grid[plain], as_text], axis=1)[range(width)]


def _rows(text: str, separator: str) -> Any:
    # A polygon's outline can be longer than the default limit of a cell.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _find_separator(text: str) -> str:
    """The separator that cuts the most lines into one and the same number of cells."""

    def agreement(separator: str) -> int:
        try:
            widths = Counter(map(len, islice(_rows(text[:2_000_000], separator), _SAMPLED_ROWS)))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else ","


def _check_widths(body: str, separator: str, width: int, skipped: int) -> int:
    reader, widest, short, padded = _rows(body, separator), width, [], 0
    for row in reader:
        widest = max(widest, len(row))
        if any(map(trim, row[width:])):
            raise DataError(
                f"line {skipped + reader.line_num} has {len(row)} cells, but the header has "
                f"{width}. Check whether a cell holds an unquoted {separator!r}, or pass "
                "separator= or header= to sk.read_table."
            )
        if 1 < len(row) < width and any(row) and not re.fullmatch(TOTAL, row[0], re.I):
            short.append(skipped + reader.line_num)
        padded += len(row) == width and not row[-1] and any(row)
    if short == [skipped + reader.line_num] and not body.endswith("\n"):
        raise DataError(f"its last line, {short[0]}, is cut short. Save or copy the file again.")
    if 0 < len(short) <= max(padded, 2):  # too few to be the writer's way with empty cells
        raise DataError(
            f"line {short[0]} has fewer cells than the header, so its values may be in the wrong "
            f"columns. Write a {separator!r} for each empty cell. If only its last cells are "
            "missing, you can also pass the frame that pandas.read_csv gives."
        )
    if short:
        issue(caution("short-lines", count=tally(len(short), "line"), lines=listing(short)))
    return widest


def _header_row(rows: Sequence[Sequence[str]], header: int | None) -> int:
    """The first row that names nearly every column. Titles and notes above it are shorter."""
    if header is not None:
        if header > len(rows):
            raise DataError(f"header={header}, but there are only {len(rows)} rows.")
        return header - 1
    filled = [[j for j, cell in enumerate(row) if trim(cell)] for row in rows]
    width = max(map(len, filled), default=0)
    if not width:
        raise DataError("it is empty.")
    numbers = [sum(looks_numeric(cell) for cell in row) for row in rows]
    remarks = [bool(row) and row[0].lstrip().startswith("# ") for row in rows]
    full = [
        i
        for i, cells in enumerate(filled)
        if not remarks[i] and 2 * len(cells) > width and len(cells) >= min(width - 1, 0.8 * width)
    ]
    starts_with_title = len(full) > 2 and len(filled[full[0]]) < len(filled[full[1]])
    if starts_with_title and not numbers[full[1]] and numbers[full[2]]:
        return full[1]
    if not full or numbers[full[0]] == len(filled[full[0]]):
        raise DataError(
            "it seems to have no header: its first full row is all numbers. Add column names; or, "
            "if they are the names, pass that row's number as header= to sk.read_table."
        )
    return full[0]


def column_titles(row: Sequence[str]) -> list[str]:
    return [" ".join(cell_as_text(trim(cell)).split()) for cell in row]


def _tidy_grid(grid: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Drop empty rows, empty unnamed columns, repeats of the header, and what stands below."""
    names = names + [""] * (grid.shape[1] - len(names))
    columns = [
        c if c.dtype.kind == "f" else c.fillna("").map(trim).astype(object) for _, c in grid.items()
    ]
    filled = np.array([c.notna() if c.dtype.kind == "f" else c != "" for c in columns], dtype=bool)
    kept = filled.any(axis=0)
    repeats = kept & np.all([c == name for c, name in zip(columns, names, strict=True)], axis=0)
    if repeats.any():
        issue(caution("repeated-header", rows=tally(repeats.sum(), "row")))
    kept &= ~repeats
    below: list[object] = []
    for row in np.flatnonzero(kept)[::-1][:10]:
        first = columns[filled[:, row].argmax()].iloc[row]
        total = re.fullmatch(TOTAL, str(first), re.I)
        alone = filled[:, row].sum() == 1 < len(columns)
        remark = alone and re.match(r"#|```|.*[:.] |.* .* ", str(first))
        if not (total or remark):
            break
        below.insert(0, first)
        kept[row] = False
    if below:
        issue(caution("row-below-table", rows=tally(len(below), "row"), cells=listing(below, 10)))
    used = [j for j, name in enumerate(names) if name or filled[j, kept].any()]
    titles = [names[j] or f"column {j + 1}" for j in used]
    table = pd.concat([columns[j][kept] for j in used], axis=1)
    return table.set_axis(titles, axis=1).reset_index(drop=True)


def read_workbook(content: bytes, options: Options) -> tuple[pd.DataFrame, Doubts]:
    calamine = require("python_calamine", "files")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: _sheet_rows(book.get_sheet_by_name(name)) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise DataError(f"the workbook is damaged or locked ({error})") from error
    rows = [list(map(_write_cell, row)) for row in sheets[_choose_sheet(sheets, options.sheet)]]
    top = _header_row(rows[: _SAMPLED_ROWS + (options.header or 0)], options.header)
    body = pd.DataFrame(rows[top + 1 :], columns=range(len(rows[top])), dtype=object)
    return parse_columns(_tidy_grid(body, column_titles(rows[top])), options)


def _choose_sheet(sheets: dict[str, list[list[Any]]], sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet is not None:
        if sheet not in sheets and sheet not in range(len(names)):
            raise DataError(f"it has no sheet {sheet!r}, only {listing(names, 12)}.")
        return sheet if isinstance(sheet, str) else names[sheet]
    # A sheet with a few lines of notes, or none, is not the table.
    filled = [name for name in names if sheets[name]]
    tables = [n for n in filled if len(sheets[n]) > 1 and len(sheets[n][0]) > 1] or filled
    if len(tables) > 1:
        raise DataError(
            f"it has several sheets: {listing(tables, 12)}. Choose with sk.read_table(path, "
            "sheet=...)."
        )
    return (tables or names)[0]


def _sheet_rows(sheet: "CalamineSheet") -> list[list[Any]]:
    """A sheet's rows. A cell merged down a column, such as a group's label, fills each of them."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _write_cell(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else EXACT.format(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
