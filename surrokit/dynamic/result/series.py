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
from surrokit.panels.fit.model import PanelModel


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
    model: PanelModel,
    forward: Forward,
    psi: Statistic,
    degrees: float,
    doses: list[str],
    notes: Notes,
) -> SeriesEffects:
    panel, horizon, burn_in = model.panel, model.count, forward.burn_in
    by_lag = psi[np.arange(len(psi.point)).reshape(horizon, -1)[::-1].ravel()]
    if model.needs_reference:  # its influence is that of least squares on all blocks
        values, vcov, most = clustered(by_lag, panel.cluster)
    else:
        scored = Statistic(by_lag.values, by_lag.rows[burn_in:] * forward.inflation(len(panel)))
        values, vcov, most = clustered(scored, panel.cluster[burn_in:])
    labels = pd.DataFrame(
        [(dose, lag) for lag in range(horizon) for dose in doses], columns=["treatment", "lag"]
    )
    estimate = new_estimate(
        [f"{dose}[lag {lag}]" for dose, lag in labels.to_numpy()],
        values,
        vcov,
        min(most, degrees),
        f"Effects on {panel.outcome_name!r} by lag",
        f"{len(panel) - burn_in:,} blocks of {horizon} periods, after a burn-in of {burn_in:,}; "
        f"{learner_name(forward.learners)}",
        notes,
        labels,
        model.crowding.hopeless,
    )
    return SeriesEffects(**estimate_fields(estimate))
