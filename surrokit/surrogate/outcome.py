"""Whether a panel's outcome is each period's own, or the long-term outcome itself."""

import numpy as np

from surrokit.core.errors import DataError, Notes
from surrokit.core.types import Floats


def is_measured_once(values: Floats, name: str, surrogates: list[str], notes: Notes) -> bool:
    """`values` has a row for each unit, and a column for each period after the baseline. A total
    that is copied to every row, or given on the last alone, must not be summed again."""
    if values.shape[1] == 1:
        return False
    if np.isnan(values[:, :-1]).all():
        notes.add(f"{name!r} is given on a unit's last row only, and is the long-term outcome.")
        return True
    steps = np.diff(values, axis=1)
    constant = ~steps.any(axis=1)
    if constant.all() and np.ptp(values):
        if name in surrogates:
            raise DataError(
                f"{name!r} is the same in all rows of a unit, so it is the long-term outcome "
                "itself and cannot be a surrogate too."
            )
        notes.warn(
            f"{name!r} is the same in all rows of a unit, so it is taken as the long-term outcome "
            "itself, and not summed. The horizon must cover the periods that it was measured over."
        )
        return True
    # An outcome of few values, such as having churned, may just be sticky.
    if constant.mean() > 0.95 and len(np.unique(values[constant, 0])) > 10:
        notes.warn(
            f"{name!r} is the same in all rows of {constant.mean():.1%} of units, and is summed "
            "over them. If it is a unit's total, give it on the last row only."
        )
    elif (steps >= 0).all() and len(np.unique(values)) > 2:
        notes.warn(
            f"{name!r} never falls from one period to the next, and is summed over them. If it is "
            "a running total, give each period's own part instead."
        )
    return False
