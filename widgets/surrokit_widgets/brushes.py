"""The experiments under a brush, and a short rule that picks the same ones in code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.charts.scatter import Plane
from surrokit_widgets.source import literal, round_significant, rounded_range


@dataclass(frozen=True, eq=False)
class Brushed:
    """A rectangle on the plane as it was drawn then. `ranges` has its sides, as "x" and "y"."""

    plane: Plane
    ranges: dict[str, list[float]]

    @property
    def _inside(self) -> np.ndarray:
        points = self.plane.points
        x, y = (points[axis].between(*sorted(self.ranges[axis])) for axis in "xy")
        return (x & y).to_numpy()

    @property
    def labels(self) -> list[Any]:
        return labels_of(self.plane)[self._inside].unique().tolist()

    def code(self, covariance: str) -> tuple[list[str], str]:
        """Lines that find them among the effects of `covariance`, and then their labels."""
        effects, transform = self.plane.effects, self.plane.transform
        across, up = (effects[name] for name in self.plane.pair)
        # Whitening scales both axes, and takes a multiple of the first from the second.
        (left, right), (low, high) = (
            np.sort(self.ranges[axis]) / transform[i, i] for i, axis in enumerate("xy")
        )
        shear = float(-transform[1, 0] / transform[1, 1])
        wanted = (up - shear * across).between(low, high)
        shear = next(
            short
            for short in (round_significant(shear, digits) for digits in range(2, 18))
            if (up - short * across).between(low, high).equals(wanted)
        )
        x, y = (f"points[{literal(name)}]" for name in self.plane.pair)
        y = f"({y} {'-' if shear > 0 else '+'} {abs(shear)} * {x})" if shear else y
        lines = [
            f"points = {covariance}.effects",
            f"across = {x}.between{rounded_range(across, left, right)}",
            f"up = {y}.between{rounded_range(up - shear * across, low, high)}",
        ]
        return lines, f"points[across & up].index.unique({_level(self.plane)})"


def _level(plane: Plane) -> int:
    """A bridge without experiments leaves out cells."""
    return int(plane.effects.index.get_level_values(0).hasnans)


def labels_of(plane: Plane) -> pd.Index:
    """For each point, the label that would leave it out."""
    return plane.effects.index.get_level_values(_level(plane))
