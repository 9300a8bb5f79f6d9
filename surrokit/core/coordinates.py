"""Longitudes and latitudes: their checks, and distances between them."""

from contextlib import suppress
from typing import Any

import numpy as np

from surrokit.core.errors import DataError
from surrokit.core.table import Table
from surrokit.core.types import Floats, Mask

EARTH_RADIUS_KM = 6371.0088


def coordinates(
    table: Table,
    longitude: str,
    latitude: str,
    needed: Mask | bool = True,
    mend: str = "convert them to WGS 84",
) -> tuple[Floats, Floats]:
    found = []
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
        found.append(values)
    return found[0], found[1]


def places(table: Table) -> dict[str, Floats]:
    """Longitude and latitude for a map, if the table has them under their usual names."""
    names = {str(name).lower(): name for name in table.names}
    for east, north in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat")):
        if east in names and north in names:
            with suppress(DataError):  # nobody asked for these columns, so they may be anything
                found = coordinates(table, names[east], names[north], needed=False)
                return {"longitude": found[0], "latitude": found[1]}
    return {}


def on_sphere(longitude: Any, latitude: Any) -> Floats:
    """Unit vectors, between which straight distances rank as distances on the ground do."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def chord_kilometres(chord: Any) -> Any:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


def kilometres(longitude: Any, latitude: Any, other_longitude: Any, other_latitude: Any) -> Any:
    gap = on_sphere(longitude, latitude) - on_sphere(other_longitude, other_latitude)
    return chord_kilometres(np.linalg.norm(gap, axis=-1))
