"""Trajectories that start on different dates are compared only with those that start on theirs.

Otherwise a season, a trend or a ramp-up that moves both treatment and outcome passes for an effect.
`dates` numbers the trajectories' starts from 0, and is None where there is nothing to control for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrokit.core.errors import Notes
from surrokit.core.influence import centred, cluster_sums
from surrokit.core.linear import is_linear
from surrokit.core.regression import independent_columns
from surrokit.core.table import combinations_of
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


def inflation(dates: Ints | None, cluster: Ints, doses: Floats) -> Floats | float:
    """The factor on each dose's score that makes up for a cluster's own part in its date's mean:
    sqrt(g / (g - 1)) for g like clusters that are each treated as one."""
    if dates is None:
        return 1.0
    piece = combinations_of([dates, cluster])[1]
    sums, squares = (cluster_sums(doses**power, piece)[piece] for power in (1, 2))
    hidden = sums**2 / np.where(squares > 0, squares, np.inf) / np.bincount(dates)[dates, None]
    return (1 - np.where(hidden < 0.99, hidden, 0)) ** -0.5


def note_small_dates(dates: Ints | None, learners: dict[str, Any], notes: Notes) -> None:
    if dates is None or all(map(is_linear, learners.values())):
        return
    if (size := np.median(np.bincount(dates)[dates])) < 10:
        notes.warn(
            f"Only about {size:.0f} units share a start date. A non-linear learner cannot tell so "
            "small a group's level from its controls, and may leave confounding in. Compare with "
            "learner='ridge'."
        )


def residuals_by_date(
    nuisance: Any, dates: Ints | None, features: Floats, outcomes: Floats, doses: Floats
) -> tuple[Floats, Floats]:
    """The nuisance's residuals, with an unpenalised intercept for each date."""
    if dates is None:
        return nuisance(features, outcomes, doses)
    linear = all(map(is_linear, nuisance.learners.values()))
    within = centred(features, dates)
    features = within if linear else np.hstack([features, within])
    # A classifier needs its 0 and 1, so for those doses the dates' means become features instead.
    raw, about = np.isin(doses, (0, 1)).all(axis=0) & nuisance.classifies, centred(doses, dates)
    features, doses = np.hstack([features, (doses - about)[:, raw]]), np.where(raw, doses, about)
    outcomes, doses = nuisance(features, centred(outcomes, dates), doses)
    return centred(outcomes, dates), centred(doses, dates)
