"""What an index keeps of its history, and the history's part in an experiment's estimate.

q is the function of (S1, S0, X) with: sum over the history of q f = sum over the experiment of
Tres f, for every f. It weighs the index's errors on the history so as to cancel its errors on the
experiment.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrokit.core.crossfit import cross_fit
from surrokit.core.folds import Folds
from surrokit.core.gram import standardize
from surrokit.core.influence import centred, cluster_sums, count_clusters
from surrokit.core.linear import linear_coefficients
from surrokit.core.targets import Target
from surrokit.core.types import Floats, Ints
from surrokit.dynamic.dates import inflation
from surrokit.dynamic.solve import Nuisance
from surrokit.surrogate.adjustment import LongTerm


@dataclass(frozen=True, eq=False)
class Correction:
    """For each column of the long-term outcome: sum q (A - g), sum q (A - mean A), and the
    covariance that the history adds to J theta."""

    orthogonal: Floats  # (columns, treatments)
    score: Floats
    covariance: Floats  # (columns, treatments, treatments)


def _penalised_inverse(products: Floats, rows: int) -> Floats:
    """Exact unless the features rival the rows in number, when an exact q would be all noise."""
    width = len(products)
    penalty = rows * max(width / rows - 0.4, 0) * np.diag(np.arange(width) > 0)
    return np.linalg.pinv(products + penalty, rcond=1e-11, hermitian=True)


def balanced(residuals: Floats, controls: Floats) -> Floats:
    """Treatment residuals without the trace of the controls that a learner's shrinkage leaves."""
    w = np.column_stack([np.ones(len(controls)), standardize(controls)])
    return residuals - w @ (_penalised_inverse(w.T @ w, len(w)) @ (w.T @ residuals))


@dataclass(frozen=True, eq=False)
class LinearHistory:
    """Moments alone, by fold, on the design W = (1, standardised features). No unit's row is kept.

    q is linear, and solved on each fold's training set: `inverses[v]` maps the experiment's
    sum of W Tres to its coefficients. `spreads[c][v]` is the covariance of fold v's sums of
    W (A - g) and of phi's influence.
    """

    coefficients: Floats  # (folds, design, columns)
    inverses: Floats
    errors: Floats  # sums of W (A - g), of the coefficients' shape
    deviations: Floats  # sums of W (A - mean A)
    spreads: list[Floats]
    later: Floats  # F's coefficients on W

    @classmethod
    def fit(
        cls,
        design: Floats,
        outcome: LongTerm,
        cluster: Ints,
        nuisance: Nuisance,
        dates: Ints | None,
    ) -> tuple["LinearHistory", Floats]:
        """Also the index out of fold."""
        if dates is not None:
            design, values, later = (
                centred(part, dates) + part.mean(axis=0)
                for part in (design, outcome.values, outcome.later)
            )
            outcome = replace(outcome, values=values, later=later)
        enlarged = np.broadcast_to(inflation(dates, cluster, design), design.shape)
        folds, count = nuisance.folds, len(design)
        target = Target("long-term outcome", outcome.values, np.ones(count, dtype=bool))
        coefficients = linear_coefficients(
            nuisance.learners["outcome"], design[:, 1:], target, folds
        )
        if dates is not None:  # within dates, the features are no longer standardised
            spread = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), 1)
            coefficients = coefficients / spread[:, None]
        members = [np.flatnonzero(folds.fold == v) for v in range(folds.count)]
        fitted, products = np.empty(outcome.values.shape), design.T @ design
        inverses, errors, deviations, spreads = [], [], [], [[] for _ in outcome.effects]  # type: ignore[var-annotated]
        factor = count_clusters(cluster) / (count_clusters(cluster) - 1)
        for rows, own in zip(members, coefficients, strict=True):
            w, codes = design[rows], np.unique(cluster[rows], return_inverse=True)[1]
            fitted[rows] = w @ own
            residuals = outcome.values[rows] - fitted[rows]
            training = count - len(rows) or count
            in_fold = w.T @ w
            held = products - in_fold if folds.count > 1 else products
            inverses.append(_penalised_inverse(held, training) * training / count)
            errors.append(w.T @ residuals)
            # Out of fold an inverse is too large, by about features over rows. That is harmless on
            # the errors, which average zero, but would inflate the score form.
            excess = np.vdot(inverses[-1], in_fold / len(rows)) / np.vdot(
                inverses[-1], held / training
            )
            deviations.append(w.T @ (outcome.values[rows] - outcome.values.mean(axis=0)) / excess)
            levers = w * enlarged[rows]
            for c, phi in enumerate(outcome.effects):
                sums = cluster_sums(
                    np.hstack(
                        [
                            levers * residuals[:, [c]],
                            *([] if phi is None else [phi.rows[rows]]),
                        ]
                    ),
                    codes,
                )
                spreads[c].append(factor * sums.T @ sums)
        later = _penalised_inverse(products, count) @ (design.T @ outcome.later)
        moments = np.array(inverses), np.array(errors), np.array(deviations)
        return cls(coefficients, *moments, [np.array(spread) for spread in spreads], later), fitted

    def predict(self, design: Floats) -> Floats:
        return design @ self.coefficients.mean(axis=0)

    def correction(self, design: Floats, doses: Floats, cluster: Ints) -> Correction:
        moments = design.T @ doses
        q = self.inverses @ moments
        through_phi = np.broadcast_to(
            -self.later.T @ moments, (len(q), self.later.shape[1], q.shape[2])
        )
        both = np.concatenate([q, through_phi], axis=1)
        covariance = [
            (both[:, : s.shape[1]].transpose(0, 2, 1) @ s @ both[:, : s.shape[1]]).sum(axis=0)
            for s in self.spreads
        ]
        orthogonal, score = (
            np.einsum("vpc,vpk->ck", sums, q) for sums in (self.errors, self.deviations)
        )
        return Correction(orthogonal, score, np.array(covariance))


@dataclass(frozen=True, eq=False)
class LearnedHistory:
    """For any other learner: the history's rows, on which models are fitted for each experiment."""

    design: Floats
    outcome: LongTerm
    residuals: Floats
    cluster: Ints
    nuisance: Nuisance

    @classmethod
    def fit(
        cls, design: Floats, outcome: LongTerm, cluster: Ints, nuisance: Nuisance
    ) -> tuple["LearnedHistory", Floats]:
        values = outcome.values
        fitted = nuisance.predict(
            design[:, 1:], values, values.shape[1], np.ones(len(values), dtype=bool)
        )
        return cls(design, outcome, values - fitted, cluster, nuisance), fitted

    def predict(self, design: Floats) -> Floats:
        """Each new unit gets one of the folds' models, dealt by the rank of its first surrogate."""
        rank = np.argsort(np.argsort(design[:, 1], kind="stable"))
        values = np.vstack(
            [self.outcome.values, np.zeros((len(design), self.outcome.values.shape[1]))]
        )
        target = Target("long-term outcome", values, np.arange(len(values)) < len(self.design))
        return self._stacked(design, rank, [target])[target.name][len(self.design) :]

    def correction(self, design: Floats, doses: Floats, cluster: Ints) -> Correction:
        """q is the odds of being experimental times E[Tres | S1, S0, X]."""
        past = len(self.design)
        inside = np.arange(past + len(design)) >= past
        targets = [
            Target("sample", inside[:, None] * 1.0, np.ones(len(inside), dtype=bool), classes=True),
            Target("treatment", np.vstack([np.zeros((past, doses.shape[1])), doses]), inside),
        ]
        found = self._stacked(design, cluster, targets)
        q = (found["sample"] / (1 - found["sample"]) * found["treatment"])[:past]
        outcome = self.outcome
        later = _penalised_inverse(self.design.T @ self.design, past) @ (
            self.design.T @ outcome.later
        )
        through_phi = (design @ later).T @ doses + (outcome.later - self.design @ later).T @ q
        covariance, count = [], count_clusters(self.cluster)
        for residual, phi in zip(self.residuals.T, outcome.effects, strict=True):
            sums = cluster_sums(
                q * residual[:, None] - (0 if phi is None else phi.rows @ through_phi), self.cluster
            )
            covariance.append(sums.T @ sums * count / (count - 1))
        deviations = outcome.values - outcome.values.mean(axis=0)
        return Correction(self.residuals.T @ q, deviations.T @ q, np.array(covariance))

    def _stacked(self, design: Floats, cluster: Ints, targets: list[Target]) -> dict[str, Floats]:
        """Cross-fits on the history and the new units together, the history keeping its folds."""
        folds = self.nuisance.folds
        pairs = np.unique(np.column_stack([folds.fold, folds.part]), axis=0)
        new = pairs[cluster % len(pairs)]
        both = Folds(np.r_[folds.fold, new[:, 0]], np.r_[folds.part, new[:, 1]])
        learners = {target.name: self.nuisance.learners["outcome"] for target in targets}
        return cross_fit(
            np.vstack([self.design, design])[:, 1:], targets, both, learners, self.nuisance.seed
        )
