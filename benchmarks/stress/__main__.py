from functools import partial
from importlib import import_module

import pandas as pd
import vl_convert
from joblib import Parallel, delayed

from benchmarks.stress import designs, panels, worlds
from benchmarks.stress.faults import sweep as faults
from benchmarks.stress.sweep import cell, picture, sweep
from benchmarks.tables import DOCS, main

RUNS = 200
TITLES = {
    worlds.remote: "Remotely sensed outcomes",
    designs.regressions: "Means and regressions of a remote outcome",
    designs.events: "Event studies of a remote outcome",
    designs.chances: "Labels with known chances",
    worlds.covariance: "Covariance of effects",
    worlds.proxy: "Proxy metrics",
    worlds.reml: "REML on a table of results",
    worlds.decisions: "Launch decisions",
    worlds.derived: "Ratios, lifts and adjusted metrics",
    worlds.bridge: "Bridge functions",
    worlds.dynamic: "Dynamic effects",
    panels.fixed_effects: "Dynamic effects with fixed effects",
    panels.weights: "Dynamic effects with weights",
    panels.overlap: "One long series, every date",
    worlds.series: "One long series, in blocks",
    worlds.surrogate: "Surrogate index",
    panels.long_term_options: "Surrogate index with fixed effects or weights",
}


def section(world, scale):
    """Draws the picture, and returns the three lowest cells; or in a quick run, every cell."""
    table = sweep(world, max(round(RUNS * scale), 4))
    if scale != 1:
        return table.round(1)
    spec = picture(table, TITLES[world]).to_dict()
    (DOCS / "stress").mkdir(exist_ok=True)
    (DOCS / "stress" / f"{world.__name__}.png").write_bytes(
        vl_convert.vegalite_to_png(spec, scale=1.3)
    )
    lowest = table.nsmallest(3, "covers")
    errors = (lowest["covers"] * (100 - lowest["covers"]) / lowest["runs"]) ** 0.5
    return pd.DataFrame(
        {
            "Lowest cells": lowest["axis"] + ": " + lowest["value"],
            "Of": lowest["of"],
            "Coverage, %": lowest["covers"].map("{:.1f} ± ".format) + errors.map("{:.1f}".format),
            "Unbounded, %": lowest["unbounded"].map("{:.0f}".format),
            "Refused, %": lowest["refused"].map("{:.0f}".format),
            "Runs": lowest["runs"].map("{:,}".format),
        }
    )


def false_alarms(scale):
    runs = max(round(1000 * scale), 4)
    counts = [
        cautions for _, cautions in Parallel(-1)(delayed(cell)(world, runs) for world in TITLES)
    ]
    said = [", ".join(f"`{code}` {share:.1%}" for code, share in one.items()) for one in counts]
    return pd.DataFrame(
        {
            "Method": TITLES.values(),
            "Cautions": [text or "None" for text in said],
            "Runs": f"{runs:,}",
        }
    )


def along_faults(area, scale):
    return faults.table(import_module(f"benchmarks.stress.faults.{area}").FAULTS, scale)


if __name__ == "__main__":
    areas = ("remote", "images", "experiments", "dynamic", "surrogate")
    main(
        "stress.md",
        {world.__name__: partial(section, world) for world in TITLES}
        | {f"faults-{area}": partial(along_faults, area) for area in areas}
        | {"clean": false_alarms},
    )
