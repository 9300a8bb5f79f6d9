"""The block-triangular system that gives every period's effect.

For period t, with everything residualised on the history Z_t:

    sum over units of (Y - sum over j >= t of psi_j'Q_j) Q_t = 0

where Q_t is the blip's features phi_t, and a later Q_j is phi_j less its value under the policy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrokit.core.crossfit import cross_fit
from surrokit.core.errors import DataError, listing
from surrokit.core.folds import Folds
from surrokit.core.influence import Statistic, centred
from surrokit.core.limits import within
from surrokit.core.progress import progress
from surrokit.core.regression import collinear, row_products
from surrokit.core.targets import Target
from surrokit.core.types import Floats
from surrokit.dynamic.dates import inflation, residuals_by_date
from surrokit.dynamic.panel import Panel, side_by_side
from surrokit.dynamic.timeline import period_name

PREDICTIONS = ("outcome", "treatment")


@dataclass(frozen=True, eq=False)
class Block:
    """Features of a blip: each column of `dose`, a function of the treatment, times each column of
    `basis`, a function of the history. `planned` is the dose under the policy.

    A `fixed` basis is known from the start, so it factors out of every residual.
    """

    dose: Floats
    basis: Floats
    planned: Floats | float = 0.0
    fixed: bool = True

    def times(self, dose: Floats) -> Floats:
        return row_products(dose, self.basis)

    @property
    def gap(self) -> Floats:
        return self.times(self.dose - self.planned)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """How to residualise on a history. With `logistic`, named learners other than "ols" give a 0/1
    treatment a calibrated probability: a straight line's misfit biases effects that vary."""

    folds: Folds
    learners: dict[str, Any]
    seed: int
    logistic: bool = False

    @property
    def classifies(self) -> bool:
        """Whether a 0/1 treatment may get a model that needs it to be 0 or 1."""
        return self.logistic or _is_classifier(self.learners["treatment"])

    def __call__(self, features: Floats, outcomes: Floats, doses: Floats) -> tuple[Floats, Floats]:
        values = np.hstack([outcomes, doses])
        residuals = values - self.predict(
            features, values, outcomes.shape[1], np.ones(len(values), bool)
        )
        return residuals[:, : outcomes.shape[1]], residuals[:, outcomes.shape[1] :]

    def predict(self, features: Floats, values: Floats, outcomes: int, rows: np.ndarray) -> Floats:
        """The first `outcomes` columns get the outcome's learner, and the rest the treatment's."""
        if not features.shape[1]:
            return np.broadcast_to(values[rows].mean(axis=0), values.shape)
        first, second = (self.learners[name] for name in PREDICTIONS)
        parts: list[tuple[Any, Any, bool]]
        doses = np.arange(values.shape[1]) >= outcomes
        binary = np.zeros_like(doses)
        if _is_classifier(second) or (
            self.logistic and isinstance(second, str) and second != "ols"
        ):
            # A class needs enough members for every training set to hold some.
            rarer = np.minimum(values.sum(axis=0), len(values) - values.sum(axis=0))
            binary = (
                doses
                & np.isin(values, (0, 1)).all(axis=0)
                & (_is_classifier(second) | (rarer >= 30))
            )
        if _is_classifier(second) or second == first:  # a classifier serves only 0/1 columns
            parts = [(~binary if binary.any() else slice(None), first, False)]
        else:
            parts = [(~doses, first, False), (doses & ~binary, second, False)]
        parts += [([j], second, True) for j in np.flatnonzero(binary)]
        parts = [part for part in parts if values[:, part[0]].size]
        names = ["outcome and treatments", *(f"treatments ({i})" for i in range(1, len(parts)))]
        targets = [
            Target(name, values[:, p[0]], rows, p[2]) for name, p in zip(names, parts, strict=True)
        ]
        learners = {name: part[1] for name, part in zip(names, parts, strict=True)}
        found, out = (
            cross_fit(features, targets, self.folds, learners, self.seed),
            np.empty(values.shape),
        )
        for name, part in zip(names, parts, strict=True):
            out[:, part[0]] = found[name]
        return out


def _is_classifier(learner: Any) -> bool:
    if not hasattr(learner, "get_params"):
        return False
    from sklearn.base import is_classifier

    return bool(is_classifier(learner))


@dataclass(frozen=True, eq=False)
class Stage:
    """One period's residuals: the outcomes, its own doses and features, and each later Q."""

    outcomes: Floats
    doses: list[Floats]
    own: Floats
    later: list[Floats] = field(default_factory=list)
    inflation: Floats | float = 1.0  # of the scores


def residuals(
    panel: Panel,
    blips: Sequence[Sequence[Block]],
    outcomes: Callable[[int], Floats],
    residualise: Any,
) -> list[Stage]:
    """`outcomes(t)` has a column for each outcome, all zero for those that come before period t.
    `residualise` is a Nuisance, or works like one."""
    widths = [sum(block.dose.shape[1] * block.basis.shape[1] for block in blip) for blip in blips]
    needed = 16 * len(panel) * sum(width * (t + 2) for t, width in enumerate(widths))
    within(
        "periods",
        len(blips),
        needed,
        "Use a window or a shorter horizon; for one unit, series_effects.",
    )
    stages = []
    for t in progress(range(len(blips)), "Periods"):
        ahead = [block for blip in blips[t + 1 :] for block in blip]
        raw = [block.dose for block in blips[t]]
        raw += [block.dose - block.planned if block.fixed else block.gap for block in ahead]
        # A curved blip makes the outcome curve in the same variables, so the history gets them too.
        features = side_by_side([panel.history(t), *(b.basis for b in blips[t] if not b.fixed)])
        y = outcomes(t)
        live, left = y.any(axis=0), np.zeros(y.shape)
        left[:, live], found = residuals_by_date(
            residualise, panel.dates, features, y[:, live], np.hstack(raw)
        )
        parts = iter(np.split(found, np.cumsum([r.shape[1] for r in raw])[:-1], axis=1))
        doses = [next(parts) for _ in blips[t]]
        own = np.hstack([block.times(dose) for block, dose in zip(blips[t], doses, strict=True)])
        later = [
            np.hstack([block.times(next(parts)) if block.fixed else next(parts) for block in blip])
            for blip in blips[t + 1 :]
        ]
        own, *later = (centred(features, panel.dates) for features in (own, *later))
        stages.append(Stage(left, doses, own, later, inflation(panel.dates, panel.cluster, own)))
    return stages


def solve(stages: Sequence[Stage]) -> list[Statistic]:
    """For each outcome, psi for all periods end to end. Influence is J^-1 times the scores."""
    ends = np.cumsum([0, *(stage.own.shape[1] for stage in stages)])
    system, designs = np.zeros((ends[-1], ends[-1])), []
    for t, stage in enumerate(stages):
        designs.append(np.hstack([stage.own, *stage.later]))
        system[ends[t] : ends[t + 1], ends[t] :] = stage.own.T @ designs[t]
    scale = np.sqrt(system.diagonal())
    inverse = np.linalg.inv(system / scale / scale[:, None]) / scale / scale[:, None]
    psi = inverse @ np.vstack([stage.own.T @ stage.outcomes for stage in stages])
    found = []
    for r, column in enumerate(psi.T):
        scores = [
            stage.own
            * (stage.inflation * (stage.outcomes[:, r] - design @ column[start:])[:, None])
            for stage, design, start in zip(stages, designs, ends, strict=False)
        ]
        found.append(Statistic(column[None], np.hstack(scores) @ inverse.T))
    return found


def check_variation(
    values: Floats, names: Sequence[str], when: str, noun: str = "treatment", advice: str = ""
) -> None:
    tied = collinear(np.atleast_2d(np.cov(values - values[0], rowvar=False)), names)
    constant = [name for name, column in zip(names, values.T, strict=True) if not np.ptp(column)]
    if constant:
        raise DataError(
            f"The {noun} {listing(constant)} does not vary{when}, so its effect cannot be "
            "estimated. "
            + (advice or f"Leave out that {noun}{', or that period' if when else ''}.")
        )
    if tied:
        raise DataError(
            f"The {noun}s {listing(tied, 12)} are collinear{when}: one is a linear combination of "
            "the others. Leave one of them out."
        )


def check_residual_variation(
    raw: Floats, left: Floats, names: Sequence[str], when: str, advice: str = ""
) -> None:
    """A treatment that the controls decide leaves nothing to learn from. Penalised learners never
    predict it quite exactly, hence the loose bound."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.corrcoef(raw, rowvar=False))))
    scaled = left / raw.std(axis=0) @ whiten.T
    spectrum, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    if spectrum[0] < 1e-6:
        weights = np.abs(whiten.T @ axes[:, 0])
        decided = [name for name, w in zip(names, weights, strict=True) if w > 0.05 * weights.max()]
        raise DataError(
            f"The treatment {listing(decided)} does not vary{when} once the controls are held "
            "fixed: earlier treatments or covariates decide it. Its effect cannot be told from "
            f"theirs.{advice}"
        )


def in_period(panel: Panel, t: int) -> str:
    return f" in period {period_name(panel.periods[t])}"
