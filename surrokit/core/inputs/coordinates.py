"""Columns of longitudes and latitudes."""

from contextlib import suppress

from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Mask


def coordinates(
    table: Table,
    longitude: str,
    latitude: str,
    needed: Mask | bool = True,
    mend: str = "convert them to WGS 84",
) -> tuple[Floats, Floats]:
    degrees = []
    for name, role, low, high in (
        (longitude, "longitude", -180, 360),
        (latitude, "latitude", -90, 90),
    ):
        values = table.numbers(name, role, needed)
        wrong = (values < low) | (values > high)
        if wrong.any():
            raise DataError(
                f"Column {name!r} ({role}) must be in degrees from {low} to {high}, but has "
                f"{values[wrong][0]:g} among {table.where(wrong)}. Check that the two "
                f"columns are not swapped. If the coordinates are projected, {mend}."
            )
        degrees.append(values)
    return degrees[0], degrees[1]


def located(table: Table) -> dict[str, Floats]:
    """Longitude and latitude for a map, if the table has them under their usual names."""
    names = {str(name).lower(): name for name in table.names}
    for east, north in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat")):
        if east in names and north in names:
            with suppress(DataError):  # nobody asked for these columns, so they may be anything
                degrees = coordinates(table, names[east], names[north], needed=False)
                return {"longitude": degrees[0], "latitude": degrees[1]}
    return {}
