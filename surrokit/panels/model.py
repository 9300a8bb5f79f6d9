"""G-estimation of a panel with learners and folds, and the variation that it needs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from surrokit.core.checks import allow_for, harmful
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.record import Allowance, Inference
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import collinear, count_clusters, join_columns, natural_spline
from surrokit.core.runtime import limits
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.progress import progress, threads_for
from surrokit.core.types import Floats, Ints
from surrokit.panels import equations, fixed_effects
from surrokit.panels.dropout import ClusteredWithDropout
from surrokit.panels.equations import PIECES, BlipFeatures, Stage
from surrokit.panels.features import FrameFunction, blip_features, heterogeneity_basis
from surrokit.panels.nuisance import (
    Dimensionality,
    InSample,
    Nuisance,
    Residualiser,
    all_linear,
    residuals_within,
)
from surrokit.panels.panel import Panel
from surrokit.panels.timeline import has_small_dates

# For each period, the blocks of its blip's features.
Blips: TypeAlias = Sequence[Sequence[BlipFeatures]]
# From period t to a column for each outcome, all zero for those that come before t.
Outcomes: TypeAlias = Callable[[int], Floats]

_LAGGED_FEATURE = "Leave it out; or if it reads an earlier row, pass baseline_periods=lags."
_ONLY_BETWEEN = " With fixed effects, it must change over time within units."
# Models of the past alone make no errors that are correlated across folds, and so bear this many
# times as many controls.
_FORWARD_BEARS = 4
# A spline adds three controls, which this many units bear without being crowded.
_KNOTS, _UNITS_FOR_A_SPLINE = (0.05, 0.275, 0.5, 0.725, 0.95), 200
# What is left of an outcome's variance, if the controls decide it.
_ROUNDING = 1e-6


class Solution(NamedTuple):
    """The residuals, and each outcome's psi after and before any correction for fixed effects."""

    stages: list[Stage]
    psi: list[Statistic]
    uncorrected: list[Statistic] | None


@dataclass(frozen=True, eq=False)
class PanelModel:
    """A panel with its folds, learners and blip: all that is needed to fit it again."""

    panel: Panel
    residualise: Residualiser
    total: bool
    blip: FrameFunction | None = None
    windows: bool = False  # whether a unit may have several trajectories
    # The panel with or without the units' levels among its controls, whichever `panel` is not, and
    # the share of the distance to its estimate that intervals allow for.
    rival: Panel | None = None
    doubt: float = 0.0
    unseen_past: bool = False  # whether they allow for a past before the data

    @property
    def nuisance(self) -> Nuisance:
        """The cross-fitting. Only one long series has another way to residualise."""
        return cast(Nuisance, self.residualise)

    @property
    def count(self) -> int:
        return len(self.panel.periods)

    def describe(self) -> str:
        size, clusters = len(self.panel), count_clusters(self.panel.cluster)
        weighted = "" if self.panel.weights is None else "weighted "
        noun = weighted + ("window" if self.windows else "unit")
        within = f" in {clusters:,} clusters" if clusters < size else ""
        fixed = "" if self.panel.units is None else ", fixed effects"
        periods = tally(self.count, "period")
        return f"{tally(size, noun)}{within}, {periods}{fixed}; {self.nuisance.describe()}"

    def target(self, t: int = 0) -> Floats:
        """The outcome as period t sees it. Earlier outcomes are beyond its reach."""
        periods = range(t, self.count) if self.total else [self.count - 1]
        return np.sum([self.panel.outcome(s) for s in periods], axis=0)[:, None]

    def each_outcome(self, t: int) -> Floats:
        """Every period's outcome as period t sees it, with zero for the earlier ones."""
        return np.column_stack([self.panel.outcome(s) * (s >= t) for s in range(self.count)])

    def average(self, psi: Statistic) -> Statistic:
        """The mean effects over the units."""
        return equations.average_effects(heterogeneity_basis(self.panel), psi, self.panel.weights)

    def blips(self) -> tuple[list[BlipFeatures], list[str]]:
        """Each period's blip under "never treat", checked, and the names of its doses."""
        panel, blips = self.panel, []
        for t in range(self.count):
            check_variation(panel.treatment(t), panel.encodings["treatments"].labels, panel.when(t))
            block, names = blip_features(panel, t, self.blip)
            blips.append(block)
        return blips, names

    def stages(
        self, blips: list[BlipFeatures], doses: list[str], outcomes: Outcomes
    ) -> list[Stage]:
        """Each period's residuals, checked for variation in every dose."""
        whens = [self.panel.when(t) for t in range(self.count)]
        for block, when in zip(blips, whens, strict=True) if self.blip else ():
            check_variation(block.dose, doses, when, "blip feature", _LAGGED_FEATURE)
        stages = self.residuals([[block] for block in blips], outcomes)
        advice = "" if self.panel.units is None else _ONLY_BETWEEN
        for block, stage, when in zip(blips, stages, whens, strict=True):
            check_residual_variation(block.dose, stage.doses[0], doses, when, advice)
        return stages

    def residuals(self, blips: Blips, outcomes: Outcomes) -> list[Stage]:
        """Each period's residuals on its history."""
        panel = self.panel
        widths = [sum(b.dose.shape[1] * b.basis.shape[1] for b in blip) for blip in blips]
        needed = 16 * len(panel) * sum(width * (t + 2) for t, width in enumerate(widths))
        mend = "Use a window or a shorter horizon; for one unit, series_effects."
        limits.check_limit("periods", len(blips), needed, mend)
        with threads_for(len(panel), panel.controls):
            periods = progress(range(len(blips)), "Periods")
            return [self.stage(t, blips, outcomes(t)) for t in periods]

    def stage(self, t: int, blips: Blips, y: Floats, depth: int | None = None) -> Stage:
        """Residualise the outcomes, and the features of period t and all later ones, on Z_t with at
        most `depth` earlier rows."""
        panel, residualise = self.panel, self.residualise
        within, ahead = panel.within, [block for blip in blips[t + 1 :] for block in blip]
        # The residual of T f(Z) is that of T, times f(Z). A line in Z would not find it.
        raw = [block.split[0] if block.split else block.dose for block in blips[t]]
        raw += [block.dose - block.planned if block.fixed else block.gap for block in ahead]
        # A curved blip makes the outcome curve in the same variables, so the history gets them too.
        curved = [b.basis for b in blips[t] if not b.fixed]
        curved += [_add_splines(b.split[1]) for b in blips[t] if b.split]
        features = join_columns([panel.history(t, depth), *curved])
        live, left = y.any(axis=0), np.zeros(y.shape)
        stacked = np.hstack(raw)
        left[:, live], rest = residuals_within(residualise, within, features, y[:, live], stacked)
        parts = iter(np.split(rest, np.cumsum([r.shape[1] for r in raw])[:-1], axis=1))
        doses = [next(parts) * (block.split[1] if block.split else 1) for block in blips[t]]
        present = np.hstack(
            [block.expand(dose) for block, dose in zip(blips[t], doses, strict=True)]
        )
        later = [
            np.hstack([block.expand(next(parts)) if block.fixed else next(parts) for block in blip])
            for blip in blips[t + 1 :]
        ]
        present, *later = (within.whiten(within.demean(part)) for part in (present, *later))
        doses = [within.whiten(dose) for dose in doses]
        units = panel.cluster, panel.weights
        factor, degrees = equations.few_cluster_correction(doses[0], present, *units)
        factor = factor * equations.date_inflation(panel.dates, panel.cluster, present)
        return Stage(within.whiten(left), doses, present, later, factor, degrees)

    def moves_without_past(
        self, stages: list[Stage], blips: Blips, outcomes: Outcomes
    ) -> list[Statistic]:
        """For each outcome, how far psi may be off in the periods that lack earlier rows: as far as
        a later period's moves when it is given as few."""
        k, last = min(self.panel.lags, self.count - 1), self.count - 1
        starts = np.cumsum([0, *(stage.present.shape[1] for stage in stages)])
        sound, moves = equations.solve(stages[k:]), []
        for t in range(k):
            blind = equations.solve([self.stage(k, blips, outcomes(k), t), *stages[k + 1 :]])
            size = (self.panel.rows[:, t] < 0).mean()
            size *= (self.count - t) / (self.count - k) if self.total and len(sound) == 1 else 1
            own = np.arange(blips[t][0].dose.shape[1] * blips[t][0].basis.shape[1])
            place = np.zeros((starts[-1] - starts[k], starts[-1]))
            place[own, starts[t] + own] = size
            # With an outcome for each period, the one that lies as far ahead stands in.
            ahead = [min(r + k - t, last) for r in range(last + 1)] if len(sound) > 1 else [0]
            reach = [r >= t or len(sound) == 1 for r in range(len(sound))]
            moves.append(
                [(blind[s] - sound[s]) @ (place * r) for s, r in zip(ahead, reach, strict=True)]
            )
        return [sum(each[1:], each[0]) for each in zip(*moves, strict=True)]

    @cached_property
    def dimensionality(self) -> Dimensionality:
        """A flexible learner can read a unit's later treatments off values less their mean, and
        takes the level of a date that few units share for its controls'."""
        panel, learners = self.panel, self.residualise.learners
        burn_in = getattr(self.residualise, "burn_in", None)
        training = len(panel) if burn_in is None else _FORWARD_BEARS * burn_in
        small = panel.units is not None or has_small_dates(panel.dates)
        grouped = panel.fixed_groups is not None or (small and not all_linear(learners))
        return Dimensionality.of(learners, panel.controls, len(panel), training, grouped)

    def fit(self, blips: list[BlipFeatures], doses: list[str], outcomes: Outcomes) -> Solution:
        """Check, residualise and solve, for the blips that `blips` gives."""
        return self.solve(self.stages(blips, doses, outcomes), [[b] for b in blips], outcomes)

    def solve(self, stages: list[Stage], blips: Blips, outcomes: Outcomes) -> Solution:
        """Solve for each outcome's psi, with further rows of values for what `allowances` names."""
        solution, errors = self._solve_within(stages, blips, outcomes), self.panel.cluster
        doubts: list[list[Statistic]] = []
        if self.rival is not None:
            other = equations.solve(replace(self, panel=self.rival).residuals(blips, outcomes))
            share = self.doubt * np.eye(len(other[0].point))
            doubts.append(
                [(a - b) @ share for a, b in zip(other, equations.solve(stages), strict=True)]
            )
        if self.unseen_past:
            doubts.append(self.moves_without_past(stages, blips, outcomes))
        for moves in doubts:
            for r, (psi, move) in enumerate(zip(solution.psi, moves, strict=True)):
                room = allow_for("", "", Inference.from_rows(move, Clustered(errors))).biases
                solution.psi[r] = Statistic(np.vstack([psi.values, psi.point + room]), psi.rows)
        return solution

    def _solve_within(self, stages: list[Stage], blips: Blips, outcomes: Outcomes) -> Solution:
        """Solve for each outcome's psi, and correct the bias of any fixed effects."""
        panel, fits = self.panel, [self._solve_with_reference(stages, blips, outcomes)]
        if panel.units is None:
            return Solution(stages, fits[0], None)
        if not fixed_effects.is_long_enough(panel.units, self.count):
            return Solution(stages, [self._doubt_static(fits[0][0], blips, outcomes)], fits[0])
        for pieces in PIECES[1:]:
            cut = replace(self, panel=replace(panel, units=panel.within.cut(pieces).units))
            parts = cut.residuals(blips, outcomes)
            for blip, stage in zip(blips, parts, strict=True):
                fixed_effects.check_pieces(
                    np.hstack([block.expand(block.dose) for block in blip]), stage.present
                )
            fits.append(cut._solve_with_reference(parts, blips, outcomes))
        psi = [
            fixed_effects.correct_bias(each, panel.within, panel.cluster)
            for each in zip(*fits, strict=True)
        ]
        return Solution(stages, psi, fits[0])

    def _doubt_static(self, psi: Statistic, blips: Blips, outcomes: Outcomes) -> Statistic:
        """Fixed effects are unbiased in a short panel if treatments ignore earlier outcomes. If
        they do not, the estimate moves when each unit's periods are halved, and that is allowed
        for. A persistent outcome's bias hardly grows in the halves, so the move counts twice."""
        panel, bias = self.panel, 0 * psi.point
        cut = replace(self, panel=replace(panel, units=panel.within.cut(2).units))
        parts, dependence = cut.residuals(blips, outcomes), Clustered(panel.cluster)
        with suppress(DataError):  # the halves may have nothing to compare
            fixed_effects.check_pieces(blips[0][0].expand(blips[0][0].dose), parts[0].present)
            move = Inference.from_rows(equations.solve(parts)[0] - psi, dependence)
            if harmful(move, dependence.std_errors(psi.rows), 0.05).any():
                bias = 2 * allow_for("", "", move).biases
        return Statistic(np.vstack([psi.values, psi.point + bias]), psi.rows)

    def inference(self, statistic: Statistic, most: float = np.inf) -> Inference:
        """The record of a statistic of the panel, with at `most` these degrees of freedom."""
        dependence = ClusteredWithDropout(self.panel.cluster, most, staying=self.panel.staying)
        return Inference.from_rows(statistic, dependence).add(self.allowances(statistic))

    def allowances(self, statistic: Statistic) -> Iterator[Allowance]:
        """Name the biases that the further rows of a statistic's values show: first the distance
        to least squares in sample, if that was fitted, then what the jackknife may leave, and then
        those of a lasting trait and an unseen past."""
        biases = statistic.values[1:] - statistic.point
        linear, left = np.split(biases, [int(self.dimensionality.needs_reference)])
        left, trait, past = np.split(
            left, np.cumsum([self.panel.units is not None, self.rival is not None])
        )
        size = self.dimensionality
        if self.panel.fixed_groups is None or size.is_high or size.is_excessive:
            yield size.allowance(linear)
        else:
            yield Allowance.of("unit-dummies", "the fixed traits that were left out", linear)
        yield fixed_effects.jackknife_allowance(left)
        yield Allowance.of("lasting-trait", "a lasting trait or an older past", trait)
        yield Allowance.of("unseen-past", "a past before the data begin", past)

    def _solve_with_reference(
        self, stages: list[Stage], blips: Blips, outcomes: Outcomes
    ) -> list[Statistic]:
        """Solve for each outcome's psi. Where the learners may leave a bias, it also carries the
        estimate of least squares in sample, which leaves none, and takes that one's influence."""
        fitted = equations.solve(stages)
        if not self.dimensionality.needs_reference:
            return fitted
        plain = InSample(self.panel.fixed_groups)
        stages = replace(self, residualise=plain).residuals(blips, outcomes)
        factors = zip(stages, plain.factors, strict=True)
        reference = equations.solve([replace(s, inflation=s.inflation * k) for s, k in factors])
        pairs = zip(fitted, reference, strict=True)
        return [Statistic(np.vstack([a.values, b.values]), b.rows) for a, b in pairs]


def _add_splines(factors: Floats) -> Floats:
    """The factors f(Z), with splines in those that vary smoothly.

    The mean of T f(Z) is f(Z) times the mean of T, so it bends where both follow Z. With splines,
    the outcome's model can follow that, and need not lean on the treatment's alone.
    """
    smooth = [f for f in np.unique(factors, axis=1).T if len(np.unique(f)) > 2 * len(_KNOTS)]
    if len(factors) < _UNITS_FOR_A_SPLINE * len(smooth):
        return factors
    return np.hstack([factors, *(natural_spline(f, _KNOTS)[:, 1:] for f in smooth)])


def check_variation(
    values: Floats, names: Sequence[str], when: str, noun: str = "treatment", advice: str = ""
) -> None:
    """Refuse columns that are constant or collinear."""
    tied = collinear(np.atleast_2d(np.cov(values - values[0], rowvar=False)), names)
    constant = [name for name, column in zip(names, values.T, strict=True) if not np.ptp(column)]
    if constant:
        advice = advice or f"Leave out that {noun}{', or that period' if when else ''}."
        raise DataError(
            f"The {noun} {listing(constant)} does not vary{when}, so its effect cannot be "
            f"estimated. {advice}"
        )
    if tied:
        raise DataError(
            f"The {noun}s {listing(tied, 12)} are collinear{when}: one is a linear combination of "
            "the others. Leave one of them out."
        )


def check_residual_variation(
    raw: Floats, left: Floats, names: Sequence[str], when: str, advice: str = ""
) -> None:
    """Refuse a treatment that the controls decide, which leaves nothing to learn from. Penalised
    learners never predict it quite exactly, hence the loose bound."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.corrcoef(raw, rowvar=False))))
    scaled = left / raw.std(axis=0) @ whiten.T
    spectrum, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    if spectrum[0] < 1e-6:
        weights = np.abs(whiten.T @ axes[:, 0])
        decided = [name for name, w in zip(names, weights, strict=True) if w > 0.05 * weights.max()]
        raise DataError(
            f"The treatment {listing(decided)} does not vary{when} once the controls are held "
            "fixed: earlier treatments or covariates decide it. Its effect cannot be separated "
            f"from theirs.{advice}"
        )


def check_tangled(role: str, learners: Mapping[str, Learner]) -> Caution:
    """Refuse a linear learner for a feature that is no product of treatment and state."""
    if all_linear(learners):
        raise DataError(
            f"A feature of {role} is not the product of a function of the treatments and a "
            "function of what was known before them, and a linear learner would bias its effect. "
            "Write it as a sum of such products, with one feature for each, or pass a flexible "
            "learner, such as 'boosting'."
        )
    return caution("tangled-features", role=role)


def check_few_treated(
    residuals: Floats, cluster: Ints, names: list[str], when: str, what: str = "units or clusters"
) -> Iterator[Caution]:
    """Check that a treatment's variation does not lie in a few clusters, however many exist."""
    shares, counts = equations.effective_shares(residuals, cluster)
    limit = threshold("few-treated")
    if (count := counts.min()) < min(limit["count"], limit["share"] * len(shares)):
        name = names[int(counts.argmin())]
        yield caution("few-treated", name=name, when=when, count=count, what=what)


def check_outcome(panel: Panel, stages: list[Stage]) -> None:
    """Refuse a last outcome that does not vary, also once the controls are held fixed."""
    outcome = panel.outcome(len(panel.periods) - 1)
    if not np.ptp(outcome):
        raise DataError(f"The outcome {panel.outcome_name!r} does not vary in the last period.")
    spread, last = outcome.var(), len(panel.periods) - 1
    if panel.lags and (panel.rows[:, -2] >= 0).all():  # most of a trend's variance is in its level
        spread = np.fmin(spread, (outcome - panel.outcome(last - 1)).var())
    if stages[-1].outcomes[:, -1].var() < _ROUNDING * spread:
        raise DataError(
            f"The controls predict {panel.outcome_name!r} perfectly, which leaves nothing for the "
            "treatment to explain. Leave out any of the covariates that was measured after its "
            "row's treatment, or is the outcome under another name."
        )
