"""Step 3 of Algorithm 1, where measuring meets the design, and the checks of every fit.

Each arm's mean comes from H through the link, in every stratum and period. The design combines the
means into terms, and a `Fit` holds those of every repeat.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from surrokit.core.inference.assumptions import SIZE, Diagnostic, diagnostic
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.display import f_text, p_text
from surrokit.core.inference.estimate import Estimate, inference_of, make_estimate, subset
from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic, average, stack
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Finding, Findings, Inference
from surrokit.core.inference.robust import WHOLE_LINE, ConfidenceSet, RobustSet
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Mask
from surrokit.remote import equations as paper, link
from surrokit.remote.designs import Arms, NamedTerms, Term, average_terms, join_terms
from surrokit.remote.representation import Repeat
from surrokit.remote.study import Study

# The arms' means, by stratum and then by period.
Means: TypeAlias = Sequence[Sequence[Arms]]

# The caution for each kind of divisor that may be zero.
_ZERO_DIVISOR = {"relevance": "no-signal", "take_up": "weak-instrument"}
# Where the response is under this share of its mean, units get over ten times their usual weight.
_FADED = 0.1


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
        estimates, divisors, responses = [], [], []
        for repeat in repeats:
            sampling = study.sampling(repeat.fold, draws)
            means, relevance, response = _remote_means(study, repeat, sampling)
            estimates.append(terms := combine(study, means, study.experimental, sampling))
            divisors.append(join_terms([*relevance, terms.only(lambda t: t.kind == "take_up")]))
            responses.append(response)
        return cls(study, repeats, estimates, divisors, min(responses))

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
        """The positions of the headline terms: the effects, over all strata."""
        headline = self.study.roles.estimand, None
        return [i for i, term in enumerate(self.terms) if (term.kind, term.stratum) == headline]

    @property
    def is_level(self) -> Mask:
        """For each term, whether it is an arm's mean."""
        return np.array([term.kind.startswith("mean_") for term in self.terms])

    def record(self, statistic: Statistic) -> Inference:
        """The record of some terms, with NaN for those that have no value."""
        return Inference.from_rows(_known(statistic), self.study.dependence(self.folds))

    def move(self, values: Sequence[Floats]) -> Statistic:
        """How far the terms would move if each period's outcome rose by these `values`."""
        study, sampling = self.study, self.study.sampling()
        both = values, [0 * one for one in values]
        raised, nil = (plain_terms(study, x, study.experimental, sampling).statistic for x in both)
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
        title = f"{roles.design.title} of {roles.treatment!r} on {outcome}, remotely sensed"
        return summarise(self.study, self.mean, title, self.folds, *findings)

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
        study, repeat, statistic = self.study, self.repeats[0], self.estimates[0].statistic
        if study.outcomes[0].kind == "classes" or not np.isfinite(statistic.point).all():
            return np.zeros(len(self.terms))
        periods = zip(repeat.representations, study.outcomes, strict=True)
        labelled = [(link.stand_in(h.values, one, repeat.fold), one) for h, one in periods]
        sampling, moves = study.sampling(repeat.fold), np.zeros((link.TILTS, len(self.terms)))
        means = _remote_means(study, repeat, sampling)[0]
        for tilt, move in enumerate(moves):
            less_bias = [
                [link.correct_means(stratum[i], *of, tilt) for i, of in enumerate(labelled)]
                for stratum in means
            ]
            other = combine(study, less_bias, study.experimental, sampling)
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
        return summarise(self.study, widened, title, self.folds)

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
        return Inference.from_rows(average(pairs), Clustered(self.study.cluster, corrected=True))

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
    """Fit the design, if need be with the link's shorter series in the covariates."""
    try:
        return Fit.run(study, repeats)
    except DataError:
        if study.link_terms in (None, study.levels.shape[1]):
            raise
        # With rare values of the covariates, some fold's arm may not span the longer series.
        return Fit.run(replace(study, levels=study.levels[:, : study.link_terms]), repeats)


def summarise(
    study: Study, named: NamedTerms, title: str, folds: int, *found: Finding, survey: bool = False
) -> Estimate:
    """The terms as an estimate from a fit in these folds, with what checks have `found`."""
    record = Inference.from_rows(_known(named.statistic), study.dependence(folds, survey)).add(
        found
    )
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
    return Allowance.without_bound(name, "a first stage that may be zero", terms)


def basis_allowance(biases: Floats) -> Allowance:
    return Allowance.of("coarse-basis", "the likely bias of the bins or the polynomial", biases)


def plain_terms(
    study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling
) -> NamedTerms:
    """The design on the experimental `rows`, taking each period's `values` for the outcome."""
    return combine(study, plain_means(study, values, rows, sampling), rows, sampling)


def plain_means(study: Study, values: Sequence[Floats], rows: Mask, sampling: Sampling) -> Means:
    """The arms' means of each period's `values`, among the experimental `rows`."""

    def arms(of: Floats, stratum: Mask, population: paper.Population) -> Arms:
        regressions = _arm_regressions(study, of, rows & stratum, sampling)
        return [paper.plain_arm_mean(d, regressions[d], population) for d in (0, 1)]

    return [[arms(of, *stratum) for of in values] for stratum in _populations(study, sampling)]


def _remote_means(
    study: Study, repeat: Repeat, sampling: Sampling
) -> tuple[Means, list[NamedTerms], float]:
    """The arms' means; the relevance of each link behind them; and the links' least response."""
    means: list[list[Arms]] = [[] for _ in study.stratum_names]
    relevance, responses = [], []
    series = study.levels[:, : study.link_terms], study.slopes
    samples: dict[str, Any] = {"": True}
    if study.roles.direct_effects:
        samples = {"arm=control": study.arm == 0, "arm=treated": study.arm == 1}
    for code, (stratum, population) in enumerate(_populations(study, sampling)):
        shares = _fold_shares(study, study.experimental & stratum, sampling)
        for period, outcome in enumerate(study.outcomes):
            h, b, y, links = repeat.representations[period].values, outcome.basis, outcome.group, []
            sets = [outcome.labelled & stratum & sample for sample in samples.values()]
            weighted = outcome.weigh(sampling)
            for d in range(max(len(sets), len(shares))):  # one link, unless the arms need their own
                rows, share = sets[d % len(sets)], shares[d % len(shares)]
                one = paper.labelled_link(h, b, y, rows, *series, population, weighted, share)
                _refuse_singular(one.regression, "labelled units")
                links.append(one)
            for arm, rows, one in zip(samples, sets, links, strict=False):
                labels = study.roles.period_label(period), arm, study.stratum_names[code]
                response = paper.strength(one, h[rows], b[rows])
                relevance.append(NamedTerms([Term("relevance", labels, code)], response))
                responses.append(paper.least_response(one))
            of_h = _arm_regressions(study, h, study.experimental & stratum, sampling)
            of_basis = paper.arm_mean(0, of_h[0], links[0]), paper.arm_mean(1, of_h[1], links[-1])
            means[code].append([outcome.mean(mean, sampling) for mean in of_basis])
    return means, relevance, min(responses)


def _populations(study: Study, sampling: Sampling) -> Iterator[tuple[Mask, paper.Population]]:
    """Each stratum's rows, and the units in it that the effect is averaged over."""
    for code in range(len(study.stratum_names)):
        rows, series = study.stratum == code, (study.levels, study.slopes)
        yield rows, paper.Population.of(study.population & rows, *series, sampling)


def _arm_regressions(
    study: Study, values: Floats, rows: Mask, sampling: Sampling
) -> tuple[FoldRegression, FoldRegression]:
    """E(values | D, x) for each arm. They differ only if the arms' shares of the folds do."""
    regressions = [
        paper.experimental_means(values, study.arm, rows, study.levels, sampling, shares)
        for shares in _fold_shares(study, rows, sampling)
    ]
    _refuse_singular(regressions[0], "experimental units")
    return regressions[0], regressions[-1]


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
    if not sampling.fold.any() or not study.has_unequal_clusters:
        return [None]
    arms = [rows & arm for arm in study.arms]
    return [np.bincount(sampling.fold[a], sampling.of(a)) / sampling.of(a).sum() for a in arms]


def combine(study: Study, means: Means, rows: Mask, sampling: Sampling) -> NamedTerms:
    """The design's terms over all strata, and then its effects in each."""
    if study.take_up is not None:
        take_up = plain_means(study, [study.take_up[:, None]], rows, sampling)
        means = [[*outcomes, *taken] for outcomes, taken in zip(means, take_up, strict=True)]
    if not study.roles.strata:
        return _name_terms(study, means[0], None)
    codes, ones = range(len(means)), np.ones((len(rows), 1))
    members = (study.stratum[:, None] == np.array(codes)).astype(float)
    unfolded = sampling.without_folds()
    shares = FoldRegression(ones, members, study.population, unfolded).coefficient(0)

    def overall(position: int, arm: int) -> Statistic:
        first, *rest = (shares[code] * means[code][position][arm] for code in codes)
        return sum(rest, first)

    pooled = [(overall(i, 0), overall(i, 1)) for i in range(len(means[0]))]
    kept = (study.roles.estimand, "take_up")
    each = [_name_terms(study, means[code], code).only(lambda t: t.kind in kept) for code in codes]
    return join_terms([_name_terms(study, pooled, None), *each])


def _name_terms(study: Study, arms: Sequence[Arms], stratum: int | None) -> NamedTerms:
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
    return summarise(study, average_terms(parts), title, fit.folds, caution("common-practice"))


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
        term, effect = lower.terms[0], lower.mean.statistic[0]
        parts.append(NamedTerms([replace(term, labels=(f"degree={degree}",))], effect))
        biases.append(lower.biases[0])
        weak.append(lower.is_unidentified(term))
    title = "The effect by the polynomial's degree: a higher degree has less bias and more noise"
    title += " (the remote estimate alone)" * bool(study.roles.surveyed)
    findings = weak_allowance(weak), basis_allowance(np.array(biases))
    return summarise(study, join_terms(parts), title, fit.folds, *findings)
