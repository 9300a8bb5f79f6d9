"""The long-term effect in an experiment: its features, its fit, its checks and its result."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from surrokit.core.inference import assumptions
from surrokit.core.inference.assumptions import Departure, Sensitivity
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.display import to_precision
from surrokit.core.inference.estimate import Estimate, in_brief, make_estimate
from surrokit.core.inference.influence import mean_of_rows
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Inference
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.matrices import independent_columns
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, flag, one_of
from surrokit.core.types import Floats, Ints, Mask, Transformer
from surrokit.panels import model
from surrokit.panels.dropout import ClusteredWithDropout
from surrokit.panels.equations import Within, date_inflation, few_cluster_correction
from surrokit.panels.features import (
    FrameFunction,
    Treatments,
    dose_function,
    factor_features,
    feature_matrix,
    frame_features,
    read_treatments,
)
from surrokit.panels.fixed_effects import jackknife_allowance
from surrokit.panels.nuisance import (
    Dimensionality,
    InSample,
    Nuisance,
    all_linear,
    residuals_within,
)
from surrokit.panels.timeline import has_small_dates, start_dates
from surrokit.surrogate import equations
from surrokit.surrogate.equations import LinearHistory, Method
from surrokit.surrogate.history import LearnedHistory
from surrokit.surrogate.layout import Sample

Features: TypeAlias = FrameFunction | Transformer


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """A function of the units' frame, or a fitted transformer of the treatments alone."""

    function: Any
    treatments: Encoding
    frame: pd.DataFrame
    cluster: Ints
    weights: Floats | None

    def __call__(self, doses: Floats) -> tuple[Floats, list[str]]:
        if not hasattr(self.function, "transform"):
            return frame_features(self.function, "features", self.frame, self.treatments, doses)
        values, names = feature_matrix(self.function.transform(doses), len(doses), "features")
        if hasattr(self.function, "get_feature_names_out"):
            names = list(self.function.get_feature_names_out(self.treatments.labels))
        return values, names


@dataclass(frozen=True, eq=False)
class Doses:
    """The treatments, or else the columns `kept` of what `mapping` makes of them."""

    values: Floats
    names: list[str]
    mapping: FeatureMap | None = None
    kept: Mask | None = None
    split: tuple[Floats, Floats] | None = None  # see `factor_features`


def dose_features(sample: Sample, features: Features | None, nuisance: Nuisance) -> Doses:
    """The experiment's treatments, or the `features` of them, checked for variation."""
    treatments = sample.encodings["treatments"]
    doses = sample.values["treatments"][sample.rows[:, -1]]
    read = (
        f"Only {sample.rows.shape[1]} rows of a unit are read: its baseline (lags), then the "
        "treated one. Drop earlier rows, or leave out that treatment."
    )
    model.check_variation(
        doses, treatments.labels, "", advice=read if sample.rows.shape[1] > 1 else ""
    )
    if features is None:
        return Doses(doses, treatments.labels)
    if hasattr(features, "transform"):
        from surrokit.core.learning.scikit import clone_with_seed

        features = clone_with_seed(features, nuisance.seed).fit(doses)
        frame = pd.DataFrame(index=range(len(doses)))
    elif callable(features):
        frame = _units_frame(sample)
    else:
        raise DataError(
            "features must be a function of a frame, or a scikit-learn transformer; got "
            f"{features!r}."
        )
    mapping = FeatureMap(features, treatments, frame, sample.cluster, sample.weights)
    values, names = mapping(doses)
    # A constant, or the last of a set of splines that sum to one, adds nothing to the intercept.
    kept = independent_columns(values)
    if not kept.any():
        raise DataError("No column of features varies with the treatments.")
    split, tangled, used = None, False, values[:, kept]
    if len(frame.columns):  # a transformer sees the treatments alone
        with suppress(DataError), np.errstate(all="ignore"):  # such as the logarithm of a dose
            dose = dose_function(mapping.function, "features", frame, treatments, names)
            split, tangled = factor_features(lambda *given: dose(*given)[:, kept], doses)
        rolled = frame.copy()
        for name in sample.layout.surrogates.names:
            rolled[name] = np.roll(frame[name], 1)
        if not np.array_equal(replace(mapping, frame=rolled)(doses)[0][:, kept], used):
            raise DataError(
                "features reads a surrogate that is measured after the treatment, which would bias "
                "the effects. Use what was known before: covariates, or in a panel the baseline's "
                "surrogates, whose names end in _lag1."
            )
    if tangled:
        issue(model.check_tangled("features", nuisance.learners))
    return Doses(used, list(compress(names, kept)), mapping, kept, split)


def _units_frame(sample: Sample) -> pd.DataFrame:
    """Each unit's treated row, and its baseline's surrogates as s_lag1, s_lag2 and so on."""
    table, layout, values = sample.table, sample.layout, sample.values["surrogates"]
    columns: dict[Any, Any] = {}
    for lag in range(1, layout.lags + 1):
        columns |= layout.surrogates.columns(values[sample.rows[:, -1 - lag]], f"_lag{lag}")
    now = {name: table.column(name, "features").array[sample.rows[:, -1]] for name in table.names}
    return pd.DataFrame(now | {name: v for name, v in columns.items() if name not in now})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongTermEffect(Estimate):
    """A treatment's long-term effect, as `SurrogateIndex.effect` gives it.

    It is an `Estimate` whose terms are the treatments, or their features.

    Attributes
    ----------
    method : str
        The form of the estimate: "orthogonal", "index" or "score".
    unadjusted : Estimate or None
        The same estimate from an index that leaves the later treatments' effects in the outcome. It
        is biased. It is None if there were none to take out.
    """

    method: Method
    unadjusted: Estimate | None
    _from_history: Floats
    _by_horizon: Estimate
    _treatments: Encoding
    _features: FeatureMap | None
    _kept: Mask | None
    _bypass: Floats | None = None

    @property
    def variance_parts(self) -> pd.DataFrame:
        """The shares of each term's variance that come from the experiment and from the history.

        More data of the kind with the larger share would narrow the interval most. The variance
        includes the squares of any `allowances`.
        """
        share = self._from_history / self._inference.total_errors**2
        index = pd.Index(self.terms, name="term")
        return pd.DataFrame({"experiment": 1 - share, "history": share}, index)

    def by_horizon(self) -> Estimate:
        """The effect on the outcome summed over the first period, the first two, and so on.

        Only linear learners give every horizon. The others give the full horizon alone.

        Returns
        -------
        Estimate
            Its `tidy` adds the columns treatment, horizon, adjusted (for later treatments) and
            history_share (of the variance).
        """
        return self._by_horizon

    def sensitivity(
        self, level: float = 0.95, *, term: str | None = None, treated_history: bool = False
    ) -> Sensitivity:
        """What the effect would be if some of it bypassed the surrogates.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            The term to examine. The default is the first.
        treated_history : bool
            Pass True if the history's units had this treatment as often as the experiment's.

        Returns
        -------
        Sensitivity
            The effect under bypasses of several sizes, and the size that would change whether the
            interval includes zero.
        """
        term = self.terms[0] if term is None else one_of("term", term, self.terms)
        if self._bypass is None:
            raise DataError("The index was saved by an earlier release. Fit it again for this.")
        seen = flag("treated_history", treated_history)
        scale = float(self._bypass[int(seen), self.terms.index(term)])
        end, significant = assumptions.nearest_end(self, term, level)
        x = -end / scale if scale else np.copysign(np.inf, -end)
        tipping = x if seen else np.sin(np.arctan(x))
        tipping = np.copysign(np.inf, x) if abs(tipping) >= 1 else tipping
        r = assumptions.round_steps(min(1.5 * abs(tipping), 0.8) if np.isfinite(tipping) else 0.8)
        missed = scale * r / (1 if seen else np.sqrt(1 - r**2))
        axis = "The correlation of treatment and outcome, given the surrogates"
        if np.isnan(end):
            text = "There is no bounded interval, and so no conclusion to overturn."
        elif np.isinf(tipping):
            text = (
                "So little of the outcome is left unexplained that no path around the surrogates "
                "could change whether the interval includes zero."
            )
        else:
            verdict = "would reach zero" if significant else "includes zero, and would exclude it"
            error = self._inference.total_errors[self.terms.index(term)]
            added = "+" * (end < 0) + to_precision(-end, error)
            text = (
                f"The {100 * level:g}% interval {verdict} if a path that bypasses the surrogates "
                f"added {added} to the effect. That corresponds to a correlation of {tipping:+.2g} "
                "between the treatment and the outcome, given the surrogates."
            )
        departure = Departure("bypass", axis, r, -missed, np.ones(len(r)))
        return assumptions.under_departures(self, term, [departure], text, float(tipping))

    def between(self, start: Treatments, end: Treatments) -> Estimate:
        """The average effect, over the experiment's units, of changing the treatment.

        Parameters
        ----------
        start, end : value or dict
            The treatment before and after the change. Each is a value, or a dict by treatment in
            which any left out are zero.

        Returns
        -------
        Estimate
            It has the one term "effect".
        """
        count = 1 if self._features is None else len(self._features.frame)
        levels = [read_treatments(level, self._treatments, count, "unit") for level in (start, end)]
        features, drawn = self._features, 0.0
        if features is None and self._kept is not None:
            raise DataError(
                "This result was saved without its feature map, so between cannot be used."
            )
        gaps = levels[1] - levels[0]
        if features is not None:  # the units are a sample too
            gaps = (features(levels[1])[0] - features(levels[0])[0])[:, self._kept]
            each = mean_of_rows(gaps @ self._inference.values[:, None], features.weights)
            drawn = Clustered(features.cluster).covariance(each.rows).item()
        mean = np.average(gaps, 0, None if features is None else features.weights)
        record = self._inference.combine(mean[None])
        record = replace(record, vcov=record.covariance() + drawn)
        title = f"Average long-term effect of moving from {_describe(start)} to {_describe(end)}"
        return make_estimate(["effect"], record, title, self.sample)

    def _to_store(self, units: bool) -> "LongTermEffect":
        return self if units else replace(self, _features=None)

    def _remarks(self) -> list[str]:
        term, share, remarks = self.terms[0], self.variance_parts["history"].iloc[0], []
        if self.unadjusted is not None:
            plain = in_brief(self.unadjusted, term, self)
            remarks.append(
                "Without the dynamic adjustment, which removes the effects of the history's later "
                f"treatments, the effect of {term} would be {plain}."
            )
        if not np.isnan(share):
            remarks.append(
                f"Of the variance of the estimate for {term}, {1 - share:.0%} comes from the "
                f"experiment and {share:.0%} from the history."
            )
        return remarks


def _describe(level: Treatments) -> str:
    return repr(dict(level) if isinstance(level, Mapping) else level)


def fit_effects(
    method: Method,
    history: LinearHistory | LearnedHistory,
    design: Floats,
    sample: Sample,
    doses: Doses,
    nuisance: Nuisance,
    most: float,
    last: int,
) -> tuple[Inference, Floats, Floats, Floats]:
    """The effects on each column of the long-term outcome in turn, of which `last` is reported,
    with at `most` these degrees of freedom. Also the history's part of each one's variance, the
    `treatment_spreads`, and the units' weights in the effects on anything else."""
    dates = start_dates(sample.starts, [doses.values], "experiment's units", sample.cluster)
    # Treatments that units already had in the baseline are controlled for, where recorded.
    earlier = sample.values["treatments"][sample.rows[:, :-1]].reshape(len(sample.rows), -1)
    further = sample.values["covariates"][sample.rows[:, -1]]
    controls = np.hstack([sample.controls, further, earlier[:, np.ptp(earlier, axis=0) > 0]])
    amounts, factors = doses.split or (doses.values, np.ones((len(controls), 1)))
    if doses.split:
        controls, nuisance = np.hstack([controls, factors]), replace(nuisance, logistic=True)
    index, cluster = history.predict(design), sample.cluster
    within = Within(dates, None, sample.weights)
    g, residuals = residuals_within(nuisance, within, controls, index, amounts)
    residuals = within.demean(residuals * factors) if doses.split else residuals
    advice = " If a unit's arm is written on its baseline rows too, set it to no treatment there."
    advice *= sample.rows.shape[1] > 1
    model.check_residual_variation(doses.values, residuals, doses.names, "", advice)
    balanced = equations.balance_residuals(residuals, controls, within)
    linear = isinstance(history, LinearHistory)
    # The score form has no outcome model to absorb the controls' trace.
    t = balanced if linear and method == "score" else residuals
    g, t, residuals, balanced = map(within.whiten, (g, t, residuals, balanced))
    past = history.correction(design, within.whiten(t), cluster)
    theta, reference = (
        equations.effect(method, g, t, past),
        equations.effect("orthogonal", g, t, past),
    )
    # The score form's error is the orthogonal form's, to first order, if the learners are linear.
    centre = reference if method == "score" else theta
    few, degrees = few_cluster_correction(t, t, cluster, sample.weights)
    factor = few * date_inflation(dates, cluster, t)
    small = has_small_dates(dates) and not all_linear(nuisance.learners)
    size = Dimensionality.of(nuisance.learners, controls.shape[1], len(g), len(g), small)
    if in_sample := size.needs_reference:
        plain = InSample(None)
        g, t = map(within.whiten, residuals_within(plain, within, controls, index, amounts))
        t, past = t * factors, history.correction(design, within.whiten(t * factors), cluster)
        centre = reference = equations.effect("orthogonal", g, t, past)
        factor = factor * plain.factors[0]
    issue(model.check_few_treated(residuals, cluster, doses.names, ""))
    issue(size.check())

    dependence = ClusteredWithDropout(cluster, min(most, degrees), staying=sample.staying)
    errors = equations.effect_errors(
        centre, g, t, past, lambda rows: dependence.covariance(rows * factor)
    )
    own, from_history, left = errors
    # Covariances between columns are not kept, and must not pass for zero.
    vcov = np.where(block_diag(*np.ones(own.shape)), block_diag(*own + from_history), np.nan)
    if method == "score" and not linear:
        issue(caution("index-method", "score"))
        vcov *= np.nan
    left, bias = left.ravel(), theta - reference
    record = Inference.of(theta.ravel(), vcov, dependence.degrees(t))
    record = record.add([jackknife_allowance(left)])
    allowances = [size.allowance(bias.ravel() * in_sample)]
    if method == "index":  # this form keeps the learner's shrinkage
        harmful = bias * (np.abs(bias) > HARMFUL_BIAS * record.total_errors.reshape(bias.shape))
        if nuisance.learners["outcome"] != "ols":
            issue(caution("index-method", "index", warn=harmful[last].any()))
        if not in_sample:  # or else all of it is allowed for already
            reason = "the learner's shrinkage of the index"
            allowances.append(Allowance.of("index-shrinkage", reason, harmful.ravel()))
    given = within.demean(np.hstack([design[:, 1:], further]))
    spreads = equations.treatment_spreads(residuals, within.whiten(given - within.mean(given)))
    variances = np.einsum("cjj->cj", from_history).ravel() + left**2
    levers = within.whiten(balanced) @ np.linalg.pinv(balanced.T @ residuals)
    return record.add(allowances), variances, spreads, levers
