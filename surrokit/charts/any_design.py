"""Charts of a mean, a regression or an event study of a remotely sensed variable."""

from typing import Any

import pandas as pd

from surrokit.charts import style
from surrokit.charts.dynamic import curves
from surrokit.charts.intervals import Options, intervals
from surrokit.remote.any_design import RemoteEstimate


def effect(result: RemoteEstimate, options: Options) -> Any:
    """The terms beside their comparisons; or for an event study, the effects over time."""
    methods = {
        "surrokit": (result, style.OURS),
        "Common practice": (result.common_practice, style.USUAL),
    }
    table, up = result.tidy(options.level), f"Estimate for {result.outcome}"
    if "event_time" not in table or table["event_time"].isna().sum() > 1:
        methods |= {"Labels alone": (result.benchmark, style.BENCHMARK)} if result.benchmark else {}
        return intervals(methods, result.effects, result.title, options.reading, up, options)
    bands = result.joint_bands(options.level, terms=list(table.dropna(subset="event_time").index))
    usual = (
        result.common_practice.tidy()
        .loc[bands.index]
        .assign(conf_low=lambda t: t["estimate"], conf_high=lambda t: t["estimate"])
    )
    base = pd.DataFrame(0.0, ["att[-1]"], ["estimate", "conf_low", "conf_high"]).assign(
        event_time=-1
    )
    lines = [
        pd.concat([one, base]).assign(line=name)
        for name, one in zip(methods, (bands, usual), strict=True)
    ]
    points = pd.concat(lines).sort_values("event_time", kind="stable")
    points = points[["estimate", "conf_low", "conf_high", "line"]].assign(
        x=points["event_time"].astype(str).array, panel=""
    )
    reading = f"The {100 * options.level:g}% band covers all the effects together."
    if (bands["event_time"] < 0).any():
        reading += f" {result.pretrend_test().conclusion}"
    texts = result.title, reading, "Time since adoption", f"Effect on {result.outcome}"
    return curves(
        points, {name: colour for name, (_, colour) in methods.items()}, texts, options
    ).chart()
