"""Dates as people write them, and the order of a panel's periods from numbers, dates or names.

Nothing here guesses whether the day, the month or the year comes first.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from surrokit.core.inputs import suspects
from surrokit.core.inputs.labels import is_number, numbers_in
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Label

_TIME = r"([ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?" + _TIME, re.I)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _TIME, re.I)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORDED = re.compile(
    rf"(\d\d?[ -]?{_MONTH}[ ,-]*(\d{{4}}|\d\d)|{_MONTH}[ -](\d\d?,? )?\d{{4}})" + _TIME, re.I
)
_DATES = _YEAR_FIRST, _YEAR_LAST, _WORDED
# A reading whose dates span so many times as long as the other's has taken days for years.
_SCATTERED = 5
_PERIOD = re.compile(r"\d{4}(-\d\d)?")

# Words whose order is known. Those between two commas are of one rank.
_SEQUENCES = [
    "screening, baseline base pre pretest before start initial early,"
    "midline mid midterm during interim,"
    "endline end post posttest after final followup follow exit late",
    "first one, second two, third three, fourth four, fifth five, sixth six, seventh seven,"
    "eighth eight, ninth nine, tenth ten",
    "i, ii, iii, iv, v, vi, vii, viii, ix, x, xi, xii",
    "jan january, feb february, mar march, apr april, may, jun june, jul july, aug august,"
    "sep sept september, oct october, nov november, dec december",
    "mon monday, tue tuesday, wed wednesday, thu thursday, fri friday, sat saturday, sun sunday",
    "spring, summer, autumn fall, winter",
]
_RANKS = [
    {word: rank for rank, words in enumerate(sequence.split(",")) for word in words.split()}
    for sequence in _SEQUENCES
]
_FIRST_CYCLE = 3  # from this sequence on, the last word is followed by the first


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, what: str, yearfirst: bool | None = None
) -> pd.Series | None:
    """The cells as dates, or None if they are not all dates. `what` names them in a message."""
    if not all(any(pattern.fullmatch(cell) for pattern in _DATES) for cell in cells):
        return None
    short = [m for cell in cells if (m := _YEAR_LAST.fullmatch(cell)) and len(m[4]) == 2]
    all_short = bool(short) and len(short) == len(cells)
    only_first = all_short and any(not 0 < int(m[1]) < 32 for m in short)
    if yearfirst or (only_first and yearfirst is None):
        return _parse_year_first(cells)
    dates = _parse_year_last(cells, dayfirst, what)
    if dates is not None and all_short and dayfirst is None and yearfirst is None:
        _check_year_position(dates, _parse_year_first(cells), cells[0], what)
    return dates


def _parse_year_first(cells: Sequence[str]) -> pd.Series | None:
    def in_full(cell: str) -> str:
        if not re.match(r"\d\d([-/.])\d\d?\1\d\d?(?!\d)", cell):
            return cell
        return ("19" if cell >= "69" else "20") + cell  # as strptime has it

    full = [in_full(cell) for cell in cells]
    if not all(map(_YEAR_FIRST.fullmatch, full)):
        return None
    dates = _parse_year_last(full, None, "")
    return dates if dates is None or full == list(cells) else _choose_century(dates)


def _choose_century(dates: pd.Series) -> pd.Series:
    """Move two-digit years from the future to the last century, if that brings the dates closer."""
    late = dates.dt.year > pd.Timestamp.now().year
    moved = dates.mask(late, dates - pd.DateOffset(years=100))
    return moved if not late.all() and _span(moved) < _span(dates) else dates


def _span(dates: pd.Series) -> pd.Timedelta:
    return dates.max() - dates.min()


def _check_year_position(last: pd.Series, first: pd.Series | None, example: str, what: str) -> None:
    """Refuse dates like 23-12-01 if they fit the year `first` as well as `last`. The
    first is rare but with hyphens, and the wrong reading nearly always scatters the dates."""
    if first is None:
        return
    even_last, even_first = (
        not is_uneven(pd.DatetimeIndex(dates.unique()).sort_values()) for dates in (last, first)
    )
    if even_last != even_first:
        doubtful = even_first
    else:
        doubtful = "-" in example[:3] and _SCATTERED * _span(last) >= _span(first)
    if doubtful:
        raise DataError(
            f"{what} has dates like {example!r}, where the year may come first or last. Say which "
            "with sk.read_table(path, yearfirst=True) or yearfirst=False."
        )


def _parse_year_last(cells: Sequence[str], dayfirst: bool | None, what: str) -> pd.Series | None:
    """Parse dates whose two-digit years come last. A year of four digits may stand anywhere."""
    numeric = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    day_first, month_first = (any(int(m[i]) > 12 for m in numeric) for i in (1, 3))
    dayfirst = dayfirst if day_first == month_first else day_first
    if dayfirst is None and not day_first and all(m[2] == "." or m[1] == m[3] for m in numeric):
        dayfirst = True  # nobody writes the month first with dots
    if numeric and (dayfirst is None or (day_first and month_first)):
        raise DataError(
            f"{what} has dates like {numeric[0][0]!r}, where either the day or the month "
            "may come first. Say which with sk.read_table(path, dayfirst=True) or dayfirst=False."
        )
    zoned = any(re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", cell) for cell in cells)
    dtype = "datetime64[us, UTC]" if zoned else "datetime64[us]"
    dates, texts = pd.Series(pd.NaT, range(len(cells)), dtype), pd.Series(cells)
    ambiguous = np.array([bool(_YEAR_LAST.fullmatch(cell)) for cell in cells])
    try:
        for rows, first in ((ambiguous, bool(dayfirst)), (~ambiguous, False)):
            if rows.any():
                dates[rows] = pd.to_datetime(texts[rows], format="mixed", dayfirst=first, utc=zoned)
    except (ValueError, TypeError):  # such as version numbers, or the 30th of February
        return None
    short = len(cells) and not any(re.search(r"\d{4}", cell.split(":")[0]) for cell in cells)
    return _choose_century(dates) if short else dates


def as_dates(values: pd.Series, what: str, last: bool = False) -> pd.DatetimeIndex:
    """Dates, text or years, as on the local calendar, and NaT where missing. A year or a month
    stands for its first day, or for its `last`."""
    codes, distinct = pd.factorize(values)
    cells = [_date_text(value, last) for value in distinct]
    if not cells:
        return pd.DatetimeIndex([pd.NaT] * len(values))
    dates = parse_dates(cells, None, what)
    if dates is None:
        wrong = [cell for cell in cells if parse_dates([cell], True, what) is None] or cells
        raise DataError(f"{what} must hold dates, such as '2020-01-31'; got {listing(wrong)}.")
    return pd.DatetimeIndex(dates.reindex(codes))


def _date_text(value: object, last: bool) -> str:
    text = str(value).strip().removesuffix(".0")
    text = re.sub(r"(:\d\d(?:\.\d+)?) ?(Z|[+-]\d\d:?\d\d)$", r"\1", text)
    if isinstance(value, pd.Period) or (_PERIOD.fullmatch(text) and "1800" < text < "2300"):
        period = pd.Period(value if isinstance(value, pd.Period) else text)
        return str((period.end_time if last else period.start_time).date())
    return re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)


def period_name(period: pd.Timestamp | Label) -> str:
    is_day = isinstance(period, pd.Timestamp) and period == period.normalize()
    return str(pd.Timestamp(period).date() if is_day else period)


def is_uneven(times: pd.Index) -> bool:
    if len(times) < 3:
        return False
    if isinstance(times, pd.DatetimeIndex):
        days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
        if (np.busday_count(days[:-1], days[1:]) == 1).all():  # working days
            return False
    elif not isinstance(times, pd.TimedeltaIndex):
        times = pd.Index(np.asarray(times, dtype=float))
        if (np.diff(times // 100 * 12 + times % 100) == 1).all():  # months such as 202312, 202401
            return False
    steps = times[1:] - times[:-1]
    return bool(steps.max() > 1.5 * steps.min())


def sortable_times(labels: Sequence[Label], time: str) -> pd.Index:
    """The labels as numbers or dates, since text sorts "10" before "2" and "Apr" before "Jan"."""
    if isinstance(labels[0], pd.Period):
        return pd.Index(pd.PeriodIndex(labels).asi8)
    if isinstance(labels[0], pd.Timedelta):
        return pd.Index(labels)
    is_text = all(isinstance(label, str) for label in labels)
    if (is_text or all(map(is_number, labels))) and numbers_in(labels).notna().all():
        numbers = pd.Index(numbers_in(labels))
        _refuse_turn_of_century(numbers, time)
        suspects.refuse_label_codes(labels, time, "time")
        return numbers
    with suppress(TypeError, ValueError):
        dates = pd.to_datetime(pd.Index(labels), format="ISO8601")
        if not dates.hasnans:
            return dates
    if is_text:
        suspects.refuse_label_codes(labels, time, "time")
        written = parse_dates([str(label) for label in labels], None, f"Column {time!r} (time)")
        if written is not None:
            return pd.DatetimeIndex(written)
    raise DataError(
        f"Column {time!r} (time) holds {listing(labels, 3)}, whose order is unclear. Make it "
        "numbers, dates (pd.to_datetime with a format) or an ordered category."
    )


def _turns_the_century(years: Floats) -> bool:
    """Whether these rising numbers, counted on from 99 to 0, would be as regular as the rest."""
    if len(years) < 2 or years[0] < 0 or years[-1] > 99 or (years % 1).any():
        return False
    steps, turn = np.sort(np.diff(years)), years[0] + 100 - years[-1]
    if len(years) == 2:
        return bool(turn <= 5 and years[-1] > 96)  # trials do end in week 96
    return bool(steps[-1] >= 40 and turn <= steps[-2] <= min(steps[-1] / 4, 10))


def _refuse_turn_of_century(numbers: pd.Index, time: str) -> None:
    years = np.sort(numbers.to_numpy(float))
    if _turns_the_century(years) and years[-1] not in suspects.real_values_of(time, "time"):
        raise DataError(
            f"Column {time!r} (time) runs from {years[0]:g} to {years[-1]:g} with a long gap, "
            "which suggests years of two digits. Those would put 2001 before 1999. Write years "
            "with four digits, and leave out rows whose time is not known. If the order is right, "
            f"{suspects.how_to_declare(time, [int(years[-1])])}."
        )


def has_named_order(column: pd.Series, labels: Sequence[Label], time: str) -> bool:
    """Whether the column is a category whose `labels` are names in the order of time.

    Programs sort categories by the alphabet unless told otherwise, so that order proves little.
    """
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_category or not any(isinstance(label, str) for label in labels):
        return False
    real = suspects.real_values_of(time, "time")
    if [label for label in real if label in labels] == list(labels):
        return True
    if not column.dtype.ordered:
        return False
    suspects.refuse_second_spellings(labels, time, "time")
    suspects.refuse_label_codes(labels, time, "time")
    names = [str(label) for label in labels]
    in_order = names_agree(names) if is_alphabetical(names) else True
    if not in_order and len(names) > 1:
        said = "do not show whether that is their" if in_order is None else "suggest another"
        raise DataError(
            f"Column {time!r} (time) has its periods in alphabetical order: {listing(names, 6)}. "
            f"Their names {said} order in time. Number them, or give their order with "
            "pd.Categorical(values, categories=[...], ordered=True). If this order is right, "
            f"{suspects.how_to_declare(time, list(labels))}."
        )
    return True


def is_alphabetical(names: list[str]) -> bool:
    return names in (sorted(names), sorted(names, key=str.casefold))


def names_agree(names: list[str]) -> bool | None:
    """Whether what the names say of time is the order that they stand in. None if they say
    nothing."""
    with suppress(DataError):
        if (dates := parse_dates(names, None, "Time")) is not None:
            return bool(dates.is_monotonic_increasing)
    words = [re.findall(r"[^\W\d_]+", name.lower()) for name in names]
    numbers = [_find_numbers(name) for name in names]
    years = [[n for n in found if 1900 <= n <= 2100] for found in numbers]
    for kind, ranks in enumerate(_RANKS):
        known = [next((ranks[w] for w in found if w in ranks), None) for found in words]
        rank = [r for r in known if r is not None]
        if len(rank) < len(names) or len(set(rank)) < 2:
            continue
        if all(years):
            return _rises(list(zip(years, rank, strict=True)))
        if kind >= _FIRST_CYCLE:
            return _calendar_agrees(rank, numbers, max(ranks.values()) + 1)
        return _rises(list(zip(rank, numbers, strict=True)))
    if all(years):
        return _rises(list(zip(years, numbers, strict=True)))
    counted = [(w, n) for w, n in zip(words, numbers, strict=True) if n]
    if len(counted) > 1 and all(w == counted[0][0] for w, _ in counted):
        rows = [n for _, n in counted]
        if not _rises(rows) or _turns_the_century(np.unique([n[0] for n in rows])):
            return False
        if not _rises([n[::-1] for n in rows]):
            return None  # in "Q1 21" and "Q4 20", either number may be the year
        if all(numbers[1:]) and (numbers[0] or any(_RANKS[0].get(w, 2) < 2 for w in words[0])):
            return True
    # Such as "wave A" and "wave B", where the alphabet is the numbering.
    lettered = {name[:-1] for name in names if re.search(r"(^|[\W_])[A-Za-z]$", name)}
    return True if len(lettered) == 1 and len(set(map(len, names))) == 1 else None


def _calendar_agrees(rank: list[int], numbers: list[list[int]], length: int) -> bool | None:
    """Judge the order of months, weekdays or seasons, whose `numbers` are days or short years."""
    steps = np.diff([*rank, rank[0]]) % length
    numbered = numbers[0] != numbers[-1]
    as_years = numbered and _rises(list(zip(numbers, rank, strict=True)))
    from_start = [(r - rank[0]) % length for r in rank]
    as_one_round = _rises(list(zip(from_start, numbers, strict=True)))
    if not as_one_round:
        return None if as_years else False
    if _rises(rank) or steps[-1] > steps[:-1].max():  # it starts after the longest pause
        return True if as_years or (not numbered and (_rises(rank) or not numbers[0])) else None
    # A school's year runs from autumn to spring, but none runs from April to February and March.
    return None if as_years or steps.max() < 0.75 * length else False


def _find_numbers(name: str) -> list[int]:
    """The numbers in a name. A hyphen is a minus only as in "-2", "week -2" and "t-2"."""
    signed = re.sub(r"(^|\s|\b[^\W\d])-(?=\d)", r"\1~", name)
    return [int(found.replace("~", "-")) for found in re.findall(r"~?\d+", signed)]


def _rises(keys: Sequence[object]) -> bool:
    return list(keys) == sorted(keys)  # type: ignore[type-var]
