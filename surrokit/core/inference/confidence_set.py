"""Confidence sets that may be unbounded, in two pieces, or empty."""

import math
from dataclasses import dataclass

from surrokit.core.inference.quadratics import WHOLE_LINE
from surrokit.core.runtime.errors import number


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values that the data do not reject: `intervals`, as (low, high) pairs in order.

    `value in confidence_set` tests one value.
    """

    intervals: tuple[tuple[float, float], ...]
    level: float

    @property
    def bounded(self) -> bool:
        return all(math.isfinite(end) for piece in self.intervals for end in piece)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __str__(self) -> str:
        if self.intervals == WHOLE_LINE:
            return "the whole line"
        pieces = [f"{number(low)} to {number(high)}" for low, high in self.intervals]
        return ", or ".join(pieces) or "empty"

    def __repr__(self) -> str:
        return f"{100 * self.level:g}% confidence set: {self}"
