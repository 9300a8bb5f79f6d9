"""Weights on surrogates, which proxy metrics and bridges share: how strongly the experiments
identify them, and the robust sets that weak experiments call for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.checks import FEW_CLUSTERS, allow_for
from surrokit.core.inference.assumptions import SIZE, Diagnostic, diagnostic
from surrokit.core.inference.display import f_text, p_text
from surrokit.core.inference.estimate import Estimate, make_estimate, with_findings
from surrokit.core.inference.record import HARMFUL_BIAS, Findings, Inference, critical_value
from surrokit.core.inference.robust import ConfidenceSet, RobustSet
from surrokit.core.matrices import collinear, smallest_root
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names, listing, number_within
from surrokit.core.types import Columns, Floats
from surrokit.experiments.kclass_equations import K_CLASS, KClass, k_class_slopes, regress
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter import (
    BOUNDARY,
    WEAK,
    NamedScatter,
    check_scatter,
    is_pooling_biased,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurrogateWeights(Estimate):
    """What proxy metrics and bridges share. The terms are the surrogates' weights."""

    outcome: str
    method: str
    k: float
    _scatter: NamedScatter

    @property
    def weights(self) -> pd.Series:
        """The weight of each surrogate, as a pandas Series."""
        return pd.Series(self._inference.values, list(self.terms), name="weight", copy=True)

    @cached_property
    def strength(self) -> Diagnostic:
        """The first stage: a test that the experiments move every combination of the surrogates.

        Its conclusion gives the first-stage F, and the value that these experiments need for the
        usual intervals to be valid.
        """
        scatter = _judged_scatter(self._linear_scatter(), K_CLASS[self.method])
        f, error, p_value, _ = scatter.first_stage
        title = "Strength: the first stage, for the combination of surrogates that moves least"
        evidence = self._evidence(["signal_to_noise"], f - 1, error**2, title)
        return diagnostic(evidence, p_value, _describe_strength(scatter, p_value))

    def robust_interval(self, level: float = 0.95, *, term: str | None = None) -> ConfidenceSet:
        """A confidence set for one weight that stays valid however weak the experiments are.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            The surrogate that the set is for. The default is the first.

        Returns
        -------
        ConfidenceSet
            It may be unbounded.
        """
        (i,) = self._positions([self.terms[0] if term is None else term])
        critical_value(level, np.inf)  # refuses a bad level
        scatter, x = self._linear_scatter(), np.eye(len(self.terms))[[i]]
        record = Inference.of(self._inference.values[i], 0, scatter.degrees)
        record = record.add(one.select(np.array([i])) for one in self._inference.allowances)
        sets = _anderson_rubin_sets(record, scatter, x, 1 - level)
        return record.add([sets]).confidence_set(0, level, self.terms[i])

    def robust_test(self, weights: Mapping[str, float] | None = None) -> Diagnostic:
        """An Anderson-Rubin test of given weights, valid however weak the experiments are.

        Parameters
        ----------
        weights : dict, optional
            The weight of each surrogate under the null hypothesis. Those left out are zero.

        Returns
        -------
        Diagnostic
            Its `p_value` is for all the weights together.
        """
        beta = np.zeros(len(self.terms))
        for term, weight in dict({} if weights is None else weights).items():
            beta[self._positions([term])] = number_within("A weight", weight, -1e300, 1e300)
        score, vcov, p_value = self._linear_scatter().anderson_rubin(beta)
        named = [f"{w:g} for {name!r}" for name, w in zip(self.terms, beta, strict=True) if w]
        rest = "0 for every other surrogate" if named else "0 for every surrogate"
        tested = ", ".join(named + [rest] * (len(named) < len(beta)))
        verdict = "reject" if p_value < SIZE else "do not reject"
        conclusion = f"The data {verdict} these weights ({p_text(p_value)}): {tested}."
        what = "the covariance of each surrogate's effects with the residual at these weights"
        evidence = self._evidence(self.terms, score, vcov, f"Robust test: {what}")
        return diagnostic(evidence, p_value, conclusion)

    def contrast(self, weights: Mapping[str, float], name: str = "contrast") -> Estimate:
        """A weighted sum of terms, with an interval that is robust if the experiments are weak.

        Parameters
        ----------
        weights : dict
            The multiple of each term to include, such as ``{"a": 1, "b": -1}`` for a minus b.
        name : str
            The name of the new term.

        Returns
        -------
        Estimate
            The sum, as one term.
        """
        plain = replace(self, _inference=replace(self._inference, robust=None))
        total = Estimate.contrast(plain, weights, name)
        x = np.array([[weights.get(term, 0) for term in self.terms]], dtype=float)
        with collect(self._inference.cautions):
            return with_findings(total, issue(self._check_strength(total, x)))

    def compare(self, level: float = 0.95) -> pd.DataFrame:
        """The weights by several methods, including the biased ones.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.

        Returns
        -------
        pandas.DataFrame
            Each method's `tidy` table, indexed by method and term.
        """
        tables = {method: fit.tidy(level) for method, fit in self._by_method().items()}
        return pd.concat(tables, names=["method"])

    def _by_method(self) -> Mapping[str, Estimate]:
        raise NotImplementedError

    def _linear_scatter(self) -> NamedScatter:
        return self._scatter

    def _weights_record(self) -> Inference:
        """The weights that predictions use, with no robust set. A curve's are on its features."""
        return replace(self._inference, robust=None)

    def _direct_variance(self) -> float:
        """The mean square of the part of true effects that the weights leave unexplained."""
        raise NotImplementedError

    def _origin(self) -> tuple[Floats, float] | None:
        """If the past tests share a direct effect: their mean effects, which predictions then start
        from, and the variance of that start."""
        return None

    def _data_cautions(self) -> tuple[Caution, ...]:
        """The cautions from reading and choosing the experiments."""
        raise NotImplementedError

    def _check_strength(
        self,
        estimate: Estimate,
        x: Floats,
        noise: Callable[[int], Floats] | None = None,
        level: tuple[float, float] = (0, 0),
    ) -> Findings:
        """Give robust sets to an estimate that is made from these weights, if it needs them.

        Term i is a level + x[i]'beta. `level` has its value and its variance, and `noise(i)` is
        the covariance of x[i]'s error. A curve's terms are unbounded only if some surrogate does
        not move.
        """
        record, whole = estimate._inference, self._scatter
        usual = RobustSet.of(*WEAK, record.values, record.std_errors**2)
        if (scatter := _weak_scatter(whole, K_CLASS[self.method])) is None:
            if isinstance(whole, WeightedScatter) and whole.at_boundary:
                centre = level[0] + x @ regress(whole.unconstrained)
                yield RobustSet.of(*BOUNDARY, centre, usual.variance)
            return
        culprit, weighed = None, np.count_nonzero(x, axis=1) > 0
        linear = not getattr(self, "curved", False)
        if scatter.is_singular:
            yield caution("weak-experiments", "singular", warn=True)
            sets = usual.whole_line(weighed if linear else True)
        else:
            yield caution("weak-experiments", "weak", warn=True, measured=_describe_f(scatter))
            stage, spread = scatter.first_stage, scatter.noise[1:, 1:]
            # With two mixes unmoved, every combination of the weights is confounded with one.
            confounded = scatter.others_p_value(spread @ stage.mix) >= SIZE
            if len(stage.mix) > 1 and not confounded:  # the others would do better alone
                culprit = scatter.names[1 + np.argmax(stage.mix**2 * spread.diagonal())]
            if not linear:
                sets = usual.whole_line(stage.p_value >= SIZE)
            elif confounded:
                sets = usual.whole_line(weighed)
            else:
                sets = _anderson_rubin_sets(record, scatter, x, SIZE, noise, level)
        yield sets
        if terms := listing(compress(estimate.terms, record.add([sets]).unbounded)):
            kind = "alike" if _moves_alike(scatter) else "all" if culprit is None else "one"
            yield caution("unbounded", kind, terms=terms, name=culprit)

    def _evidence(
        self, terms: Iterable[str], values: ArrayLike, vcov: Floats | float, title: str
    ) -> Estimate:
        """The evidence for a test on this fit's experiments."""
        record = Inference.of(values, vcov, self._scatter.degrees).add(self._data_cautions())
        return make_estimate(terms, record, title, self.sample)


def by_method(result: SurrogateWeights) -> Mapping[str, Estimate]:
    """The result itself, and the same fit by each other method that the data allow."""
    return result._by_method()


def roles(outcome: str, surrogates: Columns) -> list[str]:
    names = column_names(surrogates, "surrogates")
    if not np.isscalar(outcome) or not names or outcome in names:
        raise DataError(
            "outcome must name one metric, and surrogates one or more others; "
            f"got {outcome!r} and {listing(names) or 'none'}."
        )
    return [outcome, *names]


def require_identified(scatter: NamedScatter, method: str, what: str, stabilize: bool) -> None:
    """Refuse a scatter on which this method cannot fit weights. `what` describes it."""
    surrogates = scatter.names[1:]
    # Clusters' rows have to leave something over to measure the error by.
    needed = len(surrogates) + (not scatter.by_cell)
    freedom = scatter.freedom
    if isinstance(scatter, WeightedScatter):
        freedom = int((scatter.pair_shares > 0).sum(axis=0).min()) - 1
    if freedom < needed or not (scatter.by_cell or scatter.clusters > needed):
        raise DataError(
            f"There are too few experiments for so many surrogates: {what} cannot fit the weights "
            f"of {len(surrogates)} surrogates and measure their error. Add experiments, or use "
            "fewer surrogates."
        )
    if isinstance(scatter, WeightedScatter):  # its noise was checked before the fit
        if not stabilize and smallest_root(scatter.fitted[1:, 1:], scatter.noise[1:, 1:])[0] < 1e-6:
            raise DataError(
                "The likelihood finds no true effects on some combination of the surrogates, so "
                "its weight is not defined. Leave stabilize on, or use fewer surrogates."
            )
        return
    for matrix in (scatter.noise, scatter.total):
        tied = collinear(matrix[1:, 1:], surrogates)
        if len(tied) == 1:
            raise DataError(f"The surrogate {tied[0]!r} does not vary. Leave it out.")
        if tied:
            raise DataError(
                f"The surrogates {listing(tied, 12)} are collinear: one is a linear combination of "
                "the others. Leave one of them out."
            )
    if K_CLASS[method].k is None and collinear(scatter.pool_noise().noise, scatter.names):
        raise DataError(
            f"Within arms, {scatter.names[0]!r} is constant or an exact function of the "
            f"surrogates, so the noise matrix is not positive definite, which {method} needs. Use "
            "method='jackknife'."
        )


def check_weights(
    scatter: NamedScatter, k: float, method: str, record: Inference, on_rows: bool = False
) -> Findings:
    """Check the noise that the weights rest on, and what their method assumes."""
    if (variant := K_CLASS[method]).is_biased:
        yield caution("biased-method", "always", method=method)
        return
    # The noise's scale is beyond doubt if we measured it, and LIML finds it for itself.
    doubted = variant.k == 1 and not on_rows
    yield from check_scatter(scatter, variant.pooled, doubted, regress, record)
    if variant.needs_full_mediation:
        yield from _allow_for_direct_effects(scatter, method, record)
    if variant.can_be_stabilised and k < 1:
        yield caution("weak-experiments", "stabilised", k=k)
    many = not scatter.by_cell and scatter.clusters >= FEW_CLUSTERS
    if many and scatter.leverage.max() > threshold("one-experiment-decides"):
        experiment, arm = scatter.arms.keys(scatter.arm_cluster == scatter.leverage.argmax())[0]
        yield caution("one-experiment-decides", name=arm if experiment is None else experiment)


def _allow_for_direct_effects(scatter: NamedScatter, method: str, record: Inference) -> Findings:
    """Make room for the move to the jackknife's weights, if those leave true effects over."""
    cautious = k_class_slopes(scatter, K_CLASS["jackknife"], True)
    direct, variance = scatter.true_variance(np.r_[1, -cautious.beta])
    move = Inference.of(cautious.beta - record.values, cautious.vcov, scatter.degrees)
    large = any(np.abs(move.values) > HARMFUL_BIAS * record.std_errors)
    found = large and direct > threshold("biased-method") * np.sqrt(variance)
    yield caution("biased-method", "direct" if found else "mediation", warn=found, method=method)
    if found:
        yield allow_for("biased-method", "direct effects", move)


def _describe_f(scatter: NamedScatter) -> str:
    f, bar = scatter.first_stage.f, scatter.critical_f
    side = "above" if f >= bar else "below"
    return f"first-stage F = {f_text(f)}, {side} the {f_text(bar).removesuffix('.00')} needed here"


def _judged_scatter(scatter: NamedScatter, variant: KClass) -> NamedScatter:
    """The scatter, with the noise by which this method's strength is judged."""
    return scatter.pool_noise() if variant.pooled and not is_pooling_biased(scatter) else scatter


def _moves_alike(scatter: NamedScatter) -> bool:
    """Whether the tests clearly move the weakest mix of the surrogates, but all alike."""
    if scatter.of_means or scatter.is_singular:
        return False
    v = np.r_[0, scatter.first_stage.mix]
    spread = v @ scatter.naive_covariance @ v * max(1, 16 / scatter.clusters)
    return bool((scatter.centre @ v) ** 2 > spread)


def _weak_scatter(whole: NamedScatter, variant: KClass) -> NamedScatter | None:
    """The scatter that robust sets are to be made from, or None if t intervals hold."""
    if variant.is_biased:
        return None
    scatter = _judged_scatter(whole, variant)
    if variant.k is None and scatter is not whole:
        bar, (p_value, f) = threshold("weak-experiments"), scatter.least_root_strength()
        if p_value < bar["apart"] and f >= bar["concentration"] ** 2:
            return None
    return None if scatter.is_strong else scatter


def _anderson_rubin_sets(
    record: Inference,
    scatter: NamedScatter,
    x: Floats,
    size: float,
    noise: Callable[[int], Floats] | None = None,
    level: tuple[float, float] = (0, 0),
) -> RobustSet:
    """Sets for the terms of `_check_strength`. One is the whole line unless a test of this `size`
    shows that the experiments identify the other directions of the weights."""
    parts, unidentified = np.zeros((len(x), 4)), np.zeros(len(x), dtype=bool)
    parts[:, 0], parts[:, 1] = record.values, record.std_errors**2
    # These sets are about the unpenalised weights, so they hold a penalty's allowance already.
    penalties = [(a.biases**2).sum(axis=0) for a in record.allowances if a.name == "penalised"]
    held = sum(penalties, np.zeros(len(x)))
    for i in np.flatnonzero(x.any(axis=1)).tolist():
        unidentified[i] = scatter.others_p_value(x[i]) >= size
        if not unidentified[i]:
            error = np.zeros((x.shape[1],) * 2) if noise is None else noise(i)
            parts[i] = scatter.anderson_rubin_set(x[i], error)
            parts[i, :2] += level[0], level[1] - held[i]
    return RobustSet.of(*WEAK, *parts.T).whole_line(unidentified)


def _describe_strength(scatter: NamedScatter, p_value: float) -> str:
    measured = f"{_describe_f(scatter)}; {p_text(p_value)} against F = 1"
    if scatter.is_strong:
        verdict = f"The experiments move the surrogates clearly ({measured})."
    elif scatter.is_singular:
        verdict = (
            "Some combination of the surrogates never varies, so the data cannot determine its "
            "weight."
        )
    elif _moves_alike(scatter):
        verdict = (
            f"The tests move the surrogates, but their effects hardly differ ({measured}), and a "
            "slope needs differences. If there are no direct effects, sk.bridge on the same "
            "experiments fits the line through the origin."
        )
    elif p_value >= SIZE:
        verdict = (
            f"Some combination of the surrogates moves no more than noise would ({measured}). The "
            "data cannot determine its weight, so add experiments or use fewer surrogates."
        )
    else:
        verdict = (
            f"The experiments move the surrogates only weakly ({measured}). That calls for "
            "intervals that are robust to weak instruments."
        )
    if (bar := scatter.critical_f) == (usual := threshold("weak-experiments", "f")):
        why = f"the usual {usual}. It is lower only where many experiments measure F precisely"
    elif bar > usual:
        why = f"above the usual {usual} because so few experiments measure F very roughly"
    else:
        why = (
            f"below the usual {usual} because it falls as experiments are added: together they "
            "measure even a small excess over 1 precisely"
        )
    return (
        f"{verdict} F is the variance of the estimated effects on the surrogates over the variance "
        f"that noise alone would give, so 1 means no true effects. The bar is {why}."
    )
