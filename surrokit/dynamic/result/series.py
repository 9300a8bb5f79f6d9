"""The result of `series_effects`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surrokit.core.inference.estimate import Estimate, combined, estimate_fields, new_estimate
from surrokit.core.inference.influence import Statistic, clustered
from surrokit.core.learning.crossfit import learner_name
from surrokit.core.runtime.errors import number_within
from surrokit.core.runtime.notes import Notes
from surrokit.dynamic.equations import discount_weights
from surrokit.dynamic.fit.forward import Forward
from surrokit.panels.sample.panel import Panel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEffects(Estimate):
    """Terms are "treatment[lag 0]" and so on, and `tidy()` adds the columns treatment and lag."""

    def discounted(self, discount: float = 1.0) -> Estimate:
        """For each treatment, its effects up to the horizon, summed with weights discount^lag."""
        assert self._labels is not None
        dose, doses = pd.factorize(self._labels["treatment"])
        lag, discount = self._labels["lag"].to_numpy(), number_within("discount", discount, 0, 1)
        weights = discount_weights(dose, lag, discount)
        title = f"Total effect over the horizon, discounted by {discount:g} a period"
        return combined(self, weights, doses, None, title)


def series_result(
    panel: Panel, forward: Forward, psi: Statistic, doses: list[str], notes: Notes
) -> SeriesEffects:
    horizon, burn_in = len(panel.periods), forward.burn_in
    by_lag = psi[np.arange(len(psi.point)).reshape(horizon, -1)[::-1].ravel()]
    scored = Statistic(by_lag.values, by_lag.rows[burn_in:] * forward.inflation(len(panel)))
    labels = pd.DataFrame(
        [(dose, lag) for lag in range(horizon) for dose in doses], columns=["treatment", "lag"]
    )
    estimate = new_estimate(
        [f"{dose}[lag {lag}]" for dose, lag in labels.to_numpy()],
        *clustered(scored, panel.cluster[burn_in:]),
        f"Effects on {panel.outcome_name!r} by lag",
        f"{len(panel) - burn_in:,} blocks of {horizon} periods, after a burn-in of {burn_in:,}; "
        f"{learner_name(forward.learners)}",
        notes,
        labels,
    )
    return SeriesEffects(**estimate_fields(estimate))
