"""One series, with a window that starts at every date.

For lag h, the outcome h periods on and the treatments until then are residualised on what was
known before the date's treatment. The scores are indexed by that date. As later treatments'
effects are taken out, they are uncorrelated if the treatment's residual cannot be foreseen.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import chdtrc

from surrokit.core.checks import check_count
from surrokit.core.inference.dependence import Clustered, Serial
from surrokit.core.inference.record import Inference
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner, learner_name
from surrokit.core.matrices import standardize
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.types import Floats
from surrokit.dynamic.calendar import orthonormal
from surrokit.panels import model
from surrokit.panels.equations import Stage, effective_shares, few_cluster_correction, solve
from surrokit.panels.nuisance import Dimensionality, Nuisance, all_linear
from surrokit.panels.panel import LongTable, Panel

# With a window at every date, the longest lag needs this many dates, and this many horizons of
# them. A lag's bias grows with its share of the series.
_LEAST_DATES, _LEAST_HORIZONS = 20, 5
_FOLDS = 5
# The share of the dates that must be left to train on, beside the gaps between folds.
_LEAST_TRAINING = 0.4
# A flexible learner starts from a line, unless there are more controls than this for each date.
_ROOM_FOR_A_LINE = 0.1
# A treatment must vary on more dates than this, in effect, for its error to show.
_LEAST_VARYING = 1.5


def _read_dates(
    long: LongTable, lags: int, horizon: int, further: Floats | None
) -> tuple[Panel, Floats, Floats]:
    """One series as a panel of one period for each date that has its `lags`. Also each date's
    outcomes and treatments from then on, of shape (dates, horizon, columns), NaN after the end."""
    length = len(long.table)
    starts = np.arange(lags, length)
    if length < (least := lags + horizon + max(_LEAST_DATES, _LEAST_HORIZONS * horizon)):
        raise DataError(
            f"The series is too short: it has {tally(length, 'period')}, and horizon={horizon} "
            f"with lags={lags} takes {least}. Use a shorter horizon."
        )
    rows = long.timeline.rows_around(starts, lags, horizon)
    panel = long.panel(rows[:, : lags + 1], lags, [1], np.arange(len(starts)))
    panel = replace(panel, further=further)
    if panel.controls + 2 >= len(starts) - horizon:
        raise DataError(
            f"There are {panel.controls:,} controls, lags included, for only "
            f"{len(starts) - horizon + 1:,} dates. Use fewer lags or covariates."
        )
    model.check_variation(
        panel.treatment(0)[: len(starts) - horizon + 1],
        long.encodings["treatments"].labels,
        f" between the first {lags} and the last {horizon - 1} periods" * (horizon > 1),
        advice="Leave out that treatment, or use a shorter horizon.",
    )
    ahead = rows[:, lags:]
    outcomes, doses = (
        np.where(ahead[:, :, None] < 0, np.nan, long.values[field][ahead])
        for field in ("after", "treatments")
    )
    return panel, outcomes, doses


def fit_overlap(
    long: LongTable,
    lags: int,
    horizon: int,
    further: Floats | None,
    learners: dict[str, Learner],
    seed: int,
) -> tuple[Inference, str]:
    """The effects from the longest lag down, and the sample in words.

    A penalty would have to be tuned on other dates, where a persistent series has other levels. So
    ridge is least squares here, which needs no folds.
    """
    panel, outcomes, doses = _read_dates(long, lags, horizon, further)
    x, count, names = panel.history(0), len(panel), panel.encodings["treatments"].labels
    in_sample, spent = all(learner in ("ols", "ridge") for learner in learners.values()), None
    if not in_sample:
        outcomes, doses, spent = _cross_fit_residuals(x, outcomes, doses, learners, seed)
    axes = _orthonormal_basis(x) * np.sqrt(count) if in_sample else x
    stages = [_stage(panel, axes, outcomes, doses, lag, spent) for lag in range(horizon)[::-1]]
    (psi,) = solve(stages)
    size = Dimensionality.of(learners, x.shape[1], count - horizon, count)._replace(is_high=False)
    issue(check_count(count - horizon + 1, "dates"))
    model.check_outcome(panel, stages)
    issue(size.check())
    issue(model.check_few_treated(stages[0].present, panel.cluster, names, "", "dates"))
    is_serial = issue(_check_predictable(stages[-1].present, names, horizon))
    most = max(min(count - panel.controls - len(psi.point), *(s.degrees for s in stages)), 1)
    record = Inference.from_rows(psi, Serial(most) if is_serial else Clustered(panel.cluster, most))
    learner = "least squares" if in_sample else learner_name(learners)
    return record.add([size.allowance(0 * psi.point)]), f"Windows from {count:,} dates; {learner}"


def _stage(
    panel: Panel, x: Floats, outcomes: Floats, doses: Floats, lag: int, spent: int | None
) -> Stage:
    """One lag's residuals, zero on dates that have no outcome so far ahead. They are from least
    squares on x, unless they have been cross-fitted, which `spent` some degrees of freedom."""
    used, names = len(x) - lag, panel.encodings["treatments"].labels
    left, leverage = np.zeros((len(x), 1 + (lag + 1) * len(names))), np.zeros((len(x), 1))
    left[:used] = np.hstack([outcomes[:used, lag], doses[:used, : lag + 1].reshape(used, -1)])
    if spent is None:
        basis = orthonormal(x[:used])
        left[:used] -= basis @ (basis.T @ left[:used])
        leverage[:used, 0] = np.einsum("ij,ij->i", basis, basis)
    else:
        leverage[:used] = spent / used
    present, *later = np.split(left[:, 1:], lag + 1, axis=1)
    model.check_residual_variation(panel.treatment(0)[:used], present[:used], names, "")
    shares, worth = effective_shares(present, panel.cluster)
    if worth.min() < _LEAST_VARYING:
        raise DataError(
            f"After the controls are partialled out, nearly all the variation of {listing(names)} "
            "is on one date, so its effect cannot be told from that date's noise."
        )
    few, degrees = few_cluster_correction(present, present, panel.cluster)
    factor = (1 - (leverage + (np.ndim(few) == 0) * shares).clip(0, 0.99)) ** -0.5
    factor = few * factor * np.sqrt(used / (used - lag * len(names)))
    return Stage(left[:, :1], [present], present, later, factor, degrees)


def _orthonormal_basis(x: Floats) -> Floats:
    """Orthonormal columns that span a constant and x."""
    x = np.column_stack([np.ones(len(x)), standardize(x)])
    if (axes := orthonormal(x)).shape == x.shape:  # that is quicker, but blind to a faint column
        return axes
    axes, spread, _ = np.linalg.svd(x, False)
    return axes[:, spread > 1e-9 * spread[0]]


def _cross_fit_residuals(
    x: Floats, outcomes: Floats, doses: Floats, learners: dict[str, Learner], seed: int
) -> tuple[Floats, Floats, int]:
    """The residuals, and the degrees of freedom spent on a line. Folds are runs of dates, and none
    trains on a date whose window reaches into another."""
    count, horizon, _ = doses.shape
    fold = np.arange(count) * _FOLDS // count
    seams = np.flatnonzero(np.diff(fold)) + 0.5
    training = np.abs(np.arange(count)[:, None] - seams).min(axis=1) > horizon - 1
    training[count - horizon + 1 :] = False
    if training.mean() < _LEAST_TRAINING:
        raise DataError(
            f"With horizon={horizon}, the gaps between folds leave too little of the series to "
            "train this learner. Use a shorter horizon, or learner='ols'."
        )
    nuisance = Nuisance(Folds(fold, fold), learners, seed)
    values = np.hstack([outcomes.reshape(count, -1), doses.reshape(count, -1)])
    known, spent = ~np.isnan(values), 0
    values = np.where(known, values, values[0])
    # Trees cannot follow a trend beyond the dates that they saw, but they can mend a line's curve.
    if x.shape[1] <= _ROOM_FOR_A_LINE * count and not all_linear(learners):
        is_dose = np.arange(values.shape[1]) >= horizon
        is_class = is_dose & np.isin(values, (0, 1)).all(axis=0) & nuisance.classifies
        for j in np.flatnonzero(~is_class):
            basis = _orthonormal_basis(x[known[:, j]])
            values[known[:, j], j] -= basis @ (basis.T @ values[known[:, j], j])
            spent = basis.shape[1]
    left = values - nuisance.predict(x, values, horizon, training)
    return left[:, :horizon, None], left[:, horizon:].reshape(doses.shape), spent


def _check_predictable(residuals: Floats, names: list[str], horizon: int) -> Iterator[Caution]:
    """Check that no treatment's residual follows from its own past, which correlates the scores."""
    limit = threshold("predictable-treatment")
    p_values = _serial_p_values(residuals, min(max(horizon, limit["lags"]), len(residuals) // 4))
    if foreseen := listing(compress(names, p_values < limit["size"] / len(names))):
        yield caution("predictable-treatment", "serial", names=foreseen)


def _serial_p_values(residuals: Floats, reach: int) -> Floats:
    """Box and Pierce's test, with each autocorrelation over a standard error of its own, which
    allows for a variance that changes over time (Lobato, Nankervis and Savin)."""
    residuals, statistic = residuals / np.abs(residuals).max(axis=0), np.zeros(residuals.shape[1])
    for lag in range(1, reach + 1):
        products = residuals[lag:] * residuals[:-lag]
        # A rare treatment seldom meets itself at a given lag, which would make that look certain.
        least = len(products) * (residuals**2).mean(axis=0) ** 2
        statistic += products.sum(axis=0) ** 2 / np.maximum((products**2).sum(axis=0), least)
    return chdtrc(reach, statistic)
