"""From stored numbers to physical values, and the signs that a file left something undeclared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrokit.core.errors import DataError, warn
from surrokit.core.types import Floats

# What programs write for "no data": round numbers, MODIS's fills, and the ends of integer types.
_FILL_CODES = frozenset(
    float(np.float32(code))
    for code in (
        *(-99, -999, -999.9, -9999, -9999.9, -99999, -999999, 9999, 99999),
        *(-3000, -28672, -32767, -32768, 32767, 65535, -(2**31), 2**31, 2**32),
    )
)
_HUGE = 1e19  # the ends of floating-point types, and NetCDF's default fill
# Reflectances and indices stay below the first; their stored counts go well beyond the second.
_FRACTIONS, _COUNTS = 2, 20


@dataclass(frozen=True)
class Encoding:
    """A value is stored * scale + offset, unless it is one of `nodata` or outside `valid`.

    `checked` is false once the user has said that all other values are real, and `scale_given`
    is true once they have said what the scale is.
    """

    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    checked: bool = True
    scale_given: bool = False

    @property
    def rescales(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def with_nodata(self, given: object) -> "Encoding":
        """With more codes for no data; or, given False, with none to be looked for."""
        if given is False:
            return replace(self, checked=False)
        codes = np.ravel(given)  # type: ignore[call-overload]
        if codes.dtype.kind not in "iuf":
            raise DataError(f"nodata must be a number, a list of numbers or False; got {given!r}.")
        return replace(self, nodata=(*self.nodata, *map(float, codes)))

    def fills_in(self, plane: Floats) -> tuple[float, ...]:
        """The undeclared ones. Where a file declares its gaps, its zeros are values."""
        return undeclared_fills([plane[:, :, None]], not self.nodata)[0] if self.checked else ()

    def with_gaps(self, stored: np.ndarray, dtype: np.dtype | type) -> Floats:
        """A copy of the stored numbers, with NaN where there is no data."""
        plain = np.ma.getdata(stored)
        with np.errstate(over="ignore"):
            values = plain.astype(dtype)
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        for code in self.nodata:
            if not np.isnan(code):
                np.putmask(values, is_code(plain, code), np.nan)
        if self.valid is not None:
            np.putmask(values, (plain < self.valid[0]) | (plain > self.valid[1]), np.nan)
        return values

    def rescale(self, values: Floats) -> None:
        if self.scale != 1:
            values *= self.scale
        if self.offset:
            values += self.offset


def is_code(stored: np.ndarray, code: float) -> np.ndarray:
    if stored.dtype.kind != "f":
        return stored == (int(code) if float(code).is_integer() else code)
    if abs(code) >= _HUGE:  # such a code is rounded in many ways when it is written down
        return stored >= _HUGE if code > 0 else stored <= -_HUGE
    return stored == stored.dtype.type(code)


def float_type(stored: np.dtype) -> np.dtype:
    """The smallest that loses no bit."""
    return np.result_type(stored, np.float32)


def undeclared_fills(samples: Sequence[Floats], zeros: bool = True) -> list[tuple[float, ...]]:
    """For each band, the stored values that plainly stand for "no data".

    Each sample is a piece of ground, of shape (height, width, bands), with NaN for known gaps.
    """
    bands = samples[0].shape[2]
    low, high = (
        end.reduce([end.reduce(sample, axis=None) for sample in samples])
        for end in (np.fmin, np.fmax)
    )
    has_zeros = zeros and low <= 0 and sum(np.count_nonzero(one == 0) for one in samples) >= 4
    if not (has_zeros or _is_known(low) or _is_known(high)):
        return [()] * bands
    black = has_zeros and bands >= 3 and _has_black_collar(samples)
    found = []
    for band in range(bands):
        planes = [sample[:, :, band] for sample in samples]
        codes, rest = _codes_apart(np.concatenate([plane.ravel() for plane in planes]))
        solid = has_zeros and any(_is_solid(plane == 0) for plane in planes)
        if black or (solid and _stands_off_zero(rest)):
            codes.append(0.0)
        found.append(tuple(codes))
    return found


def _is_known(value: float) -> bool:
    return bool(abs(value) >= _HUGE) or float(np.float32(value)) in _FILL_CODES


def _codes_apart(values: Floats) -> tuple[list[float], Floats]:
    """The known codes that lie far from all other values, and those other values."""
    codes: list[float] = []
    values = values[~np.isnan(values)]
    for end in (np.min, np.max):
        while len(values) and _is_known(code := float(end(values))):
            rest = values[~is_code(values, code)]
            if len(rest) and abs(code) < _HUGE:
                gap, repeated = abs(code - end(rest)), len(values) - len(rest) >= 4
                is_switch = code > 0 and not rest.any()  # on or off, as in a mask
                if is_switch or gap < 0.1 * abs(code) or not (repeated or gap > np.ptp(rest)):
                    break
            codes.append(code)
            values = rest
    return codes, values


def _is_solid(marked: np.ndarray) -> bool:
    """Fill comes in patches: most of its pixels have a neighbour of their kind."""
    count = np.count_nonzero(marked)
    across, down = marked[:, 1:] & marked[:, :-1], marked[1:] & marked[:-1]
    return bool(count >= 4 and max(np.count_nonzero(across), np.count_nonzero(down)) >= count / 2)


def _stands_off_zero(values: Floats) -> bool:
    """Whether these are reflectances or indices that never come near zero. Real zeros, as of
    rainfall, night lights or a class, have small values beside them or are on another scale."""
    sizes = np.abs(values[values != 0][:: max(len(values) // 50_000, 1)])
    if not len(sizes):
        return False
    typical, whole = np.median(sizes), (sizes == sizes.round()).all()
    plausible = (typical > 255 and not _is_known(typical)) or (
        not whole and sizes.max() <= _FRACTIONS
    )
    return bool(plausible and np.mean(sizes < 0.05 * typical) < 0.01)


def _has_black_collar(samples: Sequence[Floats]) -> bool:
    """Patches that are zero in every band, in a picture that is otherwise seldom that dark."""
    brightest = [np.fmax.reduce(np.abs(sample), axis=2) for sample in samples]
    if not any(_is_solid(plane == 0) for plane in brightest):
        return False
    pooled = np.concatenate([plane.ravel() for plane in brightest])
    lit = pooled[pooled > 0]
    if len(np.unique(lit[:: max(len(lit) // 5000, 1)])) < 10:  # a drawing, or classes
        return False
    return bool(np.sum(lit < 0.1 * np.median(lit)) < 0.1 * np.sum(pooled == 0))


def describe_fills(codes: Sequence[float]) -> tuple[str, str]:
    """The codes in words, and as the argument that declares them."""
    shown = [f"{code:.2g}" if abs(code) >= _HUGE else f"{code:.10g}" for code in sorted({*codes})]
    return " and ".join(shown), shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"


def warn_of_fills(codes: Sequence[float], where: str, call: str) -> None:
    """`call` is how the user passes `nodata`, with {} for its value."""
    words, argument = describe_fills(codes)
    warn(
        f"{where} the value {words}, which looks like a fill for missing pixels that nobody "
        f"declared. It was read as a gap. Confirm that with {call.format(argument)}, or keep it "
        "as a real value with nodata=False."
    )


@dataclass(frozen=True)
class Level:
    """How large an image's values are."""

    size: float  # NaN for an image without values
    whole: bool

    @classmethod
    def of(cls, values: Floats) -> "Level":
        some = values.ravel()[:: (values.size // 400) | 1]
        some = np.sort(np.abs(some[np.isfinite(some) & (some != 0)]))
        if not len(some):
            return cls(np.nan, True)
        return cls(float(some[int(0.9 * (len(some) - 1))]), bool((some == some.round()).all()))

    def clashes(self, other: "Level") -> bool:
        """Stored counts beside fractions, such as 0 to 10,000 beside 0 to 1."""
        return any(
            counts.whole
            and counts.size > _COUNTS
            and not fractions.whole
            and fractions.size <= _FRACTIONS
            for counts, fractions in ((self, other), (other, self))
        )


def check_scales(levels: Sequence[Level], names: Sequence[str], mend: str) -> None:
    """Refuse or warn if the images fall into two groups, of fractions and of far larger values."""
    order = [i for i in np.argsort([level.size for level in levels]) if levels[i].size > 0]
    small = [i for i in order if levels[i].size <= _FRACTIONS]
    if not small or len(small) == len(order):
        return
    low, high = small[-1], order[len(small)]
    ratio = levels[high].size / levels[low].size
    found = (
        f"{names[high]} has values up to about {levels[high].size:.4g}, and {names[low]} up to "
        f"about {levels[low].size:.2g}, with none in between. {mend}"
    )
    if levels[high].clashes(levels[low]) or ratio >= 1000:
        raise DataError(f"The images are on different scales: {found}")
    if levels[high].size > _COUNTS and ratio >= 50:
        warn(f"The images may be on different scales: {found}")
