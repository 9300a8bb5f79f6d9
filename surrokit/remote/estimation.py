"""Step 3 of Algorithm 1, where measuring meets the design.

Each arm's mean comes from H through the link, in every stratum and period. The design combines the
means into terms, and a `Fit` holds those of every repeat.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from surrokit.core.groups import count_clusters
from surrokit.core.inference.confidence_set import ConfidenceSet
from surrokit.core.inference.diagnostic import SIZE
from surrokit.core.inference.estimate import (
    HARMFUL_BIAS,
    Estimate,
    allowing_for,
    critical_value,
    new_estimate,
)
from surrokit.core.inference.influence import Statistic, average, covariance, stack, welch_degrees
from surrokit.core.inference.quadratics import WHOLE_LINE, ratio_set
from surrokit.core.inference.regression import FoldRegression, Sampling
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.notes import Note, Notes
from surrokit.core.types import Floats, Mask
from surrokit.remote.designs import Arms, NamedTerms, Term, average_terms, join_terms
from surrokit.remote.link import (
    TILTS,
    approximation_bias,
    fit_link,
    outcome_mean,
    refuse_singular,
    stand_in,
)
from surrokit.remote.paper_equations import (
    Population,
    arm_mean,
    experimental_means,
    least_response,
    plain_arm_mean,
    strength,
)
from surrokit.remote.representation import Repeat
from surrokit.remote.study import Study

# The arms' means, by stratum and then by period.
Means: TypeAlias = list[list[Arms]]

# The usual bar for a strong instrument: a first-stage F statistic of 10.
_STRONG = np.sqrt(10)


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
        for repeat in self.repeats:
            periods = enumerate(repeat.representations)
            repeats.append(
                Repeat(repeat.fold, [replace(h, values=change(repeat, i)) for i, h in periods])
            )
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

    @property
    def title(self) -> str:
        roles = self.study.roles
        outcome = listing(roles.outcomes[-1])
        return f"{roles.design.title} of {roles.treatment!r} on {outcome}, remotely sensed"

    def estimate(self) -> Estimate:
        named, title = self.mean, self.title
        unbounded = np.array([self.is_unidentified(term) for term in named.terms])
        return allowing_for(summarise(self.study, named, self.folds, title, unbounded), self.biases)

    @cached_property
    def biases(self) -> Floats:
        """Each term's likely bias from bins or a polynomial, where it is harmful; as one row."""
        study, repeat, statistic = self.study, self.repeats[0], self.estimates[0].statistic
        if study.outcomes[0].kind == "classes" or not np.isfinite(statistic.point).all():
            return np.zeros((1, len(self.terms)))
        labelled = []
        for h, outcome in zip(repeat.representations, study.outcomes, strict=True):
            rows = outcome.labelled
            implied = stand_in(
                h.values[rows], outcome.basis[rows], outcome.loadings(), repeat.fold[rows]
            )
            labelled.append((implied, outcome.observed[rows]))

        def correct(arms: Arms, period: int, tilt: int) -> Arms:
            control, treated = (
                m.shifted(-approximation_bias(m.point, *labelled[period], tilt)) for m in arms
            )
            return control, treated

        sampling, moves = study.sampling(repeat.fold), np.zeros((TILTS, len(self.terms)))
        means = _remote_means(study, repeat, sampling)[0]
        for tilt in range(TILTS):
            other = [[correct(arms, i, tilt) for i, arms in enumerate(one)] for one in means]
            moves[tilt] = (
                statistic.point
                - _combine(study, other, study.experimental, sampling).statistic.point
            )
        worst = np.copysign(np.abs(moves).max(axis=0), moves[np.abs(moves).max(axis=1).argmax()])
        errors = np.sqrt(covariance(statistic.rows, study.cluster).diagonal())
        return (worst * (np.abs(worst) > HARMFUL_BIAS * errors))[None]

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

    @cached_property
    def weak(self) -> Mask:
        """For each divisor, whether it is too near zero for the ratio to be normal."""
        table = self.relevance.tidy()
        return ~(table["estimate"].abs() > _STRONG * table["std_error"]).to_numpy()

    @cached_property
    def divisor_p_values(self) -> dict[Term, float]:
        return dict(zip(self.divisors[0].terms, self.relevance.tidy()["p_value"], strict=True))

    def is_unidentified(self, term: Term) -> bool:
        """Whether the term divides by something that may well be zero."""
        return any(term.divides_by(d) and not p < SIZE for d, p in self.divisor_p_values.items())

    def ratio(self, position: int) -> "Ratio":
        """The term with its weakest divisor below the line. For a binary outcome the numerator,
        estimate times M, is exactly the contrast of H."""
        term, p_values = self.terms[position], self.divisor_p_values
        below = [divisor for divisor in p_values if term.divides_by(divisor)]
        pairs = []
        for estimates, divisors in zip(self.estimates, self.divisors, strict=True):
            top = estimates.statistic[position]
            bottom = Statistic(np.ones((1, 1)), np.zeros_like(top.rows))
            if below:
                bottom = divisors.statistic[
                    divisors.terms.index(max(below, key=p_values.__getitem__))
                ]
            pairs.append(stack([top * bottom, bottom]))
        pair, rows = average(pairs), self.mean.statistic.rows[:, [position]]
        relevance = np.max([0, *(p_values[d] for d in below if d.kind == "relevance")])
        freedom = degrees(self.study, rows, self.folds)[0]
        vcov = covariance(pair.rows, self.study.cluster)
        vcov[0, 0] += (self.biases[0, position] * pair.point[1]) ** 2
        return Ratio(pair.point, vcov, float(freedom), float(relevance))


@dataclass(frozen=True, eq=False)
class Ratio:
    """A numerator and a denominator, and the p-value of the least relevant signal behind them."""

    values: Floats
    vcov: Floats
    degrees: float
    relevance: float

    def confidence_set(self, level: float) -> ConfidenceSet:
        critical = critical_value(level, self.degrees)
        if not self.relevance < 1 - level or not np.isfinite(self.values).all():
            return ConfidenceSet(WHOLE_LINE, level)
        return ConfidenceSet(ratio_set(self.values, self.vcov, critical), level)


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


def degrees(study: Study, rows: Floats, folds: int, of_survey: bool = False) -> Floats:
    """The experiment's clusters less the means fitted among them; fewer where a small group of
    clusters, such as one arm or a rare class, carries most of the variance. For an estimate
    `of_survey`, the surveyed units may be such a group."""
    arms = [count_clusters(study.cluster[arm]) for arm in study.arms]
    means = 2 * folds + (0 if study.blocks is None else len(np.unique(study.blocks.cell)) // 2)
    most = max(count_clusters(study.cluster[study.experimental]) - means, min(arms) - folds, 1)
    surveyed = [rows for _, rows in study.arm_groups(study.surveyed)] if of_survey else []
    taken, groups = np.zeros(len(rows), dtype=bool), []
    for group in (*surveyed, *study.groups.values()):
        fresh = group & ~taken
        if fresh.any():
            groups.append(fresh)
            taken |= group
    return np.fmin(welch_degrees(rows, study.cluster, groups, folds, study.weights), most)


def summarise(
    study: Study,
    named: NamedTerms,
    folds: int,
    title: str,
    unbounded: Mask | bool = False,
    of_survey: bool = False,
) -> Estimate:
    point = named.statistic.point
    lost = ~np.isfinite(point)
    rows = np.where(lost, np.nan, named.statistic.rows)
    return new_estimate(
        (term.name for term in named.terms),
        np.where(lost, np.nan, point),
        covariance(rows, study.cluster),
        degrees(study, rows, folds, of_survey),
        title,
        study.describe(),
        unbounded=unbounded,
    )


def plain_terms(
    study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling
) -> NamedTerms:
    """The design on the experimental `rows`, taking each period's `values` for the outcome."""
    return _combine(study, _plain_means(study, values, rows, sampling), rows, sampling)


def _plain_means(study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling) -> Means:
    def arms(of: Floats, stratum: Mask, population: Population) -> Arms:
        control, treated = _arm_regressions(study, of, rows & stratum, sampling)
        return plain_arm_mean(0, control, population), plain_arm_mean(1, treated, population)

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
                links.append(fit_link(h, outcome, rows, *series, population, sampling, share))
            for arm, rows, link in zip(samples, sets, links, strict=False):
                labels = study.roles.period_label(period), arm, study.stratum_names[code]
                response = strength(link, h[rows], outcome.basis[rows])
                relevance.append(NamedTerms([Term("relevance", labels, code)], response))
                responses.append(least_response(link))
            of_h = _arm_regressions(study, h, study.experimental & stratum, sampling)
            of_basis = arm_mean(0, of_h[0], links[0]), arm_mean(1, of_h[1], links[-1])
            control, treated = (outcome_mean(mean, outcome, sampling) for mean in of_basis)
            means[code].append((control, treated))
    return means, relevance, min(responses)


def _populations(study: Study, sampling: Sampling) -> Iterator[tuple[Mask, Population]]:
    """Each stratum's rows, and the units in it that the effect is averaged over."""
    for code in range(len(study.stratum_names)):
        rows = study.stratum == code
        yield rows, Population.of(study.population & rows, study.levels, study.slopes, sampling)


def _arm_regressions(
    study: Study, values: Floats, rows: Mask, sampling: Sampling
) -> tuple[FoldRegression, FoldRegression]:
    """E(values | D, x) for each arm. They differ only if the arms' shares of the folds do."""
    regressions = [
        experimental_means(values, study.arm, rows, study.levels, sampling, shares)
        for shares in _fold_shares(study, rows, sampling)
    ]
    refuse_singular(regressions[0], "experimental units")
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
    text = (
        "This estimate is biased, usually towards zero. It is shown for comparison, so do not "
        "report it alone."
    )
    estimate = summarise(study, average_terms(parts), fit.folds, title)
    return replace(estimate, notes=(Note("common-practice", text),))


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
        biases.append(lower.biases[0, 0])
        weak.append(lower.is_unidentified(term))
    title = "The effect by the polynomial's degree: a higher degree has less bias and more noise"
    title += " (the remote estimate alone)" * bool(study.roles.surveyed)
    estimate = summarise(study, join_terms(parts), fit.folds, title, np.array(weak))
    return allowing_for(estimate, np.array([biases]))


def _truncate(fit: Fit, degree: int) -> Fit:
    outcomes = [replace(one, basis=one.basis[:, :degree]) for one in fit.study.outcomes]
    study = replace(fit.study, outcomes=outcomes)
    return fit.rerun(lambda repeat, i: repeat.representations[i].values[:, :degree], study)


def note_approximation(fit: Fit, biases: Floats, notes: Notes) -> None:
    position = max(fit.effects, key=lambda i: abs(biases[0, i]))
    if not (bias := biases[0, position]):
        return
    binned, weak = fit.study.outcomes[0].kind == "bins", fit.weak.any()
    finer = (
        "a polynomial (degree) instead of bins"
        if weak
        else "more bins, or a polynomial (degree) instead"
    )  # more would be weaker yet
    notes.warn(
        "coarse-basis",
        f"The {'bins are too coarse' if binned else 'degree is too low'}, which may bias "
        f"{fit.terms[position].name} by about {bias:+.2g}. The intervals are widened "
        f"to allow for that. Use {finer if binned else 'a higher degree'}.",
    )
