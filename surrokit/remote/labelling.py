"""How the experiment's labelled units came to be labelled, and whether they belong to it."""

from dataclasses import replace

import numpy as np

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import FoldRegression, Statistic, stack
from surrokit.core.inference.record import Allowance, Finding, Findings, Inference
from surrokit.core.matrices import combinations_of, count_clusters, demean
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.types import Floats, Mask
from surrokit.remote.agreement import allow_if_harmful, measures_of, with_scores
from surrokit.remote.estimation import Fit

# Labelled units for each step of the chance of being labelled, and the most steps.
_PER_STEP, _MOST_STEPS = 10, 200
# Nobody can choose by an outcome that is not yet measured, so a modest misfit rules that out.
_UNLIKE_MIXTURE = 0.05


def weigh_labels(fit: Fit, features: list[Floats]) -> tuple[Fit, list[Finding]]:
    """Undo a choice of labels by the signal, as when ground checks are drawn by map class.

    Labels that were chosen by their outcome look unusual too, but do no harm, and then the study
    passes for a mixture of their classes. Where both stories fit, the intervals allow for both.
    """
    study, chances = fit.study, [_chance(fit, i) for i in range(len(features))]
    if study.roles.surveyed or all(chance is None for chance in chances):
        return fit, []
    pairs = zip(study.outcomes, chances, strict=True)
    outcomes = [
        one if p is None else replace(one, weights=1 / (p * np.mean(1 / p[one.labelled])))
        for one, p in pairs
    ]
    weighted = with_scores(fit, replace(study, outcomes=outcomes))
    before, after = (measures_of(one, features) for one in (fit, weighted))
    if not after or not all(one.is_mixture for one in after):
        return fit, []
    if any(one.spread.p_values.min() < _UNLIKE_MIXTURE for one in before):
        return weighted, [caution("labels-by-signal", "weighted")]
    move, reason = (
        weighted.mean.statistic - fit.mean.statistic,
        "labels that were not drawn at random",
    )
    found = allow_if_harmful(fit, "labels-by-signal", reason, move)
    if not found.affected.any():
        return fit, []
    return weighted, [caution("labels-by-signal", "unclear"), found]


def _chance(fit: Fit, period: int) -> Floats | None:
    """Each unit's chance of being labelled, rising with an index of the score; or None if the
    experiment's labelled units look like its others."""
    from scipy.optimize import isotonic_regression

    study, score = fit.study, fit.repeats[0].representations[period].score
    side = study.outcomes[period].labelled
    rows = np.any([arm & (arm & side).any() for arm in study.arms], axis=0)
    if score is None or min((rows & side).sum(), (rows & ~side).sum()) < 2 * _PER_STEP:
        return None
    if not _test(fit, _gap(fit, score, side, rows), side, rows) < threshold("labels-by-signal"):
        return None
    index = score @ np.linalg.lstsq(score[rows] - score[rows].mean(axis=0), side[rows] * 1.0)[0]
    count = min((rows & side).sum() // _PER_STEP, _MOST_STEPS)
    edges = np.unique(np.quantile(index[rows & side], np.arange(count) / count, method="lower"))
    step = np.searchsorted(edges[1:], index, side="right")
    sizes = np.bincount(step[rows])
    chance = isotonic_regression(np.bincount(step[rows], side[rows]) / sizes, weights=sizes).x[step]
    return np.where(rows, chance, 1 / np.mean(1 / chance[rows & side]))


def find_outsiders(fit: Fit, features: list[Floats]) -> str | None:
    """Whether labelled units from elsewhere seem to have been given an arm: "one_arm", "both_arms"
    or None. Any choice of labels by the signal is undone first."""
    study, side = fit.study, fit.study.is_labelled
    arms = [arm for arm in study.arms if (arm & side).any()]
    if study.roles.experimental or study.roles.surveyed or not arms:
        return None
    if min(count_clusters(study.cluster[arm & ~side]) for arm in study.arms) < 10:
        return None
    predicted = np.hstack([h.predicted for h in fit.repeats[0].representations])
    if len(arms) == 1:
        p_value = _test(fit, _gap(fit, predicted, side, arms[0]), side, arms[0])
        if not p_value < threshold("labels-not-randomised", "one_arm"):
            return None
        weighted = weigh_labels(fit, features)[0] is not fit
        by_signal = weighted and not all(one.is_mixture for one in measures_of(fit, features))
        return None if by_signal else "one_arm"
    weights = None
    if (chance := _chance(fit, -1)) is not None:
        weights = 1 / np.where(side, chance, 1 - chance).clip(1e-3)
    control, *treated = (_gap(fit, predicted, side, arm, weights) for arm in arms)
    p_value = _test(fit, stack([gap - control for gap in treated]), side, *arms)
    return "both_arms" if p_value < threshold("labels-not-randomised", "both_arms") else None


def check_outsiders(kind: str, fit: Fit, first: Fit) -> Findings:
    """Say that the labelled units have left the arms, which they were in for the `first` fit.

    In both arms they may be an odd part of the experiment after all, unless they took the first
    fit across zero or most of the way to it. So the intervals allow for that fit too.
    """
    name, role = fit.study.roles.arm
    yield caution("labels-not-randomised", kind, name=name, role=role)
    now, then = fit.mean.statistic.point, first.mean.statistic.point
    share = first.study.is_labelled[first.study.experimental].mean()
    own = then[0] - (1 - share) * now[0]  # in proportion to the labelled units' own contrast
    if (
        kind == "both_arms"
        and now.shape == then.shape
        and own * now[0] > -0.25 * share * now[0] ** 2
    ):
        reason = "labelled units that may belong to the experiment after all"
        yield Allowance.of("labels-not-randomised", reason, np.nan_to_num(then - now))


def _gap(
    fit: Fit, values: Floats, side: Mask, rows: Mask, weights: Floats | None = None
) -> Statistic:
    """The labelled units' values less the others', within arms, strata and blocks."""
    study, sampling = fit.study, fit.study.sampling()
    block = study.stratum if study.blocks is None else study.blocks.cell + 1
    arm = np.where(study.experimental, study.arm, 0).astype(int)
    cell = combinations_of([block, study.stratum, arm, rows * 1])[1]
    weights = sampling.of(np.arange(len(side))) * (1 if weights is None else weights)
    within = demean(np.column_stack([study.levels[:, 1:], side, values]), cell, weights)
    design, targets = np.split(within, [-values.shape[1]], axis=1)
    design = np.column_stack([np.ones(len(side)), design])
    return FoldRegression(design, targets, rows, replace(sampling, weights=weights)).coefficient(-1)


def _test(fit: Fit, gap: Statistic, side: Mask, *arms: Mask) -> float:
    """The p-value for "no gap", or 1 if it cannot be tested."""
    cluster = fit.study.cluster
    fewest = min(count_clusters(cluster[arm & half]) for arm in arms for half in (side, ~side))
    if fewest < 3:
        return 1.0
    p_values = Inference.from_rows(gap, Clustered(cluster, fewest - 1, corrected=True)).p_values
    return float(np.nan_to_num(p_values, nan=1).min() * len(p_values))
