"""The adjusted outcome and the index g, learned from the history, with their checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress

import numpy as np
from scipy.linalg import block_diag

from surrokit.core.checks import allow_for, harmful
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.record import Allowance, Findings, Inference
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Target, is_linear
from surrokit.core.learning.linear import linear_coefficients
from surrokit.core.matrices import count_clusters, independent_columns, standardize
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints
from surrokit.panels import fixed_effects
from surrokit.panels.equations import PIECES, Within, date_inflation, solve
from surrokit.panels.model import PanelModel
from surrokit.panels.nuisance import Nuisance
from surrokit.panels.outcomes import find_copies
from surrokit.panels.panel import Panel
from surrokit.panels.timeline import start_dates
from surrokit.surrogate import equations
from surrokit.surrogate.curves import Line
from surrokit.surrogate.equations import Correction, Covariance, LinearHistory, LongTerm
from surrokit.surrogate.layout import Sample

# Every horizon is kept while its moments take fewer numbers than this.
_MOST_MOMENTS = 10_000_000
_ROWS_FOR_HALF, _LEAST_SCALE, _SHORT = 3, 1.5, 6  # see the caution confounded-history


def long_term_outcome(sample: Sample, nuisance: Nuisance, fixed: bool) -> tuple[LongTerm, Within]:
    """The adjusted outcome, and the dates and units within which stretches are compared."""
    rows, layout, units = sample.rows, sample.layout, None
    if fixed:
        units = fixed_effects.fixed_effect_units(
            sample.timeline.unit[rows[:, 0]], rows.shape[1] - layout.lags
        )
    first = sample.features[:, : len(layout.surrogates.names)]
    later = sample.values["treatments"][rows[:, layout.lags + 1 :].T]
    dates = start_dates(sample.starts, [first, *later], "history's units", sample.cluster)
    outcome = _adjust(sample, nuisance, within := Within(dates, units, sample.weights))
    names = [*sample.encodings["outcome"].names, *layout.surrogates.names]
    spans = [np.ptp(outcome.values[:, len(outcome.horizons) - 1]), *np.ptp(first, axis=0)]
    if flat := list(compress(names, np.equal(spans, 0))):
        raise DataError(
            f"Column {flat[0]!r} does not vary in the history, so nothing can be learned about it."
        )
    if outcome.horizons[-1] > 1 and not outcome.adjusted:
        issue(caution("unadjusted", "unnamed"))
    return outcome, within


def _is_measured_once(sample: Sample) -> bool:
    """Whether the outcome on a unit's last row is the whole of it, and must not be summed again."""
    (name,), how = sample.encodings["outcome"].names, sample.how
    values = sample.values["outcome"][sample.rows[:, sample.layout.lags :], 0]
    if values.shape[1] > 1 and np.isnan(values[:, :-1]).all():
        issue(caution("outcome-copied", "last", name=name))
        return True
    if not (how.outcome_is or how.overlap or name in sample.layout.surrogates.names):
        find_copies(values.ravel(), np.arange(values.size) // values.shape[1], name, is_whole=False)
    return how.outcome_is == "once"


def _adjust(sample: Sample, nuisance: Nuisance, within: Within) -> LongTerm:
    """Sum the outcome to each horizon, and take the later treatments' effects out."""
    rows, layout, outcomes = sample.rows, sample.layout, sample.values["outcome"].copy()
    if once := _is_measured_once(sample):  # its copies on earlier rows must not be controlled for
        outcomes[rows[:, :-1]] = np.nan
    totals = np.nancumsum(outcomes[rows[:, layout.lags :], 0], axis=1)
    count = totals.shape[1]
    moments = 2 * count * nuisance.folds.count * sample.features.shape[1] ** 2
    every_horizon = is_linear(nuisance.learners["outcome"]) and not once and moments < _MOST_MOMENTS
    horizons = list(range(1, count + 1)) if every_horizon else [count]
    totals = totals[:, [h - 1 for h in horizons]]
    if not sample.encodings["treatments"].names or count == 1:
        return LongTerm(horizons, totals, np.empty((len(rows), 0)), [None] * len(horizons))

    # Periods 2 to M, each with at least the row before it as its history.
    lags = max(layout.lags, 1)
    after = np.hstack([outcomes, sample.values["surrogates"]])
    doses = sample.values["treatments"].copy(order="F")
    for values in (after, doses):  # in a baseline row, these need not have been measured
        for baseline in rows[:, : layout.lags].T:
            values[np.ix_(baseline, np.isnan(values[baseline]).any(axis=0))] = np.nan
    used, periods = rows[:, layout.lags + 1 - lags :], list(range(2, count + 1))
    columns = doses, sample.values["covariates"], after, np.empty((len(rows), 0))
    panel = Panel(used, lags, periods, str(layout.time), *columns, sample.encodings, sample.cluster)
    panel = replace(panel, dates=within.dates, units=within.units, weights=within.weights)
    model = PanelModel(panel, nuisance, total=not once)
    targets = model.each_outcome if every_horizon else model.target
    each = solve(model.stages(*model.blips(), targets))
    effects: list[Statistic | None] = [None] * every_horizon + list(accumulate(each))
    later = np.hstack([panel.treatment(t) for t in range(count - 1)])
    return equations.adjust_outcome(horizons, totals, later, effects)


@dataclass(frozen=True, eq=False)
class LearnedHistory:
    """The history's rows, on which a non-linear learner is fitted anew for each experiment."""

    design: Floats
    outcome: LongTerm
    residuals: Floats
    cluster: Ints
    nuisance: Nuisance
    weights: Floats | None = None
    dates: Ints | None = None

    def predict(self, design: Floats) -> Floats:
        """Predict each new unit by one fold's model, dealt by the rank of its first surrogate."""
        rank = np.argsort(np.argsort(design[:, 1], kind="stable"))
        values = np.pad(self.outcome.values, [(0, len(design)), (0, 0)])
        past = np.arange(len(values)) < len(self.design)
        target = Target("long-term outcome", values, past)
        return self._cross_fit_jointly(design, rank, [target])[target.name][len(self.design) :]

    def correction(self, design: Floats, doses: Floats, cluster: Ints) -> Correction:
        past = len(self.design)
        inside = np.arange(past + len(design)) >= past
        targets = [
            Target("sample", inside[:, None] * 1.0, np.ones(len(inside), bool), classes=True),
            Target("treatment", np.pad(doses, [(past, 0), (0, 0)]), inside),
        ]
        fitted = self._cross_fit_jointly(design, cluster, targets)
        q = equations.q_from_odds(fitted["sample"][:past], fitted["treatment"][:past])
        covariance = Clustered(self.cluster).covariance
        within = Within(self.dates, None, self.weights)
        return equations.reweighting_correction(
            q, self.residuals, self.outcome, self.design, design, doses, within, covariance
        )

    def _cross_fit_jointly(
        self, design: Floats, cluster: Ints, targets: list[Target]
    ) -> dict[str, Floats]:
        """Cross-fit on the history and the new units together, the history keeping its folds."""
        folds = self.nuisance.folds
        pairs = np.unique(np.column_stack([folds.fold, folds.part]), axis=0)
        new = pairs[cluster % len(pairs)]
        both = Folds(np.r_[folds.fold, new[:, 0]], np.r_[folds.part, new[:, 1]])
        learners = {target.name: self.nuisance.learners["outcome"] for target in targets}
        weights = None if self.weights is None else np.r_[self.weights, np.ones(len(design))]
        targets = [replace(target, weights=weights) for target in targets]
        features = np.vstack([self.design, design])[:, 1:]
        return cross_fit(features, targets, both, learners, self.nuisance.seed)


def fit_index(
    sample: Sample, design: Floats, outcome: LongTerm, nuisance: Nuisance, within: Within
) -> tuple[LongTerm, LinearHistory | LearnedHistory, Floats]:
    """Learn the index. Also gives the outcome that it predicts, and its predictions out of fold."""
    learner, everyone = nuisance.learners["outcome"], np.ones(len(design), dtype=bool)
    cluster = sample.cluster
    if within.units is not None:
        return _fit_fixed_effects(sample, design, outcome, nuisance, within)
    if not is_linear(learner):
        a = outcome.values
        if within.absorbs:  # a learner would take the dates' own effects for the surrogates'
            left = a - design @ Line(design, a, within, cluster).slopes
            a = a - (left - within.demean(left) - within.mean(left))
        design, outcome = design[:, : 1 + sample.features.shape[1]], replace(outcome, values=a)
        g = nuisance.predict(design[:, 1:], a, a.shape[1], everyone, within.weights)
        fitted = design, outcome, a - g, cluster, nuisance
        return outcome, LearnedHistory(*fitted, within.weights, within.dates), g
    if within.absorbs:
        parts = design, outcome.values, outcome.later
        design, values, later = (within.demean(part) + within.mean(part) for part in parts)
        outcome = replace(outcome, values=values, later=later)
    target = Target("long-term outcome", outcome.values, everyone, weights=within.weights)
    slopes = linear_coefficients(str(learner), design[:, 1:], target, nuisance.folds)
    factor, count = date_inflation(within.dates, cluster, design), count_clusters(cluster)

    def covariance_in(rows: Ints) -> Covariance:
        """One fold's part of the clustered covariance, with the factor for all the clusters."""
        part = Clustered(np.unique(cluster[rows], return_inverse=True)[1], corrected=True)
        return lambda scores: part.covariance(scores) * count / (count - 1)

    fold = nuisance.folds.fold
    return outcome, *LinearHistory.of(design, outcome, slopes, fold, factor, within, covariance_in)


def _fit_fixed_effects(
    sample: Sample, design: Floats, outcome: LongTerm, nuisance: Nuisance, within: Within
) -> tuple[LongTerm, LinearHistory, Floats]:
    """Learn the index by least squares within units. The jackknife corrects both its slopes and
    the later effects in the outcome."""
    surrogates, cluster = sample.layout.surrogates.names, sample.cluster
    moving = independent_columns(within.demean(design[:, 1 : 1 + len(surrogates)]))
    if not moving.all():
        raise DataError(
            f"The surrogate {listing(compress(surrogates, ~moving))} does not change over time "
            "within units, apart from what the other surrogates explain, so fixed_effects leaves "
            "nothing to learn from. Leave it out."
        )
    outcomes = [outcome, *(_adjust(sample, nuisance, within.cut(k)) for k in PIECES[1:])]
    last = len(outcome.horizons) - 1
    pieces = zip(outcomes, PIECES, strict=True)
    fits = [equations.within_slopes(design, one, within.cut(k)) for one, k in pieces]
    slopes = [fixed_effects.correct_bias(each, within, cluster) for each in zip(*fits, strict=True)]
    effects = [
        None if each[0] is None else fixed_effects.correct_bias(each, within, cluster)
        for each in zip(*(one.effects[: last + 1] for one in outcomes), strict=True)
    ]
    if outcome.adjusted:
        totals = outcome.values[:, last + 1 :]
        outcome = equations.adjust_outcome(outcome.horizons, totals, outcome.later, effects)
    issue(
        fixed_effects.check_fixed_effects(
            slopes[last][np.arange(len(surrogates)) + 1], cluster, False
        )
    )
    history = LinearHistory.exact(slopes, Clustered(cluster).covariance)
    history.coefficients[0, 0] += within.mean(outcome.values - history.predict(design))
    return outcome, history, history.predict(design)


def trait_move(
    sample: Sample, design: Floats, outcome: LongTerm, within: Within
) -> LinearHistory | None:
    """The bias that a lasting trait or an older past may give the slopes. Without either, a unit's
    earlier outcomes and surrogates cannot move them. A few rows show only a part of a trait, so the
    move is scaled up."""
    layout, now = sample.layout, sample.rows[:, sample.layout.lags]
    if layout.time is None or 4 * design.shape[1] > len(design):
        return None
    past = np.c_[sample.values["outcome"], sample.values["surrogates"]]
    past = past[:, int(sample.how.outcome_is == "once") :]
    each = [sample.timeline.earlier_sums(column) for column in past.T]
    levels = standardize(np.array([x[now] / (n[now] + _ROWS_FOR_HALF) for x, n in each]).T)
    a, count = outcome.values[:, [len(outcome.horizons) - 1]], len(layout.surrogates.names)
    controls, s = np.delete(design, np.s_[1 : 1 + count], 1), design[:, 1 : 1 + count]
    pairs = (controls, levels), (design, a), (controls, s)
    older, *left = (Line(w, y, within, sample.cluster).residuals for w, y in pairs)
    p_values = fixed_effects.shared_cause(older, np.hstack(left), sample.cluster).p_values
    if not p_values.min() * count < threshold("confounded-history"):
        return None
    scale = np.eye(design.shape[1]) * (_LEAST_SCALE + _SHORT / max(each[-1][1][now].mean(), 1))
    fits = (equations.within_slopes(w, outcome, within) for w in (np.c_[design, levels], design))
    moves = [(a[np.arange(len(scale))] - b) @ scale for a, b in zip(*fits, strict=True)]
    return LinearHistory.exact(moves, Clustered(sample.cluster).covariance)


def check_traits(moved: Correction, record: Inference, terms: Ints) -> Findings:
    """Allow for the effects' part of a `trait_move`, if it is harmful to these `terms`."""
    move = Inference.of(moved.score.ravel(), block_diag(*moved.covariance), record.degrees)
    if harmful(move.select(terms), record.std_errors[terms], level=0.5).any():
        yield caution("confounded-history")
        yield allow_for("confounded-history", "a lasting trait or an older past", move)


def design_matrix(features: Floats, centre: Floats, spread: Floats) -> Floats:
    return np.column_stack([np.ones(len(features)), (features - centre) / spread])


@dataclass(frozen=True, eq=False)
class Support:
    """The history's central 99% of each standardised surrogate, and of their joint distance."""

    low: Floats
    high: Floats
    whiten: Floats
    radius: float

    @classmethod
    def of(cls, surrogates: Floats) -> "Support":
        # The radius comes from units that did not shape the ellipsoid, as new ones will not have.
        ordered = surrogates[np.lexsort(surrogates.T[:4])]
        spectrum, axes = np.linalg.eigh(ordered[::2].T @ ordered[::2] / len(ordered[::2]))
        whiten = axes / np.sqrt(spectrum.clip(1e-8))
        usual = threshold("outside-history", "usual")
        radius = np.quantile(np.linalg.norm(ordered[1::2] @ whiten, axis=1), usual)
        low, high = np.quantile(surrogates, [(1 - usual) / 2, (1 + usual) / 2], axis=0)
        return cls(low, high, whiten, float(radius))

    def check(
        self, design: Floats, names: Sequence[str], effects: Callable[[Floats], Floats]
    ) -> Findings:
        """If many of an experiment's units lie outside, allow for the part of the `effects` of a
        design that is made there."""
        surrogates, inside = design[:, 1 : 1 + len(names)], design.copy()
        clipped, limits = surrogates.clip(self.low, self.high), threshold("outside-history")
        alone = (np.abs(surrogates - clipped) > 1e-9).mean(axis=0)
        jointly = (np.linalg.norm(surrogates @ self.whiten, axis=1) > self.radius + 1e-9).mean()
        limit = limits["share"] + 1 / np.sqrt(len(surrogates))
        if (share := max(alone.max(), jointly)) > limit:
            which = listing(compress(names, alone > limit)) or "their combination"
            yield caution("outside-history", names=which, share=share)
            reach = np.linalg.norm(clipped @ self.whiten, axis=1, keepdims=True) / self.radius
            inside[:, 1 : 1 + len(names)] = clipped / reach.clip(1)
            bias = (effects(design) - effects(inside)).reshape(1, -1)
            lost = np.full(bias.size, share > limits["unbounded"])
            yield Allowance("outside-history", "the index's extrapolation", bias, lost)
