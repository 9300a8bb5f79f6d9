"""Where a quadratic is at most zero: the shape of every weak-instrument-robust confidence set."""

import math

from surrokit.core.types import Floats

WHOLE_LINE = ((-math.inf, math.inf),)


def below_zero(a: float, b: float, c: float) -> tuple[tuple[float, float], ...]:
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


def ratio_set(values: Floats, vcov: Floats, critical: float) -> tuple[tuple[float, float], ...]:
    """Fieller's set: every x at which values[0] - x values[1] is not significantly non-zero."""
    top, bottom = values
    allowed = critical**2 * vcov
    return below_zero(
        bottom**2 - allowed[1, 1], top * bottom - allowed[0, 1], top**2 - allowed[0, 0]
    )
