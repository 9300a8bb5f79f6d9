"""Step 3 of Algorithm 1, where measuring meets the design.

Each arm's mean comes from H through the link, in every stratum and period. The design combines the
means into terms, and a `Fit` holds those of every repeat.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from surrokit.core.inference.diagnostic import SIZE
from surrokit.core.inference.estimate import Estimate, inference_of, make_estimate
from surrokit.core.inference.influence import Statistic, average, stack
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Finding, Findings, Inference
from surrokit.core.inference.regression import FoldRegression, Sampling
from surrokit.core.inference.robust import WHOLE_LINE, ConfidenceSet, RobustSet
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Mask
from surrokit.remote import link, paper_equations as paper
from surrokit.remote.designs import Arms, NamedTerms, Term, average_terms, join_terms
from surrokit.remote.representation import Repeat
from surrokit.remote.study import Study

# The arms' means, by stratum and then by period.
Means: TypeAlias = list[list[Arms]]

# The caution for each kind of divisor that may be zero.
_ZERO_DIVISOR = {"relevance": "no-signal", "take_up": "weak-instrument"}


@dataclass(frozen=True, eq=False)
class Fit:
    """The terms of each repeat, and the `divisors` that they are ratios of: relevance, and an
    instrument's take-up."""

    study: Study
    repeats: list[Repeat]
    estimates: list[NamedTerms]
    divisors: list[NamedTerms]
    least_response: float = 1.0  # of the signal to the outcome, as a share of its mean response

    @classmethod
    def run(cls, study: Study, repeats: list[Repeat], draws: Floats | None = None) -> "Fit":
        estimates, divisors, responses = [], [], []
        for repeat in repeats:
            sampling = study.sampling(repeat.fold, draws)
            means, relevance, response = _remote_means(study, repeat, sampling)
            estimates.append(terms := _combine(study, means, study.experimental, sampling))
            divisors.append(join_terms([*relevance, terms.only(lambda t: t.kind == "take_up")]))
            responses.append(response)
        return cls(study, repeats, estimates, divisors, min(responses))

    def rerun(self, change: Callable[[Repeat, int], Floats], study: Study | None = None) -> "Fit":
        """Fit again in the same folds, with the H that `change` gives for a repeat and period."""
        repeats = []
        for one in self.repeats:
            hs = [replace(h, values=change(one, i)) for i, h in enumerate(one.representations)]
            repeats.append(Repeat(one.fold, hs))
        return Fit.run(study or self.study, repeats)

    @property
    def folds(self) -> int:
        return int(self.repeats[0].fold.max()) + 1

    @property
    def terms(self) -> list[Term]:
        return self.estimates[0].terms

    @property
    def effects(self) -> list[int]:
        """The positions of the headline terms: the effects, over all strata."""
        headline = self.study.roles.estimand, None
        return [i for i, term in enumerate(self.terms) if (term.kind, term.stratum) == headline]

    @cached_property
    def mean(self) -> NamedTerms:
        """The terms, averaged over the repeats."""
        return average_terms(self.estimates)

    @cached_property
    def estimate(self) -> Estimate:
        roles, findings = self.study.roles, [*check_divisors(self), *check_basis(self)]
        outcome = listing(roles.outcomes[-1])
        title = f"{roles.design.title} of {roles.treatment!r} on {outcome}, remotely sensed"
        return summarise(self.study, self.mean, self.folds, title, findings)

    @cached_property
    def biases(self) -> Floats:
        """Each term's likely bias from bins or a polynomial, where it is harmful."""
        study, repeat, statistic = self.study, self.repeats[0], self.estimates[0].statistic
        if study.outcomes[0].kind == "classes" or not np.isfinite(statistic.point).all():
            return np.zeros(len(self.terms))
        periods = zip(repeat.representations, study.outcomes, strict=True)
        labelled = [link.Approximation.of(h.values, one, repeat.fold) for h, one in periods]
        sampling, moves = study.sampling(repeat.fold), np.zeros((link.TILTS, len(self.terms)))
        means = _remote_means(study, repeat, sampling)[0]
        for tilt, move in enumerate(moves):
            less_bias = [
                [[of.correct(mean, tilt) for mean in stratum[i]] for i, of in enumerate(labelled)]
                for stratum in means
            ]
            other = _combine(study, less_bias, study.experimental, sampling)
            move += statistic.point - other.statistic.point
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
        return summarise(self.study, widened, self.folds, title)

    @property
    def weak(self) -> Mask:
        """For each divisor, whether it is too near zero for the ratio to be normal."""
        record = inference_of(self.relevance)
        return ~(record.values**2 > threshold("weak-signal") * record.std_errors**2)

    def p_values_below(self, term: Term) -> dict[Term, float]:
        """The p-value of each divisor that this term divides by."""
        pairs = zip(self.divisors[0].terms, inference_of(self.relevance).p_values, strict=True)
        return {divisor: p for divisor, p in pairs if term.divides_by(divisor)}

    def is_unidentified(self, term: Term, kinds: Container[str] = _ZERO_DIVISOR) -> bool:
        """Whether the term divides by something of these kinds that may well be zero."""
        return any(d.kind in kinds and not p < SIZE for d, p in self.p_values_below(term).items())

    def ratio(self, position: int) -> "Ratio":
        """The term with its weakest divisor below the line. For a binary outcome the numerator,
        estimate times M, is exactly the contrast of H."""
        below, pairs = self.p_values_below(self.terms[position]), []
        for estimates, divisors in zip(self.estimates, self.divisors, strict=True):
            top = estimates.statistic[position]
            bottom = Statistic(np.ones((1, 1)), np.zeros_like(top.rows))
            if below:
                bottom = divisors.statistic[divisors.terms.index(max(below, key=below.__getitem__))]
            pairs.append(stack([top * bottom, bottom]))
        pair = Inference.from_rows(average(pairs), self.study.dependence())
        pair = pair.add([basis_allowance(np.r_[self.biases[position] * pair.values[1], 0])])
        degrees = inference_of(self.estimate).degrees[position]
        relevance = np.max([0, *(p for d, p in below.items() if d.kind == "relevance")])
        return Ratio(
            pair.values, pair.covariance(allowances=True), float(degrees), float(relevance)
        )


@dataclass(frozen=True, eq=False)
class Ratio:
    """A numerator and a denominator, and the p-value of the least relevant signal behind them."""

    values: Floats
    vcov: Floats
    degrees: float
    relevance: float

    def confidence_set(self, level: float, term: str) -> ConfidenceSet:
        """Fieller's set, or the whole line unless the signal is relevant at this level."""
        sets = RobustSet.of_ratio("weak-signal", "a weak first stage", self.values, self.vcov)
        record = Inference.of(sets.centre, sets.variance, self.degrees).add([sets])
        found = record.confidence_set(0, level, term)
        return found if self.relevance < 1 - level else replace(found, intervals=WHOLE_LINE)


def final_step(study: Study, repeats: list[Repeat]) -> Fit:
    """Fit the design, with the link's shorter series in the covariates if the arms' cannot be
    fitted."""
    try:
        return Fit.run(study, repeats)
    except DataError:
        if study.link_terms in (None, study.levels.shape[1]):
            raise
        # With rare values of the covariates, some fold's arm may not span the longer series.
        return Fit.run(replace(study, levels=study.levels[:, : study.link_terms]), repeats)


def summarise(
    study: Study,
    named: NamedTerms,
    folds: int,
    title: str,
    findings: Iterable[Finding] = (),
    of_survey: bool = False,
) -> Estimate:
    """The terms as an estimate, with the study's dependence and what checks have found."""
    lost = ~np.isfinite(named.statistic.point)
    values, rows = (
        np.where(lost, np.nan, x) for x in (named.statistic.values, named.statistic.rows)
    )
    record = Inference.from_rows(Statistic(values, rows), study.dependence(folds, of_survey))
    names = (term.name for term in named.terms)
    return make_estimate(names, record.add(findings), title, study.describe())


def check_divisors(fit: Fit) -> Findings:
    """Check for terms that divide by what may be zero, and leave those without a bound."""
    for kind, code in _ZERO_DIVISOR.items():
        yield weak_allowance([fit.is_unidentified(term, [kind]) for term in fit.terms], code)


def check_basis(fit: Fit, share: float = 1.0) -> Findings:
    """Check the bins or the polynomial, for an estimate in which the fit has this `share`."""
    biases = share * fit.biases
    yield basis_allowance(biases)
    worst = max(fit.effects, key=lambda i: abs(biases[i]))
    if biases[worst]:
        kind = fit.study.outcomes[0].kind
        variant = "weak_bins" if kind == "bins" and fit.weak.any() else kind
        yield caution("coarse-basis", variant, term=fit.terms[worst].name, bias=biases[worst])


def weak_allowance(terms: Sequence[bool], name: str = "no-signal") -> Allowance:
    reason = "any value, since the estimate divides by a first stage that may be zero"
    return Allowance.without_bound(name, reason, terms)


def basis_allowance(biases: Floats) -> Allowance:
    return Allowance.of("coarse-basis", "the likely bias of the bins or the polynomial", biases)


def plain_terms(
    study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling
) -> NamedTerms:
    """The design on the experimental `rows`, taking each period's `values` for the outcome."""
    return _combine(study, _plain_means(study, values, rows, sampling), rows, sampling)


def _plain_means(study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling) -> Means:
    def arms(of: Floats, stratum: Mask, population: paper.Population) -> Arms:
        control, treated = _arm_regressions(study, of, rows & stratum, sampling)
        return paper.plain_arm_mean(0, control, population), paper.plain_arm_mean(
            1, treated, population
        )

    return [[arms(of, *stratum) for of in values] for stratum in _populations(study, sampling)]


def _remote_means(
    study: Study, repeat: Repeat, sampling: Sampling
) -> tuple[Means, list[NamedTerms], float]:
    """The arms' means; the relevance of each link behind them; and the links' least response."""
    means: Means = [[] for _ in study.stratum_names]
    relevance, responses = [], []
    series = study.levels[:, : study.link_terms], study.slopes
    samples: dict[str, Any] = {"": True}
    if study.roles.direct_effects:
        samples = {"arm=control": study.arm == 0, "arm=treated": study.arm == 1}
    for code, (stratum, population) in enumerate(_populations(study, sampling)):
        shares = _fold_shares(study, study.experimental & stratum, sampling)
        for period, outcome in enumerate(study.outcomes):
            h, links = repeat.representations[period].values, []
            sets = [outcome.labelled & stratum & sample for sample in samples.values()]
            for d in range(max(len(sets), len(shares))):  # one link, unless the arms need their own
                rows, share = sets[d % len(sets)], shares[d % len(shares)]
                links.append(link.fit_link(h, outcome, rows, *series, population, sampling, share))
            for arm, rows, one in zip(samples, sets, links, strict=False):
                labels = study.roles.period_label(period), arm, study.stratum_names[code]
                response = paper.strength(one, h[rows], outcome.basis[rows])
                relevance.append(NamedTerms([Term("relevance", labels, code)], response))
                responses.append(paper.least_response(one))
            of_h = _arm_regressions(study, h, study.experimental & stratum, sampling)
            of_basis = paper.arm_mean(0, of_h[0], links[0]), paper.arm_mean(1, of_h[1], links[-1])
            means[code].append([link.outcome_mean(mean, outcome, sampling) for mean in of_basis])
    return means, relevance, min(responses)


def _populations(study: Study, sampling: Sampling) -> Iterator[tuple[Mask, paper.Population]]:
    """Each stratum's rows, and the units in it that the effect is averaged over."""
    for code in range(len(study.stratum_names)):
        rows = study.stratum == code
        yield (
            rows,
            paper.Population.of(study.population & rows, study.levels, study.slopes, sampling),
        )


def _arm_regressions(
    study: Study, values: Floats, rows: Mask, sampling: Sampling
) -> tuple[FoldRegression, FoldRegression]:
    """E(values | D, x) for each arm. They differ only if the arms' shares of the folds do."""
    regressions = [
        paper.experimental_means(values, study.arm, rows, study.levels, sampling, shares)
        for shares in _fold_shares(study, rows, sampling)
    ]
    link.refuse_singular(regressions[0], "experimental units")
    return regressions[0], regressions[-1]


def _fold_shares(study: Study, rows: Mask, sampling: Sampling) -> list[Floats | None]:
    """One entry if the folds count equally, or else each arm's shares of the folds.

    Unequal clusters make unequal folds. Counting those equally would weigh a unit by its
    fold, and miss the average effect wherever effects vary with a cluster's size. An arm's shares
    weigh its link too, so that each fold's own level of H still cancels.
    """
    arms = [rows & (study.arm == value) for value in (0, 1)]
    if not sampling.fold.any() or not study.has_unequal_clusters:
        return [None]
    return [
        np.bincount(sampling.fold[arm], sampling.of(arm)) / sampling.of(arm).sum() for arm in arms
    ]


def _combine(study: Study, means: Means, rows: Mask, sampling: Sampling) -> NamedTerms:
    """The design's terms over all strata, and then its effects in each."""
    if study.take_up is not None:
        take_up = _plain_means(study, [study.take_up[:, None]], rows, sampling)
        means = [outcomes + taken for outcomes, taken in zip(means, take_up, strict=True)]
    if not study.roles.strata:
        return _name_terms(study, means[0], None)
    codes, ones = range(len(means)), np.ones((len(rows), 1))
    members = (study.stratum[:, None] == np.array(codes)).astype(float)
    shares = FoldRegression(ones, members, study.population, sampling.unfolded()).coefficient(0)

    def overall(position: int, arm: int) -> Statistic:
        first, *rest = (shares[code] * means[code][position][arm] for code in codes)
        return sum(rest, first)

    pooled = [(overall(i, 0), overall(i, 1)) for i in range(len(means[0]))]
    kept = (study.roles.estimand, "take_up")
    each = [_name_terms(study, means[code], code).only(lambda t: t.kind in kept) for code in codes]
    return join_terms([_name_terms(study, pooled, None), *each])


def _name_terms(study: Study, arms: list[Arms], stratum: int | None) -> NamedTerms:
    where = "" if stratum is None else study.stratum_names[stratum]
    parts = []
    for kind, statistic, period in study.roles.design.quantities(arms):
        if study.blocks is not None:
            statistic = Statistic(statistic.values, study.blocks.correct_influence(statistic.rows))
        names = [""] if kind == "take_up" else study.outcomes[0].quantities
        when = study.roles.period_label(period)
        terms = [Term(kind, (name, when, where), stratum) for name in names]
        parts.append(NamedTerms(terms, statistic))
    return join_terms(parts)


def common_practice(fit: Fit) -> Estimate:
    """The design on the predicted outcome."""
    study, parts = fit.study, []
    for repeat in fit.repeats:
        predicted = [h.predicted for h in repeat.representations]
        parts.append(plain_terms(study, predicted, study.experimental, study.sampling(repeat.fold)))
    title = "Common practice: the predicted outcome, taken as if it were measured"
    return summarise(study, average_terms(parts), fit.folds, title, [caution("common-practice")])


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
        lower = _truncate(fit, degree)
        term, effect = lower.terms[0], lower.mean.statistic[0]
        parts.append(NamedTerms([replace(term, labels=(f"degree={degree}",))], effect))
        biases.append(lower.biases[0])
        weak.append(lower.is_unidentified(term))
    title = "The effect by the polynomial's degree: a higher degree has less bias and more noise"
    title += " (the remote estimate alone)" * bool(study.roles.surveyed)
    findings = weak_allowance(weak), basis_allowance(np.array(biases))
    return summarise(study, join_terms(parts), fit.folds, title, findings)


def _truncate(fit: Fit, degree: int) -> Fit:
    outcomes = [replace(one, basis=one.basis[:, :degree]) for one in fit.study.outcomes]
    study = replace(fit.study, outcomes=outcomes)
    return fit.rerun(lambda repeat, i: repeat.representations[i].values[:, :degree], study)
