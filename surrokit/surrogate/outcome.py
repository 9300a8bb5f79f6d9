"""Whether a panel's outcome is each period's own, or the long-term outcome itself."""

import numpy as np

from surrokit.core.encoding import Encoding
from surrokit.core.errors import Notes
from surrokit.surrogate.layout import Layout, Sample


def is_measured_once(sample: Sample, layout: Layout, outcome: Encoding, notes: Notes) -> bool:
    """A total that is copied to every row, or given on the last alone, must not be summed again."""
    (name,), column = outcome.names, outcome.read(sample.table)[:, 0]
    values = column[sample.rows[:, layout.lags :]]
    if layout.unit is None or values.shape[1] == 1 or np.ptp(values) == 0:
        return False
    if np.isnan(values[:, :-1]).all():
        notes.add(f"{name!r} is given on a unit's last row only, and is the long-term outcome.")
        return True
    steps = np.diff(values, axis=1)
    constant = ~steps.any(axis=1)
    # A fee that is fixed for the horizon differs from a total in the rows before and after it.
    unit, known = sample.table.labels(layout.unit, "unit")[0], ~np.isnan(column)
    some = np.zeros(unit.max() + 1)
    some[unit[known]] = column[known]
    copied = (column == some[unit])[known].all()
    if copied and name not in layout.surrogates.names:
        notes.warn(
            f"{name!r} is the same in all rows of a unit, so it is taken as the long-term outcome "
            "itself, and not summed. The horizon must cover the periods that it was measured over."
        )
        return True
    # An outcome of few values, such as having churned, may just be sticky.
    if constant.all() or (constant.mean() > 0.95 and len(np.unique(values[constant, 0])) > 10):
        notes.warn(
            f"{name!r} is the same throughout the horizon for {constant.mean():.1%} of units, and "
            "is summed over it. If it is a unit's total, give it on the last row only."
        )
    elif (steps >= 0).all() and len(np.unique(values)) > 2:
        notes.warn(
            f"{name!r} never falls from one period to the next, and is summed over them. If it is "
            "a running total, give each period's own part instead."
        )
    return False
