"""Dynamic effects, in a panel and in one long series."""

import re
from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from surrokit_widgets.workbench.form import MistakeError
from surrokit_widgets.workbench.methods.record import (
    COLUMNS,
    MORE,
    OUTCOME,
    TIME,
    TREATMENT,
    Desk,
    Method,
    Understood,
    ask_control,
    ask_incomplete,
    ask_learning,
    ask_outcome_kind,
    ask_weight,
    panel_columns,
)
from surrokit_widgets.workbench.script import call
from surrokit_widgets.workbench.sources import Example
from surrokit_widgets.workbench.table import Table, first, match_names

# Beyond this, an effect for each period's treatment on the last outcome is seldom the question.
_MANY_PERIODS = 12
_USUAL_HORIZON = 4
# A wrong control biases the estimate, so only these names are taken for covariates.
_COVARIATE = re.compile(r"(x|cov|covariate)_?\d*", re.IGNORECASE)


def _ask_variables(desk: Desk) -> None:
    form, table = desk.form, desk.table
    rest = form.free_columns(table.names)
    guess = match_names(TREATMENT, rest)[:1] or table.binary(rest)[:1]
    hint = "They can be amounts, yes or no, or categories."
    form.columns(table, "treatments", "Treatments", hint, guess=guess, required=True)
    ask_control(form, table)
    guess = first(match_names(OUTCOME, form.free_columns(table.numbers)))
    hint = "It is measured after the row's treatment."
    form.column(table, "outcome", "Outcome", hint, guess=guess, required=True)
    hint = "What was known before the row's treatment, and may have affected it."
    guess = [name for name in form.free_columns(table.numbers) if _COVARIATE.fullmatch(name)]
    form.columns(table, "covariates", "Covariates", hint, guess=guess)
    form.number("lags", "Lags", "The number of earlier periods to control for.", default=1)


def _ask_panel(desk: Desk) -> None:
    form, table = desk.form, desk.table
    form.at(COLUMNS)
    unit, time = panel_columns(table)
    form.column(
        table, "unit", "Unit", "Such as a customer or a country.", guess=unit, required=True
    )
    form.column(table, "time", "Time", "Numbers or dates.", guess=time, required=True)
    _ask_variables(desk)
    _ask_stretches(desk)
    gaps = "refuse other gaps" if form["window"] is None else "else use their complete windows"
    incomplete = ask_incomplete(form, f"reweight if all start together, and {gaps}")

    form.at(COLUMNS, MORE)
    form.number(
        "baseline_periods",
        "Periods that are only history",
        "As many as the lags if units were treated before the data begin, and 0 if they were not.",
        blank="none, but allow for such a past",
    )
    if form["window"] is not None:
        hint = "Otherwise a season, a trend or a common shock passes for an effect."
        form.flag("date_effects", "Compare windows within dates", hint, default=True)
    hint = "Traits that the effects may vary with. They are read from a unit's first period."
    form.columns(table, "heterogeneity", "Heterogeneity", hint)
    hint = "Groups of units that are not independent."
    if form.column(table, "cluster", "Cluster", hint, blank="any that share treatments") is None:
        hint = "Tick this if no groups of units were treated together."
        form.flag("independent", "Units are independent", hint, cue="cluster=False")
    ask_weight(form, table)
    roles = form.values("unit", "time", "treatments", "control", "outcome", "covariates", "lags")
    roles |= form.values("baseline_periods", "window", "fixed_effects", "target") | incomplete
    roles |= form.values("heterogeneity", "cluster", "sample_weight")
    roles |= ask_outcome_kind(form) | ask_learning(form)
    roles |= {"cluster": False} if form["independent"] else {}
    roles |= {"date_effects": False} if form["date_effects"] is False else {}
    desk.script.estimate("result", call("sk.dynamic_effects", table.variable, **roles))


def _ask_stretches(desk: Desk) -> None:
    form, table = desk.form, desk.table
    targets = {"final": "The last period's outcome", "total": "The total over the periods"}
    form.ask("one", "target", "Effect on", "", targets, default="final")
    hint = "Every run of this many periods is used. That suits long panels with gaps."
    if form["time"] is None or table.count(form["time"]) <= _MANY_PERIODS:
        form.number("window", "Window", hint, blank="all periods, once")
    else:
        spans = {"windows": "A few periods, from any date", "whole": "The whole panel, once"}
        why = "A window assumes that an effect depends on the time since treatment, not the date."
        details = {"required": True, "cue": "window=k|needs a window"}
        if form.ask("one", "span", "Follow effects for", why, spans, **details) == "windows":
            form.number("window", "Window", hint, default=_USUAL_HORIZON)
    traits = {True: "Take them out by fixed effects", False: "There are none"}
    hint = "Traits of a unit that drive both treatment and outcome. Fixed effects need a window."
    form.ask(
        "one", "fixed_effects", "Lasting traits", hint, traits, blank="allow for any that show"
    )


def _ask_series(desk: Desk) -> None:
    form, table = desk.form, desk.table
    form.at(COLUMNS)
    hint = "Numbers or dates, without gaps."
    time = form.column(table, "time", "Time", hint, guess=_clock(table), blank="the rows' order")
    _ask_variables(desk)
    hint = "The number of periods to follow an effect for."
    form.number("horizon", "Horizon", hint, default=_USUAL_HORIZON)
    form.at(COLUMNS, MORE)
    hint = "This is far more precise than cutting the series into separate blocks."
    if not form.flag("overlap", "Start a window at every date", hint, default=True):
        hint = "The share of the series, from its start, that only trains the models."
        form.number("burn_in", "Burn-in", hint, default=0.5)
    hint = "A season, a trend, a break or an older past is added if it moves the estimate."
    form.flag("add_controls", "Look for further controls", hint, default=True)
    time = time or _number_rows(desk)
    roles = form.values("treatments", "outcome", "covariates", "horizon", "lags")
    roles |= {name: False for name in ("overlap", "add_controls") if not form[name]}
    roles |= form.values("control", "burn_in") | ask_outcome_kind(form, once=False)
    roles |= ask_learning(form, folds=False, ridge=not form["overlap"])
    desk.script.estimate("result", call("sk.series_effects", table.variable, time=time, **roles))


def _number_rows(desk: Desk) -> str:
    """The name of a new column of times. Numbering would hide a gap from the estimator."""
    table = desk.table
    kept = np.flatnonzero(desk.whole.frame[desk.form["complete"]].notna().all(axis=1))
    if kept[-1] - kept[0] >= len(kept):
        message = "Rows were left out in the middle of the series, which would misalign the lags."
        raise MistakeError("complete", f"{message} Fill them in, or use a stretch without gaps.")
    name = next(name for n in count() if (name := "row" + "_" * n) not in table.names)
    desk.script.set_column(table.variable, name, f"range(len({table.variable}))", "time")
    return name


def _clock(table: Table) -> str | None:
    return first(name for name in match_names(TIME, table.names) if table.identifies(name))


def _complete(desk: Desk, frame: pd.DataFrame) -> pd.Series:
    """A final outcome may be given on the last row alone, so it is not counted."""
    return frame[[*desk.form["treatments"], *desk.form["covariates"]]].notna().all(axis=1)


def _understand_panel(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    form, frame = desk.form, variables[desk.table.variable]
    periods = frame[form["time"]].nunique()
    rows = _complete(desk, frame).groupby(frame[form["unit"]], observed=True).sum()
    sizes: dict[str, int | str] = {
        "Units": len(rows),
        "Periods": periods,
        "Rows": len(frame),
        "Units with treatments and covariates in every period": int((rows >= periods).sum()),
    }
    return Understood(sizes)


def _understand_series(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    frame = variables[desk.table.variable]
    complete = _complete(desk, frame) & frame[desk.form["outcome"]].notna()
    order = "The rows are taken to be consecutive periods, the earliest first."
    sizes = {"Periods": len(frame), "Periods with every value": int(complete.sum())}
    return Understood(sizes, [order] if desk.form["time"] is None else [])


DYNAMIC = Method(
    "Dynamic effects",
    "What did each period's treatment do, when later ones reacted to the results? "
    "Each row is one unit in one period.",
    _ask_panel,
    _understand_panel,
    lambda table: 2.5 * (None not in panel_columns(table)),
    Example(
        "a panel whose treatments react to how each unit is doing", "sk.datasets.dynamic_panel()"
    ),
)
SERIES = Method(
    "One long series",
    "How does a treatment's effect unfold over time, in a single unit? Each row is a period.",
    _ask_series,
    _understand_series,
    lambda table: 1.2 if _clock(table) else 0.4 * bool(match_names(TIME, table.names)),
    Example("one unit, followed for 3,000 periods", "sk.datasets.dynamic_series()"),
)
