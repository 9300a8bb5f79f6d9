"""Estimates with their intervals, one method beside another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.core.inference.diagnostic import Diagnostic
from surrokit.core.inference.estimate import Estimate, to_precision

_MOST_TERMS = 60


@dataclass(frozen=True)
class Options:
    """What `plot` passes to every chart."""

    level: float = 0.95
    truth: Mapping[str, float] | None = None
    width: int = 460
    pair: tuple[str, str] | None = None

    @property
    def reading(self) -> str:
        return f"Lines are {100 * self.level:g}% intervals."


def is_unbounded(tidy: pd.DataFrame) -> pd.Series:
    """On either side."""
    return np.isinf(tidy["conf_low"]) | np.isinf(tidy["conf_high"])


def intervals(
    methods: Mapping[str, tuple[Estimate | pd.DataFrame, str]],
    terms: Sequence[str],
    heading: str,
    reading: str,
    axis: str,
    options: Options,
) -> Any:
    """`methods` maps a label to its result (or `tidy()`) and colour. One term gets a row for each
    method."""
    if len(terms) > _MOST_TERMS:
        reading += f" The first {_MOST_TERMS} of {len(terms):,} terms are shown."
    terms = terms[:_MOST_TERMS]
    tables = []
    for label, (result, _) in methods.items():
        tidy = result.tidy(options.level) if isinstance(result, Estimate) else result
        shown = tidy.rename_axis("term").iloc[:, :4].reindex(terms).dropna(how="all")
        tables.append(shown.assign(method=label))
    table = pd.concat(tables).reset_index()
    table["bounded"] = ~is_unbounded(table)
    table["end"] = table["conf_high"].fillna(table["estimate"])  # some results have no interval
    table["label"] = [to_precision(*pair) for pair in table[["estimate", "std_error"]].to_numpy()]
    by_method = len(terms) == 1 and len(methods) > 1
    grouped = not by_method and len(methods) > 1
    axis_style = alt.Axis(
        title=None, ticks=False, domain=False, labelPadding=8, labelLimit=280, grid=False
    )
    y = alt.Y("method:N" if by_method else "term:N", sort=None, axis=axis_style)
    place: dict[str, Any] = {"y": y}
    if grouped:
        place["yOffset"] = alt.YOffset("method:N", scale=alt.Scale(domain=list(methods)))
    palette = {label: colour for label, (_, colour) in methods.items()}
    base = alt.Chart().encode(**place, color=style.colours("method", palette, legend=grouped))
    bounded, unbounded = (base.transform_filter(f"{sign}datum.bounded") for sign in ("", "!"))
    x = alt.X("estimate:Q", title=axis, scale=alt.Scale(padding=24), axis=alt.Axis(tickCount=6))
    tips = ["term:N", "method:N", *style.interval_tips()]
    layers = [
        base.mark_point(opacity=0),  # keeps the rows in order, whichever are bounded
        alt.Chart({"values": [{"zero": 0}]}).mark_rule(color=style.GREY).encode(x="zero:Q"),
        bounded.mark_rule(strokeWidth=3).encode(x="conf_low:Q", x2="conf_high:Q"),
        bounded.mark_circle(size=90, opacity=1).encode(x=x, tooltip=tips),
        unbounded.mark_rule(strokeWidth=2, strokeDash=[2, 4]).encode(
            x=alt.XValue(0), x2=alt.X2Value("width")
        ),
        unbounded.mark_text(text="unbounded", dy=-8),
    ]
    if not grouped:
        layers.append(bounded.mark_text(dx=6, align="left").encode(x="end:Q", text="label:N"))
    known = {term: (options.truth or {})[term] for term in terms if term in (options.truth or {})}
    if known:
        reading += " The dashed line is the truth." if len(terms) == 1 else " Ticks mark the truth."
        truth = alt.Chart(style.rows(pd.DataFrame({"term": [*known], "truth": [*known.values()]})))
        line = truth.mark_rule(strokeDash=[5, 4], strokeWidth=1.5).encode(x="truth:Q")
        ticks = truth.mark_tick(thickness=2, size=26, opacity=1).encode(x="truth:Q", y=y)
        layers.append(line if len(terms) == 1 else ticks)
    height = len(table) * (16 if grouped else 30) + (12 * len(terms) if grouped else 6)
    title = style.title(heading, reading, options.width + 100)
    return alt.layer(
        *layers, data=style.rows(table), width=options.width, height=height, title=title
    )


def estimates(result: Estimate, options: Options) -> Any:
    """The chart for any result that has no better one."""
    reading = options.reading
    if isinstance(result, Diagnostic):
        reading = f"{result.conclusion} {reading}"
    methods = {"estimate": (result, style.OURS)}
    return intervals(methods, result.terms, result.title, reading, "Estimate", options)
