"""`sk.dynamic_effects` and `sk.series_effects`."""

from dataclasses import replace

import numpy as np

from surrokit.core.checks import note_cluster_sizes, note_few_clusters, note_fewer_folds
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import Learner, Learners, check_learner
from surrokit.core.runtime.errors import DataError, flag, one_of, whole_number
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Columns, TableLike
from surrokit.dynamic.checks import (
    is_final_only,
    note_dummies,
    note_long_table,
    note_series,
    note_stages,
    note_trajectories,
    note_unseen_past,
    note_without_intervals,
)
from surrokit.dynamic.fit.effects import learned, selected, solved
from surrokit.dynamic.fit.forward import Forward
from surrokit.dynamic.result.effects import DynamicEffects, dynamic_result
from surrokit.dynamic.result.series import SeriesEffects, series_result
from surrokit.dynamic.sample import Span, read_blocks, read_long_table, read_panel
from surrokit.panels.checks import note_small_dates
from surrokit.panels.fit.model import PanelModel
from surrokit.panels.fit.nuisance import PREDICTIONS, Nuisance
from surrokit.panels.sample.columns import read_folds
from surrokit.panels.sample.functions import FrameFunction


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

    It assumes that each treatment is as good as random given what was known before it.

    Parameters
    ----------
    data : table
        One row per unit and period, in any order. In a row, covariates are known before the
        treatment, and the outcome is measured after it.
    unit : str
        The column that identifies units.
    time : str
        Numbers, dates or an ordered category.
    treatments : str or list of str
        Continuous, yes/no or categorical.
    outcome : str
        For target="final" it may be given on the last row alone.
    covariates : str or list of str
        What is known before the row's treatment and may affect it.
    lags : int
        Earlier rows of covariates, treatments and outcomes to control for.
    baseline_periods : int
        The first periods, which serve only as history. Set it to `lags` if units were already being
        treated before the data begin, or the first period's effect is confounded by that past.
    target : str
        The "final" outcome, or the "total" over all periods.
    heterogeneity : str or list of str
        Variables, read from a unit's first row, that the effects may depend on.
    cluster : str
        Groups of units that are not independent. It drives the folds and intervals.
    control : label or dict
        For categories, the level that means no treatment, or one for each treatment. By default it
        is the one called "none" or "control", or else the first.
    blip : function
        From a period's frame (its treatments, covariates, and earlier rows as x_lag1, ...) to the
        features whose weights are the effect. By default they are the treatments.
    effect_learner : str or estimator
        "linear" gives intervals. "lasso" finds sparse effects, and any other learner is fitted as
        the dynamic R-learner of `heterogeneity`; those give no intervals.
    drop_incomplete, window
        For gaps and drop-out: keep the complete units, or use every stretch of `window` periods
        that has `lags` rows before it.
    learner : str, estimator or dict
        As in `remote_effect`, with the keys "outcome" and "treatment".
    folds : int or str
        The number of folds, or a column of fold labels.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    DynamicEffects
        With a term "treatment[period]" for each treatment and period.

    References
    ----------
    Lewis and Syrgkanis, "Double/Debiased Machine Learning for Dynamic Treatment Effects via
    g-Estimation", Algorithms 1 and 3.

    Examples
    --------
    >>> import surrokit as sk
    >>> panel = sk.datasets.dynamic_panel(periods=3, covariates=2).data
    >>> roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    >>> result = sk.dynamic_effects(panel, **roles, covariates=["x1", "x2"])
    >>> result.tidy()[["estimate", "std_error"]].round(2)
                  estimate  std_error
    term
    treatment[1]      0.37       0.04
    treatment[2]      0.79       0.04
    treatment[3]      0.78       0.02
    """
    table, notes = Table(data), Notes()
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
    total = one_of("target", target, ["final", "total"]) == "total"
    if blip is not None and not callable(blip):
        raise DataError(f"blip must be a function from a frame to its features; got {blip!r}.")
    named = {"treatments": treatments, "covariates": covariates, "heterogeneity": heterogeneity}
    drop = flag("drop_incomplete", drop_incomplete)
    skip = whole_number("baseline_periods", baseline_periods, 0)
    span = Span(whole_number("lags", lags, 0), skip, drop, window)

    long = read_long_table(table, unit, time, outcome, control, **named)
    note_long_table(long, notes)
    once = not total and is_final_only(long, window, notes)
    panel, unused = read_panel(long, span, cluster, total, once)
    note_trajectories(panel, long.timeline, window, unused, notes)
    content = np.column_stack([panel.outcome(len(panel.periods) - 1), panel.treatment(0)])
    split = read_folds(table, panel.rows[:, lags:], panel.cluster, content, folds, seed, learners)
    note_fewer_folds(split, notes)
    note_cluster_sizes(panel.cluster, "units" if cluster is None else "clusters", notes)
    note_small_dates(panel.dates, learners, notes)
    note_dummies(panel, notes)
    note_unseen_past(panel, notes)

    nuisance = Nuisance(split, learners, seed, logistic=bool(long.encodings["baseline"].names))
    model = PanelModel(panel, nuisance, total, blip)
    blips, doses = model.blips()
    if any(blip.split for blip in blips):  # the effect varies, as with heterogeneity
        model = replace(model, residualise=replace(nuisance, logistic=True))
    if effect_learner == "linear":
        solution, stages = solved(model, blips, doses)
        note_stages(model, blips, stages, doses, notes)
    elif effect_learner == "lasso":
        solution = selected(model, blips, doses)
    else:
        solution = learned(model, blips, doses, effect_learner)
    note_without_intervals(solution, notes)
    return dynamic_result(model, solution, doses, notes)


def series_effects(
    data: TableLike,
    *,
    time: str,
    treatments: Columns,
    outcome: str,
    horizon: int,
    covariates: Columns = (),
    lags: int = 1,
    control: Control = None,
    burn_in: float = 0.5,
    learner: Learners = "ridge",
    seed: int = 0,
) -> SeriesEffects:
    """A treatment's effect on the outcome 0, 1, ... `horizon` - 1 periods later, from one series.

    The series is cut into blocks, which play the part of units. Each is predicted from earlier
    blocks only. The effects must not change over time.

    Parameters
    ----------
    data : table
        One row per period, without gaps.
    horizon : int
        The number of periods in a block.
    burn_in : float
        The share of the blocks, from the start, that only train the models.
    time, treatments, outcome, covariates, lags, control, learner, seed
        As in `dynamic_effects`.

    Returns
    -------
    SeriesEffects
        With the terms "treatment[lag 0]" and so on.

    References
    ----------
    Lewis and Syrgkanis, "Double/Debiased Machine Learning for Dynamic Treatment Effects via
    g-Estimation", section 2.4.

    Examples
    --------
    >>> import surrokit as sk
    >>> series = sk.datasets.dynamic_series(covariates=2).data
    >>> roles = {"time": "period", "treatments": "treatment", "outcome": "outcome"}
    >>> result = sk.series_effects(series, **roles, covariates=["x1", "x2"], horizon=3)
    >>> result.tidy()[["estimate", "std_error"]].round(2)
                      estimate  std_error
    term
    treatment[lag 0]      0.88       0.04
    treatment[lag 1]      0.82       0.07
    treatment[lag 2]      0.41       0.08
    """
    table, notes = Table(data), Notes()
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
    horizon, lags = whole_number("horizon", horizon, 1), whole_number("lags", lags, 0)
    long = read_long_table(
        table, None, time, outcome, control, treatments=treatments, covariates=covariates
    )
    note_long_table(long, notes)
    panel, training = read_blocks(long, lags, horizon, burn_in)
    note_few_clusters(len(panel) - training, "blocks after the burn-in", notes)

    forward = Forward(training, learners, seed)
    model = PanelModel(panel, forward, total=False)
    blips, doses = model.blips()
    stages = model.stages(blips, doses, model.target)
    note_series(model, forward, stages, doses, notes)
    (psi,) = model.solve(stages, [[blip] for blip in blips], model.target)
    return series_result(model, forward, psi, min(s.degrees for s in stages), doses, notes)
