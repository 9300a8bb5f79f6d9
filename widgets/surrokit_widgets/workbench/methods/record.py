"""What a method is to the workbench, and the questions that several of them ask."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from surrokit_widgets.workbench.form import Form
from surrokit_widgets.workbench.script import Script
from surrokit_widgets.workbench.sources import Example, Sources
from surrokit_widgets.workbench.table import Table, first, match_names

COLUMNS, IMAGERY, MORE = "Columns", "Imagery", "More options"

# Words in a column's name that suggest its role, the surest first.
TREATMENT = "treatment treated treat d w assigned assignment offer offered paid policy dose"
OUTCOME = "outcome y target response"
CLUSTER = "cluster village school community"
UNIT = "unit id country firm customer user person household state region code wbcode"
TIME = "period time date day week month quarter year wave t"
EXPERIMENT = "experiment test study trial"
ARM = "arm variant variation cell group bucket treatment"


@dataclass(frozen=True)
class Desk:
    """What a method works with. `whole` is the table before incomplete rows were left out."""

    form: Form
    script: Script
    sources: Sources
    table: Table
    whole: Table


@dataclass(frozen=True)
class Understood:
    """What is shown before the fit: `sizes` by what they count, and `cautions`. If there are
    `places`, `groups` names the sample of each."""

    sizes: Mapping[str, int | str]
    cautions: list[str] = field(default_factory=list)
    places: pd.DataFrame | None = None
    groups: pd.Series | None = None
    imagery: Any = None


@dataclass(frozen=True)
class Method:
    """`ask` puts the questions and writes the script, which ends by making `result`. `understand`
    reads the variables that the script has before its fit. `suits` scores a table, for a guess."""

    title: str
    question: str
    ask: Callable[[Desk], None]
    understand: Callable[[Desk, Mapping[str, Any]], Understood]
    suits: Callable[[Table], float]
    example: Example


def ask_learning(form: Form, folds: bool = True, ridge: bool = True) -> dict[str, Any]:
    """Ridge is not offered where the estimator would use least squares in its place."""
    learners = {
        "ridge": "Ridge regression",
        "lasso": "Lasso",
        "ols": "Least squares",
        "forest": "Random forest",
        "boosting": "Gradient boosting",
        "neural": "Neural network (needs torch)",
    }
    form.ask(
        "one",
        "learner",
        "Learner",
        "The model that makes the predictions.",
        {name: label for name, label in learners.items() if ridge or name != "ridge"},
        default="ridge" if ridge else "ols",
    )
    if folds:
        hint = "The data are split into this many parts, and each is predicted from the others."
        form.number("folds", "Folds", hint, default=5, cue="^One fold")
    ask_seed(form)
    return form.values("learner", "folds", "seed")


def span(counts: pd.Series) -> str:
    low, high = counts.min(), counts.max()
    return f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"


def ask_seed(form: Form) -> None:
    form.number("seed", "Seed", "The same seed gives the same result.", default=0)


def ask_control(form: Form, table: Table) -> None:
    """Of a treatment that is a category."""
    if len(names := form["treatments"]) == 1 and names[0] not in table.numbers:
        guess = first(match_names("none control untreated no placebo", table.levels(names[0])))
        form.level(
            table, names[0], "control", "No treatment is", "", keyword="control", guess=guess
        )


def ask_weight(
    form: Form, table: Table, name: str = "sample_weight", label: str = "Sampling weight"
) -> None:
    weights = match_names("sampling pweight pw wgt", table.numbers)
    weights += [
        one for one in match_names("sample survey", table.numbers) if match_names("weight", [one])
    ]
    form.column(
        table,
        name,
        label,
        "Give one if units were sampled with unequal probabilities.",
        keyword="sample_weight",
        guess=first(weights),
    )


def ask_incomplete(form: Form, blank: str) -> dict[str, Any]:
    """What to do about gaps and drop-out, as keywords."""
    ways = {"weight": "Reweight the others to stand for them", "drop": "Leave them out"}
    hint = "Reweighting corrects for attrition that depends on the observed past."
    cue = "drop_incomplete=|dropout="
    way = form.ask("one", "dropout", "Incomplete units", hint, ways, blank=blank, cue=cue)
    return {"drop_incomplete": True} if way == "drop" else {"dropout": way}


def ask_outcome_kind(form: Form, once: bool = True) -> dict[str, Any]:
    kinds = {"own": "Each period's own value", "cumulative": "A running total"}
    kinds |= {"once": "One measurement, at the end"} if once else {}
    blank = "told from the data"
    form.ask("one", "outcome_is", "The outcome is", "", kinds, blank=blank, cue="outcome_is=")
    return form.values("outcome_is")


def panel_columns(table: Table) -> tuple[str | None, str | None]:
    """A guess of the unit and the time, which together tell the rows apart."""
    for time in table.grouping_columns(match_names(TIME, table.names))[:3]:
        others = list(dict.fromkeys([*match_names(UNIT, table.names), *table.names[:2]]))
        for unit in table.grouping_columns(
            name for name in others[:4] if not match_names(TIME, [name])
        ):
            if table.identifies(unit, time):
                return unit, time
    return None, None
