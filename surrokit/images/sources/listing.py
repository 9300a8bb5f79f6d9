"""Every way to name imagery, from a folder to a STAC search, as a list of assets."""

import glob
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import urlparse
from urllib.request import url2pathname

import narwhals as nw
import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import as_dates
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.extras import require
from surrokit.core.types import TableLike
from surrokit.images.sources import arrays, names, products, rasters
from surrokit.images.sources.products import Asset

if TYPE_CHECKING:
    import pystac

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".dta")
_ARCHIVES = (".zip", ".tar", ".gz", ".hdf")
_RASTER_TYPES = ("image/tiff", "image/jp2", "image/vnd.stac.geotiff", "image/x.geotiff")
_ITEM_FIELDS = ("nodata", "raster:scale", "raster:offset")
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "graphic"}


def list_assets(source: object) -> list[Asset]:
    """The files that a source names, with what is known of each before it is opened."""
    if isinstance(source, str | os.PathLike):
        return _of_path(rasters.full_path(source))
    if arrays.is_xarray(source):
        return [Asset("The xarray object", opened=source)]
    if rasters.is_dataset(source):
        return [replace(_file(source.name), opened=source)]
    if hasattr(source, "get_absolute_href"):  # one asset of a STAC item
        one: Any = source
        return [_file(one.href)] if one.owner is None else list(_of_item(one.owner, one))
    if _is_stac(source):
        return _of_stac(source)
    if isinstance(nw.from_native(source, pass_through=True), nw.DataFrame):
        return _of_table(Table(cast(TableLike, source), "source"), None)
    if isinstance(source, Mapping):
        listed = [asset for band, files in source.items() for asset in _of_band(band, files)]
    elif isinstance(source, Iterable) and getattr(source, "ndim", 1) == 1:
        parts = list(source)
        if parts and all(map(_is_stac, parts)):  # their bands are matched across items
            return _of_stac(parts)
        listed = [asset for part in parts for asset in list_assets(part)]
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


def _file(path: str | os.PathLike[str]) -> Asset:
    return names.asset_at(rasters.full_path(path))


def _of_path(path: str) -> list[Asset]:
    if "*" in path and not rasters.is_remote(path) and not os.path.exists(path):
        files = glob.glob(path, recursive=True)
        if not files:
            raise DataError(f"No file matches {path!r}.")
        return list_assets(sorted(files, key=_natural_order))
    if arrays.is_array_file(path):
        return [_file(path)]
    if _is_stac(path):
        return _of_stac(path)
    if path.lower().endswith(_TABLES):
        return _of_table(Table(path, "source"), Path(path).parent)
    return _of_folder(Path(path)) if os.path.isdir(path) else [_file(path)]


def _natural_order(path: object) -> list[object]:
    """A key for sorting that puts B2 before B10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _of_folder(folder: Path) -> list[Asset]:
    def is_hidden(part: str) -> bool:
        return part.startswith((".", "__")) or part in products.EXTRA_FOLDERS

    files = [p for p in folder.rglob("*") if not any(map(is_hidden, p.relative_to(folder).parts))]
    wanted = {*rasters.SUFFIXES, *arrays.SUFFIXES} - {".vrt"}  # which repeats other files
    images = [path for path in files if path.suffix.lower() in wanted]
    if images:
        return [_file(path) for path in sorted(images, key=_natural_order)]
    for name in ("catalog.json", "collection.json"):
        if (folder / name).is_file():
            return _of_stac(str(folder / name))
    packed = [path.name for path in files if path.suffix.lower() in _ARCHIVES]
    raise DataError(
        f"The folder {str(folder)!r} holds no GeoTIFF, JPEG 2000, NetCDF or Zarr."
        + f" Unpack or convert {listing(packed, 3)} first." * bool(packed)
    )


def _of_band(band: object, files: object) -> list[Asset]:
    if not isinstance(band, str):
        raise DataError(
            f"The keys of {{band: path}} must be bands' names; got {band!r}. For one file for each "
            "date, pass {band: {date: path}}, or a table with the columns path, band and date."
        )
    if isinstance(files, Mapping):
        dates = as_dates(pd.Series(list(files)), f"The keys under {band!r}")
        pairs = zip(dates, files.values(), strict=True)
        return [_override(asset, band, date) for date, file in pairs for asset in list_assets(file)]
    return [_override(asset, band, None) for asset in list_assets(files)]


def _override(asset: Asset, band: str | None, date: pd.Timestamp | None) -> Asset:
    """The asset with the user's band and date, which go before those in the file's name."""
    if band is not None:
        aliases = (*filter(None, [asset.band]), *asset.aliases)
        asset = replace(asset, band=band, certain=True, extra=False, aliases=aliases)
    return asset if pd.isna(date) else replace(asset, date=date)


def _of_table(table: Table, folder: Path | None) -> list[Asset]:
    """The assets in a table of files. Its paths may be relative to the `folder` of its own file."""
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
        asset = _override(_file(path), band, date)
        if band is not None and band.isdigit() and int(band):  # its number in the file
            asset = replace(asset, band=f"band_{band}", number=int(band))
        stated = [(name, float(v[row])) for name, v in numbers.items() if not np.isnan(v[row])]
        listed.append(replace(asset, given=tuple(stated)))
    repeated = table.index[pd.Series([(f.path, f.band, f.date) for f in listed]).duplicated()]
    if len(repeated):
        raise DataError(
            f"The table of files repeats {tally(len(repeated), 'row')} (at {listing(repeated)}). "
            "Give each file, band and date once."
        )
    return listed


def _is_stac(source: object) -> bool:
    if isinstance(source, Mapping):
        return "stac_version" in source or source.get("type") == "FeatureCollection"
    if isinstance(source, str):
        return products.file_part(source).suffix.lower() in (".json", ".geojson")
    modules = [kind.__module__ for kind in type(source).__mro__]
    return any(name.startswith("pystac") for name in modules) or hasattr(source, "item_collection")


def _of_stac(source: object) -> list[Asset]:
    pystac = require("pystac", "geo")
    try:
        items = list(_items(source))
    except DataError:
        raise
    except (OSError, ValueError, KeyError, pystac.STACError, pystac.STACTypeError) as error:
        raise DataError(rasters.without_tokens(f"Cannot read the STAC source: {error}")) from error
    if not items:
        raise DataError("The STAC source has no items. Widen the search's dates or area.")
    assets = [asset for item in items for asset in _of_item(item)]
    # In a search over two satellites, one key may be two bands. Then common names go first.
    meanings = {(asset.band, asset.aliases[0]) for asset in assets if asset.aliases}
    if len(meanings) > len({key for key, _ in meanings}):
        for k, asset in enumerate(assets):
            if asset.aliases:
                assets[k] = replace(asset, band=asset.aliases[0], aliases=(str(asset.band),))
    return assets


def _items(source: Any) -> Iterator["pystac.Item"]:
    import pystac

    if isinstance(source, str):
        is_local = not rasters.is_remote(source)
        is_list = is_local and "features" in json.loads(Path(source).read_bytes())
        source = pystac.ItemCollection.from_file(source) if is_list else pystac.read_file(source)
    elif isinstance(source, Mapping):
        is_list = source.get("type") == "FeatureCollection"
        source = (pystac.ItemCollection.from_dict if is_list else pystac.read_dict)(dict(source))
    if isinstance(source, pystac.Item):
        yield source
    elif type(source).__module__.startswith("pystac_client") and isinstance(source, pystac.Catalog):
        raise DataError(
            "This is a whole STAC service, which may hold millions of scenes. Pass the result of "
            "its search(collections=..., bbox=..., datetime=...)."
        )
    elif isinstance(source, pystac.Catalog):
        yield from source.get_items(recursive=True)
    else:
        for part in source.item_collection() if hasattr(source, "item_collection") else source:
            yield from _items(part)


def _of_item(item: "pystac.Item", only: "pystac.Asset | None" = None) -> Iterator[Asset]:
    date = pd.Timestamp(item.datetime or item.properties["start_datetime"])
    date = date.tz_convert(None) if date.tz else date
    # What an asset leaves unsaid may stand in its item, or in a collection that is at hand.
    parents = [link.target for link in item.links if link.rel == "parent" and link.is_resolved()]
    shared = getattr(next(iter(parents), None), "extra_fields", {}).get("item_assets", {})
    general = {name: value for name, value in item.properties.items() if name in _ITEM_FIELDS}
    for key, entry in item.assets.items():
        if only is not None and entry is not only:
            continue
        path = entry.get_absolute_href() or entry.href
        path = url2pathname(urlparse(path).path) if path.startswith("file:") else path
        suffix = products.file_part(path).suffix.lower()
        if not ((entry.media_type or "").startswith(_RASTER_TYPES) or suffix in rasters.SUFFIXES):
            continue
        file, fields = _file(path), general | shared.get(key, {}) | entry.extra_fields
        # STAC 1.0 describes a band in two lists, and 1.1 in one or in the asset itself.
        lists = [fields.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
        count, roles = max(1, *map(len, lists)), set(entry.roles or ())
        extra = (roles & _NOT_DATA and "data" not in roles) or products.EXTRA_ASSETS.fullmatch(key)
        for k in range(count):
            stated = fields | {n: v for bands in lists if bands[k:] for n, v in bands[k].items()}
            stated = {re.sub("^(raster|eo):", "", name): value for name, value in stated.items()}
            known = [str(stated[name]) for name in ("common_name", "name") if stated.get(name)]
            encoding = products.stac_encoding(key, stated, item.properties)
            yield replace(
                file,
                band=key if count == 1 else (known or [f"{key}_{k + 1}"])[0],
                certain=True,
                aliases=(*known, *[str(file.band)] * (file.certain and count == 1), *file.aliases),
                date=date,
                number=k + 1 if count > 1 else None,
                encoding=file.encoding if file.encoding and not encoding.rescales else encoding,
                classes=any(name.startswith("classification:") for name in stated),
                extra=only is None and bool(extra or file.extra),
                needs=None if encoding.rescales else file.needs,
            )
