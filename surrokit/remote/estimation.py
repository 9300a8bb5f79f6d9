"""Step 3 of Algorithm 1, where measuring meets the design, and the checks of every fit.

H gives a stand-in for the outcome in every period. A `Comparison` takes its mean in each arm and
combines the means into terms, and a `Fit` holds those of every repeat.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, TypeAlias

import numpy as np

from surrokit.core.inference.assumptions import SIZE, Diagnostic, any_nonzero, diagnostic
from surrokit.core.inference.display import f_text, p_text
from surrokit.core.inference.estimate import Estimate, inference_of, make_estimate, subset
from surrokit.core.inference.influence import Sampling, Statistic, average, stack
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Finding, Findings, Inference
from surrokit.core.inference.robust import WHOLE_LINE, ConfidenceSet, RobustSet
from surrokit.core.matrices import count_clusters
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Mask
from surrokit.remote import link
from surrokit.remote.designs import ArmMean, Arms, NamedTerms, Term, average_terms, join_terms
from surrokit.remote.outcome import Outcome
from surrokit.remote.representation import Repeat
from surrokit.remote.stand_in import StandIn, spread_rows
from surrokit.remote.study import LEAST_SURVEYED, Study

# The arms' means, by part of the study and then by period.
Means: TypeAlias = Sequence[Sequence[Arms]]

# The caution for each kind of divisor that may be zero.
_ZERO_DIVISOR = {"relevance": "no-signal", "take_up": "weak-instrument"}
# Where the response is under this share of its mean, units get over ten times their usual weight.
_FADED = 0.1
# M(x) is held constant if it dips under this share of its mean, unless it varies at this level.
_DIPS, _VARIES = 0.5, 0.001


class Comparison:
    """The arms' means among the experimental `rows`: in the whole study, each stratum and each
    subgroup. It never sees the signal."""

    def __init__(self, study: Study, rows: Mask | bool = True, draws: Floats | None = None) -> None:
        self.study = study
        self._parts: list[tuple[str, int | None, Mask]] = [("", None, study.experimental)]
        if study.roles.strata:
            self._parts += [(n, i, study.stratum == i) for i, n in enumerate(study.stratum_names)]
        self._parts += [
            (n, None, x) for n, x in study.subgroups.items() if n not in study.stratum_names
        ]
        baseline = study.levels[:, :0] if study.baseline is None else study.baseline
        how = study.stratum, study.levels, baseline, study.sampling(draws=draws)
        self.arms: list[list[ArmMean]] = []
        for name, _, part in self._parts:
            own = [arm & rows & part for arm in study.arms]
            self.arms.append([ArmMean(arm, study.population & part, *how) for arm in own])
            for arm, mean in (
                zip(own, self.arms[-1], strict=True) if name in study.subgroups else ()
            ):
                mean.is_known &= count_clusters(study.cluster[arm]) >= LEAST_SURVEYED
        if not all(mean.is_known for mean in self.arms[0]):
            raise _too_few_error("units in some arm")

    def means(self, values: Sequence[Floats]) -> Means:
        """The arms' means of each period's `values`."""
        return [[[mean.of(y) for mean in arms] for y in values] for arms in self.arms]

    def remote_means(self, stand_ins: Sequence[StandIn]) -> Means:
        """Their means of each period's stand-in, with the labelled units' influence."""
        means = [
            [[mean.of(y.values, y.products) for mean in arms] for y in stand_ins]
            for arms in self.arms
        ]
        weights = np.nan_to_num([mean.weights for arms in self.arms for mean in arms]).T
        for period, one in enumerate(stand_ins):
            rows = np.dstack([one.influence(weights, q) for q in range(one.values.shape[1])])
            for i, mean in enumerate(mean for part in means for mean in part[period]):
                np.add(mean.rows, rows[:, i], out=mean.rows)
        return means

    def terms(self, values: Sequence[Floats]) -> NamedTerms:
        """The design, taking each period's `values` for the outcome."""
        return self.combine(self.means(values))

    def combine(self, means: Means) -> NamedTerms:
        """The design's terms in the whole study, and then its effects in each part."""
        study, roles, parts = self.study, self.study.roles, []
        take_up = self.means([] if study.take_up is None else [study.take_up[:, None]])
        for (where, stratum, _), outcomes, taken in zip(self._parts, means, take_up, strict=True):
            for kind, statistic, d, period in roles.design.quantities([*outcomes, *taken]):
                if where and kind not in (roles.estimand, "take_up"):
                    continue
                if study.blocks is not None:
                    rows = study.blocks.correct_influence(statistic.rows, len(self.arms[0]))
                    statistic = Statistic(statistic.values, rows)
                labels = roles.arms[d] if d and roles.arms[2:] else "", roles.period_label(period)
                names = [""] if kind == "take_up" else study.outcomes[0].quantities
                terms = [Term(kind, (name, *labels, where), stratum) for name in names]
                parts.append(NamedTerms(terms, statistic))
        return join_terms(parts)


@dataclass(frozen=True, eq=False)
class Fit:
    """Each repeat's terms, and their `divisors`: relevance, and an instrument's take-up."""

    study: Study
    repeats: list[Repeat]
    estimates: list[NamedTerms]
    divisors: list[NamedTerms]
    least_response: float = 1.0  # of the signal to the outcome, as a share of its mean response

    @classmethod
    def run(cls, study: Study, repeats: list[Repeat], draws: Floats | None = None) -> "Fit":
        estimates, divisors, responses = [], [], [1.0]
        comparison = Comparison(study, draws=draws)
        for repeat in repeats:
            stand_ins = _stand_ins(study, repeat, draws)
            estimates.append(terms := comparison.combine(comparison.remote_means(stand_ins)))
            take_up = terms.only(lambda t: t.kind == "take_up")
            divisors.append(join_terms([*_relevance(study, stand_ins), take_up]))
            responses += [r for one in stand_ins for r in _least_responses(study, one)]
        return cls(study, repeats, estimates, divisors, min(responses))

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.study)

    @cached_property
    def stand_ins(self) -> list[StandIn]:
        """Each period's, in the first repeat."""
        return _stand_ins(self.study, self.repeats[0])

    @property
    def predicted(self) -> list[Floats]:
        """Each period's predicted outcome, averaged over the repeats."""
        return list(
            np.mean([[h.predicted for h in one.representations] for one in self.repeats], 0)
        )

    def rerun(self, values: list[list[Floats]], study: Study | None = None) -> "Fit":
        """Fit again in the same folds, with another H for each repeat and period."""
        repeats = []
        for repeat, new in zip(self.repeats, values, strict=True):
            pairs = zip(repeat.representations, new, strict=True)
            repeats.append(Repeat(repeat.fold, [replace(old, values=h) for old, h in pairs]))
        return Fit.run(study or self.study, repeats)

    @property
    def folds(self) -> int:
        return int(self.repeats[0].fold.max()) + 1

    @property
    def terms(self) -> list[Term]:
        return self.estimates[0].terms

    @property
    def effects(self) -> list[int]:
        """The positions of the headline terms: the effects in the whole study."""
        headline = self.study.roles.estimand, ""
        return [i for i, term in enumerate(self.terms) if (term.kind, term.labels[-1]) == headline]

    @property
    def is_level(self) -> Mask:
        """For each term, whether it is an arm's mean."""
        return np.array([term.kind.startswith("mean_") for term in self.terms])

    def record(self, statistic: Statistic) -> Inference:
        """The record of some terms, with NaN for those that have no value."""
        return self.study.record(_known(statistic))

    def move(self, values: Sequence[Floats]) -> Statistic:
        """How far the terms would move if each period's outcome rose by these `values`."""
        both = values, [0 * one for one in values]
        raised, nil = (self.comparison.terms(x).statistic for x in both)
        return _known(raised) - _known(nil)

    @cached_property
    def mean(self) -> NamedTerms:
        """The terms, averaged over the repeats."""
        return average_terms(self.estimates)

    @cached_property
    def estimate(self) -> Estimate:
        roles, findings = self.study.roles, [*check_divisors(self), *check_basis(self)]
        findings += self._robust_sets()
        outcome = listing(roles.outcomes[-1])
        against = f" (against {roles.arms[0]!r})" if roles.arms else ""
        title = (
            f"{roles.design.title} of {roles.treatment!r}{against} on {outcome}, remotely sensed"
        )
        return summarise(self.study, self.mean, title, *findings)

    def _robust_sets(self) -> list[RobustSet]:
        """Fieller's sets, for the terms whose divisor is weak but not plainly zero."""
        weak, record = (
            [*compress(self.divisors[0].terms, self.weak)],
            self.record(self.mean.statistic),
        )
        sets = RobustSet.of(
            "weak-signal", "a weak first stage", record.values, record.std_errors**2
        )
        at = [
            i
            for i, t in enumerate(self.terms)
            if any(map(t.divides_by, weak)) and not self.is_unidentified(t)
        ]
        for i in at:
            pair = self._pair(i)
            one = RobustSet.of_ratio("", "", pair.values, pair.covariance())
            for part in ("centre", "variance", "slope", "curvature"):
                getattr(sets, part)[i] = getattr(one, part)[0]
        return [sets] if at else []

    @cached_property
    def biases(self) -> Floats:
        """Each term's likely bias from bins or a polynomial, where it is harmful."""
        study, statistic = self.study, self.estimates[0].statistic
        if study.outcomes[0].kind == "classes" or not np.isfinite(statistic.point).all():
            return np.zeros(len(self.terms))
        labelled = [(one.values, one.outcome) for one in self.stand_ins]
        moves = np.zeros((link.TILTS, len(self.terms)))
        means = self.comparison.means([one.values for one in self.stand_ins])
        for tilt, move in enumerate(moves):
            less_bias = [
                [link.correct_means(part[i], *of, tilt) for i, of in enumerate(labelled)]
                for part in means
            ]
            move += statistic.point - self.comparison.combine(less_bias).statistic.point
        worst = np.copysign(np.abs(moves).max(axis=0), moves[np.abs(moves).max(axis=1).argmax()])
        errors = study.dependence().std_errors(statistic.rows)
        return worst * (np.abs(worst) > HARMFUL_BIAS * errors)

    @cached_property
    def relevance(self) -> Estimate:
        """The divisors.

        Under cross-fitting each fold's H is learned from the others' labels. If the signal is
        useless, that makes the folds' slopes covary and doubles their sum's variance.
        """
        named = average_terms(self.divisors)
        doubled = np.array([self.folds > 1 and term.kind == "relevance" for term in named.terms])
        rows = named.statistic.rows * np.where(doubled, np.sqrt(2), 1)
        widened = NamedTerms(named.terms, Statistic(named.statistic.values, rows))
        title = "Relevance: how strongly the representation responds to the outcome"
        return summarise(self.study, widened, title)

    @property
    def first_stage_f(self) -> Floats:
        """Each divisor's F."""
        record = inference_of(self.relevance)
        return np.nan_to_num(record.values**2 / record.std_errors.clip(1e-100) ** 2)

    @property
    def weak(self) -> Mask:
        """For each divisor, whether it is too near zero for the ratio to be normal."""
        return self.first_stage_f <= threshold("weak-signal")

    def p_values_below(self, term: Term) -> dict[Term, float]:
        """The p-value of each divisor that this term divides by."""
        pairs = zip(self.divisors[0].terms, inference_of(self.relevance).p_values, strict=True)
        return {divisor: p for divisor, p in pairs if term.divides_by(divisor)}

    def is_unidentified(self, term: Term, kinds: Container[str] = _ZERO_DIVISOR) -> bool:
        """Whether the term divides by something of these kinds that may well be zero."""
        return any(d.kind in kinds and not p < SIZE for d, p in self.p_values_below(term).items())

    def _pair(self, position: int) -> Inference:
        """The term with its weakest divisor below the line. For a binary outcome the numerator,
        estimate times M, is exactly the contrast of H."""
        below, pairs = self.p_values_below(self.terms[position]), []
        for estimates, divisors in zip(self.estimates, self.divisors, strict=True):
            top = estimates.statistic[position]
            bottom = Statistic(np.ones((1, 1)), np.zeros_like(top.rows))
            if below:
                bottom = divisors.statistic[divisors.terms.index(max(below, key=below.__getitem__))]
            pairs.append(stack([top * bottom, bottom]))
        return self.study.record(average(pairs))

    def ratio(self, position: int) -> "Ratio":
        """That pair, with all that its confidence set needs."""
        pair, below = self._pair(position), self.p_values_below(self.terms[position])
        pair = pair.add([basis_allowance(np.r_[self.biases[position] * pair.values[1], 0])])
        degrees = float(inference_of(self.estimate).degrees[position])
        relevance = np.max([0, *(p for d, p in below.items() if d.kind == "relevance")])
        return Ratio(pair.values, pair.covariance(allowances=True), degrees, float(relevance))


@dataclass(frozen=True, eq=False)
class Ratio:
    """A numerator and a denominator, and the p-value of the least relevant signal behind them."""

    values: Floats
    vcov: Floats
    degrees: float
    relevance: float

    def confidence_set(
        self, level: float, term: str, allowances: Sequence[Allowance]
    ) -> ConfidenceSet:
        """Fieller's set, or the whole line unless the signal is relevant at this level.

        It makes room for the term's biases. That of the basis is in `vcov` already.
        """
        biases = [
            a
            for a in allowances
            if a.name not in ("coarse-basis", "unbounded", *_ZERO_DIVISOR.values())
        ]
        sets = RobustSet.of_ratio("weak-signal", "a weak first stage", self.values, self.vcov)
        record = Inference.of(sets.centre, sets.variance, self.degrees).add([sets, *biases])
        found = record.confidence_set(0, level, term)
        return found if self.relevance < 1 - level else replace(found, intervals=WHOLE_LINE)


def final_step(study: Study, repeats: list[Repeat]) -> Fit:
    """Fit the design. The estimate divides by M(x), so M is held constant if mere noise may be what
    takes it near zero."""
    fit = Fit.run(study, repeats)
    if fit.least_response < _DIPS and not _response_varies(fit):
        return Fit.run(replace(study, slopes=study.slopes[:, :1]), repeats)
    return fit


def _response_varies(fit: Fit) -> bool:
    """Whether some link's slopes on the covariates times B are significant."""
    study, p_values = fit.study, []
    for one in fit.stand_ins:
        count = len(one.implied.T) * (study.slopes.shape[1] - 1)
        for (code, _), found in one.links.items():
            slopes = stack([found.regression.coefficient(j) for j in range(-count, 0)])
            at = np.flatnonzero(one.outcome.labelled & (study.link_cell == code))
            rows = spread_rows(slopes.rows, at, len(study.arm))
            p_values += study.record(Statistic(slopes.values, rows)).p_values.tolist()
    return any_nonzero(p_values) < _VARIES


def find_stand_in(
    study: Study, outcome: Outcome, h: Floats, sampling: Sampling | None = None
) -> StandIn:
    """The outcome as this H implies it, through a link for each of the study's cells."""
    cell, weighted = study.link_cell, outcome.weigh(sampling or study.sampling())
    controls, slopes = study.levels[:, 1 : study.link_terms], study.slopes.copy()
    slopes[:, 1:] -= slopes[study.population, 1:].mean(axis=0)
    usable = replace(outcome, labelled=outcome.labelled & (cell >= 0))
    return StandIn(h, usable, weighted, cell.clip(0), controls, slopes=slopes)


def _stand_ins(study: Study, repeat: Repeat, draws: Floats | None = None) -> list[StandIn]:
    sampling, periods = (
        study.sampling(repeat.fold, draws),
        zip(study.outcomes, repeat.representations, strict=True),
    )
    found = [find_stand_in(study, outcome, h.values, sampling) for outcome, h in periods]
    if not all(one.is_determined for period in found for one in period.links.values()):
        raise _too_few_error("labelled units")
    return found


def _relevance(study: Study, stand_ins: list[StandIn]) -> Iterator[NamedTerms]:
    """The strength of each link, in every period."""
    roles = study.roles
    arms = roles.arms if roles.arms[2:] else ("control", "treated")
    links = [f"arm={name}" for name in arms] if roles.direct_effects else [""]
    for period, one in enumerate(stand_ins):
        cells, when = product(enumerate(study.stratum_names), links), roles.period_label(period)
        terms = [Term("relevance", (when, arm, name), code) for (code, name), arm in cells]
        yield NamedTerms(terms, one.strengths())


def _least_responses(study: Study, stand_in: StandIn) -> Iterator[float]:
    """Each link's least det M(x) in the experiment, as a share of its mean."""
    for (code, _), one in stand_in.links.items() if study.slopes.shape[1] > 1 else ():
        sizes = np.linalg.det(one.response[study.experimental[study.link_cell.clip(0) == code]])
        yield float((sizes / sizes.mean()).min()) if sizes.mean() else 1.0


def _too_few_error(who: str) -> DataError:
    return DataError(
        f"There are too few {who}, or too little variation among them, to fit the covariates. Use "
        "fewer covariates or classes, and pass discrete covariates as strata."
    )


def summarise(
    study: Study,
    named: NamedTerms,
    title: str,
    *found: Finding,
    survey: bool = False,
    means: int = 1,
) -> Estimate:
    """The terms as an estimate, with what checks have `found`."""
    record = study.record(_known(named.statistic), survey, means).add(found)
    return make_estimate((term.name for term in named.terms), record, title, study.describe())


def _known(statistic: Statistic) -> Statistic:
    lost = ~np.isfinite(statistic.point)
    return Statistic(*(np.where(lost, np.nan, x) for x in (statistic.values, statistic.rows)))


def first_stage(fit: Fit) -> Diagnostic:
    """Test that the signal responds to the outcome. If it is weak, the conclusion is a caution."""
    of_signal = np.flatnonzero([term.kind == "relevance" for term in fit.divisors[0].terms])
    slopes, outcome = subset(fit.relevance, of_signal), fit.study.outcomes[0]
    table, weak, many = slopes.tidy(), fit.weak[of_signal].any(), outcome.basis.shape[1] > 1
    p_value, worst = float(table["p_value"].max()), table["p_value"].idxmax()
    where = "" if worst == "relevance" else f", as the row {worst} of the result's relevance shows"
    subject = "predict every power of the outcome" if many else "predict the outcome"
    if len(outcome.group_names) > 2:
        subject = f"tell apart {listing(outcome.group_names)}"
    f = f_text(((table["estimate"] / table["std_error"]) ** 2).fillna(0).min())
    bar = f"{'under' if weak else 'above'} the usual bar of {threshold('weak-signal')}"
    evidence = f"first-stage F = {f}, {bar}; {p_text(p_value)}"
    words: dict[str, Any] = {"evidence": evidence, "where": where, "subject": subject}
    conclusion = f"The signal is strong enough to {subject} ({evidence})."
    if weak and fit.study.roles.surveyed:
        conclusion = caution("weak-signal", "pooled", **words)
    elif not p_value < SIZE:
        conclusion = caution("no-signal", "many" if many else "one", **words)
    elif weak:
        conclusion = caution("weak-signal", "alone", **words)
    return diagnostic(slopes, p_value, conclusion)


def check_relevance(fit: Fit, test: Diagnostic) -> Iterator[Caution]:
    """Check for a signal that is weak or faded, and for a weak instrument."""
    if isinstance(test.conclusion, Caution):
        yield test.conclusion
    divisors = compress(fit.divisors[0].terms, fit.weak)
    width = fit.study.outcomes[0].basis.shape[1]
    if names := [term.name for term in divisors if term.kind == "take_up"]:
        yield caution("weak-instrument", terms=listing(names), bar=threshold("weak-signal"))
    if fit.least_response < _FADED**width and test.p_value < SIZE:
        yield caution("weak-signal", "faded")


def check_direction(fit: Fit, given: Floats, are_predictions: bool) -> Findings:
    """Check for predictions that fall as the outcome rises. The signal as it was `given` is a
    prediction too if it hardly strays from the outcome's mean.

    A fold's model is trained on the other folds, so its level goes against that fold's own
    outcomes. Pooled over folds, that makes even a useless prediction look reversed.
    """
    if given.shape[1] > 1 or fit.is_unidentified(fit.terms[0], ["relevance"]):
        return
    outcome = fit.study.outcomes[0]
    y, p = outcome.observed[outcome.labelled, 0], given[outcome.labelled, 0]
    if p @ (y - y.mean()) < 0 and (are_predictions or np.abs(p - y.mean()).max() < y.std() / 2):
        yield caution("no-signal", "reversed")
        divided = [term.kind != "take_up" for term in fit.terms]
        yield Allowance.without_bound(
            "reversed-predictions", "predictions that run the wrong way", divided
        )


def check_divisors(fit: Fit) -> Findings:
    """Check for terms that divide by what may be zero, and leave those without a bound."""
    for kind, code in _ZERO_DIVISOR.items():
        yield weak_allowance([fit.is_unidentified(term, [kind]) for term in fit.terms], code)


def check_basis(fit: Fit, share: Floats | float = 1.0) -> Findings:
    """Check the bins or the polynomial, for an estimate in which the fit has this `share`."""
    biases = share * fit.biases
    yield basis_allowance(biases)
    worst = max(fit.effects, key=lambda i: abs(biases[i]))
    if biases[worst]:
        kind = fit.study.outcomes[0].kind
        variant = "weak_bins" if kind == "bins" and fit.weak.any() else kind
        yield caution("coarse-basis", variant, term=fit.terms[worst].name, bias=biases[worst])


def weak_allowance(terms: Sequence[bool], name: str = "no-signal") -> Allowance:
    return Allowance.without_bound(name, "a first stage that may be zero", terms)


def basis_allowance(biases: Floats) -> Allowance:
    return Allowance.of("coarse-basis", "the likely bias of the bins or the polynomial", biases)


def common_practice(fit: Fit) -> Estimate:
    """The design on the predicted outcome."""
    title = "Common practice: the predicted outcome, taken as if it were measured"
    return summarise(
        fit.study, fit.comparison.terms(fit.predicted), title, caution("common-practice")
    )


def by_degree(fit: Fit) -> Estimate:
    """The effect at each degree. The polynomials are orthogonal, so a lower degree just uses the
    first columns of B and H."""
    study = fit.study
    if study.outcomes[0].kind != "sieve":
        raise DataError(
            "by_degree() compares polynomials of different degrees, and this fit has none. Fit "
            "with degree= first."
        )
    parts, weak, biases = [], [], []
    for degree in range(1, study.outcomes[0].basis.shape[1] + 1):
        outcomes = [replace(one, basis=one.basis[:, :degree]) for one in study.outcomes]
        values = [[h.values[:, :degree] for h in one.representations] for one in fit.repeats]
        lower = fit.rerun(values, replace(study, outcomes=outcomes))
        for i in lower.effects:
            term = replace(lower.terms[i], labels=(*lower.terms[i].labels, f"degree={degree}"))
            parts.append(NamedTerms([term], lower.mean.statistic[i]))
            biases.append(lower.biases[i])
            weak.append(lower.is_unidentified(lower.terms[i]))
    title = "The effect by the polynomial's degree: a higher degree has less bias and more noise"
    title += " (the remote estimate alone)" * bool(study.roles.surveyed)
    findings = weak_allowance(weak), basis_allowance(np.array(biases))
    return summarise(study, join_terms(parts), title, *findings)
