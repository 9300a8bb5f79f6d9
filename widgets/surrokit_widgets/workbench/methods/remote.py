"""Remote outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.methods import places, signals
from surrokit_widgets.workbench.methods.record import (
    CLUSTER,
    COLUMNS,
    MORE,
    OUTCOME,
    TREATMENT,
    Desk,
    Method,
    Understood,
    ask_learning,
    ask_weight,
)
from surrokit_widgets.workbench.script import call
from surrokit_widgets.workbench.sources import Example
from surrokit_widgets.workbench.table import Table, first, match_names

_SHAPES = {
    ("degree", 1): "Along a straight line (degree=1)",
    ("degree", 2): "Along a curve (degree=2)",
    ("degree", 3): "Along a freer curve (degree=3)",
    ("bins", 4): "In four steps (bins=4)",
    ("bins", 8): "In eight steps (bins=8)",
}


def _ask(desk: Desk) -> None:
    form, script, table = desk.form, desk.script, desk.table
    form.at(COLUMNS)
    _ask_treatment_and_outcome(desk)
    form.at(COLUMNS, MORE)
    _ask_design(desk)
    form.at(COLUMNS)
    _ask_sampling(desk)
    signal = signals.ask(desk)
    form.at(COLUMNS, MORE)
    if form["blocks"]:
        counts = {"size": "By their size", "fixed_effects": "As with fixed effects"}
        hint = "Weighting blocks by their size gives the average effect."
        form.ask("one", "block_weights", "Weights of the blocks", hint, counts, default="size")
    if "representation" not in signal:
        ask_learning(form)
        form.number(
            "repeats",
            "Repeats",
            "The estimate is averaged over this many random splits into folds. Left empty, "
            "there are several if the split matters.",
        )

    if form["treated"] is not None:
        arms = literal({form["treated"]: 1, form["control"]: 0})
        recoded = f"{table.column(form['treatment'])}.map({arms}).astype(float)"
        script.set_column(table.variable, form["treatment"], recoded, "treated")
    if form["survey"]:
        surveyed = f"{table.column(form['survey'])} == {literal(form['survey value'])}"
        kept = f"{table.column(form['outcome'])}.where({surveyed})"
        script.set_column(table.variable, form["outcome"], kept, "survey")
    roles = form.values("instrument", "treatment", "outcome") | signal
    roles |= dict([form["shape"]] if form["shape"] else [])
    roles |= form.values("cluster", "blocks", "block_weights", "sample_weight", "experimental")
    roles |= {"cluster": False} if form["independent"] else {}
    roles |= form.values("strata", "covariates", "direct_effects")
    roles |= form.values("surveyed") if form["surveyed"] == "random" else {}
    roles |= form.values("learner", "folds", "repeats", "seed")
    function = "sk.remote_late" if form["instrument"] else "sk.remote_effect"
    script.estimate("result", call(function, table.variable, **roles))


def _ask_treatment_and_outcome(desk: Desk) -> None:
    form, table = desk.form, desk.table
    treatment = form.column(
        table,
        "treatment",
        "Treatment",
        "It is empty for units outside the experiment.",
        required=True,
        guess=first(table.binary(match_names(f"{TREATMENT} arm group", table.names))),
    )
    if (levels := table.levels(treatment)) and not {*levels} <= {0, 1}:
        hint = "Any third value counts as outside the experiment."
        yes, no = "treated treatment yes true", "control untreated no false"
        form.level(
            table, treatment, "treated", "Treated is", "", guess=first(match_names(yes, levels))
        )
        form.level(
            table, treatment, "control", "Control is", hint, guess=first(match_names(no, levels))
        )
        if form["treated"] is not None and form["treated"] == form["control"]:
            form.fields["control"].mistake = "The two arms need different values."
    rest = form.free_columns(table.names)
    outcome = form.column(
        table,
        "outcome",
        "Outcome",
        "It is empty where it was not measured.",
        required=True,
        guess=first(match_names(OUTCOME, rest), table.binary(table.incomplete(rest))),
    )
    if outcome in table.numbers and table.count(outcome) > 2:
        label, hint = (
            "The signal follows the outcome",
            "More flexible shapes need a more informative signal.",
        )
        details = {"blank": "as the data suggest", "cue": r"\b(bins|degree)\b"}
        form.ask("one", "shape", label, hint, _SHAPES, keyword="", **details)
    hint = "Use this if only some of its values are real measurements."
    survey = form.column(
        table, "survey", "Use the outcome only where", hint, keyword="", blank="it is given"
    )
    if survey is not None:
        form.level(table, survey, "survey value", f"{survey} is", "Elsewhere it counts as empty.")


def _ask_design(desk: Desk) -> None:
    form, table = desk.form, desk.table
    hint = "A yes-or-no column, for when some units' treatment was not randomised."
    form.column(table, "experimental", "In the experiment", hint, blank="all with a treatment")
    hint = "The randomised offer, if units could then choose their treatment."
    form.column(table, "instrument", "Instrument", hint)
    form.columns(table, "strata", "Strata", "Groups in which the signal may respond differently.")
    form.columns(
        table,
        "covariates",
        "Covariates",
        "Give them if the treatment is random only conditional on them.",
    )
    if not form["instrument"]:
        hint = "This needs measured outcomes in both arms."
        form.flag("direct_effects", "The treatment itself may show in the signal", hint)


def _ask_sampling(desk: Desk) -> None:
    form, table = desk.form, desk.table
    if _has_survey(desk):
        form.ask(
            "one",
            "surveyed",
            "Was the survey random?",
            "Were the units with an outcome drawn at random from each arm?",
            {"random": "Yes: pool it, which is more precise", "no": "No, or not sure"},
            required=True,
        )
    for ask, name, label, hint, cues in (
        (
            form.column,
            "cluster",
            "Cluster",
            "The groups that were assigned together, such as villages.",
            CLUSTER,
        ),
        (
            form.columns,
            "blocks",
            "Blocks",
            "The groups within which the treatment was randomised.",
            "block pair",
        ),
    ):
        guesses = table.grouping_columns(match_names(cues, form.free_columns(table.names)))
        ask(table, name, label, hint, guess=guesses[:1] if name == "blocks" else first(guesses))
    if not form["cluster"]:
        hint = "Otherwise the fit looks in the table for groups that were assigned together."
        form.flag("independent", "Units are independent", hint, keyword="", cue="cluster=False")
    ask_weight(form, table)


def _has_survey(desk: Desk) -> bool:
    """Whether some units of the experiment have an outcome."""
    form, frame = desk.form, desk.table.frame
    if form["treatment"] is None or form["outcome"] is None:
        return False
    labelled = frame[form["outcome"]].notna()
    if form["survey"]:
        labelled &= frame[form["survey"]].isin([form["survey value"]])
    return bool((labelled & _in_experiment(desk, frame)).any())


def _in_experiment(desk: Desk, frame: pd.DataFrame) -> pd.Series:
    inside = frame[desk.form["instrument"] or desk.form["treatment"]].notna()
    return inside & _is_yes(frame[name]) if (name := desk.form["experimental"]) else inside


def _is_yes(column: pd.Series) -> pd.Series:
    return column.astype(str).str.strip().str.lower().isin(["1", "1.0", "true", "t", "yes", "y"])


def _understand(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    form, frame = desk.form, variables[desk.table.variable]
    inside, labelled = _in_experiment(desk, frame), frame[form["outcome"]].notna()
    treated = _is_yes(frame[form["instrument"] or form["treatment"]])
    names = ["treated", "untreated", "outside the experiment"]
    groups = pd.Series(
        np.select([inside & treated, inside, labelled], names, "left out"), frame.index
    )
    sizes: dict[str, int | str] = {}
    for name in names[:2]:
        rows = groups == name
        sizes[name.title()] = (
            f"{rows.sum():,}, of which {(rows & labelled).sum():,} have an outcome"
        )
    sizes["With an outcome, outside the experiment"] = int((groups == names[2]).sum())
    if form["cluster"]:
        sizes["Clusters in the experiment"] = frame.loc[inside, form["cluster"]].nunique()
    if form["blocks"]:
        sizes["Blocks"] = len(frame.loc[inside, form["blocks"]].drop_duplicates())
    understood = Understood(sizes | signals.sizes(desk, variables), groups=groups)
    if unused := (groups == "left out").sum():
        understood.cautions.append(
            f"{unused:,} of {len(frame):,} rows have no arm and no outcome, and will be left out."
        )
    if inside.any() and labelled[inside].all():
        understood.cautions.append(
            "Every unit of the experiment has an outcome, so no signal is needed. If some values "
            "stand for 'not measured', say so with 'Use the outcome only where'."
        )
    cube = variables.get(desk.script.name("cube"))
    return replace(understood, places=places.frame_with_places(desk, frame), imagery=cube)


def _suits(table: Table) -> float:
    has_treatment = bool(table.binary(match_names(TREATMENT, table.names)))
    has_labels = bool(table.incomplete(match_names(OUTCOME, table.names)))
    has_signal = bool(match_names(signals.FEATURES, table.numbers))
    return 2 * places.has_places(table) + has_treatment * (0.5 + has_labels + has_signal)


REMOTE = Method(
    "Remote outcome",
    "What did a randomised treatment do to an outcome that you mostly see only in images? "
    "Each row is a unit, and some rows have the outcome.",
    _ask,
    _understand,
    _suits,
    Example(
        "paying farmers not to burn stubble, with satellite images",
        "sk.datasets.farmland(600, 300, villages=100, surveyed=0.2, quality=1, size=32)",
        {"signal": "example", "surveyed": "random", "embedder": "quick"},
    ),
)
