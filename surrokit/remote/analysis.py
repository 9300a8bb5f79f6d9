"""A design applied to a measured outcome: the estimate, its comparisons and its checks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from surrokit.core.checks import allow_for, harmful
from surrokit.core.inference.assumptions import SIZE, any_nonzero
from surrokit.core.inference.dependence import Clustered, TwoWay
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import in_brief, make_estimate
from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic, average, stack
from surrokit.core.inference.record import (
    HARMFUL_BIAS,
    Allowance,
    Finding,
    Findings,
    Inference,
    critical_value,
)
from surrokit.core.inference.robust import RobustSet
from surrokit.core.matrices import cluster_sums, count_clusters, demean, independent_columns, nests
from surrokit.core.places import choose_dependence
from surrokit.core.runtime.cautions import Caution, caution, collect, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote import link
from surrokit.remote.estimation import weak_allowance
from surrokit.remote.grouping import shared_signal
from surrokit.remote.linear_design import LinearDesign
from surrokit.remote.measuring import PER_PERIOD, Measurement
from surrokit.remote.neighbours import exposure, in_chips
from surrokit.remote.regions import is_level
from surrokit.remote.stand_in import Parts, best_step, impute, spread_rows
from surrokit.remote.study import LEAST_SURVEYED
from surrokit.remote.survey import rare_allowance

_OVERRULES = threshold("survey-disagrees", "unasked")
_UNLIKE = threshold("samples-differ", "level")
_LABELS_PER_LEVEL, _MOST_CELLS, _PER_GROUP, _UNEVEN = 20, 2e6, 8, 0.1
# A side of a contrast needs labels if it has this share of the weight.
_LEAST_SIDE = 0.05
# The labels are averaged in at most this many steps, to follow the signal's curve.
_STEPS = 400


class Piece(NamedTuple):
    """The design's terms for one of the outcome's quantities."""

    statistic: Statistic
    record: Inference
    robust: Inference | None = None  # with Fieller's sets, if it rests on stability

    def brief(self, term: int) -> str:
        return in_brief(make_estimate([""], self.record.select(np.array([term])), "", ""), "")


class Placed:
    """A design among all the rows in use, with their dependence."""

    def __init__(self, design: LinearDesign, measured: Measurement, like: Self | None = None):
        study, table, asked = measured.study, measured.table, measured.roles.clusters
        self.at, self.cluster = (np.cumsum(study.used) - 1)[design.rows], study.cluster
        self._spread = partial(spread_rows, at=self.at, count=len(self.cluster))
        self.weights, own = self._spread(design.weights), self.cluster[self.at]
        if (count := count_clusters(own)) < 2:
            raise DataError("The study has only one cluster. Name smaller groups as cluster.")
        plain, periods = Clustered(self.cluster, corrected=True), measured.period
        if periods is None and len(design.fixed_effects) > 1:
            periods = np.zeros_like(self.cluster)
            periods[self.at] = min(design.fixed_effects, key=np.max)
        choose = partial(choose_dependence, table, asked, plain, self.weights, study.used, periods)
        kind, names = (like.dependence, like.design.terms) if like else (choose(), design.terms)
        self.terms = np.array([names.index(t) if t in names else 0 for t in design.terms])
        if isinstance(kind, TwoWay):
            design, count = design.clustered(own, kind.second[self.at]), kind.count
        elif count < len(own):
            design = design.clustered(own)
        self.design: LinearDesign = design
        self._scale = np.sqrt(count / (count - 1))
        self.dependence: Clustered = replace(kind, most=design.degrees)

    def outcome(self, y: Floats) -> Floats:
        """The formula's own left side if the remote variable is a regressor, or else `y`."""
        return y[self.at] if self.design.outcome is None else self.design.outcome

    def fit(self, y: Floats) -> Statistic:
        own = self.design.fit(self.outcome(y))
        return Statistic(own.values, self._spread(own.rows * self._scale))

    def covariance(self, rows: Floats) -> Floats:
        """That of influence rows which cover just the design's own."""
        return self.dependence.covariance(self._spread(rows * self._scale))

    def degrees(self, rows: Floats) -> float:
        return self.design.degrees

    def piece(self, parts: Parts) -> Piece:
        return Piece(parts.total, parts.record(self.dependence.of_terms(self.terms), self.cluster))

    def check(self, piece: Piece, y: Floats, *found: Finding) -> Piece:
        """With what was `found`, and then with the design's own checks."""
        record = piece.record.add(found)
        return Piece(piece.statistic, record.add(self.design.check(record, self.outcome(y), self)))

    def plain(self, y: Floats) -> Piece:
        """The design on `y`, taken as if it were the outcome."""
        return self.check(self.piece(Parts.of(self.fit(y), 0 * self.weights)), y)

    def join(self, pieces: Sequence[Piece]) -> Inference:
        """Each quantity's terms in turn, as one record."""
        records, units = [piece.record for piece in pieces], np.eye(len(pieces), dtype=bool)
        if len(records) == 1:
            return records[0]
        joint = stack([piece.statistic for piece in pieces])
        vcov = self.dependence.of_terms(np.tile(self.terms, len(pieces))).covariance(joint.rows)
        found: list[Finding] = [one for record in records for one in record.cautions]
        for unit, record in zip(units, records, strict=True):
            for a in record.allowances:
                biases, unbounded = np.kron(unit, a.biases), np.kron(unit, a.unbounded)
                found.append(replace(a, biases=biases, unbounded=unbounded))
        if any(record.robust for record in records):
            sets = [r.robust or RobustSet.of("", "", r.values, r.std_errors**2) for r in records]
            parts = np.hstack([[s.centre, s.variance, s.slope, s.curvature] for s in sets])
            found.append(RobustSet(*max((s.name, s.reason) for s in sets), *parts))
        return Inference.of(joint.point, vcov, np.hstack([r.degrees for r in records])).add(found)


class Analysis:
    """One design, for one measured outcome."""

    def __init__(self, measured: Measurement, design: LinearDesign) -> None:
        self.measured, self.outcome = measured, measured.outcome
        self.placed, self.gap = Placed(design, measured), cache(self._gap)
        self.weights, self.cluster = self.placed.weights, self.placed.cluster
        counted, self.seen = self.weights.any(axis=1), measured.is_surveyed
        self.is_census = bool(self.seen[counted].all())
        self.chance = self.seen * 1.0 if self.is_census else measured.chance
        self.unreached = counted & (self.chance == 0)
        self._shared = shared_signal(measured)  # such a signal is not stable for a single row
        is_drawn = measured.roles.chances or (self._shared is not None and measured.looks_random)
        self.is_sampled = self.is_census or bool(is_drawn and not self.unreached.any())
        self.divides = measured.stand_ins[0].divides(self.weights)
        self._strengths = average([one.strengths() for one in measured.stand_ins])
        # Cross-fitting a useless signal doubles the first stage's variance.
        rows = self._strengths.rows * (np.sqrt(2) if measured.repeats[0].fold.any() else 1)
        parts = Parts.of(Statistic(self._strengths.values, 0 * rows), rows)
        dependence = replace(self.placed.dependence, most=np.inf)
        self.relevance = m = parts.record(dependence, self.cluster)
        self.f = np.nan_to_num(m.values**2 / m.std_errors.clip(1e-100) ** 2)
        self.is_weak = (self.f[self.divides.any(axis=1)] <= threshold("weak-signal")).any()
        self._unidentified = weak_allowance([*(~(m.p_values < SIZE) @ self.divides)])

    def estimate(self, q: int) -> Piece:
        """Quantity q's estimate: from the labels if their chances are known, else from stability.
        Where the study's labels contradict that, it gives way to theirs if they look like a random
        sample, and otherwise is widened to reach it."""
        if self.is_sampled:
            return self._from_sample(q)
        placed, y = self.placed, self.measured.implied[:, q]
        rows = np.mean([one.influence(self.weights, q) for one in self.measured.stand_ins], axis=0)
        piece, gap = placed.piece(Parts.of(placed.fit(y), rows)), self.gap(q)
        found: list[Finding] = [self._unidentified]
        if not self._unidentified.unbounded.all():
            for check in (self._check_samples, self._check_parts, self._check_link, self._drift):
                found += check(q, piece)
        if gap is not None and (off := harmful(gap.record, piece.record.std_errors)).any():
            at = int(np.where(off, gap.record.p_values, 1).argmin())
            p_value, powered = gap.record.p_values[at], piece.record.values - gap.record.values
            words: Any = {"remote": piece.brief(at), "powered": f"{powered[at]:.3g}"}
            words["p"] = p_text(p_value)
            if self.measured.looks_random and p_value < _OVERRULES and not self.unreached.any():
                survey, said = self._from_sample(q), caution("survey-disagrees", "unasked", **words)
                return Piece(survey.statistic, survey.record.add([said]))
            said = caution("survey-disagrees", "widened", **words)
            biases = allow_for("", "", gap.record).biases
            found += _room(piece, said, "the labels' disagreement", biases)
        robust = placed.check(piece, y, *found, self._fieller(piece)).record
        record = robust if self.is_weak else placed.check(piece, y, *found).record
        return Piece(piece.statistic, record, robust)

    def _fieller(self, piece: Piece) -> RobustSet:
        """Each term's set, with its variance at the hypothesis about its weakest link."""
        weakest = np.where(self.divides, self.f[:, None], np.inf).argmin(axis=0)
        m, record = self._strengths[weakest], piece.record
        ours, its = (cluster_sums(one.rows, self.cluster) for one in (piece.statistic, m))
        slope = -2 * (ours * its).sum(axis=0) / np.where(m.point == 0, np.inf, m.point)
        parts = record.values, record.std_errors**2, slope, 1 / self.f[weakest].clip(1e-9)
        return RobustSet.of("weak-signal", "a weak first stage", *parts)

    @cached_property
    def _predictors(self) -> Floats:
        """What the labels are fitted on, with the weights: the predictions and their changes,
        the classes that the labels were drawn by, and fixed effects with many labels for each."""
        measured, at = self.measured, self.placed.at
        h = np.mean([one.representations[0].values for one in measured.repeats], axis=0)
        columns = [h, *([] if measured.unit is None else [demean(h, measured.unit)])]
        most = min(self.seen.sum() / _LABELS_PER_LEVEL, _MOST_CELLS / len(h))
        # An effect for each cluster would give it all the leverage, and inflate the error.
        free = [f for f in self.placed.design.fixed_effects if not nests(f, self.cluster[at])]
        for codes in (pd.factorize(self.chance[at])[0], *free):
            if codes.max() < most:
                columns.append(spread_rows(codes[:, None] == np.arange(codes.max()), at, len(h)))
        return np.hstack([*columns, self.chance[:, None]])

    def _impute(self, y: Floats, predictors: Floats) -> tuple[Floats, Floats]:
        return impute(self.weights, y, predictors, self.chance, self.seen, self.cluster)

    @cached_property
    def _unsupported(self) -> Allowance:
        """The terms with too few labelled clusters on one side of their contrast."""
        few, rows = np.zeros(self.weights.shape[1], dtype=bool), self.seen & (self.chance < 1)
        least = _LEAST_SIDE * np.abs(self.weights).sum(axis=0)
        for side in (self.weights.clip(0), (-self.weights).clip(0)):
            held = cluster_sums(side[rows], self.cluster[rows], len(rows)) > 1e-9 * side.max(axis=0)
            few |= ((self.chance < 1) @ side > least) & (held.sum(axis=0) < LEAST_SURVEYED)
        reason = f"a group with fewer than {LEAST_SURVEYED} labelled units or clusters"
        return Allowance.without_bound("few-labels", reason, few)

    def _from_sample(self, q: int) -> Piece:
        """The estimate from known chances. Errors in a class may be too rare to have been seen, so
        two more count among the labels that weigh most, as in Agresti and Coull's interval."""
        y, drawn = self.outcome.observed[:, q], self.seen & (self.chance < 1)
        if self.is_census:
            return self.placed.plain(y)
        fitted, rows = self._impute(y, self._predictors)
        piece, found = self.placed.piece(Parts.of(self.placed.fit(fitted), rows)), []
        if drawn.any() and len(np.unique(y[self.seen])) <= 2:
            chance, errors = self.chance[drawn, None], (y - fitted)[drawn, None]
            squares = (self.weights[drawn] / chance) ** 2 * (1 - chance) + 1e-150
            heavy, wrong = ((x * squares).sum(0) / squares.sum(0) for x in (squares, errors**2))
            unseen = 2 * heavy * (np.ptp(y[self.outcome.labelled]) ** 2 - 4 * wrong).clip(0)
            # From three errors on, the degrees of freedom keep the coverage.
            unseen *= 3 * unseen > 2 * piece.record.std_errors**2
            found = [rare_allowance(np.diag(np.sqrt(unseen)))]
        return self.placed.check(piece, fitted, self._unsupported, *found)

    def _gap(self, q: int) -> Piece | None:
        """The design on Y* - Y, which the study's own labels estimate. Stability makes it zero."""
        period, errors = self.measured.period, self.measured.implied - self.outcome.observed
        if period is not None and not np.isin(period[self.unreached], period[self.seen]).all():
            return self._gap_in_changes(errors[:, [q]], period)
        if self._unsupported.unbounded.all() or self.is_census:
            return None
        fitted, rows = self._impute(errors[:, q], self.weights[:, :0])
        gap = self.placed.piece(Parts.of(Statistic(fitted[None] @ self.weights, 0 * rows), rows))
        return Piece(gap.statistic, gap.record.add([self._unsupported, self._unidentified]))

    def _gap_in_changes(self, errors: Floats, period: Ints) -> Piece | None:
        """The same where some times have no labels, from how Y* - Y changes with the regressors. A
        unit's lasting error cancels in the design, so it must not count."""
        design, seen = self.placed.design, self.seen[self.placed.at]
        if self.measured.unit is None or not len(at := self.placed.at[seen]):
            return None
        unit, times = pd.factorize(self.measured.unit[at])[0], np.unique(period[at])
        x = demean(np.hstack([period[at, None] == times, design.regressors[seen]]), unit)
        kept, moves = independent_columns(x), np.zeros((self.weights.shape[1], x.shape[1]))
        moves[:, len(times) :] = design.weights.T @ design.regressors
        if not kept[len(times) :].any():
            return None
        x, sampling = np.c_[np.ones(len(at)), x[:, kept]], Sampling(self.cluster[at], 0 * at)
        fit = FoldRegression(x, demean(errors[at], unit), self.seen[at], sampling)
        gap = stack([fit.coefficient(j) for j in range(1, x.shape[1])]) @ moves[:, kept].T
        rows = spread_rows(gap.rows, at, len(errors))
        piece = self.placed.piece(Parts.of(Statistic(gap.values, 0 * rows), rows))
        return Piece(piece.statistic, piece.record.add([self._unidentified]))

    def _check_link(self, q: int, piece: Piece) -> Findings:
        """Check Y* - Y among the labels for a scatter between regions and for a curve; and for
        predictions that fall as the outcome rises, as useless ones from unnamed folds do."""
        measured, y, known = self.measured, self.outcome.observed[:, q], self.outcome.labelled
        implied, first = measured.stand_ins[0].values[:, q], measured.repeats[0]
        if (regions := measured.regions) is not None:
            yield from regions.allow(implied - y, self.weights, piece.record.std_errors, first.fold)
        if not measured.measure(None)._usable((implied - y)[:, None]).all():
            biases = _basis_biases(implied, y, known, self.weights)
            worst = np.abs(biases / piece.record.std_errors).argmax()
            term = self.placed.design.terms[worst]
            said = caution("coarse-basis", self.outcome.kind, term=term, bias=biases[worst])
            yield from _room(piece, said, "the likely bias of the bins or the polynomial", biases)
        h = first.representations[0].values
        is_near = np.abs(h - y[known].mean()).max() < y[known].std() / 2
        if is_near and not measured.learned and self.relevance.values[0] < 0:
            said, reason = caution("no-signal", "reversed"), "predictions that run the wrong way"
            yield from (said, Allowance.without_bound("reversed", reason, self.divides.any(axis=0)))

    def _drift(self, q: int, piece: Piece) -> Findings:
        """Terms that rest on the signal's level at times without labels assume that it does not
        drift. If it drifts between the labelled times, they allow for as much."""
        measured, known, y = self.measured, self.outcome.labelled, self.measured.implied[:, q]
        if (period := measured.period) is None:
            return
        counts, net = np.bincount(period, known), cluster_sums(self.weights, period)
        times, h = np.flatnonzero(counts >= PER_PERIOD), measured.repeats[0].representations[0]
        net[times] = 0
        if not (np.abs(net) > 1e-6 * np.abs(self.weights).sum(axis=0)).any():
            return
        x = np.c_[period[:, None] == times, h.values, demean(h.values, measured.unit)]
        x, errors = x[known], (y - self.outcome.observed[:, q])[known]
        shifts = np.linalg.lstsq(np.c_[x, np.ones(len(x))], y[known])[0][: len(times)]
        noise, degrees = errors.var() * (1 / counts[times]).sum(), len(times) - 1
        if degrees < 1 or chdtrc(degrees, shifts.var() * len(times) ** 2 / noise) > _UNLIKE:
            yield caution("stand-in", "no_drift", warn=degrees < 1)
            return
        size = shifts.std(ddof=1) * critical_value(0.95, degrees) / critical_value(0.95, np.inf)
        biases = size * np.vstack([net, net.sum(axis=0) / np.sqrt(len(times))])
        yield caution("stand-in", "drift", warn=True, size=shifts.std(ddof=1))
        yield Allowance.of("drift", "a signal that drifts at times without labels", biases)

    def _check_samples(self, q: int, piece: Piece) -> Findings:
        """Check that the labels were not chosen by their signal, and that the study's signal is a
        mixture of theirs. If not, levels are unknown and contrasts may be off in proportion."""
        measured, first = self.measured, self.measured.repeats[0]
        if measured.chosen and any_nonzero([*measured.measure(None).spread.p_values]) < _UNLIKE:
            yield caution("labels-by-signal", "weighted")
        elif measured.chosen:
            plain = measured.stand_in(first.representations[0].values, first.fold, None)
            move = plain.values[:, q] @ self.weights - piece.record.values
            said, reason = caution("labels-by-signal", "unclear"), "labels not drawn at random"
            yield from _room(piece, said, reason, np.hypot(move, piece.record.std_errors / 2))
        if measured.samples is not None and not measured.samples.is_mixture:
            said, reason = caution("samples-differ", "response"), "a signal that may be unstable"
            biases = measured.samples.distortion * allow_for("", "", piece.record).biases
            yield from [*_room(piece, said, reason, biases)] or [caution("samples-differ", "level")]
            reason = "a signal whose level is not comparable between the samples"
            yield Allowance.without_bound("level-unknown", reason, is_level(self.weights))

    def _check_parts(self, q: int, piece: Piece) -> Findings:
        """Check that each contrast moves every part of the signal as the outcome does, and that
        chips do not blur it. Its positive weights count as one arm, and its negative as another."""
        measured, (biases, blur) = self.measured, np.zeros((2, self.weights.shape[1]))
        study, own = measured.study, 1 if measured.weights is None else measured.weights
        places = in_chips(measured.signal.images, study.used) if measured.unit is None else None
        places = places if self._shared is None else 2.0 * self._shared[:, None]
        for t in np.flatnonzero(~is_level(self.weights)):
            w = self.weights[:, t]
            if measured.probes.any():
                sizes = np.where(w == 0, 1, (np.abs(w) / np.abs(w[w != 0]).mean()).clip(1e-6))
                arms = replace(study, experimental=w != 0, arm=(w > 0) * 1.0, weights=sizes)
                biases[t] = measured.measure(own / sizes, arms).direct_effect[q] * w.clip(0).sum()
            if places is not None:
                blur[t] = 1 / max(exposure(places, w, w != 0), 1e-3)
        reason = "parts of the signal that disagree about the effect"
        yield from _room(piece, caution("signal-misleads", "arms"), reason, np.diag(biases))
        if places is not None and blur.any():
            seen = exposure(places, self.outcome.observed[:, q], self.outcome.labelled)
            said = caution("shared-signals", "arms", warn=True, arm=1 / blur.max(), outcome=seen)
            biases = (blur > 0) * (seen * blur - 1) * allow_for("", "", piece.record).biases
            yield from _room(piece, said, "images that show other units too", biases)

    def on_labels(self, build: Callable[..., LinearDesign], weights: Floats) -> Placed:
        """The design on the study's labelled rows, each of which stands for 1 / chance rows."""
        rows, chance = np.zeros(len(weights), dtype=bool), np.ones(len(weights))
        rows[self.placed.design.rows] = (self.seen & (self.chance > 0))[self.placed.at]
        chance[rows] = self.chance[rows[self.measured.study.used]]
        with collect(quiet=True):
            return Placed(build(rows, weights / chance), self.measured, self.placed)

    def debias(self, build: Callable[..., LinearDesign], weights: Floats, q: int) -> Piece:
        """Predict-then-debias (Kluger et al.), for the remote variable as a regressor: a + omega
        (c - b). Here c fits all rows on the predictions, b the labelled ones likewise, and
        a those on the labels. Where the predictions are the labels, omega is one."""
        measured, y, like = self.measured, self.outcome.observed[:, q], self.placed.design
        if not np.ptp(measured.predicted[:, q]):
            raise DataError("The signal predicts one value for all. Regress on the labelled rows.")
        if not self.is_sampled:
            raise DataError(
                f"With {measured.name!r} as a regressor, every row needs a known chance of a "
                "label. Give remote_outcome surveyed='random' or a column of chances above zero."
            )
        both = measured.in_table(y), measured.in_table(measured.predicted[:, q])
        designs = [self.on_labels(partial(build, values=x, like=like), weights) for x in both]
        a, b, c = (one.fit(y) for one in (*designs, self.placed))
        is_exact = np.abs((a - b).rows).max() < 1e-9 * np.abs(a.rows).max()
        omega = np.diag(np.where(is_exact, 1, best_step(a, c - b, self.cluster)))
        for codes in designs[0].design.fixed_effects:
            is_even = demean(np.log(self.chance[designs[0].at, None]), codes).std() < _UNEVEN
            if not is_even and len(codes) < _PER_GROUP * count_clusters(codes):
                raise DataError(
                    f"With {measured.name!r} as a regressor and unequal chances of a label, "
                    f"a fixed effect needs {_PER_GROUP} labelled rows for each group, or it "
                    "biases the fit. Use coarser fixed effects, or label whole groups."
                )
        parts = Parts.of(a, 0 * a.rows) if self.is_census else Parts(c @ omega, a - b @ omega)
        return designs[0].check(self.placed.piece(parts), y)


def _room(piece: Piece, said: Caution, reason: str, biases: Floats) -> Findings:
    """A caution with room for these biases, if any is large beside its standard error."""
    if (biases := biases * (np.abs(biases) > HARMFUL_BIAS * piece.record.std_errors)).any():
        yield from (said, Allowance.of(str(said.code), reason, biases))


def _basis_biases(implied: Floats, y: Floats, labelled: Mask, weights: Floats) -> Floats:
    """Each term's likely bias from bins or a polynomial. Its positive weights count as one arm, and
    its negative ones as another."""
    order = np.flatnonzero(labelled)[np.argsort(y[labelled], kind="stable")]
    step = np.arange(len(order)) * min(len(order), _STEPS) // len(order)
    seen, known = (np.bincount(step, x[order]) / np.bincount(step) for x in (implied, y))
    biases, tilts = np.zeros((link.TILTS, weights.shape[1])), link.tilts(known)
    for side in (weights.clip(0), weights.clip(None, 0)):
        for t in np.flatnonzero(sizes := side.sum(axis=0)):
            mean = implied @ side[:, t] / sizes[t]
            biases[:, t] += [sizes[t] * link.bias_at(mean, seen, known, s) for s in tilts]
    return np.take_along_axis(biases, np.abs(biases).argmax(axis=0)[None], axis=0)[0]
