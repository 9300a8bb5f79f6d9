"""Charts of dynamic effects and of long-term effects."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, intervals, is_unbounded
from surrokit.core.inference.estimate import Estimate, to_precision
from surrokit.core.inputs.dates import period_name
from surrokit.core.runtime.errors import DataError
from surrokit.dynamic.result.effects import (
    DynamicEffects,
    static_kinds,
    treatment_choices as treatment_choices,
)
from surrokit.dynamic.result.series import SeriesEffects
from surrokit.surrogate.result.effect import LongTermEffect

_STATIC_COLOURS = (style.ORANGE, style.USUAL, style.PURPLE, style.SKY)
_GROUP_COLOURS = (style.SKY, style.GREEN, style.PURPLE, style.ORANGE, style.GREY, style.BLUE)
_MOST_PANELS = 6


def curve_rows(table: pd.DataFrame, x: str, line: str | pd.Series | np.ndarray) -> pd.DataFrame:
    """From `tidy()`: a point for each row, on the line named by `line`, in its treatment's
    panel."""
    columns = {"x": table[x].map(period_name), "panel": table["treatment"], "line": line}
    return table[["estimate", "conf_low", "conf_high"]].assign(**columns)


def curves(
    points: pd.DataFrame,
    palette: Mapping[str, str],
    texts: tuple[str, str, str, str],
    options: Options,
    height: int = 190,
) -> Any:
    """Lines with bands over periods. `texts` is the title, the reading and the two axes' titles."""
    heading, reading, across, up = texts
    panels = points["panel"].unique()
    if len(panels) > _MOST_PANELS:
        reading += f" The first {_MOST_PANELS} of {len(panels)} treatments are shown."
    points = points[points["panel"].isin(panels[:_MOST_PANELS])]
    points = points.assign(
        truth=points.index.map(dict(options.truth or {})).where(
            points["line"] == next(iter(palette))
        )
    )
    wide = points["x"].str.len().max() * points["x"].nunique() > 45
    x = alt.X(
        "x:O",
        sort=None,
        title=across,
        axis=alt.Axis(labelAngle=-35 if wide else 0, labelOverlap=True),
        scale=alt.Scale(padding=0.3),
    )
    base = alt.Chart().encode(x=x, color=style.colours("line", palette, legend=len(palette) > 1))
    tips = ["line:N", *style.interval_tips()]
    band = (
        base.mark_area(opacity=0.2) if points["x"].nunique() > 1 else base.mark_rule(strokeWidth=3)
    )
    layers = [
        alt.Chart().mark_rule(color=style.GREY).encode(y=alt.datum(0)),
        band.encode(y=alt.Y("conf_low:Q", title=up, axis=alt.Axis(tickCount=5)), y2="conf_high:Q"),
        base.mark_line(strokeWidth=2).encode(y="estimate:Q"),
        base.mark_circle(size=45, opacity=1).encode(y="estimate:Q", tooltip=tips),
    ]
    if (unbounded := is_unbounded(points)).any():
        reading += " At a dotted line the interval is unbounded."
        points = points.assign(unbounded=unbounded.to_numpy())
        dotted = base.transform_filter("datum.unbounded").mark_rule(strokeDash=[2, 4])
        # A band needs two bounded neighbours, so each bounded point gets a bar as well.
        bars = base.transform_filter("!datum.unbounded").mark_rule(strokeWidth=3, opacity=0.4)
        layers += [dotted, bars.encode(y="conf_low:Q", y2="conf_high:Q")]
    if points["truth"].notna().any():
        reading += " Ticks mark the truth."
        layers.append(
            alt.Chart().mark_tick(thickness=2, size=22, opacity=1).encode(x=x, y="truth:Q")
        )
    columns = min(len(panels), 2)
    chart = alt.layer(*layers, width=options.width // columns, height=height)
    title = style.title(heading, reading, options.width + 50)
    return _by_panel(chart, points).properties(title=title)


def _by_panel(chart: alt.LayerChart | alt.FacetChart, rows: pd.DataFrame) -> Any:
    """The chart of these rows: a panel for each treatment, if there are several."""
    if rows["panel"].nunique() > 1:
        facet = alt.Facet("panel:N", title=None, sort=None)
        return chart.facet(facet, data=style.rows(rows), columns=2)
    chart.data = style.rows(rows)
    return chart


def _bands(options: Options) -> str:
    return f"Bands are {100 * options.level:g}% intervals."


def _beside_static(result: DynamicEffects, kinds: list[str], reading: str, options: Options) -> Any:
    lines = [curve_rows(result.tidy(options.level), "period", "dynamic")]
    palette = {"dynamic": style.OURS}
    colours = dict(zip(static_kinds(result), _STATIC_COLOURS, strict=False))
    for kind in [kind for kind in kinds if kind in colours]:
        with suppress(DataError):  # too few units for every treatment at once
            label = f"static, {kind}"
            lines.append(curve_rows(result.static(kind).tidy(options.level), "period", label))
            palette[label] = colours[kind]
    reading = f"{_bands(options)} {reading}" if len(palette) > 1 else _bands(options)
    texts = result.title, reading, "Period of the treatment", "Effect"
    return curves(pd.concat(lines), palette, texts, options)


def effects(result: DynamicEffects, options: Options) -> Any:
    reading = "The static regression credits a treatment with the later ones that it leads to."
    return _beside_static(result, ["controls at the time"], reading, options)


def static(result: DynamicEffects, options: Options) -> Any:
    reading = "Whatever a static regression controls for, it is wrong somewhere."
    return _beside_static(result, static_kinds(result), reading, options)


def _one_curve(result: Estimate, x: str, across: str, options: Options) -> Any:
    points = curve_rows(result.tidy(options.level), x, "dynamic")
    return curves(
        points, {"dynamic": style.OURS}, (result.title, _bands(options), across, "Effect"), options
    )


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
    texts = groups.title, _bands(options) + more, "Period of the treatment", "Effect"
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
            "label": [
                to_precision(value, 10 * error)
                for value, error in cells[["estimate", "std_error"]].to_numpy()
            ],
        }
    )


def heat_map(cells: pd.DataFrame, width: int, choose: alt.Parameter | None = None) -> Any:
    """`choose` is a point selection, for a widget."""
    count, panels = cells["row"].nunique(), cells["panel"].nunique()
    side = min(width // min(panels, 2), 60 * count)
    angle = -35 if cells["row"].str.len().max() > 4 else 0
    axis = alt.Axis(labelAngle=angle, labelOverlap=True)
    base = alt.Chart().encode(
        x=alt.X("column:O", sort=None, title="Period of the outcome", axis=axis),
        y=alt.Y(
            "row:O", sort=None, title="Period of the treatment", axis=alt.Axis(labelOverlap=True)
        ),
    )
    reach = float(cells["value"].abs().max())
    scale = alt.Scale(domain=[-reach, reach], scheme="purpleorange")
    legend = alt.Legend(
        title="Effect", format=".2~g", orient="right", gradientLength=min(side, 150)
    )
    tiles = base.mark_rect(stroke="white").encode(
        color=alt.Color("value:Q", scale=scale, legend=legend),
        tooltip=["row:O", "column:O", "label:N"],
    )
    layers = [tiles if choose is None else tiles.add_params(choose)]
    if side >= 32 * count:
        layers.append(base.mark_text(color=style.ink("share")).encode(text="label:N"))
    chart = _by_panel(alt.layer(*layers, width=side, height=min(side, 42 * count)), cells)
    reading = "Along a row, one period's treatment plays out."
    reading += " Click a row to see its curves." if choose is not None else ""
    return chart.properties(title=style.title("Effects on each later outcome", reading, width + 80))


def table(result: DynamicEffects, options: Options) -> Any:
    return heat_map(table_cells(result), options.width)


def long_term(result: LongTermEffect, options: Options) -> Any:
    methods: dict[str, tuple[Estimate, str]] = {"surrogate index": (result, style.OURS)}
    reading = options.reading
    if result.unadjusted is not None:
        methods = {"adjusted": (result, style.OURS), "unadjusted": (result.unadjusted, style.USUAL)}
        reading += " Unadjusted, the index also counts the treatments that followed in the history."
    return intervals(methods, result.terms, result.title, reading, "Long-term effect", options)


def horizon(result: LongTermEffect, options: Options) -> Any:
    rows = result.by_horizon().tidy(options.level)
    palette = {"surrogate index": style.OURS}
    if result.unadjusted is not None:
        palette = {"adjusted": style.OURS, "unadjusted": style.USUAL}
    points = curve_rows(rows, "horizon", np.where(rows["adjusted"], "adjusted", list(palette)[-1]))
    last = rows["horizon"] == rows["horizon"].max()
    points.index = rows["treatment"].where(last, "")  # the truth is known for the full horizon
    texts = "The effect by horizon", _bands(options), "Periods summed", "Cumulative effect"
    return curves(points, palette, texts, options)


def variance(result: LongTermEffect, options: Options) -> Any:
    return variance_bars(result.variance_parts, options)


def variance_bars(parts: pd.DataFrame, options: Options) -> Any:
    shares = (
        parts.rename_axis("term").reset_index().melt("term", var_name="source", value_name="share")
    )
    reading = "More data on the larger part narrows the interval most."
    heading = style.title("Where the variance comes from", reading, options.width + 50)
    axis, scale = alt.Axis(format="%", tickCount=5), alt.Scale(domain=[0, 1])
    chart = alt.Chart(
        style.rows(shares), width=options.width, height=28 * len(parts), title=heading
    )
    return chart.mark_bar().encode(
        x=alt.X("share:Q", title="Share of the variance", axis=axis, scale=scale),
        y=alt.Y("term:N", title=None, sort=None),
        color=style.colours("source", {"experiment": style.SKY, "history": style.ORANGE}),
    )
