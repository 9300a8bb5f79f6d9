"""The shapes in which past A/B tests come, and how each becomes an `sk.Experiments`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.form import Form, MistakeError
from surrokit_widgets.workbench.methods.record import ARM, COLUMNS, EXPERIMENT, MORE, TIME, Desk
from surrokit_widgets.workbench.script import Code, call, write_value
from surrokit_widgets.workbench.sources import read
from surrokit_widgets.workbench.table import Table, first, match_names, words

# Asks which metrics to use, given the options, the likely ones, and their table if they have one.
Pick = Callable[[Form, Mapping[Any, str], list[Any], str], list[Any]]

_COUNT, _MEAN, _VARIANCE = "count n units users size", "mean avg average", "variance var"
_SIDES = {"treated": {"t", "treated", "treatment", "test"}, "control": {"c", "control", "ctrl"}}
_PARTS = {"count": _COUNT, "mean": _MEAN, "variance": _VARIANCE}
_EFFECT, _ERROR = "effect lift estimate delta difference diff yi", "se sei stderr error"
_MOST_TESTS = 5000  # that are listed, to pick the A/A tests from


@dataclass(frozen=True)
class Made:
    """The call that makes the experiments. `lacks_noise` if it gives no covariances."""

    function: str
    table: Code
    keywords: dict[str, Any]
    metrics: list[Any]
    lacks_noise: bool = False


def guess_layout(table: Table) -> str:
    if match_names(_EFFECT, table.numbers) and match_names(f"{_ERROR} ci lower low", table.numbers):
        return "results"
    if match_names(_VARIANCE, table.numbers):
        return (
            "pairs" if match_names("metric", table.grouping_columns(table.names[:20])) else "arms"
        )
    return "units"


def ask_experiments(desk: Desk, pick: Pick, needs_noise: bool) -> tuple[Code, Made]:
    """The variable that holds them, and how they were made."""
    form, table = desk.form, desk.table
    form.at(COLUMNS)
    titles = {key: title for key, (title, _) in _LAYOUTS.items()}
    details = {"guess": guess_layout(table), "required": True, "keyword": ""}
    layout = form.ask("one", "layout", "Each row holds", "", titles, **details) or "units"
    guess = first(match_names(EXPERIMENT, table.names))
    form.column(table, "experiment", "Test", "Its name or number.", guess=guess, required=True)
    guess = first(match_names(ARM, form.free_columns(table.names)))
    form.column(table, "arm", "Arm", "", guess=guess, required=layout != "results")
    made = _LAYOUTS[layout][1](desk, pick)
    form.at(COLUMNS)
    if made.lacks_noise:
        form.number(
            "noise_correlation",
            "Correlation of the metrics",
            "Their correlation across the units of one arm, from -1 to 1. The table does not give "
            "it, and zero is rarely right.",
            required=needs_noise,
            blank="unknown",
        )
    if layout != "units":
        hint = "These are arms with a missing or an impossible value."
        form.flag("drop_incomplete", "Leave out incomplete arms", hint)
    form.at(COLUMNS, MORE)
    hint = "Even if they look like the winners alone, or their errors look off scale."
    form.flag("verified", "Take the results as they stand", hint)
    keywords = made.keywords | form.values("noise_correlation", "drop_incomplete", "verified")
    value = call(f"sk.Experiments.{made.function}", made.table, **keywords)
    return desk.script.estimate("experiments", value, early=True), made


def ask_unit(form: Form, table: Table) -> None:
    options = {False: "Each row by itself"} | {
        name: name for name in form.free_columns(table.names)
    }
    hint = "Such as the user or the store. Its rows are averaged."
    form.ask("one", "unit", "What was randomised", hint, options, blank="found from the table")


def _ask_control(desk: Desk) -> None:
    arm = desk.form["arm"]
    guess = first(match_names("control baseline holdout 0 a false", desk.table.levels(arm)))
    details = {"guess": guess, "keyword": "control", "cue": "control's label"}
    desk.form.level(desk.table, arm, "control", "The control arm is", "", **details)


def _keep_latest(desk: Desk, *roles: str) -> Table:
    """Platforms export running totals, with a row for each day."""
    form, table = desk.form, desk.table
    keys = list(dict.fromkeys(form[role] for role in roles if form[role] is not None))
    if not keys or not all(form[role] or not form.fields[role].required for role in roles):
        return table
    if table.identifies(*keys):
        return table
    hint = "Arms have several rows. If these are running totals, the last one is kept."
    guess = first(match_names(TIME, form.free_columns(table.names)))
    time = form.column(table, "latest", "Time", hint, guess=guess, required=True, keyword="")
    if time is None:
        return table
    if not table.identifies(*dict.fromkeys([*keys, time])) or table.frame[time].hasnans:
        raise MistakeError("latest", f"Column {time!r} does not put each arm's rows in order.")
    if table.frame.dtypes[time].kind not in "iufM":
        raise MistakeError("latest", f"Column {time!r} must hold numbers or dates.")
    last = call(f"{table.variable}.sort_values({literal(time)}).drop_duplicates", keys, keep="last")
    return desk.sources.table(desk.script, desk.script.assign("data", last, "latest"))


def _units(desk: Desk, pick: Pick) -> Made:
    form, table = desk.form, desk.table
    _ask_control(desk)
    numbers = form.free_columns(table.numbers)
    likely = [name for name in numbers if not match_names(f"id unit user {TIME}", [name])]
    metrics = pick(form, {name: name for name in numbers}, likely, table.variable)
    ask_unit(form, table)
    keywords = form.values("experiment", "arm", "control", "unit") | {"metrics": metrics}
    return Made("from_units", table.variable, keywords, metrics)


def _arms(desk: Desk, pick: Pick) -> Made:
    form, table = desk.form, desk.table
    _ask_control(desk)
    _keep_latest(desk, "experiment", "arm")
    guess = first(match_names(_COUNT, form.free_columns(table.numbers)))
    form.column(table, "count", "Units in the arm", "", guess=guess, required=True)
    numbers = form.free_columns(table.numbers)
    likely = [name for name in numbers if match_names(_MEAN, [name])]
    picked = pick(form, {name: name for name in numbers}, likely, table.variable)
    short = [_metric_name(column) for column in picked]
    means = dict(zip(short if len({*short}) == len(short) else picked, picked, strict=True))

    def about(cues: str, *metrics: str) -> str | None:
        """The column whose name has one of the cues, and otherwise just these metrics' words."""
        own = sorted(
            word for one in metrics for word in words(means[one]) if word not in _MEAN.split()
        )
        return first(
            name
            for name in match_names(cues, numbers)
            if sorted(word for word in words(name) if word not in cues.split()) == own
        )

    variances, covariances = {}, {}
    for metric, column in means.items():
        details = {"guess": about(_VARIANCE, metric), "required": True, "keyword": "variances"}
        label, hint = f"Variance of {metric}", "The variance across units, not that of the mean."
        variances[metric] = form.column(table, f"variance {column}", label, hint, **details)
    form.at(COLUMNS, "Covariances of the metrics, across units")
    for a, b in combinations(means, 2):
        details = {"guess": about("covariance cov", a, b), "keyword": "covariances"}
        if column := form.column(table, f"covariance {a!r} {b!r}", f"{a} with {b}", "", **details):
            covariances[a, b] = column
    keywords = form.values("experiment", "arm", "control", "count")
    keywords |= {"means": means, "variances": variances, "covariances": covariances}
    lacks_noise = len(covariances) < len(means) * (len(means) - 1) / 2
    return Made("from_arms", table.variable, keywords, list(means), lacks_noise)


def _metric_name(column: str) -> str:
    """ "spend" for "mean_spend", and "metric 1" for "mean_1"."""
    cues = _MEAN.replace(" ", "|")
    name = re.sub(rf"(?i)^({cues})[\W_]+|[\W_]+({cues})$", "", column) or column
    return f"metric {name}" if name.isdecimal() else name


def _ask_metric(desk: Desk, pick: Pick) -> tuple[Table, list[Any], list[str]]:
    """For tables with a row for each metric: the values that were picked, and the names that
    the script gives them."""
    form, table = desk.form, desk.table
    guess = first(
        table.grouping_columns(match_names("metric outcome kpi", form.free_columns(table.names)))
    )
    metric = form.column(table, "metric", "Metric's name", "", guess=guess, required=True)
    latest = _keep_latest(desk, "experiment", "arm", "metric")
    levels = table.levels(metric)
    names = {level: level if isinstance(level, str) else f"metric {level}" for level in levels}
    picked = pick(form, names, levels, "")
    if any(level != name for level, name in names.items()):
        renamed = f"{table.column(metric)}.map({write_value(names)})"
        desk.script.set_column(table.variable, metric, renamed, "metric")
    return latest, picked, [names[level] for level in picked]


def _pairs(desk: Desk, pick: Pick) -> Made:
    form = desk.form
    table, picked, names = _ask_metric(desk, pick)
    for side, marks in _SIDES.items():
        for part, cues in _PARTS.items():
            guess = first(
                name for name in match_names(cues, table.numbers) if marks & {*words(name)}
            )
            label = f"{side.title()} arm's {part}"
            form.column(table, f"{side} {part}", label, "", guess=guess, required=True, keyword="")
    keys = [form[role] for role in ("experiment", "arm", "metric")]
    treated, control = ([form[f"{side} {part}"] for part in _PARTS] for side in _SIDES)
    if picked and None not in (*keys, *treated, *control):
        rows = table.frame[table.frame[keys[2]].isin(picked)]
        if rows.groupby(keys[::2])[control].nunique().gt(1).any(axis=None):
            message = "The control differs between the arms of a test, which must share it."
            raise MistakeError("control mean", f"{message} If they do not, label them apart.")
        if rows.groupby(keys[:2])[[treated[0], control[0]]].nunique().gt(1).any(axis=None):
            message = (
                "An arm's count differs between these metrics, which must cover the same units."
            )
            raise MistakeError("treated count", message)

    arms = _to_arms(desk, keys, {"treated": treated, "control": control}, names)
    keywords: dict[str, Any] = {role: role for role in ("experiment", "arm", "control", "count")}
    keywords |= {
        f"{part}s": {name: f"{part} of {name}" for name in names} for part in ("mean", "variance")
    }
    return Made("from_arms", arms, keywords, names, len(names) > 1)


def _to_arms(desk: Desk, keys: list[str], sides: dict[str, list[str]], metrics: list[str]) -> Code:
    """From both arms on a metric's row to a row for each arm, with every metric."""
    script, table = desk.script, desk.table
    rows = script.assign(
        "rows", f"{table.variable}[{table.column(keys[2])}.isin({write_value(metrics)})]"
    )
    parts = script.assign("parts", literal(["experiment", "arm", "metric", *_PARTS]))
    treated, control = (
        script.assign(
            side, f"{rows}[{write_value(keys + columns)}].set_axis({parts}, axis=1)", "arm"
        )
        for side, columns in sides.items()
    )
    arms = script.name("arms")
    script.add(
        f"{control} = {control}.assign(arm='control').drop_duplicates(['experiment', 'metric'])\n"
        f"{arms} = pd.concat([{control}, {treated}.astype({{'arm': str}})])\n"
        f"{arms}['count'] = {arms}.groupby(['experiment', 'arm'])['count'].transform('max')\n"
        f"{arms} = {arms}.pivot(index=['experiment', 'arm', 'count'], columns='metric')\n"
        f"{arms} = {arms}.set_axis({arms}.columns.map(' of '.join), axis=1).reset_index()",
        "arm",
    )
    return arms


def _results(desk: Desk, pick: Pick) -> Made:
    form = desk.form
    table, _, metrics = _ask_metric(desk, pick)
    if form["arm"] and table.levels(form["arm"]):
        guess = first(match_names("control baseline holdout", table.levels(form["arm"])))
        details = {
            "guess": guess,
            "keyword": "control",
            "required": False,
            "blank": "it has no rows",
        }
        form.level(table, form["arm"], "control", "The control arm is", "", **details)

    def column(name: str, label: str, cues: str, hint: str = "", **details: Any) -> str | None:
        guess = first(match_names(cues, form.free_columns(table.numbers)))
        return form.column(table, name, label, hint, guess=guess, **details)

    error = column("std_error", "Standard error", _ERROR, blank="there is an interval")
    keywords: dict[str, Any] = {}
    if error is None:
        details = {"required": True, "keyword": "interval"}
        low = column("low", "Interval from", "lower low", **details)
        keywords["interval"] = [low, column("high", "Interval to", "upper high", **details)]
        form.number("level", "Its confidence level", "", default=0.95)
    column("effect", "Effect", _EFFECT, "A difference or a lift.", required=True)
    column(
        "count",
        "Units in the arm",
        _COUNT,
        "The sizes show how much noise the arms share through their control.",
    )
    if form["count"] and form["control"] is None:
        column("control_count", "Units in its control", "control")
    keywords |= form.values("effect", "std_error", "level", "count", "control_count")
    keywords = form.values("experiment", "arm", "control", "metric") | keywords
    noise = _ask_noise(desk, table) if len(metrics) > 1 else {}
    keywords |= {"metrics": metrics} | noise
    return Made("from_results", table.variable, keywords, metrics, len(metrics) > 1 and not noise)


def _ask_noise(desk: Desk, table: Table) -> dict[str, Any]:
    """Empty if the correlation is to be assumed."""
    form = desk.form
    tests = table.levels(form["experiment"], _MOST_TESTS)
    same = [test for test in tests if re.search(r"(?i)(?<![a-z\d])a[/_ -]?a(?![a-z\d])", str(test))]
    ways = {"assumed": "A number that I assume", "aa_tests": "A/A tests in this table"}
    ways["unit_rows"] = "A table of some units' metrics"
    details = {"guess": "aa_tests" if same else None, "default": "assumed", "keyword": ""}
    way = form.ask("one", "noise", "The metrics' correlation is from", "", ways, **details)
    if way == "aa_tests":
        hint = "The tests in which both arms got the same thing."
        return {way: form.ask("several", way, "A/A tests", hint, tests, guess=same, required=True)}
    if way == "unit_rows":
        hint, options = "A row for each unit, and a column for each metric.", desk.sources.tables()
        rows = form.ask("file", way, "Table of units", hint, options, required=True)
        return {way: rows and read(form, desk.script, desk.sources, way).variable}
    return {}


_LAYOUTS: dict[str, tuple[str, Callable[[Desk, Pick], Made]]] = {
    "units": ("One unit, such as a user", _units),
    "arms": ("One arm's count, means and variances", _arms),
    "results": ("One metric's effect, with its error", _results),
    "pairs": ("One metric of an arm and of its control", _pairs),
}
