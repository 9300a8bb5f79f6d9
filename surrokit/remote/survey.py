"""Outcomes surveyed inside the experiment: the benchmark, a second estimate, and the pool of both.

This is not in Rambachan, Singh and Viviano. The second estimate is the prediction-powered one of
Angelopoulos, Bates, Fannjiang, Jordan and Zrnic, with the tuning of Angelopoulos, Duchi and Zrnic.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from surrokit.core.inference.assumptions import SIZE, Diagnostic, any_nonzero, diagnostic
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import Estimate, in_brief, inference_of, with_findings
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.record import Allowance, Findings
from surrokit.core.matrices import cluster_sums, combinations_of, count_clusters
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints
from surrokit.remote.designs import NamedTerms
from surrokit.remote.estimation import (
    Fit,
    basis_allowance,
    check_basis,
    plain_terms,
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


@dataclass(frozen=True, eq=False)
class Pool:
    """A fit's prediction-powered estimate, and its best mix with the remote one. Each part is
    computed once, when it is first needed."""

    fit: Fit

    @property
    def is_possible(self) -> bool:
        fewest = min(self.fit.study.surveyed_clusters().values())
        return self.fit.study.roles.estimand == "ate" and fewest >= LEAST_SURVEYED

    @cached_property
    def _survey(self) -> Study:
        return _survey_design(self.fit.study)

    @cached_property
    def _adjustment(self) -> tuple[Floats, float]:
        """p b for each unit, and the share of the degrees of freedom that b has spent."""
        study, (outcome,) = self._survey, self._survey.outcomes
        p = np.mean([repeat.representations[0].predicted for repeat in self.fit.repeats], axis=0)
        fitted, spent = np.zeros(p.shape), 0.0
        for arm in study.arms:
            rows = arm & study.is_surveyed
            if (rows == arm).all():
                continue
            (shares,) = study.sampling().shares(rows)
            b, rank = _prediction_slopes(outcome.observed[rows], p[rows], shares)
            fitted[arm] = p[arm] @ b
            seen, every = (count_clusters(study.cluster[among]) for among in (rows, arm))
            spent = max(spent, rank / ((seen if 2 * seen < every else rows.sum()) - 1))
        return fitted, min(spent, 0.9)

    def _in_experiment(self, values: Floats, draws: Floats | None = None) -> Statistic:
        """The design's terms for `values` that the whole experiment has."""
        study = replace(self.fit.study, levels=self._survey.levels)
        sampling = study.sampling(draws=draws)
        return plain_terms(study, [values], study.experimental, sampling).statistic

    def _fit_powered(self, draws: Floats | None = None) -> NamedTerms:
        study, (fitted, spent) = self._survey, self._adjustment
        values = study.outcomes[0].observed - fitted
        try:
            left = plain_terms(study, [values], study.is_surveyed, study.sampling(draws=draws))
        except DataError as error:
            raise DataError(
                "Too few units of the experiment were surveyed to adjust for the covariates among "
                "them. Use fewer covariates, or leave surveyed out."
            ) from error
        # The slopes were fitted to these same residuals, and their own error adds as much again.
        residual = Statistic(left.statistic.values, left.statistic.rows / (1 - spent))
        return NamedTerms(left.terms, residual + self._in_experiment(fitted, draws))

    @cached_property
    def unseen_errors(self) -> Floats:
        """For each arm, the further error of the prediction-powered terms for rare events."""
        study, (outcome,) = self.fit.study, self.fit.study.outcomes
        spread = np.ptp(outcome.observed[outcome.labelled], axis=0)
        errors = np.zeros((2, len(self.fit.terms)))
        for d, arm in enumerate(study.arms):
            y = outcome.observed[rows := arm & study.is_surveyed]
            left = y - self._adjustment[0][rows]
            error = _unseen_error(y, None if (rows == arm).all() else left - left.mean(0), spread)
            if error.any():
                errors[d] = self._in_experiment(arm[:, None] * error).point
        return errors

    @cached_property
    def powered_terms(self) -> NamedTerms:
        return self._fit_powered()

    @cached_property
    def weight(self) -> float:
        """The prediction-powered estimate's weight, from 0 to 1, at which the mix varies least.

        It is -<r, g> / <g, g>, for each cluster's influence r on the remote estimate and g on their
        difference. A likely bias counts as one more cluster. The effects share one weight, each
        counting by its own precision, so that shares still sum to one. A remote estimate that is
        far from normal, because its signal is weak, gets no weight.
        """
        fit, effects = self.fit, self.fit.effects
        if fit.weak.any():
            return 1.0
        remote, powered = (
            cluster_sums(named.statistic.rows[:, effects], fit.study.cluster)
            for named in (fit.mean, self.powered_terms)
        )
        bias, unseen = fit.biases[effects], self.unseen_errors[:, effects]
        r = np.vstack([remote, bias, 0 * unseen])
        scale = np.linalg.norm(r, axis=0).clip(1e-300)
        r, g = r / scale, np.vstack([powered - remote, -bias, unseen]) / scale
        squares = float((g**2).sum())
        return float(np.clip(-(r * g).sum() / squares, 0, 1)) if squares > 1e-18 else 1.0

    def mix(self, draws: Floats | None = None) -> NamedTerms:
        """The pooled terms. In bootstrap draws, the weight and the slopes stay as they are."""
        w, fit = self.weight, self.fit
        powered = self.powered_terms if draws is None else self._fit_powered(draws)
        if w == 1:
            return powered
        remote = fit.mean if draws is None else Fit.run(fit.study, fit.repeats, draws).mean
        first, second = remote.statistic, powered.statistic
        # The weight was chosen to make these very rows small, which spends a degree of freedom.
        count = count_clusters(fit.study.cluster[fit.study.is_surveyed])
        rows = ((1 - w) * first.rows + w * second.rows) * count / (count - 1)
        return NamedTerms(remote.terms, Statistic((1 - w) * first.values + w * second.values, rows))

    @cached_property
    def estimate(self) -> Estimate:
        fit, w = self.fit, self.weight
        title, folds = f"{fit.estimate.title} and pooled with the survey", fit.folds if w < 1 else 1
        findings = *check_basis(fit, 1 - w), _rare_allowance(w * self.unseen_errors)
        return summarise(fit.study, self.mix(), title, folds, *findings, survey=True)

    @cached_property
    def powered_estimate(self) -> Estimate:
        title = "Prediction-powered: the survey's estimate, made more precise with the predictions"
        findings = _rare_allowance(self.unseen_errors), *_check_randomness(self.fit.study)
        return summarise(self.fit.study, self.powered_terms, title, 1, *findings, survey=True)

    def gap(self, at: list[int]) -> Estimate:
        """These remote terms less the prediction-powered ones."""
        fit, terms = self.fit, [replace(self.fit.terms[i], kind="difference") for i in at]
        named = NamedTerms(terms, (fit.mean.statistic - self.powered_terms.statistic)[at])
        title = "Survey test: the remote estimate minus the prediction-powered one"
        biases = basis_allowance(fit.biases[at]), _rare_allowance(self.unseen_errors[:, at])
        weak = weak_allowance([fit.is_unidentified(fit.terms[at[0]])] * len(at))
        return summarise(fit.study, named, title, fit.folds, weak, *biases, survey=True)


def prediction_powered(pool: Pool) -> Estimate | None:
    try:
        return pool.powered_estimate if pool.is_possible else None
    except DataError:  # too few were surveyed for the covariates
        return None


def survey_test(pool: Pool) -> Diagnostic:
    """Test whether the remote estimate of the effect agrees with the prediction-powered one."""
    if not pool.is_possible:
        raise DataError(
            "The survey test needs a fit of remote_effect in which the outcome was measured for "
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
            "two samples, or the survey was not random. If the survey was random, report "
            "prediction_powered instead."
        )
    else:
        conclusion = (
            f"The remote estimate and the survey's agree ({p_text(p_value)}). Their difference is "
            f"{first}, so the test cannot rule out a bias within that range."
        )
    return diagnostic(with_findings(gap, _check_randomness(pool.fit.study)), p_value, conclusion)


def check_pool(pool: Pool) -> Findings:
    """Say what was pooled, and check that the two estimates agree. Where they do not, allow for
    as much as makes the intervals reach the prediction-powered ones."""
    estimate, w = pool.estimate, pool.weight
    if w == 1:
        return
    parts = pool.fit.estimate, pool.powered_estimate
    remote, powered = (in_brief(part, estimate.terms[0], estimate) for part in parts)
    yield caution("pooled", remote=remote, powered=powered, weight=w)
    if (test := survey_test(pool)).p_value < threshold("survey-disagrees", "effect"):
        doubted = np.ones(len(estimate.terms), dtype=bool)
        yield caution("survey-disagrees", "effect", conclusion=test.conclusion)
    else:  # a signal that is shifted throughout the experiment moves both arms' means alike
        doubted = np.array([term.kind.startswith("mean_") for term in pool.fit.terms])
        p_values = inference_of(pool.gap(np.flatnonzero(doubted).tolist())).p_values
        if not any_nonzero(p_values.tolist()) < threshold("survey-disagrees", "means"):
            return
        yield caution("survey-disagrees", "means")
    pooled, alone = inference_of(estimate), inference_of(pool.powered_estimate)
    beyond = np.sqrt((alone.total_errors**2 - pooled.total_errors**2).clip(0))
    gap = alone.values - pooled.values
    reason = "the disagreement between the remote estimate and the survey's"
    yield Allowance.of("survey-disagrees", reason, doubted * (gap + np.copysign(beyond, gap)))


def pooling_hint(pool: Pool, estimate: Estimate) -> list[str]:
    """A sentence on what pooling would gain, unless that is little or the fit is pooled already."""
    if pool.fit.study.roles.surveyed or not pool.is_possible:
        return []
    try:
        now, then = (one.tidy().iloc[0] for one in (estimate, pool.estimate))
    except DataError:  # too few were surveyed for the covariates or the blocks
        return []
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
        named = plain_terms(survey, outcomes, rows, survey.sampling())
    except DataError:  # too few of them for the covariates or the blocks
        return None
    values, influence = named.statistic.values, named.statistic.rows
    if not influence[:, 0].any():  # outcomes that never vary are no benchmark
        return None
    title = "Benchmark: the difference in measured outcomes"
    sample = f"{rows.sum():,} experimental units with an outcome"
    if study.roles.cluster is not None:
        sample += f" in {count_clusters(study.given_cluster[rows]):,} clusters"
    # An arm whose outcomes are all alike shows no error but rounding, which is no certainty.
    flat = np.abs(influence).max(axis=0) < 1e-9 * np.abs(influence).max()
    exact = Statistic(np.where(flat, values.round(12) + 0.0, values), influence * ~flat)
    flat &= [term.kind != "take_up" for term in named.terms]
    reason = "measured outcomes that are all alike, and so show no sampling error"
    found = Allowance.without_bound("no-variation", reason, flat), *_check_randomness(study)
    estimate = summarise(survey, NamedTerms(named.terms, exact), title, 1, *found)
    return replace(estimate, sample=sample)


def _check_randomness(study: Study) -> Findings:
    """Check whether the survey is complete, or known to be random."""
    if not study.roles.surveyed and study.is_surveyed.sum() < study.experimental.sum():
        yield caution("partial-survey")


def _rare_allowance(errors: Floats) -> Allowance:
    return Allowance.of("rare-events", "events too rare for the survey to have seen", errors)


def _survey_design(study: Study) -> Study:
    """The study with the series that its surveyed units can fit. If blocks were surveyed at
    different rates, as with a quota for each, those units are weighted to stand for all."""
    study = replace(study, levels=study.levels[:, : study.link_terms])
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
    return float(chdtrc(max(len(np.unique(cell)) - 2, 1), statistic / design))


def _prediction_slopes(y: Floats, p: Floats, shares: Floats) -> tuple[Floats, int]:
    """b, the slopes of Y on the predictions p among an arm's surveyed units, and p's rank. The
    arm's mean is that of Y - p b among them, plus that of p b in the whole arm."""
    root = np.sqrt(shares)[:, None]
    x = (p - shares @ p) * root
    scale = np.where(np.ptp(p, axis=0) > 0, np.linalg.norm(x, axis=0), np.inf)
    slopes, _, rank, _ = np.linalg.lstsq(x / scale, y * root, rcond=1e-8)
    return slopes / scale[:, None], int(rank)


def _unseen_error(y: Floats, residuals: Floats | None, spread: Floats) -> Floats:
    """For each column, the standard error that an arm's surveyed mean adds for what is too rare to
    have shown up: values unlike the usual one, or wrong predictions of a class. It is what two more
    of each kind would add, as in Agresti and Coull's interval."""
    n, rare = len(y), (y != np.median(y, axis=0)).sum(axis=0)
    if residuals is not None:
        wrong = (np.abs(residuals) > 0.5).sum(axis=0)
        rare = np.where(np.isin(y, (0, 1)).all(axis=0), np.minimum(rare, wrong), rare)
    seen, likely = rare / n, (rare + 2) / (n + 4)
    added = (likely * (1 - likely) - seen * (1 - seen)).clip(0) * (rare < _RARE)
    return spread * np.sqrt(added / n)
