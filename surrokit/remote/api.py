"""The three designs with a remotely sensed outcome."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

from surrokit.core.inference.estimate import estimate_fields, inference_of, with_findings
from surrokit.core.inputs.suspects import keep_real_values
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learners, learner_name
from surrokit.core.places import Clusters
from surrokit.core.runtime.cautions import caution, collect, from_reading, issue, threshold
from surrokit.core.runtime.errors import DataError, apply_changes, column_names, tally
from surrokit.core.types import Columns, Label, TableLike, Transformer
from surrokit.remote import estimation
from surrokit.remote.covariates import check_confounding
from surrokit.remote.designs import DESIGNS, BlockWeights
from surrokit.remote.estimation import Fit
from surrokit.remote.representation import Settings, Source
from surrokit.remote.result import RemoteEffect
from surrokit.remote.signals import Rsv, Signal, Values
from surrokit.remote.steps import Run
from surrokit.remote.study import Roles, check_sizes, read_roles
from surrokit.remote.survey import Pool, reconcile


def remote_effect(
    data: TableLike,
    *,
    treatment: str,
    outcome: Columns,
    rsv: Rsv | None = None,
    control: Label = None,
    baseline: Rsv | None = None,
    by: Columns = (),
    cluster: Clusters = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    blocks: Columns | None = None,
    block_weights: BlockWeights = "size",
    sample_weight: str | None = None,
    surveyed: str | None = None,
    direct_effects: bool = False,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Mapping[str, Values] | None = None,
    representation: Values | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int | None = None,
    seed: int = 0,
) -> RemoteEffect:
    """The average effect of a randomised treatment on an outcome that is seen only remotely.

    The experiment has a remotely sensed variable (the signal), such as a satellite image of each
    unit, but few or no measured outcomes. Labelled units have both the signal and a measured
    outcome. They may be inside the experiment or outside it.

    The estimate assumes that the outcome causes the signal, and that the same outcome looks the
    same in the experiment and among the labelled units (stability). Unless you pass
    `direct_effects`, it also assumes that the treatment changes the signal only through the
    outcome.

    Parameters
    ----------
    data : table or path
        A pandas or Polars frame, an Arrow table or a file, with one row for each unit. A unit may
        be in the experiment, labelled, or both.
    treatment : str
        The column of the treatment: 0/1, booleans, yes/no, or the names of two or more arms. A
        missing value means that the unit is not in the experiment.
    outcome : str or list of str
        The column of the outcome. It may have two or more classes, or be a score or continuous.
        A missing value means that the unit is not labelled. Several outcomes are estimated
        through their joint classes.
    rsv : column names, array or images
        The remotely sensed variable. It is either features or images. Features have a row for each
        row of `data` and NaN for gaps, as `sk.images.summaries` gives them. Images are paths, a
        column of paths, an (n, height, width, bands) array, or chips.
    control : label, optional
        The arm that the others are compared with. It is not needed for 0/1, or for "control".
    baseline : column names, array or images, optional
        Anything from before the treatment that predicts the outcome, in any form that `rsv` takes.
        The arms are adjusted for it, which narrows the intervals and needs no labels.
    by : str or list of str
        Discrete columns whose subgroups each get an effect. Unlike strata, they need no labelled
        units. The result's `subgroup_test` tests whether they differ.
    cluster : str, pair of str, Nearby or False, optional
        The column of the groups that were randomised or sampled together, such as villages.
        Standard errors are clustered by it, and a cluster is never split across folds. Two columns
        give two-way clusters, and ``sk.Nearby()`` spatial errors. By default the fit looks for
        groups, and for neighbours that share their treatment. Pass False if units are independent.
    strata : str or list of str
        Discrete columns to condition on. The treatment need only be random, and the signal stable,
        within each stratum. Each stratum needs its own labelled units.
    covariates : str or list of str
        Continuous columns to condition on, for the same purpose as `strata`.
    experimental : str, optional
        A boolean column that marks the units of the experiment. Use it if labelled units from
        elsewhere have a treatment on record that was not randomised.
    blocks : str or list of str, optional
        The columns of the groups within which the treatment was randomised, such as districts or
        matched pairs. Arms are compared within them. Unlike strata, they need no labelled units.
    block_weights : str
        How the blocks' effects are averaged. "size" weights them by their size, which gives the
        average effect. "fixed_effects" weights them as a regression with block fixed effects does.
    sample_weight : str, optional
        A column of sampling weights. The effect is then that in the population which the
        experiment's weights describe. Labelled units from elsewhere may have their own weights, or
        none.
    surveyed : str, optional
        Pass "random" if the experiment's labelled units are a random sample of each arm, or else
        the column of each unit's chance of being labelled. The estimate is then pooled with the
        survey's own (prediction-powered) estimate, which makes it more precise.
    direct_effects : bool
        Allow the treatment to change the signal other than through the outcome. This needs labelled
        units from both arms.
    bins : int or list of float, optional
        Cut a continuous outcome into this many bins at its quantiles, or at these edges.
    degree : int, optional
        In place of `bins`, model the signal as a polynomial of this degree in a continuous outcome.
        It is 1 for a number with over 12 values, or with more than the signal can tell apart.
    predictions : dict, optional
        Your own out-of-fold predicted probabilities, in place of a learner. The keys are "outcome",
        "treatment", "experimental" (being in the experiment) and, if the samples overlap,
        "observational" (being labelled). Each value names columns or is an array.
    representation : str, list of str or array, optional
        Your own summary of the signal, to use as it is. The paper calls it H. A two-class outcome
        needs one column, and each further class or degree needs one more.
    embedder : scikit-learn transformer, optional
        What turns images into features. The default is ``sk.images.Mosaiks(1024, seed)``.
    learner : str, estimator or dict
        The model that makes the predictions from the features: "ols", "ridge", "lasso", "forest",
        "boosting", "neural", an `sk.Neural` or a scikit-learn estimator. A dict with the keys of
        `predictions` gives each its own model, and ridge serves those left out.
    folds : int or str
        The number of folds for cross-fitting, or a column of fold labels. Each fold is predicted by
        models fitted on the others. Your own predictions or representation count as one fold unless
        you name a column.
    repeats : int, optional
        Average the estimate over this many random splits into folds. By default there are up to
        ten where the split matters, and one otherwise.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    RemoteEffect
        Its terms are "ate" (the average treatment effect), "mean_treated" and "mean_control".
        Classes, outcomes, arms (of three or more), strata and subgroups follow in brackets, as in
        "ate[cash, district=north]".

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959, Algorithm 1. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_trial()
    >>> result = sk.remote_effect(
    ...     trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv
    ... )
    >>> result.tidy()[["estimate", "std_error"]].round(2)
                  estimate  std_error
    term
    ate               0.20       0.03
    mean_treated      0.55       0.03
    mean_control      0.35       0.02
    """
    return _estimate("ate", locals())


def remote_late(
    data: TableLike,
    *,
    instrument: str,
    treatment: str,
    outcome: Columns,
    rsv: Rsv | None = None,
    control: Label = None,
    baseline: Rsv | None = None,
    by: Columns = (),
    cluster: Clusters = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    blocks: Columns | None = None,
    block_weights: BlockWeights = "size",
    sample_weight: str | None = None,
    surveyed: str | None = None,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Mapping[str, Values] | None = None,
    representation: Values | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int | None = None,
    seed: int = 0,
) -> RemoteEffect:
    """The effect on compliers, when an offer was randomised but taking the treatment was not.

    This is instrumental variables with a remotely sensed outcome. Beside the assumptions of
    `remote_effect`, the instrument must move the outcome only through the treatment, and must deter
    nobody from it. `remote_effect` says more about the arguments that the two share.

    Parameters
    ----------
    data : table or path
        One row for each unit. A unit may be in the experiment, labelled, or both.
    instrument : str
        The column of what was randomised, as 0/1, booleans or yes/no. A missing value means that
        the unit is not in the experiment.
    treatment : str
        The column that says whether the unit took the treatment.
    outcome : str or list of str
        The column of the outcome. A missing value means that the unit is not labelled.
    rsv : column names, array or images
        The remotely sensed variable: features or images, with one for each row of `data`.
    control : label, optional
        The value of the instrument that the other offers are compared with, if they have names.
    baseline : column names, array or images, optional
        Anything from before the offer that predicts the outcome, for precision.
    by : str or list of str
        Discrete columns whose subgroups each get an effect.
    cluster : str, pair of str, Nearby or False, optional
        The column of the groups that were assigned or sampled together. Standard errors are
        clustered by it. By default the fit looks for them, and False says that there are none.
    strata, covariates : str or list of str
        Discrete and continuous columns, respectively, to condition on.
    experimental : str, optional
        A boolean column that marks the units of the study, as opposed to labelled units from
        elsewhere.
    sample_weight : str, optional
        A column of sampling weights.
    surveyed : str, optional
        Pass "random" if the study's labelled units are a random sample of each arm, or a column of
        their chances.
    bins : int or list of float, optional
        Cut a continuous outcome into this many bins, or at these edges.
    degree : int, optional
        In place of `bins`, model the signal as a polynomial of this degree in the outcome.
    blocks : str or list of str, optional
        The columns of the groups within which the instrument was randomised.
    block_weights : str
        Average the blocks by their "size", or as a regression with "fixed_effects" does.
    predictions : dict, optional
        Your own out-of-fold probabilities. The one under "treatment" must predict the instrument.
    representation : str, list of str or array, optional
        Your own summary of the signal, to use as it is.
    learner : str, estimator or dict
        The model that makes the predictions. In a dict, the one under "treatment" predicts the
        instrument.
    embedder : scikit-learn transformer, optional
        What turns images into features.
    folds : int or str
        The number of folds for cross-fitting, or a column of fold labels.
    repeats : int, optional
        Average the estimate over this many random splits into folds. By default there are up to
        ten where the split matters, and one otherwise.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    RemoteEffect
        Its terms are "late" (the local average treatment effect), "itt" (the instrument's effect on
        the outcome) and "take_up" (its effect on the treatment).

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959, section J.1. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_late_trial()
    >>> roles = {"instrument": "instrument", "treatment": "treatment", "outcome": "outcome"}
    >>> result = sk.remote_late(trial.data, **roles, rsv=trial.rsv)
    >>> result.tidy()[["estimate", "std_error"]].round(2)
             estimate  std_error
    term
    late         0.24       0.04
    itt          0.12       0.02
    take_up      0.52       0.01
    """
    if instrument is None:
        raise DataError("instrument must name a column. Without one, use sk.remote_effect.")
    return _estimate("late", locals())


def remote_did(
    data: TableLike,
    *,
    treatment: str,
    outcome: Sequence[str],
    rsv: Sequence[Rsv] | None = None,
    control: Label = None,
    by: Columns = (),
    cluster: Clusters = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    sample_weight: str | None = None,
    surveyed: str | None = None,
    direct_effects: bool = False,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Sequence[Mapping[str, Values]] | None = None,
    representation: Sequence[Values] | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int | None = None,
    seed: int = 0,
) -> RemoteEffect:
    """The effect on the treated by difference in differences, with a remotely sensed outcome.

    It assumes parallel trends in place of randomisation. Its other assumptions are those of
    `remote_effect`, in each period. `remote_effect` says more about the arguments that the two
    share.

    Parameters
    ----------
    data : table or path
        One row for each unit, with both periods side by side.
    treatment : str
        The column that marks the treated group, as 0/1, booleans or yes/no. A missing value means
        that the unit is only a labelled one.
    outcome : pair of str
        The columns of the outcome, as (before, after). A missing value means that the unit is not
        labelled in that period. If all labelled units start alike, as plots that were all forest
        do, the effect is the later difference.
    rsv : pair
        The remotely sensed variable, as (before, after). Each is features or images. A period's
        predictions come from that period's signal alone.
    control : label, optional
        The group that the others are compared with, if they have names.
    by : str or list of str
        Discrete columns whose subgroups each get an effect.
    cluster : str, pair of str, Nearby or False, optional
        The column of the groups that were assigned or sampled together. Standard errors are
        clustered by it. By default the fit looks for them, and False says that there are none.
    strata, covariates : str or list of str
        Discrete and continuous columns, respectively, to condition on.
    experimental : str, optional
        A boolean column that marks the units of the study, as opposed to labelled units from
        elsewhere.
    sample_weight : str, optional
        A column of sampling weights.
    surveyed : str, optional
        Pass "random" if the study's labelled units are a random sample of each arm, or a column of
        their chances.
    bins : int or list of float, optional
        Cut a continuous outcome into this many bins, or at these edges.
    degree : int, optional
        In place of `bins`, model the signal as a polynomial of this degree in the outcome.
    direct_effects : bool
        Allow the treatment to change the signal other than through the outcome.
    predictions : pair of dict, optional
        Your own out-of-fold probabilities, as (before, after).
    representation : pair, optional
        Your own summaries of the signal, as (before, after).
    learner : str, estimator or dict
        The model that makes the predictions.
    embedder : scikit-learn transformer, optional
        What turns images into features.
    folds : int or str
        The number of folds for cross-fitting, or a column of fold labels.
    repeats : int, optional
        Average the estimate over this many random splits into folds. By default there are up to
        ten where the split matters, and one otherwise.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    RemoteEffect
        Its terms are "att" (the average effect on the treated) and each group's mean in each
        period. Strata and covariates are averaged over the treated.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959, section J.2. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_did_trial()
    >>> result = sk.remote_did(
    ...     trial.data, treatment="treatment", outcome=("before", "after"), rsv=trial.rsv
    ... )
    >>> result.tidy().loc[["att"], ["estimate", "std_error"]].round(2)
          estimate  std_error
    term
    att       0.18       0.04
    """
    return _estimate("att", locals())


def _estimate(estimand: str, arguments: Mapping[str, Any]) -> RemoteEffect:
    """Sort a public function's arguments into roles, each period's source, and settings.

    Each argument goes to the record that has a field of its name, so every design takes an option
    just by naming it in its signature.
    """
    given, periods = dict(arguments), len(DESIGNS[estimand].periods)

    def by_period(name: str, value: Any) -> Sequence[Any]:
        if periods == 1 or value is None:
            return [value] * periods
        if not isinstance(value, tuple | list) or len(value) != periods:
            raise DataError(f"In remote_did, {name} must be a pair: (before, after).")
        return value

    outcomes = by_period("outcome", column_names(given.pop("outcome"), "outcome"))
    parts = [by_period(part.name, given.pop(part.name)) for part in fields(Source)]
    sources = [Source(*period) for period in zip(*parts, strict=True)]
    settings = Settings(sources, *(given.pop(part.name) for part in fields(Settings)[1:]))
    data, baseline = given.pop("data"), given.pop("baseline", None)
    return _run(data, read_roles(estimand, outcomes, **given), baseline, settings, [])


def _drop_even_start(table: Table, roles: Roles, settings: Settings) -> tuple[Roles, Settings]:
    """Leave out the earlier of two periods, if many units are labelled then and all alike."""
    if len(roles.outcomes) == 2:
        (name,), _ = roles.outcomes
        codes, labels = table.labels(name, "outcome", needed=False)
        if len(labels) == 1 and (count := (codes >= 0).sum()) >= threshold("unused-labels"):
            issue(caution("unused-labels", "start", name=name, count=count))
            later = replace(settings, sources=settings.sources[1:])
            return replace(roles, outcomes=roles.outcomes[1:]), later
    return roles, settings


def _run(
    data: TableLike, roles: Roles, baseline: Rsv | None, settings: Settings, embedded: list[Signal]
) -> RemoteEffect:
    """Fit, check and gather the result. A refit may pass the signals that it has `embedded`."""
    with collect() as cautions:
        table = Table(data)
        run = Run(table, *_drop_even_start(table, roles, settings), embedded)
        fit, found = run.fit(baseline)
        pool = Pool(fit)
        effect, weight = reconcile(pool, found)
        issue(inference_of(effect).cautions)
        if roles.covariates:
            effect = with_findings(effect, issue(check_confounding(table, fit, effect)))
        relevance = estimation.first_stage(fit)
        issue(estimation.check_relevance(fit, relevance))
        issue(check_sizes(fit.study))

    # A default embedding made only for the diagnostics is too small for another learner.
    kept = run.signals if settings.reads_features or settings.embedder is not None else []
    sample = effect.sample
    if baseline is not None:
        filled = f" (gaps filled in {tally(run.baseline_gaps, 'unit')})" * bool(run.baseline_gaps)
        sample += f"; adjusted for a baseline{filled}"
    sample += _describe_learning(fit, settings) if settings.learns else ""
    result = RemoteEffect(
        **estimate_fields(with_findings(effect, cautions), sample=sample),
        effects=tuple(fit.terms[i].name for i in fit.effects),
        relevance=with_findings(relevance, from_reading(cautions)),
        images=run.signals[-1].images,
        _roles=fit.study.roles,
        _rows=fit,
        _refit=partial(keep_real_values(_refit), copy.copy(data), roles, baseline, settings, kept),
        _ground=run.ground,
        _learned=settings.learns,
        _survey_weight=weight,
        _places=run.coordinates,
        _components=run.components,
    )
    vars(result)["_pool"] = pool  # what it has computed serves the result's questions too
    return result


def _refit(
    data: TableLike,
    roles: Roles,
    baseline: Rsv | None,
    first: Settings,
    kept: list[Signal],
    changes: Mapping[str, Any],
) -> RemoteEffect:
    options = {name: value for name, value in vars(first).items() if name != "sources"}
    settings = Settings(first.sources, **apply_changes(options, changes))
    same = settings.embedder is first.embedder and settings.seed == first.seed
    return _run(data, roles, baseline, settings, kept if same else [])


def _describe_learning(fit: Fit, settings: Settings) -> str:
    used = ["outcome", *fit.repeats[0].representations[0].others]
    repeats = f", {len(fit.repeats)} repeats" if len(fit.repeats) > 1 else ""
    learners = learner_name({name: settings.learners[name] for name in used})
    return f"; {learners}, {fit.folds} folds{repeats}"
