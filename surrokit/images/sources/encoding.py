"""From stored numbers to physical values: scales, and the fills that stand for "no data".

An undeclared value is `sure` to be a fill if no measurement could be like it. It is `doubtful` if
it only looks like one, as a patch of zeros does: that may as well be unburned land, or the sea.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats

HUGE = 1e19  # the ends of floating-point types, and NetCDF's default fill
FRACTIONS = 2  # reflectances and indices stay below this
# What programs write for "no data": round numbers, MODIS's fills, and the ends of integer types.
_CODES = frozenset(
    float(np.float32(code))
    for code in (
        *(-99, -999, -999.9, -9999, -9999.9, -99999, -999999, 9999, 99999),
        *(-3000, -28672, -32767, -32768, 32767, 65535, -(2**31), 2**31, 2**32),
    )
)
# Any other value must come in patches, and lie this many times the other values' range from them.
_SURE_GAP, _DOUBTFUL_GAP_BELOW, _DOUBTFUL_GAP_ABOVE = 20, 0.5, 3
# Images on one scale seldom leave so wide a gap in brightness; nor the narrower one, if it is wider
# than the spread on either side, and each side has that many images.
_FAR_APART, _APART, _IN_A_GROUP = 100, 8, 5
_LEAST_COLLAR = 0.02  # of the pixels
_DARKEST = 600  # of Sentinel-2's counts, where black is 1,000
_LEAST_DISTINCT = 10  # with fewer, the values are classes or a drawing


@dataclass(frozen=True)
class Encoding:
    """A value is stored * scale + offset, unless it is one of `nodata` or outside `valid`.

    `checked` is false once the user has said that all other values are real, and `scale_given`
    is true once they have said what the scale is. `unknown_offset` marks a product's bare counts.
    """

    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    checked: bool = True
    scale_given: bool = False
    unknown_offset: bool = False

    @property
    def rescales(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def with_nodata(self, given: object) -> "Encoding":
        """A copy with more codes for no data; or, given False, with none to be looked for."""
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
        """Apply the scale and offset in place. A scale for counts is not applied to fractions: it
        has outlived the arithmetic that applied it, as xarray's attributes do."""
        if abs(self.scale) < 0.01 and not self.scale_given:
            level = Level.of(values)
            if level.size <= FRACTIONS and not level.whole:
                return
            counts = thin(values, 400) if (self.scale, self.offset) == (1e-4, -0.1) else np.zeros(1)
            if np.mean((counts > 0) & (counts < _DARKEST)) > threshold("offset-flag"):
                raise DataError(
                    "The imagery is said to hold Sentinel-2's offset, but without it many pixels "
                    "would be far darker than black. Pass offset=0 to sk.images.cube if it was "
                    "taken off already, or offset=-0.1 if not."
                )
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
    """The smallest floating-point type that loses no bit of the stored one."""
    return np.result_type(stored, np.float32)


def thin(values: Floats, count: int) -> Floats:
    """About `count` of the values, in steps that fall on every band and column."""
    step = max(values.size // count, 1)
    while math.gcd(step, values.size) > 1:
        step += 1
    return values.flat[::step]


class Level(NamedTuple):
    """How large an image's values are."""

    size: float  # NaN for an image without values
    whole: bool

    @classmethod
    def of(cls, values: Floats) -> "Level":
        sizes = thin(values, 400)
        sizes = np.sort(np.abs(sizes[np.isfinite(sizes) & (sizes != 0)]))
        if not len(sizes):
            return cls(np.nan, True)
        return cls(float(sizes[int(0.9 * (len(sizes) - 1))]), bool((sizes == sizes.round()).all()))


def check_scales(levels: Sequence[Level], names: Sequence[str], mend: str, bands: int = 1) -> None:
    """Refuse images that fall into groups far apart: of fractions, of bytes, or of counts. The last
    two are told apart only in colour: in one band of counts, water can be as dark as a byte."""
    order = [i for i in np.argsort([level.size for level in levels]) if levels[i].size > 0]
    sizes = np.array([levels[i].size for i in order])
    for cut in sorted(
        {*sizes.searchsorted([FRACTIONS] + [255] * (bands > 2), "right")} - {0, len(sizes)}
    ):
        low, high = sizes[cut - 1 : cut + 1]
        least = np.inf if low > FRACTIONS else 1000 if levels[order[cut - 1]].whole else _FAR_APART
        if min(cut, len(sizes) - cut) >= _IN_A_GROUP and least != 1000:
            ends = [np.quantile(side, [0.1, 0.9]) for side in np.split(sizes, [cut])]
            least = min(least, max(_APART, *(top / bottom for bottom, top in ends)))
        if low >= 0.01 and high >= least * low:  # less is no reflectance, but a dry day's rain
            raise DataError(
                f"The images are on different scales: {names[order[cut]]} has values up to about "
                f"{high:.4g}, and {names[order[cut - 1]]} up to about {low:.3g}, with none in "
                f"between. {mend}"
            )


@dataclass
class Fills:
    sure: list[float] = field(default_factory=list)
    doubtful: list[float] = field(default_factory=list)


def find_fills(samples: Sequence[Floats], zeros: bool = True, others: bool = True) -> list[Fills]:
    """Find each band's undeclared fills. A sample is a piece of ground, of shape (height, width,
    bands), with NaN for known gaps. `zeros` and `others` say what to look for."""
    by_band = [Fills() for _ in range(samples[0].shape[2])]
    zeros = zeros and sum(int(np.count_nonzero(sample == 0)) for sample in samples) >= 4
    if not (zeros or (others and _has_outlier(samples))):
        return by_band
    for band, fills in enumerate(by_band):
        planes = [sample[:, :, band] for sample in samples]
        rest = np.concatenate([plane[~np.isnan(plane)] for plane in planes])
        if others:
            rest = _set_apart(planes, rest, fills)
        if zeros and _in_patches(planes, 0) and _stands_off_zero(rest):
            fills.doubtful.append(0.0)
    if zeros and len(by_band) >= 3 and _has_black_collar(samples):
        measured = all(0 in fills.doubtful for fills in by_band)
        for fills in by_band:
            fills.doubtful = [code for code in fills.doubtful if code]
            (fills.sure if measured else fills.doubtful).append(0.0)
    return by_band


def _is_known(value: float) -> bool:
    return bool(abs(value) >= HUGE) or float(np.float32(value)) in _CODES


def _has_outlier(samples: Sequence[Floats]) -> bool:
    """Whether an extreme stands apart, by a quick look that nearly all images pass."""
    for end in (np.fmin, np.fmax):
        extreme = end.reduce([end.reduce(sample, axis=None) for sample in samples])
        if _is_known(extreme):
            return True
        probed = np.concatenate([thin(sample, 1000) for sample in samples])
        if extreme and np.count_nonzero(probed == extreme) >= 4:
            rest = probed[(probed != extreme) & ~np.isnan(probed)]
            gap = abs(extreme - end.reduce(rest, initial=np.nan))
            if len(rest) and gap > _DOUBTFUL_GAP_BELOW * np.ptp(rest) / 2:
                return True
    return False


def _set_apart(planes: Sequence[Floats], values: Floats, fills: Fills) -> Floats:
    """Add to `fills` the extremes that lie far from all other values, and return those others."""
    for end, least in ((np.min, _DOUBTFUL_GAP_BELOW), (np.max, _DOUBTFUL_GAP_ABOVE)):
        while len(values) and (code := float(end(values))):
            rest = values[~is_code(values, code)]
            if abs(code) >= HUGE or (_is_known(code) and not len(rest)):
                fills.sure.append(code)
            elif not len(rest) or (code > 0 and (end is np.min or not rest.any())):
                break  # a constant, a floor, or a switch such as a mask
            else:
                gap, spread = abs(code - float(end(rest))), float(np.ptp(rest))
                repeated = len(values) - len(rest) >= 4
                if _is_known(code) and gap >= 0.1 * abs(code) and (repeated or gap > spread):
                    fills.sure.append(code)
                elif gap > least * spread and _is_varied(rest) and _in_patches(planes, code):
                    (fills.sure if gap > _SURE_GAP * spread else fills.doubtful).append(code)
                else:
                    break
            values = rest
    return values


def _is_varied(values: Floats) -> bool:
    return len(np.unique(thin(values, 5000))) >= _LEAST_DISTINCT


def _in_patches(planes: Sequence[Floats], code: float) -> bool:
    """Whether, in some plane, most pixels with this value have a neighbour with it, as fill has."""
    for marked in (plane == code for plane in planes):
        if (count := np.count_nonzero(marked)) >= 4:
            pairs = marked[:, 1:] & marked[:, :-1], marked[1:] & marked[:-1]
            if max(map(np.count_nonzero, pairs)) >= count / 2:
                return True
    return False


def _stands_off_zero(values: Floats) -> bool:
    """Whether these are reflectances or indices that never come near zero. Real zeros, as of
    rainfall, night lights or a class, have small values beside them or are on another scale."""
    sizes = np.abs(values[values != 0])
    if not len(sizes) or (np.ptp(sizes) and not _is_varied(sizes)):
        return False
    typical, whole = np.median(sizes), (sizes == sizes.round()).all()
    counts = typical > 400 and not _is_known(typical)  # larger than any day of the year
    plausible = counts or (not whole and sizes.max() <= FRACTIONS)
    near = np.count_nonzero(sizes < 0.05 * typical)
    return bool(plausible and near < min(0.01 * len(sizes), 0.02 * (len(values) - len(sizes))))


def may_have_collar(values: np.ndarray) -> bool:
    """Whether there are zeros enough for a collar, by a quick look that most pictures pass."""
    return bool(np.count_nonzero(values) <= (1 - _LEAST_COLLAR) * values.size)


def _has_black_collar(samples: Sequence[Floats]) -> bool:
    """Whether some patches are zero in every band, in a picture that is seldom that dark."""
    brightest = [np.fmax.reduce(np.abs(sample), axis=2) for sample in samples]
    if not _in_patches(brightest, 0):
        return False
    pooled = np.concatenate([plane.ravel() for plane in brightest])
    lit, black = pooled[pooled > 0], np.count_nonzero(pooled == 0)
    if not _is_varied(lit) or black < _LEAST_COLLAR * len(pooled):
        return False
    return bool(np.count_nonzero(lit < 0.2 * np.median(lit)) < 0.03 * black)


def _describe(codes: Iterable[float]) -> dict[str, Any]:
    """The fills in words, and as the argument that declares them."""
    shown = [f"{code:.2g}" if abs(code) >= HUGE else f"{code:.10g}" for code in sorted({*codes})]
    argument = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
    return {"values": " and ".join(shown), "argument": argument}


def report_fills(by_band: Collection[Fills], file: str | None = None) -> None:
    """Caution of the fills that were found in a cube's `file`, or else in a collection."""
    if codes := [code for fills in by_band for code in fills.sure + fills.doubtful]:
        issue(caution("fill-as-gap", "cube" if file else "images", file=file, **_describe(codes)))


def fill_error(codes: Iterable[float], file: str) -> DataError:
    values, argument = _describe(codes).values()
    return DataError(
        f"{file} holds the value {values}, which looks like a fill for missing pixels but is not "
        f"declared as one. Pass nodata={argument} to sk.images.cube, or nodata=False if it is a "
        "real value."
    )
