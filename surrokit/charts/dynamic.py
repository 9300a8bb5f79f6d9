"""Charts of dynamic effects and of long-term effects."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, interval_sketch, is_unbounded
from surrokit.charts.style import Frames, Texts
from surrokit.core.inference.display import format_column
from surrokit.core.inference.estimate import Estimate
from surrokit.core.inputs.times import period_name
from surrokit.core.runtime.errors import DataError
from surrokit.dynamic.result import (
    DynamicEffects,
    StaticKind,
    static_kinds,
    treatment_choices as treatment_choices,
)
from surrokit.dynamic.series import SeriesEffects
from surrokit.surrogate.effect import LongTermEffect

_STATIC_COLOURS = (style.ORANGE, style.USUAL, style.PURPLE, style.SKY)
_GROUP_COLOURS = (style.SKY, style.GREEN, style.PURPLE, style.ORANGE, style.GREY, style.BLUE)
_MOST_PANELS = 6


def curve_rows(table: pd.DataFrame, x: str, line: str | pd.Series | np.ndarray) -> pd.DataFrame:
    """A point for each row of `tidy()`, on the line named by `line`, in its treatment's panel."""
    columns = {"x": table[x].map(period_name), "panel": table["treatment"], "line": line}
    return table[["estimate", "conf_low", "conf_high"]].assign(**columns)


@dataclass(frozen=True)
class _Curves:
    """All that the layout of curves depends on."""

    palette: Mapping[str, str]
    texts: Texts
    options: Options
    periods: list[str]
    panels: int
    extras: list[str]  # the columns that add a layer


def curves(
    points: pd.DataFrame,
    palette: Mapping[str, str],
    texts: Texts,
    options: Options,
    periods: Sequence[str] = (),
) -> style.Sketch:
    """Lines with bands over periods. `texts` is the title, the reading and the two axes' titles.
    The points may have a column `chosen`, to be marked, and need not fill the `periods`."""
    heading, reading, across, up = texts
    panels = points["panel"].unique()
    if len(panels) > _MOST_PANELS:
        reading += f" The first {_MOST_PANELS} of {len(panels)} treatments are shown."
    points = points[points["panel"].isin(panels[:_MOST_PANELS])]
    truth = points.index.map(dict(options.truth or {})).where(points["line"] == next(iter(palette)))
    if (unbounded := is_unbounded(points)).any():
        reading += " At a dotted line the interval is unbounded."
        points = points.assign(unbounded=unbounded.to_numpy())
    if truth.notna().any():
        reading += " Ticks mark the truth."
        points = points.assign(truth=truth)
    layout = _Curves(
        palette,
        (heading, reading, across, up),
        options,
        list(periods or points["x"].unique()),
        min(len(panels), _MOST_PANELS),
        [name for name in ("unbounded", "truth", "chosen") if name in points],
    )
    return style.Sketch(_curves, (layout,), {"curves": points})


def _curves(data: Frames, layout: _Curves) -> Any:
    (heading, reading, across, up), options, periods = layout.texts, layout.options, layout.periods
    wide = max(map(len, periods)) * len(periods) > 45
    axis = alt.Axis(labelAngle=-35 if wide else 0, labelOverlap=True)
    x = alt.X("x:O", title=across, axis=axis, scale=alt.Scale(domain=periods, padding=0.3))
    colour = style.colours("line", layout.palette, legend=len(layout.palette) > 1)
    base, clip = alt.Chart().encode(x=x, color=colour), options.limits is not None
    scale = style.fixed_scale(options.limits)
    y = alt.Y("estimate:Q", title=up, axis=alt.Axis(tickCount=5), scale=scale)
    ends: dict[str, Any] = {"y": "conf_low:Q", "y2": "conf_high:Q"}
    tips = [alt.Tooltip("line:N", title="Line"), *style.interval_tips()]
    layers = [
        alt.Chart().mark_rule(color=style.GREY).encode(y=alt.datum(0)),
        base.mark_area(opacity=0.2, clip=clip).encode(**ends),
        # A band needs two bounded neighbours, so each point gets a bar as well.
        base.mark_rule(strokeWidth=3, opacity=0.35, clip=clip).encode(**ends),
        base.mark_line(strokeWidth=2, clip=clip).encode(y=y),
        base.mark_circle(size=45, opacity=1, clip=clip).encode(y=y, tooltip=tips),
    ]
    if "unbounded" in layout.extras:
        layers.append(base.transform_filter("datum.unbounded").mark_rule(strokeDash=[2, 4]))
    if "truth" in layout.extras:
        ticks = alt.Chart().mark_tick(thickness=2, size=22, opacity=1)
        layers.append(ticks.encode(x=x, y="truth:Q"))
    if "chosen" in layout.extras:
        rings = base.transform_filter("datum.chosen").mark_point(size=220, opacity=1)
        layers.append(rings.encode(y=y))
    width = options.width // min(layout.panels, 2)
    chart = alt.layer(*layers, width=width, height=options.height or 190)
    title = style.title(heading, reading, options.width + 50)
    return _by_panel(chart, data["curves"], layout.panels).properties(title=title)


def _by_panel(chart: alt.LayerChart | alt.FacetChart, rows: style.Data, panels: int) -> Any:
    """The chart of these rows: a panel for each treatment, if there are several."""
    if panels > 1:
        return chart.facet(alt.Facet("panel:N", title=None, sort=None), data=rows, columns=2)
    chart.data = rows
    return chart


def _effect_on(result: DynamicEffects) -> str:
    return f"Effect on {result.outcome}"


def _bands(options: Options) -> str:
    return f"Bands are {100 * options.level:g}% intervals."


def _beside_static(
    result: DynamicEffects, kinds: Sequence[StaticKind], reading: str, options: Options
) -> Any:
    lines = [curve_rows(result.tidy(options.level), "period", "dynamic")]
    palette = {"dynamic": style.OURS}
    colours = dict(zip(static_kinds(result), _STATIC_COLOURS, strict=False))
    for kind in [kind for kind in kinds if kind in colours]:
        with suppress(DataError):  # too few units for every treatment at once
            label = f"static, {kind}"
            lines.append(curve_rows(result.static(kind).tidy(options.level), "period", label))
            palette[label] = colours[kind]
    reading = f"{_bands(options)} {reading}" if len(palette) > 1 else _bands(options)
    texts = result.title, reading, "Period of the treatment", _effect_on(result)
    return curves(pd.concat(lines), palette, texts, options)


def effects(result: DynamicEffects, options: Options) -> Any:
    reading = "A static regression credits a treatment with any later ones that it leads to."
    return _beside_static(result, ["controls at the time"], reading, options)


def static(result: DynamicEffects, options: Options) -> Any:
    reading = "Where treatments follow from earlier ones, no choice of controls is safe."
    return _beside_static(result, static_kinds(result), reading, options)


def _one_curve(result: Estimate, x: str, across: str, options: Options) -> Any:
    points = curve_rows(result.tidy(options.level), x, "dynamic")
    texts = result.title, _bands(options), across, "Effect"
    return curves(points, {"dynamic": style.OURS}, texts, options)


def cumulative(result: DynamicEffects, options: Options) -> Any:
    return _one_curve(result.cumulative(), "period", "First period of treatment", options)


def series(result: SeriesEffects, options: Options) -> Any:
    return _one_curve(result, "lag", "Periods since the treatment", options)


def subgroups(result: DynamicEffects, options: Options, variable: str | None = None) -> Any:
    groups = result.by_subgroup(variable)
    rows = groups.tidy(options.level)
    palette = dict(zip(rows["group"].unique(), _GROUP_COLOURS, strict=False))
    points = curve_rows(rows[rows["group"].isin(list(palette))], "period", rows["group"])
    more = f" The first {len(palette)} groups are shown." * (rows["group"].nunique() > len(palette))
    texts = groups.title, _bands(options) + more, "Period of the treatment", _effect_on(result)
    return curves(points, palette, texts, options)


def table_cells(result: DynamicEffects) -> pd.DataFrame:
    cells = result.by_outcome().tidy()
    place = {period: t for t, period in enumerate(result.periods)}
    return pd.DataFrame(
        {
            "panel": cells["treatment"],
            "t": cells["period"].map(place),
            "row": cells["period"].map(period_name),
            "column": cells["outcome_period"].map(period_name),
            "value": cells["estimate"],
            "share": cells["estimate"] / cells["estimate"].abs().max(),
            "label": format_column(cells["estimate"], 10 * cells["std_error"]),
        }
    )


def heat_map(cells: pd.DataFrame, width: int) -> style.Sketch:
    """Sketch the table of effects. With the column `chosen`, cells can be clicked and outlined."""
    shape = cells["row"].nunique(), cells["panel"].nunique(), cells["row"].str.len().max()
    settings = shape, float(cells["value"].abs().max()), width, "chosen" in cells
    return style.Sketch(_heat_map, settings, {"cells": cells})


def _heat_map(
    data: Frames, shape: tuple[int, int, int], reach: float, width: int, clicked: bool
) -> Any:
    count, panels, letters = shape
    side = min(width // min(panels, 2), 70 * count)
    angle = -35 if letters > 4 else 0
    axis = alt.Axis(labelAngle=angle, labelOverlap=True)
    x = alt.X("column:O", sort=None, title="Period of the outcome", axis=axis)
    y = alt.Y("row:O", sort=None, title="Period of the treatment", axis={"labelOverlap": True})
    base = alt.Chart().encode(x, y)
    scale = alt.Scale(domain=[-reach, reach], scheme="purpleorange")
    length = min(side, 150)
    legend = alt.Legend(title="Effect", format=".2~g", orient="right", gradientLength=length)
    tiles = base.mark_rect(stroke="white").encode(
        color=alt.Color("value:Q", scale=scale, legend=legend),
        tooltip=["row:O", "column:O", "label:N"],
    )
    choose = alt.selection_point("cell", fields=["panel", "t"], toggle=False)
    layers = [tiles.add_params(choose), style.outline(base)] if clicked else [tiles]
    if side >= 32 * count:
        layers.append(base.mark_text(color=style.ink("share")).encode(text="label:N"))
    height = min(side, 56 * count, 250 if clicked else side)
    chart = _by_panel(alt.layer(*layers, width=side, height=height), data["cells"], panels)
    reading = "Along a row, one period's treatment plays out."
    reading += " The framed row is drawn as curves; click another." if clicked else ""
    return chart.properties(title=style.title("Effects on each later outcome", reading, width + 80))


def table(result: DynamicEffects, options: Options) -> Any:
    return heat_map(table_cells(result), options.width)


def long_term(result: LongTermEffect, options: Options) -> Any:
    methods: dict[str, tuple[Estimate, str]] = {"surrogate index": (result, style.OURS)}
    reading = options.reading
    if result.unadjusted is not None:
        methods = {"adjusted": (result, style.OURS), "unadjusted": (result.unadjusted, style.USUAL)}
        reading += " Unadjusted, the index also counts any treatments that followed in the history."
    texts = result.title, reading, "Long-term effect"
    return interval_sketch(methods, result.terms, *texts, options)


def horizon(result: LongTermEffect, options: Options, chosen: int | None = None) -> Any:
    rows = result.by_horizon().tidy(options.level)
    palette = {"surrogate index": style.OURS}
    if result.unadjusted is not None:
        palette = {"adjusted": style.OURS, "unadjusted": style.USUAL}
    points = curve_rows(rows, "horizon", np.where(rows["adjusted"], "adjusted", list(palette)[-1]))
    if chosen is not None:
        points["chosen"] = rows["horizon"] == chosen
    last = rows["horizon"] == rows["horizon"].max()
    points.index = rows["treatment"].where(last, "")  # the truth is known for the full horizon
    texts = "The effect by horizon", _bands(options), "Periods summed", "Cumulative effect"
    return curves(points, palette, texts, options)


def variance(result: LongTermEffect, options: Options) -> Any:
    return variance_bars(result.variance_parts, options)


def variance_bars(parts: pd.DataFrame, options: Options) -> style.Sketch:
    shares = parts.reset_index(names="term").melt("term", var_name="source", value_name="share")
    return style.Sketch(_variance_bars, (len(parts), options.width), {"shares": shares})


def _variance_bars(data: Frames, terms: int, width: int) -> Any:
    reading = "More data on the larger part narrows the interval most."
    heading = style.title("Where the variance comes from", reading, width + 50)
    axis, scale = alt.Axis(format="%", tickCount=5), alt.Scale(domain=[0, 1])
    chart = alt.Chart(data["shares"], width=width, height=28 * terms, title=heading)
    return chart.mark_bar().encode(
        x=alt.X("share:Q", title="Share of the variance", axis=axis, scale=scale),
        y=alt.Y("term:N", title=None, sort=None),
        color=style.colours("source", {"experiment": style.SKY, "history": style.ORANGE}),
        tooltip=["source:N", alt.Tooltip("share:Q", format=".0%")],
    )
