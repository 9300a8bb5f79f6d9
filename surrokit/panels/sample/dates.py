"""Trajectories that start on different dates are compared only with those that start on theirs.

Otherwise a season, a trend or a ramp-up that moves both treatment and outcome passes for an effect.
`dates` numbers the trajectories' starts from 0, and is None where there is nothing to control for.
"""

from collections.abc import Sequence

import numpy as np

from surrokit.core.groups import centred
from surrokit.core.matrices import independent_columns
from surrokit.core.types import Floats, Ints

# With more dates than this for each trajectory, most would have nobody to be compared with.
_MOST_DATES = 0.75


def start_dates(starts: Ints, needed: Sequence[Floats]) -> Ints | None:
    """The dates, if each of the `needed` matrices still varies in full within them."""
    distinct, dates = np.unique(starts, return_inverse=True)
    if not 1 < len(distinct) <= _MOST_DATES * len(dates):
        return None
    return None if any(_decided(values, dates) for values in needed) else dates


def _decided(values: Floats, dates: Ints) -> bool:
    return bool(
        independent_columns(centred(values, dates)).sum() < independent_columns(values).sum()
    )
