"""Outcomes surveyed inside the experiment: the benchmark, a second estimate, and the pool of both.

This is not in Rambachan, Singh and Viviano. The second estimate is the prediction-powered one of
Angelopoulos, Bates, Fannjiang, Jordan and Zrnic, with the tuning of Angelopoulos, Duchi and Zrnic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np
from scipy.special import chdtrc
from scipy.stats import rankdata

from surrokit.core.inference.assumptions import SIZE, Diagnostic, any_nonzero, diagnostic
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import Estimate, in_brief, inference_of, with_findings
from surrokit.core.inference.influence import Statistic, stack
from surrokit.core.inference.record import Allowance, Finding, Findings, Inference
from surrokit.core.matrices import cluster_sums, combinations_of, count_clusters
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints
from surrokit.remote.designs import NamedTerms
from surrokit.remote.estimation import (
    Comparison,
    Fit,
    basis_allowance,
    check_basis,
    summarise,
    weak_allowance,
)
from surrokit.remote.study import LEAST_SURVEYED, Study

# The usual rule: from this many events on, the normal approximation will do.
_RARE = 10
# At this level, blocks count as surveyed at different rates.
_UNEQUAL_RATES = 0.001
# Pooling is worth a word if it would narrow the interval by this share.
_WORTH_POOLING = 0.05
# Pooling is not suggested for a survey that a random one would match with a chance under this.
_DOUBTFUL = 0.02


@dataclass(frozen=True, eq=False)
class Pool:
    """A fit's prediction-powered estimate, and its best mix with the remote one. Each part is
    computed once, when it is first needed."""

    fit: Fit

    @property
    def is_possible(self) -> bool:
        return min(self.fit.study.surveyed_clusters().values()) >= LEAST_SURVEYED

    @cached_property
    def _survey(self) -> Study:
        return _survey_design(self.fit.study)

    @cached_property
    def _predicted(self) -> Floats:
        """Every period's predictions, side by side."""
        return np.hstack(self.fit.predicted)

    @cached_property
    def _adjustment(self) -> tuple[list[Floats], float]:
        """p b for each period and unit, and the share of the degrees of freedom spent on b."""
        study, p = self._survey, self._predicted
        observed = np.hstack([outcome.observed for outcome in study.outcomes])
        fitted, spent = np.zeros(p.shape), 0.0
        for arm in study.arms:
            rows = arm & study.is_surveyed
            if (rows == arm).all():
                continue
            (shares,) = study.sampling().shares(rows)
            b, rank = _prediction_slopes(observed[rows], p[rows], shares)
            fitted[arm] = p[arm] @ b
            seen, every = (count_clusters(study.cluster[among]) for among in (rows, arm))
            spent = max(spent, rank / ((seen if 2 * seen < every else rows.sum()) - 1))
        return np.split(fitted, len(study.outcomes), axis=1), min(spent, 0.9)

    def _compare(self, draws: Floats | None = None) -> list[Comparison]:
        """The arms among the surveyed units, and among all."""
        survey = self._survey
        try:
            among = Comparison(survey, survey.is_surveyed, draws)
        except DataError as error:
            raise DataError(
                "Too few units of the experiment were surveyed to adjust for the covariates among "
                "them. Use fewer covariates, or leave surveyed out."
            ) from error
        return [among, Comparison(replace(self.fit.study, levels=survey.levels), draws=draws)]

    def _fit_powered(self, draws: Floats | None = None) -> NamedTerms:
        study, (fitted, spent), (among, whole) = (
            self._survey,
            self._adjustment,
            self._compare(draws),
        )
        left = [outcome.observed - p for outcome, p in zip(study.outcomes, fitted, strict=True)]

        def add(residual: Statistic, prediction: Statistic) -> Statistic:
            # The slopes were fitted to these residuals, and their own error adds as much again.
            return Statistic(residual.values, residual.rows / (1 - spent)) + prediction

        parts = zip(among.means(left), whole.means(fitted), strict=True)
        return whole.combine([[[*map(add, *t)] for t in zip(*one, strict=True)] for one in parts])

    @cached_property
    def chance_if_random(self) -> float:
        """The p-value for "the surveyed units' predictions lie and spread as their whole arm's"."""
        study = self.fit.study
        ranks = rankdata(self._predicted.round(9), axis=0) / len(study.arm)
        values = [np.hstack([ranks, np.abs(2 * ranks - 1)])]
        among, whole = (one.means(values)[0][0] for one in self._compare())
        gaps = stack([one - other for one, other in zip(among, whole, strict=True)])
        test = Inference.from_rows(gaps, study.dependence(of_survey=True))
        # With few surveyed units the spread is far from normal, and a gap of rounding is none.
        test = replace(
            test, degrees=np.minimum(test.degrees, min(study.surveyed_clusters().values()) / 2)
        )
        return any_nonzero([1.0, *test.p_values[np.abs(test.values) > 1e-9]])

    @property
    def looks_random(self) -> bool:
        """A survey of every unit that is mostly zeros may have 0 for "not measured"."""
        study, y = self.fit.study, self.fit.study.outcomes[-1].observed[:, 0]
        if (study.is_surveyed == study.experimental).all():
            return bool((y[study.experimental] == 0).mean() < 0.5)
        return self.chance_if_random > threshold("survey-disagrees", "looks_random")

    @cached_property
    def unseen_errors(self) -> Floats:
        """For each arm and period, the prediction-powered terms' further error for rare events."""
        study = self.fit.study
        errors: list[Floats] = [np.zeros(len(self.fit.terms))]
        for (period, outcome), arm in product(enumerate(study.outcomes), study.arms):
            y = outcome.observed[rows := arm & study.is_surveyed]
            left: Any = y - self._adjustment[0][period][rows]
            spread = np.ptp(outcome.observed[outcome.labelled], axis=0)
            (shares,) = outcome.weigh(replace(study.sampling(), weights=None)).shares(rows)
            left = None if (rows == arm).all() else left - shares @ left
            error = _unseen_error(y, left, spread, shares)
            if error.any():
                raised = [np.outer(arm, error) * (t == period) for t in range(len(study.outcomes))]
                errors.append(self.fit.move(raised).point)
        return np.array(errors)

    @cached_property
    def powered_terms(self) -> NamedTerms:
        return self._fit_powered()

    def weight(self, doubts: Sequence[Allowance] = ()) -> float:
        """The prediction-powered estimate's weight, from 0 to 1, at which the mix varies least.

        It is -<r, g> / <g, g>, for each cluster's influence r on the remote estimate and g on their
        difference. A likely bias counts as one more cluster. The effects share one weight, each
        counting by its own precision, so that shares still sum to one. A remote estimate that is
        far from normal, because its signal is weak, gets no weight; nor does an unbounded one.
        """
        fit, effects = self.fit, self.fit.effects
        if fit.weak.any() or any(one.unbounded[~fit.is_level].any() for one in doubts):
            return 1.0
        remote, powered = (
            cluster_sums(named.statistic.rows[:, effects], fit.study.cluster)
            for named in (fit.mean, self.powered_terms)
        )
        bias = np.vstack([fit.biases, *(one.biases for one in doubts)])[:, effects]
        unseen = self.unseen_errors[:, effects]
        r = np.vstack([remote, bias, 0 * unseen])
        scale = np.linalg.norm(r, axis=0).clip(1e-300)
        r, g = r / scale, np.vstack([powered - remote, -bias, unseen]) / scale
        squares = float((g**2).sum())
        return float(np.clip(-(r * g).sum() / squares, 0, 1)) if squares > 1e-18 else 1.0

    def mix(self, w: float, draws: Floats | None = None) -> NamedTerms:
        """The pooled terms. In bootstrap draws, the weight and the slopes stay as they are."""
        fit = self.fit
        powered = self.powered_terms if draws is None else self._fit_powered(draws)
        if w == 1:
            return powered
        remote = fit.mean if draws is None else Fit.run(fit.study, fit.repeats, draws).mean
        first, second = remote.statistic, powered.statistic
        # The weight was chosen to make these very rows small, which spends a degree of freedom.
        count = count_clusters(fit.study.cluster[fit.study.is_surveyed])
        each, step = self._weights(w), second - first
        rows = (first.rows + each * np.nan_to_num(step.rows)) * count / (count - 1)
        values = first.values + np.where(each > 0, each * step.values, 0)
        return NamedTerms(remote.terms, Statistic(values, rows))

    def _weights(self, w: float) -> Floats:
        """Each term's. A subgroup with too few surveyed units keeps its remote estimate."""
        return np.where(np.isfinite(self.powered_terms.statistic.point), w, w == 1)

    def estimate(self, w: float, doubts: Sequence[Allowance] = ()) -> Estimate:
        """The mix in which the survey has the weight `w`. The survey itself tests the means."""
        fit, how = self.fit, "remotely sensed and pooled with the survey"
        title = fit.estimate.title.replace("remotely sensed", how if w < 1 else "from the survey")
        rest = 1 - self._weights(w)
        kept = [replace(a, biases=rest * a.biases) for a in doubts if not a.unbounded.any()]
        findings = *check_basis(fit, rest), *self._own_findings(w), *kept
        return summarise(fit.study, self.mix(w), title, *findings, survey=True)

    def _own_findings(self, w: float = 1) -> Findings:
        fit = self.fit
        weak = [d for d in compress(fit.divisors[0].terms, fit.weak) if d.kind == "take_up"]
        yield weak_allowance([any(map(t.divides_by, weak)) for t in fit.terms], "weak-instrument")
        yield rare_allowance(w * self.unseen_errors)

    @cached_property
    def powered_estimate(self) -> Estimate:
        title = "Prediction-powered: the survey's estimate, made more precise with the predictions"
        findings = *self._own_findings(), *_check_randomness(self.fit.study)
        return summarise(self.fit.study, self.powered_terms, title, *findings, survey=True)

    def gap(self, at: list[int]) -> Estimate:
        """These remote terms less the prediction-powered ones."""
        fit, terms = self.fit, [replace(self.fit.terms[i], kind="difference") for i in at]
        named = NamedTerms(terms, (fit.mean.statistic - self.powered_terms.statistic)[at])
        title = "Survey test: the remote estimate minus the prediction-powered one"
        biases = basis_allowance(fit.biases[at]), rare_allowance(self.unseen_errors[:, at])
        weak = weak_allowance([fit.is_unidentified(fit.terms[at[0]])] * len(at))
        # The gap rests on the labelled units, among which each fold has taken an intercept.
        return summarise(fit.study, named, title, weak, *biases, survey=True, means=fit.folds)


def prediction_powered(pool: Pool) -> Estimate | None:
    try:
        return pool.powered_estimate if pool.is_possible else None
    except DataError:  # too few were surveyed for the covariates
        return None


def survey_test(pool: Pool) -> Diagnostic:
    """Test whether the remote estimate of the effect agrees with the prediction-powered one."""
    if not pool.is_possible:
        raise DataError(
            "The survey test needs a fit in which the outcome was measured for "
            f"{LEAST_SURVEYED} or more units or clusters in each arm and stratum of the "
            "experiment."
        )
    gap = pool.gap(pool.fit.effects)
    record, powered = inference_of(gap), inference_of(pool.powered_estimate)
    if (record.total_errors <= 1e-9 * powered.total_errors[0]).all():
        text = "The two estimates are identical, so there is nothing to test."
        return diagnostic(gap, np.nan, text)
    if np.isnan(record.p_values).any():
        text = "The signal is too weak to give a remote estimate, so the test says nothing."
        return diagnostic(gap, np.nan, text)
    p_value, first = any_nonzero(record.p_values.tolist()), in_brief(gap, gap.terms[0])
    if p_value < SIZE:
        conclusion = (
            f"The remote estimate and the survey's disagree ({p_text(p_value)}). Either the "
            "treatment changes the signal directly, or the same outcome looks different in the "
            "two samples, or the survey was not random."
        )
    else:
        conclusion = (
            f"The remote estimate and the survey's agree ({p_text(p_value)}). Their difference is "
            f"{first}, so the test cannot rule out a bias within that range."
        )
    return diagnostic(with_findings(gap, _check_randomness(pool.fit.study)), p_value, conclusion)


def reconcile(pool: Pool, found: list[Finding]) -> tuple[Estimate, float]:
    """The estimate to report, given what the checks of the signal have `found`; and the survey's
    weight in it.

    Where the measured outcomes contradict the remote estimate, it gives way to theirs if they are
    a random sample. Otherwise its intervals are widened to reach theirs.
    """
    fit, declared = pool.fit, bool(pool.fit.study.roles.surveyed)
    doubts, w = [one for one in found if isinstance(one, Allowance)], 0.0
    reweighted = any(outcome.weights is not None for outcome in fit.study.outcomes)
    if not declared and (reweighted or prediction_powered(pool) is None):
        return with_findings(fit.estimate, found), w
    if declared and pool.chance_if_random < threshold("survey-disagrees", "not_random"):
        raise DataError(
            f"surveyed={fit.study.roles.surveyed!r} says that the surveyed units stand for their "
            f"arms, but their predictions are unlike the others' ({p_text(pool.chance_if_random)})."
            " If they were drawn by a map's classes, give as surveyed the column of each unit's "
            "chance of being labelled, or else leave surveyed out. If the signal is a score that "
            "was trained on them, make it out of fold."
        )
    p_value, bars = survey_test(pool).p_value, threshold("survey-disagrees")
    remote = in_brief(fit.estimate, fit.estimate.terms[0])
    words: dict[str, Any] = {
        "remote": remote,
        "powered": in_brief(pool.powered_estimate, fit.estimate.terms[0], fit.estimate),
        "p": p_text(p_value),
    }
    suspect = declared or any(one.affected[fit.effects].any() for one in doubts)
    if p_value < bars["effect" if suspect else "unasked"] and (declared or pool.looks_random):
        said = caution("survey-disagrees", "replaced" if declared else "unasked", **words)
        return with_findings(pool.estimate(1), [said]), 1.0
    if not declared:
        estimate = with_findings(fit.estimate, found)
    elif (w := pool.weight(doubts)) == 1:
        return with_findings(pool.estimate(1), [caution("pooled", "alone", **words)]), w
    else:
        notes = [one for one in found if not isinstance(one, Allowance)]
        estimate = with_findings(
            pool.estimate(w, doubts), [*notes, caution("pooled", "mixed", **words, weight=w)]
        )
    doubted, variant = np.array([term.kind != "take_up" for term in fit.terms]), "widened"
    if not p_value < bars["effect"]:
        # A signal that is shifted throughout the experiment moves both arms' means alike.
        doubted, variant = fit.is_level, "means"
        if not doubted.any() or not (declared or pool.looks_random):
            return estimate, w
        p_values = inference_of(pool.gap(np.flatnonzero(doubted).tolist())).p_values
        shifted = declared and any(one.unbounded.any() for one in doubts)
        if not (shifted or any_nonzero(p_values.tolist()) < bars["means"]):
            return estimate, w
    ours, alone = inference_of(estimate), inference_of(pool.powered_estimate)
    beyond = np.sqrt((alone.total_errors**2 - ours.total_errors**2).clip(0))
    gap, reason = (
        alone.values - ours.values,
        "the disagreement between the remote estimate and the survey's",
    )
    room = Allowance.of(
        "survey-disagrees", reason, np.where(doubted, gap + np.copysign(beyond, gap), 0)
    )
    room = replace(room, biases=np.nan_to_num(room.biases), unbounded=doubted & np.isnan(gap))
    return with_findings(estimate, [caution("survey-disagrees", variant, **words), room]), w


def pooling_hint(pool: Pool, estimate: Estimate) -> list[str]:
    """A sentence on what pooling would gain, if that is much and the survey looks random."""
    if prediction_powered(pool) is None or pool.chance_if_random < _DOUBTFUL:
        return []
    doubts = inference_of(estimate).allowances
    w = 1.0 if "survey-disagrees" in estimate.allowances else pool.weight(doubts)
    now, then = (one.tidy().iloc[0] for one in (estimate, pool.estimate(w, doubts)))
    gain = 1 - (then.conf_high - then.conf_low) / (now.conf_high - now.conf_low or np.nan)
    if not gain >= _WORTH_POOLING:
        return []
    would = "bound the interval" if gain == 1 else f"narrow the interval by {gain:.0%}"
    return [f"If the surveyed units were chosen at random, surveyed='random' would {would}."]


def benchmark(study: Study) -> Estimate | None:
    """The design on the outcomes themselves, if enough experimental units have them."""
    rows, outcomes = study.is_surveyed, [outcome.observed for outcome in study.outcomes]
    if min(study.surveyed_clusters().values()) < 2:
        return None
    try:
        survey = replace(_survey_design(study), experimental=rows)
        named = Comparison(survey).terms(outcomes)
    except DataError:  # too few of them for the covariates or the blocks
        return None
    values, influence = named.statistic.values, named.statistic.rows
    if not influence[:, 0].any():  # outcomes that never vary are no benchmark
        return None
    title = "Benchmark: the difference in measured outcomes"
    sample = f"{rows.sum():,} experimental units with an outcome"
    if study.is_clustered:
        sample += f" in {count_clusters(study.given_cluster[rows]):,} clusters"
    # An arm whose outcomes are all alike shows no error but rounding, which is no certainty.
    flat = np.abs(influence).max(axis=0) < 1e-9 * np.nanmax(np.abs(influence))
    exact = Statistic(np.where(flat, values.round(12) + 0.0, values), influence * ~flat)
    flat &= [term.kind != "take_up" for term in named.terms]
    reason = "measured outcomes that are all alike, and so show no sampling error"
    found = Allowance.without_bound("no-variation", reason, flat), *_check_randomness(study)
    estimate = summarise(survey, NamedTerms(named.terms, exact), title, *found)
    return replace(estimate, sample=sample)


def _check_randomness(study: Study) -> Findings:
    """Check whether the survey is complete, or known to be random."""
    if not study.roles.surveyed and study.is_surveyed.sum() < study.experimental.sum():
        yield caution("partial-survey")


def rare_allowance(errors: Floats) -> Allowance:
    return Allowance.of("rare-events", "events too rare for the survey to have seen", errors)


def _survey_design(study: Study) -> Study:
    """The study with the series that its surveyed units can fit. If they were drawn with known
    chances, or blocks were surveyed at different rates, they are weighted to stand for all."""
    study = replace(study, levels=study.levels[:, : study.link_terms])
    if study.roles.surveyed not in (None, "random"):
        inverse = study.outcomes[0].weigh(study.sampling()).of(np.arange(len(study.arm)))
        return replace(study, weights=inverse * (study.is_surveyed | ~study.experimental))
    if study.blocks is None or study.weights is None:
        return study
    inside = study.experimental
    d, seen = study.arm[inside].astype(int), study.is_surveyed[inside] * 1.0
    cell = combinations_of([study.blocks.cell[inside], d])[1]
    if not _test_equal_rates(seen, cell, d, study.cluster[inside]) < _UNEQUAL_RATES:
        return study
    weights = study.weights.copy()
    whole, part = (np.bincount(cell, weights[inside] * of)[cell] for of in (1, seen))
    if not part.all():
        raise DataError(
            "The blocks were surveyed at different rates, and in some an arm has no surveyed "
            "unit, so the survey is not a random sample of the experiment. Leave surveyed out."
        )
    weights[inside] *= seen * whole / part
    return replace(study, weights=weights)


def _test_equal_rates(surveyed: Floats, cell: Ints, d: Ints, cluster: Ints) -> float:
    """The p-value for "in each arm, every cell was surveyed at one rate"."""
    rate, of_arm = (np.bincount(g, surveyed)[g] / np.bincount(g)[g] for g in (cell, d))
    left = surveyed - rate
    design = max((np.bincount(cluster, left) ** 2).sum() / max(left @ left, 1e-300), 1)
    statistic = ((rate - of_arm) ** 2 / (of_arm * (1 - of_arm)).clip(1e-300)).sum()
    return float(chdtrc(max(len(np.unique(cell)) - d.max() - 1, 1), statistic / design))


def _prediction_slopes(y: Floats, p: Floats, shares: Floats) -> tuple[Floats, int]:
    """b, the slopes of Y on the predictions p among an arm's surveyed units, and p's rank. The
    arm's mean is that of Y - p b among them, plus that of p b in the whole arm."""
    root = np.sqrt(shares)[:, None]
    x = (p - shares @ p) * root
    scale = np.where(np.ptp(p, axis=0) > 0, np.linalg.norm(x, axis=0), np.inf)
    slopes, _, rank, _ = np.linalg.lstsq(x / scale, y * root, rcond=1e-8)
    return slopes / scale[:, None], int(rank)


def _unseen_error(y: Floats, residuals: Floats | None, spread: Floats, shares: Floats) -> Floats:
    """For each column, the standard error that an arm's surveyed mean adds for what is too rare to
    have shown up: values unlike the usual one, or wrong predictions of a class. It is what two more
    of each kind would add, as in Agresti and Coull's interval. Units that were drawn with unequal
    chances count by their `shares`."""
    n = 1 / (shares @ shares)
    counts = (n * shares) ** 2
    rare = counts @ (y != np.median(y, axis=0))
    if residuals is not None:
        wrong = counts @ (np.abs(residuals) > 0.5)
        rare = np.where(np.isin(y, (0, 1)).all(axis=0), np.minimum(rare, wrong), rare)
    seen, likely = rare / n, (rare + 2) / (n + 4)
    added = (likely * (1 - likely) - seen * (1 - seen)).clip(0) * (rare.round(6) < _RARE)
    return spread * np.sqrt(added / n)
