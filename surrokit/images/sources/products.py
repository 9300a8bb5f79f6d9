"""What a product's file name, and the metadata file beside it, say of its pixels."""

import os
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from urllib.parse import urlparse

import pandas as pd

from surrokit.images.sources import names
from surrokit.images.sources.encoding import Encoding

_LANDSAT = re.compile(
    r"(?P<id>L(?P<sensor>[COTE])0(?P<number>\d)_L(?P<level>[12])[A-Z]{2}_\d{6}_(?P<date>\d{8})"
    r"_\d{8}_\d\d_(?:T1|T2|RT))_(?P<band>(?:(?:SR|ST|QA)_(?:QA_(?=AER))?)?[A-Z0-9]+)",
    re.I,
)
_OLI = "coastal blue green red nir08 swir16 swir22 pan cirrus lwir11 lwir12"
_TM = "blue green red nir08 swir16 lwir swir22 pan"
_MODIS_BANDS = "red nir blue green swir12 swir16 swir22"
_SENTINEL = re.compile(
    r"T\d\d[A-Z]{3}_(?P<date>\d{8}T\d{6})_(?P<band>B[018][\dA]|[A-Z]{3})(?![A-Za-z0-9])"
)
_MODIS = re.compile(r"M[OYC]D\d\d")
# Other products that number their bands as Sentinel-2 does, and mean other bands by it.
_NUMBERED = [
    (re.compile(pattern, re.I), bands)
    for pattern, bands in {
        r"HLS.L30.*[._](B\d\d)(?!\d)": {f"B{n:02}": b for n, b in enumerate(_OLI.split(), 1)},
        r"HLS.S30.*[._](B[\dA]{2})(?!\d)": names.SENTINEL_2 | {"B08": "nir_broad"},
        r"M[OYC]D(?:09|43).*[._](B\d\d)(?!\d)": {
            f"B{n:02}": band for n, band in enumerate(_MODIS_BANDS.split(), 1)
        },
    }.items()
]
# From this day on, Sentinel-2's stored numbers are 1,000 higher than before.
SENTINEL_SHIFT = pd.Timestamp("2022-01-25")


@dataclass(frozen=True)
class Label:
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
    number: int | None = None
    encoding: Encoding | None = None
    classes: bool = False
    extra: bool = False
    needs: str | None = None
    given: tuple[tuple[str, float], ...] = ()
    opened: object = None


def file_part(path: str) -> PurePosixPath:
    """Without a web address's query, which may hold a token."""
    return PurePosixPath(urlparse(path).path if "://" in path else path.replace(os.sep, "/"))


def label_of(path: str) -> Label:
    stem = file_part(path).stem
    if match := _LANDSAT.search(stem):
        return _landsat(path, match)
    if match := _SENTINEL.search(stem):
        return _sentinel(path, match)
    for pattern, bands in _NUMBERED:
        if (match := pattern.search(stem)) and match[1].upper() in bands:
            band = bands[match[1].upper()]
            date = names.date_in(stem)
            return Label(path, band, True, (match[1],), date, extra=band == "nir_broad")
    return Label(path, names.band_in(stem), date=names.date_in(stem))


def hinted_date(path: str) -> pd.Timestamp | None:
    """A year or month in the file's name, or a date in its folder's. It may mean nothing."""
    part = file_part(path)
    folders = [parent.name for parent in part.parents][:2]
    hints = [names.period_in(part.stem), *map(names.date_in, folders)]
    return next(filter(None, [*hints, *map(names.period_in, folders[:1])]), None)


def true_scale(path: str, scale: float) -> float:
    """MODIS's vegetation indices declare 10,000 and mean to be divided by it."""
    return 1 / scale if scale == 10_000 and _MODIS.search(file_part(path).name) else scale or 1.0


def _landsat(path: str, match: re.Match[str]) -> Label:
    token, date = match["band"].upper(), names.date_in(match["date"])
    spectral = re.fullmatch(r"(SR_|ST_)?B(\d+)", token)
    order = (_OLI if int(match["number"]) >= 8 else _TM).split()
    if not spectral or not 0 < int(spectral[2]) <= len(order) or "VCID" in path:
        return Label(
            path, token.lower(), True, date=date, classes="QA" in token, extra=token != "QA_PIXEL"
        )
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
    return Label(
        path,
        band,
        True,
        (token, f"B{number}"),
        date,
        encoding=Encoding(scale or 1, offset or 0, (0,)) if known else Encoding(nodata=(0,)),
        extra=band == "pan",
        needs=None if known else f"{match['id']}_MTL.txt",
    )


def _sentinel(path: str, match: re.Match[str]) -> Label:
    token, date = match["band"], names.date_in(match["date"])
    if token not in names.SENTINEL_2:
        return Label(path, token.lower(), True, date=date, extra=token != "SCL")
    folders = list(Path(path).parents)[:5]
    beside = [folder / f"MTD_MSI{level}.xml" for folder in folders for level in ("L2A", "L1C")]
    text = next(filter(None, map(_text, beside)), "")
    divisor = _number(text, r"<(?:\w*BOA_)?QUANTIFICATION_VALUE[^>]*")
    position = list(names.SENTINEL_2).index(token)
    shift = _number(text, f'_ADD_OFFSET band_id="{position}"') or 0
    return Label(
        path,
        names.SENTINEL_2[token],
        True,
        (token,),
        date,
        encoding=Encoding(1 / (divisor or 1), shift / (divisor or 1), (0,)),
        needs=None if divisor else "MTD_MSIL2A.xml",
    )


def _text(path: Path) -> str:
    try:
        return _contents(path, path.stat().st_mtime_ns)
    except OSError:
        return ""


@lru_cache(4)
def _contents(path: Path, _changed: int) -> str:
    content = path.read_bytes()
    return content.decode("utf-16" if b"\0" in content[:100] else "utf-8", errors="replace")


def _number(text: str, key: str) -> float | None:
    match = re.search(key + r"[\"\s:=>]+([-+]?[\d.]+(?:[eE][-+]?\d+)?)", text)
    return float(match[1]) if match else None
