"""An effect against the size of each departure from an assumption."""

from dataclasses import replace
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, is_unbounded
from surrokit.core.inference.assumptions import Sensitivity as Sensitivity
from surrokit.remote.result import RemoteEffect
from surrokit.surrogate.effect import LongTermEffect


def curves(result: Sensitivity | RemoteEffect | LongTermEffect, options: Options) -> Any:
    found = result if isinstance(result, Sensitivity) else result.sensitivity(options.level)
    width = options.width if len(found.axes) == 1 else max(options.width // 2 + 20, 200)
    panels = [panel(found, name, replace(options, width=width)).chart() for name in found.axes]
    reading = f"{found.conclusion} {key(found, options)}"
    heading = style.title(found.title, reading, options.width + 100)
    return alt.hconcat(*panels, title=heading)


def key(result: Sensitivity, options: Options) -> str:
    """How to read the panels."""
    text = f"Bands are {100 * options.level:g}% intervals."
    if is_unbounded(result.tidy(options.level)).any():
        text = "The intervals are unbounded, so there are no bands."
    return text + " The dashed line is the tipping point." * bool(np.isfinite(result.tipping_point))


def panel(
    result: Sensitivity, departure: str, options: Options, chosen: float | None = None
) -> style.Sketch:
    """One departure, on the axis that all of them share. The `chosen` size is marked."""
    table = result.tidy(options.level)
    limits = style.reach(table[["estimate", "conf_low", "conf_high"]], margin=0.04)
    rows = table[table["departure"] == departure]
    frames = {"sizes": rows.assign(chosen=rows["size"] == chosen)}
    if departure == list(result.axes)[-1] and np.isfinite(result.tipping_point):
        frames["tipping"] = pd.DataFrame({"size": [result.tipping_point]})
    return style.Sketch(_panel, (result.axes[departure], limits, options), frames)


def _panel(data: style.Frames, axis: str, limits: style.Range, options: Options) -> Any:
    title = style.title(axis, width=int(1.25 * options.width)).text
    x = alt.X("size:Q", title=title, scale=alt.Scale(zero=False, nice=False), axis={"tickCount": 5})
    y = alt.Y("estimate:Q", title="Effect", scale=style.fixed_scale(limits), axis={"tickCount": 6})
    base = alt.Chart(data["sizes"]).encode(x=x, color=alt.value(style.OURS))
    chosen = base.transform_filter("datum.chosen")
    ends: dict[str, Any] = {"y": "conf_low:Q", "y2": "conf_high:Q"}
    layers = [
        base.mark_area(opacity=0.18).encode(**ends),
        style.zero_line("y"),
        base.mark_line().encode(y=y, tooltip=["size:Q", *style.interval_tips()]),
        chosen.mark_rule(strokeWidth=3).encode(**ends),
        chosen.mark_circle(size=90, opacity=1).encode(y=y),
    ]
    if "tipping" in data:
        tipping = alt.Chart(data["tipping"]).mark_rule(color=style.USUAL, strokeDash=[5, 4])
        layers.append(tipping.encode(x=x))
    return alt.layer(*layers, width=options.width, height=options.height or 200)
