"""The Dask graph behind a cube.

One task reads each tile of a file, in whole blocks. Another makes each chunk of the cube from the
tiles under it. So a block is decoded once, however many chunks, bands or dates draw on it.
"""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from surrokit.core.runtime.limits import within
from surrokit.core.types import Floats
from surrokit.images.sources import encoding, fills
from surrokit.images.sources.arrays import Stack
from surrokit.images.sources.cubes.clouds import CloudMask, Rule, masks_for
from surrokit.images.sources.cubes.layers import Layer
from surrokit.images.sources.cubes.timeline import Timeline
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import Grid, Window, meeting, resampled
from surrokit.images.sources.rasters import TILE_SIDE

if TYPE_CHECKING:
    import dask.array

Key: TypeAlias = tuple[str | int, ...]
Graph: TypeAlias = dict[Any, Any]  # by Key
Tile: TypeAlias = Sequence[np.ndarray]  # planes


def cells(edges: Sequence[np.ndarray], window: Window) -> list[tuple[tuple[int, int], Window]]:
    """The cells between these edges that a window touches: each one's position and window."""
    if not all(window):
        return []
    spans = [
        [
            (k, range(cut[k], cut[k + 1]))
            for k in range(cut.searchsorted(span.start, "right") - 1, cut.searchsorted(span.stop))
        ]
        for cut, span in zip(edges, window, strict=True)
    ]
    return [((i, j), (rows, columns)) for (i, rows), (j, columns) in product(*spans)]


@dataclass(frozen=True)
class _Patch:
    """The window of a layer that a chunk needs, and where it lies in the tiles that hold it."""

    name: str
    grid: Grid
    window: Window
    tiles: list[tuple[int, Window]]  # the layer's place among a tile's planes; the tile's window
    encoding: Encoding
    dtype: np.dtype
    classes: bool

    def values(self, tiles: Sequence[Tile]) -> Floats:
        parts = []
        for (plane, window), tile in zip(self.tiles, tiles, strict=True):
            into, out_of = meeting(self.window, window)
            parts.append((into, self.encoding.with_gaps(tile[plane][out_of], self.dtype)))
        values = parts[0][1]
        if len(parts) > 1:
            values = np.empty(self.grid.shape, self.dtype)
            for into, part in parts:
                values[into] = part
        if self.encoding.checked and not self.classes:
            (fill,) = fills.undeclared([values[:, :, None]], zeros=False)
            if fill.sure:
                raise fills.refusal(fill.sure, self.name)
        self.encoding.rescale(values)
        return values


def _chunk(
    grid: Grid,
    dtype: np.dtype,
    patches: Sequence[_Patch],
    tiles: Sequence[Sequence[Tile]],
    hidden: Sequence[np.ndarray] | None,
) -> Floats:
    """Clouds go before resampling, so that none leaks into a clear pixel."""
    out = None
    for k, patch in enumerate(patches):
        values = patch.values(tiles[k])
        if hidden is not None:
            np.putmask(values, hidden[k], np.nan)
        values = resampled(values, patch.grid, grid, "nearest" if patch.classes else "average")
        out = values if out is None else np.where(np.isnan(out), values, out)
    return np.full((1, *grid.shape), np.nan, dtype) if out is None else out[None]


def _hidden(
    grid: Grid, rule: Rule, patches: Sequence[_Patch], tiles: Sequence[Sequence[Tile]]
) -> np.ndarray:
    """True under cloud, and where the mask says nothing."""
    clear = np.zeros(grid.shape, dtype=bool)
    for patch, under in zip(patches, tiles, strict=True):
        values = patch.values(under)
        unknown, known = np.isnan(values), np.nan_to_num(values)
        # A rule for bits needs whole numbers.
        codes: Any = known.astype(np.int64) if (known == known.round()).all() else known
        cloudy = np.asarray(rule(codes), dtype=bool) | unknown
        clear |= resampled(cloudy.astype(np.float32), patch.grid, grid, "max") == 0
    return ~clear


def chunk_edges(grid: Grid, layers: Sequence[Layer]) -> list[np.ndarray]:
    """Those of a file that lies on the grid, so that its tiles need no copying; or even ones."""
    sides = [TILE_SIDE, TILE_SIDE]
    starts = [0, 0]
    for layer in layers:
        if layer.grid.shares_pixels(grid):
            if layer.grid.shape == grid.shape:
                return list(layer.store.edges)
            top, _, left, _ = np.round(grid.extent_of(layer.grid)).astype(int)
            if all(len(cut) > 2 for cut in layer.store.edges):
                sides = [int(cut[2] - cut[1]) for cut in layer.store.edges]
                starts = [
                    at + cut[1] for at, cut in zip((top, left), layer.store.edges, strict=True)
                ]
            break
    else:  # a coarse chunk draws on many fine pixels
        fine = min(source.pixel_side(grid) for source in {layer.grid for layer in layers})
        sides = [int(np.clip(TILE_SIDE * fine, 8, TILE_SIDE))] * 2
    return [
        np.unique(np.r_[0, start % side : size : side, size])
        for start, side, size in zip(starts, sides, grid.shape, strict=True)
    ]


class Assembly:
    def __init__(self, timeline: Timeline, grid: Grid, clouds: CloudMask | None) -> None:
        self._timeline, self._grid, self._clouds = timeline, grid, clouds
        self._token = uuid.uuid4().hex
        self._shared: Graph = {}  # tiles and masks
        self._masks: dict[object, Key] = {}
        self._stacks: dict[str, Any] = {}  # Dask arrays
        self._window_of = cache(Grid.window_of)
        layers = [x for steps in timeline.tiles.values() for tiles in steps for x in tiles]
        self._edges = chunk_edges(grid, layers)
        numbers = defaultdict(set)
        for layer in layers:
            numbers[layer.store.key].add(layer.number)
        self._numbers = {key: sorted(planes) for key, planes in numbers.items()}

    def arrays(self, bands: Sequence[str]) -> "dict[str, dask.array.Array]":
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        steps = len(self._timeline.times)
        chunks = ((1,) * steps, *(tuple(np.diff(cut).tolist()) for cut in self._edges))
        count = len(bands) * int(np.prod([len(sizes) for sizes in chunks]))
        mend = "Make a cube for each region or period, or pass a coarser resolution."
        within("chunks in a cube", count, 2000 * count, mend)
        graphs = {band: self._band(band, f"cube-{k}-{self._token}") for k, band in enumerate(bands)}
        name = f"tiles-{self._token}"
        base = HighLevelGraph.from_collections(name, self._shared, list(self._stacks.values()))
        return {
            band: dask.array.Array(
                HighLevelGraph({**base.layers, key: graph}, {**base.dependencies, key: {name}}),
                key,
                chunks,
                meta=np.empty((0, 0, 0), dtype),
            )
            for band, (key, graph, dtype) in graphs.items()
        }

    def _band(self, band: str, name: str) -> tuple[str, Graph, np.dtype]:
        steps = self._timeline.tiles[band]
        dtype = np.result_type(*{encoding.float_type(x.dtype) for tiles in steps for x in tiles})
        whole = range(self._grid.shape[0]), range(self._grid.shape[1])
        grids = {at: self._grid.part(window) for at, window in cells(self._edges, whole)}
        empty = {at: (partial(_chunk, grid, dtype, (), (), None),) for at, grid in grids.items()}
        graph: Graph = {}
        for step, layers in enumerate(steps):
            graph.update({(name, step, *at): task for at, task in empty.items()})
            under = defaultdict(list)
            for layer in layers:
                masks = self._masks_for(layer, step)
                for at, _ in cells(self._edges, self._window_of(self._grid, layer.grid)):
                    if patch := self._patch(layer, grids[at], dtype):
                        under[at].append((*patch, masks and self._mask(masks, patch[0].grid)))
            for at, parts in under.items():
                patches, tiles, hidden = map(list, zip(*parts, strict=True))
                make = partial(_chunk, grids[at], dtype, patches)
                graph[name, step, *at] = (make, tiles, hidden if all(hidden) else None)
        return name, graph, dtype

    def _masks_for(self, layer: Layer, step: int) -> Sequence[Layer]:
        """No cloud hides a mask, or a band such as elevation that has no date."""
        is_fixed = layer.date is None and layer.step is None and len(self._timeline.times) > 1
        if self._clouds is None or layer.band == self._clouds.band or is_fixed:
            return ()
        return masks_for(layer, self._timeline.tiles[self._clouds.band][step])

    def _mask(self, masks: Sequence[Layer], grid: Grid) -> Key:
        assert self._clouds is not None
        if (known := (*masks, grid)) not in self._masks:
            pairs = [self._patch(mask, grid, encoding.float_type(mask.dtype)) for mask in masks]
            patches, tiles = ([pair[k] for pair in pairs if pair] for k in (0, 1))
            key = self._masks[known] = (f"clouds-{self._token}", len(self._masks))
            self._shared[key] = (partial(_hidden, grid, self._clouds.rule, patches), tiles)  # type: ignore[arg-type]
        return self._masks[known]

    def _patch(
        self, layer: Layer, target: Grid, dtype: np.dtype
    ) -> tuple[_Patch, list[Key]] | None:
        window = self._window_of(layer.grid, target)
        touched = cells(layer.store.edges, window)
        if not touched:
            return None
        reads = [self._tile(layer, at, cell) for at, cell in touched]
        places = [(plane, cell) for (plane, _), (_, cell) in zip(reads, touched, strict=True)]
        name, grid = layer.store.name, layer.grid.part(window)
        patch = _Patch(name, grid, window, places, layer.encoding, dtype, layer.classes)
        return patch, [key for _, key in reads]

    def _tile(self, layer: Layer, at: tuple[int, int], window: Window) -> tuple[int, Key]:
        """The layer's place among the tile's planes, and the task that reads the tile."""
        store = layer.store
        if isinstance(store, Stack):
            self._stacks[store.key] = store.data
            for k, (first, end) in enumerate(pairwise(np.cumsum([0, *store.data.chunks[0]]))):
                if layer.number <= end:
                    return layer.number - 1 - first, (store.data.name, k, *at)
        numbers = self._numbers[store.key] if store.interleaved else [layer.number]  # type: ignore[union-attr]
        key = (f"read-{self._token}", store.key, numbers[0], *at)
        if key not in self._shared:
            self._shared[key] = (partial(store.read, numbers, window),)
        return numbers.index(layer.number), key
