"""Policies as users write them, and the flexible blips that a reactive one needs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.inference.influence import Statistic, mean_of_rows
from surrokit.core.inference.record import Allowance
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import independent_columns, natural_spline, standardize
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.types import Floats, Label
from surrokit.panels import features
from surrokit.panels.equations import BlipFeatures, policy_value
from surrokit.panels.features import FrameFunction, Treatments
from surrokit.panels.model import PanelModel
from surrokit.panels.nuisance import Nuisance
from surrokit.panels.panel import Panel

_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)
_DOSE_KNOTS = (0.01, 0.15, 0.5, 0.85, 0.99)
_MOST_VARIABLES = 3
Policy: TypeAlias = Treatments | FrameFunction


def is_observed(policy: Policy) -> bool:
    return isinstance(policy, str) and policy == "observed"


def refit_value(model: PanelModel, policy: Policy, flexible: bool) -> tuple[Statistic, float]:
    """The mean outcome under a policy, and the part of it that comes from treatments beyond those
    in the data."""
    panel = model.panel
    if is_observed(policy):
        return mean_of_rows(model.target(), panel.weights), 0.0
    if callable(policy):
        plans = np.array([_decisions(policy, panel, panel.state(t)) for t in range(model.count)])
    else:
        fixed = read_schedule(policy, panel.encodings["treatments"], panel.periods)
        plans = np.repeat(fixed[:, None], len(panel), axis=1)
    beyond = beyond_data(plans.swapaxes(0, 1), panel.encodings["treatments"], panel.choices())
    read: list[Label] = []
    if callable(policy) and flexible:
        inputs = [_find_inputs(policy, panel, t, plans[t]) for t in range(1, model.count)]
        read = list(dict.fromkeys(name for names in inputs for name in names))
    value = _value_of_plans(model, list(plans), read)
    inside = list(plans - beyond.swapaxes(0, 1))
    capped = _value_of_plans(model, inside, read) if beyond.any() else value
    return value, (value - capped).point.item()


def _value_of_plans(model: PanelModel, plans: list[Floats], read: list[Label]) -> Statistic:
    """The mean outcome under each period's planned treatments, from blips that are fitted anew. A
    policy changes what each treatment leads to, by way of the columns that it `read`s."""
    panel, periods = model.panel, range(model.count)
    blips = [[features.blip_features(panel, t, model.blip, plans[t])[0]] for t in periods]
    for t in periods[:-1] if read else ():
        blips[t] += _flexible_blocks(model, t, plans, read, blips[t][0])
    (psi,) = model.solve(model.residuals(blips, model.target), blips, model.target).psi
    gaps = np.hstack([p.gap for blip in blips for p in blip])
    return policy_value(model.target(), gaps, psi, panel.weights)


def read_schedule(policy: Treatments, treatments: Encoding, periods: Sequence[Label]) -> Floats:
    """A fixed policy as a row of treatments for each period."""
    return features.read_treatments(_align(policy, periods), treatments, len(periods), "period")


def _decisions(policy: FrameFunction, panel: Panel, state: pd.DataFrame) -> Floats:
    chosen = _align(features.call_on(state.copy(), policy, "The policy"), state.index)
    return features.read_treatments(chosen, panel.encodings["treatments"], len(panel), "unit")


def _align(given: Treatments | pd.Series, index: Sequence[Label] | pd.Index) -> Any:
    """Put the values in the order of `index`, where that is what they are labelled with."""
    if isinstance(given, Mapping):
        return {name: _align(value, index) for name, value in given.items()}
    if isinstance(given, pd.DataFrame | pd.Series) and len(given) == len(index):
        return given.loc[index] if pd.Index(index).isin(given.index).all() else given
    return given


def _find_inputs(policy: FrameFunction, panel: Panel, t: int, chosen: Floats) -> list[Label]:
    """The columns that change the policy's decisions when they are shuffled."""
    state, order = panel.state(t), np.random.default_rng(0).permutation(len(panel))
    read = []
    for name in state.columns:
        shuffled = state.copy()
        shuffled[name] = state[name].to_numpy()[order]
        if not np.array_equal(_decisions(policy, panel, shuffled), chosen):
            read.append(name)
    return read


def _flexible_blocks(
    model: PanelModel, t: int, plans: list[Floats], read: list[Label], base: BlipFeatures
) -> list[BlipFeatures]:
    """Further features for period t's blip. A treatment now changes what the policy does later, by
    an amount that depends on the state.

    So the blip gets the treatment times: the policy's present decision, splines in the variables
    that it reads, and splines in a linear forecast of its next decision. A continuous treatment
    also gets the change that it makes to splines in that forecast.
    """
    panel, treatment = model.panel, model.panel.treatment(t)
    untreated, push = _forecast(panel.history(t), treatment, plans[t + 1], model.nuisance)
    state = panel.state(t)[read].infer_objects()
    variables = pd.get_dummies(state).astype(float).dropna(axis=1).to_numpy()
    curved = variables.T if len(read) <= _MOST_VARIABLES else []
    splines = [natural_spline(x, _KNOTS) for x in (*curved, *untreated.T)]
    basis = standardize(np.column_stack([plans[t], *splines]))
    blocks, one = [_independent_block(treatment, plans[t], basis, [base])], np.ones((len(panel), 1))
    if any(len(np.unique(column)) > 3 for column in treatment.T):
        for start, step in zip(untreated.T, push.T, strict=True):
            seen = start + treatment @ step
            actual, planned, nothing = (
                natural_spline(x, _DOSE_KNOTS, like=seen)[:, 1:]
                for x in (seen, start + plans[t] @ step, start)
            )
            doses, policy = actual - nothing, planned - nothing
            for j in range(doses.shape[1]):
                blocks += [_independent_block(doses[:, [j]], policy[:, [j]], one, [base, *blocks])]
    return [block for block in blocks if block.basis.shape[1]]


def _forecast(
    history: Floats, treatment: Floats, decisions: Floats, nuisance: Nuisance
) -> tuple[Floats, Floats]:
    """The next decisions as `untreated + treatment @ push`, the first part out of fold."""
    decisions = decisions[:, np.ptp(decisions, axis=0) > 0]
    learner: Learner = "ridge" if nuisance.folds.count > 1 else "ols"
    linear = dict.fromkeys(nuisance.learners, learner)
    left, doses = replace(nuisance, learners=linear)(history, decisions, treatment)
    push = np.linalg.lstsq(doses, left)[0]
    return decisions - left - (treatment - doses) @ push, push


def _independent_block(
    dose: Floats, planned: Floats, basis: Floats, earlier: list[BlipFeatures]
) -> BlipFeatures:
    """A block of features, less the basis columns that would repeat one which the blip has."""
    columns = [block.expand(block.dose) for block in earlier]
    columns += [dose * column[:, None] for column in basis.T]
    kept = independent_columns(np.hstack(columns))
    added = kept[len(kept) - basis.shape[1] * dose.shape[1] :]
    new = added.reshape(basis.shape[1], dose.shape[1]).all(axis=1)
    return BlipFeatures(dose, basis[:, new], planned, fixed=False)


def beyond_data(schedules: Floats, treatments: Encoding, ranges: Mapping[str, Any]) -> Floats:
    """The part of each planned amount that lies beyond the `ranges` of the data, if well beyond."""
    planned = schedules.reshape(len(schedules), -1, len(treatments.labels))
    beyond, limit = np.zeros(planned.shape), threshold("policy-extrapolated")
    for j, name in enumerate(treatments.sources):
        low, high = ranges[name] if isinstance(ranges[name], tuple) else (0, 1)
        excess = (planned[..., j] - planned[..., j].clip(low, high)) * (planned[..., j] != 0)
        if (np.abs(excess).max(axis=1) > limit["margin"] * (high - low)).mean() > limit["share"]:
            beyond[..., j] = excess
            issue(caution("policy-extrapolated", name=name, low=low, high=high))
    return beyond.reshape(schedules.shape)


def extrapolation_allowance(biases: Floats) -> Allowance:
    return Allowance.of("extrapolation", "effects that may change beyond the data's range", biases)
