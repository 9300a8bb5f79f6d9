"""Values that would pass for what they are not, and `sk.real_values`, which vouches for them.

They are numbers such as -99 that stand for "missing", told from real ones by where they lie; labels
that are such codes or second spellings; and identifiers that have lost digits.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import numpy as np

from surrokit.core.inputs.labels import is_number, numbers_in, spelling, usual_control, yes_no
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, as_list, listing
from surrokit.core.types import Floats, Ints, Label, Labels

_Result = TypeVar("_Result")
_Pairs = tuple[tuple[Label, Label], ...]
_declared: ContextVar[_Pairs] = ContextVar("real_values", default=())

# The key of a frame's `attrs` that holds, by column, the codes which a file's labels stand for.
LABELLED_CODES = "labelled_codes"
# The roles whose labels say which rows belong together.
GROUPING = frozenset({"unit", "cluster", "experiment", "arm", "cell", "strata", "blocks"})
_IDENTIFYING = {"unit", "cluster", "experiment", "cell"}
# These have ranges of their own, or hold codes on purpose.
_ANY_NUMBER = {"longitude", "latitude", "scale", "offset", "nodata"}
# Among controls, a level for "not known" is a usual choice. A unit that is named like a code is
# either a whole unit, or is refused for its repeated or lacking periods.
_ANY_LABEL = {"covariates", "heterogeneity", "unit"}
# Here a group too many adjusts for no less, so the estimate stays right.
_ADJUSTING = {"covariates", "strata"}
# Here each group is taken to have been randomised, as rows that only lack a label were not.
_RANDOMISED = {"arm", "cell", "blocks"}
# An experiment that is cut in two is two smaller ones, and a long log may well hold both spellings.
_DIVISIBLE = _ADJUSTING | {"blocks", "experiment"}
_TEXT_CODES = {"na", "n/a", "#n/a", "nan", "null", "<na>", "\\n", ".", "?", "-99", "-999", "-9999"}
_WORDS = {"missing", "unknown", "refused", "don't know", "dk", "no answer", "no response"}
_WORDS |= {"not known", "not applicable", "not stated"}
# As in "low-dose", "low_dose" and "low dose."; but a minus or a decimal point means something.
_PUNCTUATION = re.compile(r"(?<=[^\W\d_])([-_](?=[^\W\d_])|\.$)")
_CLASS_NUMBERS = {8, 9, 77, 88, 98, 99, 777, 888, 998, 999, 9998, 9999, 99999}
_CLASS_TEXT = {"na", "n/a", "nan", "null", ".", "-", "-99", "-999"}

_NINES = [10**digits - 1 for digits in range(2, 11)]
_FILLS = [-99.9, -99.99, -999.25, 999.9, -999.9, -999.99, 9999.9, -9999.9, 9999.99, -9999.99]
_FILLS += [1e20, -1e20, 9.969209968386869e36, -3.4e38, -3.4028235e38, 3.4028235e38]
# These seldom come about by chance, so that one row of them is evidence.
_PLAIN = frozenset(
    [sign * float(nines) for nines in _NINES for sign in (1, -1)]
    + [-32768.0, -32767.0, 32767.0, 65535.0, -(2.0**31), 2.0**31 - 1, 2.0**32 - 1]
    + _FILLS
    + np.array(_FILLS, np.float32).tolist()
)
# Surveys' further codes, for "refused" and the like. They count only where they are repeated.
_FURTHER = [nines - less for nines in _NINES for less in (1, 2, 3)]
_FURTHER += [nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)] + [7, 8, 9]
CODES = _PLAIN | {sign * float(code) for code in _FURTHER for sign in (1, -1)}

# The verdict depends only on this many distinct values at either end of a column.
TAIL = 32
# With this many distinct values a column is a scale, and no short list of doses or prices.
_SCALE = 20
# How many times the range of that many nearest values a code must lie beyond them: on a scale if it
# is repeated, on a scale if it is not, and beyond a short list.
_FAR_REPEATED, _FAR_ONCE, _FAR_FROM_LIST = 4, 8, 20
# In a light tail, that range is up to so many times its lower half's. Beyond a heavier tail, as of
# incomes, a code must lie further in proportion.
_LIGHT_TAIL = 4
# Were a heap of n rows a top code, the rest would stop at a share r of the way to it with a chance
# of r ** n, even under a tail as heavy as Pareto's with index 1.
_CHANCE = 1e-5
# Rounding, as of hours or prices, can leave a gap of this share of the range below a top code.
_ROUNDING = 1 / 3
# In a short list, a further code that holds more of the rows than this is a level like the others.
_SHARE_OF_AN_ARM = 0.15
# So many rows, none below zero, show that a column has no negative values: beside a plain code,
# and beside a further one.
_SIGN_PLAIN, _SIGN_FURTHER = 5, 50


@contextmanager
def real_values(values: Mapping[str, Labels]) -> Iterator[None]:
    """Inside this block, and in this thread only, take these values as they stand.

    Estimators refuse a value that looks like a code for "missing", a second spelling of a label,
    and names of periods that seem to be out of order. This says that they are meant.

    Parameters
    ----------
    values : dict
        A value or a list of them, by the name of a column. The name of an argument, such as "rsv"
        or "covariates", stands for its array or for all of its columns.

    Returns
    -------
    context manager
        A result that was fitted inside it can be refitted outside it.

    References
    ----------
    docs/files.md says which values are suspect.

    Examples
    --------
    >>> import pandas as pd
    >>> import surrokit as sk
    >>> log = pd.DataFrame({"test": 1, "arm": [0, 0, 0, 1, 1, 1], "spent": [0, 1, 2, 1, 2, 999]})
    >>> roles = {"experiment": "test", "arm": "arm", "control": 0, "metrics": "spent"}
    >>> with sk.real_values({"spent": 999}):
    ...     sk.Experiments.from_units(log, **roles).effects["spent"].round().tolist()
    [333.0]
    """
    if not isinstance(values, Mapping):
        raise DataError(
            f"real_values takes values by their column, as in {{'income': 9999}}; got {values!r}."
        )
    pairs = tuple((name, one) for name, given in values.items() for one in as_list(given))
    token = _declared.set(_declared.get() + pairs)
    try:
        yield
    finally:
        _declared.reset(token)


def real_values_of(name: Label, role: str) -> list[Label]:
    return [value for key, value in _declared.get() if key in (name, role)]


def how_to_declare(name: Label, values: list[Label]) -> str:
    """The words that a refusal ends with."""
    return f"work inside `with sk.real_values({{{name!r}: {values!r}}}):`"


def keep_real_values(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`function`, bound to the values now declared real, so that it can refit after the block."""
    return partial(_call, _declared.get(), function)


def _call(pairs: _Pairs, function: Callable[..., _Result], *arguments: object) -> _Result:
    context = copy_context()
    context.run(_declared.set, _declared.get() + pairs)
    return context.run(function, *arguments)


def find_sentinels(distinct: Floats, counts: Ints) -> list[float]:
    """The codes among a column's sorted `distinct` values, each of which `counts` rows hold."""
    low = _top_codes(-distinct[::-1], counts[::-1], -1)
    high = _top_codes(distinct, counts, 1)
    if not (low or high) and len(distinct) > 3 and {distinct[0], distinct[-1]} <= CODES:
        # A code at either end hides the other by widening the range.
        inner = ~np.isin(distinct, [code for code in CODES if abs(code) > 9])
        for sign in (-1, 1):
            kept = inner | (sign * distinct > 0)
            high += _top_codes(sign * distinct[kept][::sign], counts[kept][::sign], sign)
    return sorted(low + high)


def _top_codes(values: Floats, counts: Ints, sign: int) -> list[float]:
    """The longest run of codes that stands apart above the rest. `values` are the column's times
    `sign`, rising."""
    start = len(values)
    while start > 1 and values[start - 1] > 0 and sign * values[start - 1] in CODES:
        start -= 1
    for cut in range(max(start, len(values) - TAIL + _SCALE), len(values)):
        if _stands_apart(values, counts, cut, sign):
            return (sign * values[cut:]).tolist()
    return []


def _stands_apart(values: Floats, counts: Ints, cut: int, sign: int) -> bool:
    rest, rows = values[:cut], int(counts[cut:].sum())
    plain = any(sign * code in _PLAIN for code in values[cut:])
    if cut < _SCALE and _is_by_design(values, counts, cut, plain):
        return False
    if sign < 0 and rest[-1] <= 0:
        others = counts[:cut].sum()
        if (plain and others >= _SIGN_PLAIN) or (rows > 2 and others >= _SIGN_FURTHER):
            return True
    tail, gap = rest[-_SCALE:], float(values[cut] - rest[-1])
    span = float(tail[-1] - tail[0])
    if not span or gap <= 2:
        return False
    share = span / (span + gap)
    if gap < _ROUNDING * (rest[-1] - rest[0]):
        # Values that were not rounded run right up to a top code, each step much like the last.
        unrounded = cut >= _SCALE and (tail % 1).any() and counts[:cut][-_SCALE:].mean() < 2
        return bool(unrounded and share ** min(rows, _SCALE - 1) < _CHANCE)
    is_scale = cut >= _SCALE or bool((np.diff(rest) == 1).all())
    far: float = _FAR_REPEATED if rows > 1 else _FAR_ONCE
    if sign > 0:
        skew = span / (np.median(tail) - tail[0]) / _LIGHT_TAIL
        far = (far if is_scale else _FAR_FROM_LIST) * max(1, skew)
    if gap > span * far and (plain or (rows > 2 and values[cut] > 9)):
        return True
    return is_scale and share**rows < _CHANCE


def _is_by_design(values: Floats, counts: Ints, cut: int, plain: bool) -> bool:
    """Whether a short list's codes are levels, as in the doses -8, 0 and 8, or 0, 1 and 7
    messages."""
    if cut > 1 and values[cut] - values[cut - 1] == values[cut - 1] - values[cut - 2]:
        return True
    if values[cut:].tolist() == [7]:  # surveys use it only beside 8 or 9
        return True
    return not plain and bool(counts[cut:].sum() > _SHARE_OF_AN_ARM * counts.sum())


def may_hold_codes(low: float, high: float, role: str) -> bool:
    """Whether a column with these extremes needs a closer look. Few do."""
    return role not in _ANY_NUMBER and ((low < 0 and low in CODES) or (high > 0 and high in CODES))


def refuse_codes(values: Floats, name: Label, role: str, what: str | None = None) -> None:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    refuse_counted_codes(distinct.astype(float), counts, name, role, what)


def refuse_counted_codes(
    distinct: Floats, counts: Ints, name: Label, role: str, what: str | None = None
) -> None:
    """Refuse codes among the `distinct` values. `what` names the column, if `name` does not."""
    codes = find_sentinels(distinct, counts)
    if role == "variances":  # negative ones have a rule of their own
        codes = [code for code in codes if code > 0]
    _refuse([_round_code(code) for code in codes], name, role, what)


def _round_code(code: float) -> float:
    """The code without the digits that single precision adds."""
    return int(code) if code.is_integer() and abs(code) < 1e15 else float(f"{code:.7g}")


def _drop_real(codes: Sequence[Label], name: Label, role: str) -> list[Label]:
    if not codes:
        return []
    real = real_values_of(name, role)
    numbers = map(_round_code, numbers_in(real).dropna().astype(float))
    texts = {str(value) for value in (*real, *numbers)}
    return [code for code in codes if str(code) not in texts and code not in real]


def _refuse(codes: Sequence[Label], name: Label, role: str, what: str | None = None) -> None:
    if codes := _drop_real(codes, name, role):
        raise DataError(
            f"In {what or f'column {name!r} ({role})'}, {listing(codes)} looks like a code for a "
            f"missing value. Make those values empty (for a file, sk.read_table(path, "
            f"missing={codes!r})), or leave those rows out. If they are real, "
            f"{how_to_declare(name, codes)}."
        )


def _warn(variant: str, values: list[Label], name: str, role: str, under: str = "") -> None:
    shown, declare = listing(values, 6) + under, how_to_declare(name, values)
    issue(caution("suspect-label", variant, name=name, role=role, shown=shown, declare=declare))


def screen_labels(labels: Sequence[Label], name: str, role: str, control: Label = None) -> None:
    """Check distinct `labels` that are each about to make a group. A suspect one is refused where
    it could give a wrong answer, and gets a warning where the estimate holds either way."""
    if role not in _DIVISIBLE:
        refuse_second_spellings(labels, name, role)
    elif twins := _find_twins(labels, name, role):
        _warn("spelling", twins[:6], name, role)
    if role in _ANY_LABEL:
        return
    codes = _drop_real([c for c in label_codes(labels, role) if c != control], name, role)
    is_reference = bool(codes) and role == "treatments" and control is None
    is_reference = is_reference and usual_control(labels) in codes
    harmless = role in _ADJUSTING or (role not in _RANDOMISED and all(map(_may_be_a_name, codes)))
    if is_reference or not harmless:
        _refuse(codes, name, role)
    elif codes:
        _warn("code", codes, name, role)


def screen_labelled_codes(
    labels: Sequence[Label], numbers: Mapping[str, int], name: str, role: str
) -> None:
    """Check labels that hide a code. `numbers` holds what a file had under each of them."""
    hiding = _drop_real([label for label in labels if label in numbers], name, role)
    codes = _drop_real([numbers[str(label)] for label in hiding], name, role)
    if not codes or role in _ANY_LABEL:
        return
    negative = any(numbers[str(label)] < 0 for label in hiding)
    if role in _RANDOMISED or (role not in _ADJUSTING and negative):
        _refuse(codes, name, role, f"column {name!r} ({role}), under {listing(hiding)}")
    _warn("code", codes, name, role, f" (under {listing(hiding)})")


def _may_be_a_name(code: Label) -> bool:
    """Whether people use this as a name: a holdout 99, a price cut -8, or "unknown" villages."""
    return spelling(code) in _WORDS or bool(re.match(r"(?!-99)-?\d", spelling(code)))


def refuse_label_codes(labels: Sequence[Label], name: str, role: str) -> None:
    _refuse(label_codes(labels, role), name, role)


def label_codes(labels: Sequence[Label], role: str) -> list[Label]:
    if len(labels) < 3:  # beside one other label, a code is the name of the second group
        return []
    if all(is_number(label) or isinstance(label, str) for label in labels):
        numbers = numbers_in(labels).to_numpy(float, na_value=np.nan)
        if not np.isnan(numbers).any():
            distinct = np.unique(numbers)
            codes = find_sentinels(distinct, np.ones(len(distinct), dtype=int))
            below = distinct[distinct < 0].tolist()
            if role != "time" and all(code in CODES and -code not in distinct for code in below):
                codes += below
            return [labels[i] for i in np.flatnonzero(np.isin(numbers, codes)).tolist()]
    words = _TEXT_CODES if role == "strata" else _TEXT_CODES | _WORDS
    found = [label for label in labels if spelling(label) in words]
    may_be_a_place = "NA" in found and role not in ("arm", "cell", "treatments", "time")
    if may_be_a_place and all(re.fullmatch("[A-Z]{2,5}", str(label)) for label in labels):
        found.remove("NA")  # Namibia, or North America
    return found


def refuse_second_spellings(labels: Sequence[Label], name: str, role: str) -> None:
    """Refuse two spellings of one label, which would pass for two groups."""
    if twins := _find_twins(labels, name, role):
        kind = "class" if role == "outcome" else "label"
        raise DataError(
            f"Column {name!r} ({role}) spells one {kind} in two ways: {listing(twins, 6)}. Make "
            f"them alike. If they do differ, {how_to_declare(name, twins[:6])}."
        )


def _find_twins(labels: Sequence[Label], name: str, role: str) -> list[Label]:
    """The labels that share their spelling with another, and are not declared real."""
    if not any(issubclass(kind, str) for kind in set(map(type, labels))):
        return []
    keys = [_normalize(label) for label in labels]
    if role not in _IDENTIFYING:
        keys = [_PUNCTUATION.sub(" ", key).rstrip() for key in keys]
    folded = [key.casefold() for key in keys]
    if len(set(folded)) == len(labels):
        return []
    alike: dict[str, list[Label]] = defaultdict(list)
    exact = role in _IDENTIFYING and _case_matters(keys)
    for key, label in zip(keys if exact else folded, labels, strict=True):
        alike[key].append(label)
    real = real_values_of(name, role)
    groups = (group for group in alike.values() if len(group) > 1)
    return [label for group in groups if any(one not in real for one in group) for label in group]


def _normalize(label: Label) -> str:
    text = " ".join(str(label).split())
    if text.endswith(".0") and text[:-2].isdecimal():
        return text[:-2]
    return text if text.isascii() else unicodedata.normalize("NFKC", text.strip("\u200b\ufeff"))


def _case_matters(keys: list[str]) -> bool:
    """Whether these are generated identifiers, which mix capitals and small letters as no name
    does."""
    if len(set(keys)) > 26 and max(map(len, keys)) <= 2:
        return True
    mixed = {key for key in keys if key not in (key.lower(), key.upper(), key.title())}
    shapes = {re.sub("[A-Z]", "A", re.sub("[^A-Z]", "a", key)).rstrip("a") for key in mixed}
    return 4 * len(mixed) > len(keys) and len(shapes) > 2


def refuse_rounded_identifiers(values: Floats, name: str, role: str) -> None:
    """Refuse identifiers so long that neighbouring floats each stand for many whole numbers."""
    large = np.unique(values[np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)])
    crowded = np.diff(large) <= 2 * np.abs(np.spacing(large[1:]))
    if crowded.any() and _drop_real([first := int(large[crowded.argmax()])], name, role):
        raise DataError(
            f"Column {name!r} ({role}) holds identifiers such as {first} as floats, which keep too "
            "few digits to tell them apart. Read the column again as text or as 'Int64'. If none "
            f"were merged, {how_to_declare(name, [first])}."
        )


def refuse_missing_codes(distinct: Sequence[Label], name: str, role: str) -> None:
    """Refuse codes among an outcome's classes, where even one row of a code would make a class."""
    if all(map(is_number, distinct)):
        values = np.array(distinct, dtype=float)
        rest = values[~np.isin(np.abs(values), list(_CLASS_NUMBERS))]
        reach = 4 * np.ptp(rest) if len(rest) > 1 else np.inf
        far = (values < rest.min() - reach) | (values > rest.max() + reach) if len(rest) else []
        codes = [distinct[i] for i in np.flatnonzero(far).tolist()]
    else:
        answers = {value for label in distinct for value in yes_no([label]) or ()}
        words = _CLASS_TEXT | ({"none"} if answers == {0, 1} else set())
        codes = [label for label in distinct if spelling(label) in words]
    if codes := _drop_real(codes, name, role):
        error = DataError(
            f"In column {name!r} ({role}), {listing(codes)} looks like a code for a missing "
            "value. Leave those values empty, or recode them if they are real."
        )
        error.add_note(f"To keep them as they are, {how_to_declare(name, codes)}.")
        raise error
