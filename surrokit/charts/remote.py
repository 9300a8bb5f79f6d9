"""Charts of an effect on a remotely sensed outcome."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, intervals
from surrokit.core.runtime.errors import DataError
from surrokit.remote.diagnostics import Stability
from surrokit.remote.result import (
    RemoteEffect,
    ground_of as ground_of,
    has_units as has_units,
    measured_outcomes as measured_outcomes,
    roles_of,
)

_PREDICTED = "outcome", "treatment", "experimental"
_SOURCES = {"measured": "outcome", "h": "representation", "influence": "influence"} | {
    name: f"predicted_{name}" for name in _PREDICTED
}


def effect(result: RemoteEffect, options: Options) -> Any:
    return _beside_others(result, result.effects, result.title, options)


def strata(result: RemoteEffect, options: Options) -> Any:
    kind = result.terms[0].split("[")[0]
    terms = [t for t in result.terms if t.startswith(f"{kind}[") and t not in result.effects]
    if not terms:
        raise DataError("This fit has no strata or subgroups. Pass strata= or by= to get them.")
    return _beside_others(
        result, terms, f"Effects by {'subgroup' if roles_of(result).by else 'stratum'}", options
    )


def _beside_others(
    result: RemoteEffect, terms: Sequence[str], heading: str, options: Options
) -> Any:
    alone = result.title.endswith("from the survey")
    pooled = roles_of(result).surveyed and not alone
    methods = {
        "surrokit" + (", survey" if alone else ", pooled" if pooled else ""): (result, style.OURS),
        "Common practice": (result.common_practice, style.USUAL),
    }
    if result.benchmark is not None:
        methods["Measured outcomes"] = (result.benchmark, style.BENCHMARK)
    if pooled and result.prediction_powered is not None:
        methods["Prediction-powered"] = (result.prediction_powered, style.PURPLE)
    usual = "Common practice treats predictions as outcomes, which usually shrinks the effect."
    reading = f"{options.reading} {usual}"
    outcomes = roles_of(result).outcomes
    outcome = outcomes[0][0] if len(outcomes) == len(outcomes[0]) == 1 else "the outcome"
    return intervals(methods, terms, heading, reading, f"Effect on {outcome}", options)


def stability(result: RemoteEffect | Stability, options: Options) -> Any:
    check = result if isinstance(result, Stability) else result.stability()
    curves, panels = check.densities, []
    columns = min(curves["outcome"].nunique(), 2 if options.width < 600 else 3)
    headings = {"sample": "By sample", "arm": "By arm"}
    x = alt.X("component:Q", title="Signal (first principal component)", scale={"nice": False})
    y = alt.Y("density:Q", title="Density", stack=None, axis=alt.Axis(tickCount=3))
    base = alt.Chart(width=(options.width + 40) // max(columns, 2), height=105).encode(x=x, y=y)
    for comparison, rows in curves.groupby("comparison", sort=False):
        colour = style.colours("group", {g: style.GROUPS[g] for g in rows["group"].unique()})
        areas = base.mark_area(line=True, fillOpacity=0.18).encode(color=colour)
        by_outcome = alt.Facet("outcome:N", title=None, sort=None)
        facets = areas.facet(by_outcome, data=style.rows(rows), columns=columns)
        title = alt.TitleParams(headings[str(comparison)], fontSize=12)
        panels.append(facets.properties(title=title))
    reading = f"In each panel the two curves should coincide. {check.conclusion}"
    heading = style.title("Stability: the signal, given the outcome", reading, options.width + 100)
    return alt.vconcat(*panels, title=heading).resolve_scale(color="independent")


def unit_points(result: RemoteEffect) -> pd.DataFrame:
    """The units in use under fixed column names, indexed by their row's position in the data.

    Of several classes it keeps the first, and of two periods the later.
    """
    return points_of(result.units)


def points_of(units: pd.DataFrame) -> pd.DataFrame:
    units = units.reset_index(drop=True)
    arm, names = units.get("treatment"), ("untreated", "treated")
    if arm is None:
        arm, names = units["instrument"], ("unencouraged", "encouraged")
    in_arm = np.where(arm > 0, *names[::-1])
    group = np.where(units["sample"] == "labelled", "outside the experiment", in_arm)
    columns = {name: units[column] for name, column in unit_columns(units).items()}
    return pd.DataFrame({"group": group, **columns})[units["sample"] != "left out"]


def unit_columns(units: pd.DataFrame) -> dict[str, str]:
    """For each column of the points, the one of `units` that it is."""
    found = {
        name: [c for c in units if c.split("[")[0] in (prefix, f"{prefix}_after")]
        for name, prefix in _SOURCES.items()
    }
    return {name: columns[0] for name, columns in found.items() if columns}


def unit_words(result: RemoteEffect, units: pd.DataFrame) -> dict[str, str]:
    """What each column of the points holds, with the user's own names."""
    roles, columns = roles_of(result), unit_columns(units)
    outcome = columns["outcome"].partition("[")[2][:-1] or roles.outcomes[-1][0]

    def describe(role: str, name: str) -> str:
        return role if name == role else f"{role} ({name})"

    words = {
        "group": f"Arm ({roles.arm[0]})",
        "outcome": f"Predicted {describe('outcome', outcome)}",
        "measured": f"Measured {describe('outcome', outcome)}",
        "influence": "Influence on the effect",
        "treatment": f"Predicted chance of {describe(roles.arm[1], roles.arm[0])}",
        "experimental": "Predicted chance of being in the experiment",
        "h": "Representation H",
    }
    return {name: text for name, text in words.items() if name in {"group", *columns}}


def group_colours(points: pd.DataFrame, legend: bool = True) -> alt.Color:
    present = set(points["group"].unique())
    return style.colours("group", {g: c for g, c in style.GROUPS.items() if g in present}, legend)


def representation(result: RemoteEffect, options: Options) -> Any:
    """The two comparisons whose ratio is the estimate."""
    points, measured = unit_points(result), measured_outcomes(result)
    if measured.dtype.kind == "f":
        name, middle = measured.name, measured.median()
        halves = [f"{name} ≤ {middle:.3g}", f"{name} > {middle:.3g}"]
        measured = pd.cut(measured, [-np.inf, middle, np.inf], labels=halves)
    arms = points["group"][points["group"] != "outside the experiment"]
    panels = []
    for heading, groups in (("In the experiment", arms), ("Among the labelled", measured)):
        spread = points["h"].groupby(groups, observed=True).describe(percentiles=[0.1, 0.9])
        table = spread[["10%", "mean", "90%"]].set_axis(["low", "mean", "high"], axis=1)
        table = table.assign(group=table.index.astype(str))
        x = alt.X("mean:Q", title="Representation H", scale=alt.Scale(zero=False))
        y = alt.Y("group:N", title=None, sort=None, axis=alt.Axis(ticks=False, domain=False))
        base = alt.Chart(style.rows(table)).encode(y=y)
        lines = base.mark_rule(strokeWidth=2, color=style.GREY).encode(x="low:Q", x2="high:Q")
        dots = base.mark_circle(size=90, opacity=1, color=style.OURS)
        dots = dots.encode(x=x, tooltip=["group:N", alt.Tooltip("mean:Q", format=".3~g")])
        title = alt.TitleParams(heading, fontSize=12)
        height = 26 * len(table)
        panels.append(alt.layer(lines, dots, width=options.width, height=height, title=title))
    reading = (
        "Dots are means, and lines hold the middle 80% of units. The estimate measures the gap "
        "between the arms against the gap between the outcomes."
    )
    title = style.title("The representation", reading, options.width + 100)
    return alt.vconcat(*panels, title=title).resolve_scale(x="shared")


def bin_edges(values: pd.Series) -> np.ndarray:
    is_chance = values.name in _PREDICTED and values.between(0, 1).all()
    low, high = (0, 1) if is_chance else (values.min(), values.max())
    return np.histogram_bin_edges(values, 25, (low, high))


def histogram(points: pd.DataFrame, column: str, edges: np.ndarray) -> pd.DataFrame:
    """Stacked counts by group."""
    parts, below = [], np.zeros(len(edges) - 1)
    members, values = points.groupby("group").indices, points[column].to_numpy()
    for group in (group for group in style.GROUPS if group in members):
        counts = np.histogram(values[members[group]], edges)[0]
        bars = np.column_stack([edges[:-1], edges[1:], below, below + counts])[counts > 0]
        parts += [[*bar, group] for bar in bars.tolist()]
        below = below + counts
    return pd.DataFrame(parts, columns=["low", "high", "bottom", "top", "group"])


def bars(data: style.Data, label: str, edges: np.ndarray, colour: alt.Color) -> Any:
    scale = alt.Scale(domain=[float(edges[0]), float(edges[-1])], nice=False)
    title = style.title(label, width=240).text
    x = alt.X("low:Q", title=title, scale=scale, axis=alt.Axis(tickCount=4, format="~g"))
    y = alt.Y("top:Q", title="Units", axis=alt.Axis(tickCount=3, format=",d", tickMinStep=1))
    return alt.Chart(data).mark_rect().encode(x=x, x2="high:Q", y=y, y2="bottom:Q", color=colour)


def predictions(result: RemoteEffect, options: Options) -> Any:
    units, panels = result.units, []
    points, words = points_of(units), unit_words(result, units)
    for name in (name for name in _PREDICTED if name in points):
        edges, label = bin_edges(points[name]), words[name]
        counts = style.rows(histogram(points, name, edges))
        chart = bars(counts, label, edges, group_colours(points))
        panels.append(chart.properties(width=max(options.width // 3, 200), height=130))
    reading = "A narrow heap means that the signal says little, as is usual for the treatment."
    return alt.hconcat(*panels, title=style.title("What the signal predicts", reading, 700))
