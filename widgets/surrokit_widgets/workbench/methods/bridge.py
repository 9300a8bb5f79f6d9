"""Bridge functions."""

from collections.abc import Mapping
from typing import Any

from surrokit_widgets.workbench.methods.layouts import ask_unit
from surrokit_widgets.workbench.methods.record import (
    ARM,
    COLUMNS,
    EXPERIMENT,
    MORE,
    OUTCOME,
    Desk,
    Method,
    Understood,
    ask_seed,
    span,
)
from surrokit_widgets.workbench.script import call
from surrokit_widgets.workbench.sources import Example
from surrokit_widgets.workbench.table import Table, first, match_names

_MODELS = {
    "linear": "Linear",
    "ridge": "Ridge, for many surrogates",
    "neural": "Neural network (needs torch)",
}


def _ask(desk: Desk) -> None:
    form, table = desk.form, desk.table
    form.at(COLUMNS)
    for name, label, hint, cues in (
        ("cell", "Cell", "The randomised arm that the row is in.", f"cell {ARM}"),
        (
            "experiment",
            "Experiment",
            "Cells are compared only within the same experiment.",
            EXPERIMENT,
        ),
        ("outcome", "Long-term outcome", "", OUTCOME),
        (
            "count",
            "Units behind each row",
            "Give this if each row holds the means of several units.",
            "count n",
        ),
    ):
        guess = first(match_names(cues, form.free_columns(table.names)))
        form.column(table, name, label, hint, guess=guess, required=name in ("cell", "outcome"))
    if form["count"]:
        hint = "Give this if the rows are parts that all cells share, such as days."
        guess = first(match_names("fold day date", form.free_columns(table.names)))
        form.column(table, "folds", "Fold", hint, guess=guess)
    rest = [
        name for name in form.free_columns(table.numbers) if not match_names("id unit user", [name])
    ]
    hint = "The short-term measures, and any proxies for their confounders."
    guess = table.family(rest) or rest[:10]
    form.columns(table, "surrogates", "Surrogates", hint, guess=guess, required=True)
    if not form["count"]:
        ask_unit(form, table)

    form.at(COLUMNS, MORE)
    if form.ask("one", "model", "Shape of the bridge", "", _MODELS, default="linear") == "linear":
        methods = {"jive": "Each cell's own (JIVE)", "liml": "Pooled over cells (LIML)"}
        form.ask("one", "method", "Noise to subtract", "", methods, default="jive")
    ask_seed(form)
    roles = form.values("outcome", "surrogates", "cell", "experiment", "count", "folds")
    roles |= form.values("unit", "model", "method", "seed")
    desk.script.estimate("result", call("sk.bridge", table.variable, **roles))


def _understand(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    form, frame = desk.form, variables[desk.table.variable]
    keys = list(dict.fromkeys(name for name in (form["experiment"], form["cell"]) if name))
    rows = frame.groupby(keys, observed=True).size()
    sizes: dict[str, int | str] = {
        "Experiments": frame[keys[0]].nunique() if form["experiment"] else "One, of all the cells",
        "Cells": len(rows),
        "Rows": len(frame),
        "Rows in a cell": span(rows),
    }
    return Understood(sizes)


def _suits(table: Table) -> float:
    return 3.5 * bool(table.grouping_columns(match_names("cell", table.names)))


BRIDGE = Method(
    "Bridge",
    "What do short-term measures say about the outcome, when the two are confounded? "
    "Each row is a unit in one of many past tests.",
    _ask,
    _understand,
    _suits,
    Example(
        "clicks that go with a good outcome, and yet harm it",
        "sk.datasets.surrogate_paradox(400, 100)",
    ),
)
