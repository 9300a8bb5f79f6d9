"""Charts of an effect on a remotely sensed outcome."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, estimates, intervals
from surrokit.core.runtime.errors import DataError
from surrokit.remote.result.effect import RemoteEffect, Stability, roles_of

_MOST_POINTS = 4000
_PREDICTED = {
    "outcome": "Predicted outcome",
    "treatment": "Predicted chance of treatment",
    "experimental": "Predicted chance of being in the experiment",
}


def effect(result: RemoteEffect, options: Options) -> Any:
    return _beside_others(result, result.effects, result.title, options)


def strata(result: RemoteEffect, options: Options) -> Any:
    kind = result.terms[0].split("[")[0]
    terms = [t for t in result.terms if t.startswith(f"{kind}[") and t not in result.effects]
    if not terms:
        raise DataError("This fit has no strata. Pass strata= to get effects by stratum.")
    return _beside_others(result, terms, "Effects by stratum", options)


def _beside_others(
    result: RemoteEffect, terms: Sequence[str], heading: str, options: Options
) -> Any:
    methods = {
        "surrokit": (result, style.OURS),
        "Common practice": (result.common_practice, style.USUAL),
    }
    if result.benchmark is not None:
        methods["Measured outcomes"] = (result.benchmark, style.BENCHMARK)
    if roles_of(result).surveyed and result.prediction_powered is not None:
        methods["Prediction-powered"] = (result.prediction_powered, style.PURPLE)
    reading = (
        f"{options.reading} Common practice treats predictions as outcomes, which usually shrinks "
        "the effect."
    )
    return intervals(methods, terms, heading, reading, "Effect on the outcome", options)


def relevance(result: RemoteEffect, options: Options) -> Any:
    return estimates(result.relevance, options)


def specification(result: RemoteEffect, options: Options) -> Any:
    return estimates(result.specification_test(), options)


def survey(result: RemoteEffect, options: Options) -> Any:
    return estimates(result.survey_test(), options)


def degrees(result: RemoteEffect, options: Options) -> Any:
    return estimates(result.by_degree(), options)


def stability(result: RemoteEffect | Stability, options: Options) -> Any:
    check = result if isinstance(result, Stability) else result.stability()
    curves, panels = check.densities, []
    columns = min(curves["outcome"].nunique(), 2 if options.width < 600 else 3)
    headings = {"sample": "By sample", "arm": "By arm"}
    x = alt.X(
        "component:Q", title="Signal (first principal component)", scale=alt.Scale(nice=False)
    )
    y = alt.Y("density:Q", title="Density", stack=None, axis=alt.Axis(tickCount=3))
    base = alt.Chart(width=(options.width + 40) // max(columns, 2), height=105).encode(x=x, y=y)
    for comparison, rows in curves.groupby("comparison", sort=False):
        colour = style.colours("group", {g: style.GROUPS[g] for g in rows["group"].unique()})
        areas = base.mark_area(line=True, fillOpacity=0.18).encode(color=colour)
        facets = areas.facet(
            alt.Facet("outcome:N", title=None, sort=None), data=style.rows(rows), columns=columns
        )
        title = alt.TitleParams(headings[str(comparison)], fontSize=12)
        panels.append(facets.properties(title=title))
    reading = f"In each panel the two curves should coincide. {check.conclusion}"
    heading = style.title("Stability: the signal, given the outcome", reading, options.width + 100)
    return alt.vconcat(*panels, title=heading).resolve_scale(color="independent")


def unit_points(result: RemoteEffect) -> pd.DataFrame:
    """The units in use under fixed column names, indexed by their row's position in the data.

    Of several classes it keeps the first, and of two periods the later.
    """
    units = result.units.reset_index(drop=True)
    arm, names = units.get("treatment"), ("untreated", "treated")
    if arm is None:
        arm, names = units["instrument"], ("unencouraged", "encouraged")
    group = np.where(
        units["sample"] == "labelled", "outside the experiment", np.where(arm == 1, *names[::-1])
    )
    points = pd.DataFrame({"group": group})
    sources = {"measured": "outcome", "h": "representation"} | {
        n: f"predicted_{n}" for n in _PREDICTED
    }
    for name, prefix in (sources | {"longitude": "longitude", "latitude": "latitude"}).items():
        columns = [c for c in units if c.split("[")[0] in (prefix, f"{prefix}_after")]
        if columns:
            points[name] = units[columns[0]]
    return points[units["sample"] != "left out"]


def group_colours(points: pd.DataFrame, legend: bool = True) -> alt.Color:
    present = set(points["group"].unique())
    return style.colours("group", {g: c for g, c in style.GROUPS.items() if g in present}, legend)


def representation(result: RemoteEffect, options: Options) -> Any:
    points, caption = style.drawn_sample(unit_points(result), _MOST_POINTS)
    reading = (
        "Each dot is a unit. The estimate compares the arms' means of H, then undoes its blur."
    )
    heading = style.title("The representation", reading + caption, options.width + 60)
    data = style.rows(points[["outcome", "h", "group"]].round(4))
    chart = alt.Chart(data, width=options.width, height=240, title=heading)
    return chart.mark_circle(size=16, opacity=0.5).encode(
        x=alt.X("outcome:Q", title=_PREDICTED["outcome"], scale=alt.Scale(zero=False)),
        y=alt.Y("h:Q", title="Representation H", scale=alt.Scale(zero=False)),
        color=group_colours(points),
    )


def prediction_names(points: pd.DataFrame) -> dict[str, str]:
    return {name: label for name, label in _PREDICTED.items() if name in points}


def bin_edges(values: pd.Series) -> np.ndarray:
    low, high = (0, 1) if values.between(0, 1).all() else (values.min(), values.max())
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
    x = alt.X("low:Q", title=label, scale=scale, axis=alt.Axis(tickCount=5))
    y = alt.Y("top:Q", title="Units", axis=alt.Axis(tickCount=4))
    return alt.Chart(data).mark_rect().encode(x=x, x2="high:Q", y=y, y2="bottom:Q", color=colour)


def predictions(result: RemoteEffect, options: Options) -> Any:
    points = unit_points(result)
    panels = []
    for name, label in prediction_names(points).items():
        edges = bin_edges(points[name])
        chart = bars(
            style.rows(histogram(points, name, edges)), label, edges, group_colours(points)
        )
        panels.append(chart.properties(width=max(options.width // 3, 200), height=130))
    reading = "A narrow heap means that the signal says little, as is usual for the treatment."
    return alt.hconcat(*panels, title=style.title("What the signal predicts", reading, 700))
