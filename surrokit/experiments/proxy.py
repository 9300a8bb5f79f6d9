"""A proxy metric: weights that turn effects on surrogates into the effect on the outcome."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.diagnostic import Diagnostic
from surrokit.core.errors import DataError, Notes, changed, flag, listing, one_of
from surrokit.core.estimate import estimate_fields, in_brief, new_estimate
from surrokit.core.influence import note_few_clusters
from surrokit.core.types import Columns, Floats
from surrokit.experiments import backtest, index, kclass, predictions
from surrokit.experiments.arms import as_list
from surrokit.experiments.covariance import EffectCovariance, covariance_of, note_assumed_noise
from surrokit.experiments.direct import direct_effects_test
from surrokit.experiments.experiments import Experiments, checked, with_assumptions
from surrokit.experiments.noise import labelled, square_matrix
from surrokit.experiments.system import of_comparisons

METHODS = ("naive", "total", "jackknife", "limlk")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyMetric(index.Index):
    """The weight of each surrogate. `experiments` holds what they were fitted on."""

    experiments: Experiments
    _assumed: Experiments  # with the noise that the fit was told to use
    _settings: dict[str, Any]
    _metric: Floats | None

    @cached_property
    def covariance(self) -> EffectCovariance:
        method = "total" if self.method in ("total", "limlk") else "jackknife"
        return covariance_of(
            kclass.for_method(self._system, method), method, self._assumed, Notes(quiet=True)
        )

    def effect(
        self, new: Any, *, units_per_arm: float | None = None
    ) -> predictions.PredictedEffect:
        """The effect on the outcome in `new` experiments, which need only the surrogates.

        `new` is an `sk.Experiments`, or one test's effects as a mapping from surrogate to number.
        Those count as exact unless you give `units_per_arm`.
        """
        system, beta = self._system, self._values
        if isinstance(new, Mapping | pd.Series):
            if units_per_arm is not None and len(beta) > 1:
                self._assumed._require_known(system.columns[1:], "units_per_arm")
            variance = beta @ system.unit_noise()[1:, 1:] @ beta
            contrasts = predictions.typed_contrast(new, system.names[1:], variance, units_per_arm)
        elif isinstance(new, list | tuple | np.ndarray | float | int):
            example = dict.fromkeys(system.names[1:], 0.1)
            raise DataError(f"Name each effect in new, as in {example}, or give an sk.Experiments.")
        else:
            contrasts = predictions.contrasts_of(checked(new, "new"), system.names[1:], beta)
        vcov = self.vcov().to_numpy()
        return predictions.predicted_effect(
            contrasts, self, beta, vcov, self.outcome, self._direct_variance()
        )

    def direct_effects_test(self) -> Diagnostic:
        """Whether treatments move the outcome other than through these surrogates."""
        return direct_effects_test(self._linear_system(), self._values, self.sample)

    def backtest(self) -> backtest.Backtest:
        """Predicts each experiment from all the others, by each method."""
        system, stabilize = self._linear_system(), self._settings["stabilize"]
        if system.clusters < len(self.terms) + 3:
            raise DataError("A backtest needs three more experiments than surrogates.")
        slopes = {
            m: backtest.held_out_slopes(system, m, stabilize, self._metric)
            for m in self._by_method()
        }
        return backtest.backtest(system, slopes, self, self.method, self._direct_variance())

    def sensitivity(
        self, noise_correlations: Iterable[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`tidy()` at each assumed noise correlation, indexed by noise_correlation and term.

        By default it runs from -0.9 to 0.9, leaving out values that no data could have.
        """
        own, tables = self._settings | {"noise": None}, {}
        for value in (
            np.linspace(-0.9, 0.9, 19).round(1)
            if noise_correlations is None
            else as_list(noise_correlations)
        ):
            with suppress(*[DataError] * (noise_correlations is None)):
                fit = _fit(self.experiments, own | {"noise_correlation": value}, Notes(quiet=True))
                tables[value + 0.0] = fit.tidy(level).assign(k=fit.k)
        return pd.concat(tables, names=["noise_correlation"])

    def refit(self, *, leave_out: Any = (), **changes: Any) -> "ProxyMetric":
        kept = self.experiments._without(leave_out)
        return _fit(kept, changed(self._settings, changes), Notes())

    def _by_method(self) -> dict[str, "ProxyMetric"]:
        self._linear_system()
        fits = {}
        for method in METHODS:
            with suppress(DataError):  # limlk needs more of the noise than the others do
                own = self._settings | {"method": method, "tls_metric": None}
                fits[method] = _fit(self.experiments, own, Notes(quiet=True))
        return fits | {self.method: self}

    def _linear_system(self) -> index.System:
        self._assumed._require_known(self._system.columns, "This")
        return self._system

    def _direct_variance(self) -> float:
        system, g = self._system, np.array([1, *-self._values])
        known = self._assumed._known[np.ix_(system.columns, system.columns)].all()
        # Where the noise is not known, none of the scatter can be put down to it.
        scatter = super()._direct_variance() if known else float(g @ system.total @ g)
        return scatter + float(system.centre @ g) ** 2

    def _remarks(self) -> list[str]:
        if self.method == "naive":
            return []
        naive, term = self._by_method()["naive"], self.terms[0]
        return [
            f"The naive regression would give {term} a weight of {in_brief(naive, term)}.",
            self.strength.conclusion,
        ]


def proxy_metric(
    experiments: Experiments,
    *,
    outcome: str,
    surrogates: Columns,
    method: str = "jackknife",
    stabilize: bool = True,
    weights: str = "equal",
    noise_correlation: Any = None,
    noise: Any = None,
    tls_metric: Any = None,
) -> ProxyMetric:
    """The regression of true effects on `outcome` on true effects on the `surrogates`.

    After Bibaut, Chou, Ejdemyr and Kallus.

    Parameters
    ----------
    method : str
        "jackknife" subtracts each arm's own noise, and "total" one pooled matrix; both allow
        direct effects that are unrelated to the effects on the surrogates. "limlk" is more precise
        if there are none. "tls" is total least squares in `tls_metric`. "naive" ignores the noise.
    stabilize : bool
        Where experiments are weak, subtract less than all of the noise, and say so.
    weights : str
        Comparisons count "equal"ly, or by "size".
    noise_correlation : number, matrix or dict
        As in `Experiments.with_noise_correlation`.
    noise : matrix
        One unit's covariance matrix, to use in place of the arms' own.
    tls_metric : matrix
        Positive definite, over the outcome and then the surrogates; by default the identity.
    """
    settings = {
        "outcome": outcome,
        "surrogates": surrogates,
        "method": method,
        "stabilize": stabilize,
        "weights": weights,
        "noise_correlation": noise_correlation,
        "noise": noise,
        "tls_metric": tls_metric,
    }
    return _fit(checked(experiments), settings, Notes())


def _fit(experiments: Experiments, settings: dict[str, Any], notes: Notes) -> ProxyMetric:
    matrices = "noise", "noise_correlation", "tls_metric"
    settings = settings | {name: labelled(settings[name]) for name in matrices}
    names = index.roles(settings["outcome"], settings["surrogates"])
    method = one_of("method", settings["method"], [*METHODS, "tls"])
    experiments._arms.columns(names, "outcome or surrogates")
    assumed = with_assumptions(experiments, names, settings["noise"], settings["noise_correlation"])
    columns = assumed._arms.columns(names, "surrogates")
    if method != "naive":
        assumed._require_known(columns, "A proxy metric")
    metric = settings["tls_metric"]
    if method == "tls":
        metric = (
            np.eye(len(names)) if metric is None else square_matrix(metric, names, "tls_metric")
        )
    elif metric is not None:
        raise DataError("tls_metric is for method='tls'.")

    system = of_comparisons(assumed, columns, settings["weights"])
    kclass.check_identified(system, assumed._describe())
    slopes = kclass.slopes(system, method, flag("stabilize", settings["stabilize"]), metric)
    notes.extend(experiments.notes)
    note_few_clusters(len(experiments), "experiments", notes)
    note_assumed_noise(assumed, system, notes)
    given = settings["noise"]
    if given is not None and not isinstance(given, pd.DataFrame) and list(assumed.metrics) != names:
        notes.add(
            f"The rows of noise are read as {listing(assumed.metrics, 12)}. Pass a labelled frame "
            "to be sure."
        )
    index.note_fit(system, slopes, method, notes)
    title = f"Proxy metric for {names[0]!r}: the weight of each surrogate ({method})"
    terms = map(str, names[1:])
    estimate = new_estimate(
        terms, slopes.beta, slopes.vcov, system.degrees, title, assumed._describe(), notes
    )
    return ProxyMetric(
        **estimate_fields(estimate),
        outcome=names[0],
        method=method,
        k=slopes.k,
        experiments=experiments,
        _system=system,
        _assumed=assumed,
        _settings=settings | {"surrogates": names[1:]},
        _metric=metric,
    )
