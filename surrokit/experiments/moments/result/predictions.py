"""The long-term effect in new experiments, from their effects on the surrogates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surrokit.core.inference.estimate import (
    Estimate,
    Factored,
    critical_value,
    estimate_fields,
    new_estimate,
    to_precision,
)
from surrokit.core.types import Floats
from surrokit.experiments.moments.checks.cautions import TAKEN_AS_EXACT
from surrokit.experiments.moments.sample import Contrasts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictedEffect(Estimate):
    """One term for each new arm. The intervals are for the effect that runs through the
    surrogates; `prediction_intervals` allows for direct effects like those of the past as well."""

    _direct_variance: float

    def prediction_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Columns estimate, low and high, for the whole effect."""
        reach = critical_value(level, self._degrees) * np.sqrt(
            self._errors() ** 2 + self._direct_variance
        )
        columns = {
            "estimate": self._values,
            "low": self._values - reach,
            "high": self._values + reach,
        }
        return pd.DataFrame(columns, pd.Index(self.terms, name="term"), copy=True)

    def _remarks(self) -> list[str]:
        low, high = (
            to_precision(x, self._errors()[0]) for x in self.prediction_intervals().iloc[0, 1:]
        )
        return [
            "This is only the part of the effect that runs through the surrogates. Allowing for "
            f"direct effects like those of past experiments, the first lies from {low} to "
            f"{high}; see prediction_intervals()."
        ]


def degrees_of(
    vcov: Factored, fitted: float, own: Floats | float, shared: Floats | float
) -> Floats:
    """Satterthwaite's, from those of the variance's three parts; and at most the fit's."""
    total, common = vcov.diagonal(), vcov.shared[vcov.group]
    parts = ((total - vcov.own - common, fitted), (vcov.own, own), (common, shared))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(1 / sum((part / total) ** 2 / freedom for part, freedom in parts), fitted)


def predicted_effect(
    new: Contrasts, fit: Estimate, beta: Floats, vcov: Floats, outcome: str, direct_variance: float
) -> PredictedEffect:
    """Both sources of uncertainty: the new arms' noise, and the weights' error."""
    factored = Factored(new.values, vcov, new.own, new.group, new.shared)
    estimate = new_estimate(
        new.terms,
        new.values @ beta,
        factored,
        degrees_of(factored, fit._degrees[0], *new.freedom),
        f"Predicted effect on {outcome!r}",
        f"{new.sample}; weights from {fit.sample}",
        dict.fromkeys([*fit.notes, *new.notes, *[TAKEN_AS_EXACT] * new.exact]),
    )
    return PredictedEffect(**estimate_fields(estimate), _direct_variance=direct_variance)
