"""`sk.dynamic_effects`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrokit.core.crossfit import check_learner, learner_name
from surrokit.core.errors import DataError, Notes, flag, listing, one_of, whole_number
from surrokit.core.estimate import estimate_fields, subset
from surrokit.core.influence import Statistic, count_clusters, note_cluster_sizes
from surrokit.core.regression import collinear
from surrokit.core.table import Table, column_names
from surrokit.core.types import Columns, Floats
from surrokit.dynamic import cautions, learned, solve, terms
from surrokit.dynamic.blips import Blip
from surrokit.dynamic.dates import note_small_dates
from surrokit.dynamic.reading import Roles, read_folds, read_panel
from surrokit.dynamic.result import DynamicEffects, outcome_table, summary
from surrokit.dynamic.study import Study


def dynamic_effects(
    data: Any,
    *,
    unit: str,
    time: str,
    treatments: Columns,
    outcome: str,
    covariates: Columns = (),
    lags: int = 1,
    baseline_periods: int = 0,
    target: str = "final",
    heterogeneity: Columns = (),
    cluster: str | None = None,
    control: Any = None,
    blip: Blip | None = None,
    effect_learner: Any = "linear",
    drop_incomplete: bool = False,
    window: int | None = None,
    learner: Any = "ridge",
    folds: int | str | None = 5,
    seed: int = 0,
) -> DynamicEffects:
    """Each period's own treatment effect, when later treatments react to earlier results.

    After Lewis and Syrgkanis. It assumes that each treatment is as good as random given what was
    known before it.

    Parameters
    ----------
    data : table
        One row per unit and period, in any order. In a row, covariates are known before the
        treatment, and the outcome is measured after it.
    time : str
        Numbers, dates or an ordered category.
    treatments : str or list of str
        Continuous, yes/no or categorical. For categories, `control` is the level that means no
        treatment (or a dict of them); by default one called "none" or "control", else the first.
    outcome : str
        For target="final" it may be given on the last row alone.
    lags : int
        Earlier rows of covariates, treatments and outcomes to control for.
    baseline_periods : int
        The first periods, which serve only as history. Set it to `lags` if units were already being
        treated before the data begin, or the first period's effect is confounded by that past.
    target : str
        The "final" outcome, or the "total" over all periods.
    heterogeneity : str or list of str
        Variables, read from a unit's first row, that the effects may depend on.
    blip : function
        From a period's frame (its treatments, covariates, and earlier rows as x_lag1, ...) to the
        features whose weights are the effect. By default they are the treatments.
    effect_learner : str or estimator
        "linear" gives intervals. "lasso" finds sparse effects, and any other learner is fitted as
        the dynamic R-learner of `heterogeneity`; those give no intervals.
    drop_incomplete, window
        For gaps and drop-out: keep the complete units, or use every stretch of `window` periods.
    learner : str, estimator or dict
        As in `remote_effect`, with the keys "outcome" and "treatment".
    folds : int or str
        The number of folds, or a column of fold labels.
    """
    table, notes = Table(data), Notes()
    learners, seed = check_learner(learner, solve.PREDICTIONS), whole_number("seed", seed, 0)
    total = one_of("target", target, ["final", "total"]) == "total"
    if blip is not None and not callable(blip):
        raise DataError(f"blip must be a function from a frame to its features; got {blip!r}.")
    named = {"treatments": treatments, "covariates": covariates, "heterogeneity": heterogeneity}
    lists = {role: column_names(names, role) for role, names in named.items()}
    roles = Roles(unit, time, outcome=outcome, control=control, cluster=cluster, **lists)
    drop = flag("drop_incomplete", drop_incomplete)
    skip = whole_number("baseline_periods", baseline_periods, 0)
    panel = read_panel(
        table, roles, whole_number("lags", lags, 0), skip, total, drop, window, notes
    )
    content = np.column_stack([panel.outcome(len(panel.periods) - 1), panel.treatment(0)])
    split = read_folds(
        table, panel.rows[:, lags:], panel.cluster, content, folds, seed, notes, learners
    )
    note_cluster_sizes(panel.cluster, "units" if cluster is None else "clusters", notes)
    note_small_dates(panel.dates, learners, notes)
    cautions.note_many_controls(panel, len(panel), learners, notes)
    cautions.note_unseen_past(panel, notes)
    nuisance = solve.Nuisance(split, learners, seed, logistic=bool(roles.heterogeneity))
    study = Study(panel, nuisance, total, blip)
    return _result(study, effect_learner, f"{learner_name(learners)}, {split.count} folds", notes)


@dataclass(frozen=True)
class _Shown:
    sample: str
    notes: Notes


def _result(study: Study, effect_learner: Any, how: str, notes: Notes) -> DynamicEffects:
    panel, shown = study.panel, _Shown(f"{study.describe()}; {how}", notes)
    blocks, doses = study.blocks()
    models, each, psi = None, None, None
    if isinstance(effect_learner, str) and effect_learner == "linear":
        _check_heterogeneity(study, len(doses))
        # The total is the table's sum, so that the two agree exactly, unless the table is large.
        tabled = study.total and study.count**2 * len(doses) * blocks[0].basis.shape[1] <= 1000
        stages = study.stages(blocks, doses, study.each_outcome if tabled else study.target)
        cautions.note_perfect_fit(study, stages, notes)
        for t, stage in enumerate(stages):
            cautions.note_untreated_subgroup(blocks[t], solve.in_period(panel, t), notes)
            cautions.note_few_treated(
                stage.doses[0], panel.cluster, doses, solve.in_period(panel, t), notes
            )
        found = solve.solve(stages)
        psi, each = sum(found[1:], found[0]), found if tabled else None
        joint = study.joint(blocks, psi)
    elif isinstance(effect_learner, str) and effect_learner == "lasso":
        notes.add(
            "The lasso chose which effects to keep, so there are no intervals: the usual ones "
            "would be wrong."
        )
        values = learned.recursive_lasso(
            study.stages(blocks, doses, study.target, check=not study.blip), study.residualise.folds
        )
        psi = _without_errors(values, len(panel))
        joint = _without_errors(study.joint(blocks, psi).point, len(panel))
    else:
        models, joint = _r_learner(study, blocks, doses, effect_learner, notes)

    names, labels = terms.by_period(doses, panel.periods)
    outcome = panel.encodings["after"].names[0]
    title = f"Each period's own effect on the {'total' if study.total else 'final'} {outcome!r}"
    everything = summary(study, joint, ["observed", "never", *names], None, title, shown)
    return DynamicEffects(
        **estimate_fields(subset(everything, np.arange(len(names)) + 2), _labels=labels),
        outcome=outcome,
        treatments=tuple(doses),
        periods=tuple(panel.periods),
        _rows=study,
        _encodings=panel.encodings,
        _joint=everything,
        _psi=None
        if psi is None
        else summary(study, psi, [str(j) for j in range(len(psi.point))], None, title, shown),
        _centre=panel.baseline.mean(axis=0),
        _choices=panel.choices(),
        _models=models,
        _each_outcome=None if each is None else outcome_table(study, each, doses, shown),
        _own_blip=study.blip is not None,
    )


def _r_learner(
    study: Study, blocks: list[solve.Block], doses: list[str], learner: Any, notes: Notes
) -> tuple[list[learned.EffectModels], Statistic]:
    learner, x = (
        check_learner(learner, ["effect"], "effect_learner")["effect"],
        study.panel.baseline,
    )
    if not x.shape[1]:
        raise DataError("effect_learner learns how effects depend on heterogeneity, so name some.")
    notes.add(
        "The effects were learned, so there are no intervals. effect_learner='linear' gives them."
    )
    plain = [replace(block, basis=block.basis[:, :1]) for block in blocks]
    models = learned.r_learner(
        study.stages(plain, doses, study.target), x, learner, study.residualise.seed, notes
    )
    effects, observed = np.hstack([model.predict(x) for model in models]), study.target().mean()
    added = (effects * np.hstack([block.dose for block in blocks])).sum(axis=1).mean()
    return models, _without_errors(np.r_[observed, observed - added, effects.mean(axis=0)], len(x))


def _without_errors(values: Floats, units: int) -> Statistic:
    return Statistic(values[None], np.broadcast_to(np.nan, (units, len(values))))


def _check_heterogeneity(study: Study, doses: int) -> None:
    x, labels = study.panel.baseline, study.panel.encodings["baseline"].labels
    clusters = count_clusters(study.panel.cluster)
    if clusters < 3 * doses * (1 + len(labels)):
        raise DataError(
            f"There are too few units or clusters ({clusters}) for {doses * (1 + len(labels))} "
            "effects in each period. Use fewer treatments or heterogeneity variables, or "
            "effect_learner='lasso'."
        )
    tied = collinear(np.atleast_2d(np.cov(x - x[0], rowvar=False)), labels) if labels else []
    if tied:
        raise DataError(
            f"The heterogeneity variables {listing(tied)} are constant or collinear. Leave one out."
        )
