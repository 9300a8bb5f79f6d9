"""Which pixels of a chunk each place covers, and what share of each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import Feature, FeatureSource
from exactextract.raster import NumPyRasterSource

from surrokit.core.types import Floats, Ints
from surrokit.images.sources.cubes.assembly import cells
from surrokit.images.sources.grids import Window, clipped

# A smaller share is the rounding of an edge that runs along the pixel's side.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class Cover:
    """An entry for each place and pixel, by place. `pixel` counts along the chunk's rows."""

    place: Ints
    pixel: Ints
    share: Floats


def by_chunk(
    shapes: np.ndarray, edges: Sequence[np.ndarray]
) -> dict[tuple[int, int], tuple[Window, Ints]]:
    """For each chunk that some shapes touch, in the file's order: its window, and those shapes."""
    height, width = (int(cut[-1]) for cut in edges)
    bounds = np.floor(np.nan_to_num(shapely.bounds(shapes), nan=-1).clip(-1, max(height, width)))
    places, windows = defaultdict(list), {}
    for place, (left, top, right, bottom) in enumerate(bounds.astype(int).tolist()):
        box = clipped(range(top, bottom + 1), height), clipped(range(left, right + 1), width)
        touched = cells(edges, box)
        for at, (rows, columns) in touched:
            chunk = columns.start, rows.start, columns.stop, rows.stop
            if len(touched) <= 4 or shapely.intersects(shapes[place], shapely.box(*chunk)):
                places[at].append(place)
                windows[at] = rows, columns
    return {at: (windows[at], np.array(places[at])) for at in sorted(places)}


def cover(shapes: np.ndarray, places: Ints, window: Window) -> Cover:
    """`shapes` are those of `places`, in the whole grid's pixels. A point has its own pixel."""
    rows, columns = window
    is_area = shapely.get_dimensions(shapes) == 2
    points, owner = shapely.get_coordinates(shapes[~is_area], return_index=True)
    column, row = (np.floor(points).astype(int) - (columns.start, rows.start)).T
    inside = (row >= 0) & (row < len(rows)) & (column >= 0) & (column < len(columns))
    pixels = (row * len(columns) + column)[inside]
    parts = [(places[~is_area][owner][inside], pixels, np.ones(inside.sum()))]
    if is_area.any():
        # exactextract counts rows downwards from the top, where y is largest.
        areas = shapely.transform(
            shapes[is_area], lambda xy: (xy - (columns.start, rows.stop)) * (1, -1)
        )
        blank = NumPyRasterSource(np.broadcast_to(np.int8(0), (len(rows), len(columns))))
        features = exact_extract(blank, _Shapes(areas), ["cell_id", "coverage"])
        for place, feature in zip(places[is_area], features, strict=True):
            pixel, share = (feature["properties"][name] for name in ("cell_id", "coverage"))
            kept = share > min(_LEAST_SHARE, _LEAST_SHARE * share.sum())
            parts.append((np.full(kept.sum(), place), pixel[kept].astype(int), share[kept]))
    return Cover(*map(np.concatenate, zip(*parts, strict=True)))


class _Shape(Feature):
    def __init__(self, wkb: bytes) -> None:
        super().__init__()
        self._wkb = wkb

    def geometry(self) -> bytes:
        return self._wkb

    def fields(self) -> list[str]:
        return []


class _Shapes(FeatureSource):
    """As WKB, which spares exactextract's detour through GeoJSON."""

    def __init__(self, shapes: np.ndarray) -> None:
        super().__init__()
        self._wkb = shapely.to_wkb(shapes)

    def __iter__(self) -> Iterator[_Shape]:
        return map(_Shape, self._wkb)

    def count(self) -> int:
        return len(self._wkb)

    def srs_wkt(self) -> None:
        return None
