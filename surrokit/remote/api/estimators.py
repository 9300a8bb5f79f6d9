"""The three designs with a remotely sensed outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from surrokit.core.learning.crossfit import Learners
from surrokit.core.runtime.errors import DataError, column_names, flag, one_of
from surrokit.core.types import Columns, TableLike, Transformer
from surrokit.remote.api.steps import estimate
from surrokit.remote.result.effect import RemoteEffect
from surrokit.remote.sample.arguments import (
    Method,
    Roles,
    Rsv,
    Source,
    Values,
    by_period,
    outcome_names,
    sampling_roles,
)


def remote_effect(
    data: TableLike,
    *,
    treatment: str,
    outcome: Columns,
    rsv: Rsv | None = None,
    cluster: str | None = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    blocks: Columns | None = None,
    block_weights: str = "size",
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
    repeats: int = 1,
    seed: int = 0,
) -> RemoteEffect:
    """The average effect of a randomised treatment on an outcome that only a signal reveals.

    The signal (an image, say) must be caused by the outcome, and look the same given the outcome in
    the experiment and among the labelled units.

    Parameters
    ----------
    data : pandas or Polars frame, or Arrow table
        One row per unit. A unit may be in the experiment, labelled, or both.
    treatment : str
        0/1, booleans or yes/no. Missing means "not in the experiment".
    outcome : str or list of str
        Two classes or several, or continuous with `bins` or `degree`. Missing means "not
        labelled". Several outcomes are estimated through their joint classes.
    rsv : column names, array or images
        The remotely sensed variable: features, with a row for each row of `data` and NaN for
        gaps, such as `sk.images.summaries` gives; or images, as paths, a column of paths, an
        (n, height, width, bands) array, or chips.
    cluster : str
        The unit of randomisation or sampling. It drives the folds, tuning and intervals.
    strata, covariates : str or list of str
        Discrete and continuous variables given which the treatment is random and the signal stable.
    experimental : str
        A boolean column that says who is in the experiment, for when labelled units have a
        treatment that was not randomised.
    blocks : str or list of str
        The groups within which the treatment was drawn, such as districts or matched pairs. Arms
        are compared within them. Unlike strata, they need no labelled units.
    block_weights : str
        Blocks count by their "size", which gives the average effect, or as in a regression with
        "fixed_effects".
    sample_weight : str
        A column of sampling weights. The effect is that in the population which the experiment's
        weights describe. Labelled units from elsewhere may have their own, or none.
    surveyed : str
        "random" if the experimental units with an outcome are a random sample of each arm. The
        estimate is then pooled with the prediction-powered one, which makes it more precise.
    direct_effects : bool
        Let the treatment change the signal other than through the outcome. Needs labelled units
        from both arms.
    bins : int or list of float
        Cut a continuous outcome at quantiles, or at these edges.
    degree : int
        Approximate a continuous outcome by a polynomial sieve instead.
    predictions : dict
        Your own out-of-fold probabilities: columns under "outcome", "treatment", "experimental"
        and, if the samples overlap, "observational" (being labelled).
    representation : str or list of str
        The column or columns to use as the representation H itself.
    embedder : scikit-learn transformer
        Turns images into features; by default `sk.images.Mosaiks(1024, seed)`.
    learner : str, estimator or dict
        "ols", "ridge", "lasso", "forest", "boosting", "neural", an `sk.Neural` or a scikit-learn
        estimator; or a dict with the keys of `predictions`, ridge serving those left out.
    folds : int or str
        The number of folds, or a column of fold labels. Your own predictions or representation
        form one fold unless you name a column.
    repeats : int
        Average over this many draws of the folds.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    RemoteEffect
        With the terms "ate", "mean_treated" and "mean_control". Classes, outcomes and strata
        follow in brackets, as in "ate[district=north]".

    References
    ----------
    Rambachan, Singh and Viviano, "Program Evaluation with Remotely Sensed Outcomes",
    Algorithm 1.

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
    outcomes = [outcome_names(outcome)]
    given = column_names(strata, "strata"), column_names(covariates, "covariates")
    direct = flag("direct_effects", direct_effects)
    roles = Roles("ate", treatment, outcomes, cluster, *given, experimental, bins, degree, direct)
    surveyed = None if surveyed is None else one_of("surveyed", surveyed, ["random"])
    roles = replace(
        roles, **sampling_roles(blocks, block_weights, sample_weight), surveyed=surveyed
    )
    source = Source(rsv, predictions, representation)
    return estimate(data, roles, [source], Method(embedder, learner, folds, repeats, seed))


def remote_late(
    data: TableLike,
    *,
    instrument: str,
    treatment: str,
    outcome: Columns,
    rsv: Rsv | None = None,
    cluster: str | None = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    blocks: Columns | None = None,
    block_weights: str = "size",
    sample_weight: str | None = None,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Mapping[str, Values] | None = None,
    representation: Values | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
) -> RemoteEffect:
    """The effect on compliers, when a binary `instrument` was randomised and the treatment not.

    Parameters
    ----------
    instrument : str
        What was randomised: 0/1, booleans or yes/no. Missing means "not in the experiment".
    treatment : str
        Whether the unit took the treatment.
    predictions, learner
        As in `remote_effect`, but the prediction called "treatment" predicts the instrument.
    data, outcome, rsv, cluster, strata, covariates, experimental, bins, degree
        As in `remote_effect`.
    blocks, block_weights, sample_weight, representation, embedder, folds, repeats, seed
        As in `remote_effect`.

    Returns
    -------
    RemoteEffect
        With the terms "late", "itt" (the instrument's effect on the outcome) and "take_up" (its
        effect on the treatment).

    References
    ----------
    Rambachan, Singh and Viviano, "Program Evaluation with Remotely Sensed Outcomes",
    section J.1.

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
    outcomes = [outcome_names(outcome)]
    given = column_names(strata, "strata"), column_names(covariates, "covariates")
    basis = bins, degree
    roles = Roles(
        "late", treatment, outcomes, cluster, *given, experimental, *basis, False, instrument
    )
    roles = replace(roles, **sampling_roles(blocks, block_weights, sample_weight))
    source = Source(rsv, predictions, representation)
    return estimate(data, roles, [source], Method(embedder, learner, folds, repeats, seed))


def remote_did(
    data: TableLike,
    *,
    treatment: str,
    outcome: Sequence[str],
    rsv: Sequence[Rsv] | None = None,
    cluster: str | None = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    sample_weight: str | None = None,
    direct_effects: bool = False,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Sequence[Mapping[str, Values]] | None = None,
    representation: Sequence[Values] | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
) -> RemoteEffect:
    """The effect on the treated by difference in differences, assuming parallel trends.

    Parameters
    ----------
    data : table
        One row per unit, with both periods side by side.
    outcome, rsv, predictions, representation : pairs
        Each is (before, after), of what `remote_effect` takes. A period's representation comes
        from that period's signal alone.
    strata, covariates : str or list of str
        As in `remote_effect`, but averaged over the treated.
    treatment, cluster, experimental, sample_weight, direct_effects, bins, degree
        As in `remote_effect`.
    embedder, learner, folds, repeats, seed
        As in `remote_effect`.

    Returns
    -------
    RemoteEffect
        With the term "att", and each arm's mean in each period.

    References
    ----------
    Rambachan, Singh and Viviano, "Program Evaluation with Remotely Sensed Outcomes",
    section J.2.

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
    outcomes = [[name] for name in by_period("outcome", outcome_names(outcome))]
    given = column_names(strata, "strata"), column_names(covariates, "covariates")
    direct = flag("direct_effects", direct_effects)
    roles = Roles("att", treatment, outcomes, cluster, *given, experimental, bins, degree, direct)
    roles = replace(roles, sample_weight=sample_weight)
    pairs = (
        by_period("rsv", rsv),
        by_period("predictions", predictions),
        by_period("representation", representation),
    )
    sources = [Source(*period) for period in zip(*pairs, strict=True)]
    return estimate(data, roles, sources, Method(embedder, learner, folds, repeats, seed))
