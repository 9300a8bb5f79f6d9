"""Signs in a panel that its intervals should not be taken at face value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import fdtrc

from surrokit.core.errors import DataError, Notes
from surrokit.core.gram import standardize
from surrokit.core.influence import cluster_sums
from surrokit.core.regression import independent_columns
from surrokit.core.types import Floats, Ints
from surrokit.dynamic import solve
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.study import Study

_COLUMNS_TO_CHECK = 200
_CONTROLS_PER_UNIT = 0.15


def note_unseen_past(panel: Panel, notes: Notes) -> None:
    """The first period has no earlier row. That matters if earlier rows drive treatments."""
    if not panel.lags or len(panel.periods) < 2 or (panel.rows[:, panel.lags - 1] >= 0).all():
        return
    now, history = np.hstack([panel.at(panel.covariates, 1), panel.baseline]), panel.history(1)
    if history.shape[1] > min(_COLUMNS_TO_CHECK, len(panel) / 2) or _adds(
        history, now, panel.treatment(1)
    ):
        notes.add(
            "The first period has no earlier row to control for, so it is taken as the start of "
            "treatment. If units were treated before it, pass baseline_periods=lags."
        )


def _adds(wide: Floats, narrow: Floats, treatments: Floats) -> bool:
    """Whether `wide` predicts some treatment better than `narrow`, by an F test."""
    y, squares, ranks = treatments - treatments.mean(axis=0), [], []
    for x in map(standardize, (narrow, wide)):
        weights, _, rank, _ = np.linalg.lstsq(x.T @ x, x.T @ y)
        squares.append(((y - x @ weights) ** 2).sum(axis=0))
        ranks.append(int(rank))
    extra, rest = max(ranks[1] - ranks[0], 1), len(y) - ranks[1] - 1
    ratio = (squares[0] - squares[1]).clip(0) / extra / (squares[1] / rest).clip(1e-100)
    return bool(fdtrc(extra, rest, ratio.max()) < 0.01 / len(ratio))


def note_few_treated(
    residuals: Floats, cluster: Ints, names: Sequence[str], when: str, notes: Notes
) -> None:
    """Many clusters are no help if nearly all of a treatment's variation lies in a few of them."""
    shares = cluster_sums((residuals / np.abs(residuals).max(axis=0)) ** 2, cluster)
    effective = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
    if effective.min() < min(10, len(shares) / 8):
        notes.warn(
            f"The effect of {names[effective.argmin()]!r}{when} rests on about "
            f"{effective.min():.0f} units or clusters. Its interval is likely too narrow."
        )


def note_untreated_subgroup(block: solve.Block, when: str, notes: Notes) -> None:
    if block.basis.shape[1] == 1:
        return
    if not independent_columns(np.hstack([block.basis[:, 1:], block.times(block.dose)])).all():
        notes.warn(
            f"In some group of the heterogeneity variables, a treatment does not vary{when}. That "
            "group's effect, and so the average, cannot be estimated: leave the group out."
        )


def note_many_controls(panel: Panel, units: int, learners: dict[str, Any], notes: Notes) -> None:
    """Ridge then shrinks enough to leave confounding in, and least squares is too noisy."""
    lagged = min(panel.lags, len(panel.periods) - (panel.rows[:, 0] < 0).all())
    row = panel.covariates.shape[1] + panel.treatments.shape[1] + 1
    count = panel.covariates.shape[1] + panel.baseline.shape[1] + lagged * row
    if count > max(_CONTROLS_PER_UNIT * units, 10) and any(
        learner in ("ridge", "ols") for learner in learners.values()
    ):
        notes.warn(
            f"There are {count:,} controls, lags included, to learn from {units:,} units or "
            "blocks. If many of them confound, the intervals may miss. Use fewer covariates or "
            "lags, or learner='lasso' if only a few matter."
        )


def note_perfect_fit(study: Study, stages: list[solve.Stage], notes: Notes) -> None:
    outcome = study.panel.outcome(study.count - 1)
    if not np.ptp(outcome):
        raise DataError(
            f"The outcome {study.panel.encodings['after'].names[0]!r} does not vary in the last "
            "period."
        )
    if stages[-1].outcomes[:, -1].var() < 1e-6 * outcome.var():
        notes.warn(
            "The controls predict the outcome perfectly, which leaves nothing for the treatment to "
            "explain. Check that every covariate is known before its row's treatment."
        )
