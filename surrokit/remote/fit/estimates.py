"""A fit: the final step on each repeat's folds and representation, and inference from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.equations.approximation import bias_at, implied_outcomes, tilts
from surrokit.remote.fit.representation import Representation
from surrokit.remote.fit.terms import NamedTerms, Term, joined, plain_terms, remote_terms
from surrokit.remote.sample.study import Study

# The usual bar for a strong instrument: a first-stage F statistic of 10.
_STRONG = np.sqrt(10)


@dataclass(frozen=True, eq=False)
class Repeat:
    fold: Ints
    representations: list[Representation]  # one for each period


@dataclass(frozen=True, eq=False)
class Fit:
    """`estimates` and `divisors` have one entry for each repeat. The divisors are what the
    estimates are ratios of: relevance, and an instrument's take-up."""

    study: Study
    repeats: list[Repeat]
    estimates: list[NamedTerms]
    divisors: list[NamedTerms]
    least_response: float = 1.0  # of the signal to the outcome, as a share of its mean response

    @classmethod
    def run(cls, study: Study, repeats: list[Repeat], draws: Floats | None = None) -> "Fit":
        estimates, divisors, responses = [], [], []
        for repeat in repeats:
            values = [representation.values for representation in repeat.representations]
            sampling = study.sampling(repeat.fold, draws)
            terms, relevance, response = remote_terms(study, values, sampling)
            estimates.append(terms)
            divisors.append(joined([relevance, terms.only(lambda term: term.kind == "take_up")]))
            responses.append(response)
        return cls(study, repeats, estimates, divisors, min(responses))

    def with_values(self, values: Sequence[Sequence[Floats]], study: Study | None = None) -> "Fit":
        """The same folds with another H for each repeat and period."""
        repeats = [
            Repeat(
                r.fold,
                [replace(old, values=h) for old, h in zip(r.representations, new, strict=True)],
            )
            for r, new in zip(self.repeats, values, strict=True)
        ]
        return Fit.run(study or self.study, repeats)

    @property
    def folds(self) -> int:
        return int(self.repeats[0].fold.max()) + 1

    def is_effect(self, term: Term) -> bool:
        """Whether this is a headline term: an effect, over all strata."""
        return term.kind == self.study.roles.estimand and term.stratum is None

    def drawn(self, draws: Floats) -> "Fit":
        return Fit.run(self.study, self.repeats, draws)

    @property
    def title(self) -> str:
        roles = self.study.roles
        outcome = listing(roles.outcomes[-1])
        return f"{roles.design.title} of {roles.treatment!r} on {outcome}, remotely sensed"

    def estimate(self) -> Estimate:
        named, title = mean_of(self.estimates), self.title
        unbounded = np.array([self.is_lost(term) for term in named.terms])
        return allowing_for(summarise(self.study, named, self.folds, title, unbounded), self.biases)

    @cached_property
    def biases(self) -> Floats:
        """Each term's likely bias from bins or a polynomial, where it is harmful; as one row."""
        study, repeat, named = self.study, self.repeats[0], self.estimates[0]
        if study.outcomes[0].kind == "classes" or not np.isfinite(named.statistic.point).all():
            return np.zeros((1, len(named.terms)))
        values = [h.values for h in repeat.representations]
        known = [outcome.observed[outcome.labelled] for outcome in study.outcomes]
        implied = [
            implied_outcomes(
                h[o.labelled], o.basis[o.labelled], o.loadings(), repeat.fold[o.labelled]
            )
            for h, o in zip(values, study.outcomes, strict=True)
        ]

        def corrected(way: int, period: int, mean: Statistic) -> Statistic:
            columns = zip(mean.point, implied[period].T, known[period].T, strict=True)
            return mean.shifted(
                -np.array([bias_at(*column, tilts(column[2])[way]) for column in columns])
            )

        sampling = study.sampling(repeat.fold)
        others = [
            remote_terms(study, values, sampling, partial(corrected, way))[0] for way in range(3)
        ]
        moves = np.array([named.statistic.point - other.statistic.point for other in others])
        worst = moves[np.abs(moves).max(axis=1).argmax()]
        worst = np.copysign(np.abs(moves).max(axis=0), worst)
        errors = np.sqrt(covariance(named.statistic.rows, study.cluster).diagonal())
        return (worst * (np.abs(worst) > HARMFUL_BIAS * errors))[None]

    @cached_property
    def relevance(self) -> Estimate:
        """Under cross-fitting each fold's H is learned from the others' labels. If the signal is
        useless, that makes the folds' slopes covary and doubles their sum's variance."""
        named = mean_of(self.divisors)
        doubled = np.array([self.folds > 1 and term.kind == "relevance" for term in named.terms])
        rows = named.statistic.rows * np.where(doubled, np.sqrt(2), 1)
        widened = NamedTerms(named.terms, Statistic(named.statistic.values, rows))
        title = "Relevance: how strongly the representation responds to the outcome"
        return summarise(self.study, widened, self.folds, title)

    @cached_property
    def faint(self) -> Mask:
        """For each divisor, whether it is too near zero for the ratio to be normal."""
        table = self.relevance.tidy()
        return ~(table["estimate"].abs() > _STRONG * table["std_error"]).to_numpy()

    @cached_property
    def divisor_p_values(self) -> dict[Term, float]:
        return dict(zip(self.divisors[0].terms, self.relevance.tidy()["p_value"], strict=True))

    def is_lost(self, term: Term) -> bool:
        """Whether the term divides by something that may well be zero."""
        return any(term.divides_by(d) and not p < SIZE for d, p in self.divisor_p_values.items())

    def ratio(self, position: int) -> "Ratio":
        """The term with its weakest divisor below the line. For a binary outcome the numerator,
        estimate times M, is exactly the contrast of H."""
        term, p_values = self.estimates[0].terms[position], self.divisor_p_values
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
        pair, rows = average(pairs), mean_of(self.estimates).statistic.rows[:, [position]]
        relevance = np.max([0, *(p_values[d] for d in below if d.kind == "relevance")])
        freedom = degrees(self.study, rows, self.folds)[0]
        vcov = covariance(pair.rows, self.study.cluster)
        vcov[0, 0] += (self.biases[0, position] * pair.point[1]) ** 2
        return Ratio(pair.point, vcov, float(freedom), float(relevance))

    def common_practice(self) -> NamedTerms:
        return mean_of(
            [
                plain_terms(
                    self.study,
                    [representation.predicted for representation in repeat.representations],
                    self.study.experimental,
                    self.study.sampling(repeat.fold),
                )
                for repeat in self.repeats
            ]
        )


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


def mean_of(repeats: Sequence[NamedTerms]) -> NamedTerms:
    return NamedTerms(repeats[0].terms, average([named.statistic for named in repeats]))


def degrees(study: Study, rows: Floats, folds: int, of_survey: bool = False) -> Floats:
    """The experiment's clusters less the means fitted among them; fewer where a small group of
    clusters, such as one arm or a rare class, carries most of the variance. For an estimate
    `of_survey`, the surveyed units may be such a group."""
    arms = [count_clusters(study.cluster[study.experimental & (study.arm == v)]) for v in (0, 1)]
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


def final_step(study: Study, repeats: list[Repeat]) -> Fit:
    try:
        return Fit.run(study, repeats)
    except DataError:
        if study.link_terms in (None, study.levels.shape[1]):
            raise
        # With rare values of the covariates, some fold's arm may not span the longer series.
        return Fit.run(replace(study, levels=study.levels[:, : study.link_terms]), repeats)
