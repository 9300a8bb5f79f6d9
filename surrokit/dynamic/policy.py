"""Policies as users write them, and the flexible blips that a reactive one needs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.errors import DataError, listing
from surrokit.core.gram import standardize
from surrokit.core.regression import independent_columns
from surrokit.core.splines import natural_spline
from surrokit.core.table import Table, as_pandas, zero_or_one
from surrokit.core.types import Floats
from surrokit.dynamic.blips import call_on
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.solve import Block, Nuisance

_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)
_DOSE_KNOTS = (0.01, 0.15, 0.5, 0.85, 0.99)
_MOST_VARIABLES = 3


def schedule(policy: Any, treatments: Any, periods: list[Any]) -> Floats:
    """A fixed policy as a row of treatments for each period."""
    return as_treatments(_aligned(policy, periods), treatments, len(periods), "period")


def decisions(policy: Callable[[pd.DataFrame], Any], panel: Panel, state: pd.DataFrame) -> Floats:
    chosen = _aligned(call_on(state.copy(), policy, "The policy"), state.index)
    return as_treatments(chosen, panel.encodings["treatments"], len(panel), "unit")


def _aligned(given: Any, index: Any) -> Any:
    """In the order of `index`, where that is what the values are labelled with."""
    if isinstance(given, Mapping):
        return {name: _aligned(value, index) for name, value in given.items()}
    labelled = isinstance(given, pd.DataFrame | pd.Series) and len(given) == len(index)
    return given.loc[index] if labelled and pd.Index(index).isin(given.index).all() else given


def as_treatments(given: Any, encoding: Any, rows: int, noun: str) -> Floats:
    """One value, one for each row, a matrix, or a mapping from treatments to those."""
    names = encoding.names
    if given is None:
        raise DataError(f"The policy gave None. It must give a value of {listing(names)}.")
    if isinstance(given, str) and not any(
        zero_or_one(given) is not None if v.yes_no else given in (v.levels or ())
        for v in encoding.variables
    ):
        raise DataError(f"{given!r} is no value of {listing(names)}. For no treatment, pass 0.")
    if isinstance(given := as_pandas(given), pd.DataFrame):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        values = np.asarray(given, dtype=object)
        if values.ndim == 2 and values.shape[1] == len(names):
            given = dict(zip(names, values.T, strict=True))
        elif values.ndim == 0 or (values.ndim == 1 and len(names) == 1):
            # A plain 0 means no treatment, even where the levels are named.
            given = {} if not values.ndim and given == 0 else dict.fromkeys(names, given)
        else:
            raise DataError(
                f"A policy for {listing(names)} needs a value of each for every {noun}: a dict of "
                f"lists, or {rows:,} rows of {len(names)} columns. Got shape {values.shape}."
            )
    strays = [name for name in given if name not in names]
    if strays:
        raise DataError(
            f"The policy sets {listing(strays)}, but the treatments are {listing(names)}."
        )
    columns = encoding.columns(np.zeros((rows, len(encoding.labels))))
    for name, value in given.items():
        if np.ndim(value) and np.shape(value) != (rows,):
            raise DataError(
                f"The policy needs one value of {name!r} for each of the {rows:,} {noun}s; "
                f"got {np.size(value):,}."
            )
        if np.any(pd.isna(value)):
            raise DataError(
                f"The policy gave no value of {name!r} for some {noun}s. If it reads an earlier "
                "row, that is missing in the first period: use fillna."
            )
        columns[name] = np.array(value, dtype=object) if np.ndim(value) else [value] * rows
    return encoding.read(Table(pd.DataFrame(columns).infer_objects()), complete=True)


def variables_read(
    policy: Callable[[pd.DataFrame], Any], panel: Panel, t: int, chosen: Floats
) -> list[Any]:
    """The columns that change the policy's decisions when they are shuffled."""
    state, order = panel.state(t), np.random.default_rng(0).permutation(len(panel))
    read = []
    for name in state.columns:
        shuffled = state.copy()
        shuffled[name] = state[name].to_numpy()[order]
        if not np.array_equal(decisions(policy, panel, shuffled), chosen):
            read.append(name)
    return read


def flexible_blocks(
    panel: Panel, t: int, plans: list[Floats], read: list[Any], base: Block, nuisance: Nuisance
) -> list[Block]:
    """A treatment now changes what the policy does later, by an amount that depends on the state.

    So the blip gets the treatment times: the policy's present decision, splines in the variables
    that it reads, and splines in a linear forecast of its next decision. A continuous treatment
    also gets the change that it makes to splines in that forecast.
    """
    treatment = panel.treatment(t)
    untreated, push = _forecast(panel.history(t), treatment, plans[t + 1], nuisance)
    state = panel.state(t)[read].infer_objects()
    variables = pd.get_dummies(state).astype(float).dropna(axis=1).to_numpy()
    curved = variables.T if len(read) <= _MOST_VARIABLES else []
    splines = [natural_spline(x, _KNOTS) for x in (*curved, *untreated.T)]
    blocks = [
        _new_block(treatment, plans[t], standardize(np.column_stack([plans[t], *splines])), [base])
    ]
    if any(len(np.unique(column)) > 3 for column in treatment.T):
        for start, step in zip(untreated.T, push.T, strict=True):
            seen = start + treatment @ step
            actual, planned, nothing = (
                natural_spline(x, _DOSE_KNOTS, like=seen)[:, 1:]
                for x in (seen, start + plans[t] @ step, start)
            )
            doses = zip((actual - nothing).T, (planned - nothing).T, strict=True)
            for dose, plan in doses:
                blocks.append(
                    _new_block(
                        dose[:, None], plan[:, None], np.ones((len(panel), 1)), [base, *blocks]
                    )
                )
    return [block for block in blocks if block.basis.shape[1]]


def _forecast(
    history: Floats, treatment: Floats, decisions: Floats, nuisance: Nuisance
) -> tuple[Floats, Floats]:
    """The next decisions as `untreated + treatment @ push`, the first part out of fold."""
    decisions = decisions[:, np.ptp(decisions, axis=0) > 0]
    linear = dict.fromkeys(nuisance.learners, "ridge" if nuisance.folds.count > 1 else "ols")
    left, doses = replace(nuisance, learners=linear)(history, decisions, treatment)
    push = np.linalg.lstsq(doses, left)[0]
    return decisions - left - (treatment - doses) @ push, push


def _new_block(dose: Floats, planned: Floats, basis: Floats, earlier: list[Block]) -> Block:
    """Without the basis columns that would repeat a feature which the blip already has."""
    features = [block.times(block.dose) for block in earlier]
    kept = independent_columns(
        np.hstack([*features, *(dose * column[:, None] for column in basis.T)])
    )
    new = (
        kept[len(kept) - basis.shape[1] * dose.shape[1] :]
        .reshape(basis.shape[1], dose.shape[1])
        .all(axis=1)
    )
    return Block(dose, basis[:, new], planned, fixed=False)
