"""Confounding that a panel can show: a lasting trait, and a past before the data begin.

If the controls suffice, more of a unit's past cannot move an estimate. If it does, each unit's own
level is controlled for. That is its mean residual from an autoregression within units, which leaves
a bias of order 1 / periods^2, where a plain mean would leave one of order 1 / periods.
"""

from dataclasses import replace

import numpy as np

from surrokit.core.checks import harmful
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Statistic, mean_of_rows
from surrokit.core.inference.record import Inference
from surrokit.core.matrices import cluster_sums, demean, join_columns, standardize
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.types import Floats
from surrokit.panels.equations import Stage, solve
from surrokit.panels.fixed_effects import shared_cause
from surrokit.panels.model import Blips, Outcomes, PanelModel
from surrokit.panels.panel import LongTable, Panel

# Of the move that the units' levels make, this many parts in the number of periods stay in doubt.
_DOUBTED = 3
# In standard errors: how far two sound fits differ by their learners' errors, which rows omit.
_LEARNERS_NOISE = 0.3
# A date's mean is taken out only where this many rows share it.
_ROWS_ON_A_DATE = 5


def allow_for_traits(
    model: PanelModel, long: LongTable, stages: list[Stage], psi: Floats
) -> PanelModel:
    """The model, with each unit's level controlled or allowed for if an older past moves psi."""
    panel, limit = model.panel, threshold("lasting-trait")
    if not _older_past_matters(panel, long, stages, psi):
        return model
    sizes = np.bincount(long.timeline.unit)
    periods = np.median(sizes[long.timeline.unit])
    is_long = periods - panel.lags >= limit["periods"]
    further = [_unit_levels(long, max(panel.lags + is_long, 1))]
    further += [long.older_row(panel.lags)] if is_long else []
    further += [] if panel.further is None else [panel.further]
    cautious = replace(panel, further=join_columns(further))
    issue(caution("lasting-trait", "controlled" if is_long else "widened"))
    if is_long:
        return replace(model, panel=cautious, rival=panel, doubt=_DOUBTED / float(periods))
    return replace(model, rival=cautious, doubt=1.0)


def _older_past_matters(panel: Panel, long: LongTable, stages: list[Stage], psi: Floats) -> bool:
    """Whether a unit's older treatments and outcomes would move the effects, as controls. The
    periods are pooled."""
    columns = [*long.values["after"].T, *long.values["treatments"].T]
    values = np.array([(x - np.nanmean(x)) / (np.nanstd(x) or 1) for x in columns]).T
    sums, counts = zip(*(long.timeline.earlier_sums(x, panel.lags) for x in values.T), strict=True)
    means = np.divide(sums, np.maximum(counts, 1))
    older = np.vstack([means, standardize(long.older_row(panel.lags)).T, counts[0]]).T
    within, parts, start, limit = panel.within, [], 0, threshold("lasting-trait")
    for t, stage in enumerate(stages):
        psi, start, past = psi[start:], stage.present.shape[1], panel.at(older, t)
        if (has := past[:, -1:] > 0).any():
            seen = [panel.at(values, t - lag - 1) for lag in range(panel.lags)]
            recent = np.nan_to_num(np.hstack([has, *seen])) * has  # the controls already hold these
            past = (past - recent @ np.linalg.lstsq(recent.T @ recent, recent.T @ past)[0])[:, :-1]
            left = stage.outcomes.sum(axis=1) - np.hstack([stage.present, *stage.later]) @ psi
            both = np.c_[left, stage.doses[0]]
            parts.append((within.whiten(within.demean(past)), both / both.std(0).clip(1e-300)))
    if not parts:
        return False
    past, both = map(np.vstack, zip(*parts, strict=True))
    move = shared_cause(past, both, np.tile(panel.cluster, len(parts)))
    is_large = np.abs(move.values).max() * np.sqrt(len(panel)) > limit["move"]
    return bool(is_large and move.p_values.min() * len(move.values) < limit["size"])


def _unit_levels(long: LongTable, lags: int) -> Floats:
    """For each row, its unit's mean residuals from an autoregression of all that changes."""
    timeline = long.timeline
    values = np.hstack([long.values[field] for field in ("covariates", "treatments", "after")])
    order, before, _ = timeline.runs(~np.isnan(values.sum(axis=1)))
    at = np.flatnonzero(before >= min(lags, before.max()))
    units, unit = np.unique(timeline.unit[order[at]], return_inverse=True)
    dates, date = np.unique(timeline.period[order[at]], return_inverse=True)
    values = values[:, demean(values[order[at]], unit).any(axis=0)]
    rows = standardize(np.hstack([values[order[at - lag]] for lag in range(lags + 1)]))
    rows = demean(rows, date) if len(at) >= _ROWS_ON_A_DATE * len(dates) else rows
    now, past = np.split(rows, [values.shape[1]], axis=1)
    about = demean(past, unit)
    left = now - past @ np.linalg.lstsq(about.T @ about, about.T @ now, rcond=1e-10)[0]
    levels = np.zeros((len(timeline.units), values.shape[1]))
    levels[units] = cluster_sums(left, unit) / np.bincount(unit)[:, None]
    return levels[timeline.unit]


def allow_for_unseen_past(
    model: PanelModel, stages: list[Stage], blips: Blips, outcomes: Outcomes, psi: Statistic
) -> PanelModel:
    """The model, with room for a past before the data if the lack of one moves a later period."""
    panel = model.panel
    if panel.units is not None or model.count == 1 or (panel.rows[:, 0] >= 0).all():
        return model
    moves, dependence = model.moves_without_past(stages, blips, outcomes), Clustered(panel.cluster)
    terms = np.flatnonzero((move := sum(moves[1:], moves[0])).point)
    errors = dependence.std_errors(psi.rows)[terms]
    noise = dependence.std_errors(move.rows)[terms] ** 2 + (_LEARNERS_NOISE * errors) ** 2
    record = Inference.of(move.point[terms], np.diag(noise), dependence.count - 1)
    if not len(terms) or not harmful(record, errors, 0.02).any():
        return model
    is_clean = _starts_clean(model, blips)
    issue(caution("unseen-past", "clean" if is_clean else "widened", warn=not is_clean))
    return replace(model, unseen_past=not is_clean)


def _starts_clean(model: PanelModel, blips: Blips) -> bool:
    """Whether the first period looks like the second with its past controlled for, and not like the
    second without: in its immediate effect, and if that is unclear in its unexplained variance."""
    panel, effects, squares = model.panel, [], []
    if np.isnan(panel.outcome(0)).any():
        return False
    for t, depth in ((0, None), (1, None), (1, 0)):
        stage = model.stage(t, blips[: t + 1], panel.outcome(t)[:, None], depth)
        effects += solve([stage])
        squares.append(mean_of_rows((stage.outcomes - stage.present @ effects[-1].values.T) ** 2))
    errors, (first, sound, blind) = Clustered(panel.cluster).std_errors, effects
    gap, move, noise = abs((first - sound).point), abs((blind - sound).point), (first - sound).rows
    if (gap > np.maximum(move / 8, 3 * errors(noise))).any():
        return False
    calmer, rougher = squares[2] - squares[0], squares[0] - squares[1]
    is_calm = calmer.point > 2.5 * errors(calmer.rows) and rougher.point < 2.5 * errors(
        rougher.rows
    )
    return bool(is_calm or (move > np.maximum(8 * gap, 4 * errors(noise))).any())
