"""What is known of particular sensors and products: their bands, masks, scales and file names.

Every such fact belongs here, whether the product comes as a folder, a STAC item or an export.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlparse

import numpy as np
import pandas as pd

from surrokit.core.inputs.sheets import decode
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Mask
from surrokit.images.sources.encoding import Encoding

# Each sensor's bands in the order of their numbers, by STAC's common names.
_MSI = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir16 swir22"
_OLI = "coastal blue green red nir08 swir16 swir22 pan cirrus lwir11 lwir12"
_TM = "blue green red nir08 swir16 lwir swir22 pan"
_MOD = "red nir blue green swir12 swir16 swir22"
_MSI_NUMBERS = "B01 B02 B03 B04 B05 B06 B07 B08 B8A B09 B10 B11 B12"
SENTINEL_2 = dict(zip(_MSI_NUMBERS.split(), _MSI.split(), strict=True))
COMMON_NAMES = {*SENTINEL_2.values(), "lwir", "lwir11", "lwir12", "swir12"}
# Red, green and blue among so many unnamed bands. Sentinel-2 has them as its fourth to second.
COLOURS_BY_COUNT = {12: [3, 2, 1], 13: [3, 2, 1]}
# What holds no signal: Sentinel-2's folder of previews and footprints, and catalogues' assets.
EXTRA_FOLDERS = {"QI_DATA"}
EXTRA_ASSETS = re.compile(r"(?i:visual|tci|aot|wvp|preview|cloud|snow)|.*-jp2")

_LANDSAT = re.compile(
    r"(?P<id>L(?P<sensor>[COTE])0(?P<number>\d)_L(?P<level>[12])[A-Z]{2}_\d{6}_(?P<date>\d{8})"
    r"_\d{8}_\d\d_(?:T1|T2|RT))_(?P<band>(?:(?:SR|ST|QA)_(?:QA_(?=AER))?)?[A-Z0-9]+)",
    re.I,
)
_SENTINEL = re.compile(
    r"T\d\d[A-Z]{3}_(?P<date>\d{8}T\d{6})_(?P<band>B[018][\dA]|[A-Z]{3})(?![A-Za-z0-9])"
)
_MODIS = re.compile(r"M[OYC]D\d\d")
# Other products that number their bands as Sentinel-2 does, and mean other bands by it.
_NUMBERED = {
    r"HLS.L30.*[._](B\d\d)(?!\d)": {f"B{n:02}": band for n, band in enumerate(_OLI.split(), 1)},
    r"HLS.S30.*[._](B[\dA]{2})(?!\d)": SENTINEL_2 | {"B08": "nir_broad"},
    r"M[OYC]D(?:09|43).*[._](B\d\d)(?!\d)": {f"B{n:02}": b for n, b in enumerate(_MOD.split(), 1)},
}
# From this day on, Sentinel-2's stored numbers are 1,000 higher than before.
_SENTINEL_SHIFT = pd.Timestamp("2022-01-25")
# No data, saturated or defective, cloud shadow, cloud of medium and high probability, and cirrus.
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)


def _scl(values: Floats) -> Mask:
    if (values > 11).any():
        raise DataError(f"SCL has classes from 0 to 11, but this band holds {values.max():g}.")
    return np.isin(values, _SCL_HIDDEN)


def _any_bit(bits: int, values: Floats) -> Mask:
    return (values.astype(np.int64) & bits) != 0


# By the name of a product's mask, the rule that is true where it hides a pixel.
CLOUD_RULES: dict[str, Callable[[Floats], Mask]] = {
    "scl": _scl,
    "qa_pixel": partial(_any_bit, 0b11111),  # fill, dilated cloud, cirrus, cloud and shadow
    "fmask": partial(_any_bit, 0b1110),  # HLS's cloud, the pixels beside it, and shadow
    "qa60": partial(_any_bit, 0b11 << 10),  # Earth Engine's opaque cloud and cirrus
}


@dataclass(frozen=True)
class Asset:
    """What is known of a file, or of its layer `number`, before it is opened.

    `band` is `certain` if the user, a catalogue or a product's naming rule gave it. An `extra`,
    such as a preview, is read only if it is asked for. `needs` says which metadata is missing.
    `given` has the scale, offset and nodata in the user's table of files.
    `opened` is the user's xarray object or rasterio dataset, where there is no file to open.
    """

    path: str
    band: str | None = None
    certain: bool = False
    aliases: tuple[str, ...] = ()
    date: pd.Timestamp | None = None
    encoding: Encoding | None = None
    needs: str | None = None
    number: int | None = None
    classes: bool = False
    extra: bool = False
    given: tuple[tuple[str, float], ...] = ()
    opened: object = None

    @property
    def spellings(self) -> tuple[str | None, tuple[str, ...], bool]:
        return self.band, self.aliases, self.extra


def file_part(path: str) -> PurePosixPath:
    """The path, without a web address's query, which may hold a token."""
    return PurePosixPath(urlparse(path).path if "://" in path else path.replace(os.sep, "/"))


def identify(path: str, date_in: Callable[[str], pd.Timestamp | None]) -> Asset | None:
    """What a product's naming rule, and its metadata file, say of a file; None if no rule fits."""
    stem = file_part(path).stem
    if match := _LANDSAT.search(stem):
        return _landsat(path, match, date_in(match["date"]))
    if match := _SENTINEL.search(stem):
        return _sentinel(path, match["band"], date_in(match["date"]))
    for pattern, bands in _NUMBERED.items():
        if (match := re.search(pattern, stem, re.I)) and (band := bands.get(match[1].upper())):
            return Asset(path, band, True, (match[1],), date_in(stem), extra=band == "nir_broad")
    return None


def true_scale(path: str, scale: float) -> float:
    """The scale to multiply by. MODIS's vegetation indices declare 10,000, to be divided by."""
    return 1 / scale if scale == 10_000 and _MODIS.search(file_part(path).name) else scale or 1.0


def stac_encoding(key: str, band: Mapping[str, Any], item: Mapping[str, Any]) -> Encoding:
    """A STAC band's encoding, from its own fields and its item's, as each service means them."""
    scale, offset = float(band.get("scale") or 1), float(band.get("offset") or 0)
    nodata = () if band.get("nodata") is None else (float(band["nodata"]),)
    baseline = item.get("s2:processing_baseline")
    applied = item.get("earthsearch:boa_offset_applied")
    if baseline and "scale" not in band and key.upper() in SENTINEL_2:
        # As in the Planetary Computer, whose items give only the baseline.
        scale, offset, nodata = 1e-4, -0.1 * (float(baseline) >= 4), (0.0,)
    if applied is not None and offset == -0.1 and not key.endswith("-jp2"):
        if applied:  # the files have had it taken off, and their items still declare it
            offset = 0.0
        else:
            issue(caution("offset-flag"))
    return Encoding(scale, offset, nodata)


def offset_change(assets: Iterable[tuple[Asset, pd.Timestamp]]) -> str | None:
    """Why these files, which lack their metadata, differ in offset; None if nothing shows it."""
    sides = {date >= _SENTINEL_SHIFT for asset, date in assets if "MTD" in str(asset.needs)}
    return f"Sentinel-2's offset changed on {_SENTINEL_SHIFT:%Y-%m-%d}" if len(sides) > 1 else None


def _landsat(path: str, match: re.Match[str], date: pd.Timestamp | None) -> Asset:
    token = match["band"].upper()
    spectral = re.fullmatch(r"(SR_|ST_)?B(\d+)", token)
    order = (_OLI if int(match["number"]) >= 8 else _TM).split()
    if not spectral or not 0 < int(spectral[2]) <= len(order) or "VCID" in path:
        classes, extra = "QA" in token, token != "QA_PIXEL"
        return Asset(path, token.lower(), True, date=date, classes=classes, extra=extra)
    band, number = order[int(spectral[2]) - 1], spectral[2]
    if match["level"] == "1":
        group = "LEVEL1_RADIOMETRIC_RESCALING"
        key = ("RADIANCE" if "lwir" in band else "REFLECTANCE") + "_{}_BAND_" + number
    elif "lwir" in band:
        group, key = "LEVEL2_SURFACE_TEMPERATURE_PARAMETERS", "TEMPERATURE_{}_BAND_" + token
    else:
        group, key = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", "REFLECTANCE_{}_BAND_" + number
    # The same keys stand in several groups, with other values, in the text, JSON and XML alike.
    beside = [Path(path).with_name(f"{match['id']}_MTL.{end}") for end in ("txt", "json", "xml")]
    text = next(filter(None, map(_text, beside)), "").partition(group)[2]
    scale, offset = (_number(text, key.format(word) + r"\b") for word in ("MULT", "ADD"))
    known = scale is not None and offset is not None
    encoding = Encoding(scale or 1, offset or 0, (0,)) if known else Encoding(nodata=(0,))
    aliases, needs = (token, f"B{number}"), None if known else beside[0].name
    return Asset(path, band, True, aliases, date, encoding, needs, extra=band == "pan")


def _sentinel(path: str, token: str, date: pd.Timestamp | None) -> Asset:
    if token not in SENTINEL_2:
        return Asset(path, token.lower(), True, date=date, extra=token != "SCL")
    folders = list(Path(path).parents)[:5]
    beside = [folder / f"MTD_MSI{level}.xml" for folder in folders for level in ("L2A", "L1C")]
    text = next(filter(None, map(_text, beside)), "")
    divisor = _number(text, r"<(?:\w*BOA_)?QUANTIFICATION_VALUE[^>]*")
    position = list(SENTINEL_2).index(token)
    shift = _number(text, f'_ADD_OFFSET band_id="{position}"') or 0
    encoding = Encoding(1 / (divisor or 1), shift / (divisor or 1), (0,))
    needs = None if divisor else beside[0].name
    return Asset(path, SENTINEL_2[token], True, (token,), date, encoding, needs)


def _text(path: Path) -> str:
    try:
        return _contents(path, path.stat().st_mtime_ns)
    except (OSError, DataError):  # a file that is no text counts as missing
        return ""


@lru_cache(4)
def _contents(path: Path, _modified: int) -> str:
    return decode(path.read_bytes())


def _number(text: str, key: str) -> float | None:
    match = re.search(key + r"[\"\s:=>]+([-+]?[\d.]+(?:[eE][-+]?\d+)?)", text)
    return float(match[1]) if match else None
