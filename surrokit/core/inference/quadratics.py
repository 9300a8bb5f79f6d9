"""Where a quadratic is at most zero: the shape of every weak-instrument-robust confidence set."""

import math

import numpy as np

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


def hull(values: Floats, curves: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """The shortest intervals that hold the `values` and their robust sets.

    A row of `curves` is (centre, v0, v1, v2). Its set has every centre + d for which d^2 is at most
    critical^2 (v0 + v1 d + v2 d^2): the variance is taken at the hypothesis, not at the estimate.
    """
    centre, v0, v1, v2 = curves.T
    a, b = 1 - critical**2 * v2, critical**2 * v1 / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(b**2 + a * critical**2 * v0)
        low, high = centre + (b - root) / a, centre + (b + root) / a
    return np.where(a > 0, np.fmin(low, values), -np.inf), np.where(
        a > 0, np.fmax(high, values), np.inf
    )


def distance_from_zero(values: Floats, curves: Floats) -> Floats:
    """The least critical value at which each `hull` holds zero: its t statistic."""
    centre, v0, v1, v2 = curves.T
    with np.errstate(divide="ignore", invalid="ignore"):
        at_zero = centre**2 / np.abs(v0 - v1 * centre + v2 * centre**2)
        return np.where(centre * values > 0, np.sqrt(np.fmin(at_zero, 1 / np.abs(v2))), 0)
