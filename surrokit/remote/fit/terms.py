"""Step 3 of Algorithm 1 in each stratum and period, combined into a design's named terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surrokit.core.inference.influence import Statistic, stack
from surrokit.core.inference.regression import FoldRegression, Sampling
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Mask
from surrokit.remote.equations.algorithm_1 import (
    Population,
    arm_mean,
    experimental_means,
    labelled_link,
    plain_arm_mean,
)
from surrokit.remote.equations.designs import Arms
from surrokit.remote.equations.relevance import least_response, strength
from surrokit.remote.sample.outcome import Outcome
from surrokit.remote.sample.study import Study

# From a period, a stratum's rows and its population to both arms' means of the quantities.
MeansOf = Callable[[int, Mask, Population], Arms]
# From a period and an arm's means to those means with some correction.
Moved = Callable[[int, Statistic], Statistic]


@dataclass(frozen=True)
class Term:
    kind: str  # "ate", "mean_treated", "relevance", ...
    labels: tuple[str, ...] = ()
    stratum: int | None = None

    @property
    def name(self) -> str:
        labels = ", ".join(filter(None, self.labels))
        return f"{self.kind}[{labels}]" if labels else self.kind

    def divides_by(self, other: "Term") -> bool:
        """Whether this term is a ratio with `other` below the line."""
        if other.kind == "take_up":
            return self.kind == "late" and self.stratum == other.stratum
        in_scope = self.stratum in (None, other.stratum)
        return other.kind == "relevance" and self.kind != "take_up" and in_scope


@dataclass(frozen=True, eq=False)
class NamedTerms:
    terms: list[Term]
    statistic: Statistic

    def only(self, keep: Callable[[Term], bool]) -> "NamedTerms":
        kept = [i for i, term in enumerate(self.terms) if keep(term)]
        return NamedTerms([self.terms[i] for i in kept], self.statistic[kept])


def joined(parts: Sequence[NamedTerms]) -> NamedTerms:
    return NamedTerms(
        [t for part in parts for t in part.terms], stack([p.statistic for p in parts])
    )


def remote_terms(
    study: Study, representations: Sequence[Floats], sampling: Sampling, moved: Moved | None = None
) -> tuple[NamedTerms, NamedTerms, float]:
    """The estimates; the relevance of each link behind them; and the links' least response."""
    relevance, responses = [], []

    def means_of(period: int, stratum: Mask, population: Population) -> Arms:
        outcome, h = study.outcomes[period], representations[period]
        labelled = {"": outcome.labelled & stratum}
        if study.roles.direct_effects:
            labelled = {
                f"arm={name}": labelled[""] & (study.arm == d)
                for d, name in enumerate(("control", "treated"))
            }
        experimental, code = study.experimental & stratum, int(study.stratum[stratum][0])
        shares, sets = _fold_shares(study, experimental, sampling), list(labelled.values())
        b = outcome.basis
        y = outcome.group
        series = (study.levels[:, : study.link_terms], study.slopes)
        links = []
        for d in range(max(len(sets), len(shares))):  # one link, unless the arms need their own
            rows, share = sets[d % len(sets)], shares[d % len(shares)]
            links.append(labelled_link(h, b, y, rows, *series, population, sampling, share))
            _refuse_singular(links[-1].regression, "labelled units")
        for (arm, rows), link in zip(labelled.items(), links, strict=False):
            labels = (study.roles.period_label(period), arm, study.stratum_names[code])
            relevance.append(
                NamedTerms([Term("relevance", labels, code)], strength(link, h[rows], b[rows]))
            )
            responses.append(least_response(link))
        means = _experimental_means(h, experimental, study, sampling)
        control, treated = arm_mean(0, means[0], links[0]), arm_mean(1, means[-1], links[-1])
        control, treated = (_quantities(mean, outcome, sampling) for mean in (control, treated))
        return (
            (control, treated)
            if moved is None
            else (moved(period, control), moved(period, treated))
        )

    terms = _combine(study, means_of, study.experimental, sampling)
    return terms, joined(relevance), min(responses)


def plain_terms(
    study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling
) -> NamedTerms:
    """The same design on the experimental `rows`, taking `values` for the outcome itself."""

    def means_of(period: int, stratum: Mask, population: Population) -> Arms:
        return _plain_means(values[period], rows & stratum, study, population, sampling)

    return _combine(study, means_of, rows, sampling)


def _quantities(basis: Statistic, outcome: Outcome, sampling: Sampling) -> Statistic:
    if outcome.kind != "bins":
        loadings = outcome.loadings()
        return (basis @ loadings[1:]).shifted(loadings[0])
    # A bin's value is its labelled mean, which has an error of its own.
    design = np.column_stack([np.ones(len(outcome.basis)), outcome.basis])
    fit = FoldRegression(
        design, outcome.observed, outcome.labelled, sampling.unfolded(), outcome.group
    )
    total = fit.coefficient(0)
    for j in range(outcome.basis.shape[1]):
        total += basis[j] * fit.coefficient(j + 1)
    return total


def _combine(study: Study, means_of: MeansOf, rows: Mask, sampling: Sampling) -> NamedTerms:
    codes = range(len(study.stratum_names))
    by_stratum: list[list[Arms]] = []
    for code in codes:
        stratum = study.stratum == code
        population = Population.of(study.population & stratum, study.levels, study.slopes, sampling)
        arms = [means_of(period, stratum, population) for period in range(len(study.outcomes))]
        if study.take_up is not None:
            arms.append(
                _plain_means(study.take_up[:, None], rows & stratum, study, population, sampling)
            )
        by_stratum.append(arms)
    if not study.roles.strata:
        return _terms(study, by_stratum[0], None)

    members = (study.stratum[:, None] == np.array(codes)).astype(float)
    ones = np.ones((len(members), 1))
    shares = FoldRegression(ones, members, study.population, sampling.unfolded()).coefficient(0)

    def overall(position: int, arm: int) -> Statistic:
        first, *rest = (shares[code] * by_stratum[code][position][arm] for code in codes)
        return sum(rest, first)

    pooled = [(overall(i, 0), overall(i, 1)) for i in range(len(by_stratum[0]))]
    kept = (study.roles.estimand, "take_up")
    each = [_terms(study, by_stratum[code], code).only(lambda t: t.kind in kept) for code in codes]
    return joined([_terms(study, pooled, None), *each])


def _terms(study: Study, arms: list[Arms], stratum: int | None) -> NamedTerms:
    where = "" if stratum is None else study.stratum_names[stratum]
    parts = []
    for kind, statistic, period in study.roles.design.quantities(arms):
        if study.blocks is not None:
            statistic = Statistic(statistic.values, study.blocks.within(statistic.rows))
        names = [""] if kind == "take_up" else study.outcomes[0].quantities
        when = study.roles.period_label(period)
        parts.append(
            NamedTerms([Term(kind, (name, when, where), stratum) for name in names], statistic)
        )
    return joined(parts)


def _plain_means(
    values: Floats, rows: Mask, study: Study, population: Population, sampling: Sampling
) -> Arms:
    means = _experimental_means(values, rows, study, sampling)
    return plain_arm_mean(0, means[0], population), plain_arm_mean(1, means[-1], population)


def _experimental_means(
    values: Floats, rows: Mask, study: Study, sampling: Sampling
) -> list[FoldRegression]:
    """One regression for both arms, or one with each arm's shares of the folds."""
    regressions = [
        experimental_means(values, study.arm, rows, study.levels, sampling, shares)
        for shares in _fold_shares(study, rows, sampling)
    ]
    _refuse_singular(regressions[0], "experimental units")
    return regressions


def _refuse_singular(regression: FoldRegression, who: str) -> None:
    if np.isnan(coefficients := regression.coefficients[0]).any():
        raise DataError(
            f"Some fold has too few {who}, or too little variation among them, to fit "
            f"{len(coefficients)} terms. Use fewer folds, covariates or classes, and pass discrete "
            "covariates as strata."
        )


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
