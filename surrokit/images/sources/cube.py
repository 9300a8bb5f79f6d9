"""`sk.images.cube`, and computing on a cube's chunks: once each, here or on a cluster."""

import uuid
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrokit.core.runtime.cautions import caution, collect, inherit, issue
from surrokit.core.runtime.errors import DataError, number_within
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats, Ints
from surrokit.images.sources import arrays, grids, names
from surrokit.images.sources.clouds import MASK, MASKS, CloudMask, Clouds, default_mask, read_mask
from surrokit.images.sources.encoding import is_eight_bit
from surrokit.images.sources.grids import Window
from surrokit.images.sources.layers import (
    Bands,
    Dates,
    Layer,
    Wanted,
    assign_dates,
    infer_bands,
    open_layers,
    read_bands,
    read_dates,
    select_bands,
)
from surrokit.images.sources.listing import list_assets
from surrokit.images.sources.mosaic import BandGraph, Graph, Key, Mosaic, timeline
from surrokit.images.sources.names import find_band
from surrokit.images.sources.probing import ByBand, NoData, override_encodings, probe
from surrokit.images.sources.products import Asset

if TYPE_CHECKING:
    import xarray

Take = Callable[[int, Any], None]  # a task's position and its result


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
        By default the product's own mask, if it has one: "scl" or "qa60" for Sentinel-2, "qa_pixel"
        for Landsat, or "fmask" for HLS. True insists on one, and False keeps the clouds. Or your
        own mask, 1 for cloud: a band's name, a file or an array. Or `{band: rule}`, where the rule
        is the values that are cloud, or a function that is true for them.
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
    for module in ("rasterio", "odc.geo", "rioxarray", "dask.array"):
        require(module, "geo")
    if resolution is not None:
        resolution = number_within("resolution", resolution, 1e-9, 1e7)
    wanted, days = read_bands(bands), read_dates(dates)
    earlier = getattr(source, "attrs", {}).get("clouds")
    with collect() as cautions:
        assets = list_assets(source)
        needed = _files_to_open(assets, wanted, clouds)
        count = None if days is None else len(days)
        layers = open_layers(needed, grids.read_crs(crs) if crs else None, count)
        listed = isinstance(source, list | tuple | Mapping)
        layers = assign_dates(infer_bands(layers), days, listed)
        if clouds is None and earlier != "kept" and (clouds := default_mask(layers, wanted)):
            issue(caution("clouds-masked", mask=clouds))
        mask = None if clouds is None or clouds is False else read_mask(clouds, layers)
        kept = _variables(layers, wanted, mask)
        kept = override_encodings(kept, "nodata", nodata)
        kept = override_encodings(kept, "scale", scale)
        kept = override_encodings(kept, "offset", offset)
        kept = probe(kept, coarsened=resolution is not None)
        dataset = _assemble(kept, mask, resolution)
    for variable in dataset.data_vars.values():
        variable.attrs |= arrays.caution_attributes(cautions)
    if state := "masked" if mask else "kept" if clouds is False else earlier:
        dataset.attrs["clouds"] = state
    return dataset


def _files_to_open(assets: list[Asset], wanted: Wanted, clouds: Clouds) -> list[Asset]:
    """Leave out the files whose names show that they hold another band."""
    own = clouds if isinstance(clouds, Mapping) else [clouds]
    masks = MASKS if clouds is None or clouds is True else own
    asked = {find_band(band, assets) for band in masks if isinstance(band, str)}
    if wanted is None:
        return [x for x in assets if not x.extra or x.band in asked] or assets
    bands = {find_band(band, assets) for band in wanted.values()}
    if None in bands:
        return assets
    return [x for x in assets if not x.certain or x.band in bands | asked]


def _variables(layers: Sequence[Layer], wanted: Wanted, mask: CloudMask | None) -> list[Layer]:
    """The layers of the cube's variables. A mask that is applied is none, unless asked for."""
    if mask and not any(find_band(band, layers) == mask.source for band in (wanted or {}).values()):
        layers = [layer for layer in layers if layer.band != mask.source]
    if not layers:
        raise DataError("The imagery has no band besides its cloud mask.")
    kept = select_bands(layers, wanted)
    if clash := {layer.band for layer in kept} & {"time", "y", "x", "spatial_ref"}:
        raise DataError(f"A band cannot be called {clash.pop()!r}. Rename it with bands={{...}}.")
    return kept


def _assemble(
    layers: list[Layer], mask: CloudMask | None, resolution: float | None
) -> "xarray.Dataset":
    import xarray

    times, tiles = timeline(layers + (mask.layers if mask else []))
    used = {band: list(chain(*steps)) for band, steps in tiles.items() if band != MASK}
    grid = grids.common_grid([layer.grid for band in used for layer in used[band]], resolution)
    planes = Mosaic(tiles, grid, mask.rule if mask else None).arrays(list(used))
    variables = {band: (("time", "y", "x"), planes[band], _attributes(used[band])) for band in used}
    dataset = xarray.Dataset(variables, {"time": times.to_numpy(), **grids.axes(grid)})
    if len({layer.grid.crs for layer in layers}) > 1:
        dataset.attrs["reprojected"] = "yes"
    dataset.rio.write_crs(str(grid.crs), inplace=True)
    return dataset.rio.write_transform(grid.affine, inplace=True)


def _attributes(layers: Sequence[Layer]) -> dict[str, str]:
    """What a cube keeps through xarray's operations, and in a NetCDF or Zarr file."""
    attributes, first = {"fills": "known"}, layers[0]
    if common := names.meaning((first.band, *first.aliases), first.asset.certain):
        attributes["common_name"] = common
    if all(is_eight_bit(layer.dtype, layer.encoding) for layer in layers):
        attributes["stored_as"] = "uint8"
    if any(layer.encoding.unknown_offset for layer in layers):
        attributes["unknown_offset"] = "yes"
    return attributes


class Chunks:
    """A cube's bands as Dask keys, to which tasks are added and then run. `steps` has the steps in
    time that each chunk holds."""

    def __init__(self, source: Any) -> None:
        self.dataset: xarray.Dataset = (source if _is_cube(source) else cube(source)).unify_chunks()
        variables = list(self.dataset.data_vars.values())
        inherit(one for variable in variables for one in arrays.cautions_of(variable))
        self.bands = [str(name) for name in self.dataset.data_vars]
        self.common_names = [variable.attrs.get("common_name") for variable in variables]
        self.eight_bit = all(variable.attrs.get("stored_as") == "uint8" for variable in variables)
        self.grid = arrays.grid_of(variables[0], self.dataset, None, "The cube")
        self.times: pd.Index = self.dataset.get_index("time")
        self._arrays = [variable.data for variable in variables]
        steps, *self._edges = (np.cumsum([0, *sizes]) for sizes in self._arrays[0].chunks)
        self.steps = np.split(np.arange(steps[-1]), steps[1:-1])
        self._tasks: Graph = {}
        self._token = uuid.uuid4().hex

    def under(self, shapes: np.ndarray) -> Iterator[tuple[tuple[int, int], Window, Ints]]:
        """For each chunk that some shapes touch, in the file's order: its position, its window and
        those shapes' positions. The shapes are in pixels, as (column, row)."""
        import shapely

        (rows, columns), tree = self._edges, shapely.STRtree(shapes)
        strips = shapely.box(0, rows[:-1], columns[-1], rows[1:])
        for i in np.unique(tree.query(strips)[0]).tolist():
            boxes = shapely.box(columns[:-1], rows[i], columns[1:], rows[i + 1])
            chunk, shape = tree.query(boxes, "intersects")
            for j in np.unique(chunk).tolist():
                window = slice(*rows[i : i + 2]), slice(*columns[j : j + 2])
                yield (i, j), window, np.sort(shape[chunk == j])

    def key(self, band: int, step: int, at: tuple[int, int]) -> Key:
        return (self._arrays[band].name, step, *at)

    def add(self, function: Callable[..., object], *keys: Key | list[Key]) -> Key:
        key = (f"places-{self._token}", len(self._tasks))
        self._tasks[key] = (function, *keys)
        return key

    def run(self, keys: Sequence[Key], take: Take, description: str) -> None:
        """Call `take` with each key's position and result, in any order, and keep no result."""
        tasks, self._tasks = self._tasks, {}
        _run(_cull(self._arrays, tasks, keys), keys, take, description)


def load(array: "xarray.DataArray", description: str) -> Floats:
    """Compute a part of a cube, with progress that can be cancelled."""
    from dask.array.core import slices_from_chunks
    from dask.core import flatten

    out, parts = np.empty(array.shape, np.float32), slices_from_chunks(array.chunks)
    keys = list(flatten(array.data.__dask_keys__()))
    graph = _cull([array.data], {}, keys)
    _run(graph, keys, lambda k, block: np.copyto(out[parts[k]], block), description)
    return out


def _is_cube(source: Any) -> bool:
    """Whether `cube` would have nothing to do."""
    if not getattr(source, "data_vars", None) or not {"x", "y"} <= {*source.coords}:
        return False
    variables: list[xarray.DataArray] = list(source.data_vars.values())
    return all(
        variable.dims == ("time", "y", "x")
        and variable.chunks is not None
        and variable.dtype.kind == "f"
        and variable.size > 0
        and arrays.is_decoded(variable)
        for variable in variables
    ) and not any(grids.north_up(arrays.grid_of(variables[0], source, None, "The cube"))[1])


def _cull(collections: Sequence[Any], tasks: Graph, keys: Sequence[Key]) -> Graph:
    """The tasks that the keys need. Dask's own `cull` would first list every blank chunk."""
    from dask.optimization import cull

    layers = {name: layer for one in collections for name, layer in one.dask.layers.items()}
    listed, bands = dict(tasks), list[Any]()
    for layer in layers.values():
        if isinstance(band := getattr(layer, "mapping", None), BandGraph):
            bands.append(band)
            layer = band.tasks
        listed.update(layer)
    return cull(ChainMap(listed, *bands), list(keys))[0]


def _run(graph: Graph, keys: Sequence[Key], take: Take, description: str) -> None:
    """Compute the keys: on the Dask cluster if the user has started one, or else here."""
    from dask.base import get_scheduler

    if not keys:
        return
    client: Any = getattr(get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        return _run_here(graph, keys, take, description)
    from distributed import as_completed

    positions = {key: k for k, key in enumerate(keys)}
    futures = client.get(graph, list(keys), sync=False)
    try:
        for future in progress(as_completed(futures), description, len(keys)):
            take(positions[future.key], future.result())
            future.release()
    finally:
        with suppress(OSError):  # the cluster may be what failed
            client.cancel(futures)


def _run_here(graph: Graph, keys: Sequence[Key], take: Take, description: str) -> None:
    import dask
    from dask import threaded

    ends = {(f"{keys[0][0]}-taken", k): (partial(take, k), key) for k, key in enumerate(keys)}
    steps: Any = progress(range(len(graph) + len(ends)), description)

    def advance(*_: object) -> None:  # in the caller's thread, where Cancel takes effect
        next(steps, None)

    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    get = dask.get if serial else threaded.get
    with closing(steps):
        advance()
        get(graph | ends, list(ends), callbacks=[(None, None, None, advance, None)])
        list(steps)
