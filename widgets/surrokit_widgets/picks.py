"""A brush over a remote fit's units, as the rule that picks them in exported code."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from surrokit.images.display import in_box
from surrokit_widgets.source import literal, name_of, rounded_range
from surrokit_widgets.units import Units


@dataclass(frozen=True, eq=False)
class Brush:
    """`ranges` of the columns of `units.points`, on the fit that had these `settings`."""

    ranges: Mapping[str, list[float]]
    units: Units
    settings: Mapping[str, Any]

    def code(self, fit: str) -> list[str]:
        tests = [
            _between(f"units[{self.units.columns[name]!r}]", self.units.points[name], ends)
            for name, ends in self.ranges.items()
        ]
        return [f"units = {fit}.units", f"picked = shown.units[{' & '.join(tests)}]"]


@dataclass(frozen=True, eq=False)
class Box:
    """A box on the map, over the `centres` of the `places` that the caller gave, if any."""

    x: list[float]
    y: list[float]
    centres: pd.DataFrame
    places: object
    located_by: Mapping[str, object]

    def code(self, units: Units) -> list[str]:
        """By the units' own coordinates, if those pick the same units as the places did."""
        table, inside = units.table, self._inside(self.centres)
        own = "longitude" in table and self._inside(table) == inside
        where = table if own else self.centres
        across = _between("where.longitude", where["longitude"], self.x)
        up = _between("where.latitude", where["latitude"], self.y)
        plainly = where["longitude"].between(*self.x) & where["latitude"].between(*self.y)
        if plainly.tolist() != inside:  # the box passes 180 degrees, or the data run to 360
            west, east = self.x
            across = f"((where.longitude - {west}) % 360 <= {east} - {west})"
        rows = "inside" if own else "inside.to_numpy()"
        in_use = ".query(\"sample != 'left out'\")" * (len(units.points) < len(table))
        return [
            f"where = {'shown.units' if own else self._centres_code()}",
            f"inside = {across} & {up}",
            f"picked = shown.units[{rows}]{in_use}",
        ]

    def _inside(self, where: pd.DataFrame) -> list[bool]:
        return in_box(where["longitude"], where["latitude"], self.x, self.y).tolist()

    def _centres_code(self) -> str:
        if self.places is None:
            return name_of(self.centres, "centres")
        is_path = isinstance(self.places, str | os.PathLike)
        given = [literal(str(self.places)) if is_path else name_of(self.places, "places")]
        given += [f"{name}={literal(str(value))}" for name, value in self.located_by.items()]
        return f"sk.images.centres({', '.join(given)})"


def _between(column: str, values: pd.Series, ends: list[float]) -> str:
    return f"{column}.between{rounded_range(values, *ends)}"
