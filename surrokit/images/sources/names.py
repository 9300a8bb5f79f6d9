"""What bands are called, which band a name means, and the dates that names hold."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Protocol

import pandas as pd

from surrokit.core.runtime.errors import DataError, listing
from surrokit.images.sources import products
from surrokit.images.sources.products import SENTINEL_2, Asset, file_part

_SYNONYMS = {"nearinfrared": "nir", "swir1": "swir16", "swir2": "swir22", "mir": "swir22"}
# The bands that may serve for one another. Landsat's near infrared is narrow.
_STAND_INS = {"nir": ["nir08"], "nir08": ["nir"]}
_WORDS = (
    r"qa_pixel|pixel_qa|qa_radsat|pixel_reliability|sur_refl_b\d\d|s[rt]_b\d\d?|b\d\d?|b8a|band_?\d+"
    r"|coastal|blue|green|red|rededge\d|nir(?:0\d)?|swir\d{0,2}|mir|ndvi|evi2?|nbr2?|ndwi|ndmi"
    r"|scl|fmask|qa60|qa|doy|vv|vh|hh|hv|clm|(?:clouds?|mask)(?![\W_]*[a-z])"
)
_BAND = re.compile(rf"(?<![a-z0-9])(?:{_WORDS})(?![a-z0-9])", re.I)
# "cloud" counts only at the end of a name, and not in "ndvi_cloud_free".
_CLASSES = re.compile(
    r"(?<![a-z])(scl|qa|qc|fmask|clm|class\w*|lulc|doy|land_?(cover|use))(?![a-z])"
    r"|(qa|quality|reliability|(?<![a-z])(clouds?|mask|flags?|labels?))[^a-z]*$",
    re.I,
)
_YEAR, _MONTH = r"(19[7-9]\d|20\d\d)", r"(0[1-9]|1[0-2])"
_DAY = re.compile(rf"(?<!\d){_YEAR}([-_.]?){_MONTH}\2([0-3]\d)(?:T([0-2]\d[0-5]\d[0-5]\d))?(?!\d)")
_DAY_OF_YEAR = re.compile(rf"(?:\bA|_A|doy|[._]){_YEAR}([0-3]\d\d)(?:000000)?(?!\d)")
# Beside other digits or a month's name, a year is part of a date in some other form.
_PERIOD = re.compile(
    rf"(?<![0-9A-Za-z])(?<!\d[-_.]){_YEAR}(?:[-_.](0?[1-9]|1[0-2])|{_MONTH})?(?![0-9A-Za-z]|[-_.]\d)"
)
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)", re.I)


class Named(Protocol):
    """Anything that holds a band: a file, or one of its layers."""

    @property
    def spellings(self) -> tuple[str | None, tuple[str, ...], bool]:
        """The band, its aliases, and whether it is an extra such as a preview."""


def asset_at(path: str) -> Asset:
    """What a file's name says of it: by its product's naming rule, or else by its words."""
    stem = file_part(path).stem
    return products.identify(path, date_in) or Asset(path, band_in(stem), date=date_in(stem))


def plain(name: object) -> str:
    """One spelling for each band: "NIR", "nir" and "near_infrared" agree, and "B4" and "B04"."""
    text = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).lower())
    return _SYNONYMS.get(text, re.sub(r"^b0(?=\d$)", "b", text))


def common_name(name: str) -> str:
    """A band's common name, in plain spelling. Only Sentinel-2 numbers its bands with a leading
    zero, or has a B8A."""
    return plain(SENTINEL_2.get(name.upper(), name) if name.upper() != "B10" else name)


def meaning(spellings: Sequence[str], certain: bool) -> str | None:
    """The common name of the band that has these spellings, if one tells. A name in words goes
    before a number, which means another band on each satellite."""
    meanings = [*map(plain, spellings), *map(common_name, spellings[: 1 if certain else None])]
    return next((name for name in meanings if name in products.COMMON_NAMES), None)


def find_band(wanted: str | int, among: Iterable[Named]) -> str | None:
    """The band that goes by this name, or by this number in its file."""
    wanted = f"band_{wanted}" if isinstance(wanted, numbers.Integral) else str(wanted)
    known = [(b, aliases, extra) for b, aliases, extra in {x.spellings for x in among} if b]
    if any(band == wanted for band, _, _ in known):
        return wanted
    for spelling in (plain(wanted), *_STAND_INS.get(plain(wanted), [])):
        by_alias = [(b, extra) for b, aliases, extra in known if spelling in map(plain, aliases)]
        for bands in (
            {band for band, _, _ in known if plain(band) == spelling},
            {band for band, extra in by_alias if not extra},
            {band for band, _, _ in known if common_name(band) == spelling},
            {band for band, _ in by_alias},
        ):
            if len(bands) > 1:
                raise DataError(f"The band {wanted!r} could be {listing(sorted(bands))}. Name one.")
            if bands:
                return bands.pop()
    return None


def colour_bands(names: Sequence[str] | None) -> list[int] | None:
    """The positions of red, green and blue, if the names tell."""
    common = [common_name(name) for name in names or ()]
    colours = ("red", "green", "blue")
    return [common.index(colour) for colour in colours] if {*colours} <= {*common} else None


def picture_bands(names: Sequence[str] | None, count: int) -> list[int]:
    """The positions of the bands that a picture shows as red, green and blue."""
    usual = {1: [0, 0, 0], 2: [0, 1, 0], **products.COLOURS_BY_COUNT}
    return colour_bands(names) or usual.get(count, [0, 1, 2])


def band_in(text: str) -> str | None:
    """The last word that names a band."""
    words = _BAND.findall(text)
    return words[-1] if words else None


def holds_classes(name: str) -> bool:
    return bool(_CLASSES.search(name))


def date_in(text: str) -> pd.Timestamp | None:
    """The first day in a name: 20200131, 2020-01-31, 20200131T101500, A2020031 or doy2020031."""
    with suppress(ValueError):  # digits that only resemble a date
        if match := _DAY.search(text):
            return pd.Timestamp(f"{match[1]}{match[3]}{match[4]}T{match[5] or '000000'}")
        if match := _DAY_OF_YEAR.search(text):
            return pd.Timestamp(int(match[1]), 1, 1) + pd.Timedelta(days=int(match[2]) - 1)
    return None


def period_in(text: str) -> pd.Timestamp | None:
    """The start of the one year or month in a name."""
    # Less Earth Engine's number of the tile, and a version such as v2.0.
    periods = _PERIOD.findall(re.sub(r"-\d{10}-\d{10}|v\d\.\d(?=\.)", "", text))
    if len(periods) != 1 or _MONTH_NAME.search(text):
        return None
    return pd.Timestamp(int(periods[0][0]), int(periods[0][1] or periods[0][2] or 1), 1)


def date_hint(path: str) -> pd.Timestamp | None:
    """A year or month in the file's name, or a date in its folder's. It may mean nothing."""
    part = file_part(path)
    folders = [parent.name for parent in part.parents][:2]
    hints = [period_in(part.stem), *map(date_in, folders), *map(period_in, folders[:1])]
    return next(filter(None, hints), None)


def without_date(text: str) -> str:
    return re.sub(r"^[X\W_]*(?![A-Za-z])[\W_]*|[\W_]+$", "", _DAY.sub("", text))


def words_in(text: str) -> str:
    """The whole words of a name, which leaves out dates, tiles and codes such as "S2A"."""
    return "_".join(word for word in re.split(r"[\W_]+", text) if word.isalpha() and len(word) > 2)


def real_names(descriptions: Sequence[str | None]) -> tuple[str, ...] | None:
    """The bands' names, if each has one of its own, and not a stock one such as "Band 1"."""
    names = tuple((text or "").strip() for text in descriptions)
    stock = r"((band|layer|lyr)[\W_]*({})?)?"
    in_order = all(re.fullmatch(stock.format(i), name, re.I) for i, name in enumerate(names, 1))
    return None if in_order or "" in names or len(set(names)) < len(names) else names


def band_order(
    names: Sequence[str] | None, wanted: Sequence[str] | None, whose: str, other: str
) -> list[int] | None:
    """The positions that put `names` in the order of `wanted`; None to leave them as they are."""
    if names is None or wanted is None or tuple(names) == tuple(wanted):
        return None
    years = re.compile(r"\d{4,}")  # or the numbers of scenes
    for spelling in (plain, common_name, lambda n: common_name(years.sub("", without_date(n)))):
        have, want = [spelling(name) for name in names], [spelling(name) for name in wanted]
        if have == want:
            return None
        if sorted(have) == sorted(want) and len(set(have)) == len(have):
            return [have.index(name) for name in want]
    raise DataError(
        f"The images have different bands: {whose} has {listing(names, 13)}, and {other} has "
        f"{listing(wanted, 13)}. Give all the same bands, for example with sk.images.cube(..., "
        "bands=[...]). To match them by position, pass the pixels alone, as in "
        "[sk.images.Images([path])[0] for path in paths]."
    )
