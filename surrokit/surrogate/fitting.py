"""`sk.surrogate_index`: short-term surrogates to the long-term outcome, learned from a history."""

from typing import Any

import numpy as np

from surrokit.core.crossfit import check_learner, learner_name
from surrokit.core.encoding import Encoding
from surrokit.core.errors import DataError, Notes, flag, whole_number
from surrokit.core.estimate import estimate_fields, new_estimate
from surrokit.core.influence import centred, clustered, mean_of_rows
from surrokit.core.linear import is_linear
from surrokit.core.table import Table, column_names
from surrokit.core.types import Columns, Ints
from surrokit.dynamic import solve, terms
from surrokit.dynamic.dates import start_dates
from surrokit.dynamic.reading import measured, note_references, read_folds, refuse_overlap
from surrokit.surrogate.adjustment import LongTerm, long_term
from surrokit.surrogate.history import LearnedHistory, LinearHistory
from surrokit.surrogate.index import SurrogateIndex, design_of, note_few
from surrokit.surrogate.layout import Layout, Sample
from surrokit.surrogate.outcome import is_measured_once
from surrokit.surrogate.overlap import Support

# Every horizon is kept while its moments take fewer numbers than this.
_MOST_MOMENTS = 10_000_000


def surrogate_index(
    history: Any,
    *,
    outcome: str,
    surrogates: Columns,
    covariates: Columns = (),
    unit: str | None = None,
    time: str | None = None,
    treatments: Columns = (),
    horizon: int | None = None,
    lags: int = 1,
    cluster: str | None = None,
    control: Any = None,
    drop_incomplete: bool = False,
    learner: Any = "ridge",
    folds: int | str | None = 5,
    seed: int = 0,
) -> SurrogateIndex:
    """A prediction of the long-term outcome from short-term surrogates, to use in experiments.

    After Battocchi et al. It assumes that a treatment moves the outcome only through the
    surrogates, and that they predict it in the experiment as they did in the history.

    Parameters
    ----------
    history : table
        One row per unit; or with `unit` and `time`, a panel. There a unit's first `lags` rows are
        its baseline, and the long-term outcome is the sum over the `horizon` rows after them (by
        default all). In a row, covariates come before the treatment, and surrogates after it.
    treatments : str or list of str
        The history's own treatments. Their effects after the first period are taken out of the
        outcome, so that the index does not credit a new treatment with them.
    drop_incomplete : bool
        Leave out units with gaps or missing values, rather than refuse them.
    learner, folds, cluster, control
        As in `dynamic_effects`. With learner="ols", folds=1 fits without cross-fitting.
    """
    table, notes = Table(history, "history"), Notes()
    learners, seed = check_learner(learner, solve.PREDICTIONS), whole_number("seed", seed, 0)
    named = {"surrogates": surrogates, "covariates": covariates, "treatments": treatments}
    lists = {role: column_names(names, role) for role, names in named.items()}
    _check_roles(outcome, lists, unit, time, horizon)
    encodings = (
        measured(table, lists["surrogates"], "surrogates"),
        Encoding.of(table, lists["covariates"], "covariates", notes),
    )
    layout = Layout(
        unit, time, 0 if time is None else whole_number("lags", lags, 0), *encodings, cluster
    )
    later = [
        measured(table, [outcome], "outcome"),
        Encoding.of(table, lists["treatments"], "treatments", notes, control),
    ]
    note_references(later[1], notes)
    horizon = None if horizon is None else whole_number("horizon", horizon, 1)
    sample = layout.read(
        table, horizon, later, cluster, flag("drop_incomplete", drop_incomplete), notes, "history"
    )
    note_few(sample, "history", notes)
    split = read_folds(
        table, sample.rows, sample.cluster, sample.features, folds, seed, notes, learners
    )
    nuisance = solve.Nuisance(split, learners, seed)

    linear = is_linear(learners["outcome"])
    rows = sample.rows[:, layout.lags :]
    periods = rows.shape[1]
    once = is_measured_once(sample, layout, later[0], notes)
    needed = [sample.features[:, : len(lists["surrogates"])]]
    dates = start_dates(
        sample.starts, [*needed, *later[1].read(table)[rows.T[1:]]], "history's units", notes
    )
    every_horizon = (
        linear
        and not once
        and 2 * periods * split.count * sample.features.shape[1] ** 2 < _MOST_MOMENTS
    )
    target = long_term(sample, layout, later[0], later[1], nuisance, every_horizon, once, dates)
    if periods > 1 and not target.adjusted:
        notes.add(
            "No treatments were named, so any that the history's units got later still count "
            "towards the outcome."
        )
    return _fitted(sample, layout, target, later, nuisance, dates, notes)


def _check_roles(
    outcome: str, lists: dict[str, list[str]], unit: Any, time: Any, horizon: Any
) -> None:
    if not lists["surrogates"]:
        raise DataError("surrogates must name at least one column.")
    if (unit is None) != (time is None):
        raise DataError("For a panel, give both unit and time; for one row per unit, neither.")
    if time is None and (lists["treatments"] or horizon is not None):
        raise DataError(
            "treatments and horizon are about later periods, so they need unit and time."
        )
    # In a panel the outcome's own first period is a fine surrogate.
    surrogates = [name for name in lists["surrogates"] if time is None or name != outcome]
    refuse_overlap(lists | {"surrogates": surrogates, "outcome": [outcome]})


def _fitted(
    sample: Sample,
    layout: Layout,
    target: LongTerm,
    later: list[Encoding],
    nuisance: solve.Nuisance,
    dates: Ints | None,
    notes: Notes,
) -> SurrogateIndex:
    outcome, last, width = later[0].names[0], len(target.horizons) - 1, len(layout.surrogates.names)
    centre, spread = sample.features.mean(axis=0), sample.features.std(axis=0)
    constant = ~np.ptp(sample.features, axis=0).astype(bool)
    y = target.values[:, last]
    for name, flat in (
        (outcome, not np.ptp(y)),
        *zip(layout.surrogates.names, constant, strict=False),
    ):
        if flat:
            raise DataError(
                f"Column {name!r} does not vary in the history, so nothing can be learned about it."
            )
    spread[constant] = np.inf
    design = design_of(sample.features, centre, spread)
    kept: LinearHistory | LearnedHistory
    if is_linear(nuisance.learners["outcome"]):
        kept, fitted = LinearHistory.fit(design, target, sample.cluster, nuisance, dates)
    else:
        kept, fitted = LearnedHistory.fit(design, target, sample.cluster, nuisance)
        if dates is not None:
            notes.warn(
                "With this learner the index itself pools the history's dates. It is biased if a "
                "season or a trend moves both the surrogates and the outcome; 'ridge', 'lasso' and "
                "'ols' are not."
            )

    errors = np.column_stack([y - fitted[:, last], y - y.mean()])
    squares = mean_of_rows(centred(errors, dates) ** 2)
    explained = ((squares[0] / squares[1]) @ -np.ones((1, 1))).shifted(1)
    described = (
        f"{len(y):,} past units; {learner_name(nuisance.learners)}, {nuisance.folds.count} folds"
    )
    over = f" over {target.horizons[-1]} periods" if layout.time is not None else ""
    title = (
        f"{'Dynamically adjusted surrogate' if target.adjusted else 'Surrogate'} index for "
        f"{outcome!r}{over}"
    )
    r_squared = clustered(explained, sample.cluster)
    if r_squared[0][0] < 2 * np.sqrt(r_squared[1][0, 0]):
        notes.warn(
            f"The surrogates hardly predict {outcome!r}, so any treatment will seem to have an "
            "effect near zero. That is no evidence that it has none."
        )
    estimate = new_estimate(["r_squared"], *r_squared, title, described, notes)
    effects, phi = None, target.effects[last]
    if phi is not None:
        names, labels = terms.by_period(later[1].labels, list(range(2, target.horizons[-1] + 1)))
        heading = f"Later treatments' effects on the total {outcome!r}"
        effects = new_estimate(
            names, *clustered(phi, sample.cluster), heading, described, notes, labels
        )
    return SurrogateIndex(
        **estimate_fields(estimate),
        outcome=outcome,
        surrogates=tuple(layout.surrogates.names),
        later_effects=effects,
        _layout=layout,
        _centre=centre,
        _spread=spread,
        _support=Support.of(design[:, 1 : 1 + width]),
        _history=kept,
        _horizons=target.horizons,
        _learners=nuisance.learners,
        _folds=nuisance.folds.count,
        _seed=nuisance.seed,
    )
