"""Confidence sets whose variance is taken at the hypothesis, and not at the estimate. They hold
where a ratio's denominator is weak or an estimate is skewed, and may be unbounded."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from surrokit.core.inference.display import format_column
from surrokit.core.types import Floats, Ints, Mask

Pieces = tuple[tuple[float, float], ...]
WHOLE_LINE: Pieces = ((-math.inf, math.inf),)


@dataclass(frozen=True, eq=False)
class RobustSet:
    """For each term, every `centre` + d at which d^2 is at most the square of the critical value
    times `variance` + `slope` d + `curvature` d^2. Without the last two, that is a t interval.

    `reason` completes "The interval allows for ...".
    """

    name: str
    reason: str
    centre: Floats
    variance: Floats
    slope: Floats
    curvature: Floats

    @classmethod
    def of(
        cls,
        name: str,
        reason: str,
        centre: ArrayLike,
        variance: ArrayLike,
        slope: ArrayLike = 0.0,
        curvature: ArrayLike = 0.0,
    ) -> Self:
        """From arrays, or numbers that hold for every term."""
        parts = np.broadcast_arrays(np.atleast_1d(centre), variance, slope, curvature)
        return cls(name, reason, *(part.astype(float) for part in parts))

    @classmethod
    def of_ratio(cls, name: str, reason: str, values: Floats, vcov: Floats) -> Self:
        """Fieller's set: every x at which values[0] - x values[1] is not significantly non-zero."""
        top, bottom = values
        if not np.isfinite(values).all() or bottom == 0:
            return cls.of(name, reason, 0, 0).whole_line(True)
        x, ((tt, tb), (_, bb)) = top / bottom, vcov / bottom**2
        return cls.of(name, reason, x, tt - 2 * x * tb + x**2 * bb, 2 * (x * bb - tb), bb)

    def whole_line(self, where: Mask | bool) -> Self:
        """The same, with no value ruled out for these terms."""
        return replace(self, curvature=np.where(where, np.inf, self.curvature))

    def transform(self, terms: Ints, factor: Floats | float = 1, shift: Floats | float = 0) -> Self:
        """The sets of these terms, times `factor` plus `shift`."""
        return replace(
            self,
            centre=self.centre[terms] * factor + shift,
            variance=self.variance[terms] * factor**2,
            slope=self.slope[terms] * factor,
            curvature=self.curvature[terms],
        )

    def pieces(self, term: int, critical: float) -> Pieces:
        """One term's set, which may be everything outside an interval."""
        if np.isinf(self.curvature[term]):
            return WHOLE_LINE
        v0, v1, v2 = (critical**2 * v[term] for v in (self.variance, self.slope, self.curvature))
        centre = float(self.centre[term])
        return tuple((centre + a, centre + b) for a, b in below_zero(1 - v2, v1 / 2, -v0))

    def hull(self, values: Floats, critical: Floats) -> tuple[Floats, Floats]:
        """The shortest intervals that hold the sets and the estimates."""
        a, b = 1 - critical**2 * self.curvature, critical**2 * self.slope / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(b**2 + a * critical**2 * self.variance)
            low = np.fmin(self.centre + (b - root) / a, values)
            high = np.fmax(self.centre + (b + root) / a, values)
        return np.where(a > 0, low, -np.inf), np.where(a > 0, high, np.inf)

    def t_statistics(self, values: Floats) -> Floats:
        """The least critical value at which each hull holds zero."""
        centre, curvature = self.centre, self.curvature
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = centre**2 / abs(self.variance - self.slope * centre + curvature * centre**2)
            return np.where(centre * values > 0, np.sqrt(np.fmin(squares, 1 / abs(curvature))), 0)


def below_zero(a: float, b: float, c: float) -> Pieces:
    """Where a x^2 - 2 b x + c is at most zero."""
    if a == 0:
        if b == 0:
            return WHOLE_LINE if c <= 0 else ()
        return ((c / (2 * b), math.inf),) if b > 0 else ((-math.inf, c / (2 * b)),)
    discriminant = b * b - a * c
    if discriminant < 0:
        return () if a > 0 else WHOLE_LINE
    low, high = sorted(float((b + sign * math.sqrt(discriminant)) / a) for sign in (-1, 1))
    return ((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf))


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of a term that the data do not reject, as `robust_interval` gives them.

    Unlike the usual interval, it stays valid when the first stage is weak. It may then be
    unbounded, or in two pieces. ``value in confidence_set`` tests one value.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The pieces of the set, as (low, high) pairs in increasing order. An end may be infinite.
    level : float
        The confidence level.
    term : str or None
        The term that the set is for. It is None for a set from a file of format 4 or earlier.
    """

    intervals: tuple[tuple[float, float], ...]
    level: float
    term: str | None = field(default=None, compare=False)

    @property
    def bounded(self) -> bool:
        """Whether every end of the set is finite."""
        return all(math.isfinite(end) for piece in self.intervals for end in piece)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        of = "" if self.term is None else f" for {self.term}"
        return f"{100 * self.level:g}% robust confidence set{of}: {values_in(self)}"


def values_in(found: ConfidenceSet) -> str:
    """The set for a sentence. Its ends have the decimals that a table would give them."""
    ends = [end for piece in found.intervals for end in piece]
    finite = [end for end in ends if math.isfinite(end)]
    errors = [(max(finite) - min(finite)) / 4] * len(ends) if len({*finite}) > 1 else None
    written = dict(zip(ends, format_column(ends, errors), strict=True))

    def piece(low: float, high: float) -> str:
        if math.isinf(low):
            return "the whole line" if math.isinf(high) else f"at most {written[high]}"
        if math.isinf(high):
            return f"at least {written[low]}"
        return f"{written[low]} to {written[high]}"

    pieces = ", or ".join(piece(*pair) for pair in found.intervals) or "empty"
    return pieces + " (unbounded)" * (not found.bounded)
