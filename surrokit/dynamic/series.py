"""`sk.series_effects`, and the paper's method for it: blocks, each predicted from earlier ones."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from surrokit.core.checks import check_count
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.estimate import Estimate, combine_terms, estimate_fields, make_estimate
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.record import Inference
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner, Learners, check_learner, learner_name
from surrokit.core.matrices import standardize
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import caution, collect, issue
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.runtime.progress import threads_for
from surrokit.core.types import Columns, Floats, Ints, TableLike
from surrokit.dynamic.calendar import find_controls
from surrokit.dynamic.overlap import fit_overlap
from surrokit.panels.equations import discount_weights
from surrokit.panels.model import PanelModel, check_few_treated, check_outcome, check_variation
from surrokit.panels.nuisance import PREDICTIONS, Nuisance
from surrokit.panels.outcomes import choose_sum, period_parts
from surrokit.panels.panel import LongTable, Panel, read_long_table

_BURN_IN = 0.5
# For the burn-in of a series, and for the rest of it.
_LEAST_BLOCKS = 10
_REFITS = 3
# A column has drifted beyond this distance, plus this allowance for chance over sqrt(blocks).
_DRIFT, _CHANCE = 2, 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEffects(Estimate):
    """A treatment's effects by lag, as `sk.series_effects` gives them.

    It is an `Estimate` with the terms "treatment[lag 0]" and so on. Its `tidy` adds the columns
    treatment and lag.
    """

    def discounted(self, discount: float = 1.0) -> Estimate:
        """The sum of each treatment's effects over the horizon.

        Parameters
        ----------
        discount : float
            The discount factor for one period, from 0 to 1. The effect at lag k is multiplied by
            its k-th power.

        Returns
        -------
        Estimate
            A term for each treatment.
        """
        assert self._labels is not None
        dose, doses = pd.factorize(self._labels["treatment"])
        discount = errors.number_within("discount", discount, 0, 1)
        lag = self._labels["lag"].to_numpy()
        weights = discount_weights(dose, lag, discount)
        # Of a running total, each lag's own part is its effect less the one before.
        parts = weights * (1 - discount * (lag < lag.max()))
        title = f"Total effect over the horizon, discounted by {discount:g} a period"
        return choose_sum(*(combine_terms(self, w, doses, title) for w in (weights, parts)))


def series_effects(
    data: TableLike,
    *,
    time: str,
    treatments: Columns,
    outcome: str,
    horizon: int,
    covariates: Columns = (),
    outcome_is: Literal["own", "cumulative"] | None = None,
    lags: int = 1,
    control: Control = None,
    add_controls: bool = True,
    overlap: bool = True,
    burn_in: float = _BURN_IN,
    learner: Learners = "ridge",
    seed: int = 0,
) -> SeriesEffects:
    """A treatment's effect on the outcome in the same and later periods, from one time series.

    Each treatment must be as good as random given what was known before it, and the effects must
    not change over time.

    Parameters
    ----------
    data : table or path
        One row for each period, without gaps.
    time : str
        The column of the period: numbers, dates or an ordered category.
    treatments : str or list of str
        The columns of the treatments, which may be continuous, yes/no or categorical.
    outcome : str
        The column of the outcome, which is measured after the row's treatment.
    horizon : int
        The number of periods over which the effects are followed. The lags run from 0 to one less
        than this.
    covariates : str or list of str
        The columns of what is known before the row's treatment and may affect it.
    outcome_is : str, optional
        "own" or "cumulative", as in `dynamic_effects`. It matters only to `discounted`.
    lags : int
        How many earlier periods of covariates, treatments and outcomes to control for.
    control : label or dict, optional
        For a categorical treatment, the level that means no treatment.
    add_controls : bool
        Also control for a season, a trend, a break or an older past, if one moves the estimate.
        False says that the covariates and `lags` suffice.
    overlap : bool
        True starts a window at every date, which is far more precise. "ridge" and "ols" are then
        both least squares. False cuts the series into blocks of `horizon` periods, each predicted
        from earlier blocks only, as in the paper.
    burn_in : float
        The share of the blocks, from the start, that only train the models. It needs
        ``overlap=False``.
    learner : str, estimator or dict
        The model that predicts outcomes and treatments from the controls, as in `dynamic_effects`.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    SeriesEffects
        With the terms "treatment[lag 0]" and so on.

    References
    ----------
    Lewis and Syrgkanis (2021), "Double/Debiased Machine Learning for Dynamic Treatment Effects via
    g-Estimation", https://arxiv.org/abs/2002.07285, section 2.4. See docs/dynamic.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> series = sk.datasets.dynamic_series(covariates=2).data
    >>> roles = {"time": "period", "treatments": "treatment", "outcome": "outcome"}
    >>> result = sk.series_effects(series, **roles, covariates=["x1", "x2"], horizon=3)
    >>> result.tidy()[["estimate", "std_error"]].round(2)
                      estimate  std_error
    term
    treatment[lag 0]      0.81       0.02
    treatment[lag 1]      0.81       0.03
    treatment[lag 2]      0.44       0.03
    """
    learners, seed = check_learner(learner, PREDICTIONS), errors.whole_number("seed", seed, 0)
    horizon, lags = errors.whole_number("horizon", horizon, 1), errors.whole_number("lags", lags, 0)
    if errors.flag("overlap", overlap) and burn_in != _BURN_IN:
        raise DataError(
            "Windows from every date need no burn_in. Leave it out, or pass overlap=False."
        )
    errors.one_of("outcome_is", outcome_is or "own", ("own", "cumulative"))
    named = {"treatments": treatments, "covariates": covariates}
    with collect() as cautions:
        long = read_long_table(Table(data), None, time, outcome, control, **named)
        with threads_for(*long.values["covariates"].shape):
            period_parts(long.values["after"][:, 0], long.timeline, outcome, outcome_is, False)
            adds = errors.flag("add_controls", add_controls)
            further = find_controls(long, lags) if adds else None
            if overlap:
                record, sample = fit_overlap(long, lags, horizon, further, learners, seed)
            else:
                blocks, training = _read_blocks(long, lags, horizon, burn_in)
                blocks = replace(blocks, further=further)
                record, sample = _fit_blocks(blocks, Forward(training, learners, seed))
    doses = long.encodings["treatments"].labels
    cells = [(dose, lag) for lag in range(horizon) for dose in doses]
    names = [f"{dose}[lag {lag}]" for dose, lag in cells]
    labels = pd.DataFrame(cells, columns=["treatment", "lag"])
    order = np.arange(len(cells)).reshape(horizon, -1)[::-1].ravel()  # the longest lag came first
    record, title = record.select(order).add(cautions), f"Effects on {outcome!r} by lag"
    return SeriesEffects(**estimate_fields(make_estimate(names, record, title, sample, labels)))


def _fit_blocks(panel: Panel, forward: "Forward") -> tuple[Inference, str]:
    """The effects from the longest lag down, and the sample in words."""
    training, horizon = forward.burn_in, len(panel.periods)
    used = len(panel) - training
    issue(check_count(used, "blocks after the burn-in"))
    model = PanelModel(panel, forward, total=False)
    blips, doses = model.blips()
    stages, (psi,), _ = model.fit(blips, doses, model.target)
    check_outcome(panel, stages)
    issue(model.dimensionality.check())
    for lag, residuals in enumerate(stage.doses[0][training:] for stage in stages[::-1]):
        issue(check_few_treated(residuals, np.arange(used), doses, f" at lag {lag}"))
    if max(forward.spent):
        issue(caution("drift"))
    if not model.dimensionality.needs_reference:  # or else it has least squares' influence
        factor = np.sqrt(used / (used - max(forward.spent)))  # makes up for the lines
        psi = Statistic(psi.values, psi.rows[training:] * factor)
    dependence = Clustered(np.arange(len(psi.rows)), min(stage.degrees for stage in stages))
    record = Inference.from_rows(psi, dependence).add(model.allowances(psi))
    sample = f"{used:,} blocks of {horizon} periods, after a burn-in of {training:,}"
    return record, f"{sample}; {learner_name(forward.learners)}"


def _read_blocks(long: LongTable, lags: int, horizon: int, burn_in: float) -> tuple[Panel, int]:
    """One series as blocks of `horizon` periods, and the number of them in the burn-in."""
    length = len(long.table)
    starts = np.arange(length - horizon, lags - 1, -horizon)[::-1]
    training = round(errors.number_within("burn_in", burn_in, 0.05, 0.95) * len(starts))
    if min(training, len(starts) - training) < _LEAST_BLOCKS:
        raise DataError(
            f"The series is too short: {length:,} periods make {tally(len(starts), 'block')} "
            f"of {horizon}, and the burn-in and the rest need {_LEAST_BLOCKS} each. Pass "
            "overlap=True, which uses every date, or use a shorter horizon."
        )
    rows = long.timeline.rows_around(starts, lags, horizon)
    panel = long.panel(rows, lags, list(range(1, horizon + 1)), np.arange(len(starts)))
    for t in range(horizon):
        check_variation(
            panel.treatment(t)[training:],
            long.encodings["treatments"].labels,
            f" at step {t + 1} of the blocks after the burn-in",
            advice="If it stops early, cut the series there or shorten burn_in. If it "
            "follows the calendar, pass overlap=True, which uses every date.",
        )
    return panel, training


@dataclass(frozen=True, eq=False)
class Forward:
    """Residualises each block with models trained on earlier blocks only. The blocks of the
    burn-in get residuals of zero, so they count for nothing.

    Where a feature has left its earlier range, the outcome's and the treatment's models err
    together, which would pass for an effect. A line in such features is fitted to the residuals,
    and `spent` keeps each call's count of those coefficients.
    """

    burn_in: int
    learners: dict[str, Learner]
    seed: int
    spent: list[int] = field(default_factory=list)

    def __call__(
        self, features: Floats, outcomes: Floats, doses: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        assert weights is None
        values = np.hstack([outcomes, doses])
        left, spent = np.zeros(values.shape), 0
        for chunk in self.chunks(len(values)):
            end = chunk[-1] + 1
            # The folds only split the past, for tuning; no model is trained on the chunk itself.
            fold, moved = np.arange(end) % 5, _drifting_columns(features, chunk)
            if len(moved):  # one line corrects one model
                fold[chunk] = 0
            nuisance = Nuisance(Folds(fold, fold), self.learners, self.seed)
            past = np.arange(end) < chunk[0]
            predicted = nuisance.predict(features[:end], values[:end], outcomes.shape[1], past)
            left[chunk] = values[chunk] - predicted[chunk]
            if len(moved):
                line = standardize(features[np.ix_(chunk, moved[: len(chunk) // 4])])
                line = np.column_stack([np.ones(len(chunk)), line])
                weights, _, rank, _ = np.linalg.lstsq(line, left[chunk])
                left[chunk] -= line @ weights
                spent += int(rank)
        self.spent.append(spent)
        return left[:, : outcomes.shape[1]], left[:, outcomes.shape[1] :]

    def chunks(self, blocks: int) -> list[Ints]:
        """The runs of blocks after the burn-in. The models are fitted again before each."""
        return np.array_split(np.arange(self.burn_in, blocks), _REFITS)


def _drifting_columns(features: Floats, chunk: Ints) -> Ints:
    """The columns that lie far from their past, the farthest first. The mean squared distance is
    about 1 for a steady series, and 3 or more for a trend."""
    past = features[: chunk[0]] - features[0]
    squares = ((features[chunk] - features[0] - past.mean(axis=0)) ** 2).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = squares / past.var(axis=0)
    order = np.argsort(-distance, kind="stable")
    return order[distance[order] > _DRIFT + _CHANCE / np.sqrt(len(chunk))]
