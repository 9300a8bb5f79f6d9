"""STAC items, catalogues and search results, as the files that they point to."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import pandas as pd

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.notes import warn
from surrokit.images.sources import names, products, rasters
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.products import Label

if TYPE_CHECKING:
    import pystac

_RASTER_TYPES = ("image/tiff", "image/jp2", "image/vnd.stac.geotiff", "image/x.geotiff")
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "graphic"}
_EXTRAS = {"visual", "tci", "aot", "wvp", "preview", "cloud", "snow"}


def is_stac(source: object) -> bool:
    if isinstance(source, Mapping):
        return "stac_version" in source or source.get("type") == "FeatureCollection"
    if isinstance(source, str):
        return products.file_part(source).suffix.lower() in (".json", ".geojson")
    modules = [kind.__module__ for kind in type(source).__mro__]
    return any(name.startswith("pystac") for name in modules) or hasattr(source, "item_collection")


def labels(source: object) -> list[Label]:
    pystac = require("pystac", "geo")
    try:
        items = list(_items(source))
    except (OSError, ValueError, KeyError, pystac.STACError, pystac.STACTypeError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(rasters.without_tokens(f"Cannot read the STAC source: {error}")) from error
    if not items:
        raise DataError("The STAC source has no items. Widen the search's dates or area.")
    assets = [label for item in items for label in _of_item(item)]
    # In a search over two satellites, one key may be two bands. Then common names go first.
    meanings = {(label.band, label.aliases[0]) for label in assets if label.aliases}
    if len(meanings) > len({key for key, _ in meanings}):
        return [
            replace(label, band=label.aliases[0], aliases=(str(label.band),))
            if label.aliases
            else label
            for label in assets
        ]
    return assets


def asset_labels(asset: Any) -> list[Label]:
    if asset.owner is None:
        return [products.label_of(rasters.full_path(asset.href))]
    return [replace(label, extra=False) for label in _of_item(asset.owner, asset)]


def _items(source: Any) -> Iterator["pystac.Item"]:
    import pystac

    if isinstance(source, str):
        is_list = not rasters.is_remote(source) and "features" in json.loads(
            Path(source).read_bytes()
        )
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


def _of_item(item: "pystac.Item", only: "pystac.Asset | None" = None) -> Iterator[Label]:
    date = pd.Timestamp(item.datetime or item.properties["start_datetime"])
    date = date.tz_convert(None) if date.tz else date
    # What an asset leaves unsaid may stand in its item, or in a collection that is at hand.
    parents = [link.target for link in item.links if link.rel == "parent" and link.is_resolved()]
    shared: dict[str, Any] = next(
        (getattr(p, "extra_fields", {}).get("item_assets", {}) for p in parents), {}
    )
    general = {
        n: v for n, v in item.properties.items() if n in ("nodata", "raster:scale", "raster:offset")
    }
    for key, asset in item.assets.items():
        if only is not None and asset is not only:
            continue
        path = asset.get_absolute_href() or asset.href
        path = url2pathname(urlparse(path).path) if path.startswith("file:") else path
        suffix = products.file_part(path).suffix.lower()
        if not ((asset.media_type or "").startswith(_RASTER_TYPES) or suffix in rasters.SUFFIXES):
            continue
        label = products.label_of(rasters.full_path(path))
        fields = general | shared.get(key, {}) | asset.extra_fields
        # STAC 1.0 describes a band in two lists, and 1.1 in one or in the asset itself.
        lists = [fields.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
        count = max(1, *map(len, lists))
        roles = set(asset.roles or ())
        extra = bool(roles & _NOT_DATA and "data" not in roles) or key.lower() in _EXTRAS
        extra |= key.endswith("-jp2") or label.extra
        for k in range(count):
            stated = {
                **fields,
                **{n: v for bands in lists if k < len(bands) for n, v in bands[k].items()},
            }
            stated = {
                name.removeprefix("raster:").removeprefix("eo:"): v for name, v in stated.items()
            }
            known = [str(stated[name]) for name in ("common_name", "name") if stated.get(name)]
            encoding = _encoding(stated, item, key)
            yield replace(
                label,
                band=key if count == 1 else (known or [f"{key}_{k + 1}"])[0],
                certain=True,
                aliases=(*known, *[label.band] * (label.certain and count == 1), *label.aliases),  # type: ignore[arg-type]
                date=date,
                number=k + 1 if count > 1 else None,
                encoding=label.encoding if label.encoding and not encoding.rescales else encoding,
                classes=any(name.startswith("classification:") for name in stated),
                extra=extra,
                needs=None if encoding.rescales else label.needs,
            )


def _encoding(stated: Mapping[str, Any], item: "pystac.Item", key: str) -> Encoding:
    scale, offset = float(stated.get("scale") or 1), float(stated.get("offset") or 0)
    nodata = () if stated.get("nodata") is None else (float(stated["nodata"]),)
    baseline = item.properties.get("s2:processing_baseline")
    applied = item.properties.get("earthsearch:boa_offset_applied")
    if baseline and "scale" not in stated and key.upper() in names.SENTINEL_2:
        # As in the Planetary Computer, whose items give only the baseline.
        scale, offset, nodata = 1e-4, -0.1 * (float(baseline) >= 4), (0.0,)
    if applied is not None and offset == -0.1 and not key.endswith("-jp2"):
        if applied:  # the files have had it taken off, and their items still declare it
            offset = 0.0
        else:
            warn(
                "offset-flag",
                "Some Earth Search items say that their files still hold Sentinel-2's offset, so "
                "it was subtracted. That flag is known to be wrong at times: if vegetation comes "
                "out negative, pass offset=0, or use the collection 'sentinel-2-c1-l2a'.",
            )
    return Encoding(scale, offset, nodata)
