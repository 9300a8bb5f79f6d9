"""The look that all charts share, and the chart class that displays without a network.

Users' names and labels only ever enter a chart as data values or as the text of a title. Field
names and expressions are ours, so a dot, bracket or quote in a label is just text.
"""

import base64
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

Drawing = alt.Chart | alt.LayerChart | alt.FacetChart | alt.HConcatChart | alt.VConcatChart
Data = dict[str, Any] | alt.NamedData  # from `rows`, or a table that a widget fills

# Okabe and Ito's palette, which colour-blind readers can tell apart. A method keeps its colour.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY, GREY = "#E69F00", "#CC79A7", "#56B4E9", "#8C8C8C"
OURS, USUAL, BENCHMARK = BLUE, VERMILION, GREEN
METHODS = {
    "ols": ORANGE,
    **dict.fromkeys(("naive", "2sls"), USUAL),
    "total": SKY,
    **dict.fromkeys(("jackknife", "jive"), OURS),
    **dict.fromkeys(("limlk", "liml"), PURPLE),
    **dict.fromkeys(("tls", "ridge", "curved"), GREEN),
}
GROUPS = {
    "untreated": SKY,
    "treated": PURPLE,
    "unencouraged": SKY,
    "encouraged": PURPLE,
    "in the experiment": BLUE,
    "outside the experiment": ORANGE,
}

CONFIG: dict[str, Any] = {
    "font": "Helvetica Neue, Helvetica, Arial, Liberation Sans, sans-serif",
    "aria": False,  # it would paste axis titles into an expression for every mark
    "view": {"stroke": None},
    "title": {
        "anchor": "start",
        "fontSize": 14,
        "subtitleFontSize": 11.5,
        "subtitlePadding": 5,
        "offset": 10,
    },
    "axis": {
        "labelFontSize": 11,
        "titleFontSize": 11.5,
        "titleFontWeight": "normal",
        "gridOpacity": 0.45,
    },
    "legend": {"orient": "bottom", "labelFontSize": 11, "labelLimit": 320, "symbolOpacity": 1},
    "header": {"labelFontSize": 12, "labelLimit": 260},
}


class Figure(alt.VConcatChart):
    """An Altair chart that a notebook shows as a picture. Altair's own display fetches scripts
    from the internet, and is blank without it."""

    def _repr_mimebundle_(self, *args: object, **kwargs: object) -> Any:
        import vl_convert

        png = vl_convert.vegalite_to_png(self.to_dict(validate=False), scale=2)
        size = {"width": int.from_bytes(png[16:20]) // 2, "height": int.from_bytes(png[20:24]) // 2}
        shown = {"image/png": base64.b64encode(png).decode(), "text/plain": "<surrokit chart>"}
        return shown, {"image/png": size}


def figure(draw: Callable[[], Drawing]) -> Figure:
    # Altair would check every part against its schema as it is made, which is most of the time.
    with debug_mode(False):
        return Figure(vconcat=[draw()], config=CONFIG)


def title(text: str, reading: str = "", width: int = 520) -> alt.TitleParams:
    """A title, over a line on how to read the chart, both wrapped to `width` pixels."""
    lines = textwrap.wrap(text, int(width / 7.4))
    return alt.TitleParams(lines, subtitle=textwrap.wrap(reading, int(width / 5.5)))


def rows(frame: pd.DataFrame) -> dict[str, Any]:
    """A frame as inline data, with null for what JSON cannot hold."""
    plain = frame.replace([np.inf, -np.inf], np.nan).astype(object)
    return {"values": plain.where(plain.notna(), None).to_dict("records")}


def drawn_sample(points: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """At most `most` points in a random order, so that no group hides another; and a caption."""
    caption = f" A random {most:,} of the {len(points):,} are drawn." if len(points) > most else ""
    return points.sample(min(most, len(points)), random_state=0), caption


def colours(field: str, palette: Mapping[str, str], legend: bool = True) -> alt.Color:
    scale = alt.Scale(domain=list(palette), range=list(palette.values()))
    return alt.Color(f"{field}:N", scale=scale, legend=alt.Legend(title=None) if legend else None)


def ink(field: str) -> Any:
    """The colour of a heat map's labels: white where the tile is dark."""
    return alt.expr(f"abs(datum.{field}) > 0.6 ? 'white' : '#1d2329'")


def interval_tips() -> list[alt.Tooltip]:
    return [alt.Tooltip(f"{c}:Q", format=".4g") for c in ("estimate", "conf_low", "conf_high")]
