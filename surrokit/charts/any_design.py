"""Charts of a mean, a regression or an event study of a remotely sensed variable."""

from typing import Any

import pandas as pd

from surrokit.charts import style
from surrokit.charts.dynamic import curves
from surrokit.charts.intervals import Options, intervals
from surrokit.remote.any_design import RemoteEstimate


def effect(result: RemoteEstimate, options: Options) -> Any:
    """The terms beside their comparisons; or for an event study, the effects over time."""
    colours = {"surrokit": style.OURS, "Common practice": style.USUAL}
    table, up = result.tidy(options.level), f"Estimate for {result.outcome}"
    if "event_time" not in table or result.terms[0] != "att":
        colours["Labels alone"], found = (
            style.BENCHMARK,
            (result, result.common_practice, result.benchmark),
        )
        methods = {k: (one, colours[k]) for k, one in zip(colours, found, strict=True) if one}
        return intervals(methods, result.effects, result.title, options.reading, up, options)
    bands = result.joint_bands(options.level, terms=result.terms[1:]).assign(line="surrokit")
    usual = result.common_practice.tidy().iloc[1:][["estimate", "event_time"]]
    usual = usual.assign(conf_low=usual["estimate"], conf_high=usual["estimate"])
    base = pd.DataFrame({"line": [*colours], "event_time": -1}).assign(
        estimate=0, conf_low=0, conf_high=0
    )
    points = pd.concat([bands, usual.assign(line="Common practice"), base])[[*base]]
    points = (
        points.sort_values("event_time", kind="stable")
        .astype({"event_time": int})
        .astype({"event_time": str})
    )
    reading = f"The {100 * options.level:g}% band covers all the effects together."
    if (bands["event_time"] < 0).any():
        reading += f" {result.pretrend_test().conclusion}"
    texts = result.title, reading, "Time since adoption", f"Effect on {result.outcome}"
    points = points.rename(columns={"event_time": "x"}).assign(panel="")
    return curves(points, colours, texts, options).chart()
