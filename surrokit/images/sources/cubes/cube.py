"""`sk.images.cube`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from surrokit.core.runtime.errors import DataError, number_within
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.notes import warnings_once
from surrokit.images.sources import names
from surrokit.images.sources.cubes import clouds as masking, listing, survey
from surrokit.images.sources.cubes.assembly import Assembly
from surrokit.images.sources.cubes.clouds import CloudMask, Clouds
from surrokit.images.sources.cubes.layers import (
    Bands,
    Layer,
    chosen,
    find,
    open_layers,
    wanted_bands,
)
from surrokit.images.sources.cubes.survey import ByBand, NoData
from surrokit.images.sources.cubes.timeline import (
    Dates,
    Timeline,
    read_dates,
    timeline,
    with_bands,
    with_dates,
)
from surrokit.images.sources.encoding import is_eight_bit
from surrokit.images.sources.grids import Grid, common_grid, crs_text
from surrokit.images.sources.products import Label

if TYPE_CHECKING:
    import xarray


def cube(
    source: object,
    bands: Bands = None,
    clouds: Clouds = None,
    nodata: NoData = None,
    scale: ByBand = None,
    offset: ByBand = None,
    resolution: float | None = None,
    *,
    dates: Dates = None,
    crs: object = None,
) -> "xarray.Dataset":
    """Imagery as it is distributed, on one grid and in physical units.

    Only the files' headers and a few of their pixels are read now; the rest when it is needed.

    Parameters
    ----------
    source : path, list, dict, table, or an object of pystac, rasterio or xarray
        A file (GeoTIFF, JPEG 2000, VRT, NetCDF, Zarr), its web address, a folder, a pattern with
        `*`, or a list of these; `{band: path}`; a table with the columns path, band and date, and
        if need be scale, offset and nodata; a STAC item, catalogue or search result; an open
        rasterio dataset; or an xarray object.
    bands : list or dict
        The bands to keep, by name or by number from 1; names for a file's unnamed bands, in its
        order; or `{new name: name or number}`.
    clouds : bool, str, path, array or dict
        "scl" or "qa60" for Sentinel-2, "qa_pixel" for Landsat, "fmask" for HLS, or True for
        whichever is there. Or your own mask, 1 for cloud: a band's name, a file or an array. Or
        `{band: rule}`, where the rule is the values that are cloud, or a function that is true
        for them. False says that you mean to keep the clouds.
    nodata : number, list or dict by band
        Stored values that mean "no data", beside the declared ones. False says that there are no
        others, whatever a value looks like.
    scale, offset : number or dict by band
        In place of the declared ones. A value is stored * scale + offset.
    resolution : float
        The side of a pixel, in the units of the images' CRS. By default the finest among them.
    dates : list or path
        The dates of a stack's layers or of a list's files, in order; or a text file of them.
    crs : str, optional
        The coordinate system of files that do not state theirs, such as "EPSG:32643".

    Returns
    -------
    xarray.Dataset
        A Dask-backed variable for each band, over (time, y, x), with north up and NaN for gaps.
        Where the imagery has no dates, time counts 0, 1, ...

    References
    ----------
    docs/images.md, under "Opening imagery".

    Examples
    --------
    >>> import surrokit as sk
    >>> import numpy as np
    >>> import xarray as xr
    >>> grid = {"lat": [30.3, 30.2, 30.1, 30.0], "lon": [75.0, 75.1, 75.2, 75.3]}
    >>> rain = xr.DataArray(np.arange(1.0, 17).reshape(4, 4), grid, ("lat", "lon"), "rain")
    >>> cube = sk.images.cube(rain, scale=0.5)
    >>> dict(cube["rain"].sizes)
    {'time': 1, 'y': 4, 'x': 4}
    >>> float(cube["rain"].max())
    8.0
    """
    for module in ("rasterio", "rioxarray", "dask.array"):
        require(module, "geo")
    if resolution is not None:
        resolution = number_within("resolution", resolution, 1e-9, 1e7)
    wanted, days = wanted_bands(bands), read_dates(dates)
    with warnings_once():
        labels = listing.labels(source)
        needed = _needed(labels, wanted, masking.bands_needed(clouds))
        layers = open_layers(
            needed, crs_text(crs) if crs else None, days if days is None else len(days)
        )
        layers = with_dates(
            with_bands(layers), days, listed=isinstance(source, list | tuple | Mapping)
        )
        mask, masks = None, list[Layer]()
        if clouds is not None and clouds is not False:
            mask, masks = masking.cloud_mask(clouds, layers)
        kept = _kept(layers, wanted, mask)
        if mask:  # the cube may show the same band as a variable
            mask = replace(mask, band=f"{mask.band} (as a mask)")
            masks = [replace(layer, band=mask.band) for layer in masks]
        kept = survey.overridden(kept, nodata, scale, offset)
        steps = timeline([*survey.surveyed(kept, resolution is not None), *masks])
    shown = list(dict.fromkeys(layer.band for layer in kept))
    steps = _with_imagery(steps, shown)
    grids = [layer.grid for band in shown for tiles in steps.tiles[band] for layer in tiles]
    dataset = _dataset(steps, common_grid(grids, resolution), shown, mask)
    if clouds is None:
        inherited = getattr(source, "attrs", {}).get("clouds")
        unused = masking.product_mask([*labels, *layers])
        if inherited or unused:
            dataset.attrs["clouds"] = inherited or f"not masked; see {unused}"
    else:
        dataset.attrs["clouds"] = "masked" if mask else "kept"
    return dataset


def _needed(
    labels: list[Label], wanted: Mapping[str, str | int] | None, masks: list[str]
) -> list[Label]:
    """A file is not opened if its name shows that it holds another band."""
    asked = {find(band, labels) for band in masks if isinstance(band, str)}
    if wanted is None:
        return [x for x in labels if not x.extra or x.band in asked] or labels
    bands = {find(band, labels) for band in wanted.values()}
    if None in bands:
        return labels
    return [x for x in labels if not x.certain or x.band in bands | asked]


def _kept(
    layers: Sequence[Layer], wanted: Mapping[str, str | int] | None, mask: CloudMask | None
) -> list[Layer]:
    """A mask that has been applied is no band, unless it is asked for."""
    if mask and not any(find(band, layers) == mask.band for band in (wanted or {}).values()):
        layers = [layer for layer in layers if layer.band != mask.band]
    if not layers:
        raise DataError("The imagery has no band besides its cloud mask.")
    kept = chosen(layers, wanted)
    if clash := {layer.band for layer in kept} & {"time", "y", "x", "spatial_ref"}:
        raise DataError(f"A band cannot be called {clash.pop()!r}. Rename it with bands={{...}}.")
    return kept


def _with_imagery(steps: Timeline, shown: Sequence[str]) -> Timeline:
    """Without the dates that only the mask has."""
    kept = [k for k in range(len(steps.times)) if any(steps.tiles[band][k] for band in shown)]
    tiles = {band: [layers[k] for k in kept] for band, layers in steps.tiles.items()}
    return Timeline(steps.times[kept], tiles)


def _dataset(
    steps: Timeline, grid: Grid, bands: Sequence[str], mask: CloudMask | None
) -> "xarray.Dataset":
    import xarray
    from rasterio import Affine

    variables = {
        band: (
            ("time", "y", "x"),
            data,
            _attributes([x for step in steps.tiles[band] for x in step]),
        )
        for band, data in Assembly(steps, grid, mask).arrays(bands).items()
    }
    y, x = grid.centres()
    dataset = xarray.Dataset(variables, {"time": steps.times.to_numpy(), "y": y, "x": x})
    dataset.rio.write_crs(grid.crs, inplace=True)
    return dataset.rio.write_transform(Affine(*grid.transform), inplace=True)


def _attributes(layers: Sequence[Layer]) -> dict[str, str]:
    """What a cube keeps through xarray's operations, and in a NetCDF or Zarr file."""
    attributes = {"fills": "known"}
    # A name in words goes before a number, which means another band on each satellite.
    spellings = layers[0].band, *layers[0].aliases
    meanings = [
        *map(names.plain, spellings),
        *map(names.common_name, spellings[: 1 if layers[0].label.certain else None]),
    ]
    known = {*names.SENTINEL_2.values(), "lwir", "lwir11", "lwir12", "swir12"}
    if common := next((name for name in meanings if name in known), None):
        attributes["common_name"] = common
    if all(is_eight_bit(layer.dtype, layer.encoding) for layer in layers):
        attributes["stored_as"] = "uint8"
    return attributes
