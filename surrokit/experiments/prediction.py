"""The effect on the outcome that fitted weights predict for new tests."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from surrokit.core.inference.dependence import satterthwaite
from surrokit.core.inference.display import to_precision
from surrokit.core.inference.estimate import Estimate, with_findings
from surrokit.core.inference.record import Allowance, Factored, Inference
from surrokit.core.runtime.cautions import caution, collect, issue
from surrokit.core.runtime.errors import DataError, listing, number_within, tally
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms
from surrokit.experiments.scatter import NamedScatter
from surrokit.experiments.summaries import Experiments
from surrokit.experiments.weights import SurrogateWeights

Variances: TypeAlias = tuple[Floats, Floats | float]  # with their degrees of freedom


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictedEffect(Estimate):
    """The effect on the outcome that a proxy metric or a bridge predicts for new tests.

    It is an `Estimate` with one term for each new arm. Its intervals are for the part of the effect
    that runs through the surrogates, and any direct effect that all past tests share.
    `prediction_intervals` allows for the arm's own direct effect too.
    """

    _direct_variance: float

    def prediction_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the whole effect, allowing for direct effects like those of past tests.

        Parameters
        ----------
        level : float
            The probability that an interval covers the new arm's true effect.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the columns estimate, low and high.
        """
        record = with_direct_effects(self._inference, self._direct_variance)
        low, high = record.interval(level)
        columns = {"estimate": record.values, "low": low, "high": high}
        return pd.DataFrame(columns, pd.Index(self.terms, name="term"), copy=True)

    def _remarks(self) -> list[str]:
        if np.isinf(error := self._inference.total_errors[0]):
            return []
        low, high = (to_precision(x, error) for x in self.prediction_intervals().iloc[0, 1:])
        shared = "shared-direct-effect" in self.codes
        return [
            "The table shows only the part of the effect that runs through the surrogates"
            f"{', and any that all past tests share' * bool(shared)}. If the "
            "treatment also has direct effects like those of past experiments, the whole effect "
            f"in the first row lies between {low} and {high} (95%). prediction_intervals() gives "
            "this range for every row."
        ]


def with_direct_effects(record: Inference, variance: float) -> Inference:
    """The record of whole effects, from that of the parts that run through the surrogates."""
    biases, reason = np.full(len(record.values), np.sqrt(variance)), "direct effects"
    return record.add([Allowance.of("direct-effects", reason, biases)])


def prediction_record(
    fit: SurrogateWeights,
    x: Floats,
    own: Variances,
    shared: Variances,
    group: Ints,
    level: float = 0,
) -> Inference:
    """The record of level + x times the fit's weights. Besides the weights' error, each term has
    its `own` variance, and one that is `shared` by its `group`."""
    record, most = fit._weights_record().combine(x, level), fit._inference.degrees[0]
    parts = [(record.total_errors**2, most), own, (shared[0][group], shared[1])]
    vcov = replace(cast(Factored, record.vcov), own=own[0], group=group, shared=shared[0])
    return replace(record, vcov=vcov, degrees=np.fmin(satterthwaite(parts), most))


def predict_effects(
    fit: SurrogateWeights,
    new: Experiments | Mapping[str, float],
    units_per_arm: float | None,
    features: list[str] | None = None,
) -> PredictedEffect:
    """Weigh the new arms' effects on the surrogates, or on a curve's `features`."""
    past, names, sample = fit._scatter, features or fit._scatter.names[1:], None
    if not isinstance(new, Experiments):
        new, sample = _read_effects(new, past, units_per_arm)
    columns = new._arms.columns(names, "a surrogate of the new experiments")
    for lifts, other, which in ((past.arms, new._arms, "new"), (new._arms, past.arms, "past")):
        if lifts.relative and not other.only_effects:
            raise DataError(
                f"The {which} experiments' effects are differences, but the others' are lifts. "
                "Call relative() on both, or on neither."
            )
    given, new = len(new._pairs[0]), new._select_comparisons(names)
    new._require_known(columns, "The effect's standard error")
    (treated, control), arms, x = new._pairs, new._arms, new._effects[:, columns]
    beta = np.zeros(len(arms.metrics))
    beta[columns] = fit._weights_record().values
    variances = arms.covariances @ beta @ beta / arms.count

    def noise(i: int) -> Floats:
        both = [treated[i], control[i]]
        each = arms.covariances[np.ix_(both, columns, columns)]
        return np.tensordot(1 / arms.count[both], each, 1)

    start, unsure = fit._origin() or (np.zeros(len(names) + 1), 0.0)
    x, own = x - start[1:], (variances[treated], arms.freedom[treated])
    shared = variances + unsure, arms.freedom[control]
    effect = PredictedEffect(
        terms=tuple(arms.terms(treated)),
        title=f"Predicted effect on {fit.outcome!r}",
        sample=f"{sample or new._describe()}; weights from {fit.sample}",
        _inference=prediction_record(fit, x, own, shared, arms.original[control], start[0]),
        _direct_variance=fit._direct_variance(),
    )
    with collect([*fit._inference.cautions, *new._notes]) as cautions:
        if lost := given - len(treated):
            issue(caution("missing-metrics", "new", warn=True, lost=tally(lost, "new arm")))
        found = issue(fit._check_strength(effect, x, noise, (start[0], unsure)))
    return with_findings(effect, [*cautions, *found])


def refuse_stray_size(new: object, units_per_arm: float | None) -> None:
    if units_per_arm is not None and not isinstance(new, Mapping | pd.Series):
        raise DataError(
            "units_per_arm is only for effects given as a dict. A table or an sk.Experiments "
            "brings its own sampling error, so leave units_per_arm out."
        )


def _read_effects(
    effects: Mapping[str, float], past: NamedScatter, units_per_arm: float | None
) -> tuple[Experiments, str]:
    """One test from effects given as plain numbers, with the past tests' noise; and it in words."""
    names, means = past.names[1:], np.zeros((2, len(past.columns) - 1))
    if absent := [name for name in names if name not in effects]:
        raise DataError(f"The new effects lack the surrogate {listing(absent)}.")
    means[1] = [number_within(f"The effect on {s!r}", effects[s], -1e300, 1e300) for s in names]
    if units_per_arm is None:
        size, sample = np.inf, "Effects given as numbers"
    else:
        past.arms.require_counts("units_per_arm")
        size = number_within("units_per_arm", units_per_arm, 1, 1e15)
        sample = f"{size:,.0f} units per arm"
    moments = np.full(2, size), means, np.array([past.unit_noise()[1:, 1:]] * 2), np.full(2, np.inf)
    arms = Arms(names, [None], np.zeros(2, int), ["control", "effect"], *moments)
    exact = (caution("effects-as-exact"),) if units_per_arm is None else ()
    known = np.ones((len(names),) * 2, dtype=bool)
    return Experiments(arms, np.array([True, False]), known, known, exact), sample
