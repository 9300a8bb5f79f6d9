"""`sk.dynamic_effects`: its steps, and the linear fit with its checks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from surrokit.core.checks import check_clusters
from surrokit.core.inference.estimate import Estimate, estimate_fields, make_estimate, subset
from surrokit.core.inference.influence import Statistic, mean_of_rows, stack
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learner, Learners, check_learner
from surrokit.core.matrices import collinear, count_clusters, independent_columns
from surrokit.core.runtime.cautions import Caution, caution, collect, issue
from surrokit.core.runtime.errors import DataError, flag, listing, one_of, whole_number
from surrokit.core.runtime.progress import threads_for
from surrokit.core.types import Cluster, Columns, Floats, TableLike
from surrokit.dynamic.confounding import allow_for_traits, allow_for_unseen_past
from surrokit.dynamic.learned import learn_effects, select_effects
from surrokit.dynamic.result import DynamicEffects, cautions_of_data, outcome_table
from surrokit.dynamic.windows import Span, read_panel
from surrokit.panels.columns import read_folds
from surrokit.panels.dropout import Reading
from surrokit.panels.equations import BlipFeatures, Stage, policy_value
from surrokit.panels.features import FrameFunction
from surrokit.panels.fixed_effects import check_dummies, check_fixed_effects, is_long_enough
from surrokit.panels.model import PanelModel, check_few_treated, check_outcome, check_tangled
from surrokit.panels.nuisance import PREDICTIONS, Nuisance, all_linear
from surrokit.panels.outcomes import OutcomeKind
from surrokit.panels.panel import LongTable, period_terms, read_long_table

Estimand: TypeAlias = Literal["final", "total"]
EffectLearner: TypeAlias = Literal["linear"] | Learner

# Up to this many cells, the total is the sum of the table of effects, so that they agree exactly.
_MOST_TABLED = 1000
# Up to this many units, one draw of folds moves a non-linear learner's estimate by about half its
# standard error, so its predictions are averaged over several.
_STEADY, _DRAWS = 1000, 3


def dynamic_effects(
    data: TableLike,
    *,
    unit: str,
    time: str,
    treatments: Columns,
    outcome: str,
    covariates: Columns = (),
    outcome_is: OutcomeKind | None = None,
    lags: int = 1,
    baseline_periods: int | None = None,
    target: Estimand = "final",
    heterogeneity: Columns = (),
    cluster: Cluster = None,
    control: Control = None,
    blip: FrameFunction | None = None,
    effect_learner: EffectLearner = "linear",
    drop_incomplete: bool = False,
    window: int | None = None,
    fixed_effects: bool | None = None,
    date_effects: bool = True,
    dropout: Literal["weight"] | None = None,
    sample_weight: str | None = None,
    learner: Learners = "ridge",
    folds: int | str | None = 5,
    seed: int = 0,
) -> DynamicEffects:
    """Each period's own treatment effect in a panel, when treatments react to earlier results.

    It works back from the last period, taking each period's effect out of the outcome before it
    estimates the one before (g-estimation). It assumes that each treatment is as good as random,
    given what was known before it.

    Parameters
    ----------
    data : table or path
        One row for each unit and period, in any order. Within a row, the covariates are known
        before the treatment, and the outcome is measured after it.
    unit : str
        The column that identifies the unit.
    time : str
        The column of the period: numbers, dates or an ordered category.
    treatments : str or list of str
        The columns of the treatments, which may be continuous, yes/no or categorical.
    outcome : str
        The column of the outcome. For ``target="final"`` it may be given on the last row alone.
    covariates : str or list of str
        The columns of what is known before the row's treatment and may affect it.
    outcome_is : str, optional
        "own" says that a row's outcome is that period's own value, "cumulative" that it is a
        running total, and "once" that it was measured at the end. By default the data decide.
    lags : int
        How many earlier periods of covariates, treatments and outcomes to control for.
    baseline_periods : int, optional
        How many periods at the start serve only as controls. Set it to `lags` if units were already
        being treated before the data begin, and to 0 if they were not. By default none does, and
        the first effects' intervals allow for such a past where it would matter.
    target : str
        Estimate the effects on the "final" period's outcome, or on the "total" over all periods.
    heterogeneity : str or list of str
        Columns that the effects may depend on. They are read from each unit's first period. For
        an effect that depends on each period's own value, use `blip`.
    cluster : str or False, optional
        The column of groups of units that are not independent. Standard errors are clustered by it,
        and a cluster is never split across folds. The default is a column whose units share their
        treatments, if there is one. False clusters by unit alone.
    control : label or dict, optional
        For a categorical treatment, the level that means no treatment, or a dict with one for each
        treatment. The default is the level called "none" or "control", or else the first.
    blip : function, optional
        The form of a period's effect, if it is not linear in the treatments. The function takes a
        period's frame (its treatments, covariates, and earlier rows as x_lag1 and so on) and
        returns features. The effect is linear in those, and their coefficients are the terms.
    effect_learner : str or estimator
        How the effects are fitted. "linear" gives intervals. "lasso" selects a few non-zero
        effects. Any other learner fits them as a function of `heterogeneity` (the dynamic
        R-learner). Only "linear" gives intervals.
    drop_incomplete : bool
        Leave out units with gaps or missing values, rather than refuse them. This assumes that
        dropping out is unrelated to treatments and outcomes.
    window : int, optional
        Use every stretch of this many consecutive periods that has `lags` rows before it. This
        suits long or unbalanced panels, and assumes that effects depend on the lag and not on the
        date.
    fixed_effects : bool, optional
        True adds unit fixed effects, so that traits which never change cannot confound. That needs
        a `window`, and nine or more for a typical unit unless ``window=1, lags=0``. False says that
        no such trait confounds. By default one is sought, and controlled or allowed for if found.
    date_effects : bool
        Compare a window only with those that start on its date, or very near it. False pools the
        dates, which assumes that no season, trend or common shock moves the outcome.
    dropout : str, optional
        "weight" allows for drop-out that depends on the observed past. The complete units, or
        windows, are weighted by one over their probability of staying to the end. It is the default
        where all units start together and some leave.
    sample_weight : str, optional
        A column of sampling weights, read from the first period of each unit or window.
    learner : str, estimator or dict
        The model that predicts outcomes and treatments from the controls: "ols", "ridge", "lasso",
        "forest", "boosting", "neural", an `sk.Neural` or a scikit-learn estimator. A dict gives one
        for "outcome" and one for "treatment".
    folds : int or str
        The number of folds for cross-fitting, or a column of fold labels. With ``learner="ols"``, 1
        or None fits without cross-fitting. With a non-linear learner and up to 1,000 units, the
        predictions are averaged over three draws of folds.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    DynamicEffects
        With a term "treatment[period]" for each treatment and period.

    References
    ----------
    Lewis and Syrgkanis (2021), "Double/Debiased Machine Learning for Dynamic Treatment Effects via
    g-Estimation", https://arxiv.org/abs/2002.07285, Algorithms 1 and 3. See docs/dynamic.md.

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
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
    total = one_of("target", target, get_args(Estimand)) == "total"
    if blip is not None and not callable(blip):
        raise DataError(f"blip must be a function from a frame to its features; got {blip!r}.")
    named = {"treatments": treatments, "covariates": covariates, "heterogeneity": heterogeneity}
    skip = 0 if baseline_periods is None else whole_number("baseline_periods", baseline_periods, 0)
    fixed = fixed_effects is not None and flag("fixed_effects", fixed_effects)
    lags, dated = whole_number("lags", lags, 0), flag("date_effects", date_effects)
    span = Span(lags, skip, window, total, fixed, dated)
    weighting = drop_incomplete, dropout, sample_weight, learners["treatment"], seed
    how = Reading("panel", cluster, *weighting, window is not None, outcome_is).checked()
    if fixed and effect_learner != "linear":
        raise DataError("The bias of fixed_effects is corrected only for effect_learner='linear'.")

    with collect() as cautions:
        long = read_long_table(Table(data), unit, time, outcome, control, **named)
        roles = [unit, time, outcome, *long.encodings["treatments"].names]
        cluster = long.find_cluster(cluster, [*roles, folds] if isinstance(folds, str) else roles)
        rows, columns = long.values["covariates"].shape
        with threads_for(rows // len(long.timeline.periods), columns):
            panel = read_panel(long, span, how.for_leavers(long.timeline)._replace(cluster=cluster))
            content = np.column_stack([panel.outcome(len(panel.periods) - 1), panel.treatment(0)])
            used = long.order[panel.rows[:, lags:]]
            draw = partial(read_folds, long.table, used, panel.cluster, content, folds)
            is_noisy = not (all_linear(learners) or isinstance(folds, str) or len(panel) > _STEADY)
            split, *more = (draw(seed + k, learners) for k in range(_DRAWS if is_noisy else 1))
            issue(check_clusters(panel.cluster, "units" if cluster is None else "clusters"))
            issue(check_dummies(panel))
            nuisance = Nuisance(split, learners, seed, redrawn=tuple(more))
            model = PanelModel(panel, nuisance, total, blip, window is not None)
            unsure = long if fixed_effects is None else None
            return _fit(model, effect_learner, cautions, unsure, baseline_periods is None)


def _fit(
    model: PanelModel,
    effect_learner: EffectLearner,
    cautions: list[Caution],
    long: LongTable | None,
    past: bool,
) -> DynamicEffects:
    """Solve for the effects, select them or learn them, with the `cautions` being collected.
    A lasting trait is sought in any `long` table, and an unseen `past` if that is asked for."""
    panel, (blips, doses) = model.panel, model.blips()
    # A probability curve would read a unit's later treatments off its mean.
    if panel.units is None and (panel.baseline.size or any(blip.split for blip in blips)):
        model = replace(model, residualise=replace(model.nuisance, logistic=True))
    psi, models, table, uncorrected, degrees = None, None, None, None, np.inf
    is_linear = effect_learner == "linear"
    cells = model.count**2 * len(doses) * blips[0].basis.shape[1]
    tabled = is_linear and model.total and cells <= _MOST_TABLED
    outcomes, first = model.each_outcome if tabled else model.target, model
    if is_linear:
        _check_heterogeneity(model, len(doses))
    if is_linear or model.blip is None:  # learned effects are checked by their averages
        blocks = [[b if is_linear else replace(b, basis=b.basis[:, :1])] for b in blips]
        stages, fits, plain = model.fit([b for (b,) in blocks], doses, outcomes)
        check_outcome(panel, stages)
        whole = sum(fits[1:], fits[0])
        model = allow_for_unseen_past(model, stages, blocks, outcomes, whole) if past else model
        model = model if long is None else allow_for_traits(model, long, stages, whole.point)
    if effect_learner == "linear":
        if model is not first:
            stages = stages if model.panel is panel else model.stages(blips, doses, outcomes)
            fits = model.solve(stages, blocks, outcomes).psi
        psi, degrees = sum(fits[1:], fits[0]), min(stage.degrees for stage in stages)
        joint = _joint_statistic(model, blips, psi)
        table = outcome_table(model, fits, doses, degrees) if tabled else None
        issue(_check_stages(model, blips, stages, doses))
        if plain is not None and panel.units is not None:
            uncorrected = model.average(sum(plain[1:], plain[0]))
            static = not is_long_enough(panel.units, model.count)
            issue(check_fixed_effects(psi, panel.cluster, model.dimensionality.is_grouped, static))
    elif effect_learner == "lasso":
        psi = _without_errors(select_effects(model, blips, doses), len(panel))
        joint = _without_errors(_joint_statistic(model, blips, psi).point, len(panel))
    else:
        models, values = learn_effects(model, blips, doses, effect_learner)
        joint = _without_errors(values, len(panel))

    names, labels = period_terms(doses, panel.periods)
    target = "total" if model.total else "final"
    title = f"Each period's own effect on the {target} {panel.outcome_name!r}"

    def estimate(statistic: Statistic, terms: list[str]) -> Estimate:
        record = model.inference(statistic, degrees).add(cautions)
        return make_estimate(terms, record, title, model.describe())

    everything, biased = estimate(joint, ["observed", "never", *names]), None
    if uncorrected is not None:
        kept = [caution("static-regression", "uncorrected"), *cautions_of_data(cautions)]
        record = model.inference(uncorrected, degrees).add(kept)
        biased = make_estimate(names, record, f"{title}, uncorrected", model.describe(), labels)
    return DynamicEffects(
        **estimate_fields(subset(everything, np.arange(len(names)) + 2), _labels=labels),
        outcome=panel.outcome_name,
        treatments=tuple(doses),
        periods=tuple(panel.periods),
        uncorrected=biased,
        _rows=model,
        _encodings=panel.encodings,
        _joint=everything,
        _psi=None if psi is None else estimate(psi, [str(j) for j in range(len(psi.point))]),
        _centre=panel.within.mean(panel.baseline),
        _choices=panel.choices(),
        _models=models,
        _each_outcome=table,
        _own_blip=model.blip is not None,
    )


def _joint_statistic(model: PanelModel, blips: list[BlipFeatures], psi: Statistic) -> Statistic:
    """The observed mean, the value of never treating, and the average effects: all that the value
    of any fixed schedule is made of."""
    y, weights = model.target(), model.panel.weights
    never = policy_value(y, np.hstack([blip.gap for blip in blips]), psi, weights)
    return stack([mean_of_rows(y, weights), never, model.average(psi)])


def _without_errors(values: Floats, units: int) -> Statistic:
    return Statistic(values[None], np.broadcast_to(np.nan, (units, len(values))))


def _check_heterogeneity(model: PanelModel, doses: int) -> None:
    x, labels = model.panel.baseline, model.panel.encodings["baseline"].labels
    clusters = count_clusters(model.panel.cluster)
    if clusters < 3 * doses * (1 + len(labels)):
        raise DataError(
            f"There are too few units or clusters ({clusters}) for {doses * (1 + len(labels))} "
            "effects in each period. Use fewer treatments or heterogeneity variables, or "
            "effect_learner='lasso'."
        )
    if labels and (tied := collinear(np.atleast_2d(np.cov(x - x[0], rowvar=False)), labels)):
        raise DataError(
            f"The heterogeneity variables {listing(tied)} are constant or collinear. Leave one out."
        )


def _check_stages(
    model: PanelModel, blips: list[BlipFeatures], stages: list[Stage], doses: list[str]
) -> Iterator[Caution]:
    yield from model.dimensionality.check()
    if any(blip.tangled for blip in blips):
        yield check_tangled("blip", model.nuisance.learners)
    for t, (blip, stage) in enumerate(zip(blips, stages, strict=True)):
        when, x = model.panel.when(t), blip.basis[:, 1:]
        if x.size and not independent_columns(np.hstack([x, blip.expand(blip.dose)])).all():
            raise DataError(
                f"In some group of the heterogeneity variables, a treatment does not vary{when}. "
                "Neither that group's effect nor the average can be estimated. Leave the group out."
            )
        yield from check_few_treated(stage.doses[0], model.panel.cluster, doses, when)
