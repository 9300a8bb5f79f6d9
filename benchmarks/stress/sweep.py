"""Running a world many times, and drawing the sweep."""

from collections import Counter

import altair as alt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import surrokit as sk
from benchmarks.stress import designs, panels, worlds

SWEEPS = worlds.SWEEPS | designs.SWEEPS | panels.SWEEPS


def cell(world, runs, **settings):
    """For each label, the percentages of runs that cover (of those not refused), are unbounded and
    are refused. Also the share of runs with each caution. If some coverage is under 92.5%, four
    times as many runs are added, to tell it from 90%."""
    rows, cautions, tried, refused = [], Counter(), 0, 0
    for batch in (runs, 4 * runs):
        for seed in range(tried, tried := tried + batch):
            try:
                with sk.monitor(warning=lambda _: None):
                    checks = world(seed, **settings)
            except sk.DataError:
                refused += 1
                continue
            cautions.update({code for fit, _, _ in checks.values() for code in fit.codes})
            for label, (fit, term, truth) in checks.items():
                low, high = fit.tidy().loc[term, ["conf_low", "conf_high"]]
                rows.append((label, low <= truth <= high, np.isinf(high)))
        table = pd.DataFrame(rows or [("", np.nan, np.nan)], columns=["of", "covers", "unbounded"])
        shares = 100 * table.groupby("of", sort=False).mean().astype(float)
        if not (shares["covers"] < 92.5).any():
            break
    shares = shares.assign(refused=100 * refused / tried, runs=tried - refused).reset_index()
    return shares, {code: count / tried for code, count in cautions.most_common()}


def sweep(world, runs):
    def row(name, title, value):
        return cell(world, runs, **{name: value})[0].assign(axis=title, value=str(value))

    cells = [(name, title, v) for name, (title, values) in SWEEPS[world].items() for v in values]
    return pd.concat(Parallel(-1)(delayed(row)(*one) for one in cells), ignore_index=True)


def picture(table, title):
    """A panel for each axis, with a row for each value, from comfortable down to hard."""
    kinds = [kind for kind in table["of"].unique() if kind]
    drawn = []
    for axis, rows in table.groupby("axis", sort=False):
        worst = rows.groupby("value", sort=False)[["unbounded", "refused"]].max().reset_index()
        worst["beside"] = [
            ", ".join(
                f"{np.ceil(row[what] - 0.499):.0f}% {what}"
                for what in ("unbounded", "refused")
                if row[what] >= 0.5
            )
            for _, row in worst.iterrows()
        ]
        y = alt.Y("value:N", scale=alt.Scale(domain=list(worst["value"])), title=None)
        x = alt.X("covers:Q", scale=alt.Scale(domain=[80, 100], clamp=True), title="Coverage, %")
        marks = {
            "color": alt.Color("of:N", scale=alt.Scale(domain=kinds, range=["#0072b2", "#e69f00"])),
            "shape": alt.Shape("of:N", scale=alt.Scale(domain=kinds)),
        }
        bars = alt.Chart(pd.DataFrame({"covers": [90, 95]})).mark_rule(
            strokeDash=[3, 3], color="#777"
        )
        dots = alt.Chart(rows.dropna()).mark_point(filled=True, size=60, opacity=0.9)
        beside = alt.Chart(worst).mark_text(align="left", x=188, color="#444")
        layers = (
            bars.encode(x=x),
            dots.encode(x=x, y=y, **marks),
            beside.encode(y=y, text="beside:N"),
        )
        drawn.append(
            alt.layer(
                *layers, title=alt.Title(axis, anchor="start"), width=180, height=alt.Step(17)
            )
        )
    chart = alt.concat(*drawn, columns=2, title=title, spacing=22)
    return chart.configure_legend(title=None, orient="top").configure_axisY(minExtent=55)
