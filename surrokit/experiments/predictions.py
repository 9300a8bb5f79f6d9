"""The long-term effect in new experiments, from their effects on the surrogates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.errors import DataError, listing, number_within
from surrokit.core.estimate import (
    Estimate,
    Factored,
    critical_value,
    estimate_fields,
    new_estimate,
    to_precision,
)
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms
from surrokit.experiments.experiments import Experiments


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


@dataclass(frozen=True, eq=False)
class Contrasts:
    """New effects on the surrogates, with the variances that they give a weighted sum of them."""

    terms: list[str]
    values: Floats
    own: Floats
    group: Ints
    shared: Floats
    sample: str
    notes: tuple[str, ...] = ()
    freedom: tuple[Any, Any] = (np.inf, np.inf)  # behind each term's own and shared variance


def arm_names(arms: Arms, rows: Ints) -> list[str]:
    """As short as still tells them apart."""
    pairs = [(arms.experiments[arms.experiment[i]], arms.labels[i]) for i in rows]
    if len(arms.experiments) == 1 and (len(rows) > 1 or pairs[0][0] is None):
        return [str(arm) for _, arm in pairs]
    if len(rows) == len(arms.experiments):
        return [str(experiment) for experiment, _ in pairs]
    return [f"{experiment}: {arm}" for experiment, arm in pairs]


def contrasts_of(new: Experiments, surrogates: list[str], beta: Floats) -> Contrasts:
    columns = new._arms.columns(surrogates, "a surrogate of the new experiments")
    new._require_known(columns, "The effect's standard error")
    (treated, control), arms = new._pairs, new._arms
    variances = new._variances_of(beta, columns)
    values = (arms.means[treated] - arms.means[control])[:, columns]
    names = arm_names(arms, treated)
    freedom = arms.freedom[treated], arms.freedom[control]
    return Contrasts(
        names, values, variances[treated], control, variances, new._describe(), new.notes, freedom
    )


def typed_contrast(
    effects: Any, surrogates: list[str], unit_variance: Any, units_per_arm: Any
) -> Contrasts:
    """One test's effects, given as plain numbers."""
    absent = [name for name in surrogates if name not in effects]
    if absent:
        raise DataError(f"The new effects lack the surrogate {listing(absent)}.")
    values = np.array(
        [[number_within(f"The effect on {s!r}", effects[s], -1e300, 1e300) for s in surrogates]]
    )
    if units_per_arm is None:
        variance, sample = 0.0, "Effects given as numbers"
        notes: tuple[str, ...] = (
            "The given effects are taken as exact. Pass units_per_arm to add their own noise.",
        )
    else:
        size = number_within("units_per_arm", units_per_arm, 1, 1e15)
        variance, sample, notes = 2 * unit_variance / size, f"{size:,.0f} units per arm", ()
    return Contrasts(
        ["effect"], values, np.array([variance]), np.zeros(1, int), np.zeros(1), sample, notes
    )


def degrees_of(vcov: Factored, fitted: float, own: Any, shared: Any) -> Floats:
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
        dict.fromkeys([*fit.notes, *new.notes]),
    )
    return PredictedEffect(**estimate_fields(estimate), _direct_variance=direct_variance)
