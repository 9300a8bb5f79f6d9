"""The surrogate index."""

from collections.abc import Mapping
from typing import Any

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.form import MistakeError, split_texts
from surrokit_widgets.workbench.methods.record import (
    COLUMNS,
    MORE,
    OUTCOME,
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
from surrokit_widgets.workbench.script import call, write_value
from surrokit_widgets.workbench.sources import Example, read
from surrokit_widgets.workbench.table import Table, first, match_names


def _ask(desk: Desk) -> None:
    form, script = desk.form, desk.script
    form.at(COLUMNS)
    history, experiment = _ask_samples(desk)
    unit, time = panel_columns(history)
    form.at(COLUMNS, "" if unit else "If there is a row for each unit and period")
    form.column(history, "unit", "Unit", "Such as a customer or a worker.", guess=unit)
    form.column(history, "time", "Time", "Numbers or dates.", guess=time)
    if form["unit"] and form["time"]:
        hint = "Their later effects are taken out of the outcome."
        guess = match_names(f"old past {TREATMENT}", form.free_columns(history.names))
        details: dict[str, Any] = {"keyword": "treatments", "guess": guess}
        form.columns(history, "past treatments", "The history's own treatments", hint, **details)
        form.at(COLUMNS, MORE)
        hint = "The outcome is summed over this many periods."
        form.number("horizon", "Horizon", hint, blank="all")
        form.number(
            "lags",
            "Lags",
            "The number of a unit's first periods that serve as its baseline.",
            default=1,
        )
        ask_outcome_kind(form)
        ways = {False: "There are none"}
        if form["horizon"] is not None:
            first_only = {False: "Only each unit's first"}
            form.ask("one", "overlap", "Stretches of the history", "", first_only, blank="all")
            ways[True] = "Remove them by fixed effects"
        hint, blank = "Fixed effects need a long history.", "allow for them if they show"
        form.ask("one", "fixed_effects", "Units' lasting traits", hint, ways, blank=blank)

    form.at(COLUMNS)
    _ask_variables(desk, history, experiment)
    form.at(COLUMNS, MORE)
    for name, table in (("history", history), ("experiment", experiment or history)):
        groups = {False: "None: units are independent"} | {one: one for one in table.names}
        details = {"keyword": "cluster", "blank": "found from the table"}
        form.ask("one", f"{name} cluster", f"The {name}'s clusters", "", groups, **details)
    incomplete = ask_incomplete(form, "reweight the history's, if they dropped out")
    ask_weight(form, history, "history weight", "The history's sampling weight")
    ask_weight(form, experiment or history, "experiment weight", "The experiment's sampling weight")

    outcome = first(form["outcome"])
    if len(form["outcome"]) > 1:
        outcome = f"mean of {outcome} to {form['outcome'][-1]}"
        mean = f"{history.variable}[{write_value(form['outcome'])}].astype(float)"
        script.set_column(
            history.variable, outcome, f"{mean}.mean(axis=1, skipna=False)", "outcome"
        )
    roles = form.values("surrogates", "covariates", "unit", "time", "past treatments", "horizon")
    roles |= form.values("lags", "overlap", "fixed_effects", "history cluster", "history weight")
    roles |= form.values("outcome_is") | incomplete | ask_learning(form)
    fitted = call("sk.surrogate_index", history.variable, outcome=outcome, **roles)
    index = script.estimate("index", fitted, "outcome", "past treatments", "history cluster")
    given = form.values("treatments", "control", "experiment cluster", "experiment weight")
    effect = call(f"{index}.effect", (experiment or history).variable, **given, **incomplete)
    script.estimate("result", effect, "treatments", "experiment cluster", "experiment weight")


def _ask_samples(desk: Desk) -> tuple[Table, Table | None]:
    """The history, and the experiment once it is known."""
    form, script, table = desk.form, desk.script, desk.table
    places = {"rows": "Some rows of this table", "table": "Another table"}
    if isinstance(form["data"], Example) and form["data"].presets.get("where") == "example":
        places["example"] = "The example's experiment"
    splits = table.grouping_columns(
        match_names("sample experiment experimental site source", table.names)
    )
    has_treatment = bool(match_names(TREATMENT, table.names))
    where = form.ask(
        "one",
        "where",
        "The experiment is in",
        "The rest of this table is the history, in which the outcome is known.",
        places,
        guess="rows" if splits or (has_treatment and None in panel_columns(table)) else "table",
        required=True,
        keyword="",
    )
    if where == "example":
        name = script.assign("experiment", f"{script.name('example')}.experiment")
        return table, desk.sources.table(script, name)
    if where == "table":
        options = desk.sources.tables()
        form.ask(
            "file", "experiment", "The experiment's table", "", options, required=True, keyword=""
        )
        if form["experiment"] is None:
            return table, None
        return table, read(form, script, desk.sources, "experiment", split_texts(form["missing"]))

    details = {"guess": first(splits), "required": True, "keyword": ""}
    split = form.column(table, "split", "Its rows are those where", "", **details)
    guess = first(match_names("experiment experimental true 1", table.levels(split)))
    value = form.level(table, split, "split value", f"{split or 'That column'} is", "", guess=guess)
    if split is None or value is None:
        return table, None
    chosen = script.assign("chosen", f"{table.column(split)}.isin([{literal(value)}])", "split")
    experiment = desk.sources.table(
        script, script.assign("experiment", f"{table.variable}[{chosen}]")
    )
    history = desk.sources.table(script, script.assign("history", f"{table.variable}[~{chosen}]"))
    if history.frame.empty or experiment.frame.empty:
        lack = "history" if history.frame.empty else "experiment"
        raise MistakeError("split value", f"That leaves no row for the {lack}.")
    return history, experiment


def _ask_variables(desk: Desk, history: Table, experiment: Table | None) -> None:
    form, trial = desk.form, experiment or history
    rest = form.free_columns(trial.names)
    new = [name for name in rest if name not in history.names]
    guess = match_names(f"new {TREATMENT}", new) or match_names(TREATMENT, rest)[:1]
    hint = "Those that were randomised in the experiment."
    form.columns(trial, "treatments", "Treatments", hint, guess=guess, required=True)
    ask_control(form, trial)
    hint = "If you choose several columns, their mean is the outcome."
    guess = match_names(OUTCOME, form.free_columns(history.numbers))[:1]
    form.columns(history, "outcome", "Long-term outcome", hint, guess=guess, required=True)
    # Where the outcome is one of a family, as with quarters, only the user knows which come early.
    shared = history.family(
        name
        for name in history.numbers
        if name in trial.names and name in form.free_columns(history.names)
    )
    is_apart = bool(form["outcome"]) and form["outcome"][0] not in history.family(history.numbers)
    hint = "The short-term measures that both samples have."
    guess = shared if is_apart else []
    form.columns(history, "surrogates", "Surrogates", hint, guess=guess, required=True)
    form.columns(
        history, "covariates", "Covariates", "What was known before the treatment, in both samples."
    )


def _understand(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    form = desk.form
    sizes: dict[str, int | str] = {}
    for sample, role in (("history", "outcome"), ("experiment", "treatments")):
        frame = variables[form.fields[role].table]
        if form["unit"] in frame and form["time"] in frame:
            units, periods = frame[form["unit"]].nunique(), frame[form["time"]].nunique()
            sizes[f"Units in the {sample}"] = f"{units:,}, over {periods:,} periods"
        else:
            sizes[f"Units in the {sample}"] = len(frame)
    shared = [name for name in form["surrogates"] if name in frame]
    sizes["Rows of the experiment that lack a surrogate"] = int(
        frame[shared].isna().any(axis=1).sum()
    )
    return Understood(sizes)


def _suits(table: Table) -> float:
    has_treatment = bool(table.binary(match_names(TREATMENT, table.names)))
    return 0.8 * has_treatment * bool(table.family(table.numbers))


SURROGATE = Method(
    "Surrogate index",
    "What will a new treatment do in the long run? It needs a history with the outcome, and an "
    "experiment with short-term measures.",
    _ask,
    _understand,
    _suits,
    Example(
        "a firm's history, and a short test of two new treatments",
        "sk.datasets.surrogate_history(surrogates=4)",
        {"where": "example"},
        "history",
    ),
)
