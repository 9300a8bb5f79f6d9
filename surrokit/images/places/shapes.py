"""Places, however they are given, as checked points or polygons with a coordinate system."""

import io
import json
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table, coordinates, find_coordinates, refuse_other_order
from surrokit.core.runtime.cautions import attach, collect
from surrokit.core.runtime.errors import DataError, listing, number_within
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Ints, Mask, TableLike
from surrokit.images.sources import grids
from surrokit.images.sources.grids import WGS84, as_crs, project, read_crs

if TYPE_CHECKING:
    import shapely
    from odc.geo import CRS
    from odc.geo.geobox import GeoBox

# Earth Engine's, GeoPandas', PostGIS's and QGIS's names for a column of shapes.
_SHAPE_COLUMNS = (".geo", "geometry", "geom", "the_geom", "wkt")
# A longer edge bends when it is projected: in degrees, and in metres.
_LONGEST_EDGE = {True: 0.5, False: 50_000}
_POINTS, _POLYGONS, _COLLECTION = (0, 4), (3, 6), 7  # shapely's numbers


def centres(
    places: object, *, longitude: str = "longitude", latitude: str = "latitude", crs: object = None
) -> pd.DataFrame:
    """The longitude and latitude of each place. A box on the map picks the centres inside it.

    Parameters
    ----------
    places : table or path
        Points or polygons, as in `sk.images.summaries`. A polygon's centre is its centroid, or
        a point inside it if the centroid lies outside.
    longitude, latitude, crs : str
        As in `sk.images.summaries`.

    Returns
    -------
    pandas.DataFrame
        A row for each place, in order, in degrees of WGS 84. Missing coordinates stay missing.

    References
    ----------
    docs/map.md, under "Picking plots".

    Examples
    --------
    >>> import surrokit as sk
    >>> import pandas as pd
    >>> places = pd.DataFrame({"x": [500_000], "y": [3_320_000]})
    >>> sk.images.centres(places, longitude="x", latitude="y", crs="EPSG:32643").round(2)
       longitude  latitude
    0       75.0     30.01
    """
    with collect() as cautions:
        located = read_places(places, longitude, latitude, crs, gaps=True)
    east, north = located.degrees()
    frame = pd.DataFrame({"longitude": east, "latitude": north}, located.table.index)
    return attach(frame, cautions)


@dataclass(frozen=True, eq=False)
class Places:
    """A table's places. `x` and `y` are each one's point, or its centre. `shapes` is None for mere
    coordinates, which in degrees need no extra."""

    table: Table
    crs: "CRS | str"
    x: Floats
    y: Floats
    shapes: np.ndarray | None
    source: str  # what holds the coordinates, for messages

    def __len__(self) -> int:
        return len(self.x)

    @property
    def is_area(self) -> Mask:
        if self.shapes is None:
            return np.zeros(len(self), dtype=bool)
        import shapely

        return np.isin(shapely.get_type_id(self.shapes), _POLYGONS)

    def take(self, positions: Ints) -> "Places":
        """Some of the places. Of their table, only the rows' labels are kept."""
        table = Table(pd.DataFrame({"x": self.x[positions]}, self.table.index[positions]), "places")
        shapes = None if self.shapes is None else self.shapes[positions]
        return Places(table, self.crs, self.x[positions], self.y[positions], shapes, self.source)

    def degrees(self) -> tuple[Floats, Floats]:
        """The longitude and latitude of `x` and `y`."""
        return project(self.crs, WGS84, self.x, self.y)

    def densify(self, shapes: np.ndarray | None) -> np.ndarray:
        """Give these shapes corners enough to keep their course in another projection."""
        import shapely

        return shapely.segmentize(shapes, _LONGEST_EDGE[as_crs(self.crs).geographic])

    def circles(self, buffer: float | str, crs: "CRS") -> "Places":
        """Circles on the ground around the points, drawn in `crs`. `buffer` gives their radii."""
        import pyproj
        import shapely

        radii = self.table.numbers(buffer, "buffer") if isinstance(buffer, str) else [buffer]
        for radius in (min(radii), max(radii)):
            number_within("buffer, in metres,", radius, 0.01, 1e6)
        if self.shapes is not None and (areas := shapely.get_type_id(self.shapes) != 0).any():
            raise DataError(
                f"buffer is for single points, and there are other shapes in "
                f"{self.table.where(areas)}. Leave it out, or pass sk.images.centres(places)."
            )
        # A polygon with 64 sides has the circle's area if its corners lie this much further out.
        columns = (np.c_[values] for values in (*self.degrees(), np.multiply(radii, 1.0008)))
        x, y, metres, angle = np.broadcast_arrays(*columns, np.arange(65) % 64 * 5.625)
        east, north, _ = pyproj.Geod(ellps="WGS84").fwd(x, y, angle, metres)
        ring = np.stack(project(WGS84, crs, east, north), axis=2)
        if crs.geographic:
            ring[..., 0] = ring[:, :1, 0] + (ring[..., 0] - ring[:, :1, 0] + 180) % 360 - 180
        sides = np.linalg.norm(np.diff(ring, axis=1), axis=2)
        if (torn := sides.max(axis=1) > 12 * sides.mean(axis=1)).any():
            raise DataError(
                f"The buffers of {self.table.where(torn)} cross a pole or the edge of the "
                "imagery's projection. Use a smaller buffer, or imagery in another projection."
            )
        shapes = shapely.polygons(np.nan_to_num(ring))
        shapes[np.isnan(ring).any(axis=(1, 2))] = None
        return replace(self, crs=crs, shapes=shapes)

    def in_pixels(self, grid: "GeoBox") -> np.ndarray:
        """The shapes in the grid's pixels, as (column, row); None where it cannot show one."""
        shapely = require("shapely", "geo")
        shapes = shapely.points(self.x, self.y) if self.shapes is None else self.shapes
        areas = self.is_area
        if areas.any() and grid.crs != self.crs:
            shapes = self.densify(shapes)
        corners, owner = shapely.get_coordinates(shapes, return_index=True)
        x, y = project(self.crs, grid.crs, corners[:, 0], corners[:, 1])
        in_degrees = as_crs(grid.crs).geographic
        if in_degrees and not as_crs(self.crs).geographic:  # a shape may cross 180 degrees
            first = x[np.searchsorted(owner, owner)]
            x = x + 360 * np.round((first - x) / 360)
        # A polygon's corners must stay together, where a point is simply brought onto the grid.
        moved = np.where(areas[owner], grid.wld2pix(x, y), grids.locate(grid, x, y, grid.crs)).T
        shapes = shapely.set_coordinates(shapes.copy(), np.nan_to_num(moved))
        shapes[owner[np.isnan(moved).any(axis=1)]] = None
        if in_degrees and areas.any():
            shapes[areas] = _round_the_world(shapes[areas], grid)
        return shapes

    def name_rows(self, causes: dict[str, Mask]) -> list[str]:
        """For a message, the rows of each cause that has some, followed by that cause."""
        return [f"{self.table.where(rows)} {cause}" for cause, rows in causes.items() if rows.any()]

    def lie_in(self, grid: "GeoBox") -> Mask:
        """For each place, whether the grid holds its point or centre."""
        return grids.holds(grid, *grids.locate(grid, self.x, self.y, self.crs))

    def check_inside(self, inside: Mask, grid: "GeoBox") -> str:
        """Refuse if no place is inside. Otherwise a sentence on those that seem swapped, if any."""
        if inside.all():
            return ""
        swapped = replace(self, x=self.y, y=self.x).lie_in(grid) & ~inside
        if inside.any() and swapped.sum() <= inside.sum():
            hint = f" Longitude and latitude seem to be swapped in {self.table.where(swapped)}."
            return hint * bool(swapped.any())
        if swapped.any():
            raise DataError(
                f"Longitude and latitude seem to be swapped in {self.source}: "
                f"{self.table.where(swapped)} would lie in the imagery the other way round, and "
                f"{inside.sum():,} do now. Make sure that they are not swapped: longitude (x) "
                "comes first."
            )
        middle = grid.pix2wld(np.array([grid.width / 2]), np.array([grid.height / 2]))
        first, middle = (
            f"longitude {east[0]:.3f}, latitude {north[0]:.3f}"
            for east, north in (self.degrees(), project(grid.crs, WGS84, *middle))
        )
        raise DataError(
            f"None of the places lies in the imagery. The first is at {first}, and the imagery "
            f"around {middle}. Check the places' CRS, that the coordinates in {self.source} are "
            "not swapped, and that the imagery covers the area."
        )


def _round_the_world(shapes: np.ndarray, grid: "GeoBox") -> np.ndarray:
    """Each polygon wherever it meets a grid in degrees. Across the seam, that is at both ends."""
    import shapely

    frame, placed = shapely.box(0, 0, *grid.shape.wh), np.full(len(shapes), None)
    turn = np.subtract(grid.wld2pix(360, 0), grid.wld2pix(0, 0))
    for turns in (0, -1, 1):
        copies = shapely.transform(shapes, partial(np.add, turns * turn))
        meets, again = shapely.intersects(copies, frame), ~shapely.is_missing(placed)
        placed[meets & again] = shapely.union(placed[meets & again], copies[meets & again])
        placed[meets & ~again] = copies[meets & ~again]
    return placed


def read_places(
    places: object,
    longitude: str,
    latitude: str,
    crs: object,
    *,
    centres_only: bool = False,
    gaps: bool = False,
) -> Places:
    """Read and check places. Shapes go before columns of coordinates, unless `centres_only`, or
    those were named. With `gaps`, those columns may have missing values."""
    if isinstance(places, Places):
        return places
    table = Table(cast(TableLike, _as_table(places)), "places")
    given = read_crs(crs) if crs else None
    column = _shape_column(table)
    has_columns = longitude in table.names and latitude in table.names
    named = (longitude, latitude) != ("longitude", "latitude")
    if not (named or has_columns):
        spelling = {str(name).lower(): name for name in table.names}
        longitude, latitude = spelling.get(longitude, longitude), spelling.get(latitude, latitude)
    if column is None or named or (has_columns and centres_only):
        source = f"the columns {longitude!r} and {latitude!r}"
        if given is None or given.geographic:
            x, y = coordinates(table, longitude, latitude, not gaps, "give their CRS as crs=")
        else:
            x = table.numbers(longitude, "longitude", not gaps)
            y = table.numbers(latitude, "latitude", not gaps)
        return Places(table, given or WGS84, x, y, None, source)
    shapes, stated = _read_shapes(table, column)
    if stated and given and stated != given:
        raise DataError(
            f"The places state their own CRS, and crs={crs!r} differs from it. Leave crs out."
        )
    if not (system := stated or given):
        raise DataError(
            "The places have no CRS, so their coordinates could mean anything. Give it as crs=, "
            "such as 'EPSG:4326' for longitude and latitude. A shapefile keeps it in its .prj file."
        )
    shapes = _check_shapes(shapes, table, system)
    import shapely

    middles = shapely.centroid(shapes)
    off = ~shapely.intersects(shapes, middles)
    middles[off] = shapely.point_on_surface(shapes[off])
    x, y = shapely.get_coordinates(middles).T
    return Places(table, system, x, y, shapes, "the places' shapes")


def match_places(
    places: object,
    rows: pd.Index,
    longitude: str = "longitude",
    latitude: str = "latitude",
    crs: object = None,
) -> Places:
    """Read places that must belong to a table's `rows`, one by one."""
    located = read_places(places, longitude, latitude, crs, gaps=True)
    if len(located) != len(rows):
        raise DataError(
            f"places has {len(located):,} rows, and the data that were fitted have {len(rows):,}. "
            "Give a place for each row of the data, in the same order."
        )
    refuse_other_order(located.table.index, rows, "places")
    return located


def _as_table(places: object) -> object:
    if isinstance(places, pd.Series) and hasattr(places, "crs"):
        return places.to_frame("geometry")
    if isinstance(places, dict) and "type" in places:  # GeoJSON that was loaded with json
        return require("geopandas", "geo").read_file(io.BytesIO(json.dumps(places).encode()))
    shapes = places if isinstance(places, list | tuple | np.ndarray) else [places]
    if len(shapes) and all(hasattr(x, "geom_type") and hasattr(x, "wkb") for x in shapes):
        return pd.DataFrame({"geometry": list(shapes)})
    return places


def repeat_places(places: Places, rows: Ints) -> pd.DataFrame:
    """These rows of the places' table, with its index as a column and centres for its shapes."""
    table, shapes = places.table, _shape_column(places.table)
    names = [name for name in table.names if name != shapes]
    labels = [name for name in table.index.names if name is not None]
    columns = {} if labels else {"place": table.index.to_flat_index()}
    columns |= {name: table.raw(name, "places").array for name in (*labels, *names)}
    if places.shapes is not None and not find_coordinates(table):
        columns = columns | dict(zip(("longitude", "latitude"), places.degrees(), strict=True))
    return pd.DataFrame({name: values[rows] for name, values in columns.items()})


def copy_shapes(table: Table) -> tuple[pd.DataFrame, object] | None:
    """A copy of the table's shapes, unread, and the CRS that it states."""
    if (name := _shape_column(table)) is None:
        return None
    return table.raw(name, "the places' shapes").to_frame("geometry").copy(), _stated_crs(table)


def _stated_crs(table: Table) -> object:
    stated = table.geometry and table.geometry[1]
    return json.dumps(stated) if isinstance(stated, dict) else stated


def _shape_column(table: Table) -> str | None:
    named = [name for name in table.names if str(name).lower() in _SHAPE_COLUMNS]
    return table.geometry[0] if table.geometry else next(iter(named), None)


def _read_shapes(table: Table, name: str) -> "tuple[np.ndarray, CRS | None]":
    """The shapes, and their CRS if the column states it."""
    shapely = require("shapely", "geo")
    column = table.raw(name, "the places' shapes")
    stated = read_crs(named) if (named := _stated_crs(table)) else None
    if column.dtype.name == "geometry":
        return np.array(column, dtype=object), stated
    shapes, systems = np.full(len(column), None), set()
    faults = shapely.errors.ShapelyError, ValueError, TypeError, KeyError, AttributeError
    for row, cell in enumerate(column):
        try:
            shapes[row], system = _parse(cell)
        except faults as error:
            raise DataError(
                f"Column {name!r} must hold shapes as GeoJSON or WKT, but {table.index[row]!r} has "
                f"{str(cell)[:40]!r} ({error}). A spreadsheet cuts cells at 32,767 characters."
            ) from error
        systems |= {system} if shapes[row] is not None else set()
    if len(systems) > 1:
        raise DataError(f"Column {name!r} mixes coordinate systems: {listing(systems)}. Use one.")
    system = next(iter(systems), None)
    return shapes, read_crs(system) if system else stated


def _parse(cell: object) -> "tuple[shapely.Geometry | None, str | None]":
    import shapely
    from shapely.geometry import shape

    if isinstance(cell, str) and cell.lstrip().startswith("{"):
        cell = json.loads(cell)
    if isinstance(cell, dict):  # GeoJSON is in degrees unless it says otherwise
        return shape(cell), cell.get("crs", {}).get("properties", {}).get("name", WGS84)
    if isinstance(cell, bytes):
        return shapely.from_wkb(cell), None
    if isinstance(cell, str) and cell.strip():
        return shapely.from_wkt(cell), None
    return cell if isinstance(cell, shapely.Geometry) else None, None


def _check_shapes(shapes: np.ndarray, table: Table, crs: "CRS") -> np.ndarray:
    """Refuse shapes that cover no clear ground, and return the rest as plain points or polygons."""
    import shapely

    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if absent.any():
        raise DataError(
            f"There is no shape in {table.where(absent)} of the places. Add them, or leave those "
            "rows out."
        )
    shapes = shapely.force_2d(shapes)
    if not (valid := shapely.is_valid(shapes)).all():
        raise DataError(
            f"The polygons in {table.where(~valid)} of the places are invalid, so what lies inside "
            f"them is unclear. The first fault: {shapely.is_valid_reason(shapes[~valid][0])}. "
            "Redraw them, or repair them with places.geometry = places.make_valid()."
        )
    for row in np.flatnonzero(shapely.get_type_id(shapes) == _COLLECTION):
        # Earth Engine and make_valid leave stray lines beside a polygon.
        parts = shapely.get_parts(shapes[row])
        sizes = shapely.get_dimensions(parts)
        shapes[row] = shapely.union_all(parts[sizes == sizes.max()])
    if (lines := ~np.isin(shapely.get_type_id(shapes), _POINTS + _POLYGONS)).any():
        raise DataError(
            f"The places in {table.where(lines)} are lines, which cover no pixels. Close an "
            "outline into a polygon, or widen a road with places.buffer(...)."
        )
    west, south, east, north = shapely.bounds(shapes).T
    wrong = (west < -180) | (east > 360) | (south < -90) | (north > 90)
    if crs.geographic and wrong.any():
        first = wrong.argmax()
        swapped = max(abs(west[first]), abs(east[first])) <= 90 and abs(south[first]) <= 360
        mend = (
            "Longitude and latitude seem to be swapped: longitude (x) comes first."
            if swapped
            else "They seem to be projected: state their true CRS with "
            "places.set_crs(..., allow_override=True)."
        )
        raise DataError(
            f"The places' CRS is in degrees, but {table.where(wrong)} have coordinates such as "
            f"({west[first]:.7g}, {south[first]:.7g}). {mend}"
        )
    return shapes
