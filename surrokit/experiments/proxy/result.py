"""The result of `proxy_metric`, and its backtest."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from surrokit.core.inference.diagnostic import Diagnostic
from surrokit.core.inference.estimate import (
    Estimate,
    critical_value,
    estimate_fields,
    in_brief,
    new_estimate,
)
from surrokit.core.runtime.errors import DataError, as_list, changed
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Floats, Labels
from surrokit.experiments.covariance.api import scatter_covariance
from surrokit.experiments.covariance.result import EffectCovariance
from surrokit.experiments.moments.equations.kclass import K_CLASS
from surrokit.experiments.moments.result import PredictedEffect, SurrogateWeights, predicted_effect
from surrokit.experiments.moments.sample import NamedScatter, contrasts_of, typed_contrast
from surrokit.experiments.proxy.checks import direct_effects_test
from surrokit.experiments.proxy.equations import (
    held_out_errors,
    held_out_slopes,
    true_squared_errors,
)
from surrokit.experiments.proxy.sample import METHODS
from surrokit.experiments.summaries.experiments import Experiments, arm_index, checked


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Estimate):
    """For each method, the mean squared error of its weights on held-out *true* effects.

    The held-out experiment's own noise is subtracted. Left in, it would favour the naive weights,
    which predict that noise well. `coverage` is the share of the observed effects that lie within
    the fitted method's 95% range.
    """

    coverage: float
    _predictions: pd.DataFrame

    @property
    def predictions(self) -> pd.DataFrame:
        """By experiment and arm: observed, predicted, and the range (low, high) for the
        observed."""
        return self._predictions.copy()

    def _remarks(self) -> list[str]:
        return [
            "Lower is better; an error near zero can come out negative. "
            f"{self.coverage:.0%} of the observed effects lie within their predicted 95% range."
        ]


def backtest(
    scatter: NamedScatter,
    slopes: dict[str, Floats],
    fit: Estimate,
    method: str,
    direct_variance: float,
) -> Backtest:
    """`slopes` has each method's `held_out_slopes`."""
    errors = {name: held_out_errors(scatter, beta) for name, beta in slopes.items()}
    means, vcov = true_squared_errors(scatter, errors.values())
    missed, expected = errors[method]
    effects = scatter.points + scatter.centre
    count = scatter.clusters
    of_weights = ((effects[:, 1:] @ cast(Floats, fit._vcov)) * effects[:, 1:]).sum(axis=1)
    reach = critical_value(0.95, count - 1) * np.sqrt(expected + of_weights + direct_variance)
    predicted = effects[:, 0] - missed
    columns = {"observed": effects[:, 0], "predicted": predicted}
    columns |= {"low": predicted - reach, "high": predicted + reach}
    title = "Backtest: squared error on each experiment's true effect, fitted without it"
    return Backtest(
        **estimate_fields(
            new_estimate(slopes, means, vcov, count - 1, title, fit.sample, fit._notes)
        ),
        coverage=float(np.mean(np.abs(missed) <= reach)),
        _predictions=pd.DataFrame(columns, arm_index(scatter.arms, scatter.point_arms[:, 0])),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyMetric(SurrogateWeights):
    """The weight of each surrogate. `experiments` holds what they were fitted on."""

    experiments: Experiments
    _assumed: Experiments  # with the noise that the fit was told to use
    _settings: dict[str, Any]
    _metric: Floats | None
    _fit: Callable[[Experiments, dict[str, Any], Notes], "ProxyMetric"]

    @cached_property
    def covariance(self) -> EffectCovariance:
        """The covariance of the effects on the outcome and these surrogates."""
        method = "total" if K_CLASS[self.method].pooled else "jackknife"
        return scatter_covariance(self._scatter, method, self._assumed, Notes(quiet=True))

    def effect(
        self, new: Experiments | Mapping[str, float], *, units_per_arm: float | None = None
    ) -> PredictedEffect:
        """The effect on the outcome in `new` experiments, which need only the surrogates.

        `new` is an `sk.Experiments`, or one test's effects as a mapping from surrogate to number.
        Those count as exact unless you give `units_per_arm`.
        """
        scatter, beta = self._scatter, self._values
        if isinstance(new, Mapping | pd.Series):
            if units_per_arm is not None and len(beta) > 1:
                self._assumed._require_known(scatter.columns[1:], "units_per_arm")
            noise = scatter.unit_noise()[1:, 1:]
            contrasts = typed_contrast(new, scatter.names[1:], beta, noise, units_per_arm)
        elif isinstance(new, list | tuple | np.ndarray | float | int):
            example = dict.fromkeys(scatter.names[1:], 0.1)
            raise DataError(f"Name each effect in new, as in {example}, or give an sk.Experiments.")
        else:
            contrasts = contrasts_of(checked(new, "new"), scatter.names[1:], beta)
        vcov = cast(Floats, self._vcov)
        return predicted_effect(contrasts, self, beta, vcov, self._direct_variance())

    def direct_effects_test(self) -> Diagnostic:
        """Whether treatments move the outcome other than through these surrogates."""
        return direct_effects_test(self._linear_scatter(), self._values, self.sample)

    def backtest(self) -> Backtest:
        """Predicts each experiment from all the others, by each method."""
        scatter, stabilize = self._linear_scatter(), self._settings["stabilize"]
        if scatter.clusters < len(self.terms) + 3:
            raise DataError("A backtest needs three more experiments than surrogates.")
        slopes = {
            m: held_out_slopes(scatter, K_CLASS[m], stabilize, self._metric)
            for m in self._by_method()
        }
        return backtest(scatter, slopes, self, self.method, self._direct_variance())

    def sensitivity(
        self, noise_correlations: Iterable[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`tidy()` at each assumed noise correlation, indexed by noise_correlation and term.

        By default it runs from -0.9 to 0.9, leaving out values that no data could have.
        """
        base, tables = self._settings | {"noise": None}, {}
        for value in (
            np.linspace(-0.9, 0.9, 19).round(1)
            if noise_correlations is None
            else as_list(noise_correlations)
        ):
            with suppress(*[DataError] * (noise_correlations is None)):
                fit = self._fit(
                    self.experiments, base | {"noise_correlation": value}, Notes(quiet=True)
                )
                tables[value + 0.0] = fit.tidy(level).assign(k=fit.k)
        return pd.concat(tables, names=["noise_correlation"])

    def refit(self, *, leave_out: Labels = (), **changes: object) -> "ProxyMetric":
        kept = self.experiments._without(leave_out)
        return self._fit(kept, changed(self._settings, changes), Notes())

    def _by_method(self) -> dict[str, "ProxyMetric"]:
        self._linear_scatter()
        fits = {}
        for method in METHODS:
            with suppress(DataError):  # limlk needs more of the noise than the others do
                settings = self._settings | {"method": method, "tls_metric": None}
                fits[method] = self._fit(self.experiments, settings, Notes(quiet=True))
        return fits | {self.method: self}

    def _linear_scatter(self) -> NamedScatter:
        self._assumed._require_known(self._scatter.columns, "This")
        return self._scatter

    def _direct_variance(self) -> float:
        scatter, g = self._scatter, np.array([1, *-self._values])
        known = self._assumed._known[np.ix_(scatter.columns, scatter.columns)].all()
        # Where the noise is not known, none of the scatter can be put down to it.
        spread = super()._direct_variance() if known else float(g @ scatter.total @ g)
        return spread + float(scatter.centre @ g) ** 2

    def _remarks(self) -> list[str]:
        if K_CLASS[self.method].biased:
            return []
        naive, term = self._by_method()["naive"], self.terms[0]
        return [
            f"The naive regression would give {term} a weight of {in_brief(naive, term)}.",
            self.strength.conclusion,
        ]


def assumes_noise(proxy: ProxyMetric) -> bool:
    """Whether some of the noise correlations were not measured."""
    return not proxy._assumed.has_covariances
