"""Proxy metrics: from effects on surrogates to the outcome's (Bibaut, Chou, Ejdemyr and Kallus)."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from surrokit.core.checks import check_count
from surrokit.core.inference.assumptions import SIZE, Diagnostic, diagnostic
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import in_brief, with_findings
from surrokit.core.inference.record import Allowance, Inference
from surrokit.core.matrices import collinear
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, apply_changes, as_list, flag, listing, one_of
from surrokit.core.types import Columns, Floats, Labels
from surrokit.experiments.backtest import Backtest, Decisions, backtest, decisions, read_rule
from surrokit.experiments.covariance import EffectCovariance, scatter_covariance
from surrokit.experiments.kclass_equations import K_CLASS, k_class_slopes
from surrokit.experiments.noise import Correlation, Matrix, name_rows, square_matrix
from surrokit.experiments.prediction import PredictedEffect, predict_effects, refuse_stray_size
from surrokit.experiments.proxy_equations import held_out_slopes, overidentification
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter import (
    WEAK,
    NamedScatter,
    Weights,
    choose_comparisons,
    comparisons,
)
from surrokit.experiments.summaries import Experiments, as_experiments
from surrokit.experiments.weights import SurrogateWeights, check_weights, require_identified, roles

Method: TypeAlias = Literal["auto", "naive", "total", "jackknife", "limlk", "tls", "reml"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyMetric(SurrogateWeights):
    """A fitted proxy metric, as `sk.proxy_metric` gives it.

    It is an `Estimate` whose terms are the surrogates' weights. A weight is the effect on the
    outcome that goes with one unit of effect on that surrogate.

    Attributes
    ----------
    outcome : str
        The name of the outcome.
    method : str
        The method that it was fitted by.
    k : float
        The multiple of the sampling noise that was subtracted. 1 is all of it, and 0 is none.
    experiments : Experiments
        The past tests that it was fitted on.
    """

    experiments: Experiments
    _assumed: Experiments  # with the noise that the fit was told to use
    _settings: dict[str, Any]
    _metric: Floats | None

    @cached_property
    def covariance(self) -> EffectCovariance:
        """The covariance of the effects on the outcome and these surrogates."""
        method = "total" if K_CLASS[self.method].pooled else "jackknife"
        method = "reml" if K_CLASS[self.method].weighted else method
        with collect(quiet=True):
            return scatter_covariance(self._scatter, method, self._assumed, self._data_cautions())

    def effect(
        self, new: Experiments | Mapping[str, float], *, units_per_arm: float | None = None
    ) -> PredictedEffect:
        """Predict the effect on the outcome in new experiments, from their surrogates.

        Parameters
        ----------
        new : Experiments or dict
            The new tests, which need only the surrogates. Or one test's effects, as a dict from
            surrogate to number.
        units_per_arm : float, optional
            For effects given as a dict, the size of each arm. Without it they count as exact.

        Returns
        -------
        PredictedEffect
            A term for each new treated arm.
        """
        if isinstance(new, list | tuple | np.ndarray | float | int):
            example = dict.fromkeys(self._scatter.names[1:], 0.1)
            raise DataError(f"Name each effect in new, as in {example}, or give an sk.Experiments.")
        refuse_stray_size(new, units_per_arm)
        if not isinstance(new, Mapping | pd.Series):
            new = as_experiments(new, "new")
        elif units_per_arm is not None:
            self._assumed._require_known(self._scatter.columns[1:], "units_per_arm")
        return predict_effects(self, new, units_per_arm)

    def direct_effects_test(self) -> Diagnostic:
        """Test whether treatments move the outcome other than through these surrogates.

        Returns
        -------
        Diagnostic
            Its terms are the variance and the mean of the direct effects. Its `p_value` is that of
            a test of the overidentifying restrictions, unless the mean is more clearly not zero.
        """
        complete = self._complete_comparisons("The test for direct effects", 2)[1]
        if collinear(complete.pool_noise().noise, complete.names):
            raise DataError(
                "Within arms, the outcome is constant or an exact function of the surrogates, so "
                "there is no test for direct effects."
            )
        statistic, freedom, p_value = overidentification(complete)
        test = f"chi-square {statistic:,.1f} on {freedom:,} degrees of freedom, {p_text(p_value)}"
        mean, bar = self._scatter.mean_direct_effect, threshold("shared-direct-effect")
        # The mean must pass a stricter test, so that it adds little to the size.
        varying, shared = p_value, float(mean.p_values[0]) * SIZE / bar
        if (p_value := min(varying, shared) if shared < SIZE else varying) < SIZE:
            conclusion = (
                f"The tests share a direct effect of {mean.values[0]:.3g} on the outcome "
                f"({p_text(mean.p_values[0])}), which effect() includes. " * bool(shared < SIZE)
            ) + (
                "Treatments move the outcome in ways that the surrogates do not explain "
                f"({test}). Do not use method='limlk', which assumes that there are no such direct "
                "effects. For a new test, report prediction_intervals(), which allows for them."
                if varying < SIZE
                else f"Beyond that, the surrogates explain their effects ({test})."
            )
        else:
            conclusion = f"There is no sign of effects that bypass the surrogates ({test})."
            if self._scatter.first_stage.p_value >= SIZE:
                conclusion += (
                    " But the surrogates move so little that the test could hardly find any."
                )
        # The test is on the complete comparisons, and the estimate on the fit's own.
        direct, variance = self._scatter.true_variance(np.array([1, *-self._inference.values]))
        title = "Direct effects: the part of true effects that the surrogates leave unexplained"
        values, variances = [direct, *mean.values], np.diag([variance, *mean.std_errors**2])
        evidence = self._evidence(["direct_variance", "direct_mean"], values, variances, title)
        weak = Allowance.without_bound(*WEAK, [False, *mean.unbounded])
        return diagnostic(with_findings(evidence, [weak]), p_value, conclusion)

    def backtest(self) -> Backtest:
        """Predict each past experiment from all the others, by each method.

        Returns
        -------
        Backtest
            Each method's mean squared error, and the predictions.
        """
        self._scatter.refuse_picked(self._assumed._notes, "a backtest")
        tests, scatter = self._complete_comparisons("A backtest", 3)
        slopes = {method: self._held_out_slopes(scatter, method) for method in self._by_method()}
        return backtest(self, tests, scatter, slopes)

    def decisions(
        self, threshold: float = 1.96, *, lower_is_better: Columns = (), folds: int = 10
    ) -> Decisions:
        """What shipping on this proxy would have gained in the outcome, beside other rules.

        The other rules ship on the outcome itself, ship on one surrogate alone, or ship everything.
        The gains are free of the winner's curse: no arm is judged by the noise that got it shipped,
        or by weights that it helped to fit.

        Parameters
        ----------
        threshold : float
            A rule ships an arm that beats its control by this many standard errors.
        lower_is_better : str or list of str
            The metrics that a team wants to fall, such as churn. They may include the outcome.
        folds : int
            The gain is found as if each test's units were split into this many parts, with one part
            to judge the decision made on the rest. More parts come closer to deciding on the full
            test, but give a noisier estimate.

        Returns
        -------
        Decisions
            Each rule's gain per tested arm.

        Examples
        --------
        >>> import surrokit as sk
        >>> tests = sk.datasets.ab_tests().experiments
        >>> proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
        >>> proxy.decisions().tidy().loc["proxy", ["estimate", "ship_rate"]].round(3).tolist()
        [0.001, 0.069]
        """
        rule = read_rule(self._scatter.names, threshold, lower_is_better, folds)
        self._scatter.refuse_picked(self._assumed._notes, "the gains of launch rules")
        tests, scatter = self._complete_comparisons("Valuing decisions", 3)
        return decisions(self, tests, scatter, self._held_out_slopes(scatter, self.method), rule)

    def sensitivity(
        self, noise_correlations: Iterable[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The weights under each of several assumed correlations of the metrics' noise.

        Parameters
        ----------
        noise_correlations : list of float, optional
            The correlations to try. By default they run from -0.9 to 0.9, leaving out values that
            no data could have.
        level : float
            The confidence level, such as 0.95.

        Returns
        -------
        pandas.DataFrame
            Each fit's `tidy` table and its `k`, indexed by noise_correlation and term.
        """
        given, tables = noise_correlations is not None, {}
        for value in as_list(noise_correlations) if given else np.linspace(-0.9, 0.9, 19).round(1):
            with suppress(*[] if given else [DataError]), collect(quiet=True):
                fit = self.refit(noise=None, noise_correlation=value)
                tables[value + 0.0] = fit.tidy(level).assign(k=fit.k)
        return pd.concat(tables, names=["noise_correlation"])

    def refit(self, *, leave_out: Labels = (), **changes: object) -> "ProxyMetric":
        """Fit the proxy again with other settings, or without some experiments.

        Parameters
        ----------
        leave_out : label or list of labels
            The experiments to leave out.
        **changes
            New values for any keywords of `sk.proxy_metric`, such as `method` or `surrogates`.

        Returns
        -------
        ProxyMetric
            The new fit. This one is unchanged.
        """
        kept = self.experiments._leave_out(leave_out)
        return proxy_metric(kept, **apply_changes(self._settings, changes))

    def _by_method(self) -> dict[str, "ProxyMetric"]:
        self._linear_scatter()
        fits = {}
        for method in ("naive", "total", "jackknife", "limlk"):
            with suppress(DataError), collect(quiet=True):  # limlk needs more of the noise
                fits[method] = self.refit(method=method, tls_metric=None)
        return fits | {self.method: self}

    def _complete_comparisons(self, purpose: str, spare: int) -> tuple[Experiments, NamedScatter]:
        """The comparisons that have every metric, with this fit's cautions; and their scatter."""
        of_the_weights = ("weak-experiments", "unbounded")  # these describe the weights' intervals
        kept = tuple(one for one in self._inference.cautions if one.code not in of_the_weights)
        scatter = self._linear_scatter()
        with collect(quiet=True):
            tests = replace(self._assumed, _notes=kept)._usable_comparisons(scatter.names)
        if isinstance(scatter, WeightedScatter):
            scatter = comparisons(tests, scatter.columns)
        # Gains and errors share their control's noise, which the test allows for.
        if (scatter.arms.joined.max() + 1 if spare == 3 else len(tests)) < len(self.terms) + spare:
            raise DataError(
                f"{purpose} needs {'three' if spare == 3 else 'two'} more experiments than "
                "surrogates, each with the outcome, all the surrogates and a control of its own."
            )
        return tests, scatter

    def _data_cautions(self) -> tuple[Caution, ...]:
        return self._assumed._notes

    def _held_out_slopes(self, complete: NamedScatter, method: str) -> Floats:
        """This method's weights without each of the `complete` scatter's experiments."""
        scatter = self._scatter if (variant := K_CLASS[method]).weighted else complete
        slopes = held_out_slopes(scatter, variant, self._settings["stabilize"], self._metric)
        ours, theirs = scatter.arms, complete.arms
        place = dict(zip(ours.experiment.tolist(), scatter.arm_cluster.tolist(), strict=True))
        place = {label: place[e] for e, label in enumerate(ours.experiments)}
        first = theirs.experiment[np.unique(complete.arm_cluster, return_index=True)[1]]
        return slopes[[place[theirs.experiments[e]] for e in first]]

    def _linear_scatter(self) -> NamedScatter:
        self._assumed._require_known(self._scatter.columns, "This calculation")
        return self._scatter

    def _direct_variance(self) -> float:
        scatter, g = self._scatter, np.array([1, *-self._inference.values])
        # Where the noise is not known, none of the scatter can be put down to it.
        known = self._assumed._knows_noise(scatter.columns)
        spread = scatter.direct_variance(g) if known else g @ scatter.total @ g
        return float(spread + (scatter.centre @ g) ** 2 * (self._origin() is None))

    def _origin(self) -> tuple[Floats, float] | None:
        if K_CLASS[self.method].is_biased or not (scatter := self._scatter).shares_direct_effect:
            return None
        return scatter.centre, scatter.mean_variance(np.array([1, *-self._inference.values]))

    def _remarks(self) -> list[str]:
        if K_CLASS[self.method].is_biased:
            return []
        naive, term = self._by_method().get("naive"), self.terms[0]
        if naive is None:  # too few tests have every metric
            return [self.strength.conclusion]
        return [
            "The naive regression, which ignores the noise in the estimated effects, would give "
            f"{term} a weight of {in_brief(naive, term, self)}.",
            self.strength.conclusion,
        ]


def proxy_metric(
    experiments: Experiments,
    *,
    outcome: str,
    surrogates: Columns,
    method: Method = "auto",
    stabilize: bool = True,
    weights: Weights | None = None,
    noise_correlation: Correlation | None = None,
    noise: Matrix | None = None,
    tls_metric: Matrix | None = None,
) -> ProxyMetric:
    """Weights that turn a test's effects on short-term metrics into its long-term effect.

    The weights are the slopes in a regression of true effects on `outcome` on true effects on the
    `surrogates`, across past tests. A regression of the estimated effects would be biased by their
    sampling noise, so that noise is subtracted.

    Parameters
    ----------
    experiments : Experiments
        Past tests that measured the outcome and the surrogates.
    outcome : str
        The long-term metric.
    surrogates : str or list of str
        The short-term metrics.
    method : str
        "auto" is "reml" if tests differ in size or lack some metrics, and otherwise "jackknife".
        "jackknife" subtracts each arm's own noise, and "total" subtracts one pooled matrix. Both
        allow direct effects on the outcome that are unrelated to the effects on the surrogates.
        "reml" (restricted maximum likelihood) assumes what "jackknife" does, but weights tests by
        their precision, and also uses those that lack some metrics. "limlk" (limited-information
        maximum likelihood with known noise) is more precise if there are no direct effects. "tls"
        is total least squares in `tls_metric`. "naive" ignores the noise.
    stabilize : bool
        If the experiments are weak, subtract only part of the noise, which lowers the weights'
        variance. A note says when this happens.
    weights : str, optional
        For methods other than "reml": "equal" counts every treated arm alike, as they do by
        default, and "size" counts larger ones more.
    noise_correlation : number, matrix or dict, optional
        The correlation of the metrics across units to assume, as in
        `Experiments.with_noise_correlation`.
    noise : matrix, optional
        The covariance matrix of the metrics across units, to use in place of the arms' own.
    tls_metric : matrix, optional
        For "tls", the positive definite matrix that defines distance. Its rows are the outcome and
        then the surrogates. The default is the identity.

    Returns
    -------
    ProxyMetric
        Its terms are the surrogates' weights. Its `effect` method predicts a new test's effect.

    References
    ----------
    Bibaut, Chou, Ejdemyr and Kallus (2024), "Learning the Covariance of Treatment Effects Across
    Many Weak Experiments", https://arxiv.org/abs/2402.17637, sections 3 and 4. See docs/proxy.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests().experiments
    >>> result = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
    >>> result.tidy()[["estimate", "std_error"]].round(2)
          estimate  std_error
    term
    s1       -0.39       0.02
    s2        0.05       0.03
    """
    method, names = one_of("method", method, get_args(Method)), roles(outcome, surrogates)
    noise, noise_correlation, metric = map(name_rows, (noise, noise_correlation, tls_metric))
    settings = {
        "outcome": outcome,
        "surrogates": names[1:],
        "method": method,
        "stabilize": stabilize,
        "weights": weights,
        "noise_correlation": noise_correlation,
        "noise": noise,
        "tls_metric": metric,
    }
    if method == "tls":
        given = np.eye(len(names)) if metric is None else metric
        metric = square_matrix(given, names, "tls_metric")
    elif metric is not None:
        raise DataError("tls_metric is for method='tls' only. Leave it out.")
    as_experiments(experiments)._arms.columns(names, "outcome or surrogates")
    assumed = experiments._with_noise(names, noise, noise_correlation)
    columns = assumed._arms.columns(names, "surrogates")
    if method != "naive":
        assumed._require_known(columns, "A proxy metric")
    chosen, assumed, scatter = choose_comparisons(assumed, names, method, weights)
    fewer = " with all of these metrics" * (len(assumed) < len(experiments))
    require_identified(scatter, chosen, assumed._describe() + fewer, flag("stabilize", stabilize))
    slopes = k_class_slopes(scatter, K_CLASS[chosen], stabilize, metric)
    fit = ProxyMetric(
        terms=tuple(map(str, names[1:])),
        title=f"Proxy metric for {outcome!r}: the weight of each surrogate ({chosen})",
        sample=assumed._describe(),
        _inference=Inference.of(slopes.beta, slopes.vcov, scatter.degrees),
        outcome=outcome,
        method=chosen,
        k=slopes.k,
        experiments=experiments,
        _scatter=scatter,
        _assumed=assumed,
        _settings=settings,
        _metric=metric,
    )
    with collect(assumed._notes) as cautions:
        issue(check_count(scatter.clusters, "experiments"))
        issue(assumed._check_assumed_noise(columns))
        if not isinstance(noise, pd.DataFrame | None) and list(assumed.metrics) != names:
            issue(caution("assumed-correlation", "order", metrics=listing(assumed.metrics, 12)))
        record = fit._inference.add(cautions)
        fit = with_findings(fit, issue(check_weights(scatter, slopes.k, chosen, record)))
        found = issue(fit._check_strength(fit, np.eye(len(fit.terms))))
        if fit._origin() is not None:
            size = scatter.mean_direct_effect.values[0]
            issue(caution("shared-direct-effect", "proxy", size=size))
    return with_findings(fit, [*cautions, *found])


def assumes_noise(proxy: ProxyMetric) -> bool:
    """Whether some of the noise correlations were not measured."""
    return not proxy._assumed.has_covariances
