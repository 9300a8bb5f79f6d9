"""Cutting windows from scenes or from a cube, in one pass over the files."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from surrokit.core.runtime.limits import machine_memory
from surrokit.core.runtime.progress import in_threads
from surrokit.core.types import Floats, Ints
from surrokit.images.sources import encoding, fills
from surrokit.images.sources.cubes.assembly import cells
from surrokit.images.sources.cubes.layers import Layer
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import Grid, Window, clipped, meeting
from surrokit.images.sources.places.shapes import Places
from surrokit.images.sources.rasters import Raster
from surrokit.images.sources.reading import in_colour

if TYPE_CHECKING:
    from surrokit.images.sources.cubes.running import Chunks

# Chips that would take more than this share of the memory go to a temporary file.
_MEMORY_SHARE = 1 / 8


@dataclass(eq=False)
class Cut:
    """A window around a place on one grid. `pixels` is (bands, size, size), with NaN for gaps."""

    place: int
    grid: Grid
    window: Window
    raster: str | None = None
    pixels: Floats = field(init=False)


def _allocate(cuts: Sequence[Cut], bands: int, size: int) -> None:
    shape = (len(cuts), bands, size, size)
    if 4 * np.prod(shape) <= _MEMORY_SHARE * machine_memory():
        pixels = np.empty(shape, np.float32)
    else:
        with tempfile.TemporaryFile() as file:  # the mapping outlives the file's handle
            pixels = np.asarray(np.memmap(file, np.float32, "w+", shape=shape))
    pixels.fill(np.nan)
    for cut, chip in zip(cuts, pixels, strict=True):
        cut.pixels = chip


def _windows(grid: Grid, places: Places, size: int) -> tuple[dict[int, Window], np.ndarray]:
    """Those that touch the grid, by place; and whether the grid holds each place's own pixel."""
    centres = np.floor(grid.locate(places.x, places.y, places.crs))
    corners = centres.T - size // 2
    touching = np.flatnonzero(((corners > -size) & (corners < grid.shape)).all(axis=1))
    windows = {
        place: (range(top, top + size), range(left, left + size))
        for place, (top, left) in zip(
            touching.tolist(), corners[touching].astype(int).tolist(), strict=True
        )
    }
    holds = grid.holds(*centres)
    holds[touching] |= places.is_area[touching]
    return windows, holds


def _by_cell(
    windows: Sequence[Window], edges: Sequence[np.ndarray]
) -> list[tuple[tuple[int, int], Window, list[int]]]:
    """In the file's order: each cell that some windows touch, its own window, and their numbers."""
    members = defaultdict(list)
    for k, window in enumerate(windows):
        inside = clipped(window[0], edges[0][-1]), clipped(window[1], edges[1][-1])
        for cell in cells(edges, inside):
            members[cell].append(k)
    return [(*cell, members[cell]) for cell in sorted(members, key=lambda cell: cell[0])]


@dataclass(frozen=True)
class _Visit:
    """What one scene adds to a cut. The scene that first holds a place `leads`: others only fill
    its gaps. `rivals` is whether another scene covers much the same ground."""

    cut: Cut
    window: Window
    leads: bool
    alone: bool
    rivals: bool


@dataclass(eq=False)
class Findings:
    """Undeclared fills, and whether scenes over the same ground showed different values."""

    fills: set[float] = field(default_factory=set)
    disputed: bool = False


def from_scenes(
    scenes: Sequence[Sequence[Layer]], crowded: set[int], places: Places, size: int
) -> tuple[list[Cut], Findings]:
    """A cut for each place and each grid that holds it, in the scenes' own pixels. Scenes on one
    grid are joined. `crowded` numbers the scenes that mostly overlap another."""
    grids: list[Grid] = []
    cuts: dict[tuple[int, int], Cut] = {}
    touches = []
    for layers in scenes:
        raster = layers[0].store
        assert isinstance(raster, Raster)
        family = next((k for k, g in enumerate(grids) if g.shares_pixels(raster.grid)), len(grids))
        grids += [raster.grid] * (family == len(grids))
        windows, holds = _windows(raster.grid, places, size)
        for place in np.flatnonzero(holds).tolist():
            cuts.setdefault((place, family), Cut(place, raster.grid, windows[place], raster.path))
        touches.append({(place, family): window for place, window in windows.items()})
    bands = len(scenes[0]) if getattr(scenes[0][0].store, "colours", None) is None else 3
    _allocate(list(cuts.values()), bands, size)
    findings, jobs = Findings(), []
    counts = Counter(key for touched in touches for key in touched)
    for number, (layers, touched) in enumerate(zip(scenes, touches, strict=True)):
        store = layers[0].store
        visits = [
            _Visit(
                cuts[key], window, cuts[key].grid is store.grid, counts[key] == 1, number in crowded
            )
            for key, window in touched.items()
            if key in cuts
        ]
        tiles = _by_cell([visit.window for visit in visits], store.edges)
        jobs += [(layers, tile, [visits[k] for k in members]) for _, tile, members in tiles]
    # Tiles are decoded side by side, and then laid down in order.
    decoded = in_threads(partial(_decode, findings), jobs, "Cutting chips")
    for (_, _, visits), pieces in zip(jobs, decoded, strict=True):
        for visit, (into, piece) in zip([v for v in visits if not v.alone], pieces, strict=True):
            findings.disputed |= _join(visit, visit.cut.pixels[:, *into], piece)
    return list(cuts.values()), findings


def _decode(
    findings: Findings, job: tuple[Sequence[Layer], Window, list[_Visit]]
) -> list[tuple[tuple[slice, ...], Floats]]:
    """Fills the cuts that no other scene touches, and returns the pieces of the rest."""
    layers, tile, visits = job
    rows, columns = (
        range(
            max(tile[k].start, min(visit.window[k].start for visit in visits)),
            min(tile[k].stop, max(visit.window[k].stop for visit in visits)),
        )
        for k in (0, 1)
    )
    store = layers[0].store
    stored = store.read([layer.number for layer in layers], (rows, columns))
    values: Floats = np.empty((len(layers), len(rows), len(columns)), np.float32)
    for layer, plane, out in zip(layers, stored, values, strict=True):
        band = layer.encoding.with_gaps(plane, encoding.float_type(layer.dtype))
        if layer.encoding.checked and not layer.classes and layer.dtype != np.uint8:
            (fill,) = fills.undeclared([band[:, :, None]], zeros=False)
            if fill.sure:
                findings.fills.update(fill.sure)
                band = layer.encoding.with_nodata(fill.sure).with_gaps(plane, band.dtype)
        layer.encoding.rescale(band)
        out[:] = band
    if (colours := getattr(store, "colours", None)) is not None:
        values = Encoding().with_gaps(in_colour(values[0], colours), np.float32).transpose(2, 0, 1)
    pieces = []
    for visit in visits:
        into, out_of = meeting(visit.window, (rows, columns))
        if visit.alone:
            visit.cut.pixels[:, *into] = values[:, *out_of]
        else:
            pieces.append((into, values[:, *out_of].copy()))
    return pieces


def _join(visit: _Visit, part: Floats, piece: Floats) -> bool:
    """Each pixel comes from the scene that has most of its bands. True if rivals disagree."""
    disputed = visit.rivals and bool((np.abs(part - piece) > 1e-5 * np.abs(part)).any())
    better = np.isnan(piece).sum(axis=0) < np.isnan(part).sum(axis=0) + visit.leads
    part[:, better] = piece[:, better]
    return disputed


def from_cube(chunks: "Chunks", steps: Ints, places: Places, size: int) -> list[Cut]:
    """Each pixel is the median of its clear values on the dates whose `steps` are not negative."""
    windows, holds = _windows(chunks.grid, places, size)
    cuts = [Cut(place, chunks.grid, windows[place]) for place in np.flatnonzero(holds).tolist()]
    _allocate(cuts, len(chunks.bands), size)
    keys, targets = [], []
    for at, tile, members in _by_cell([cut.window for cut in cuts], chunks.edges):
        into, out_of = zip(*(meeting(cuts[k].window, tile) for k in members), strict=True)
        wanted = steps[[cuts[k].place for k in members]] >= 0
        for band in range(len(chunks.bands)):
            pieces = [
                chunks.add(partial(_pieces, out_of, wanted[:, dates]), chunks.key(band, k, at))
                for k, dates in enumerate(chunks.steps)
                if wanted[:, dates].any()
            ]
            if pieces:
                keys.append(chunks.add(_composites, pieces))
                targets.append((band, members, into))

    def take(position: int, composites: list[Floats | None]) -> None:
        band, members, into = targets[position]
        for k, part, composite in zip(members, into, composites, strict=True):
            if composite is not None:
                cuts[k].pixels[band, *part] = composite

    chunks.run(keys, take, "Cutting chips")
    return cuts


def _pieces(parts: Sequence[tuple[slice, ...]], wanted: np.ndarray, block: Floats) -> list[Floats]:
    return [block[:, *part][dates] for part, dates in zip(parts, wanted, strict=True)]


def _composites(by_dates: list[list[Floats]]) -> list[Floats | None]:
    return [_median(np.concatenate(pieces)) for pieces in zip(*by_dates, strict=True)]


def _median(stack: Floats) -> Floats | None:
    """As np.nanmedian along the dates, but far quicker. Sorting puts NaN last."""
    if len(stack) <= 1:
        return stack[0] if len(stack) else None
    clear = (~np.isnan(stack)).sum(axis=0)
    middle = np.stack([np.maximum(clear - 1, 0) // 2, clear // 2])
    return np.take_along_axis(np.sort(stack, axis=0), middle, axis=0).mean(axis=0)
