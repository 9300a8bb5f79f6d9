"""From stored numbers to physical values, and the signs that images are on different scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.notes import warn
from surrokit.core.types import Floats

HUGE = 1e19  # the ends of floating-point types, and NetCDF's default fill
FRACTIONS = 2  # reflectances and indices stay below this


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
        """A scale for counts is not applied to fractions: it has outlived the arithmetic or the
        conversion that applied it, as xarray's attributes do."""
        if abs(self.scale) < 0.01 and not self.scale_given:
            level = Level.of(values)
            if level.size <= FRACTIONS and not level.whole:
                return
        if self.scale != 1:
            values *= self.scale
        if self.offset:
            values += self.offset


def is_code(stored: np.ndarray, code: float) -> np.ndarray:
    if stored.dtype.kind != "f":
        return stored == (int(code) if float(code).is_integer() else code)
    if abs(code) >= HUGE:  # such a code is rounded in many ways when it is written down
        return stored >= HUGE if code > 0 else stored <= -HUGE
    return stored == stored.dtype.type(code)


def is_eight_bit(dtype: np.dtype, *encodings: Encoding) -> bool:
    """Whether the values are a picture's, from 0 to 255: bytes that nothing rescales."""
    return dtype == np.uint8 and not any(encoding.rescales for encoding in encodings)


def float_type(stored: np.dtype) -> np.dtype:
    """The smallest that loses no bit."""
    return np.result_type(stored, np.float32)


def thinned(values: Floats, count: int) -> Floats:
    """About so many of them, in steps that fall on every band and column."""
    step = max(values.size // count, 1)
    while math.gcd(step, values.size) > 1:
        step += 1
    return values.flat[::step]


@dataclass(frozen=True)
class Level:
    """How large an image's values are."""

    size: float  # NaN for an image without values
    whole: bool

    @classmethod
    def of(cls, values: Floats) -> "Level":
        sizes = thinned(values, 400)
        sizes = np.sort(np.abs(sizes[np.isfinite(sizes) & (sizes != 0)]))
        if not len(sizes):
            return cls(np.nan, True)
        return cls(float(sizes[int(0.9 * (len(sizes) - 1))]), bool((sizes == sizes.round()).all()))


def check_scales(levels: Sequence[Level], names: Sequence[str], mend: str) -> None:
    """Refuse or warn if the images fall into two groups, of fractions and of far larger values."""
    order = [i for i in np.argsort([level.size for level in levels]) if levels[i].size > 0]
    small = [i for i in order if levels[i].size <= FRACTIONS]
    if not small or len(small) == len(order):
        return
    low, high = small[-1], order[len(small)]
    ratio = levels[high].size / levels[low].size
    detail = (
        f"{names[high]} has values up to about {levels[high].size:.4g}, and {names[low]} up to "
        f"about {levels[low].size:.2g}, with none in between. {mend}"
    )
    if levels[low].size < 0.01:  # no reflectance or index, but perhaps a dry day's rain
        return
    if levels[high].size > 255 and ratio >= 1000:
        raise DataError(f"The images are on different scales: {detail}")
    if ratio >= 100 and not levels[low].whole:
        warn("mixed-scales", f"The images may be on different scales: {detail}")
