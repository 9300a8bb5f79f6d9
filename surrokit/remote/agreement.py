"""Whether other summaries of the signal agree with the fit's, as its assumptions imply.

Take a score s that is linear in the features, and any other function f of the signal: a *probe*.
Among the labelled units some multiple of s responds to the outcome just as f does, so f less that
multiple has one mean whatever the outcome. If the same outcome looks the same everywhere, it has
that mean in the study too, and in each arm. `mismatch` measures how far it does not.

    The probe             Compared between    Sees
    Other directions      the samples         a brighter or darker sample
    Powers of s           the samples         a fainter one, scores made in sample, labels by map
    Other directions      the arms            a direct effect, or an image from before the treatment
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from surrokit.core.checks import allow_for
from surrokit.core.inference.influence import FoldRegression, Statistic
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Findings, Inference
from surrokit.core.matrices import demean, natural_spline, standardize
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.estimation import Fit, find_stand_in
from surrokit.remote.outcome import Outcome
from surrokit.remote.regions import Regions
from surrokit.remote.representation import Representation
from surrokit.remote.stand_in import StandIn
from surrokit.remote.study import Study

_LEVEL, _LEAST_GAP = (threshold("samples-differ", name) for name in ("level", "gap"))
# A probe that has less of its variance left than this is the score itself, but for its folds.
_DISTINCT = 0.04
# A shift explains the score's shape if no gap is left at this level.
_EXPLAINED = 0.05
_MOST_DOUBLED = 1.25
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)


@dataclass(frozen=True, eq=False)
class Measure:
    """One period's score, and what its probes show. `features` are a few linear in the signal."""

    study: Study
    outcome: Outcome
    h: Representation
    features: Floats
    fold: Ints

    def _cells(self) -> Iterator[tuple[Mask, Mask]]:
        """The sets of units that share a link, each as its study's rows and its labelled ones."""
        inside, cell = self.study.experimental, self.study.link_cell
        for code in np.unique(cell[inside]):
            yield inside & (cell == code), self.outcome.labelled & (cell == code)

    def _link(self, targets: Floats, rows: Mask) -> FoldRegression:
        study, outcome = self.study, self.outcome
        design = np.hstack([study.levels[:, : study.link_terms], outcome.basis])
        return FoldRegression(design, targets, rows, outcome.weigh(study.sampling()), outcome.group)

    @cached_property
    def scored(self) -> StandIn:
        """The outcome as each unit's score implies it."""
        assert self.h.score is not None
        return find_stand_in(
            replace(self.study, slopes=self.study.slopes[:, :1]), self.outcome, self.h.score
        )

    def mismatch(
        self, probes: Floats, by_arm: bool = False, shift: Floats | float = 0
    ) -> tuple[Statistic, Floats]:
        """The probes' means in the study, or their contrasts between its arms, less what the score
        implies for them; and what the score leaves of each unit's probes."""
        study, sampling = self.study, self.study.sampling()
        targets = np.hstack(
            [study.levels[:, : study.link_terms], self.scored.implied + shift, probes]
        )
        known, left, parts = targets.shape[1] - probes.shape[1], np.zeros(probes.shape), []
        design = np.column_stack([study.levels, study.arm == 1]) if by_arm else study.levels[:, :1]
        for inside, labelled in self._cells():
            link = self._link(targets, labelled)
            first, rest = np.split(np.nan_to_num(link.coefficients[0]), [known], axis=1)
            less = np.vstack([-(inverse := np.linalg.pinv(first)) @ rest, np.eye(rest.shape[1])])
            seen = FoldRegression(design, targets, inside, sampling).coefficient(-1)
            of_link = link.influence(np.einsum("p,tq->qpt", seen.point[:known] @ inverse, less))
            share = inside.sum() / study.experimental.sum()
            parts.append(
                Statistic(seen.values @ less * share, (seen.rows @ less - of_link) * share)
            )
            left[inside | labelled] = targets[inside | labelled] @ less
        return sum(parts[1:], parts[0]), left

    def _usable(self, left: Floats) -> Mask:
        """The probes that the labelled units can vouch for. With bins or a polynomial, a probe may
        follow the outcome in ways that the basis does not, and then it differs for good reason."""
        rows = self.outcome.labelled
        if self.outcome.kind == "classes":
            return np.ones(left.shape[1], dtype=bool)
        axes = np.linalg.qr(standardize(natural_spline(self.outcome.observed[rows, 0], _KNOTS)))[0]
        explained = ((axes.T @ standardize(left[rows])) ** 2).sum(axis=0)
        return chdtrc(axes.shape[1] - 1 or 1, explained) > 0.02

    def _directions(self, probes: Floats, by_arm: bool) -> tuple[Statistic, Floats]:
        """The mismatch along uncorrelated directions of the probes, in standard deviations."""
        gap, left = self.mismatch(standardize(probes), by_arm)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(left, rowvar=False)))
        axes = axes[:, variances > _DISTINCT] / np.sqrt(variances[variances > _DISTINCT])
        axes = axes[:, self._usable(left @ axes)]
        return gap @ axes, left @ axes

    def _distance(self, gap: Statistic, inflation: float = 1.0) -> float:
        """The length of the gaps, or 0 if chance may explain it. Their sum of squares is tested
        by Satterthwaite's F, which needs no inverse and so holds with few clusters."""
        if not gap.rows.any():
            return 0.0
        record = Inference.from_rows(gap, self.study.dependence())
        vcov, squares = inflation * record.covariance(), gap.point @ gap.point
        count = vcov.trace() ** 2 / (vcov**2).sum()
        p_value = fdtrc(count, count * record.degrees.min(), squares / vcov.trace())
        return float(np.sqrt(squares)) if p_value < _LEVEL else 0.0

    def _apart(self, learned: str, by_arm: bool) -> float:
        """The distance along the features, or else along a `learned` prediction. That was learned
        from the very contrast that it is tested on, so its folds covary and its tails are long."""
        gap = (self._directions(self.features, True) if by_arm else self._between_samples)[0]
        if (distance := self._distance(gap)) or learned not in self.h.others:
            return distance
        prediction = demean(self.h.others[learned][:, None], self.fold)
        return self._distance(self._directions(prediction, by_arm)[0], inflation=4)

    @cached_property
    def _between_samples(self) -> tuple[Statistic, Floats]:
        return self._directions(self.features, by_arm=False)

    def _shape(self, shift: Floats | float = 0) -> Inference:
        """The gaps in the variance, as a share of the study's; in the skew; and in the dip
        between the classes."""
        inside = (values := self.scored.implied + shift)[self.study.experimental]
        z = ((values - inside.mean(axis=0)) / inside.std(axis=0).clip(1e-300)).clip(-4, 4)
        probes = np.hstack([z**2, z**3 / 4, 3 * np.cos(2 * z) + 0.8 * z**2])
        return Inference.from_rows(self.mismatch(probes, shift=shift)[0], self.study.dependence())

    @cached_property
    def spread(self) -> Inference:
        """The gaps in the score's shape, unless the outcome is continuous, and so may itself be
        spread otherwise in the study."""
        return self._shape() if self.outcome.kind == "classes" else self._spread_of_noise()

    def _spread_of_noise(self) -> Inference:
        """The gap in the variance of the directions that do not show the outcome."""
        inside = self.study.experimental
        squares = demean(self._between_samples[1], (inside != inside[0]) * 1).clip(-4, 4) ** 2
        total = squares.sum(axis=1, keepdims=True)
        gap, left = self.mismatch(total / (total[inside].mean() or 1))
        return Inference.from_rows(gap @ np.diag(self._usable(left) * 1.0), self.study.dependence())

    @cached_property
    def _is_shifted(self) -> bool:
        return self._apart("experimental", by_arm=False) > _LEAST_GAP

    @cached_property
    def _noise(self) -> Floats:
        return (self.scored.values - self.outcome.observed)[self.outcome.labelled].std(axis=0)

    @cached_property
    def is_mixture(self) -> bool:
        """Whether the study's signal passes for a mixture of the labelled classes' signals."""
        return not _largest(self.spread) and not self._is_shifted

    @cached_property
    def distortion(self) -> float:
        """By what share the score's response in the study may be off; zero if a mere shift of the
        whole study explains its shape.

        A calibrated score's response is proportional to its variance. But noise holds the variance
        up when only the response falls, so a modest mismatch counts twice.
        """
        size, of_noise = (
            _largest(self.spread),
            self._is_shifted and _largest(self._spread_of_noise()),
        )
        if not size or self.outcome.kind != "classes":
            return size or of_noise
        inside = self.study.experimental
        mean = self.scored.implied[inside].mean(axis=0)
        # Classes that blur together look much the same after a shift as after a loss of response.
        telling = self._is_shifted or self._noise[0] < np.ptp(self.outcome.observed[:, 0]) / 3
        for share in np.linspace(0.02, 0.98, 33) if len(mean) == 1 and telling else ():
            if self._shape(np.outer(inside, share - mean)).p_values.min() > _EXPLAINED:
                return of_noise
        return max(size, of_noise, min(2 * size, _MOST_DOUBLED))

    @cached_property
    def direct_effect(self) -> Floats:
        """How far the treatment may move the stand-in by itself: half as far again, beside the
        noise, as it moves the directions that do not show the outcome."""
        return 1.5 * self._apart("treatment", by_arm=True) * self._noise


def _largest(gaps: Inference) -> float:
    """The largest gap with its error, if any is both beyond doubt and of some size; or else 0."""
    found = (gaps.p_values < _LEVEL / len(gaps.values)) & (np.abs(gaps.values) > _LEAST_GAP / 2)
    return float(np.hypot(gaps.values, gaps.std_errors).max()) if found.any() else 0.0


def measures_of(fit: Fit, features: list[Floats]) -> list[Measure]:
    """Each period's measure. There are none if the signal is too weak to imply anything."""
    repeat, study = fit.repeats[0], fit.study
    if fit.is_unidentified(fit.terms[0], ["relevance"]):
        return []
    periods = zip(study.outcomes, repeat.representations, features, strict=True)
    return [Measure(study, *period, repeat.fold) for period in periods]


def with_scores(fit: Fit, study: Study | None = None) -> Fit:
    """The fit with the scores in place of H. A shift of the study then cancels between its arms.
    Labelled units inside the study have that shift too, so it is taken off the score."""
    study = study or fit.study
    values: list[list[Floats]] = []
    for repeat in fit.repeats:
        values.append([])
        for h, outcome in zip(repeat.representations, study.outcomes, strict=True):
            assert h.score is not None
            score, rows, inside = h.score, outcome.labelled, study.experimental[:, None]
            if min((inside[rows]).sum(), (~inside[rows]).sum()) >= 20 and not study.roles.strata:
                design = np.hstack([study.levels[:, 1:], outcome.regressors, inside])[rows]
                score = score - inside * np.linalg.lstsq(design, score[rows])[0][-1]
            values[-1].append(score)
    return fit.rerun(values, study)


def check_samples(fit: Fit, measures: list[Measure], learned: bool) -> Findings:
    """Check that the study's signal is a mixture of the labelled classes'. If not, its level
    says nothing about the means, and effects allow for the response that it may have."""
    if all(one.is_mixture for one in measures):
        return
    moves = [fit.move([one.distortion * one.scored.values for one in measures])]
    if not learned:  # the user's H stays, so allow for what a plainer one would give
        moves.append(with_scores(fit).mean.statistic - fit.mean.statistic)
    reason = "a signal that may respond otherwise in the study than among the labelled units"
    found = [allow_if_harmful(fit, "samples-differ", reason, move) for move in moves]
    widened = any(one.affected[fit.effects].any() for one in found)
    yield caution("samples-differ", "response" if widened else "level")
    yield from found
    yield _means_unbounded(fit)


def check_means(fit: Fit) -> Findings:
    """Check for an arm's mean beyond every labelled outcome, which shows a shifted signal."""
    record, outcomes = fit.record(fit.mean.statistic), fit.study.outcomes
    reaches = record.interval(threshold("samples-differ", "range"))[1] - record.values
    known = np.vstack([outcome.observed[outcome.labelled] for outcome in outcomes])
    for term, mean, reach in zip(fit.terms, record.values, reaches, strict=True):
        if term.kind.startswith("mean_") and not fit.is_unidentified(term):
            values = known[:, outcomes[0].quantities.index(term.labels[0])]
            if max((low := values.min()) - mean, mean - (high := values.max())) > reach + 1e-9:
                yield caution(
                    "samples-differ", "range", term=term.name, mean=mean, low=low, high=high
                )
                yield _means_unbounded(fit)
                return


def check_arms(fit: Fit, measures: list[Measure]) -> Findings:
    """Check that the treatment moves every part of the signal as the outcome does. Arms that were
    not randomised may differ in any way that lasts."""
    if len(measures) != 1 or (study := fit.study).roles.direct_effects:
        return
    pairs = map(study.pair, range(1, len(study.arms)))
    each = [measures[0] if one is study else replace(measures[0], study=one) for one in pairs]
    direct = np.sum([np.outer(one.study.arm == 1, one.direct_effect) for one in each], axis=0)
    if not direct.any():
        return
    move = fit.move([direct])
    reason = "parts of the signal that disagree about the effect"
    if (found := allow_if_harmful(fit, "signal-misleads", reason, move)).affected.any():
        yield from (caution("signal-misleads", "arms"), found)


def check_changes(fit: Fit, measures: list[Measure]) -> Findings:
    """Check, on the units that are labelled twice, that the stand-in follows their changes."""
    if len(measures) != 2:
        return
    before, after = measures
    rows, seen = (
        before.outcome.labelled & after.outcome.labelled,
        after.scored.values - before.scored.values,
    )
    change, reason = (
        after.outcome.observed - before.outcome.observed,
        "a signal that follows changes less than it follows levels",
    )
    for slope, found in _allow_for_slope(fit, change, seen, rows, ~fit.is_level, reason):
        yield from (caution("signal-misleads", "changes", slope=slope), found)


def check_subgroups(fit: Fit) -> Findings:
    """Check, in each subgroup that has labels, that the stand-in responds as it does in all."""
    one, reason = fit.stand_ins[-1], "a signal that responds otherwise in some subgroup"
    for name, rows in fit.study.subgroups.items():
        terms = np.array([t.labels[-1] == name and t.kind != "take_up" for t in fit.terms])
        known = one.outcome.observed, one.values, rows & one.outcome.labelled
        for slope, found in _allow_for_slope(fit, *known, terms, reason):
            yield from (caution("signal-misleads", "subgroup", name=name, slope=slope), found)


def _allow_for_slope(
    fit: Fit, y: Floats, stand_in: Floats, rows: Mask, terms: Mask, reason: str
) -> Iterator[tuple[float, Allowance]]:
    """The stand-in's slope on y in these rows, and room in these terms, if it is plainly not 1."""
    study, y = fit.study, y[:, 0]
    if np.count_nonzero(y[rows] != np.median(y[rows]) if rows.any() else []) < 10:
        return
    design, sampling = np.column_stack([np.ones(len(y)), y]), study.sampling()
    slope = FoldRegression(
        design, stand_in[:, :1], rows, study.outcomes[-1].weigh(sampling)
    ).coefficient(1)
    test = Inference.from_rows(slope.shift(-1), replace(study.dependence(), groups=[rows]))
    if not _largest(test):
        return
    if slope.point[0] < np.sqrt(threshold("weak-signal")) * test.std_errors[0]:
        found = Allowance.without_bound("signal-misleads", reason, terms)
    else:
        move = (fit.mean.statistic / slope - fit.mean.statistic) @ np.diag(terms * 1.0)
        found = allow_if_harmful(fit, "signal-misleads", reason, move)
    if found.affected.any():
        yield slope.point[0], found


def check_regions(fit: Fit, regions: Regions) -> Findings:
    """Allow, in the arms' means, for the scatter between the regions that the labels come from."""
    weights = np.column_stack([mean.weights for mean in fit.comparison.arms[0]])
    errors, arms = fit.record(fit.mean.statistic).std_errors, np.column_stack(fit.study.arms)
    for period, one in enumerate(fit.stand_ins):
        for q, name in enumerate(one.outcome.quantities):
            own = fit.is_level & [term.labels[0] == name for term in fit.terms]
            left, least = (one.values - one.outcome.observed)[:, q], errors[own].min(initial=np.inf)
            here = replace(regions, labelled=one.outcome.labelled)
            for found in here.allow(left, weights, least, fit.repeats[0].fold):
                if isinstance(found, Allowance):
                    when = np.eye(len(fit.stand_ins))[period, :, None, None] * np.ones(
                        one.values.shape
                    )
                    ways = [fit.move([*when * (arms @ way)[:, None]]).point for way in found.biases]
                    yield Allowance.of(found.name, found.reason, np.array(ways) * own)
                elif not q:
                    yield found


def allow_if_harmful(fit: Fit, name: str, reason: str, move: Statistic) -> Allowance:
    """Room for a move, in the terms where it is large beside the standard error."""
    found, errors = (
        allow_for(name, reason, fit.record(move)),
        fit.record(fit.mean.statistic).std_errors,
    )
    return replace(
        found, biases=np.where(np.abs(found.biases) > HARMFUL_BIAS * errors, found.biases, 0)
    )


def _means_unbounded(fit: Fit) -> Allowance:
    reason = "a signal whose level is not comparable between the samples"
    return Allowance.without_bound("level-unknown", reason, fit.is_level)
