"""Every way to name imagery, as a list of labelled files."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import narwhals as nw
import numpy as np
import pandas as pd

from surrokit.core.inputs.dates import as_dates
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError, counted, listing
from surrokit.core.types import TableLike
from surrokit.images.sources import arrays, names, products, rasters
from surrokit.images.sources.cubes import stac
from surrokit.images.sources.products import Label

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".dta")
_ARCHIVES = (".zip", ".tar", ".gz", ".hdf")


def labels(source: object) -> list[Label]:
    if isinstance(source, str | os.PathLike):
        return _of_path(rasters.full_path(source))
    if arrays.is_xarray(source):
        return [Label("The xarray object", opened=source)]
    if rasters.is_dataset(source):
        return [replace(products.label_of(rasters.full_path(source.name)), opened=source)]
    if hasattr(source, "get_absolute_href"):  # one asset of a STAC item
        return stac.asset_labels(source)
    if stac.is_stac(source):
        return stac.labels(source)
    if isinstance(nw.from_native(source, pass_through=True), nw.DataFrame):
        return _of_table(Table(cast(TableLike, source), "source"), None)
    if isinstance(source, Mapping):
        listed = [label for band, files in source.items() for label in _of_band(band, files)]
    elif isinstance(source, Iterable) and getattr(source, "ndim", 1) == 1:
        parts = list(source)
        if parts and all(map(stac.is_stac, parts)):  # their bands are matched across items
            return stac.labels(parts)
        listed = [label for part in parts for label in labels(part)]
    else:
        raise DataError(
            "The imagery must be a file, a folder, {band: path}, a table of files, STAC items or "
            f"an xarray object; got a {type(source).__name__}."
            + " An array does not say where it lies: wrap it in an xarray.DataArray with "
            "coordinates y and x." * isinstance(source, np.ndarray)
        )
    if not listed:
        raise DataError(f"The imagery is an empty {type(source).__name__}. Give some files.")
    return listed


def is_one_raster(source: object) -> bool:
    """Whether this names a single file for GDAL, and no folder, pattern, catalogue or table."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = rasters.full_path(source)
    return not (
        os.path.isdir(path)
        or _is_pattern(path)
        or stac.is_stac(path)
        or path.lower().endswith(_TABLES)
    )


def _is_pattern(path: str) -> bool:
    return "*" in path and not rasters.is_remote(path) and not os.path.exists(path)


def _of_path(path: str) -> list[Label]:
    if is_one_raster(path) or (arrays.is_array_file(path) and not _is_pattern(path)):
        return [products.label_of(path)]
    if _is_pattern(path):
        files = glob.glob(path, recursive=True)
        if not files:
            raise DataError(f"No file matches {path!r}.")
        return labels(sorted(files, key=_natural))
    if stac.is_stac(path):
        return stac.labels(path)
    if path.lower().endswith(_TABLES):
        return _of_table(Table(path, "source"), Path(path).parent)
    return _of_folder(Path(path))


def _natural(path: object) -> list[object]:
    """So that B2 comes before B10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _of_folder(folder: Path) -> list[Label]:
    # Sentinel-2 keeps previews and detectors' footprints in QI_DATA. A VRT repeats other files.
    files = [
        path
        for path in folder.rglob("*")
        if not any(
            p.startswith((".", "__")) or p == "QI_DATA" for p in path.relative_to(folder).parts
        )
    ]
    wanted = {*rasters.SUFFIXES, *arrays.SUFFIXES} - {".vrt"}
    images = [path for path in files if path.suffix.lower() in wanted]
    if images:
        return [products.label_of(str(path)) for path in sorted(images, key=_natural)]
    for name in ("catalog.json", "collection.json"):
        if (folder / name).is_file():
            return stac.labels(str(folder / name))
    packed = [path.name for path in files if path.suffix.lower() in _ARCHIVES]
    raise DataError(
        f"The folder {str(folder)!r} holds no GeoTIFF, JPEG 2000, NetCDF or Zarr."
        + f" Unpack or convert {listing(packed, 3)} first." * bool(packed)
    )


def _of_band(band: object, files: object) -> list[Label]:
    if not isinstance(band, str):
        raise DataError(
            f"The keys of {{band: path}} must be bands' names; got {band!r}. For one file for each "
            "date, pass {band: {date: path}}, or a table with the columns path, band and date."
        )
    if isinstance(files, Mapping):
        dates = as_dates(pd.Series(list(files)), f"The keys under {band!r}")
        pairs = zip(dates, files.values(), strict=True)
        return [_stated(label, band, date) for date, file in pairs for label in labels(file)]
    return [_stated(label, band, None) for label in labels(files)]


def _stated(label: Label, band: str | None, date: pd.Timestamp | None) -> Label:
    """The user's word goes before the file's name."""
    if band is not None:
        aliases = (*filter(None, [label.band]), *label.aliases)
        label = replace(label, band=band, certain=True, extra=False, aliases=aliases)
    return label if pd.isna(date) else replace(label, date=date)


def _of_table(table: Table, folder: Path | None) -> list[Label]:
    """Paths in a table's file may be relative to its `folder`."""
    columns = {str(name).strip().lower(): name for name in table.names}
    paths = table.column(columns.get("path", "path"), "the imagery's files")
    table.refuse_missing(paths.isna().to_numpy(), "path", "the imagery's files")
    bands: list[str | None] = [None] * len(table)
    dates = [None] * len(table)
    if "band" in columns:
        codes, known = table.labels(columns["band"], "band", needed=False)
        # "RED" and "red" are one band, under its commonest spelling.
        by_use = np.argsort(np.bincount(codes[codes >= 0]), kind="stable")
        spelling = {names.plain(known[code]): str(known[code]) for code in by_use}
        bands = [None if code < 0 else spelling[names.plain(known[code])] for code in codes]
    if name := next((name for name in ("date", "datetime", "time") if name in columns), None):
        dates = list(as_dates(table.column(columns[name], "date"), f"Column {columns[name]!r}"))
    numbers = {
        name: table.numbers(columns[name], name, needed=False)
        for name in ("scale", "offset", "nodata")
        if name in columns
    }
    listed = []
    for row, (path, band, date) in enumerate(zip(paths, bands, dates, strict=True)):
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"Column 'path' must hold files' paths; got {path!r}.")
        path = folder / path if folder and (folder / path).exists() else path
        label = _stated(products.label_of(rasters.full_path(path)), band, date)
        if band is not None and band.isdigit() and int(band):  # its number in the file
            label = replace(label, band=f"band_{band}", number=int(band))
        stated = [(name, float(v[row])) for name, v in numbers.items() if not np.isnan(v[row])]
        listed.append(replace(label, given=tuple(stated)))
    repeated = table.index[pd.Series([(f.path, f.band, f.date) for f in listed]).duplicated()]
    if len(repeated):
        raise DataError(
            f"The table of files repeats {counted(len(repeated), 'row')} (at {listing(repeated)}). "
            "Give each file, band and date once."
        )
    return listed
