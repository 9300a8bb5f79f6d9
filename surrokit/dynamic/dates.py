"""Trajectories that start on different dates are compared only with those that start on theirs.

Otherwise a season, a trend or a ramp-up that moves both treatment and outcome passes for an effect.
`dates` numbers the trajectories' starts from 0, and is None where there is nothing to control for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrokit.core.errors import Notes
from surrokit.core.influence import cluster_sums
from surrokit.core.linear import is_linear
from surrokit.core.regression import independent_columns
from surrokit.core.types import Floats, Ints


def start_dates(starts: Ints, needed: Sequence[Floats], what: str, notes: Notes) -> Ints | None:
    """The dates, if each of the `needed` matrices still varies in full within them."""
    found, dates = np.unique(starts, return_inverse=True)
    if len(found) == 1:
        return None
    if len(found) > 0.75 * len(dates) or any(_decided(values, dates) for values in needed):
        notes.warn(
            f"The {what} start on {len(found):,} dates, and those of one date differ too little to "
            "be compared. So dates are pooled: the estimates are biased, and the intervals too "
            "narrow, if a season, a trend or a common shock moves the outcome."
        )
        return None
    notes.add(f"The {what} start on {len(found):,} dates, and are compared only within a date.")
    return dates


def _decided(values: Floats, dates: Ints) -> bool:
    return bool(
        independent_columns(centred(values, dates)).sum() < independent_columns(values).sum()
    )


def centred(values: Floats, dates: Ints | None) -> Floats:
    """Less their date's mean. A column that the date decides becomes exactly zero."""
    if dates is None or not values.size:
        return values
    some = np.empty((dates.max() + 1, values.shape[1]))
    some[dates] = values
    shifted = values - some[dates]
    return shifted - (cluster_sums(shifted, dates) / np.bincount(dates)[:, None])[dates]


def inflation(dates: Ints | None) -> Floats | float:
    """The factor on a score that makes up for the trajectory's own part in its date's mean."""
    if dates is None:
        return 1.0
    sizes = np.bincount(dates)[dates, None]
    return np.sqrt(sizes / (sizes - 1).clip(1))


def residuals_by_date(
    nuisance: Any, dates: Ints | None, features: Floats, outcomes: Floats, doses: Floats
) -> tuple[Floats, Floats]:
    """The nuisance's residuals, with an unpenalised intercept for each date."""
    if dates is None:
        return nuisance(features, outcomes, doses)
    linear = all(map(is_linear, nuisance.learners.values()))
    features = centred(features, dates) if linear else features
    if linear and not nuisance.logistic:
        doses = centred(doses, dates)
    else:  # a classifier needs its 0 and 1, so the dates' means become features instead
        both = np.hstack([outcomes, doses])
        features = np.hstack([features, both - centred(both, dates)])
    outcomes, doses = nuisance(features, centred(outcomes, dates), doses)
    return centred(outcomes, dates), centred(doses, dates)
