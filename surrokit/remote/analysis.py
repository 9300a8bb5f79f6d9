"""A design applied to a measured outcome: the estimate, its comparisons and its checks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from surrokit.core.checks import allow_for, harmful
from surrokit.core.inference.assumptions import SIZE
from surrokit.core.inference.dependence import Clustered, TwoWay
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import in_brief, make_estimate
from surrokit.core.inference.influence import Statistic, average, stack
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Finding, Findings, Inference
from surrokit.core.inference.robust import RobustSet
from surrokit.core.matrices import cluster_sums, count_clusters, demean
from surrokit.core.places import choose_dependence
from surrokit.core.runtime.cautions import caution, collect, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Mask
from surrokit.remote import labelling, link
from surrokit.remote.estimation import basis_allowance, weak_allowance
from surrokit.remote.linear_design import LinearDesign
from surrokit.remote.measuring import Measurement
from surrokit.remote.regions import is_level
from surrokit.remote.stand_in import Parts, best_step, impute, spread_rows
from surrokit.remote.study import LEAST_SURVEYED
from surrokit.remote.survey import _rare_allowance

# The design on some of the table's rows, with a weight for each row of the table.
Build = Callable[[Mask, Floats], LinearDesign]
_LABELS_PER_LEVEL, _MOST_CELLS = 20, 1e7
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

    def __init__(
        self, design: LinearDesign, measured: Measurement, like: Self | None = None
    ) -> None:
        study, asked = measured.study, measured.roles.clusters
        self.at, self.cluster = (np.cumsum(study.used) - 1)[design.rows], study.cluster
        self.weights = spread_rows(design.weights, self.at, len(self.cluster))
        if (count := count_clusters(self.cluster[self.at])) < 2:
            raise DataError(
                "The study has only one cluster. Name smaller groups as cluster, or none."
            )
        if like is None:
            plain, periods = Clustered(self.cluster, corrected=True), measured.period
            if periods is None and len(design.fixed_effects) > 1:
                periods = np.zeros_like(self.cluster)
                periods[self.at] = min(design.fixed_effects, key=np.max)
            kind = choose_dependence(
                measured.table, asked, plain, self.weights, study.used, periods
            )
            self.terms = np.arange(len(design.terms))
        else:
            kind, names = like.dependence, like.design.terms
            self.terms = np.array([names.index(t) if t in names else 0 for t in design.terms])
        if isinstance(kind, TwoWay):
            design, count = (
                design.clustered(self.cluster[self.at], kind.second[self.at]),
                kind.count,
            )
        elif count < len(self.at):
            design = design.clustered(self.cluster[self.at])
        self.design, self._scale = design, np.sqrt(count / (count - 1))
        self.dependence: Clustered = replace(kind, most=design.degrees)

    def fit(self, y: Floats | None) -> Statistic:
        """The terms for `y`, or else for the formula's own left side."""
        own = self.design.fit(self.outcome(y))
        return Statistic(
            own.values, spread_rows(own.rows * self._scale, self.at, len(self.cluster))
        )

    def outcome(self, y: Floats | None) -> Floats:
        return np.asarray(self.design.outcome) if y is None else y[self.at]

    def covariance(self, rows: Floats) -> Floats:
        """That of influence rows which cover just the design's own."""
        return self.dependence.covariance(
            spread_rows(rows * self._scale, self.at, len(self.cluster))
        )

    def degrees(self, rows: Floats) -> float:
        return self.design.degrees

    def piece(self, parts: Parts) -> Piece:
        return Piece(parts.total, parts.record(self.dependence.of_terms(self.terms), self.cluster))

    def check(self, piece: Piece, y: Floats | None, *found: Finding) -> Piece:
        """With what was `found`, and then with the design's own checks."""
        record = piece.record.add(found)
        return Piece(piece.statistic, record.add(self.design.check(record, self.outcome(y), self)))

    def plain(self, y: Floats | None) -> Piece:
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
        for unit, a in ((u, a) for u, r in zip(units, records, strict=True) for a in r.allowances):
            found += [
                replace(a, biases=np.kron(unit, a.biases), unbounded=np.kron(unit, a.unbounded))
            ]
        if sets := [r.robust for r in records if r.robust is not None]:
            sets = [r.robust or RobustSet.of("", "", r.values, r.std_errors**2) for r in records]
            name, reason = max((s.name, s.reason) for s in sets)
            parts = np.hstack([[s.centre, s.variance, s.slope, s.curvature] for s in sets])
            found.append(RobustSet(name, reason, *parts))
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
        self.is_sampled = self.is_census or bool(
            measured.roles.chances and not self.unreached.any()
        )

    @cached_property
    def strengths(self) -> Piece:
        """The links' first stages. Cross-fitting a useless signal doubles their variance."""
        found = average([one.strengths() for one in self.measured.stand_ins])
        rows = found.rows * (np.sqrt(2) if self.measured.repeats[0].fold.any() else 1)
        parts = Parts.of(Statistic(found.values, 0 * rows), rows)
        return Piece(
            found, parts.record(replace(self.placed.dependence, most=np.inf), self.cluster)
        )

    @cached_property
    def divides(self) -> Mask:
        return self.measured.stand_ins[0].divides(self.weights)

    @property
    def first_stage_f(self) -> Floats:
        record = self.strengths.record
        return np.nan_to_num(record.values**2 / record.std_errors.clip(1e-100) ** 2)

    @property
    def is_weak(self) -> bool:
        return bool(
            (self.first_stage_f[self.divides.any(axis=1)] <= threshold("weak-signal")).any()
        )

    def estimate(self, q: int) -> Piece:
        """Quantity q's estimate: from the labels if their chances are known, else from stability.
        Where the study's labels contradict that, it gives way to theirs if they look like a random
        sample, and otherwise is widened to reach it."""
        if self.is_sampled:
            return self._from_sample(q)
        placed, y = self.placed, self.measured.implied[:, q]
        rows = np.mean([one.influence(self.weights, q) for one in self.measured.stand_ins], axis=0)
        piece, gap = placed.piece(Parts.of(placed.fit(y), rows)), self.gap(q)
        found = [self._unidentified, *self._check_signal(q, piece)]
        if gap is not None and (off := harmful(gap.record, piece.record.std_errors)).any():
            survey, at = self._from_sample(q), np.where(off, gap.record.p_values, 1).argmin()
            p_value, bars = gap.record.p_values[at], threshold("survey-disagrees")
            words = {"remote": piece.brief(at), "powered": survey.brief(at), "p": p_text(p_value)}
            if p_value < bars["unasked"] and self.measured.looks_random:
                said = caution("survey-disagrees", "unasked", **words)
                return Piece(survey.statistic, survey.record.add([said]))
            reason = "the disagreement between the remote estimate and the measured outcomes"
            room = self._if_harmful(piece, "survey-disagrees", reason, gap.record)
            found += [caution("survey-disagrees", "widened", **words), room]
        robust = placed.check(piece, y, *found, self._fieller(piece))
        return (robust if self.is_weak else placed.check(piece, y, *found))._replace(
            robust=robust.record
        )

    @cached_property
    def _unidentified(self) -> Allowance:
        return weak_allowance(~(self.strengths.record.p_values < SIZE) @ self.divides)

    def _fieller(self, piece: Piece) -> RobustSet:
        """Each term's set, with its variance at the hypothesis about its weakest link."""
        weakest = np.where(self.divides, self.first_stage_f[:, None], np.inf).argmin(axis=0)
        m, record = self.strengths.record.values[weakest], piece.record
        ours, its = (
            cluster_sums(one.statistic.rows, self.cluster) for one in (piece, self.strengths)
        )
        slope = -2 * (ours * its[:, weakest]).sum(axis=0) / np.where(m == 0, np.inf, m)
        parts = (
            record.values,
            record.std_errors**2,
            slope,
            1 / self.first_stage_f[weakest].clip(1e-9),
        )
        return RobustSet.of("weak-signal", "a weak first stage", *parts)

    @cached_property
    def _predictors(self) -> Floats:
        """What the labels are fitted on, with the weights: the predictions and their changes,
        the classes that the labels were drawn by, and fixed effects with many labels for each."""
        measured, at = self.measured, self.placed.at
        h = np.mean([one.representations[0].values for one in measured.repeats], axis=0)
        columns = [h, *([] if measured.unit is None else [demean(h, measured.unit)])]
        most = min(self.seen.sum() / _LABELS_PER_LEVEL, _MOST_CELLS / len(h))
        drawn_by = pd.factorize(self.chance[at])[0]
        for codes in (drawn_by, *self.placed.design.fixed_effects):
            if codes.max() < most:
                columns.append(spread_rows(codes[:, None] == np.arange(codes.max()), at, len(h)))
        return np.hstack([*columns, self.chance[:, None]])

    def _impute(self, y: Floats, predictors: Floats) -> tuple[Floats, Floats]:
        return impute(self.weights, y, predictors, self.chance, self.seen, self.cluster)

    @cached_property
    def _unsupported(self) -> Allowance:
        """The terms with too few labelled clusters on one side of their contrast."""
        few = np.zeros(self.weights.shape[1], dtype=bool)
        for side in (self.weights > 0, self.weights < 0):
            rows = self.seen & (self.chance < 1)
            count = np.count_nonzero(
                cluster_sums(side[rows] * 1.0, self.cluster[rows], len(rows)), 0
            )
            few |= side[self.chance < 1].any(axis=0) & (count < LEAST_SURVEYED)
        return Allowance.without_bound(
            "few-labels", f"fewer than {LEAST_SURVEYED} labelled units or clusters in a group", few
        )

    def _from_sample(self, q: int) -> Piece:
        y = self.outcome.observed[:, q]
        fitted, rows = (
            (y, 0 * self.weights) if self.is_census else self._impute(y, self._predictors)
        )
        piece = self.placed.piece(Parts.of(self.placed.fit(fitted), rows))
        return self.placed.check(piece, fitted, *self._check_sample(y, fitted, piece))

    def _check_sample(self, y: Floats, fitted: Floats, piece: Piece) -> Findings:
        """Check for groups with too few labels, and for errors too rare to be seen. Those add
        what two more would among the labels that weigh most, as in Agresti and Coull's interval."""
        yield self._unsupported
        rows = self.seen & (self.chance < 1) & (self.chance > 0)
        if rows.any() and len(np.unique(y[self.seen])) <= 2:
            chance, spread = (
                self.chance[rows, None],
                np.ptp(self.outcome.observed[self.outcome.labelled]),
            )
            squares = (self.weights[rows] / chance) ** 2 * (1 - chance) + 1e-150
            heavy, wrong = (
                (x * squares).sum(0) / squares.sum(0)
                for x in (squares, (y - fitted)[rows, None] ** 2)
            )
            unseen = np.sqrt(2 * heavy * (spread**2 - 4 * wrong).clip(0))
            errors = piece.record.std_errors
            yield _rare_allowance(np.diag(unseen * (unseen > HARMFUL_BIAS * errors)))

    def _gap(self, q: int) -> Piece | None:
        """The design on Y* - Y, which the study's own labels estimate. Stability makes it zero."""
        if self.unreached.any() or self._unsupported.unbounded.all() or self.is_census:
            return None
        errors = self.measured.implied[:, q]
        fitted, rows = self._impute(errors - self.outcome.observed[:, q], self.weights[:, :0])
        piece = self.placed.piece(
            Parts.of(Statistic((fitted @ self.weights)[None], 0 * rows), rows)
        )
        return piece._replace(record=piece.record.add([self._unsupported, self._unidentified]))

    def _if_harmful(self, piece: Piece, name: str, reason: str, move: Inference) -> Allowance:
        found, least = allow_for(name, reason, move), HARMFUL_BIAS * piece.record.std_errors
        return replace(found, biases=np.where(np.abs(found.biases) > least, found.biases, 0))

    def _check_signal(self, q: int, piece: Piece) -> Findings:
        """Check what the estimate from stability assumes."""
        measured, y = self.measured, self.outcome.observed[:, q]
        if self._unidentified.unbounded.all():
            return
        implied, errors = measured.stand_ins[0].values[:, q], piece.record.std_errors
        yield from self._check_samples(q, piece)
        yield from self._check_directions(q, piece)
        if measured.regions is not None:
            yield from measured.regions.allow(
                implied - y, self.weights, errors, measured.repeats[0].fold
            )
        if not measured.measure(None)._usable((implied - y)[:, None]).all():  # it is curved
            biases = _basis_biases(implied, y, self.outcome.labelled, self.weights)
            if (biases := biases * (np.abs(biases) > HARMFUL_BIAS * errors)).any():
                term, bias = (
                    self.placed.design.terms[(worst := np.abs(biases / errors).argmax())],
                    biases[worst],
                )
                yield from (
                    basis_allowance(biases),
                    caution("coarse-basis", self.outcome.kind, term=term, bias=bias),
                )

    def _check_samples(self, q: int, piece: Piece) -> Findings:
        """Check that the labels were not chosen by their signal, and that the study's signal is a
        mixture of theirs. If not, levels are unknown and contrasts may be off in proportion."""
        measured = self.measured
        measure, chosen, first = measured.samples, measured.chosen, measured.repeats[0]
        if chosen and measured.measure(None).spread.p_values.min() < labelling._UNLIKE_MIXTURE:
            yield caution("labels-by-signal", "weighted")
        elif chosen:
            plain = measured.stand_in(first.representations[0].values, first.fold, None)
            move = self.placed.fit(plain.values[:, q]) - piece.statistic
            move = self.placed.piece(Parts.of(move, plain.influence(self.weights, q))).record
            room = self._if_harmful(
                piece, "labels-by-signal", "labels that were not drawn at random", move
            )
            yield from (caution("labels-by-signal", "unclear"), room)
        if measure is not None and not measure.is_mixture:
            reason = (
                "a signal that may respond otherwise in the study than among the labelled units"
            )
            move = piece.record.combine(measure.distortion * np.eye(self.weights.shape[1]))
            room, levels = (
                self._if_harmful(piece, "samples-differ", reason, move),
                is_level(self.weights),
            )
            yield caution("samples-differ", "response" if room.affected.any() else "level")
            reason = "a signal whose level is not comparable between the samples"
            yield from (room, Allowance.without_bound("level-unknown", reason, levels))

    def _check_directions(self, q: int, piece: Piece) -> Findings:
        """Check that each contrast moves every part of the signal as the outcome does. Its positive
        weights count as one arm, and its negative ones as another."""
        measured, biases = self.measured, np.zeros(self.weights.shape[1])
        for t in np.flatnonzero(~is_level(self.weights) & measured.learned):
            w, own = self.weights[:, t], measured.weights
            sizes = np.where(w == 0, 1, (np.abs(w) / np.abs(w[w != 0]).mean()).clip(1e-6))
            study = replace(measured.study, experimental=w != 0, arm=(w > 0) * 1.0, weights=sizes)
            measure = measured.measure((1 if own is None else own) / sizes, study)
            biases[t] = measure.direct_effect[q] * w.clip(0).sum()
        if (biases := biases * (biases > HARMFUL_BIAS * piece.record.std_errors)).any():
            reason = "parts of the signal that disagree about the effect"
            yield from (
                caution("signal-misleads", "arms"),
                Allowance.of("signal-misleads", reason, np.diag(biases)),
            )

    def labels_alone(
        self, build: Build, weights: Floats, quantities: Sequence[int]
    ) -> tuple[Placed, list[Piece]] | None:
        """The design on the study's labelled rows, each of which stands for 1 / chance rows."""
        with suppress(DataError), collect(quiet=True):
            alone = Placed(self._on_labels(build, weights), self.measured, self.placed)
            if not self.unreached.any():
                return alone, [
                    alone.plain(
                        None if alone.design.outcome is not None else self.outcome.observed[:, q]
                    )
                    for q in quantities
                ]
        return None

    def _on_labels(self, build: Build, weights: Floats) -> LinearDesign:
        rows, chance = np.zeros(len(weights), dtype=bool), np.ones(len(weights))
        rows[self.placed.design.rows] = (self.seen & (self.chance > 0))[self.placed.at]
        chance[rows] = self.chance[rows[self.measured.study.used]]
        return build(rows, weights / chance)

    def debias(self, build: Callable[..., LinearDesign], weights: Floats) -> Piece:
        """Predict-then-debias (Kluger et al.), for the remote variable as a regressor: a + omega
        (c - b). Here c fits all rows on the predictions, b the labelled ones likewise, and
        a those on the labels. As b's mean given the data is c, omega needs only a - b and c - b."""
        measured, designs = self.measured, []
        for values in (self.outcome.observed, measured.predicted):
            given = partial(build, values=measured.in_table(values[:, 0]), like=self.placed.design)
            with collect(quiet=True):
                designs.append(Placed(self._on_labels(given, weights), measured, self.placed))
        a, b, c = (one.fit(None) for one in (*designs, self.placed))
        omega = np.diag(1 + best_step(a - b, c - b, self.cluster))
        parts = Parts.of(a, 0 * a.rows) if self.is_census else Parts(c @ omega, a - b @ omega)
        return designs[0].check(self.placed.piece(parts), None)


def _basis_biases(implied: Floats, y: Floats, labelled: Mask, weights: Floats) -> Floats:
    """Each term's likely bias from bins or a polynomial. Its positive weights count as one arm, and
    its negative ones as another."""
    order = np.flatnonzero(labelled)[np.argsort(y[labelled], kind="stable")]
    step = np.arange(len(order)) * min(len(order), _STEPS) // len(order)
    seen, known = (np.bincount(step, x[order]) / np.bincount(step) for x in (implied, y))
    biases = np.zeros((link.TILTS, weights.shape[1]))
    for side in (weights.clip(0), weights.clip(None, 0)):
        for t in np.flatnonzero(sizes := side.sum(axis=0)):
            mean = implied @ side[:, t] / sizes[t]
            biases[:, t] += [
                sizes[t] * link.bias_at(mean, seen, known, s) for s in link.tilts(known)
            ]
    return np.take_along_axis(biases, np.abs(biases).argmax(axis=0)[None], axis=0)[0]
