"""`sk.dynamic_effects`."""

import numpy as np

from surrokit.core.checks import note_cluster_sizes, note_fewer_folds
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import Learner, Learners, check_learner
from surrokit.core.runtime.arguments import column_names, flag, one_of, whole_number
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Columns, TableLike
from surrokit.dynamic.checks.estimate import (
    note_many_controls,
    note_stages,
    note_unseen_past,
    note_without_intervals,
)
from surrokit.dynamic.checks.table import is_final_only, note_trajectories
from surrokit.dynamic.fit.effects import learned, linear_stages, selected, solved
from surrokit.dynamic.result.effects import DynamicEffects, dynamic_result
from surrokit.dynamic.sample import Roles, read_columns, read_panel
from surrokit.panels.checks import note_coding, note_small_dates, note_uneven_times
from surrokit.panels.fit.model import PanelModel
from surrokit.panels.fit.nuisance import PREDICTIONS, Nuisance
from surrokit.panels.sample.columns import read_folds
from surrokit.panels.sample.functions import FrameFunction
from surrokit.panels.sample.timeline import read_timeline


def dynamic_effects(
    data: TableLike,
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
    control: Control = None,
    blip: FrameFunction | None = None,
    effect_learner: Learner = "linear",
    drop_incomplete: bool = False,
    window: int | None = None,
    learner: Learners = "ridge",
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
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
    total = one_of("target", target, ["final", "total"]) == "total"
    if blip is not None and not callable(blip):
        raise DataError(f"blip must be a function from a frame to its features; got {blip!r}.")
    named = {"treatments": treatments, "covariates": covariates, "heterogeneity": heterogeneity}
    lists = {role: column_names(names, role) for role, names in named.items()}
    roles = Roles(unit, time, outcome=outcome, control=control, cluster=cluster, **lists)
    drop = flag("drop_incomplete", drop_incomplete)
    skip = whole_number("baseline_periods", baseline_periods, 0)
    lags = whole_number("lags", lags, 0)

    timeline = read_timeline(table, unit, time)
    note_uneven_times(timeline, time, notes)
    columns = read_columns(table, roles)
    note_coding(table, columns.controls, columns.encodings["treatments"], notes)
    once = not total and is_final_only(
        columns.values["after"][:, 0], timeline, outcome, window, notes
    )
    panel, unused = read_panel(
        table, roles, timeline, columns, lags, skip, total, once, drop, window
    )
    note_trajectories(panel, timeline, window, unused, notes)
    content = np.column_stack([panel.outcome(len(panel.periods) - 1), panel.treatment(0)])
    split = read_folds(table, panel.rows[:, lags:], panel.cluster, content, folds, seed, learners)
    note_fewer_folds(split, notes)
    note_cluster_sizes(panel.cluster, "units" if cluster is None else "clusters", notes)
    note_small_dates(panel.dates, learners, notes)
    note_many_controls(panel, len(panel), learners, notes)
    note_unseen_past(panel, notes)

    nuisance = Nuisance(split, learners, seed, logistic=bool(roles.heterogeneity))
    model = PanelModel(panel, nuisance, total, blip)
    blips, doses = model.blips()
    if effect_learner == "linear":
        stages = linear_stages(model, blips, doses)
        note_stages(model, blips, stages, doses, notes)
        solution = solved(model, blips, stages)
    elif effect_learner == "lasso":
        solution = selected(model, blips, doses)
    else:
        solution = learned(model, blips, doses, effect_learner)
    note_without_intervals(solution, notes)
    return dynamic_result(model, solution, doses, notes)
