"""Numbers such as -99 that stand for "missing", told from real ones by where they lie."""

import numpy as np

from surrokit.core.types import Floats, Ints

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


def sentinels(distinct: Floats, counts: Ints) -> list[float]:
    """The codes among a column's sorted `distinct` values, each of which `counts` rows hold."""
    low = _at_top(-distinct[::-1], counts[::-1], -1)
    high = _at_top(distinct, counts, 1)
    if not (low or high) and len(distinct) > 3 and {distinct[0], distinct[-1]} <= CODES:
        # A code at either end hides the other by widening the range.
        inner = ~np.isin(distinct, [code for code in CODES if abs(code) > 9])
        for sign in (-1, 1):
            kept = inner | (sign * distinct > 0)
            high += _at_top(sign * distinct[kept][::sign], counts[kept][::sign], sign)
    return sorted(low + high)


def _at_top(values: Floats, counts: Ints, sign: int) -> list[float]:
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
    """In a short list, such as the doses -8, 0 and 8, or 0, 1 and 7 messages a week."""
    if cut > 1 and values[cut] - values[cut - 1] == values[cut - 1] - values[cut - 2]:
        return True
    if values[cut:].tolist() == [7]:  # surveys use it only beside 8 or 9
        return True
    return not plain and bool(counts[cut:].sum() > _SHARE_OF_AN_ARM * counts.sum())
