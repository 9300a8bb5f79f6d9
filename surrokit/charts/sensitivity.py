"""An effect against the size of each departure from an assumption."""

from typing import Any

import altair as alt
import numpy as np

from surrokit.charts import style
from surrokit.charts.intervals import Options
from surrokit.core.inference.sensitivity import Sensitivity
from surrokit.remote.result.effect import RemoteEffect
from surrokit.surrogate.result.effect import LongTermEffect


def curves(result: Sensitivity | RemoteEffect | LongTermEffect, options: Options) -> Any:
    found = result if isinstance(result, Sensitivity) else result.sensitivity(options.level)
    table, panels = found.tidy(options.level), list[Any]()
    width = options.width if len(found.axes) == 1 else max(options.width // 2 + 20, 200)
    zero = alt.Chart({"values": [{"zero": 0}]}).mark_rule(color=style.GREY).encode(y="zero:Q")
    for name, axis in found.axes.items():
        rows = table[table["departure"] == name]
        title = style.title(axis, width=int(1.25 * width)).text
        x = alt.X(
            "size:Q", title=title, scale=alt.Scale(zero=False, nice=False), axis={"tickCount": 5}
        )
        base = alt.Chart(style.rows(rows)).encode(x=x)
        y = alt.Y("estimate:Q", title=None if panels else "Effect")
        layers = [
            base.mark_area(opacity=0.18, color=style.OURS).encode(y="conf_low:Q", y2="conf_high:Q"),
            zero,
            base.mark_line(color=style.OURS).encode(
                y=y, tooltip=["size:Q", *style.interval_tips()]
            ),
        ]
        if name == list(found.axes)[-1] and np.isfinite(found.tipping_point):
            tipping = alt.Chart({"values": [{"size": found.tipping_point}]})
            layers.append(tipping.mark_rule(color=style.USUAL, strokeDash=[5, 4]).encode(x=x))
        panels.append(alt.layer(*layers, width=width, height=200))
    reading = f"{found.conclusion} Bands are {100 * options.level:g}% intervals."
    reading += " The dashed line is that tipping point." * bool(np.isfinite(found.tipping_point))
    heading = style.title(found.title, reading, options.width + 100)
    return alt.hconcat(*panels, title=heading).resolve_scale(y="shared")
