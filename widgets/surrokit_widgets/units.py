"""The units of a remote fit: linked charts of them, and a gallery of their images."""

import base64
from html import escape
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.typing import Optional
from altair.utils.schemapi import debug_mode

import surrokit as sk
from surrokit.charts import remote, style
from surrokit_widgets.chart import Chart
from surrokit_widgets.view import paragraph

_MOST_POINTS = 10_000
BRUSH: Any = {"fill": style.GREY, "fillOpacity": 0.15, "stroke": style.GREY}


class Scatter:
    """Two columns of the units, with the chosen ones drawn over the faded rest."""

    def __init__(self, points: pd.DataFrame, x: str, y: str, labels: tuple[str, str, str]) -> None:
        self._fields = x, y
        self._drawn, caption = style.drawn_sample(points.dropna(subset=[x, y]), _MOST_POINTS)
        self._drawn = self._drawn[[x, y, "group"]].set_axis(["x", "y", "group"], axis=1).round(5)
        with debug_mode(False):
            scale = alt.Scale(zero=False, nice=False, padding=6)
            encoding = {
                "x": alt.X("x:Q", title=labels[1], scale=scale, axis=alt.Axis(tickCount=6)),
                "y": alt.Y("y:Q", title=labels[2], scale=scale, axis=alt.Axis(tickCount=5)),
                "color": remote.group_colours(points),
            }
            size = 16 if len(points) < 4000 else 7
            faded = alt.expr("length(data('chosen')) ? 0.06 : 0.6")
            rest = alt.Chart(alt.NamedData("everyone")).mark_square(size=size, opacity=faded)
            chosen = alt.Chart(alt.NamedData("chosen")).mark_square(size=size, opacity=0.9)
            brush = alt.selection_interval("brush", encodings=["x", "y"], mark=BRUSH)
            layers = rest.encode(**encoding).add_params(brush), chosen.encode(**encoding)
            chart = _framed(layers, 370, 220, style.title(labels[0], caption, 400))
        self.chart = Chart(chart, {"everyone": self._drawn, "chosen": self._drawn.iloc[:0]})

    def brushed(self, points: pd.DataFrame) -> pd.Series | None:
        ranges = self.chart.selection.get("brush")
        if not ranges:
            return None
        x, y = (points[field] for field in self._fields)
        return x.between(*sorted(ranges["x"])) & y.between(*sorted(ranges["y"]))

    def highlight(self, chosen: pd.DataFrame | None) -> None:
        shown = self._drawn.index.isin([] if chosen is None else chosen.index)
        self.chart.set_data(chosen=self._drawn[shown])


class Histogram:
    def __init__(self, points: pd.DataFrame, column: str, label: str) -> None:
        self._column, self._edges = column, remote.bin_edges(points[column])
        self._nobody = points.iloc[:0]
        with debug_mode(False):
            colour = remote.group_colours(points, legend=False)
            everyone = alt.NamedData("everyone")
            faded = alt.expr("length(data('chosen')) ? 0.2 : 1")
            rest = remote.bars(everyone, label, self._edges, colour).mark_rect(opacity=faded)
            chosen = remote.bars(alt.NamedData("chosen"), label, self._edges, colour)
            brush = alt.selection_interval("brush", encodings=["x"], mark=BRUSH)
            chart = _framed((rest.add_params(brush), chosen), 225, 100, alt.Undefined)
        self.chart = Chart(chart, {"everyone": self._bars(points), "chosen": self._bars(None)})

    def brushed(self, points: pd.DataFrame) -> pd.Series | None:
        ranges = self.chart.selection.get("brush")
        return points[self._column].between(*sorted(ranges["low"])) if ranges else None

    def highlight(self, chosen: pd.DataFrame | None) -> None:
        self.chart.set_data(chosen=self._bars(chosen))

    def _bars(self, chosen: pd.DataFrame | None) -> pd.DataFrame:
        points = self._nobody if chosen is None else chosen
        return remote.histogram(points, self._column, self._edges)


def _framed(
    layers: tuple[alt.Chart, ...], width: int, height: int, title: Optional[alt.TitleParams]
) -> Any:
    return alt.layer(*layers, width=width, height=height, title=title, config=style.CONFIG)


def unit_charts(points: pd.DataFrame) -> dict[str, Scatter | Histogram]:
    charts: dict[str, Scatter | Histogram] = {}
    if "longitude" in points and points["longitude"].notna().any():
        charts["map"] = Scatter(points, "longitude", "latitude", ("Map", "Longitude", "Latitude"))
    labels = "The representation", "Predicted outcome", "Representation H"
    charts["representation"] = Scatter(points, "outcome", "h", labels)
    return charts | {
        name: Histogram(points, name, label)
        for name, label in remote.prediction_names(points).items()
    }


def gallery(result: sk.RemoteEffect, points: pd.DataFrame, what: str, count: int = 16) -> str:
    """A few of these units' images, from the lowest predicted outcome to the highest."""
    if result.images is None or points.empty:
        return paragraph(f"{what}.")
    spread = np.unique(np.linspace(0, len(points) - 1, count).round().astype(int))
    shown, figures = points.sort_values("outcome").iloc[spread], []
    for position, unit in shown.iterrows():
        png = base64.b64encode(result.images.thumbnail(position)).decode()
        measured = "" if np.isnan(unit["measured"]) else f"<br>measured {unit['measured']:.3g}"
        figures.append(
            f'<figure><img alt="Row {position}" title="Row {position}: {escape(unit["group"])}" '
            f'style="border-color:{style.GROUPS[unit["group"]]}" src="data:image/png;base64,{png}">'
            f"predicted {unit['outcome']:.2f}{measured}</figure>"
        )
    return (
        paragraph(f"{what}; {len(shown)} shown, by predicted outcome.")
        + f'<div class="gallery">{"".join(figures)}</div>'
    )
