"""Joining layers into a cube: which are tiles of one step in time, and the Dask graph behind it.

One task reads each tile of a file, in whole blocks. Another makes each chunk of the cube from the
tiles under it. So a block is decoded once, however many chunks, bands or dates draw on it.
odc-stac decodes it again for each, and would resample before the clouds are masked.
"""

import math
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats
from surrokit.images.sources import encoding, grids
from surrokit.images.sources.arrays import Stack
from surrokit.images.sources.clouds import MASK, Rule, masks_for
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import Window
from surrokit.images.sources.layers import Layer, share_ground
from surrokit.images.sources.rasters import TILE_SIDE

if TYPE_CHECKING:
    import dask.array
    from odc.geo.geobox import GeoBox

Key: TypeAlias = tuple[str | int, ...]
Graph: TypeAlias = dict[Any, Any]  # by Key
Tile: TypeAlias = Sequence[np.ndarray]  # planes
Sizes: TypeAlias = tuple[tuple[int, ...], ...]  # of chunks, along rows and columns
Part: TypeAlias = "tuple[GeoBox, list[tuple[tuple[int, int], Window, Any, Any]]]"
# By band and step in time. A band without dates, such as elevation, stands at every step.
Tiles: TypeAlias = dict[str, list[list[Layer]]]

# A satellite's pass over neighbouring tiles takes less than this.
_ONE_PASS = pd.Timedelta(minutes=15)
_MEND = "Say what each file is: pass {band: path}, or a table with the columns path, band and date."


def timeline(layers: Sequence[Layer]) -> tuple[pd.Index, Tiles]:
    """The steps in time, as dates or else as 0, 1, ..., and the layers that make up each."""
    passes = _passes([layer for layer in layers if layer.date is not None])
    lengths = {(x.band, x.store.name): x.step + 1 for x in layers if x.step is not None}
    if lengths and (passes or len(set(lengths.values())) > 1):
        (band, name), length = max(lengths.items(), key=lambda pair: pair[1])
        raise DataError(
            f"{name} has {length} layers of {band!r} without dates, and the other files have "
            f"{'dates' if passes else 'another number'}, so they cannot be matched. Pass dates=, "
            "or a table with the columns path, band and date."
        )
    times = pd.RangeIndex(max(lengths.values(), default=1))
    if passes:
        times = pd.DatetimeIndex(sorted(set(passes.values())))
    positions = {time: k for k, time in enumerate(times)}
    by_band: dict[str, dict[int | None, list[Layer]]] = defaultdict(lambda: defaultdict(list))
    for layer in layers:
        step = layer.step if layer.date is None else positions[passes[layer.date]]
        by_band[layer.band][step].append(layer)
    tiles = {}
    for band, steps in by_band.items():
        if None in steps and len(steps) > 1:
            name = steps[None][0].store.name
            raise DataError(f"{name} has no date, and other files of {band!r} have. {_MEND}")
        distinct = {step: _check_tiles(group) for step, group in steps.items()}
        tiles[band] = [distinct.get(None) or distinct.get(k, []) for k in range(len(times))]
    # A date that only the mask has is no step.
    kept = [k for k in range(len(times)) if any(tiles[band][k] for band in tiles.keys() - {MASK})]
    return times[kept], {band: [steps[k] for k in kept] for band, steps in tiles.items()}


def _passes(layers: Sequence[Layer]) -> dict[pd.Timestamp, pd.Timestamp]:
    """For each moment, the start of its pass. Two views of the same ground stay apart."""
    by_date: dict[pd.Timestamp, list[Layer]] = defaultdict(list)
    for layer in layers:
        by_date[layer.date].append(layer)
    starts, start, seen = {}, None, list[Layer]()
    for date in sorted(by_date):
        again = (a.band == b.band and _coincide(a, b) for a in by_date[date] for b in seen)
        if start is None or date - start > _ONE_PASS or any(again):
            start, seen = date, []
        starts[date] = start
        seen += by_date[date]
    return starts


def _coincide(first: Layer, second: Layer) -> bool:
    return min(grids.overlap(first.grid, second.grid)) > 0.9


def _check_tiles(layers: list[Layer]) -> list[Layer]:
    """Check that layers of one band and step are tiles, and leave out coarser copies."""
    left_out = set()
    for i, j in grids.neighbours([layer.grid for layer in layers]):
        first, second = layers[i], layers[j]
        pair = f"{first.store.name} and {second.store.name}"
        # Tiles in neighbouring projections can overlap widely, but then they have names and dates.
        known = all(layer.named and layer.date is not None for layer in (first, second))
        if not (_coincide if known else share_ground)(first, second):
            continue
        if not (known and first.asset.certain and second.asset.certain):
            raise DataError(
                f"{pair} cover the same ground, and nothing tells them apart by band or date, so "
                f"one would hide the other. {_MEND}"
            )
        side = grids.pixel_side(second.grid, first.grid)
        if not 0.8 < side < 1.25:  # Sentinel-2 comes at several resolutions
            left_out.add(second if side > 1 else first)
        else:
            issue(caution("duplicate-files", files=pair))
    return [layer for layer in layers if layer not in left_out]


class _Patch(NamedTuple):
    """The part of a layer under a chunk. For each tile that holds some, `pieces` has the layer's
    place among the tile's planes, the slices into the patch, and those into the tile."""

    name: str
    grid: "GeoBox"
    pieces: list[tuple[int, Window, Window]]
    encoding: Encoding
    dtype: np.dtype
    classes: bool

    def decode(self, tiles: Sequence[Tile]) -> Floats:
        parts = [
            self.encoding.with_gaps(tile[plane][out_of], self.dtype)
            for (plane, _, out_of), tile in zip(self.pieces, tiles, strict=True)
        ]
        values = parts[0]
        if len(parts) > 1:
            values = np.empty(self.grid.shape.yx, self.dtype)
            for (_, into, _), part in zip(self.pieces, parts, strict=True):
                values[into] = part
        if self.encoding.checked and not self.classes:
            (fills,) = encoding.find_fills([values[:, :, None]], zeros=False)
            if fills.sure:
                raise encoding.fill_error(fills.sure, self.name)
        self.encoding.rescale(values)
        return values


def _make_chunk(
    grid: "GeoBox", patches: Sequence[_Patch], tiles: Sequence[Sequence[Tile]], hidden: Sequence
) -> Floats:
    """Join the patches on the grid. Clouds go before resampling, so that none leaks out."""
    out: Any = None
    for patch, under, cloudy in zip(patches, tiles, hidden, strict=True):
        values = patch.decode(under)
        if cloudy is not None:
            np.putmask(values, cloudy, np.nan)
        values = grids.resample(values, patch.grid, grid, "nearest" if patch.classes else "average")
        out = values if out is None else np.where(np.isnan(out), values, out)
    return out[None]


def _make_mask(
    grid: "GeoBox", rule: Rule, patches: Sequence[_Patch], tiles: Sequence[Sequence[Tile]]
) -> np.ndarray:
    """The pixels of the grid that lie under cloud, or of which the mask says nothing."""
    clear = np.zeros(grid.shape.yx, dtype=bool)
    for patch, under in zip(patches, tiles, strict=True):
        values = patch.decode(under)
        unknown, known = np.isnan(values), np.nan_to_num(values)
        # A rule for bits needs whole numbers.
        codes: Any = known.astype(np.int64) if (known == known.round()).all() else known
        cloudy = np.asarray(rule(codes), dtype=bool) | unknown
        clear |= grids.resample(cloudy.astype(np.float32), patch.grid, grid, "max") == 0
    return ~clear


def _chunk_sizes(grid: "GeoBox", layers: Sequence[Layer]) -> Sizes:
    """The chunks of a file that lies on the grid, whose tiles then need no copy; or even ones."""
    sides, starts = [TILE_SIDE, TILE_SIDE], [0, 0]
    for layer in layers:
        if shift := grids.pixel_shift(grid, layer.grid):
            chunks = layer.store.chunks
            if layer.grid.shape == grid.shape:
                return chunks
            if all(len(sizes) > 1 for sizes in chunks):
                sides = [sizes[1] for sizes in chunks]
                starts = [at + sizes[0] for at, sizes in zip(shift, chunks, strict=True)]
            break
    else:  # a coarse chunk draws on many fine pixels
        fine = min(grids.pixel_side(source, grid) for source in {layer.grid for layer in layers})
        sides = [int(np.clip(TILE_SIDE * fine, 8, TILE_SIDE))] * 2
    return tuple(
        tuple(np.diff(np.unique(np.r_[0, start % side : size : side, size])).tolist())
        for start, side, size in zip(starts, sides, grid.shape.yx, strict=True)
    )


def _chunks_under(grid: "GeoBox", chunks: Sizes, other: "GeoBox") -> Part:
    """The part of a grid under another. For each of its chunks there: its position, its window,
    and where the two overlap, as slices into the part and into the chunk."""
    from odc.geo import BoundingBox
    from odc.geo.geobox import GeoboxTiles

    if (window := grids.window_of(grid, other)) is None:
        return grid, []
    tiles, (rows, columns) = GeoboxTiles(grid, (chunks[0], chunks[1])), window
    box = BoundingBox(columns.start, rows.start, columns.stop, rows.stop)
    cells = {at: tiles.roi[at] for at in tiles.tiles(box)}
    return grid[window], [(at, cell, *grids.intersect(window, cell)) for at, cell in cells.items()]


class BandGraph(Mapping[Key, Any]):
    """A band's tasks, one for each chunk. Only the chunks that a file reaches are kept in `tasks`.
    A blank one is made when it is asked for, since scenes that lie far apart leave millions."""

    def __init__(self, name: str, chunks: Sizes, dtype: np.dtype) -> None:
        self.name, self.chunks, self.dtype = name, chunks, dtype
        self.tasks: Graph = {}

    def __len__(self) -> int:
        return math.prod(map(len, self.chunks))

    def __iter__(self) -> Iterator[Any]:
        return product([self.name], *(range(len(sizes)) for sizes in self.chunks))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or key[:1] != (self.name,):
            raise KeyError(key)
        shape = [sizes[k] for sizes, k in zip(self.chunks, key[1:], strict=True)]
        return self.tasks.get(key) or (partial(np.full, shape, np.nan, self.dtype),)


class Mosaic:
    """Builds the graph of a cube's bands. `rule` is that of its cloud mask, if it has one."""

    def __init__(self, tiles: Tiles, grid: "GeoBox", rule: Rule | None) -> None:
        self._tiles, self._grid, self._rule = tiles, grid, rule
        self._token = uuid.uuid4().hex
        self._shared: Graph = {}  # the tasks that read tiles and make masks
        self._masks: dict[object, Key] = {}
        self._stacks: dict[str, Any] = {}  # Dask arrays
        # Most files share their grid with many others.
        self._under, self._targets = cache(_chunks_under), cache(self._chunks_over)
        layers = [layer for steps in tiles.values() for step in steps for layer in step]
        self._chunks = _chunk_sizes(grid, layers)
        numbers = defaultdict(set)
        for layer in layers:
            numbers[layer.store.key].add(layer.number)
        self._numbers = {key: sorted(planes) for key, planes in numbers.items()}

    def arrays(self, bands: Sequence[str]) -> "dict[str, dask.array.Array]":
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        self._check_size(Counter(x.grid for b in bands for step in self._tiles[b] for x in step))
        graphs = [self._band(band, f"cube-{k}-{self._token}") for k, band in enumerate(bands)]
        name, arrays = f"tiles-{self._token}", {}
        base = HighLevelGraph.from_collections(name, self._shared, list(self._stacks.values()))
        for band, own in zip(bands, graphs, strict=True):
            layers: Graph = {**base.layers, own.name: own}
            graph = HighLevelGraph(layers, {**base.dependencies, own.name: {name}})
            meta = np.empty((0, 0, 0), own.dtype)
            arrays[band] = dask.array.Array(graph, own.name, own.chunks, meta=meta)
        return arrays

    def _check_size(self, sources: "Counter[GeoBox]") -> None:
        """Refuse too many chunks. The ground between the files costs only its coordinates."""
        planes = sum(n * grids.overlap(self._grid, source)[0] for source, n in sources.items())
        count = round(planes * math.prod(map(len, self._chunks)))
        mend = "Make a cube for each region or period, or pass a coarser resolution."
        check_limit("chunks in a cube", count, 2000 * count + 40 * sum(self._grid.shape.yx), mend)

    def _band(self, band: str, name: str) -> BandGraph:
        steps = self._tiles[band]
        dtype = np.result_type(*{encoding.float_type(x.dtype) for tiles in steps for x in tiles})
        graph = BandGraph(name, ((1,) * len(steps), *self._chunks), dtype)
        for step, layers in enumerate(steps):
            under, targets = defaultdict(list), {}
            for layer in layers:
                masks = self._masks_for(layer, step)
                for at, targets[at], part in self._targets(layer.grid, layer.store.chunks):
                    patch, reads = self._patch(layer, part, dtype)
                    under[at].append((patch, reads, masks and self._mask(masks, patch.grid)))
            for at, parts in under.items():
                patches, tiles, hidden = map(list, zip(*parts, strict=True))
                make = partial(_make_chunk, targets[at], patches)
                graph.tasks[name, step, *at] = (make, tiles, hidden)
        return graph

    def _chunks_over(self, source: "GeoBox", chunks: Sizes) -> list[tuple[Any, "GeoBox", Part]]:
        """For each of the cube's chunks over a file: its position, its grid and the file's part."""
        _, cells = _chunks_under(self._grid, self._chunks, source)
        targets = {at: self._grid[cell] for at, cell, _, _ in cells}
        parts = {at: _chunks_under(source, chunks, target) for at, target in targets.items()}
        return [(at, targets[at], part) for at, part in parts.items() if part[1]]

    def _masks_for(self, layer: Layer, step: int) -> Sequence[Layer] | None:
        """The masks over a layer. No cloud hides a band such as elevation, which has no date."""
        is_fixed = layer.date is None and layer.step is None and len(self._tiles[layer.band]) > 1
        return masks_for(layer, self._tiles[MASK][step]) if self._rule and not is_fixed else None

    def _mask(self, masks: Sequence[Layer], grid: "GeoBox") -> Key:
        """The task that tells which of the grid's pixels these masks hide."""
        key = self._masks.setdefault((*masks, grid), (f"clouds-{self._token}", len(self._masks)))
        if key not in self._shared:
            pairs = [
                self._patch(mask, part, encoding.float_type(mask.dtype))
                for mask in masks
                if (part := self._under(mask.grid, mask.store.chunks, grid))[1]
            ]
            patches, tiles = ([pair[k] for pair in pairs] for k in (0, 1))
            self._shared[key] = (partial(_make_mask, grid, self._rule, patches), tiles)  # type: ignore[arg-type]
        return key

    def _patch(self, layer: Layer, part: Part, dtype: np.dtype) -> tuple[_Patch, list[Key]]:
        """A part of the layer, and the tasks that read its tiles."""
        (grid, cells), pieces, reads = part, [], []
        for at, cell, into, out_of in cells:
            plane, key = self._tile(layer, at, cell)
            pieces.append((plane, into, out_of))
            reads.append(key)
        return _Patch(layer.store.name, grid, pieces, layer.encoding, dtype, layer.classes), reads

    def _tile(self, layer: Layer, at: tuple[int, int], window: Window) -> tuple[int, Key]:
        """The layer's place among the tile's planes, and the task that reads the tile."""
        store = layer.store
        if isinstance(store, Stack):
            self._stacks[store.key] = store.data
            starts = np.cumsum([0, *store.data.chunks[0]])
            k = int(starts.searchsorted(layer.number)) - 1
            return layer.number - 1 - starts[k], (store.data.name, k, *at)
        numbers = self._numbers[store.key] if store.interleaved else [layer.number]
        key = (f"read-{self._token}", store.key, numbers[0], *at)
        if key not in self._shared:
            self._shared[key] = (partial(store.read, numbers, window),)
        return numbers.index(layer.number), key
